"""The PSF from points whose image is no simple peak: the streaks that lamps draw, and ring-shaped or trailed stars.

Each small, bright figure is cut out. Those that look alike are images of the PSF, and their median is taken.
"""

from heapq import nlargest
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...backends.terms import fast_length
from ...model.psfs import normalised, resized, trimmed
from . import free_kernel
from .filters import box_means, extreme_within, smoothed
from .peaks import deviation_about_zero
from .view import View


class _Thresholds(NamedTuple):
    """What counts as a figure, and as a like one. All were set by hand."""

    widest_line: int = 13  # pixels: light in wider shapes is a photograph's background
    smoothing: float = 1.0  # pixels: the deviation under which figures are outlined
    smoothing_reach: float = 4  # deviations
    outline: float = 0.2  # of the brightest light nearby
    nearby: int = 31  # pixels: the side of the square that counts as that
    detected: float = 5.0  # deviations of the smoothed background
    sides: tuple[int, int] = (7, 100)  # pixels: the least and the most for a figure's longer side
    rim: int = 3  # pixels round its outline that belong to it
    most_figures: int = 40

    alike: float = 0.8  # the correlation from which two figures are images of the same thing
    fewest: int = 3  # like figures
    most: int = 12
    clipped_share: float = 0.05  # of a figure's pixels: one with more is used only if few have less
    like_a_peak: float = 0.96  # the correlation with a Gaussian from which a figure is a simple peak
    cut: float = 0.05  # as for `free_kernel.tidied`


_THRESHOLDS = _Thresholds()


class Streaks(NamedTuple):
    """What like figures show."""

    psf: np.ndarray
    used: int  # how many of them


class _Figure(NamedTuple):
    light: np.ndarray  # 0 outside its rim
    clipped_share: float


def thin_light(view: View) -> np.ndarray:
    """The light of the lines and spots that stand out of a photograph."""
    square = (_THRESHOLDS.widest_line,) * 2
    eroded = extreme_within(np.minimum, box_means(view.light, 3), square)
    above = view.light - extreme_within(np.maximum, eroded, square)
    return above - np.median(above[:, ::4, ::4])


def fit_streaks(view: View, above_ground: np.ndarray) -> Streaks | None:
    """The shape that most of the figures in the light above the ground share, unless it is a simple peak."""
    figures = _figures_in(view, above_ground)
    if len(figures) < _THRESHOLDS.fewest:
        return None
    side = fast_length(max(max(figure.light.shape) for figure in figures) * 3 // 2, 2)
    of_unit_norm = (figure.light / np.linalg.norm(figure.light) for figure in figures)
    cutouts = np.array([resized(light, (side, side)) for light in of_unit_norm], np.float32)
    spectra = fft.rfft2(cutouts)
    likeness = np.eye(len(figures))
    for number, spectrum in enumerate(spectra[:-1]):
        later = slice(number + 1, None)
        likeness[number, later] = fft.irfft2(spectra[later] * spectrum.conj(), (side, side)).max((1, 2))
        likeness[later, number] = likeness[number, later]

    # Any two small figures look alike, so a large one has more say.
    areas = cutouts.sum((1, 2)) ** 2
    support = (likeness - _THRESHOLDS.alike).clip(0).sum(1) - (1 - _THRESHOLDS.alike)
    typical = (support * np.sqrt(areas)).argmax()
    members = [number for number in np.argsort(-likeness[typical]) if likeness[typical, number] > _THRESHOLDS.alike]
    if len(members) < _THRESHOLDS.fewest:
        return None
    unclipped = [number for number in members if figures[number].clipped_share < _THRESHOLDS.clipped_share]
    used = (unclipped if len(unclipped) >= _THRESHOLDS.fewest else members)[: _THRESHOLDS.most]

    median = np.median([_aligned(spectra[number], spectra[used[0]], side) for number in used], 0).clip(0)
    if not median.any() or _likeness_to_a_peak(median) > _THRESHOLDS.like_a_peak:
        return None
    psf = free_kernel.tidied(normalised(median.astype(float)), _THRESHOLDS.cut, 0, (side - 1, side - 1))
    return Streaks(free_kernel.centred(trimmed(psf)), len(used))


def _figures_in(view: View, above_ground: np.ndarray) -> list[_Figure]:
    """The small figures that lie wholly in a window, the brightest first."""
    smooth = smoothed(above_ground, (_THRESHOLDS.smoothing,) * 2, _THRESHOLDS.smoothing_reach)
    noise = deviation_about_zero(smooth, 1e-3 * float(smooth.max()))
    brightest_nearby = extreme_within(np.maximum, smooth, (_THRESHOLDS.nearby,) * 2)
    is_lit = smooth > np.maximum(_THRESHOLDS.outline * brightest_nearby, _THRESHOLDS.detected * noise)
    least, most = _THRESHOLDS.sides
    rim = _THRESHOLDS.rim
    found = []
    for light, seen, lit in zip(above_ground, view.seen, is_lit):
        labels, _ = ndimage.label(lit, np.ones((3, 3)))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            is_inside = all(rim <= part.start and part.stop + rim <= length for part, length in zip(box, lit.shape))
            if is_inside and least <= max(part.stop - part.start for part in box) <= most:
                box = tuple(slice(part.start - rim, part.stop + rim) for part in box)
                outline = labels[box] == label
                found.append((light[box][outline].max(), light[box], outline, seen[box]))
    brightest = nlargest(_THRESHOLDS.most_figures, found, key=itemgetter(0))
    return [
        _Figure(light * ndimage.binary_dilation(outline, iterations=rim), 1 - seen[outline].mean())
        for _, light, outline, seen in brightest
    ]


def _aligned(spectrum: np.ndarray, reference: np.ndarray, side: int) -> np.ndarray:
    """The square cut-out with a spectrum, moved onto that with another, to a part of a pixel."""
    correlation = fft.irfft2(reference * spectrum.conj(), (side, side))
    peak = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
    shift = []
    for step in np.eye(2, dtype=int):
        before, at, after = (correlation[*(peak + offset * step) % side] for offset in (-1, 0, 1))
        shift.append(peak @ step + (after - before) / (2 * (2 * at - before - after) + 1e-30))
    return fft.irfft2(ndimage.fourier_shift(spectrum, shift, side), (side, side))


def _likeness_to_a_peak(figure: np.ndarray) -> float:
    """A figure's highest correlation with Gaussians about its centre of mass, of its own shape and a few sizes."""
    places = np.indices(figure.shape).reshape(2, -1)
    light = figure.ravel()
    centred = places - (places @ light / light.sum())[:, None]
    covariance = (centred * light) @ centred.T / light.sum() + np.eye(2) / 12
    squared_radii = np.einsum("an,ab,bn->n", centred, np.linalg.inv(covariance), centred)
    peaks = np.exp(-squared_radii / np.array([[0.7], [1.2], [2.0]]))
    return float((peaks @ light / np.linalg.norm(peaks, axis=1)).max() / np.linalg.norm(light))
