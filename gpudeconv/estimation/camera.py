"""Fit a camera's gain, offset and read noise from how an image's noise grows with its light.

The work is on the host, on the patches of each plane, ``[planes, patches, *sides]``. Bad pixels are NaN.
"""

from functools import cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..backends.numpy_backend import NumpyBackend
from ..backends.terms import along
from ..model.snapping import ramp, snapped
from .sample import blocks_of, over_blocks

_BLOCK_SIDE = {1: 8, 2: 4, 3: 3}
"""In pixels, by the number of axes of a plane: the blocks that each give one level and one variance."""


class CameraThresholds(NamedTuple):
    """The thresholds of the camera's fit. All were set by hand."""

    # The line of variance against level
    levels: int = 12  # cuts between the groups of blocks
    fewest_levels: int = 3  # groups, for a line to be fitted
    fewest_blocks: int = 8  # blocks in a group, or in the dark sample that shows the skew
    dark_ranks: tuple[float, float] = (0.02, 0.75)  # shares of the blocks below the first half of the cuts
    bright_shares: tuple[float, float] = (0.125, 0.004)  # shares of the blocks above the second half of the cuts
    least_gain: float = 1e-3  # in deviations of the noise
    chance_leak: float = 0.3  # of a group's variance: so much may seem to be detail by chance; twice as much surely is
    least_unleaked: float = 1e-9  # of a group's variance, that is left when the scene's detail is taken off
    # The floor
    floor_margin: float = 4.0  # how far it is below the darkest level, in steps from that level to the next
    floor_noise: float = 0.5  # in deviations of the noise: so far below the darkest level, or else at 0, it may stay
    least_dark: float = 1e-3  # in deviations of the noise, from the level of zero variance up to the darkest one
    lowest_percentile: float = 1  # of the pixels: the value that stands for the least
    # The offset, from the skew
    dark_divisors: tuple[int, ...] = (2, 8, 32)  # the darkest half, eighth and so on of the blocks are tried in turn
    hot_pixel: float = 64  # in variances of the noise; a pixel whose squared excess is larger is left out
    pure_noise: float = 1.15  # the most variance, over the fitted one, that a sample of noise alone shows
    offset_significance: float = 4  # in standard errors; a smaller offset reads as 0


THRESHOLDS = CameraThresholds()


class Camera(NamedTuple):
    """Each plane's camera: the noise's variance is gain (value - zero). Levels are in the image's units."""

    gain: np.ndarray
    zero: np.ndarray  # the level of zero variance
    floor: np.ndarray  # no true value is below it
    offset: np.ndarray  # the value of no light; read noise puts `zero` below it
    dark: np.ndarray  # the level of the darkest parts
    lowest: np.ndarray  # nearly the least value; a `zero` above it would cut the noise off
    mean: np.ndarray

    @property
    def least(self) -> np.ndarray:
        """The least value that a result may have: 0, unless a sky or an offset has been subtracted."""
        return np.where(np.maximum(self.floor, self.lowest) >= 0, 0.0, self.zero)

    def described(self) -> list[dict[str, float]]:
        """Each plane's gain, offset and read noise, as a result reports them."""
        read_noises = np.sqrt(self.gain * np.maximum(self.offset - self.zero, 0))
        return [
            {"gain": gain, "offset": offset, "read_noise": read_noise}
            for gain, offset, read_noise in zip(self.gain.tolist(), self.offset.tolist(), read_noises.tolist())
        ]


class _Groups(NamedTuple):
    """Groups of blocks from dark to bright, ``[planes, groups]``. Those that are too small to count come last."""

    counts: np.ndarray  # whether it does
    levels: np.ndarray  # the mean of its blocks' levels
    spreads: np.ndarray  # the variance of those
    variances: np.ndarray  # of the noise; 1 where it does not count

    @property
    def number(self) -> np.ndarray:
        """How many count in each plane."""
        return self.counts.sum(1)

    @property
    def have_range(self) -> np.ndarray:
        """Whether each plane's levels differ."""
        return (self.counts & (self.levels != self.levels[:, :1])).any(1)

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """Each plane's mean, in which a group weighs as the inverse square of its variance. It is 0 without any."""
        least = np.min(self.variances, 1, keepdims=True, where=self.counts, initial=np.finfo(float).max)
        weights = np.where(self.counts, least, 0) / self.variances
        return _ratio((weights**2 * values).sum(1), (weights**2).sum(1))


def fit_cameras(
    patches: np.ndarray, noise_std: np.ndarray, gain: float | str | None, read_noise: np.ndarray | None
) -> Camera:
    """Fit each plane's camera, as far as it was not stated.

    `noise_std` is the noise's average deviation. `gain` is a number if it was stated, a word if it was asked for, and
    else None.

    The line of variance against level gives the gain and the level of zero variance. Offset and read noise move that
    level alike, so the noise's skew is needed to tell them apart.
    """
    groups = _without_leak(_variance_by_level(patches))
    least, lowest, mean = _statistics(patches)
    dark = np.where(groups.number > 0, groups.levels[:, 0], least)

    if not isinstance(gain, float):
        gains, zero = _gain_and_zero(groups, noise_std, dark)
    else:
        gains = np.full(len(patches), float(gain))
        fitted_zero = np.minimum(groups.mean_of(groups.levels - groups.variances / gain), dark)
        zero = fitted_zero if read_noise is None else -(read_noise**2) / gain

    # An even background is a floor, or a dark ring would form round the specimen. Haze is uneven, and is no floor.
    unevenness = np.where(groups.number > 1, groups.levels[:, 1] - dark, noise_std)
    no_light = np.minimum(0.0, dark - THRESHOLDS.floor_noise * noise_std)
    floor = np.maximum.reduce([zero, no_light, dark - THRESHOLDS.floor_margin * unevenness])
    dark = np.maximum(dark, zero + THRESHOLDS.least_dark * noise_std)

    offset = np.zeros(len(patches))
    if gain is not None and read_noise is None:
        by_skew = list(map(_offset_by_skew, patches, gains.tolist(), zero.tolist()))
        offset = np.maximum(zero, np.minimum(by_skew, dark))
    return Camera(gains, zero, floor, offset, dark, lowest, np.maximum(mean, dark))


def _statistics(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each plane's good pixels: the least value, the one that stands for it, and the mean."""
    pixels = patches.reshape(len(patches), -1)
    is_good = np.isfinite(pixels)
    good_counts = is_good.sum(1)
    ranks = (THRESHOLDS.lowest_percentile / 100 * good_counts).astype(np.intp)
    darkest = np.sort(np.partition(pixels, ranks.max())[:, : ranks.max() + 1])  # which puts NaN last
    return darkest[:, 0], darkest[np.arange(len(pixels)), ranks], np.where(is_good, pixels, 0).sum(1) / good_counts


def _gain_and_zero(groups: _Groups, noise_std: np.ndarray, dark: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the line of variance against level. Where none rises, the gain is negligible."""
    level = groups.mean_of(groups.levels)
    variance = groups.mean_of(groups.variances)
    departures = groups.levels - level[:, None]
    slope = _ratio(groups.mean_of(departures * (groups.variances - variance[:, None])), groups.mean_of(departures**2))
    slope = slope * ((groups.number >= THRESHOLDS.fewest_levels) & groups.have_range)
    gain = snapped(np.maximum(slope, THRESHOLDS.least_gain * noise_std))

    ordered = np.sort(np.where(groups.counts, groups.variances, np.inf))
    median = np.take_along_axis(ordered, np.stack([groups.number - 1, groups.number], 1) // 2, 1).mean(1)
    dark_variance = np.select([slope > 0, groups.number > 0], [variance + slope * (dark - level), median], noise_std**2)
    return gain, dark - np.maximum(dark_variance, 0) / gain


def _without_leak(groups: _Groups) -> _Groups:
    """The groups, with their variances less what the scene's own detail adds to those.

    Sources that are sharp for their pixels show at the finest scale too. That grows as the square of their light, and
    photon noise only as the light, so a fit with both terms tells them apart. Else bright stars would pass for a high
    gain, under which fainter ones would pass for noise.
    """
    light = groups.levels - groups.levels[:, :1]
    terms = np.stack([np.ones_like(light), light**2 + groups.spreads, light], 2)
    terms *= (groups.counts / groups.variances)[..., None]
    terms = _ratio(terms, np.linalg.norm(terms, axis=1, keepdims=True))
    factors = np.linalg.pinv(terms).sum(2)  # the least squares for a sum of 1 in every group
    has_negative_gain = factors[:, 2] < 0
    terms[has_negative_gain, :, 2] = 0
    factors[has_negative_gain] = np.linalg.pinv(terms[has_negative_gain]).sum(2)
    shares = terms * factors.clip(1e-12)[:, None]
    leaked = _ratio(shares[..., 1], shares.sum(2))
    is_fitted = (groups.number > THRESHOLDS.fewest_levels) & groups.have_range
    leaked *= (is_fitted * ramp(leaked.max(1) / THRESHOLDS.chance_leak - 1))[:, None]
    return groups._replace(variances=groups.variances * np.maximum(1 - leaked, THRESHOLDS.least_unleaked))


def _ratio(dividend: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """The quotient, or 0 where the divisor is."""
    return np.divide(dividend, divisor, out=np.zeros(dividend.shape), where=divisor != 0)


def _offset_by_skew(patches: np.ndarray, gain: float, zero: float) -> float:
    """The value of no light, from the skew of the noise in the darkest blocks of one plane; 0 if it is unclear.

    The third cumulant is gain² (value - offset), whatever the read noise.
    """
    axes = [axis for axis in range(1, patches.ndim) if patches.shape[axis] > 2]
    if not axes:
        return 0.0
    neighbours = 2 * len(axes)
    inner = tuple(slice(1, -1) if axis in axes else slice(None) for axis in range(patches.ndim))
    around = sum(np.roll(patches, shift, axis)[inner] for axis in axes for shift in (1, -1)) / neighbours
    excess = patches[inner] - around

    side = _BLOCK_SIDE[patches.ndim - 1]
    means = _whole_blocks(np.where(np.isfinite(excess), patches[inner], np.nan), side).mean(1)
    excess = _whole_blocks(excess, side)
    for divisor in THRESHOLDS.dark_divisors:
        darkest = np.argsort(means)[: means.size // divisor]
        if darkest.size < THRESHOLDS.fewest_blocks:
            break
        level = means[darkest].mean()
        variance = gain * (level - zero) * (1 + 1 / neighbours)
        noise = np.where(excess[darkest] ** 2 < THRESHOLDS.hot_pixel * variance, excess[darkest], 0)
        if 0 < np.mean(noise**2) < THRESHOLDS.pure_noise * variance:  # or else the scene's detail would add its skew
            signal = noise**3 / (gain**2 * (1 - neighbours**-2.0))
            offset = float(level - signal.mean())
            chance = THRESHOLDS.offset_significance * signal.std() / sqrt(signal.size)
            return offset if abs(offset) > chance else 0.0
    return 0.0


def _variance_by_level(patches: np.ndarray) -> _Groups:
    """Sort each plane's blocks by their level, and sum them up in groups.

    The blur leaves the finest scale to the noise, so the variance is read from second differences.
    """
    planes = len(patches)
    detail = patches
    for axis in range(2, patches.ndim):
        if patches.shape[axis] > 2:
            detail = np.diff(detail, 2, axis) / sqrt(6)  # which keeps the variance of white noise
            patches = patches[along(axis, slice(1, -1))]
    side = _BLOCK_SIDE[patches.ndim - 2]
    means = over_blocks(_mean_of_few, patches, side).reshape(planes, -1)
    powers = over_blocks(_mean_of_few, detail**2, side).reshape(planes, -1)
    is_usable = powers > 0  # which a block with a missing value is not
    order = np.argsort(np.where(is_usable, means, np.inf))
    means, powers = (np.take_along_axis(np.where(is_usable, each, 0), order, 1) for each in (means, powers))

    # Each plane's unusable blocks make one more group, which is dropped.
    ends = (_group_ranks() * is_usable.sum(1)[:, None]).astype(np.intp)
    sizes = np.diff(ends, append=means.shape[1])
    group_of_block = np.arange(sizes.size).repeat(sizes.ravel())

    def group_means(by_block: np.ndarray) -> np.ndarray:
        return _ratio(np.bincount(group_of_block, by_block, sizes.size).reshape(sizes.shape), sizes)

    levels = group_means(means.ravel())
    spreads = group_means((means.ravel() - levels.ravel()[group_of_block]) ** 2)
    counts = sizes[:, :-1] >= THRESHOLDS.fewest_blocks
    variances = np.where(counts, group_means(powers.ravel())[:, :-1], 1)
    counted_first = np.argsort(~counts, kind="stable")
    return _Groups(*(np.take_along_axis(each, counted_first, 1) for each in (counts, levels, spreads, variances)))


def _mean_of_few(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean along a short axis, which NumPy's own reduction does slowly."""
    first, *others = np.moveaxis(values, axis, 0)
    return sum(others, first) / values.shape[axis]


@cache
def _group_ranks() -> np.ndarray:
    """The shares of the blocks that lie below the ends of the groups.

    Half of the groups are spent on the brightest quarter, which in a sparse scene holds all the range.
    """
    dark_cuts = np.linspace(*THRESHOLDS.dark_ranks, THRESHOLDS.levels // 2)
    bright_cuts = 1 - np.geomspace(*THRESHOLDS.bright_shares, THRESHOLDS.levels // 2)
    return np.concatenate([[0], dark_cuts, bright_cuts, [1]])


def _whole_blocks(patches: np.ndarray, side: int) -> np.ndarray:
    """Each block without a missing value, as a row."""
    (blocks,) = blocks_of(NumpyBackend(np.float64), patches[None], [side] * (patches.ndim - 1))
    rows = blocks.reshape(len(blocks), -1)
    finite = np.isfinite(rows)
    return rows if finite.all() else rows[finite.all(1)]
