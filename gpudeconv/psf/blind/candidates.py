"""Propose PSFs for a view, by each of the ways to find one. Nothing here chooses between them."""

from contextlib import suppress
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...arrays.types import Shape
from ...backends.protocol import Backend
from ...errors import UsageError
from ...model.field import Field, flat_psfs, unchecked
from ...model.psfs import core_widths, normalised, support
from ...options import Search
from ..finding import UndeterminedError
from . import edges, lens
from .cleaning import denoised, without_bead
from .likelihood import Fit
from .peaks import deviation_about_zero
from .points import Points, fit_points
from .recording import Recording
from .shake import LONGEST_PATH, find_shake
from .streaks import fit_streaks
from .trials import Candidate
from .view import View


class _Thresholds(NamedTuple):
    """What spares a search that cannot succeed, and what is too slight to undo. All were set by hand."""

    star_contrast: float = 20.0  # the brightest light, over the image's scatter, from which stars are looked for
    fewest_stars: int = 3  # that must be found unasked
    target_share: float = 0.7  # of an image's gradients, which must be aligned and lie on straight edges
    sharp_edge: float = 0.5  # pixels: a sharp drawing's edges have no larger deviation
    sharp_kernel: int = 4  # pixels: a sharp photograph's free kernel has no longer core
    alike: float = 0.965  # the correlation from which two PSFs count as one
    by_chance: float = 4.0  # standard errors of the correlation between neighbours

    # A filled disc
    roundness: float = 1.4  # its longer axis over its shorter, at most
    filled: float = 0.75  # its middle over its peak, at least
    resolved: float = 1.2  # pixels: the least width at which a top can be seen to be flat
    flat: float = 1.88  # its peakedness, at most

    trimmed_light: float = 1e-4  # the share of a PSF from points that is dropped with its outskirts


_THRESHOLDS = _Thresholds()


def has_bright_points(above_sky: np.ndarray) -> bool:
    """Whether an image may be a field of stars. Its contrast alone rules out most photographs."""
    return bool(above_sky.max() > _THRESHOLDS.star_contrast * deviation_about_zero(above_sky, 0.0))


def measured_points(view: View, above_sky: np.ndarray, search: Search, shape: Shape) -> Points:
    """Fit the stars or beads at each node of the search's grid."""
    return fit_points(view, above_sky, _node_positions(search, shape), search.size)


def of_points(points: Points, kind: str, search: Search, shape: Shape) -> Candidate:
    """Clean the images of a point at each node into a PSF or a field."""
    nodes = points.psfs.shape[: len(shape)]
    psfs = np.array([denoised(points.psfs[node], points.noise[node]) for node in np.ndindex(nodes)])
    if search.bead_size is not None:
        psfs = np.array([without_bead(psf, np.array(search.bead_size)) for psf in psfs])
    if not all(psf.any() for psf in psfs):
        raise UndeterminedError("its points are too faint")
    psfs = psfs[:, *support(psfs.max(0), _THRESHOLDS.trimmed_light)]
    psfs = np.array([normalised(psf) for psf in psfs])
    detail = f"from {_counted(points.used, kind.removesuffix('s'))}"
    if not search.grid:
        return Candidate(psfs[0], kind, detail)
    field = unchecked(psfs.reshape(*nodes, *psfs.shape[1:]), _node_positions(search, shape))
    return Candidate(field, kind, f"{detail}, at {' x '.join(map(str, nodes))} nodes")


def of_stars(view: View, above_sky: np.ndarray, search: Search, shape: Shape) -> list[Candidate]:
    """The PSF of an image's stars or beads, if it has several; a field, if a plane's change over the frame."""
    with suppress(UndeterminedError):
        points = measured_points(view, above_sky, search, shape)
        if points.grid_needed and not search.grid:
            search = search._replace(grid=points.grid_needed)
            points = measured_points(view, above_sky, search, shape)
        if points.used >= _THRESHOLDS.fewest_stars:
            return [of_points(points, "beads" if len(shape) == 3 else "stars", search, shape)]
    return []


def of_streaks(view: View, above_ground: np.ndarray, kind: str) -> list[Candidate]:
    """The figure that an image's lamps or stars draw, if they draw one."""
    streaks = fit_streaks(view, above_ground)
    if streaks is None:
        return []
    height, width = streaks.psf.shape
    sources = "stars" if kind == "stars" else "lamps"
    return [Candidate(streaks.psf, kind, f"a figure of {height} by {width} pixels, from {streaks.used} {sources}")]


def of_edges(target: edges.Edges) -> Candidate:
    """The PSF that was measured across some edges."""
    return Candidate(target.psf, "edge", f"from {_counted(target.used, 'edge')}")


def of_target(view: View) -> list[Candidate]:
    """The PSF from edges, if the image is a blurred calibration target. Their alignment rules out most photographs."""
    gradients = edges.gradients_of(view)
    if edges.alignment_of(gradients) > _THRESHOLDS.target_share:
        with suppress(UndeterminedError):
            target = edges.fit_edges(view, gradients)
            if target.share > _THRESHOLDS.target_share and width_of(target.psf) > _THRESHOLDS.sharp_edge:
                return [of_edges(target)]
    return []


def of_lens(fit: Fit | None) -> list[Candidate]:
    """A lens's fitted blur, unless any sharp picture seems to have as much."""
    psf = None if fit is None else lens.beyond_sharp(fit)
    return [] if fit is None or psf is None else [Candidate(psf, "lens", lens.described(fit))]


def of_disks(backend: Backend, view: View, lenses: lens.Lenses) -> list[Candidate]:
    """The disks of defocus whose dark rings the spectrum shows. A wide one that was also found narrow counts once."""
    narrow = lenses.disk if lenses.shows_rings else None
    wide = lens.fit_wide_disk(backend, view)
    if narrow is not None and wide is not None and lens.are_alike(narrow, wide):
        wide = None
    return [*of_lens(narrow), *of_lens(wide)]


def of_shake(recording: Recording, view: View, search: Search) -> tuple[list[Candidate], View]:
    """A camera's path, unless it is next to a point; and the view with its tone curve settled under that."""
    shake = find_shake(recording, view, search.size or (LONGEST_PATH, LONGEST_PATH))
    if max(core_widths(shake.kernel)) <= _THRESHOLDS.sharp_kernel:
        return [], shake.view
    height, width = shake.kernel.shape
    return [Candidate(shake.kernel, "shake", f"a path of {height} by {width} pixels")], shake.view


def are_alike(one: Candidate, other: Candidate) -> bool:
    """Whether two planar PSFs have about the same shape, at their best shift."""
    first, second = (np.asarray(candidate.psf) for candidate in (one, other))
    shape = np.add(first.shape, second.shape).tolist()
    correlation = fft.irfft2(fft.rfft2(first, shape) * fft.rfft2(second, shape).conj(), shape)
    return bool(correlation.max() > _THRESHOLDS.alike * np.linalg.norm(first) * np.linalg.norm(second))


def peakedness_of(psf: np.ndarray) -> float:
    """A planar PSF's peak over the mean level of its light. That is 2 for a Gaussian, and 1 for a disk."""
    return float(psf.max() * psf.sum() / np.sum(psf**2))


def is_filled_disc(candidate: Candidate) -> bool:
    """Whether a PSF is round and flat on top. In an instrument's counts that is the shape of a cell or a moon."""
    psf = flat_psfs(candidate.psf).mean(0) if isinstance(candidate.psf, Field) else candidate.psf
    narrower, wider = sorted(core_widths(psf))
    is_round = wider < _THRESHOLDS.roundness * narrower
    is_filled = psf[len(psf) // 2, psf.shape[1] // 2] > _THRESHOLDS.filled * psf.max()
    is_flat = width_of(psf) > _THRESHOLDS.resolved and peakedness_of(psf) < _THRESHOLDS.flat
    return bool(is_round and is_filled and is_flat)


def is_white_noise(view: View) -> bool:
    """Whether no pixel is more like its neighbours than chance allows. Any blur would make it so."""
    light = view.light - view.light.mean()
    pairs = [(np.moveaxis(light, axis, 0)[1:], np.moveaxis(light, axis, 0)[:-1]) for axis in range(1, light.ndim)]
    correlation = max(np.mean(later * earlier) for later, earlier in pairs) / (np.mean(light**2) + 1e-30)
    return bool(correlation < _THRESHOLDS.by_chance / sqrt(light.size))


def width_of(psf: np.ndarray) -> float:
    """The deviation of the Gaussian that is as concentrated as a planar PSF, in pixels."""
    return 1 / sqrt(4 * pi * np.sum(psf**2))


def _node_positions(search: Search, shape: Shape) -> list[np.ndarray]:
    """Where the field's nodes are along each axis. Several reach from end to end, and a lone one is in the middle."""
    grid = search.grid or (1,) * len(shape)
    if any(count > length for count, length in zip(grid, shape)):
        raise UsageError(f"a grid of {grid} nodes is finer than an image of shape {shape}")
    return [
        np.linspace(0, length - 1, count) if count > 1 else np.array([(length - 1) / 2])
        for count, length in zip(grid, shape)
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
