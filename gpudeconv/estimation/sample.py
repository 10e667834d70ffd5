"""The bounded part of an image that it is judged by, and ways to reduce that part on the device.

A sample has two parts. Its *patches* are evenly spread boxes, ``[planes, patches, *sides]``; laid side by side as one
plane, they are a *mosaic*. Its *lines* run along the last axis, and reach across the whole image.
"""

from collections.abc import Callable
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import Later
from ..backends.protocol import Backend
from ..backends.terms import along, flat
from ..model.observation import Observation

# The sizes below were set by hand. The tables go by the number of axes of a plane.
BLOCK_SIDE = {1: 32, 2: 8, 3: 4}
"""In pixels, the side of the small blocks in which flatness and noise are judged."""
_PATCH_SIDE = {1: 1024, 2: 192, 3: 48}  # in pixels
_PATCHES_ALONG = {1: 64, 2: 4, 3: 2}  # each axis, at most
_LINES_ALONG = {2: 96, 3: 16}  # each axis but the last, at most
_MOST_LINE_PIXELS = 1 << 21  # in all of a plane's lines
_LINE_PIECES = 16  # that stand for a line which is too long

NORMAL_MEDIAN = 0.6745
"""The median magnitude of a standard normal variable."""


class Sample(NamedTuple):
    """The patches and lines of each plane, in the image's units."""

    shape: Shape  # of a whole plane
    patches: Array
    weights: Array | None  # of the patches' pixels, for estimates
    misfit: Array | None  # what estimates of the spectrum take off the patches
    deviations: Array | None  # of the noise in the patches' pixels, if they were stated
    lines: Array
    mean: Array  # of each plane
    level: np.ndarray  # the same, on the host
    deviation: np.ndarray  # of each plane
    highest: np.ndarray  # of each plane's good values, as far as they were read
    partial: bool  # whether the rest of the image was not read
    least_noise: np.ndarray | None = None  # as in `Observation`

    @classmethod
    def of(cls, backend: Backend, whole: Observation) -> "Sample":
        """The sample of whole planes. Its parts are cut out only in the replay that they are given to."""
        shape = tuple(whole.values.shape[1:])

        def patches_of(planes: Array | None) -> Array | None:
            return None if planes is None else Later(_patches_of_planes, backend, shape, planes)

        return cls(
            shape=shape,
            patches=Later(_patches_of_planes, backend, shape, whole.values),
            weights=patches_of(_weights_for_estimates(whole)),
            misfit=None if whole.misfit is None else Later(_patches_of_mosaic, backend, shape, whole.misfit),
            deviations=patches_of(whole.deviations),
            lines=Later(lines_of, backend, whole.values),
            mean=whole.mean,
            level=whole.summary.mean,
            deviation=whole.summary.deviation,
            highest=whole.summary.highest,
            partial=False,
            least_noise=whole.least_noise,
        )

    @classmethod
    def of_parts(cls, shape: Shape, patches: Observation, lines: Observation) -> "Sample":
        """The sample of an image of which only those parts were read.

        `patches` has each patch as a plane, by patch and then channel. `lines` has what lies at its `line_places`.
        """
        channels = len(lines.values)

        def by_channel(planes: Array) -> Array:
            return planes.reshape(-1, channels, *planes.shape[1:]).swapaxes(0, 1)

        weights = _weights_for_estimates(patches)
        return cls(
            shape=shape,
            patches=by_channel(patches.values),
            weights=None if weights is None else by_channel(weights),
            misfit=None if patches.misfit is None else by_channel(patches.misfit),
            deviations=None if patches.deviations is None else by_channel(patches.deviations),
            lines=lines.values,
            mean=lines.mean,
            level=lines.summary.mean,
            deviation=lines.summary.deviation,
            highest=np.maximum(lines.summary.highest, patches.summary.highest.reshape(-1, channels).max(0)),
            partial=True,
            least_noise=None if patches.least_noise is None else patches.least_noise[:channels],
        )


def _weights_for_estimates(observation: Observation) -> Array | None:
    return observation.weights if observation.noisy is None else observation.noisy


def _patches_of_planes(backend: Backend, shape: Shape, planes: Array) -> Array:
    return backend.patches(planes, _patch_starts(shape), patch_sides(shape))


def _patches_of_mosaic(backend: Backend, shape: Shape, mosaic: Array) -> Array:
    return blocks_of(backend, mosaic[:, None], patch_sides(shape))


def patch_sides(shape: Shape) -> list[int]:
    """The shape of a patch, for planes of this shape."""
    return [min(length, _PATCH_SIDE[len(shape)]) for length in shape]


def _patch_starts(shape: Shape) -> list[np.ndarray]:
    """For each axis, where its patches begin. They overlap by half or more, unless that would take too many."""
    starts = []
    for length, side in zip(shape, patch_sides(shape)):
        half_sides = -(-2 * (length - side) // side)  # from the first start to the last, rounded up
        count = min(half_sides + 1, _PATCHES_ALONG[len(shape)])
        starts.append(np.linspace(0, length - side, count).round().astype(np.intp))
    return starts


def _runs(starts: np.ndarray, length: int) -> np.ndarray:
    """So many indices from each start, one run after another."""
    return np.add.outer(starts, np.arange(length)).ravel()


def patch_places(shape: Shape) -> list[np.ndarray]:
    """For each axis, the indices of evenly spread patches, one after another."""
    return [_runs(starts, side) for starts, side in zip(_patch_starts(shape), patch_sides(shape))]


def line_places(shape: Shape) -> list[np.ndarray]:
    """For each axis, the indices of evenly spread lines along the last one; or of pieces of them, if they are long."""
    places = []
    for length in shape[:-1]:
        count = min(length, _LINES_ALONG[len(shape)])
        places.append(((np.arange(count) + 0.5) * length / count).astype(np.intp))
    lines = prod(map(len, places))
    if shape[-1] * lines <= _MOST_LINE_PIXELS:
        return [*places, np.arange(shape[-1])]
    piece = _MOST_LINE_PIXELS // lines // _LINE_PIECES
    starts = np.linspace(0, shape[-1] - piece, _LINE_PIECES).astype(np.intp)
    return [*places, _runs(starts, piece)]


def mosaic_of(backend: Backend, planes: Array | None) -> Array | None:
    """Each plane's patches, side by side as a smaller plane."""
    return None if planes is None else gathered(backend, planes, patch_places(tuple(planes.shape[1:])))


def lines_of(backend: Backend, planes: Array) -> Array:
    """Each plane's lines, side by side as a smaller plane."""
    return gathered(backend, planes, line_places(tuple(planes.shape[1:])))


def gathered(backend: Backend, planes: Array, places: list[np.ndarray]) -> Array:
    """What lies at the given indices along each axis. An axis that is wanted whole costs no copy."""
    for axis, indices in enumerate(places, 1):
        if not np.array_equal(indices, np.arange(planes.shape[axis])):
            planes = backend.take(planes, indices, axis)
    return planes


def blocks_of(backend: Backend, patches: Array, sides: list[int], most: float = inf) -> Array:
    """The whole blocks in each plane's patches, ``[planes, blocks, *sides]``; or at `most` so many, evenly spread.

    A side that is longer than the patches' is shortened to theirs.
    """
    rank = len(sides)
    sides = [min(side, length) for side, length in zip(sides, patches.shape[2:])]
    for axis, side in reversed(list(enumerate(sides, 2))):
        patches = _split(patches, axis, side)
    # From 2 on, the even axes now count blocks, and the odd ones the pixels in a block.
    for axis, stride in enumerate(_strides(patches.shape[1], patches.shape[2::2], most), 1):
        patches = patches[along(2 * axis, slice(None, None, stride))]
    pixel_axes = tuple(range(3, 2 * rank + 2, 2))
    patches = backend.xp.moveaxis(patches, pixel_axes, tuple(range(-rank, 0)))
    return patches.reshape(len(patches), -1, *sides)


def _strides(patches: int, blocks_along: Shape, most: float) -> list[int]:
    """The step between the blocks that are kept along each axis, so that all the patches have at `most` so many."""
    strides = [1] * len(blocks_along)
    kept = list(blocks_along)
    while patches * prod(kept) > most and max(kept) > 1:
        axis = kept.index(max(kept))
        strides[axis] += 1
        kept[axis] = -(-blocks_along[axis] // strides[axis])
    return strides


def over_blocks(reduction: Callable[[Any, int], Array], patches: Array, side: int) -> Array:
    """Reduce each whole block of the patches to one value, an axis at a time."""
    for axis in range(2, patches.ndim):
        patches = reduction(_split(patches, axis, min(side, patches.shape[axis])), axis + 1)
    return patches


def _split(x: Array, axis: int, side: int) -> Array:
    """Make two axes of one: its whole blocks, and the pixels in a block. What is left over is dropped."""
    count = x.shape[axis] // side
    return x[along(axis, slice(count * side))].reshape(*x.shape[:axis], count, side, *x.shape[axis + 1 :])


def _finest_detail(patches: Array) -> tuple[Array, float]:
    """The finest diagonal Haar band, and the factor by which it multiplies the deviation of white noise."""
    axes = [axis for axis in range(2, patches.ndim) if patches.shape[axis] > 1]
    for axis in axes:
        patches = patches[along(axis, slice(1, None))] - patches[along(axis, slice(-1))]
    return patches, 2 ** (len(axes) / 2)


def median_of_sorted(values: Array) -> Array:
    """The median along the last axis, which is in order."""
    length = values.shape[-1]
    return (values[..., (length - 1) // 2] + values[..., length // 2]) / 2


def median_deviation(backend: Backend, patches: Array) -> Array:
    """Donoho's estimate of the noise's deviation. It is 0 where most of the image is flat or quantised."""
    detail, factor = _finest_detail(patches)
    return median_of_sorted(backend.sort(flat(abs(detail)))) / (NORMAL_MEDIAN * factor)


class Bins:
    """Takes means over groups of a plane's values.

    Each group is cut into runs of one length, and its last run is padded. The device sums the runs, and the host adds
    up each group's.
    """

    labels: np.ndarray  # of the groups, in order
    counts: np.ndarray  # of the values in each

    def __init__(self, places: np.ndarray, labels: np.ndarray) -> None:
        """`places` are the values that count, in a flattened plane, and `labels` has the group of each."""
        order = np.argsort(labels, kind="stable")
        self._places = places[order]
        self.labels, self._first_places, self.counts = np.unique(labels[order], return_index=True, return_counts=True)

        run_length = max(len(places) // (2 * len(self.counts) + 1), 1)
        runs = -(-self.counts // run_length)  # in each group
        self._first_runs = np.cumsum(runs) - runs
        padding_before = run_length * self._first_runs - self._first_places
        slots = np.arange(len(places)) + np.repeat(padding_before, self.counts)
        table = np.zeros(max(runs.sum(), 1) * run_length, np.intp)
        table[slots] = self._places
        used = np.zeros_like(table)
        used[slots] = 1
        # Each run is a column.
        self._table = table.reshape(-1, run_length).T.ravel()
        self._used = used.reshape(-1, run_length).T[None]

    def reduce(self, backend: Backend, planes: Array) -> Array:
        """The sum of each run, on the device: ``[planes, runs]``."""
        taken = backend.take(flat(planes), self._table, 1).reshape(len(planes), *self._used.shape[1:])
        return backend.multiply(taken, backend.asarray(self._used)).sum(1)

    def means(self, reduced: np.ndarray) -> np.ndarray:
        """The mean of each group, from what `reduce` gave, once that is on the host."""
        return np.add.reduceat(reduced, self._first_runs, 1) / self.counts

    def means_of_host(self, plane: np.ndarray) -> np.ndarray:
        """The mean of each group, for a single plane on the host."""
        return np.add.reduceat(np.ravel(plane)[self._places], self._first_places) / self.counts
