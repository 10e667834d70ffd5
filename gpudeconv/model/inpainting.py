"""A first guess for bad pixels, from a pyramid of local means of the good ones ("push-pull" interpolation)."""

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import Bank, along

_BINOMIAL = Bank((0.25, 0.5, 0.25), (0.0, 0.0, 0.0))
_COARSER_WEIGHT = 0.02  # of the next coarser scale's mean, where a wholly good neighbourhood has 1; set by hand


def inpainted(backend: Backend, weighted: Array, weights: Array) -> Array:
    """Make up what each pixel's weight lacks with the mean of the nearest good pixels, however far away they are.

    `weighted` is the values times their weights. Each plane must have a good pixel.
    """
    return weighted + (1 - weights) * _local_means(backend, weighted, weights)


def _local_means(backend: Backend, weighted: Array, weights: Array) -> Array:
    """Weighted local means, which fall back on the next coarser scale's where there is next to no good pixel."""
    if max(weighted.shape[1:]) == 1:
        return weighted / weights
    weighted = _smoothed(backend, weighted)
    weights = _smoothed(backend, weights)
    every_other = slice(None), *[slice(None, None, 2)] * (weighted.ndim - 1)
    coarser = _local_means(backend, weighted[every_other], weights[every_other])
    for axis, n in enumerate(weighted.shape[1:], 1):
        coarser = backend.take(coarser, np.arange(n) // 2, axis)
    return (weighted + _COARSER_WEIGHT * _smoothed(backend, coarser)) / (weights + _COARSER_WEIGHT)


def _smoothed(backend: Backend, planes: Array) -> Array:
    """Planes filtered by (1, 2, 1) / 4 along each axis, with their edge pixels repeated."""
    for axis, n in enumerate(tuple(planes.shape[1:]), 1):
        if n > 1:
            padded = backend.take(planes, np.clip(np.arange(-1, n + 1), 0, n - 1), axis)
            planes = backend.split(padded, axis, _BINOMIAL)[0]
            planes = planes[along(axis, slice(n))]
    return planes
