"""Find saturated pixels, and make a first guess at bad ones for the noise fit and the fill."""

from math import inf, prod

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array, Bank, Scalar

_BINOMIAL = Bank((0.25, 0.5, 0.25), (0.0, 0.0, 0.0))


def bridge_bad_pixels(backend: Backend, image: Array, bad: Array) -> Array:
    """Replace the pixels where `bad` is 1 with the weighted mean of the nearest good ones, at any distance."""
    weight = 1 - bad
    known = backend.xp.where(bad > 0, 0, image)
    return known + bad * _pushed_and_pulled(backend, known, weight)


def moments_of_good(backend: Backend, bridged: Array, bad: Array) -> tuple[Scalar, Scalar]:
    """The mean, and the deviation that the good pixels alone have."""
    mean, _ = backend.moments(bridged)
    good = 1 - bad
    return mean, backend.moments((bridged - mean) * good)[1] / backend.xp.sqrt(good.mean())


def _pushed_and_pulled(backend: Backend, weighted: Array, weight: Array) -> Array:
    """Local means, each falling back on the next coarser scale's where it has next to no good pixel."""
    if max(weighted.shape) == 1:
        return weighted / weight
    weighted, weight = _smoothed(backend, weighted), _smoothed(backend, weight)
    halved = (slice(None, None, 2),) * weighted.ndim
    coarse = _pushed_and_pulled(backend, weighted[halved], weight[halved])
    for axis, n in enumerate(weighted.shape):
        coarse = backend.take(coarse, np.arange(n) // 2, axis)
    return (weighted + 0.02 * _smoothed(backend, coarse)) / (weight + 0.02)


def _smoothed(backend: Backend, x: Array) -> Array:
    for axis, n in enumerate(tuple(x.shape)):
        if n > 1:
            padded = backend.take(x, np.clip(np.arange(-1, n + 1), 0, n - 1), axis)
            x = backend.split(padded, axis, _BINOMIAL)[0][(slice(None),) * axis + (slice(n),)]
    return x


def saturated_pixels(backend: Backend, image: Array, level: float | None) -> Array | None:
    """1 where the image is at or above `level`. Without one, at the maximum if clipping piled values up there."""
    xp = backend.xp
    if level == inf:
        return None
    at_top = image >= (image.max() if level is None else level)
    count = int(backend.to_host(xp.count_nonzero(at_top)))
    if level is None:
        if count < max(8, 2e-5 * prod(image.shape)):
            return None
        below = xp.where(at_top, -inf, image)
        if count < 2 * int(backend.to_host(xp.count_nonzero(below == below.max()))):
            return None
    return backend.asarray(at_top) if count else None
