"""Correct a given PSF's width along each axis, by the likelihood of the image's spectrum."""

from math import ceil
from typing import NamedTuple

import numpy as np

from ...backends.protocol import Backend
from ...backends.terms import fast_length
from ...model.field import Field, as_applied, flat_psfs
from ...model.psfs import core_widths, focal_plane, normalised, resampled, resized, support
from .likelihood import Family, fit_psf, fit_scene, likeliest
from .spectrum import Spectrum
from .view import View


class _Mode(NamedTuple):
    """One way in which a PSF's widths may be wrong."""

    axes: tuple[int, ...]  # what one unit of it adds to the log of the width along each axis
    spread: float  # of its amount, if it is wrong at all
    odds_right: float  # that it is not wrong, before the image is looked at


class _Stretches(NamedTuple):
    """How the widths of a PSF of one rank are searched."""

    patch_sides: tuple[int, int]  # pixels: the least and the most
    modes: list[_Mode]
    starts: list[tuple[float, ...]]  # an amount of each mode


# By the PSF's rank. The modes are its size, its ellipticity and its depth. Set by hand.
_STRETCHES = {
    1: _Stretches(
        patch_sides=(512, 4096),
        modes=[_Mode((1,), 0.25, 0.5)],
        starts=[(size,) for size in np.linspace(-0.36, 0.36, 7)],
    ),
    2: _Stretches(
        patch_sides=(64, 256),
        modes=[_Mode((1, 1), 0.25, 0.5), _Mode((1, -1), 0.1, 3.0)],
        starts=[(size, 0) for size in np.linspace(-0.36, 0.36, 7)],
    ),
    3: _Stretches(
        patch_sides=(32, 64),
        modes=[_Mode((0, 1, 1), 0.25, 0.5), _Mode((0, 1, -1), 0.1, 3.0), _Mode((1, 0, 0), 0.25, 0.5)],
        starts=[(size, 0, depth) for size in (-0.25, 0, 0.25) for depth in (-0.3, 0, 0.3)],
    ),
}


class _Thresholds(NamedTuple):
    """The limits of the correction. All were set by hand."""

    most_stretch: float = 0.7  # the amount of a mode, which is a log: about a factor of 2
    understated: float = 1.6  # how much more the estimates scatter than their likelihood says
    patch_over_core: float = 5  # a patch's side, over the width of the PSF's core
    fewest_frequencies: int = 64  # with fewer, the PSF is left as it is
    trimmed_light: float = 1e-3  # the share of the PSF that the fit drops with its outskirts
    most_psfs: int = 9  # of a field, which stand for all of them
    start_steps: int = 4  # of the fit at each start


_THRESHOLDS = _Thresholds()
_SLOPE_OF_POINTS = 0.0  # their spectrum is flat


def stretched(psf: np.ndarray, log_factors: np.ndarray) -> np.ndarray:
    """The PSF, widened along each axis by a factor. Only one that has negative values can come out with any."""
    has_negatives = psf.min() < 0
    for axis, (factor, side) in enumerate(zip(np.exp(log_factors), psf.shape)):
        if side > 1 and factor != 1:
            reach = ceil((side // 2 + 0.5) * factor - 0.5)
            psf = resampled(psf, axis, side // 2, 1 / factor, 2 * reach + 1)
    return normalised(psf if has_negatives else psf.clip(0))


def fit_stretch(backend: Backend, view: View, psf: np.ndarray | Field) -> np.ndarray:
    """The log of the factor by which to widen a PSF along each axis. What the image leaves in doubt stays as it is."""
    psfs = _some_psfs(psf) if isinstance(psf, Field) else psf[None] / psf.sum()
    envelope = abs(psfs).max(0)
    rank = envelope.ndim
    stretches = _STRETCHES[rank]
    core = core_widths(envelope[focal_plane(envelope)] if rank == 3 else envelope)
    side = fast_length(int(np.clip(_THRESHOLDS.patch_over_core * max(core), *stretches.patch_sides)), 8)
    spectrum = Spectrum(backend, view, (side,) * rank)
    if spectrum.size < _THRESHOLDS.fewest_frequencies:
        return np.zeros(rank)

    trimmed_shape = envelope[support(envelope, _THRESHOLDS.trimmed_light)].shape
    shape = np.minimum(trimmed_shape, 2 * np.array(spectrum.shape) + 1)
    modes_to_axes = np.array([mode.axes for mode in stretches.modes]) * (shape > 1)
    most = _THRESHOLDS.most_stretch

    def stretched_psfs(amounts: np.ndarray) -> np.ndarray:
        log_factors = amounts.clip(-most, most) @ modes_to_axes
        return np.array([stretched(resized(member, shape), log_factors) for member in psfs])

    family = Family(stretched_psfs, centre=[0] * rank, spread=[mode.spread for mode in stretches.modes])
    best_start = likeliest(
        fit_scene(spectrum, family, start, slope, _THRESHOLDS.start_steps)
        for slope in (spectrum.natural_slope, _SLOPE_OF_POINTS)
        for start in stretches.starts
    )
    fit = fit_psf(spectrum, best_start)
    odds_right = _odds_right(stretches.modes, fit.parameters, _THRESHOLDS.understated * fit.errors)
    return (fit.parameters.clip(-most, most) / (1 + odds_right)) @ modes_to_axes


def _some_psfs(field: Field) -> np.ndarray:
    """A few of a field's PSFs, taken evenly from its nodes."""
    psfs = flat_psfs(as_applied(field))
    count = min(len(psfs), _THRESHOLDS.most_psfs)
    return psfs[np.linspace(0, len(psfs) - 1, count).round().astype(int)]


def _odds_right(modes: list[_Mode], amounts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The odds, by Bayes's rule, that the PSF was right in each mode, and the amount found is only the fit's error."""
    prior_odds = np.array([mode.odds_right for mode in modes])
    scatter_if_wrong = np.hypot(errors, [mode.spread for mode in modes])
    exponent = (amounts / scatter_if_wrong) ** 2 / 2 - (amounts / errors) ** 2 / 2
    return prior_odds * scatter_if_wrong / errors * np.exp(exponent)
