"""Find the peaks of a field of stars or beads, and which of them have the size of a point."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..finding import UndeterminedError
from .view import View

FWHM = 2.355  # of a Gaussian, in deviations
_DETECTED = 6.0  # deviations of the smoothed sky
_MOST_PEAKS = 1000
_HOT = 0.15  # a point gives its neighbours along each axis more than this share of its peak
_LOCUS = 0.05  # the scatter of points' log sizes


class Peaks(NamedTuple):
    """The brightest first."""

    places: np.ndarray  # each one's window and pixel
    heights: np.ndarray  # in deviations of the smoothed sky
    widths: np.ndarray  # at half maximum along each axis; NaN for one that is clipped or cut off

    def typical_widths(self) -> np.ndarray:
        """Nothing is narrower than a point, and all points are alike. So they are the tightest, narrowest cluster."""
        widths = self.widths[usable := np.isfinite(self.widths).all(1)]
        if not len(widths):
            raise UndeterminedError("no isolated, unsaturated point stands clear of the noise")
        sizes, heights = np.log(widths[:, -2:]).mean(1), self.heights[usable]
        votes = np.minimum(heights / min(heights.max(), 20 * _DETECTED), 1) ** 2
        near = np.exp(-0.5 * ((sizes[:, None] - sizes) / _LOCUS) ** 2) * votes
        return np.average(widths, 0, near[(near.sum(1) * np.exp(-2 * sizes)).argmax()])


def deviation_about_zero(values: np.ndarray, least: float) -> float:
    """Without the outliers. A median would be 0 for a dark ground in whole counts."""
    values, deviation = abs(values.ravel()[:: values.size // 100_000 + 1]), np.inf
    for _ in range(8):
        kept = values[values <= 3 * deviation]
        deviation = max(1.27 * float(kept.mean()) if kept.size else 0.0, least)
    return deviation


def sky_of(light: np.ndarray, seen: np.ndarray, side: int, step: float) -> np.ndarray:
    """Clipped means in blocks that span a stack's depth, joined by planes."""
    edges = [np.linspace(0, n, max(round(n / side), 1) + 1).astype(int) for n in light.shape[-2:]]
    levels, stride = np.zeros((len(light), *(len(own) - 1 for own in edges))), max(side // 32, 1)
    for window, row, column in np.ndindex(levels.shape):
        part = window, ..., *(slice(own[k], own[k + 1], stride) for own, k in zip(edges, (row, column)))
        values = light[part][seen[part]] if seen[part].any() else light[part].ravel()
        low, middle = np.partition(values, ranks := [len(values) // 6, len(values) // 2])[ranks]
        levels[window, row, column] = values[abs(values - middle) <= 3 * max(middle - low, 0.5 * step)].mean()
    levels = ndimage.median_filter(levels, (1, 3, 3), mode="nearest")
    for axis, own in enumerate(edges, 1):
        if len(own) > 2:
            place = (np.arange(own[-1]) + 0.5) * (len(own) - 1) / own[-1] - 0.5
            before = np.clip(place.astype(int), 0, len(own) - 3)
            first, second = (levels.take(before + k, axis) for k in (0, 1))
            levels = first + (second - first) * (place - before).reshape(-1, *[1] * (2 - axis))
    return np.float32(levels).reshape(len(light), *[1] * (light.ndim - 3), *levels.shape[1:])


def peaks_in(view: View, above: np.ndarray, smoothing: np.ndarray) -> Peaks:
    """`above` is the light over the sky, and `smoothing` a deviation for each axis."""
    smooth = ndimage.gaussian_filter(above, (0, *smoothing), mode="nearest", truncate=3)
    noise = deviation_about_zero(smooth[view.seen], max(0.1 * view.step, 1e-4 * float(smooth.max()), 1e-12))
    highest = ndimage.maximum_filter(smooth, (1, *(2 * np.ceil(smoothing).astype(int) + 1)))
    places = np.argwhere((smooth == highest) & (smooth > _DETECTED * noise))
    middle, rank = above[*places.T], len(view.shape)
    for axis in range(rank - 1, rank + 1):  # hot pixels and cosmic rays are too thin along one
        beside = _profiles(above, places, axis, 1)
        places, middle = (own[np.maximum(beside[:, 0], beside[:, 2]) > _HOT * middle] for own in (places, middle))
    places = places[np.argsort(-smooth[*places.T], kind="stable")[:_MOST_PEAKS]]
    widths = np.zeros((len(places), rank))
    for axis, own in enumerate(smoothing, 1):
        profiles = _profiles(smooth, places, axis, reach := int(16 + 8 * own))
        halves = [_half_width(profiles[:, reach::way]) for way in (1, -1)]
        widths[:, axis - 1] = np.sqrt(np.maximum(sum(halves) ** 2 - (FWHM * own) ** 2, 1))
        widths[~_profiles(view.seen, places, axis, 1).all(1)] = np.nan
    widths[np.isnan(widths).any(1)] = np.nan
    return Peaks(places, smooth[*places.T] / noise, widths)


def _profiles(values: np.ndarray, places: np.ndarray, axis: int, reach: int) -> np.ndarray:
    index = list(places.T[:, :, None])
    index[axis] = np.clip(index[axis] + np.arange(-reach, reach + 1), 0, values.shape[axis] - 1)
    return values[*index]


def _half_width(profiles: np.ndarray) -> np.ndarray:
    below = (profiles < (half := profiles[:, 0] / 2)[:, None]).argmax(1)
    outer, inner = (profiles[np.arange(len(below)), below - k] for k in (0, 1))
    return np.where(below > 0, below - (half - outer) / np.maximum(inner - outer, 1e-30), np.nan)
