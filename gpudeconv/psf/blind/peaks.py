"""Find the peaks of a field of stars or beads, and which of them have the size of a point."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..finding import UndeterminedError
from .cutouts import as_rows
from .filters import extreme_within, smoothed
from .view import View

_FWHM = 2.355  # a Gaussian's full width at half maximum, in deviations
NO_POINTS = "no isolated, unsaturated point stands clear of the noise"


class _Thresholds(NamedTuple):
    """What counts as sky, as a peak and as a point. All were set by hand, unless an origin is given."""

    sky_side: int = 64  # pixels, of the blocks in which the sky is measured
    sky_samples: int = 32  # along each side of a block, at least
    outlier: float = 3  # deviations: a value further out is left out of a mean
    most_values: int = 100_000  # that a deviation is measured from
    clipping_rounds: int = 8
    over_mean_magnitude: float = 1.27  # a normal deviation, over the mean magnitude within 3 of them

    smoothing_reach: float = 3  # of its deviations
    detected: float = 6.0  # deviations of the smoothed sky
    least_noise_in_steps: float = 0.1  # of the step between the image's values, for the smoothed sky
    least_noise_by_peak: float = 1e-4  # of the brightest smoothed value, likewise
    most_peaks: int = 1000
    hot: float = 0.15  # a point gives a neighbour along each axis of its plane more than this share of its peak
    profile_pixels: int = 16  # how far a peak's profile is followed,
    profile_smoothings: int = 8  # and so many deviations of the smoothing further

    size_scatter: float = 0.05  # of the logs of points' sizes
    full_vote: float = 20  # times `detected`: a brighter peak has no more say in a point's size
    wide: float = 3  # deviations in pixels: wider points are looked for again under more smoothing


_THRESHOLDS = _Thresholds()
SKY_SIDE = _THRESHOLDS.sky_side


class Peaks(NamedTuple):
    """An image's peaks, the brightest first."""

    places: np.ndarray  # (peaks, 1 + axes): each one's window and pixel
    heights: np.ndarray  # in deviations of the smoothed sky
    widths: np.ndarray  # (peaks, axes): in pixels at half maximum; NaN for a peak that is clipped or cut off

    def typical_widths(self) -> np.ndarray:
        """A point's width along each axis.

        Nothing is narrower than a point, and all points are alike. So they are the tightest, narrowest cluster.
        """
        is_usable = np.isfinite(self.widths).all(1)
        if not is_usable.any():
            raise UndeterminedError(NO_POINTS)
        widths = self.widths[is_usable]
        heights = self.heights[is_usable]
        log_sizes = np.log(widths[:, -2:]).mean(1)
        full_height = min(heights.max(), _THRESHOLDS.full_vote * _THRESHOLDS.detected)
        votes = np.minimum(heights / full_height, 1) ** 2
        votes_for = np.exp(-0.5 * ((log_sizes[:, None] - log_sizes) / _THRESHOLDS.size_scatter) ** 2) * votes
        winner = (votes_for.sum(1) * np.exp(-2 * log_sizes)).argmax()
        return np.average(widths, 0, votes_for[winner])


def survey_points(view: View, above_sky: np.ndarray) -> tuple[Peaks, np.ndarray]:
    """The peaks of the light above the sky, and a point's widths. Wide points are looked for again at their scale."""
    peaks = _peaks_in(view, above_sky, np.ones(len(view.shape)))
    widths = peaks.typical_widths()
    if widths.max() > _THRESHOLDS.wide * _FWHM:
        peaks = _peaks_in(view, above_sky, np.maximum(widths / (2 * _FWHM), 1))
        widths = peaks.typical_widths()
    return peaks, widths


def deviation_about_zero(values: np.ndarray, least: float, seen: np.ndarray | None = None) -> float:
    """The deviation of the values, or of those that are `seen`, without their outliers, and at least `least`."""
    count = values.size if seen is None else np.count_nonzero(seen)
    stride = count // _THRESHOLDS.most_values + 1
    sample = values.flat[::stride]
    is_seen = np.ones(len(sample), bool) if seen is None else seen.flat[::stride]
    return float(deviations_of_rows(sample[None], is_seen[None], least)[0])


def deviations_of_rows(values: np.ndarray, seen: np.ndarray, least: float) -> np.ndarray:
    """For each row, the deviation about 0 of its `seen` values without their outliers, and at least `least`.

    It comes from a clipped mean, since a median would be 0 for a dark ground in whole counts.
    """
    magnitudes = abs(values)
    deviations = np.full(len(values), np.inf)
    for _ in range(_THRESHOLDS.clipping_rounds):
        is_kept = magnitudes <= (_THRESHOLDS.outlier * deviations[:, None]).astype(values.dtype)
        earlier = deviations
        deviations = np.maximum(_THRESHOLDS.over_mean_magnitude * _means(magnitudes, is_kept & seen), least)
        if ((deviations == earlier) | (deviations == least)).all():
            break
    return deviations


def _means(rows: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """The mean of the kept values in each row, or 0 if there are none."""
    weights = is_kept.astype(rows.dtype)
    return np.einsum("rv,rv->r", rows, weights).astype(float) / np.maximum(np.einsum("rv->r", weights), 1)


def light_above_sky(view: View) -> np.ndarray:
    return view.light - sky_of(view.light, view.seen, SKY_SIDE, view.step)


def sky_of(light: np.ndarray, seen: np.ndarray, side: int, step: float) -> np.ndarray:
    """The smooth background of each window, shaped to broadcast against them.

    It is measured in blocks of about `side` pixels, which span a stack's depth, and interpolated between them. `step`
    lies between the values that the image can hold.
    """
    stride = max(side // _THRESHOLDS.sky_samples, 1)
    height, width = light.shape[-2:]
    rows = _blocks_along(height, side, stride)
    columns = _blocks_along(width, side, stride)
    levels = np.zeros((len(light), len(rows.places), len(columns.places)))

    def by_block(strip: np.ndarray) -> np.ndarray:
        """A row for each block in a strip of rows."""
        return as_rows(np.moveaxis(strip.take(columns.places, -1), -2, 0))

    for window, row in np.ndindex(levels.shape[:2]):
        strip = (..., rows.places[row, rows.is_inside[row]], slice(None))
        values = by_block(light[window][strip])
        is_inside = np.tile(columns.is_inside, values.shape[1] // columns.places.shape[1])
        is_seen = by_block(seen[window][strip]) & is_inside
        is_seen |= is_inside & ~is_seen.any(1, keepdims=True)  # where nothing is seen, the guesses serve
        levels[window, row] = _clipped_means(values, is_seen, step)
    levels = ndimage.median_filter(levels, (1, 3, 3), mode="nearest").astype(np.float32)
    levels = _between_blocks(levels, 2, width)
    levels = _between_blocks(levels, 1, height)
    return np.expand_dims(levels, tuple(range(1, light.ndim - 2)))


class _Blocks(NamedTuple):
    """The pixels that are sampled along one axis, with a row for each block."""

    places: np.ndarray
    is_inside: np.ndarray  # false for those that only fill up a shorter block's row


def _blocks_along(length: int, side: int, stride: int) -> _Blocks:
    borders = np.linspace(0, length, max(round(length / side), 1) + 1).astype(int)
    places = borders[:-1, None] + np.arange(0, np.diff(borders).max(), stride)
    return _Blocks(places.clip(None, length - 1), places < borders[1:, None])


def _clipped_means(rows: np.ndarray, seen: np.ndarray, step: float) -> np.ndarray:
    """The mean of each row's seen values near their median, with a deviation judged from below, where no stars are."""
    ordered = rows.copy()
    ordered[~seen] = np.inf
    ordered.sort()
    counts = np.count_nonzero(seen, 1)[:, None]
    median = np.take_along_axis(ordered, counts // 2, 1)
    low = np.take_along_axis(ordered, counts // 6, 1)  # a sixth of normal values lie more than a deviation below it
    deviation = np.maximum(median - low, 0.5 * step)
    departures = rows - median
    return median[:, 0] + _means(departures, seen & (abs(departures) <= _THRESHOLDS.outlier * deviation))


def _between_blocks(levels: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Interpolate blocks' levels linearly to `length` pixels along an axis. A lone block is left to broadcast."""
    blocks = levels.shape[axis]
    if blocks == 1:
        return levels
    places = (np.arange(length) + 0.5) * blocks / length - 0.5
    before = np.clip(places.astype(int), 0, blocks - 2)
    shares = np.expand_dims(places - before, tuple(range(1, levels.ndim - axis)))
    between = np.diff(levels, axis=axis).take(before, axis)
    between *= shares.astype(levels.dtype)
    between += levels.take(before, axis)
    return between


def _peaks_in(view: View, above_sky: np.ndarray, smoothing: np.ndarray) -> Peaks:
    """The peaks that stand out under a Gaussian with a deviation of `smoothing` pixels along each axis."""
    smooth = smoothed(above_sky, smoothing.tolist(), _THRESHOLDS.smoothing_reach)
    least_noise = max(
        _THRESHOLDS.least_noise_in_steps * view.step, _THRESHOLDS.least_noise_by_peak * float(smooth.max()), 1e-12
    )
    noise = deviation_about_zero(smooth, least_noise, view.seen)
    is_peak = smooth == extreme_within(np.maximum, smooth, (2 * np.ceil(smoothing).astype(int) + 1).tolist())
    is_peak &= smooth > _THRESHOLDS.detected * noise
    places = np.column_stack(np.unravel_index(np.flatnonzero(is_peak), is_peak.shape))
    places = _without_hot_pixels(above_sky, places)
    brightest_first = np.argsort(-smooth[*places.T], kind="stable")
    places = places[brightest_first[: _THRESHOLDS.most_peaks]]
    return Peaks(places, smooth[*places.T] / noise, _widths_at(places, smooth, view.seen, smoothing))


def _without_hot_pixels(above_sky: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The places that are not hot pixels or cosmic rays, which are too thin along one axis of their plane."""
    for axis in (above_sky.ndim - 2, above_sky.ndim - 1):
        before, middle, after = _profiles(above_sky, places, axis, 1).T
        places = places[np.maximum(before, after) > _THRESHOLDS.hot * middle]
    return places


def _widths_at(places: np.ndarray, smooth: np.ndarray, seen: np.ndarray, smoothing: np.ndarray) -> np.ndarray:
    """Each peak's widths at half maximum without the smoothing's, and at least a pixel; or NaN along all axes."""
    widths = np.zeros((len(places), len(smoothing)))
    for axis, deviation in enumerate(smoothing, 1):
        reach = int(_THRESHOLDS.profile_pixels + _THRESHOLDS.profile_smoothings * deviation)
        profiles = _profiles(smooth, places, axis, reach)
        smoothed_width = _half_width(profiles[:, reach:]) + _half_width(profiles[:, reach::-1])
        widths[:, axis - 1] = np.sqrt(np.maximum(smoothed_width**2 - (_FWHM * deviation) ** 2, 1))
        widths[~_profiles(seen, places, axis, 1).all(1)] = np.nan
    widths[np.isnan(widths).any(1)] = np.nan
    return widths


def _profiles(values: np.ndarray, places: np.ndarray, axis: int, reach: int) -> np.ndarray:
    """The values within `reach` of each place along an axis, as (places, 2 reach + 1). The frame's are repeated."""
    index = list(places.T[:, :, None])
    index[axis] = np.clip(index[axis] + np.arange(-reach, reach + 1), 0, values.shape[axis] - 1)
    return values[*index]


def _half_width(profiles: np.ndarray) -> np.ndarray:
    """How far each row goes before it falls to half of its first value, or NaN if it never does."""
    half = profiles[:, 0] / 2
    first_below = (profiles < half[:, None]).argmax(1)
    rows = np.arange(len(profiles))
    outer = profiles[rows, first_below]
    inner = profiles[rows, first_below - 1]
    return np.where(first_below > 0, first_below - (half - outer) / np.maximum(inner - outer, 1e-30), np.nan)
