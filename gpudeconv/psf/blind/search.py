"""Find a PSF of the kind that was asked for, or choose the kind; and say how sure that is."""

from contextlib import suppress
from math import exp, pi, sqrt
from typing import NamedTuple

import numpy as np

from ...arrays.types import Shape
from ...backends.protocol import Backend
from ...errors import UsageError
from ...model.field import Field, flat_psfs, unchecked, with_psfs
from ...model.psfs import normalised, resized, support
from ...options import Search
from ..finding import Finding, UndeterminedError
from . import edges, lens, widths
from .cleaning import denoised, without_bead
from .likelihood import Fit, evidence_for
from .peaks import deviation_about_zero, light_above_sky
from .points import Points, fit_points
from .shake import LONGEST_PATH, Shake, evened, find_shake
from .view import View

# The fewest pixels that an image needs along each axis, for each kind. Set by hand.
_SMALLEST_SIDE = {"shake": 48, "lens": 32, "edge": 24, "stars": 9, "beads": 5}


class _Thresholds(NamedTuple):
    """The rules that choose a kind and rate a PSF. All were set by hand. Evidence is in log likelihood."""

    # For an image to be taken for a field of stars unasked
    fewest_stars: int = 3
    star_contrast: float = 20.0  # their peaks, over the image's scatter
    star_misfit: float = 0.2  # the share by which they depart from the PSF

    # For it to be taken for a calibration target
    target_share: float = 0.7  # of its gradients, which must be aligned and lie on straight edges
    sharp_edge: float = 0.5  # pixels: the deviation that its PSF must exceed

    # For points and edges
    half_sure_error: float = 0.1  # as a share of the PSF: the error at which the confidence is a half
    doubtful_points: float = 0.5  # so many are taken to be no points at all, which tells against a lone one
    trimmed_light: float = 1e-4  # the share of a PSF from points that is dropped with its outskirts

    # For a photograph
    window_side: int = 704  # pixels
    windows: int = 2  # the best so many are judged
    sharp_kernel: float = 0.75  # pixels: a sharp picture's free kernel has no larger deviation
    widest_lens: float = 1.5  # times the free kernel's deviation
    shake_margin: float = 10.0  # a free kernel must have this much more evidence than a lens, which is simpler
    convincing: float = 40.0  # the evidence by which a doubt falls by a factor of e
    rival_doubt: float = 0.7  # the most confidence that a rival with as much evidence takes away
    least_confidence: float = 0.25  # below this the image is left as it is


_THRESHOLDS = _Thresholds()
_NO_BLUR = Finding((), "none", 0.0, "it shows no blur that can be measured")


def find_psf(backend: Backend, view: View, search: Search, shape: Shape) -> Finding:
    """Find the PSF of an image of the given shape, from a view of it.

    An image that does not show a PSF of the kind that was asked for raises `UndeterminedError`.
    """
    kind = search.kind
    if kind is None and len(shape) == 3:
        kind = "beads"
    elif kind is None and search.grid:
        kind = "stars"
    least = _SMALLEST_SIDE[kind or "stars"]
    if min(shape) < least:
        raise UndeterminedError(f"it needs at least {least} pixels along each axis, and its shape is {shape}")

    decided = view.decided(backend)
    if kind in ("stars", "beads"):
        finding = _of_points(fit_points(decided, _node_positions(search, shape), search.size), kind, search, shape)
    elif kind == "edge":
        finding = _of_edges(edges.fit_edges(decided, edges.gradients_of(decided)))
    elif kind is None:
        finding = _if_stars(decided, search, shape) or _if_target(decided) or _of_photograph(backend, view, search)
    else:
        finding = _of_photograph(backend, view, search)
    if search.size is None:
        return finding
    return finding._replace(psfs=tuple(_with_size(psf, search.size) for psf in finding.psfs))


def refined(backend: Backend, view: View, psf: np.ndarray | Field) -> tuple[np.ndarray | Field, np.ndarray]:
    """A given PSF with its widths corrected, and the factor along each axis. All of a field's PSFs get the same."""
    view = view.decided(backend, flat_psfs(psf).mean(0) if isinstance(psf, Field) else psf)
    log_factors = widths.fit_stretch(backend, view, psf)
    if isinstance(psf, Field):
        psf = with_psfs(psf, [widths.stretched(member, log_factors) for member in flat_psfs(psf)])
    else:
        psf = widths.stretched(psf, log_factors)
    return psf, np.exp(log_factors)


def _with_size(psf: np.ndarray | Field, size: Shape) -> np.ndarray | Field:
    """A PSF, or each of a field's, cropped or padded to the size that was asked for."""
    if isinstance(psf, Field):
        return with_psfs(psf, [resized(member, size) for member in flat_psfs(psf)])
    return normalised(resized(psf, size))


def _width_of(psf: np.ndarray) -> float:
    """The deviation of the Gaussian that is as concentrated as a planar PSF, in pixels."""
    return 1 / sqrt(4 * pi * np.sum(psf**2))


# Points and edges


def _node_positions(search: Search, shape: Shape) -> list[np.ndarray]:
    """Where the field's nodes are along each axis. Several reach from end to end, and a lone one is in the middle."""
    grid = search.grid or (1,) * len(shape)
    if any(count > length for count, length in zip(grid, shape)):
        raise UsageError(f"a grid of {grid} nodes is finer than an image of shape {shape}")
    return [
        np.linspace(0, length - 1, count) if count > 1 else np.array([(length - 1) / 2])
        for count, length in zip(grid, shape)
    ]


def _confidence_for(error: float) -> float:
    """The confidence in a PSF that is known to within that share of itself."""
    return 1 / (1 + (error / _THRESHOLDS.half_sure_error) ** 2)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _of_points(points: Points, kind: str, search: Search, shape: Shape) -> Finding:
    """Clean the images of a point at each node into a PSF or a field."""
    nodes = points.psfs.shape[: len(shape)]
    psfs = np.array([denoised(points.psfs[node], points.noise[node]) for node in np.ndindex(nodes)])
    if search.bead_size is not None:
        psfs = np.array([without_bead(psf, np.array(search.bead_size)) for psf in psfs])
    if not all(psf.any() for psf in psfs):
        raise UndeterminedError("its points are too faint")
    psfs = psfs[:, *support(psfs.max(0), _THRESHOLDS.trimmed_light)]
    psfs = np.array([normalised(psf) for psf in psfs])
    psf = unchecked(psfs.reshape(*nodes, *psfs.shape[1:]), _node_positions(search, shape)) if search.grid else psfs[0]
    confidence = _confidence_for(points.error) * points.used / (points.used + _THRESHOLDS.doubtful_points)
    return Finding((psf,), kind, confidence, f"from {_counted(points.used, kind.removesuffix('s'))}")


def _of_edges(target: edges.Edges) -> Finding:
    return Finding((target.psf,), "edge", _confidence_for(target.error), f"from {_counted(target.used, 'edge')}")


def _if_stars(view: View, search: Search, shape: Shape) -> Finding | None:
    """The PSF from stars, if the image is a field of them. Its contrast alone rules out most photographs."""
    above_sky = light_above_sky(view)
    if above_sky.max() > _THRESHOLDS.star_contrast * deviation_about_zero(above_sky, 0.0):
        with suppress(UndeterminedError):
            points = fit_points(view, _node_positions(search, shape), search.size)
            if (
                points.used >= _THRESHOLDS.fewest_stars
                and points.contrast > _THRESHOLDS.star_contrast
                and points.misfit < _THRESHOLDS.star_misfit
            ):
                return _of_points(points, "stars", search, shape)
    return None


def _if_target(view: View) -> Finding | None:
    """The PSF from edges, if the image is a blurred calibration target. Their alignment rules out most photographs."""
    gradients = edges.gradients_of(view)
    if edges.alignment_of(gradients) > _THRESHOLDS.target_share:
        with suppress(UndeterminedError):
            target = edges.fit_edges(view, gradients)
            if target.share > _THRESHOLDS.target_share and _width_of(target.psf) > _THRESHOLDS.sharp_edge:
                return _of_edges(target)
    return None


# Photographs


def _of_photograph(backend: Backend, view: View, search: Search) -> Finding:
    """Let a lens's blur and a free kernel compete on the spectrum, each against no blur at all."""
    if min(view.shape) < _SMALLEST_SIDE["lens"]:
        raise UndeterminedError(f"it needs at least {_SMALLEST_SIDE['lens']} pixels along each axis")
    view = view.best(_THRESHOLDS.window_side, _THRESHOLDS.windows)

    # Whichever PSF is found first also settles the tone curve.
    shake = None
    if search.kind != "lens" and min(view.shape) >= _SMALLEST_SIDE["shake"]:
        shake = find_shake(backend, view, search.size or (LONGEST_PATH, LONGEST_PATH))
        view = shake.view
    elif view.doubt is not None:
        view = view.decided(backend, lens.fit_lens(backend, view.decided(backend)).psf)
    lens_fit = None if search.kind == "shake" else lens.fit_lens(backend, view)

    psfs = _candidates(lens_fit, shake)
    if "shake" in psfs:
        view = evened(view)
    by_quarter = evidence_for(backend, view, list(psfs.values()), [kind == "shake" for kind in psfs])
    evidence = dict(zip(psfs, by_quarter))
    totals = {kind: float(quarters.sum()) for kind, quarters in evidence.items()}
    shake_wins = totals.get("shake", 0) > max(totals.get("lens", 0), 0) + _THRESHOLDS.shake_margin
    kind = "shake" if shake_wins or search.kind == "shake" else "lens"
    if totals.get(kind, 0) <= 0:
        return _NO_BLUR

    agreement = totals[kind] / abs(evidence[kind]).sum()  # 1 if every quarter prefers this blur to none
    confidence = float(agreement * (1 - exp(-totals[kind] / _THRESHOLDS.convincing)))
    if len(psfs) > 1:
        confidence *= 1 - _doubt_between(psfs["lens"], psfs["shake"], abs(totals["lens"] - totals["shake"]))
    if confidence < _THRESHOLDS.least_confidence:
        return _NO_BLUR
    if kind == "lens" and lens_fit is not None:
        psf = lens.beyond_sharp(lens_fit)
        return _NO_BLUR if psf is None else Finding((psf,), "lens", confidence, lens.described(lens_fit))
    height, width = psfs["shake"].shape
    return Finding((psfs["shake"],), "shake", confidence, f"a path of {height} by {width} pixels")


def _candidates(lens_fit: Fit | None, shake: Shake | None) -> dict[str, np.ndarray]:
    """The PSFs that are worth weighing, by their kind."""
    psfs = {}
    if lens_fit is not None:
        # A scene may be soft in all but its edges. The free kernel goes by those, so a much wider lens is not real.
        psf = lens_fit.psf
        if shake is None or _width_of(psf) < _THRESHOLDS.widest_lens * _width_of(shake.kernel):
            psfs["lens"] = psf
    if shake is not None and shake.sharpens and _width_of(shake.kernel) > _THRESHOLDS.sharp_kernel:
        psfs["shake"] = shake.kernel
    return psfs


def _doubt_between(first: np.ndarray, second: np.ndarray, lead: float) -> float:
    """The share of the confidence that is lost because two PSFs look different, and one leads by little evidence."""
    shape = np.maximum(first.shape, second.shape).tolist()
    first = resized(first, shape) / np.linalg.norm(first)
    second = resized(second, shape) / np.linalg.norm(second)
    difference = 1 - np.sum(first * second)
    return float(_THRESHOLDS.rival_doubt * difference * exp(-lead / _THRESHOLDS.convincing))
