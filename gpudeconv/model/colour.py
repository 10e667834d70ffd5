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


def leaders(planes: int, joined: np.ndarray | bool) -> np.ndarray:
    """For each plane, the number of its brightness if it is joined, and else its own."""
    return np.arange(planes) - np.arange(planes) % 3 * joined


def mixed(backend: Backend, matrix: np.ndarray, planes: Array) -> Array:
    red, green, blue = (backend.asarray(by_item(planes)[:, channel]) for channel in range(3))
    rows = [backend.combine(a, red, b, green, c, blue) for a, b, c in matrix.tolist()]
    return backend.xp.stack(rows, 1).reshape(planes.shape)


def opponents(backend: Backend, channels: Observation) -> Observation:
    """A mixture is only as good as its worst channel, and its noise has their mean variance."""
    xp, planes = backend.xp, np.arange(len(channels.values)) // 3

    def worst(weights: Array | None) -> Array | None:
        return None if weights is None else backend.take(xp.amin(by_item(weights), 1), planes, 0)

    holes = by_item(channels.summary.holes).any(1)[planes]
    observation = summarised(backend, mixed(backend, OPPONENTS, channels.values), worst(channels.weights), holes)
    if channels.misfit is not None:
        observation = observation._replace(misfit=mixed(backend, OPPONENTS, channels.misfit))
    if channels.deviations is not None:
        largest = xp.amax(each := by_item(channels.deviations), 1)
        mean = largest * xp.sqrt(((each / largest[:, None]) ** 2).mean(1))
        observation = observation._replace(deviations=backend.take(mean, planes, 0))
    return observation._replace(noisy=worst(channels.noisy))
