"""The bounded part of an image that it is judged by, and ways to reduce that part on the device."""

from collections.abc import Callable
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import Later
from ..backends.protocol import Backend
from ..backends.terms import along, flat
from ..model.observation import Observation

FLAT_BLOCK = {1: 32, 2: 8, 3: 4}
_PATCH_SIDE = {1: 1024, 2: 192, 3: 48}
_PATCHES_ALONG = {1: 64, 2: 4, 3: 2}
_LINES_ALONG = {2: 96, 3: 16}
_MOST_LINE_PIXELS = 1 << 21
NORMAL_MEDIAN = 0.6745  # of the magnitude of a normal variable


class Sample(NamedTuple):
    """Parts of each plane in its own units. The patches have an axis of their own after the batch axis."""

    shape: Shape  # of a whole plane
    patches: Array
    weights: Array | None  # the patches'
    misfit: Array | None
    deviations: Array | None
    lines: Array
    mean: Array
    level: np.ndarray  # the same, on the host
    deviation: np.ndarray
    partial: bool  # whether the rest of the image was not seen

    @classmethod
    def of(cls, backend: Backend, whole: Observation) -> "Sample":
        """Its parts are cut out only in the replay that they are given to."""
        shape, lines = tuple(whole.values.shape[1:]), Later(lines_of, backend, whole.values)
        seen = whole.values, whole.weights if whole.noisy is None else whole.noisy, whole.deviations
        values, weights, deviations = (own if own is None else Later(_patches, backend, shape, own) for own in seen)
        misfit = None if whole.misfit is None else Later(_patches, backend, shape, whole.misfit, False)
        return cls(shape, values, weights, misfit, deviations, lines, whole.mean, *whole.summary[:2], partial=False)

    @classmethod
    def of_parts(cls, shape: Shape, patches: Observation, lines: Observation) -> "Sample":
        """From an image's patches as planes, by patch and then channel, and from what lies at its `line_places`."""
        seen = patches.values, patches.weights if patches.noisy is None else patches.noisy, patches.misfit
        values, weights, misfit, deviations = (
            own if own is None else own.reshape(-1, len(lines.values), *own.shape[1:]).swapaxes(0, 1)
            for own in (*seen, patches.deviations)
        )
        return cls(shape, values, weights, misfit, deviations, lines.values, lines.mean, *lines.summary[:2], True)


def _patches(backend: Backend, shape: Shape, planes: Array, whole: bool = True) -> Array:
    """Of whole planes, or of their mosaic."""
    sides = patch_sides(shape)
    return backend.patches(planes, _patch_starts(shape), sides) if whole else blocks_of(backend, planes[:, None], sides)


def patch_sides(shape: Shape) -> list[int]:
    return [min(n, _PATCH_SIDE[len(shape)]) for n in shape]


def _patch_starts(shape: Shape) -> list[np.ndarray]:
    starts = []
    for n, side in zip(shape, patch_sides(shape)):
        count = min(-(-2 * (n - side) // side) + 1, _PATCHES_ALONG[len(shape)])
        starts.append(np.linspace(0, n - side, count).round().astype(np.intp))
    return starts


def patch_places(shape: Shape) -> list[np.ndarray]:
    """For each axis, the indices of evenly spread patches, one after another."""
    return [np.add.outer(own, np.arange(side)).ravel() for own, side in zip(_patch_starts(shape), patch_sides(shape))]


def line_places(shape: Shape) -> list[np.ndarray]:
    """For each axis, the indices of evenly spread lines along the last one; or of pieces of them, if they are long."""
    counts = [min(n, _LINES_ALONG[len(shape)]) for n in shape[:-1]]
    lines = [((np.arange(count) + 0.5) * n / count).astype(np.intp) for n, count in zip(shape, counts)]
    if shape[-1] * prod(counts) <= _MOST_LINE_PIXELS:
        return [*lines, np.arange(shape[-1])]
    piece = _MOST_LINE_PIXELS // prod(counts) // 16
    return [*lines, np.add.outer(np.linspace(0, shape[-1] - piece, 16).astype(np.intp), np.arange(piece)).ravel()]


def mosaic_of(backend: Backend, planes: Array | None) -> Array:
    return None if planes is None else gathered(backend, planes, patch_places(tuple(planes.shape[1:])))


def lines_of(backend: Backend, planes: Array) -> Array:
    return gathered(backend, planes, line_places(tuple(planes.shape[1:])))


def gathered(backend: Backend, planes: Array | None, places: list[np.ndarray]) -> Array:
    for axis, indices in enumerate(places, 1):
        if planes is not None and not np.array_equal(indices, np.arange(planes.shape[axis])):
            planes = backend.take(planes, indices, axis)
    return planes


def blocks_of(backend: Backend, patches: Array, sides: list[int], most: float = inf) -> Array:
    """The whole blocks in each plane's patches, as smaller patches; or at `most` so many, evenly spread."""
    sides, rank = [min(pair) for pair in zip(sides, patches.shape[2:])], len(sides)
    for axis, side in reversed(list(enumerate(sides, 2))):
        patches = _split(patches, axis, side)
    counts, strides = np.array(patches.shape[2::2]), np.ones(rank, int)
    while patches.shape[1] * prod(left := -(-counts // strides)) > most and left.max() > 1:
        strides[left.argmax()] += 1
    for axis, stride in enumerate(strides.tolist(), 1):
        patches = patches[along(2 * axis, slice(None, None, stride))]
    patches = backend.xp.moveaxis(patches, tuple(range(3, 2 * rank + 2, 2)), tuple(range(-rank, 0)))
    return patches.reshape(len(patches), -1, *sides)


def over_blocks(reduction: Callable[[Array, int], Array], patches: Array, side: int) -> Array:
    """Reduce each whole block of the patches to one value, an axis at a time."""
    for axis in range(2, patches.ndim):
        patches = reduction(_split(patches, axis, min(side, patches.shape[axis])), axis + 1)
    return patches


def _split(x: Array, axis: int, side: int) -> Array:
    count = x.shape[axis] // side
    return x[along(axis, slice(count * side))].reshape(*x.shape[:axis], count, side, *x.shape[axis + 1 :])


def _finest_detail(patches: Array) -> tuple[Array, float]:
    """The finest diagonal Haar band, and the factor by which it multiplies white noise."""
    axes = [axis for axis in range(2, patches.ndim) if patches.shape[axis] > 1]
    for axis in axes:
        patches = patches[along(axis, slice(1, None))] - patches[along(axis, slice(-1))]
    return patches, 2 ** (len(axes) / 2)


def median_of_sorted(values: Array) -> Array:
    return (values[..., (values.shape[-1] - 1) // 2] + values[..., values.shape[-1] // 2]) / 2


def median_deviation(backend: Backend, patches: Array) -> Array:
    """Donoho's estimate of the noise. It is 0 where most of the image is flat or quantised."""
    detail, factor = _finest_detail(patches)
    return median_of_sorted(backend.sort(flat(abs(detail)))) / (NORMAL_MEDIAN * factor)


class Bins:
    """Means over groups of a plane's values. The device sums equal runs of each group, and the host adds those up."""

    def __init__(self, places: np.ndarray, labels: np.ndarray) -> None:
        """`places` are the values that count, in a flattened plane, and `labels` has the group of each."""
        order = np.argsort(labels, kind="stable")
        self.labels, self._firsts, self.counts = np.unique(labels[order], return_index=True, return_counts=True)
        self._places, run = places[order], max(len(places) // (2 * len(self.counts) + 1), 1)
        runs = -(-self.counts // run)
        self._starts = np.cumsum(runs) - runs
        slots = np.arange(len(places)) + np.repeat(run * self._starts - self._firsts, self.counts)
        table, used = np.zeros((2, max(runs.sum(), 1) * run), np.intp)
        table[slots], used[slots] = self._places, 1
        self._table, self._used = table.reshape(-1, run).T.ravel(), used.reshape(-1, run).T[None]

    def reduce(self, backend: Backend, planes: Array) -> Array:
        taken = backend.take(flat(planes), self._table, 1).reshape(len(planes), *self._used.shape[1:])
        return backend.multiply(taken, backend.asarray(self._used)).sum(1)

    def means(self, reduced: np.ndarray) -> np.ndarray:
        return np.add.reduceat(reduced, self._starts, 1) / self.counts

    def means_of_host(self, plane: Any) -> np.ndarray:
        return np.add.reduceat(np.ravel(plane)[self._places], self._firsts) / self.counts
