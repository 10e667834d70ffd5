"""Measure how much one photon adds to a plane's values, so that no photon is taken for an outlier.

Counted light has a variance in proportion to its mean, and their ratio is the *photon size*. That holds whatever the
offset, the gain or the flat field, and also where each photon gives a pulse of another height. The ratio is the slope
between the darker and the brighter cells. Even under uniform light some cells catch more photons than others.

Very many outliers would give such a slope too. But light that comes in such lumps cannot make a smooth, bright area.
So the noise of any such area sets a bound.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToHost
from ..backends.peaks import nearby
from ..backends.protocol import Backend
from ..backends.terms import along, spread


class PhotonThresholds(NamedTuple):
    """The thresholds of the estimate. All were set by hand, on generated counts of 0.02 to 30 a pixel."""

    common_share: float = 0.005  # of the pixels: peaks that so many reach are common. Photons light 2% or more
    rare_height: float = 2.0  # of a common peak's height: a higher peak may be an outlier, and its cell is left out
    most_unseen: float = 0.4  # share of a cell: with more, the smooth guesses for those pixels hide its noise
    ground_rank: float = 0.25  # share of the cells that are no brighter than the ground
    lit_deviations: float = 2.0  # of the ground's noise: how far a smoothly lit cell stands above it
    lit_photons: float = 4.0  # in a cell: fewer could not show their noise
    quiet_rank: float = 0.25  # share of the lit cells that set the bound; the rest may hold outliers or detail
    bound_margin: float = 2.0  # a factor on the bound, since those are also the quietest by chance


THRESHOLDS = PhotonThresholds()

_DETAIL_GAIN = {1: 70**0.5, 2: 6.0}  # of two second differences on white noise, by the number of axes
_LARGEST_LEVEL = 1e16  # in units of the scale; the square of its detail is still finite
_LEAST_HEIGHT = 2.0**-100
_BISECTION_FACTORS = [2.0**96, *(2.0 ** (2.0**power) for power in range(6, -4, -1))]  # they reach 2¹²⁴ from there
_SAMPLE_PIXELS = 1 << 17  # of a plane: a larger one is sampled. That holds 2,600 photons at 0.02 a pixel
_PATCH_SIDE = {1: 16384, 2: 40}  # in pixels, by the number of axes; whole cells
_PATCHES_ALONG = 8  # each axis, at most


class _Cells(NamedTuple):
    """A number for each cell of a plane's sample. All are in units of the plane's scale."""

    level: np.ndarray  # the mean
    smooth_level: np.ndarray  # the mean without anything that is thin and bright
    variance: np.ndarray  # from pixel to pixel
    rare: np.ndarray  # above 0 where a rare peak or pit touches the cell
    unseen: np.ndarray  # the share of its pixels that have no weight


def photon_sizes(backend: Backend, frames: Array, weights: Array | None, side: int, slices: int) -> np.ndarray:
    """The photon size of each frame, in its own units; 0 where the noise does not grow with the light.

    Cells are `side` pixels wide. Each run of `slices` frames comes from one detector, and gets one size.
    """
    cells, scale = backend.replay(_measured, backend, frames, weights, side, slices)
    by_plane = (column.reshape(len(scale), -1) for column in cells)
    sizes = [_photon_size(_Cells(*plane), side ** (frames.ndim - 1)) for plane in zip(*by_plane)]
    return np.repeat(sizes * scale, slices)


def _measured(
    backend: Backend, frames: Array, weights: Array | None, side: int, slices: int
) -> tuple[tuple[ToHost, ...], ToHost]:
    """The fields of `_Cells` for a sample of the frames, and each plane's scale, which is its common height."""
    xp = backend.xp
    planes = len(frames) // slices
    values = _sampled(backend, frames, slices)

    def by_plane(parts: Array) -> Array:
        return parts.reshape(planes, -1)

    def for_each_part(numbers: Array) -> Array:
        return backend.take(numbers, np.arange(planes).repeat(len(values) // planes), 0)

    def pooled(parts: Array) -> ToHost:
        shape = tuple(parts.shape[1:])
        return ToHost(backend.pool_magnitudes(parts, shape, side))

    base = backend.highest_nearby(backend.lowest_nearby(values))
    heights = values - base
    common = _common_height(backend, by_plane(heights))
    limit = spread(for_each_part(THRESHOLDS.rare_height * common), values)
    is_rare = (heights > limit) | (backend.lowest_nearby(backend.highest_nearby(values)) - values > limit)
    rare = nearby(xp, xp.maximum, backend.asarray(is_rare), _detail_axes(values))
    unseen = backend.zeros(tuple(values.shape))
    if weights is not None:
        unseen = backend.asarray(_sampled(backend, weights, slices) == 0)

    # Levels are taken from the lowest base, and not from 0, since an offset would swallow a photon's digits.
    shift = for_each_part(-backend.lowest(by_plane(base)))
    unit = for_each_part(common)
    highest = spread(_LARGEST_LEVEL * xp.clip(unit, None, _LARGEST_LEVEL), values)

    def scaled(parts: Array) -> Array:
        return xp.minimum(backend.rescale(parts, shift, 1.0), highest) / spread(unit, parts)

    level = scaled(values)
    fields = level, scaled(base), _fine_detail(backend, level) ** 2, rare, unseen
    return tuple(map(pooled, fields)), ToHost(common)


def _sampled(backend: Backend, frames: Array, slices: int) -> Array:
    """Equally many parts of each run of frames: some of its slices, whole or as patches if they are large."""
    shape = tuple(frames.shape[1:])
    kept = min(slices, max(_SAMPLE_PIXELS // prod(shape), 1))
    if kept < slices:
        chosen = ((np.arange(kept) + 0.5) * slices / kept).astype(np.intp)
        frames = backend.take(frames, np.add.outer(np.arange(0, len(frames), slices), chosen).ravel(), 0)
    if prod(shape) <= _SAMPLE_PIXELS:
        return frames
    sides = [min(length, _PATCH_SIDE[len(shape)]) for length in shape]
    starts = [
        np.linspace(0, length - side, min(length // side, _PATCHES_ALONG)).astype(np.intp)
        for length, side in zip(shape, sides)
    ]
    return backend.patches(frames, starts, sides).reshape(-1, *sides)


def _common_height(backend: Backend, heights: Array) -> Array:
    """The height that `common_share` of each plane's pixels reach, or half of its peaks if those are fewer.

    Its logarithm is found by bisection, to a tenth, since a sort could not be replayed.
    """
    xp = backend.xp
    wanted = xp.clip(backend.count(heights > 0) / 2, 1, max(THRESHOLDS.common_share * heights.shape[1], 1))
    height = backend.zeros((len(heights),)) + _LEAST_HEIGHT
    for factor in _BISECTION_FACTORS:
        trial = height * factor
        height = xp.where(backend.count(heights >= trial[:, None]) >= wanted, trial, height)
    return height * _BISECTION_FACTORS[-1]


def _fine_detail(backend: Backend, values: Array) -> Array:
    """Second differences along the first axis and then the last, scaled so that white noise keeps its variance.

    A pixel on the border gets its neighbour's.
    """
    for axis in _detail_axes(values):
        length = values.shape[axis]
        beside = values[along(axis, slice(-2))] + values[along(axis, slice(2, None))]
        values = 2 * values[along(axis, slice(1, -1))] - beside
        values = backend.take(values, np.clip(np.arange(length) - 1, 0, length - 3), axis)
    return values / _DETAIL_GAIN[values.ndim - 1]


def _detail_axes(values: Array) -> tuple[int, int]:
    """The axes of the two second differences. They are the same one if the frames have no other."""
    return 1, values.ndim - 1


def _photon_size(cells: _Cells, pixels: int) -> float:
    """The photon size of one plane, in units of its scale. A cell has so many `pixels`."""
    seen = cells.unseen < THRESHOLDS.most_unseen
    ordinary = seen & (cells.rare == 0)
    if ordinary.sum() < 2:
        return 0.0
    slope = _slope(cells.level[ordinary], cells.variance[ordinary])

    ground = np.quantile(cells.smooth_level[seen], THRESHOLDS.ground_rank)
    light = cells.smooth_level - ground
    ground_variance = np.median(cells.variance[seen & (light <= 0)])
    least_light = max(THRESHOLDS.lit_deviations * ground_variance**0.5, THRESHOLDS.lit_photons * slope / pixels)
    lit = seen & (light > least_light)
    if not lit.any():
        return slope
    bound = np.quantile((cells.variance[lit] - ground_variance) / light[lit], THRESHOLDS.quiet_rank)
    return float(np.clip(THRESHOLDS.bound_margin * bound, 0, slope))


def _slope(level: np.ndarray, variance: np.ndarray) -> float:
    """The rise in variance over the rise in level, from the cells below the mean level to those above it."""
    brighter = level > level.mean()
    if brighter.all() or not brighter.any():
        return 0.0
    rise = variance[brighter].mean() - variance[~brighter].mean()
    return max(float(rise / (level[brighter].mean() - level[~brighter].mean())), 0.0)
