"""How an image's noise grows with its light, and whether that light comes in points. Both from a host sample."""

from dataclasses import dataclass
from math import log, sqrt

import numpy as np

from .noise import median_deviation
from .snapping import snapped_values

STARRY = 1.5
"""The `peakedness` above which a scene is taken for points on a sky.

The generated scenes of `fitting/fit_scene_rules.py` part at any limit, but real ones with bright clouds reach 0.9.
"""

_MEDIAN_BLOCK = {1: 32, 2: 8, 3: 4}  # in every second pixel
_VARIANCE_BLOCK = {1: 8, 2: 4, 3: 3}
_LEVELS = 12
_PLAIN_GROUND, _FEW_PEAKS = 2.0, 12  # its deviation over the noise's; and a count of blocks
_GROUND_MARGIN = 4.0
_LEAST_KURTOSIS = 20  # of what stands above the median; bright lines and letters have far less than points
_EVIDENT_GROWTH = 2.0  # of the variance from the darkest level to the brightest
STAND_IN_COUNTS = 6.0
"""Noise that does not grow is treated as photon noise on a pedestal of this many deviations."""


@dataclass(frozen=True)
class Light:
    """The noise's variance is gain (value - zero), and no true value is below `floor`. All in the image's units."""

    gain: float
    zero: float
    floor: float
    evident: bool  # whether the noise was said or seen to grow with the light


def _blocks(values: np.ndarray, side: int) -> np.ndarray:
    """Each whole block of a stack of patches as a row, less those with a missing value."""
    sides = [min(side, n) for n in values.shape[1:]]
    values = values[(slice(None), *(slice(n // own * own) for n, own in zip(values.shape[1:], sides)))]
    values = values.reshape(len(values), *(m for n, own in zip(values.shape[1:], sides) for m in (n // own, own)))
    rows = values.transpose(0, *range(1, values.ndim, 2), *range(2, values.ndim, 2)).reshape(-1, int(np.prod(sides)))
    return rows[np.isfinite(rows).all(1)]


def peakedness(patches: np.ndarray) -> tuple[float, float]:
    """The log of the energy above local medians over that below them, and the deviation that the latter implies.

    An edge reaches both ways from the median, and a star only upwards.
    """
    rows = _blocks(
        patches[(slice(None), *[slice(None, None, 2)] * (patches.ndim - 1))], _MEDIAN_BLOCK[patches.ndim - 1]
    )
    if len(rows) < _FEW_PEAKS:
        return 0.0, 0.0
    excess = rows - np.median(rows, 1, keepdims=True)
    clutter = sqrt(2 * np.mean(np.minimum(excess, 0) ** 2))
    if clutter > _PLAIN_GROUND * median_deviation(np.nan_to_num(patches[:: len(patches) // 2 + 1])):
        # On a busy ground a few peaks prove nothing: they may be a photograph's lamps or hot pixels.
        if len(rows) < 4 * _FEW_PEAKS:
            return 0.0, clutter
        excess = excess[np.argsort(excess.max(1))[:-_FEW_PEAKS]]
    above, below = (float(np.mean(np.maximum(sign * excess, 0) ** 2)) for sign in (1, -1))
    pointed = above > 0 and np.mean((np.maximum(excess, 0) ** 2 / above) ** 2) > _LEAST_KURTOSIS
    return log(above / max(below, 1e-9 * above)) if pointed else 0.0, clutter


def fit_light(patches: np.ndarray, noise_std: float, gain: float | str | None, read_noise: float | None) -> Light:
    """Fit the line of variance against level, less what was stated. `noise_std` is the average deviation.

    The line gives the gain and the level of zero variance. Offset and read noise move that level alike, so the data
    cannot tell them apart, and the restoration needs only the level.
    """
    level, variance = _variance_by_level(patches)
    dark = float(level[0]) if level.size else float(np.nanmin(patches))
    slope = intercept = 0.0
    if level.size >= 3 and np.ptp(level) > 0:
        slope, intercept = np.polyfit(level, variance, 1, w=1 / variance).tolist()
    evident = slope > 0 and slope * (level[-1] - dark) > (_EVIDENT_GROWTH - 1) * variance[0]
    if isinstance(gain, float) and read_noise is not None:
        zero = -(read_noise**2) / gain
    elif isinstance(gain, float):
        zero = min(float(np.average(level - variance / gain, weights=variance**-2.0)) if level.size else 0.0, dark)
    elif evident or (gain == "auto" and slope > 0):
        gain, zero = snapped_values(slope), min(-intercept / slope, dark)
    else:
        floor = dark - noise_std / 2
        return Light(noise_std / STAND_IN_COUNTS, floor - STAND_IN_COUNTS * noise_std, floor, False)
    # An even ground is a floor, or the specimen would dig a moat in it. Haze is uneven, and is no floor.
    unevenness = float(level[1]) - dark if level.size > 1 else np.inf
    return Light(float(gain), zero, max(zero, min(0.0, dark), dark - _GROUND_MARGIN * unevenness), True)


def _variance_by_level(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and noise variances of groups of blocks, from dark to bright. The blur leaves the finest scale to noise."""
    detail, rank = patches, patches.ndim - 1
    for axis in range(1, patches.ndim):
        if patches.shape[axis] > 2:
            detail = np.diff(detail, 2, axis) / sqrt(6)
            patches = patches[(*[slice(None)] * axis, slice(1, -1))]
    means = _blocks(np.where(np.isfinite(detail), patches, np.nan), _VARIANCE_BLOCK[rank]).mean(1)
    powers = (_blocks(detail, _VARIANCE_BLOCK[rank]) ** 2).mean(1)
    order = np.argsort(means)
    order = order[powers[order] > 0]
    # Half of the groups are spent on the brightest quarter, which in a sparse scene holds all the range.
    cuts = np.append(np.linspace(0.02, 0.75, _LEVELS // 2), 1 - np.geomspace(0.125, 0.004, _LEVELS // 2))
    groups = [group for group in np.split(order, (cuts * order.size).astype(np.intp)) if group.size >= 8]
    return np.array([means[group].mean() for group in groups]), np.array([powers[group].mean() for group in groups])
