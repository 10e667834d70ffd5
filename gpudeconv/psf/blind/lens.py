"""A lens's blur: an elliptical Gaussian, a Moffat profile or a disk of defocus, whichever is likeliest."""

from math import ceil

import numpy as np

from ...backends.protocol import Backend
from ...model.psfs import core_widths, normalised, offsets, support
from ...model.snapping import ramp
from .likelihood import Family, Fit, Spectrum, best
from .view import View

_FIRST_SIDE, _LAST_SIDE = 64, 256  # of a patch
_THINNEST = 0.3  # pixels. A narrower profile would fall between the samples
_LONGEST_REACH = 64
_SHARP, _BLURRED = 0.6, 0.95  # deviations: sharp pictures seem to have up to the first, and all of the second is real


def _radii(own: np.ndarray, reach: float) -> np.ndarray:
    """In deviations of the ellipse with a log size, and logs of its stretch along the axes and the diagonals."""
    size, stretch = np.exp(own[0]), np.hypot(own[1], own[2])
    (along, across), angle = np.hypot(size * np.exp([stretch, -stretch]), _THINNEST), np.arctan2(own[2], own[1]) / 2
    y, x = offsets([2 * min(ceil(reach * along), _LONGEST_REACH) + 3] * 2)
    return np.hypot((x * np.cos(angle) + y * np.sin(angle)) / along, (y * np.cos(angle) - x * np.sin(angle)) / across)


def _gaussian(own: np.ndarray) -> np.ndarray:
    return normalised(np.exp(-0.5 * _radii(own, 4.5) ** 2))


def _moffat(own: np.ndarray) -> np.ndarray:
    radii = _radii(own, 7)
    return normalised((1 + radii**2 / 3.5) ** -3 * np.clip(7 - radii, 0, 1))


def _disk(own: np.ndarray) -> np.ndarray:
    return normalised(np.clip((1 - _radii(own, 1)) * np.exp(own[0]) + 0.5, 0, 1))


GAUSSIAN, MOFFAT = (Family(shape, (0, 0, 0), (1.5, 0.6, 0.6)) for shape in (_gaussian, _moffat))
DISK = Family(_disk, (1, 0, 0), (1.5, 0.05, 0.05))


def fit_lens(backend: Backend, view: View) -> Fit:
    """Patches grow until they can resolve the blur's spectrum."""
    side = _FIRST_SIDE
    while True:
        fit = _likeliest(Spectrum(backend, view, (side, side)), side / _FIRST_SIDE)
        if side >= min(_LAST_SIDE, max(view.shape)) or max(core_widths(fit.psf)) <= side / 5:
            return fit
        side *= 2


def _likeliest(spectrum: Spectrum, scale: float) -> Fit:
    """The likelihood has many maxima, so each family starts from the best of several members."""
    round_ones = [(np.log(scale * size), 0, 0) for size in (0.5, 1, 1.7, 3, 5)]
    smears = [(np.log(1.1 * scale), 0.9 * np.cos(turn), 0.9 * np.sin(turn)) for turn in np.arange(8) * np.pi / 4]
    disks = [(size, 0, 0) for size in np.log(np.geomspace(1.3 * scale**1.5, 10 * scale, 16))]
    starts = (GAUSSIAN, round_ones), (GAUSSIAN, smears), (DISK, disks)
    *gaussians, disk = (spectrum.fitted(best(spectrum.tried(kind, own) for own in each)) for kind, each in starts)
    return best([*gaussians, disk, spectrum.fitted(best(gaussians)._replace(family=MOFFAT))])


def deviation_of(fit: Fit) -> float:
    """Of the blur's core along its longer axis, in pixels."""
    return float(np.exp(fit.own[0] + np.hypot(*fit.own[1:]))) / (2 if fit.family is DISK else 1)


def described(fit: Fit) -> str:
    along, across = np.hypot(np.exp(fit.own[0] + np.hypot(*fit.own[1:]) * np.array([1, -1])), _THINNEST)
    if fit.family is DISK:
        return f"a disk of radius {(along + across) / 2:.1f} pixels"
    name = "Gaussian" if fit.family is GAUSSIAN else "Moffat profile"
    return f"a {name} of deviation {along:.1f} by {across:.1f} pixels"


def beyond_sharp(fit: Fit) -> np.ndarray | None:
    """The PSF, which shrinks to none as it nears what any sharp picture seems to have."""
    if not (share := ramp((deviation_of(fit) - _SHARP) / (_BLURRED - _SHARP))):
        return None
    psf = fit.family.psf(fit.own + np.array([np.log(share) / 2, 0, 0]))
    return normalised(psf[support(psf, 1e-4)])
