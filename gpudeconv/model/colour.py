"""A colour photograph as brightness and two colour differences.

Its channels share their edges. Restored apart, each sharpens an edge in its own way, and the edge gets a fringe.
"""

from typing import Any

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from .observation import Observation, sums_of

OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""Orthonormal, so that white noise stays white."""


def by_item(planes: Array) -> Array:
    """Consecutive planes as the three channels of each item."""
    return planes.reshape(-1, 3, *planes.shape[1:])


def leaders(planes: int, joined: np.ndarray | bool) -> np.ndarray:
    """For each plane, the number of its brightness if it is joined, and else its own."""
    numbers = np.arange(planes)
    return numbers if joined is False else numbers - numbers % 3 * joined


def mixed(backend: Backend, matrix: np.ndarray, planes: Array) -> Array:
    red, green, blue = (backend.asarray(by_item(planes)[:, channel]) for channel in range(3))
    rows = [backend.combine(a, red, b, green, c, blue) for a, b, c in matrix.tolist()]
    return backend.xp.stack(rows, 1).reshape(planes.shape)


def opponents(backend: Backend, channels: Observation) -> Observation:
    """A mixture is only as good as its worst channel, and its noise has their mean variance."""
    given = channels.values, channels.weights, channels.deviations, channels.noisy, channels.misfit
    sums, values, weights, deviations, noisy, misfit = backend.replay(_opposed, backend, *given)
    holes = by_item(channels.summary.holes).any(1).repeat(3)
    return sums.observation(values, weights, holes)._replace(deviations=deviations, noisy=noisy, misfit=misfit)


def _opposed(
    backend: Backend, values: Array, weights: Array, deviations: Array, noisy: Array, misfit: Array
) -> tuple[Any, ...]:
    xp, planes = backend.xp, np.arange(len(values)) // 3
    weights, noisy = (
        own if own is None else backend.take(xp.amin(by_item(own), 1), planes, 0) for own in (weights, noisy)
    )
    values, misfit = (own if own is None else mixed(backend, OPPONENTS, own) for own in (values, misfit))
    if deviations is not None:
        largest = xp.amax(each := by_item(deviations), 1)
        deviations = backend.take(largest * xp.sqrt(((each / largest[:, None]) ** 2).mean(1)), planes, 0)
    return sums_of(backend, values, weights), values, weights, deviations, noisy, misfit


def channels_of(backend: Backend, opponents: Array) -> Array:
    return mixed(backend, OPPONENTS.T, opponents)
