"""A stack's PSF, where its optics are not known: that of its beads, or a microscope's that is fitted to its spectrum.

A model has two parameters: the logs of its core's deviation in depth and across, in voxels.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...arrays.types import Shape
from ...model.psfs import normalised, offsets, trimmed
from ...options import Search
from . import candidates
from .contest import Contest
from .likelihood import Family, Fit, fit_psf, fit_scene, likeliest
from .peaks import light_above_sky
from .spectrum import Spectrum
from .trials import Candidate, Trials


class _Thresholds(NamedTuple):
    """The models' sizes, and where their fits start. All were set by hand. Lengths are in voxels."""

    patch: Shape = (24, 48, 48)
    starts: tuple[float, ...] = (1.0, 2.0, 3.5)  # for each deviation
    deviations: tuple[float, float] = (0.5, 8.0)  # the least and the most
    gaussian_reach: float = 3.5  # deviations
    deep_reach: float = 6.0  # deviations: a widefield PSF holds no more of its haze, which is cautious
    wide_reach: float = 9.0
    fewest_frequencies: int = 64


_THRESHOLDS = _Thresholds()
TRIAL_SHAPE = (24, 96, 96)
"""The most of a stack that PSFs are tried on. Set by hand."""

# Of the Gaussians that match a paraxial lens's focus at half maximum:
_CUTOFF_TIMES_DEVIATION = 0.2185  # the pupil's radius in cycles a voxel, times the deviation across
_PHASE_PER_DEVIATION = 2.364  # radians of defocus at the pupil's rim, one deviation from the focus


def _deviations(parameters: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(parameters, *np.log(_THRESHOLDS.deviations)))


def _confocal(parameters: np.ndarray) -> np.ndarray:
    """A confocal microscope's PSF has no haze, and is close to a Gaussian."""
    deep, across = _deviations(parameters)
    deviations = deep, across, across
    shape = [2 * ceil(_THRESHOLDS.gaussian_reach * deviation) + 1 for deviation in deviations]
    return normalised(np.exp(-sum((at / deviation) ** 2 for at, deviation in zip(offsets(shape), deviations)) / 2))


def _widefield(parameters: np.ndarray) -> np.ndarray:
    """The paraxial focus of a round pupil, whose haze fades out at the array's ends."""
    deep, across = _deviations(parameters)
    deep_reach = _THRESHOLDS.deep_reach * deep
    wide_reach = _THRESHOLDS.wide_reach * across
    side = 2 * ceil(wide_reach) + 1
    grid = fft.next_fast_len(side + side // 4)
    cutoff = _CUTOFF_TIMES_DEVIATION / across
    radii = np.float32(np.hypot(*np.ix_(fft.fftfreq(grid), fft.fftfreq(grid))) / cutoff)
    pupil = np.clip((1 - radii) * cutoff * grid + 0.5, 0, 1)
    depths = np.arange(ceil(deep_reach) + 1, dtype=np.float32)[:, None, None]
    phases = np.float32(_PHASE_PER_DEVIATION / deep) * depths * radii**2
    half = abs(fft.ifft2(pupil * np.exp(1j * phases))) ** 2
    half = np.roll(half, (side // 2, side // 2), (1, 2))[:, :side, :side]
    psf = np.concatenate([half[:0:-1], half])
    depth, rows, columns = offsets(psf.shape)
    fade = np.clip(2 - 2 * abs(depth) / deep_reach, 0, 1) * np.clip(3 - 3 * np.hypot(rows, columns) / wide_reach, 0, 1)
    return normalised(psf * fade)


# The priors were set by hand.
_MODELS = {
    "widefield": Family(_widefield, centre=(0.5, 0.5), spread=(0.8, 0.8)),
    "confocal": Family(_confocal, centre=(0.5, 0.5), spread=(0.8, 0.8)),
}


def contest_in(trials: Trials, search: Search, shape: Shape) -> Contest:
    """Try a stack's beads, if it has any, and each model at several sizes."""
    view = trials.view.decided(trials.backend)
    contest = Contest(trials.on(trials.view.busiest(TRIAL_SHAPE)))
    above_sky = light_above_sky(view)
    if candidates.has_bright_points(above_sky):
        contest.enter(candidates.of_stars(view, above_sky, search, shape))
    spectrum = Spectrum(trials.backend, view, _THRESHOLDS.patch)
    if spectrum.size >= _THRESHOLDS.fewest_frequencies:
        for name, family in _MODELS.items():
            _enter_model(contest, name, _fitted(spectrum, family))
    return contest


def _fitted(spectrum: Spectrum, family: Family) -> Fit:
    starts = [np.log([deep, across]).tolist() for deep in _THRESHOLDS.starts for across in _THRESHOLDS.starts]
    return fit_psf(spectrum, likeliest(fit_scene(spectrum, family, start) for start in starts))


def _enter_model(contest: Contest, name: str, fit: Fit) -> None:
    def at_factor(factor: float) -> list[Candidate]:
        deep, across = factor * _deviations(fit.parameters)
        if across <= _THRESHOLDS.deviations[0]:
            return []
        parameters = np.log([deep, across])
        deep, across = _deviations(parameters)
        detail = f"a {name} model of deviation {across:.1f} voxels across and {deep:.1f} in depth"
        return [Candidate(trimmed(fit.family.psf(parameters)), "lens", detail)]

    contest.enter_sizes(at_factor)
