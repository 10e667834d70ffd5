"""Find a PSF of the kind that was asked for, or choose the kind; and say how sure that is."""

from math import exp, pi, sqrt
from typing import Any

import numpy as np

from ...arrays.types import Shape
from ...backends.protocol import Backend
from ...errors import UsageError
from ...model.field import Field, each_psf, unchecked, with_psfs
from ...model.psfs import normalised, resized, support
from ...options import Search
from ..finding import Finding, UndeterminedError
from . import edges, lens, widths
from .cleaning import denoised, without_bead
from .likelihood import evidence_for
from .peaks import deviation_about_zero, sky_of
from .points import Points, fit_points
from .shake import LARGEST, evened, find_shake
from .view import View

_SMALLEST = {"shake": 48, "lens": 32, "edge": 24, "stars": 9, "beads": 5}  # sides of an image
_WINDOW, _WINDOWS = 704, 2  # of a photograph
_FEWEST_STARS, _CONTRAST, _MISFIT = 3, 20.0, 0.2  # for a field of stars to be taken for one unasked
_TARGET = 0.7  # the share of an image's gradients that a calibration target's edges hold
_EVIDENCE = 40.0  # in log likelihood
_LEAST_CONFIDENCE = 0.25
_SIMPLER = 10.0  # a free kernel must have this much more evidence than a lens
_WIDER = 1.5
_SHARP = 0.75  # pixels: a sharp picture's free kernel is no wider


def find_psf(backend: Backend, view: View, search: Search, shape: Shape) -> Finding:
    """`shape` is the whole image's. An image that does not show a PSF of the kind raises `UndeterminedError`."""
    kind = search.kind or ("beads" if len(shape) == 3 else "stars" if search.grid else None)
    if min(shape) < (least := _SMALLEST[kind or "stars"]):
        raise UndeterminedError(f"it needs at least {least} pixels along each axis, and its shape is {shape}")
    plain = view.decided(backend)
    if kind in ("stars", "beads"):
        found = _of_points(fit_points(plain, _nodes(search, shape), search.size), kind, search, shape)
    elif kind == "edge":
        found = _of_edges(edges.fit_edges(plain, edges.gradients_of(plain)))
    else:
        found = (None if kind else _of_stars_or_target(plain, search, shape)) or _of_photograph(backend, view, search)
    if search.size is None or not found.psfs:
        return found
    [psf] = found.psfs
    if isinstance(psf, Field):
        return found._replace(psfs=(with_psfs(psf, [resized(own, search.size) for own in each_psf(psf)]),))
    return found._replace(psfs=(normalised(resized(psf, search.size)),))


def refined(backend: Backend, view: View, psf: np.ndarray | Field) -> tuple[Any, np.ndarray]:
    """With the factor on its width along each axis. All of a field's PSFs get the same."""
    view = view.decided(backend, each_psf(psf).mean(0) if isinstance(psf, Field) else psf)
    logs = widths.fit_stretch(backend, view, psf)
    if isinstance(psf, Field):
        return with_psfs(psf, [widths.stretched(own, logs) for own in each_psf(psf)]), np.exp(logs)
    return widths.stretched(psf, logs), np.exp(logs)


def _nodes(search: Search, shape: Shape) -> list[np.ndarray]:
    grid = search.grid or (1,) * len(shape)
    if any(count > n for count, n in zip(grid, shape)):
        raise UsageError(f"a grid of {grid} nodes is finer than an image of shape {shape}")
    return [np.linspace(0, n - 1, count) if count > 1 else np.array([(n - 1) / 2]) for n, count in zip(shape, grid)]


def _confidence(error: float) -> float:
    """A half where the PSF is known to a tenth."""
    return 1 / (1 + (error / 0.1) ** 2)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _of_points(points: Points, kind: str, search: Search, shape: Shape) -> Finding:
    nodes = points.psfs.shape[: len(shape)]
    psfs = np.array([denoised(points.psfs[node], points.noise[node]) for node in np.ndindex(nodes)])
    if search.bead_size is not None:
        psfs = np.array([without_bead(own, np.array(search.bead_size)) for own in psfs])
    if not psfs.reshape(len(psfs), -1).any(1).all():
        raise UndeterminedError("its points are too faint")
    psfs = psfs[:, *support(psfs.max(0), 1e-4)]
    psfs = np.array(list(map(normalised, psfs)))
    psf = unchecked(psfs.reshape(*nodes, *psfs.shape[1:]), _nodes(search, shape)) if search.grid else psfs[0]
    confidence = _confidence(points.error) * points.used / (points.used + 0.5)  # a lone one may be no point
    return Finding((psf,), kind, confidence, f"from {_counted(points.used, kind[:-1])}")


def _of_edges(found: edges.Edges) -> Finding:
    return Finding((found.psf,), "edge", _confidence(found.error), f"from {_counted(found.used, 'edge')}")


def _of_stars_or_target(view: View, search: Search, shape: Shape) -> Finding | None:
    """A glance rules out most photographs."""
    above = view.light - sky_of(view.light, view.seen, 64, view.step)
    try:
        if above.max() > _CONTRAST * deviation_about_zero(above, 0.0):
            points = fit_points(view, _nodes(search, shape), search.size)
            if points.used >= _FEWEST_STARS and points.contrast > _CONTRAST and points.misfit < _MISFIT:
                return _of_points(points, "stars", search, shape)
    except UndeterminedError:
        pass
    try:
        if edges.alignment_of(gradients := edges.gradients_of(view)) > _TARGET:
            found = edges.fit_edges(view, gradients)
            return _of_edges(found) if found.share > _TARGET and _width_of(found.psf) > _SHARP / 1.5 else None
    except UndeterminedError:
        pass
    return None


def _width_of(psf: np.ndarray) -> float:
    """The deviation of the Gaussian that is as concentrated."""
    return 1 / sqrt(4 * pi * np.sum(psf**2))


def _of_photograph(backend: Backend, view: View, search: Search) -> Finding:
    """A lens's blur and a free kernel compete on the spectrum, each against no blur at all."""
    if min(view.shape) < _SMALLEST["lens"]:
        raise UndeterminedError(f"it needs at least {_SMALLEST['lens']} pixels along each axis")
    view, psfs, free = view.best(_WINDOW, _WINDOWS), dict[str, np.ndarray](), None
    if search.kind != "lens" and min(view.shape) >= _SMALLEST["shake"]:
        view = (free := find_shake(backend, view, search.size or (LARGEST,) * 2)).view
    elif view.doubt:
        view = view.decided(backend, lens.fit_lens(backend, view.decided(backend)).psf)
    if search.kind != "shake":
        fit = lens.fit_lens(backend, view)
        # A scene may be soft in all but its edges, and the free kernel goes by those.
        psfs |= {"lens": fit.psf} if not free or _width_of(fit.psf) < _WIDER * _width_of(free.kernel) else {}
    if free and free.sharpens and _width_of(free.kernel) > _SHARP:
        psfs["shake"], view = free.kernel, evened(view)
    gains = dict(zip(psfs, evidence_for(backend, view, list(psfs.values()), [kind == "shake" for kind in psfs])))
    totals = {kind: float(own.sum()) for kind, own in gains.items()}
    shaken = totals.get("shake", 0) > max(totals.get("lens", 0), 0) + _SIMPLER
    kind = "shake" if shaken or search.kind == "shake" else "lens"
    total = max(totals.get(kind, 0), 0)
    confidence = total and total / abs(gains[kind]).sum() * (1 - exp(-total / _EVIDENCE))
    if len(psfs) > 1:  # a close rival that looks different leaves a doubt
        shape = np.max([own.shape for own in psfs.values()], 0)
        first, second = (resized(own, shape) / np.linalg.norm(own) for own in psfs.values())
        confidence *= 1 - 0.7 * (1 - np.sum(first * second)) * exp(-abs(totals["lens"] - totals["shake"]) / _EVIDENCE)
    psf = None if confidence < _LEAST_CONFIDENCE else psfs[kind] if kind == "shake" else lens.beyond_sharp(fit)
    if psf is None:
        return Finding((), "none", 0.0, "it shows no blur that can be measured")
    detail = "a path of {} by {} pixels".format(*psf.shape) if kind == "shake" else lens.described(fit)
    return Finding((psf,), kind, float(confidence), detail)
