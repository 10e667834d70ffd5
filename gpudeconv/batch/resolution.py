"""Measure an image's resolution before and after it was restored, by the width of its sharpest features.

Along each axis the measure is the full width at half maximum of a Gaussian, fitted to the profiles of isolated points
and lines, or to the slope across isolated edges. For a true point or step that is the width of the PSF. Larger objects
can only make it wider.

The features are chosen in the input alone, where they must stand far above its noise, and the result is measured at the
same places, unless it has amplified the noise there. So sharpened noise is not taken for resolution, as it can be
by measures of the spectrum.
"""

from collections.abc import Iterator
from math import log, pi, sqrt
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage, optimize

from ..estimation.sample import NORMAL_MEDIAN

Kind = Literal["points", "edges"]

_WIDTH_OF_A_GAUSSIAN = sqrt(8 * log(2))  # at half maximum, in standard deviations
_LOWER_QUARTILE = 0.3186  # of the magnitude of a standard normal variable
_SECOND_DIFFERENCE = np.array([1, -2, 1]) / sqrt(6)  # it keeps the σ of white noise
_MOST_STEPS = 100  # of a fit
_LEAST_SIDE = 8  # pixels, for an axis to be measured
_LEAST_WIDTH = 1.0  # pixels; samples show nothing narrower


class _Thresholds(NamedTuple):
    """What counts as a feature. All are set by hand."""

    scales: tuple[int, ...] = (1, 2, 4, 8)  # σ of the smoothing in pixels; they are tried in turn
    enough: int = 10  # features, for no further scale to be tried
    reach: int = 24  # how far a profile runs either way, in scales
    widest: float = 9  # a feature's width, in scales; a wider one is left to the next scale
    over_noise: float = 10  # its least height, in σ of the white noise about it
    over_ground: float = 6  # and in σ of the quiet parts of the image, which holds for correlated noise too
    levels: float = 6  # and in steps of the values' rounding, whose contours would pass for sharp edges
    most: int = 400  # how many of the highest are looked at
    surround: tuple[float, float] = (1.0, 2.0)  # from and to how many widths away a profile must be level
    level: float = 0.25  # what counts as level, as a share of its height
    sharpest: float = 0.25  # the quantile of the widths that stands for the sharpest features
    alike: float = 1.1  # the features that are up to so many times as wide are fitted with them
    least_edges: int = 3  # one point may be a lone bead, but one edge may be anything
    amplified: float = 1.2  # the result's noise over the input's, above which it counts as amplified
    over_result: float = 8  # a feature's least height, in σ of such noise about it
    agreeing: float = 1.25  # of the measurements up to so many times the narrowest, that on most features is taken
    error: float = 0.15  # the greatest standard error of a width that is reported, as a share of it


_THRESHOLDS = _Thresholds()


class Widths(NamedTuple):
    """The full width at half maximum along one axis, in pixels, and what it was measured on."""

    before: float
    after: float | None  # None if the features do not stand out of the result
    kind: Kind  # "points" includes lines that cross the axis
    features: int


class _Feature(NamedTuple):
    """A peak in the smoothed input, or in its slope, along one axis."""

    place: tuple[int, ...]
    offset: float  # of its centre from that place along the axis, in pixels
    height: float  # negative for a falling edge
    width: float  # at half maximum, with the smoothing
    ground: float  # what it stands on


def resolution(before: np.ndarray, after: np.ndarray) -> list[Widths | None]:
    """The widths along each axis of an image and its result, or None where it has no features to measure.

    Both are in linear light, with NaN for pixels that are missing.
    """
    is_valid = np.isfinite(before) & np.isfinite(after)
    if not is_valid.any():
        return [None] * before.ndim
    highest = before[is_valid].max()
    lowest = before[is_valid].min()
    if highest == lowest:
        return [None] * before.ndim
    is_clipped = before == highest
    if is_clipped.sum() > 2:  # a clipped top has sharper corners than the blur allows
        is_valid &= ~is_clipped
    before, after = (np.where(is_valid, (x - lowest) / (highest - lowest), np.nan) for x in (before, after))
    rounding = float(np.diff(np.unique(before[is_valid])).min(initial=1))
    found: list[list[Widths]] = [[] for _ in before.shape]
    for scale in _THRESHOLDS.scales:
        has_enough = [any(widths.features >= _THRESHOLDS.enough for widths in of_axis) for of_axis in found]
        axes = [axis for axis, n in enumerate(before.shape) if n >= _LEAST_SIDE * scale and not has_enough[axis]]
        if not axes:
            break
        search = _Search(before, scale, rounding)
        for axis in axes:
            found[axis] += _widths_of_each_kind(search, before, after, axis)
    return list(map(_best_of, found))


def _best_of(measurements: list[Widths]) -> Widths | None:
    """Of the narrowest measurements, the one that rests on the most features."""
    narrowest = min((widths.before for widths in measurements), default=0)
    agreeing = [widths for widths in measurements if widths.before <= _THRESHOLDS.agreeing * narrowest]
    return max(agreeing, key=lambda widths: widths.features, default=None)


class _Search:
    """Finds features in the input at one scale. `rounding` is the least step between its values."""

    def __init__(self, image: np.ndarray, scale: int, rounding: float) -> None:
        self._least_contrast = _THRESHOLDS.levels * rounding
        self.scale = scale
        is_missing = np.isnan(image)
        filled = np.where(is_missing, np.nanmedian(image), image).astype(np.float32)
        smooth = ndimage.gaussian_filter(filled, scale)
        self._noise = _white_noise(filled, scale) / sqrt(2 * sqrt(pi) * scale) ** image.ndim  # of `smooth`
        self._summits = self._summits_of(smooth - ndimage.uniform_filter(smooth, 8 * scale + 1), self._noise)
        if is_missing.any():
            smooth[ndimage.maximum_filter(is_missing, 4 * scale + 1)] = np.nan
        self._smooth = smooth

    def features(self, kind: Kind, axis: int) -> list[_Feature]:
        """The sharpest isolated features of one kind across an axis."""
        signal = _signal(self._smooth, kind, axis)
        places = self._summits
        if kind == "edges":
            places = self._summits_of(np.nan_to_num(signal), self._noise / (sqrt(2) * self.scale), either_way=True)
        profiles = _profiles(signal, places, axis, _THRESHOLDS.reach * self.scale)
        features = [_feature(tuple(place), profile, kind) for place, profile in zip(places, profiles)]
        isolated = [f for f in features if f is not None and f.width <= _THRESHOLDS.widest * self.scale]
        isolated = [f for f in isolated if abs(f.height) * (f.width if kind == "edges" else 1) > self._least_contrast]
        if len(isolated) < (_THRESHOLDS.least_edges if kind == "edges" else 1):
            return []
        sharpest = np.quantile([feature.width for feature in isolated], _THRESHOLDS.sharpest)
        return [feature for feature in isolated if feature.width <= _THRESHOLDS.alike * sharpest]

    @staticmethod
    def _summits_of(response: np.ndarray, noise: np.ndarray, either_way: bool = False) -> np.ndarray:
        """The places of the highest local maxima that stand out, as [places, axes]."""
        magnitude = abs(response)
        quiet = np.quantile(magnitude, 0.25) / _LOWER_QUARTILE
        height = magnitude if either_way else response
        stands_out = height > np.maximum(_THRESHOLDS.over_noise * noise, _THRESHOLDS.over_ground * quiet)
        is_summit = stands_out & (height == ndimage.maximum_filter(height, 3))
        return np.argwhere(is_summit)[np.argsort(-height[is_summit], kind="stable")[: _THRESHOLDS.most]]


def _white_noise(image: np.ndarray, scale: int) -> np.ndarray:
    """The σ of the noise about each pixel, from the finest detail. A lone photon or a hot pixel is all noise to it."""
    finest = image
    for axis in range(image.ndim)[-2:]:
        finest = ndimage.correlate1d(finest, _SECOND_DIFFERENCE, axis)
    return np.sqrt(ndimage.uniform_filter(finest**2, 4 * scale + 1).clip(1e-12))


def _signal(image: np.ndarray, kind: Kind, axis: int) -> np.ndarray:
    """That in which features of a kind are peaks: the image itself, or its slope along the axis."""
    return np.diff(image, axis=axis, append=np.float32(np.nan)) if kind == "edges" else image


def _profiles(signal: np.ndarray, places: np.ndarray, axis: int, reach: int) -> np.ndarray:
    """A row for each place: the values along the axis, up to `reach` pixels either way, with NaN past the borders."""
    along = places[:, axis, None] + np.arange(-reach, reach + 1)
    inside = along.clip(0, signal.shape[axis] - 1)
    index = tuple(inside if other == axis else places[:, other, None] for other in range(signal.ndim))
    return np.where(along == inside, signal[index], np.nan)


def _feature(place: tuple[int, ...], profile: np.ndarray, kind: Kind) -> _Feature | None:
    """Describe the peak in the middle of a profile, if it falls to a level ground on both sides."""
    middle = len(profile) // 2
    sign = -1.0 if kind == "edges" and profile[middle] < 0 else 1.0
    sides = sign * np.stack([profile[middle::-1], profile[middle:]])
    if np.isnan(sides[:, :2]).any():
        return None
    ground = 0.0 if kind == "edges" else max(map(_first_trough, sides))
    height = sides[0, 0] - ground
    if height <= 0:
        return None
    shares = (sides - ground) / height
    left, right = map(_distance_to_half, shares)
    width = left + right
    near, far = _THRESHOLDS.surround
    distances = np.arange(middle + 1)
    surround = shares[:, (distances >= near * width) & (distances <= far * width)]
    if not np.isfinite(surround).any(1).all() or np.nanmax(abs(surround)) > _THRESHOLDS.level:
        return None
    return _Feature(place, (right - left) / 2, sign * height, width, ground)


def _first_trough(side: np.ndarray) -> float:
    """The value at which one side of a peak stops falling steeply, or ends."""
    falls = -np.diff(side, append=np.nan)
    goes_on = falls[1:] > 0.1 * np.fmax.accumulate(falls)[1:].clip(0)
    return float(side[1 + goes_on.argmin()])


def _distance_to_half(shares: np.ndarray) -> float:
    """How far from its start a profile of height 1 first falls to a half; NaN if it does not."""
    below = int((shares > 0.5).argmin())
    if below == 0:
        return np.nan
    return below - float((0.5 - shares[below]) / (shares[below - 1] - shares[below]))


def _widths_of_each_kind(search: _Search, before: np.ndarray, after: np.ndarray, axis: int) -> Iterator[Widths]:
    """Measure both images on the features that are clear of amplified noise; if none is, measure the input alone."""
    kinds: tuple[Kind, ...] = "points", "edges"
    for kind in kinds:
        features = search.features(kind, axis)
        if not features:
            continue
        recorded = _signal(before, kind, axis)
        restored = _signal(after, kind, axis)
        clear = [feature for feature in features if _is_clear(recorded, restored, feature, axis)]
        width = _fitted_width(recorded, clear or features, axis)
        if width is not None:
            yield Widths(width, _fitted_width(restored, clear, axis) if clear else None, kind, len(clear or features))


def _is_clear(recorded: np.ndarray, restored: np.ndarray, feature: _Feature, axis: int) -> bool:
    """Whether the result's noise about a feature is small beside it, or no more than the input's.

    Noise had a say in where the feature was found. So where a method has amplified it, it would narrow the profile.
    """

    def noise_in(signal: np.ndarray) -> float:
        [profile] = _profiles(signal, np.array([feature.place]), axis, round(4 * feature.width))
        return float(np.nanmedian(abs(np.convolve(profile, _SECOND_DIFFERENCE, "valid")))) / NORMAL_MEDIAN

    height = np.fmax(abs(feature.height), abs(restored[feature.place] - feature.ground))
    allowed = max(height / _THRESHOLDS.over_result, _THRESHOLDS.amplified * noise_in(recorded))
    return bool(noise_in(restored) <= allowed)


def _fitted_width(signal: np.ndarray, features: list[_Feature], axis: int) -> float | None:
    """The width of one Gaussian that is fitted to all the features' profiles, or None if noise leaves it in doubt.

    Their places and heights are those in the input, so noise in the `signal` averages out.
    """
    typical = float(np.median([feature.width for feature in features]))
    reach = round(1.5 * typical)
    profiles = _profiles(signal, np.array([feature.place for feature in features]), axis, reach)
    offsets, heights, grounds = np.array([(f.offset, f.height, f.ground) for f in features]).T[..., None]
    distances = np.arange(-reach, reach + 1) - offsets
    shares = (profiles - grounds) / heights
    weights = np.minimum(abs(heights), np.quantile(abs(heights), 0.75)) + np.zeros_like(shares)  # none rules alone
    is_valid = np.isfinite(shares)
    distances, shares, weights = (values[is_valid] for values in (distances, shares, weights / weights.max()))
    fit = optimize.least_squares(
        lambda parameters: weights * (_gaussian(distances, *parameters) - shares),
        x0=(max(float(np.mean(shares[abs(distances) <= 1])), 1.0), 0.0, max(0.7 * typical, _LEAST_WIDTH), 0.0),
        bounds=((0, -typical, _LEAST_WIDTH, -np.inf), (np.inf, typical, 2 * reach, np.inf)),
        x_scale="jac",
        max_nfev=_MOST_STEPS,
    )
    _, _, width, _ = fit.x
    scatter = np.std(fit.fun)
    _, _, width_error, _ = scatter * np.sqrt(abs(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac))))
    model = _gaussian(distances, *fit.x)
    is_seen = scatter < _THRESHOLDS.error * np.linalg.norm(weights * (model - model.mean()))
    is_one_pixel = width < 1.1 * _LEAST_WIDTH  # samples then say little of the width, but that it is no more
    return float(width) if is_seen and (is_one_pixel or width_error < _THRESHOLDS.error * width) else None


def _gaussian(distances: np.ndarray, height: float, centre: float, width: float, ground: float) -> np.ndarray:
    return ground + height * np.exp(-0.5 * ((distances - centre) * _WIDTH_OF_A_GAUSSIAN / width) ** 2)
