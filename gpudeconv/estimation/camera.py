"""How an image's noise grows with its light, from one plane's patches on the host. Bad pixels are NaN."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.numpy_backend import NumpyBackend
from ..model.snapping import rounded, snapped
from .sample import blocks_of, over_blocks

_VARIANCE_BLOCK = {1: 8, 2: 4, 3: 3}
_LEVELS = 12
_FLOOR_MARGIN = 4.0
_PURE_NOISE = 1.15  # the most variance, over the fitted one, that a sample of noise alone shows
_LEAST_GAIN = 1e-3  # in deviations of the noise


class Camera(NamedTuple):
    """The noise's variance is gain (value - zero), and no true value is below `floor`. All in the image's units."""

    gain: Array
    zero: Array
    floor: Array
    offset: Array  # the value of no light; read noise puts `zero` below it
    dark: Array  # the level of the darkest parts
    lowest: Array  # nearly the least value; a `zero` above it would cut the noise off
    mean: Array
    growing: Array  # the share of the variance in the brightest parts that the darkest lack

    @property
    def least(self) -> np.ndarray:
        """Zero, unless a sky or an offset has been subtracted."""
        return np.where(np.maximum(self.floor, self.lowest) >= 0, 0.0, self.zero)

    def described(self) -> list[dict[str, float]]:
        table = self.gain, self.offset, np.sqrt(self.gain * np.maximum(self.offset - self.zero, 0))
        return [dict(zip(("gain", "offset", "read_noise"), row)) for row in np.transpose(table).tolist()]


def fit_camera(patches: np.ndarray, noise_std: float, gain: float | str | None, read_noise: float | None) -> Camera:
    """Fit the line of variance against level, less what was stated. `noise_std` is the average deviation.

    The line gives the gain and the level of zero variance. Offset and read noise move that level alike, so the noise's
    skew is needed to tell them apart.
    """
    level, variance = _variance_by_level(patches)
    dark = float(level[0]) if level.size else float(np.nanmin(patches))
    slope, intercept, described = 0.0, 0.0, gain is not None
    if level.size >= 3 and np.ptp(level) > 0:
        slope, intercept = np.polyfit(level, variance, 1, w=1 / variance).tolist()
    if isinstance(gain, float) and read_noise is not None:
        zero = -(read_noise**2) / gain
    elif isinstance(gain, float):
        zero = min(float(np.average(level - variance / gain, weights=variance**-2.0)) if level.size else 0.0, dark)
    else:
        gain, least = snapped(max(slope, _LEAST_GAIN * noise_std)), intercept + slope * dark
        zero = dark - max(least if slope > 0 else float(np.median(variance)) if level.size else noise_std**2, 0) / gain
    # An even background is a floor, or a dark ring would form round the specimen. Haze is uneven, and is no floor.
    unevenness = float(level[1]) - dark if level.size > 1 else noise_std
    floor = max(zero, min(0.0, dark - noise_std / 2), dark - _FLOOR_MARGIN * unevenness)
    dark, offset = max(dark, zero + 1e-3 * noise_std), 0.0
    if described and read_noise is None:
        offset = max(zero, min(_offset_by_skew(patches, float(gain), zero), dark))
    grown = float(max(slope, 0) * (level[-1] - level[0]) / variance[0]) if level.size else 0.0
    lowest, mean = float(np.nanpercentile(patches, 1)), max(float(np.nanmean(patches)), dark)
    return Camera(float(gain), zero, floor, offset, dark, lowest, mean, float(rounded(grown / (1 + grown), 32)))


def _offset_by_skew(patches: np.ndarray, gain: float, zero: float) -> float:
    """The third cumulant is gain² (value - offset), whatever the read noise. 0 if it cannot be read."""
    axes = [axis for axis in range(1, patches.ndim) if patches.shape[axis] > 2]
    inner = tuple(slice(1, -1) if axis in axes else slice(None) for axis in range(patches.ndim))
    count, side = 2 * len(axes), _VARIANCE_BLOCK[patches.ndim - 1]
    if not count:
        return 0.0
    excess = patches[inner] - sum(np.roll(patches, shift, axis)[inner] for axis in axes for shift in (1, -1)) / count
    means = _whole_blocks(np.where(np.isfinite(excess), patches[inner], np.nan), side).mean(1)
    excess = _whole_blocks(excess, side)
    for share in (2, 8, 32):
        dark = np.argsort(means)[: means.size // share]
        if dark.size < 8:
            break
        variance = gain * (means[dark].mean() - zero) * (1 + 1 / count)
        noise = np.where(excess[dark] ** 2 < 64 * variance, excess[dark], 0)  # hot pixels lie further out
        if 0 < np.mean(noise**2) < _PURE_NOISE * variance:  # or else the scene's own detail would add its skew
            signal = noise**3 / (gain**2 * (1 - count**-2.0))
            offset = float(means[dark].mean() - signal.mean())
            return offset if abs(offset) > 4 * signal.std() / sqrt(signal.size) else 0.0
    return 0.0


def _variance_by_level(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and noise variances of groups of blocks, from dark to bright. The blur leaves the finest scale to noise."""
    detail, rank = patches, patches.ndim - 1
    for axis in range(1, patches.ndim):
        if patches.shape[axis] > 2:
            detail = np.diff(detail, 2, axis) / sqrt(6)
            patches = patches[(*[slice(None)] * axis, slice(1, -1))]
    side = _VARIANCE_BLOCK[rank]
    means, powers = (over_blocks(np.mean, own[None], side).ravel() for own in (patches, detail**2))
    order = np.argsort(means)
    order = order[powers[order] > 0]  # which also drops the blocks with a missing value
    # Half of the groups are spent on the brightest quarter, which in a sparse scene holds all the range.
    cuts = np.append(np.linspace(0.02, 0.75, _LEVELS // 2), 1 - np.geomspace(0.125, 0.004, _LEVELS // 2))
    groups = [group for group in np.split(order, (cuts * order.size).astype(np.intp)) if group.size >= 8]
    return np.array([means[group].mean() for group in groups]), np.array([powers[group].mean() for group in groups])


def _whole_blocks(patches: np.ndarray, side: int) -> np.ndarray:
    """Each block without a missing value, as a row."""
    (blocks,) = blocks_of(NumpyBackend(np.float64), patches[None], [side] * (patches.ndim - 1))
    rows = blocks.reshape(len(blocks), -1)
    return rows if np.isfinite(rows).all() else rows[np.isfinite(rows).all(1)]
