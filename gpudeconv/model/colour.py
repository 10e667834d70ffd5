"""A colour photograph as opponents: its brightness and two colour differences.

Its channels share their edges. Restored apart, each sharpens an edge differently, and the edge gets a fringe.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from .observation import Observation, Sums, sums_of

OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""From red, green and blue to the opponents. It is orthonormal, so that white noise stays white."""


def by_item(planes: Array) -> Any:
    """Consecutive planes as the three channels of each item: [items, 3, ...], in the same array library."""
    return planes.reshape(-1, 3, *planes.shape[1:])


def leaders(planes: int, joined: np.ndarray | bool) -> np.ndarray:
    """For each plane, the index of its item's brightness if it is `joined` as an opponent, and else its index."""
    indices = np.arange(planes)
    return indices if joined is False else np.where(joined, indices - indices % 3, indices)


def opponents(backend: Backend, channels: Observation) -> Observation:
    """The observation of each item's opponents, from that of its red, green and blue."""
    pixels = _Pixels(channels.values, channels.weights, channels.deviations, channels.noisy, channels.misfit)
    sums, pixels = backend.replay(_as_opponents, backend, pixels)
    holes = by_item(channels.summary.holes).any(1).repeat(3)
    observation = sums.observation(pixels.values, pixels.weights, holes)
    if channels.least_noise is not None:
        observation = observation._replace(least_noise=np.sqrt(by_item(channels.least_noise**2).mean(1)).repeat(3))
    return observation._replace(deviations=pixels.deviations, noisy=pixels.noisy, misfit=pixels.misfit)


def channels_of(backend: Backend, opponents: Array) -> Array:
    """Red, green and blue from each item's opponents."""
    return _mixed(backend, OPPONENTS.T, opponents)


class _Pixels(NamedTuple):
    """The fields of an `Observation` that have a value for each pixel."""

    values: Array
    weights: Array | None
    deviations: Array | None
    noisy: Array | None
    misfit: Array | None


def _as_opponents(backend: Backend, channels: _Pixels) -> tuple[Sums, _Pixels]:
    """The opponents and their sums. A mixture is only as good as its worst channel, and has their mean variance."""
    xp = backend.xp
    item_of_plane = np.arange(len(channels.values)) // 3

    def worst(weights: Array | None) -> Array | None:
        if weights is None:
            return None
        return backend.take(xp.amin(by_item(weights), 1), item_of_plane, 0)

    def root_mean_square(deviations: Array | None) -> Array | None:
        if deviations is None:
            return None
        items = by_item(deviations)
        largest = xp.amax(items, 1)  # squares of the raw values could leave float32's range
        return backend.take(largest * xp.sqrt(((items / largest[:, None]) ** 2).mean(1)), item_of_plane, 0)

    pixels = _Pixels(
        weights=worst(channels.weights),
        noisy=worst(channels.noisy),
        values=_mixed(backend, OPPONENTS, channels.values),
        misfit=None if channels.misfit is None else _mixed(backend, OPPONENTS, channels.misfit),
        deviations=root_mean_square(channels.deviations),
    )
    return sums_of(backend, pixels.values, pixels.weights), pixels


def _mixed(backend: Backend, matrix: np.ndarray, planes: Array) -> Array:
    """Each item's three planes, multiplied by a 3 × 3 matrix."""
    first, second, third = (backend.asarray(by_item(planes)[:, channel]) for channel in range(3))
    mixtures = [backend.combine(a, first, b, second, c, third) for a, b, c in matrix.tolist()]
    return backend.xp.stack(mixtures, 1).reshape(planes.shape)
