"""Fit a camera's gain, offset and read noise from how an image's noise grows with its light.

The work is on the host, on the patches of one plane, ``[patches, *sides]``. Bad pixels are NaN.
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


def fit_camera(patches: np.ndarray, noise_std: float, gain: float | str | None, read_noise: float | None) -> Camera:
    """Fit one plane's camera, as far as it was not stated. Each field of the result holds a single number.

    `noise_std` is the noise's average deviation. `gain` is a number if it was stated, a word if it was asked for, and
    else None.

    The line of variance against level gives the gain and the level of zero variance. Offset and read noise move that
    level alike, so the noise's skew is needed to tell them apart.
    """
    levels, variances = _without_leak(*_variance_by_level(patches))
    slope, intercept = _fitted_line(levels, variances)
    dark = float(levels[0]) if levels.size else float(np.nanmin(patches))

    if isinstance(gain, float):
        camera_gain = float(gain)
        zero = _zero_at_gain(levels, variances, gain, dark) if read_noise is None else -(read_noise**2) / gain
    else:
        camera_gain = float(snapped(max(slope, THRESHOLDS.least_gain * noise_std)))
        if slope > 0:
            dark_variance = intercept + slope * dark
        elif levels.size:
            dark_variance = float(np.median(variances))
        else:
            dark_variance = noise_std**2
        zero = dark - max(dark_variance, 0) / camera_gain

    # An even background is a floor, or a dark ring would form round the specimen. Haze is uneven, and is no floor.
    unevenness = float(levels[1]) - dark if levels.size > 1 else noise_std
    no_light = min(0.0, dark - THRESHOLDS.floor_noise * noise_std)
    floor = max(zero, no_light, dark - THRESHOLDS.floor_margin * unevenness)
    dark = max(dark, zero + THRESHOLDS.least_dark * noise_std)

    offset = 0.0
    if gain is not None and read_noise is None:
        offset = max(zero, min(_offset_by_skew(patches, camera_gain, zero), dark))

    good = patches[np.isfinite(patches)]
    lowest_rank = int(THRESHOLDS.lowest_percentile / 100 * good.size)
    return Camera(
        gain=np.asarray(camera_gain),
        zero=np.asarray(zero),
        floor=np.asarray(floor),
        offset=np.asarray(offset),
        dark=np.asarray(dark),
        lowest=np.asarray(np.partition(good, lowest_rank)[lowest_rank]),
        mean=np.asarray(max(float(good.mean()), dark)),
    )


def _without_leak(levels: np.ndarray, spreads: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels and their variances, less what the scene's own detail adds to those.

    Sources that are sharp for their pixels show at the finest scale too. That grows as the square of their light, and
    photon noise only as the light, so a fit with both terms tells them apart. Else bright stars would pass for a high
    gain, under which fainter ones would pass for noise.
    """
    if levels.size <= THRESHOLDS.fewest_levels or np.ptp(levels) == 0:
        return levels, variances
    light = levels - levels[0]
    terms = np.stack([np.ones(len(light)), light**2 + spreads, light], 1) / variances[:, None]
    terms /= np.linalg.norm(terms, axis=0)
    factors = np.linalg.lstsq(terms, np.ones(len(light)))[0]
    if factors[2] < 0:  # no gain is negative
        terms = terms[:, :2]
        factors = np.linalg.lstsq(terms, np.ones(len(light)))[0]
    shares = terms * factors.clip(1e-12)
    leaked = shares[:, 1] / shares.sum(1)
    leaked *= ramp(leaked.max() / THRESHOLDS.chance_leak - 1)
    return levels, variances * np.maximum(1 - leaked, THRESHOLDS.least_unleaked)


def _fitted_line(levels: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """The slope and the intercept of variance against level. Both are 0 if the levels cannot show them."""
    if levels.size >= THRESHOLDS.fewest_levels and np.ptp(levels) > 0:
        weights = (variances.min() / variances) ** 2
        level, variance = np.stack([levels, variances]) @ weights / weights.sum()
        slope = weights @ ((levels - level) * (variances - variance)) / (weights @ (levels - level) ** 2)
        return float(slope), float(variance - slope * level)
    return 0.0, 0.0


def _zero_at_gain(levels: np.ndarray, variances: np.ndarray, gain: float, dark: float) -> float:
    """The level of zero variance under a stated gain, which is no higher than the darkest level."""
    zero = float(np.average(levels - variances / gain, weights=variances**-2.0)) if levels.size else 0.0
    return min(zero, dark)


def _offset_by_skew(patches: np.ndarray, gain: float, zero: float) -> float:
    """The value of no light, from the skew of the noise in the darkest blocks; 0 if it cannot be read.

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


def _variance_by_level(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For groups of blocks from dark to bright: their mean level, the variance of their levels, and that of the noise.

    The blur leaves the finest scale to the noise, so the variance is read from second differences.
    """
    detail = patches
    for axis in range(1, patches.ndim):
        if patches.shape[axis] > 2:
            detail = np.diff(detail, 2, axis) / sqrt(6)  # which keeps the variance of white noise
            patches = patches[along(axis, slice(1, -1))]
    side = _BLOCK_SIDE[patches.ndim - 1]
    means = over_blocks(np.mean, patches[None], side).reshape(-1)
    powers = over_blocks(np.mean, (detail**2)[None], side).reshape(-1)
    order = np.argsort(means)
    order = order[powers[order] > 0]  # which also drops the blocks with a missing value

    ends = (_group_ranks() * order.size).astype(np.intp)
    is_filled = np.diff(ends) > 0
    starts = ends[:-1][is_filled]
    sizes = np.diff(ends)[is_filled]

    def group_means(by_rank: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_rank, starts, dtype=float) / sizes

    levels = group_means(means[order])
    spreads = group_means((means[order] - levels.repeat(sizes)) ** 2)
    is_large = sizes >= THRESHOLDS.fewest_blocks
    return levels[is_large], spreads[is_large], group_means(powers[order])[is_large]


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
