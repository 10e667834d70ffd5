"""Correct a given PSF's width along each axis, by the likelihood of the image's spectrum."""

from math import ceil
from typing import Any

import numpy as np

from ...backends.protocol import Backend
from ...backends.terms import fast_length
from ...model.field import Field, as_applied, each_psf
from ...model.psfs import core_widths, focal_plane, normalised, resampled, resized, support
from .likelihood import Family, Spectrum, best
from .view import View

_SIDES = {1: (512, 4096), 2: (64, 256), 3: (32, 64)}  # the least and the most for a patch
_MODES = {1: [[1]], 2: [[1, 1], [1, -1]], 3: [[0, 1, 1], [0, 1, -1], [1, 0, 0]]}  # of the axes' log stretches
_SPREADS = 0.25, 0.1, 0.25  # of each mode, if it is wrong at all
_ODDS_RIGHT = 0.5, 3.0, 0.5
_STARTS: dict[int, list[Any]] = {
    1: [(size,) for size in np.linspace(-0.36, 0.36, 7)],
    2: [(size, 0) for size in np.linspace(-0.36, 0.36, 7)],
    3: [(across, 0, deep) for across in (-0.25, 0, 0.25) for deep in (-0.3, 0, 0.3)],
}
_UNDERSTATED = 1.6  # how much more the estimates scatter than their likelihood says
_MOST = 0.7


def stretched(psf: np.ndarray, logs: np.ndarray) -> np.ndarray:
    found = psf
    for axis, (factor, n) in enumerate(zip(np.exp(logs), psf.shape)):
        if n > 1 and factor != 1:
            found = resampled(found, axis, n // 2, 1 / factor, 2 * ceil((n // 2 + 0.5) * factor - 0.5) + 1)
    return normalised(found if psf.min() < 0 else found.clip(0))


def _some_of(field: Field) -> np.ndarray:
    psfs = each_psf(as_applied(field))
    return psfs[np.linspace(0, len(psfs) - 1, min(len(psfs), 9)).round().astype(int)]


def fit_stretch(backend: Backend, view: View, given: np.ndarray | Field) -> np.ndarray:
    """The log of the factor for each axis. What the image leaves in doubt stays as it was given."""
    psfs = _some_of(given) if isinstance(given, Field) else given[None] / given.sum()
    psf, rank = abs(psfs).max(0), psfs.ndim - 1
    core = core_widths(psf[focal_plane(psf)] if rank == 3 else psf)
    spectrum = Spectrum(backend, view, (fast_length(int(np.clip(5 * max(core), *_SIDES[rank])), 8),) * rank)
    if spectrum.size < 64:
        return np.zeros(rank)
    shape = np.minimum(psf[support(psf, 1e-3)].shape, 2 * np.array(spectrum.shape) + 1)
    modes, spreads = np.array(_MODES[rank]) * (shape > 1), np.array(_SPREADS[:rank])

    def each(own: np.ndarray) -> np.ndarray:
        return np.array([stretched(resized(psf, shape), own.clip(-_MOST, _MOST) @ modes) for psf in psfs])

    family, fits = Family(each, [0] * rank, _SPREADS[:rank]), []
    for slope in (spectrum.natural_slope, 0.0):  # the second is that of points
        fits += [spectrum.tried(family, own, slope, 4) for own in _STARTS[rank]]
    fit = spectrum.fitted(best(fits))
    errors, wrong = _UNDERSTATED * fit.errors, np.hypot(_UNDERSTATED * fit.errors, spreads)
    odds = _ODDS_RIGHT[:rank] * wrong / errors * np.exp((fit.own / wrong) ** 2 / 2 - (fit.own / errors) ** 2 / 2)
    return (fit.own.clip(-_MOST, _MOST) / (1 + odds)) @ modes
