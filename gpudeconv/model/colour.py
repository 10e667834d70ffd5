"""A colour photograph as brightness and two colour differences.

Its channels share their edges. Restored apart, each sharpens an edge in its own way, and the edge gets a fringe.
"""

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array
from .observation import Observation, summarised

OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""Orthonormal, so that white noise stays white."""


def by_item(planes: Array) -> Array:
    """Consecutive planes as the three channels of each item."""
    return planes.reshape(-1, 3, *planes.shape[1:])


def mixed(backend: Backend, matrix: np.ndarray, planes: Array) -> Array:
    red, green, blue = (backend.asarray(by_item(planes)[:, channel]) for channel in range(3))
    rows = [backend.combine(a, red, b, green, c, blue) for a, b, c in matrix.tolist()]
    return backend.xp.stack(rows, 1).reshape(planes.shape)


def opponents(backend: Backend, values: Array, weights: Array | None) -> Observation:
    """A mixture is only as good as its worst channel."""
    if weights is not None:
        weights = backend.take(backend.xp.amin(by_item(weights), 1), np.arange(len(weights)) // 3, 0)
    return summarised(backend, mixed(backend, OPPONENTS, values), weights)
