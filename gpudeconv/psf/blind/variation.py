"""Tell whether the shape of a plane's stars changes over the frame, as under coma or a tilted sensor."""

from typing import NamedTuple

import numpy as np

from ...arrays.types import Shape
from .peaks import Peaks
from .view import View


class _Thresholds(NamedTuple):
    """All were set by hand."""

    stars: tuple[int, int] = (24, 300)  # the fewest and the most that are measured, the brightest first
    faintest: float = 15  # deviations of the smoothed sky
    window: float = 1.0  # widths at half maximum: the deviation of the Gaussian that weighs a star's light
    rounds: int = 3  # of the fit, each without the stars that the last left far off
    far_off: float = 2.5  # times the median departure
    least_change: float = 0.06  # in the moments, root mean square over the stars
    over_scatter: float = 1.5  # that change, over the median departure of a star from it
    stars_in_a_node: int = 8
    nodes: tuple[int, int] = (2, 5)  # the fewest and the most along each axis


_THRESHOLDS = _Thresholds()


def grid_for(view: View, above_sky: np.ndarray, peaks: Peaks, widths: np.ndarray) -> Shape | None:
    """The nodes that a field needs, or None if one PSF serves or there are too few stars to tell.

    A quadratic surface is fitted to the stars' moments. Galaxies and pairs scatter about it, and do not bend it.
    """
    fewest, most = _THRESHOLDS.stars
    places = peaks.places[np.isfinite(peaks.widths).all(1) & (peaks.heights > _THRESHOLDS.faintest)][:most]
    if len(widths) != 2 or len(places) < fewest:
        return None
    moments = _moments_at(above_sky, places, _THRESHOLDS.window * float(widths.mean()))
    pixels = view.origins[places[:, 0]] + places[:, 1:]
    down, across = ((pixels - pixels.mean(0)) / (pixels.std(0) + 1)).T
    terms = np.column_stack([np.ones(len(places)), down, across, down**2, down * across, across**2])
    is_used = np.ones(len(places), bool)
    for _ in range(_THRESHOLDS.rounds):
        surface = terms @ np.linalg.lstsq(terms[is_used], moments[is_used], None)[0]
        departures = np.linalg.norm(moments - surface, axis=1)
        is_used = departures <= _THRESHOLDS.far_off * np.median(departures)
    change = np.sqrt(surface[is_used].var(0).sum())
    if change < max(_THRESHOLDS.least_change, _THRESHOLDS.over_scatter * np.median(departures)):
        return None
    nodes = int(np.clip(np.sqrt(is_used.sum() / _THRESHOLDS.stars_in_a_node), *_THRESHOLDS.nodes))
    return nodes, nodes


def _moments_at(above_sky: np.ndarray, places: np.ndarray, deviation: float) -> np.ndarray:
    """A row for each star: the log of its size, its two ellipticities, and its lopsidedness along each axis."""
    reach = int(np.ceil(2.5 * deviation))
    steps = np.arange(-reach, reach + 1)
    window, rows, columns = places.T[:, :, None, None]
    _, height, width = above_sky.shape
    light = above_sky[window, (rows + steps[:, None]).clip(0, height - 1), (columns + steps).clip(0, width - 1)]
    offsets = steps[:, None] + 1j * steps
    centres = np.zeros((len(places), 1, 1))
    for _ in range(4):
        weighted = light.clip(0) * np.exp(-(abs(offsets - centres) ** 2) / (2 * deviation**2))
        weighted /= weighted.sum((1, 2), keepdims=True) + 1e-30
        centres = (weighted * offsets).sum((1, 2), keepdims=True)
    offsets = offsets - centres
    variance = (weighted * abs(offsets) ** 2).sum((1, 2)) + 1e-9
    ellipticity = (weighted * offsets**2).sum((1, 2)) / variance / 2
    skew = (weighted * offsets * abs(offsets) ** 2).sum((1, 2)) / variance**1.5 / 2
    return np.column_stack([np.log(variance) / 2, ellipticity.real, ellipticity.imag, skew.real, skew.imag])
