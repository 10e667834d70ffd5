"""A lens's blur: an elliptical Gaussian, a Moffat profile or a disk of defocus, whichever is likeliest.

Each has three parameters: the log of its size in pixels, the log of its stretch along the axes, and the log of its
stretch along the diagonals. The size is a deviation, or a disk's radius.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from ...backends.protocol import Backend
from ...model.psfs import core_widths, normalised, offsets, support
from ...model.snapping import ramp
from .likelihood import Family, Fit, fit_psf, fit_scene, likeliest
from .spectrum import Spectrum
from .view import View


class _Thresholds(NamedTuple):
    """The shapes, the starts and the limits of the search for a lens's blur. All were set by hand."""

    first_side: int = 64  # pixels, of a patch
    last_side: int = 256  # pixels, of a patch
    patch_over_core: float = 5  # a patch must be so many times as wide as the PSF's core to resolve its spectrum

    thinnest: float = 0.3  # pixels: a narrower profile would fall between the samples
    longest_reach: int = 64  # pixels from a PSF's centre
    gaussian_reach: float = 4.5  # sizes from its centre
    moffat_reach: float = 7  # sizes from its centre
    moffat_core: float = 3.5  # α² in (1 + r²/α²)^-β, with r in sizes
    moffat_beta: int = 3
    trimmed_light: float = 1e-4  # the share of the PSF that is dropped with its outskirts

    # The starts, for patches of the first side. They grow with the patches.
    round_sizes: tuple[float, ...] = (0.5, 1, 1.7, 3, 5)  # pixels
    smear_size: float = 1.1  # pixels
    smear_stretch: float = 0.9  # a log
    smear_directions: int = 8
    smallest_disk: float = 1.3  # pixels
    largest_disk: float = 10  # pixels
    disks: int = 16
    ring_margin: float = 3  # in log likelihood: by so much a disk must lead a smooth blur to be worth a trial

    wide_binning: int = 4  # pixels along each side of one of those in which a wide disk is fitted
    wide_radii: tuple[float, float] = (9, 62)  # pixels: the least and the most at which that fit starts
    wide_disks: int = 24
    alike: float = 0.05  # in the log of the size

    sharp: float = 0.6  # pixels: sharp pictures seem to have a deviation of up to this
    blurred: float = 0.95  # pixels: all of a deviation from this on is real


_THRESHOLDS = _Thresholds()


def _semi_axes(parameters: np.ndarray) -> np.ndarray:
    """The ellipse's longer and shorter size, in pixels."""
    log_size, upright, slanted = parameters
    stretch = np.hypot(upright, slanted)
    return np.hypot(np.exp(log_size) * np.exp([stretch, -stretch]), _THRESHOLDS.thinnest)


def _radii(parameters: np.ndarray, reach: float) -> np.ndarray:
    """Each pixel's distance from the centre in sizes of the ellipse, in an array that holds `reach` of them."""
    _, upright, slanted = parameters
    angle = np.arctan2(slanted, upright) / 2
    longer, shorter = _semi_axes(parameters)
    side = 2 * min(ceil(reach * longer), _THRESHOLDS.longest_reach) + 3
    rows, columns = offsets((side, side))
    along = columns * np.cos(angle) + rows * np.sin(angle)
    across = rows * np.cos(angle) - columns * np.sin(angle)
    return np.hypot(along / longer, across / shorter)


def _gaussian(parameters: np.ndarray) -> np.ndarray:
    return normalised(np.exp(-0.5 * _radii(parameters, _THRESHOLDS.gaussian_reach) ** 2))


def _moffat(parameters: np.ndarray) -> np.ndarray:
    """A Moffat profile that fades out over its last size, so that it changes smoothly with the parameters."""
    radii = _radii(parameters, _THRESHOLDS.moffat_reach)
    profile = (1 + radii**2 / _THRESHOLDS.moffat_core) ** -_THRESHOLDS.moffat_beta
    return normalised(profile * np.clip(_THRESHOLDS.moffat_reach - radii, 0, 1))


def _disk(parameters: np.ndarray) -> np.ndarray:
    """A disk whose rim is weighted by how far each pixel lies inside."""
    log_radius, _, _ = parameters
    pixels_inside = (1 - _radii(parameters, 1)) * np.exp(log_radius)
    return normalised(np.clip(pixels_inside + 0.5, 0, 1))


# The priors were set by hand. A disk is nearly round.
GAUSSIAN = Family(_gaussian, centre=(0, 0, 0), spread=(1.5, 0.6, 0.6))
MOFFAT = Family(_moffat, centre=(0, 0, 0), spread=(1.5, 0.6, 0.6))
DISK = Family(_disk, centre=(1, 0, 0), spread=(1.5, 0.05, 0.05))


class Lenses(NamedTuple):
    """The likeliest member of the smooth families, and the likeliest disk."""

    smooth: Fit
    disk: Fit

    @property
    def likeliest(self) -> Fit:
        return likeliest(self)

    @property
    def shows_rings(self) -> bool:
        """Whether the spectrum has the disk's dark rings."""
        return self.disk.cost < self.smooth.cost - _THRESHOLDS.ring_margin


def fit_lenses(backend: Backend, view: View) -> Lenses:
    """Find the likeliest blurs of a lens. The patches grow until they can resolve the spectrum of the best."""
    side = _THRESHOLDS.first_side
    while True:
        fits = _fit_each_family(Spectrum(backend, view, (side, side)), side / _THRESHOLDS.first_side)
        cannot_grow = side >= min(_THRESHOLDS.last_side, max(view.shape))
        if cannot_grow or max(core_widths(fits.likeliest.psf)) <= side / _THRESHOLDS.patch_over_core:
            return fits
        side *= 2


def fit_wide_disk(backend: Backend, view: View) -> Fit | None:
    """Find the likeliest disk of a wide defocus, whose dark rings lie below the frequencies that count in `view`.

    It is fitted to larger pixels. There is none in a view that is too small to hold one, or that shows no rings.
    """
    if min(view.shape) < _THRESHOLDS.wide_binning * _THRESHOLDS.first_side:
        return None
    side = 2 * _THRESHOLDS.first_side
    spectrum = Spectrum(backend, view.binned(_THRESHOLDS.wide_binning), (side, side))
    radii = np.geomspace(*_THRESHOLDS.wide_radii, _THRESHOLDS.wide_disks) / _THRESHOLDS.wide_binning
    fit = _from_best_start(spectrum, DISK, [(log_radius, 0, 0) for log_radius in np.log(radii)])
    smooth = _from_best_start(spectrum, GAUSSIAN, [(np.log(size), 0, 0) for size in _THRESHOLDS.round_sizes])
    if not Lenses(smooth, fit).shows_rings:
        return None
    return fit._replace(parameters=fit.parameters + np.array([np.log(_THRESHOLDS.wide_binning), 0, 0]))


def _from_best_start(spectrum: Spectrum, family: Family, starts: Sequence[Sequence[float]]) -> Fit:
    """The likelihood has many maxima, so a fit starts from the best of several members of its family."""
    return fit_psf(spectrum, likeliest(fit_scene(spectrum, family, start) for start in starts))


def _fit_each_family(spectrum: Spectrum, scale: float) -> Lenses:
    """The likeliest fits, with patches `scale` times the first."""
    round_starts = [(np.log(scale * size), 0, 0) for size in _THRESHOLDS.round_sizes]
    round_fit = _from_best_start(spectrum, GAUSSIAN, round_starts)

    log_size = np.log(_THRESHOLDS.smear_size * scale)
    stretch = _THRESHOLDS.smear_stretch
    turns = np.linspace(0, 2 * np.pi, _THRESHOLDS.smear_directions, endpoint=False)
    smear_starts = [(log_size, stretch * np.cos(turn), stretch * np.sin(turn)) for turn in turns]
    smear = _from_best_start(spectrum, GAUSSIAN, smear_starts)

    radii = np.geomspace(_THRESHOLDS.smallest_disk * scale**1.5, _THRESHOLDS.largest_disk * scale, _THRESHOLDS.disks)
    disk = _from_best_start(spectrum, DISK, [(log_radius, 0, 0) for log_radius in np.log(radii)])

    gaussian = likeliest([round_fit, smear])
    moffat = fit_psf(spectrum, gaussian._replace(family=MOFFAT))
    return Lenses(likeliest([gaussian, moffat]), disk)


def rescaled(fit: Fit, factor: float) -> Fit:
    """A smooth fit with its size multiplied by a factor. One that is smaller is also rounder by as much.

    The spectrum cannot tell a scene's own softness and grain from a lens's, so it often reads both too large.
    """
    log_size, upright, slanted = fit.parameters
    kept = min(factor, 1)
    return fit._replace(parameters=np.array([log_size + np.log(factor), kept * upright, kept * slanted]))


def are_alike(one: Fit, other: Fit) -> bool:
    """Whether two fits have about the same size."""
    return bool(abs(one.parameters[0] - other.parameters[0]) < _THRESHOLDS.alike)


def deviation_of(fit: Fit) -> float:
    """The deviation of the blur's core along its longer axis, in pixels. A disk's is half its radius."""
    log_size, upright, slanted = fit.parameters
    size = float(np.exp(log_size + np.hypot(upright, slanted)))
    return size / 2 if fit.family is DISK else size


def described(fit: Fit) -> str:
    """The blur's shape and size, in words."""
    longer, shorter = _semi_axes(fit.parameters)
    if fit.family is DISK:
        return f"a disk of radius {(longer + shorter) / 2:.1f} pixels"
    name = "Gaussian" if fit.family is GAUSSIAN else "Moffat profile"
    return f"a {name} of deviation {longer:.1f} by {shorter:.1f} pixels"


def beyond_sharp(fit: Fit) -> np.ndarray | None:
    """The fit's PSF, which shrinks to None as it nears the blur that any sharp picture seems to have."""
    variance_share = ramp((deviation_of(fit) - _THRESHOLDS.sharp) / (_THRESHOLDS.blurred - _THRESHOLDS.sharp))
    if not variance_share:
        return None
    psf = fit.family.psf(fit.parameters + np.array([np.log(variance_share) / 2, 0, 0]))
    return normalised(psf[support(psf, _THRESHOLDS.trimmed_light)])
