"""Find a PSF of the kind that was asked for, or of any kind. Those that are proposed compete by their restorations."""

from math import prod
from typing import NamedTuple

import numpy as np

from ...arrays.types import Shape
from ...estimation.tone import Prior
from ...model.field import Field, flat_psfs
from ...options import Search
from ..finding import Finding, UndeterminedError
from . import candidates, edges, lens, stacks
from .contest import Contest
from .peaks import light_above_sky
from .regions import joint_trials
from .streaks import thin_light
from .trials import Candidate, Trials, with_size
from .view import View

# The fewest pixels that an image needs along each axis, for each kind. Set by hand.
_SMALLEST_SIDE = {"shake": 48, "lens": 32, "edge": 24, "stars": 9, "beads": 5}


class _Thresholds(NamedTuple):
    """How much is searched, and how a measured PSF is rated. All were set by hand."""

    window_side: int = 704  # pixels, of the windows in which a photograph's blur is looked for
    star_window_side: int = 352  # pixels, of those in which a sky's PSFs are tried
    windows: int = 2  # of either
    whole_trial: int = 1_100_000  # pixels: up to so many, a photograph's PSFs are tried on all of it
    settled: float = 0.8  # the `Trial.fit` from which a PSF that was measured from points or edges needs no rival
    copy_factor: float = 0.75  # a free kernel goes by the edges, and so copies a smooth blur at about this size

    half_sure_error: float = 0.1  # as a share of the PSF: the error at which the confidence is a half
    doubtful_points: float = 0.5  # so many are taken to be no points at all, which tells against a lone one


_THRESHOLDS = _Thresholds()


def find_psf(trials: Trials, shape: Shape) -> Finding:
    """Find the PSF of an image of the given shape, from the view of it on which the `trials` are held.

    An image that does not show a PSF of the kind that was asked for raises `UndeterminedError`.
    """
    search = trials.options.search or Search()
    kind = search.kind or ("stars" if search.grid else None)
    least = _SMALLEST_SIDE[kind or ("beads" if len(shape) == 3 else "stars")]
    if min(shape) < least:
        raise UndeterminedError(f"it needs at least {least} pixels along each axis, and its shape is {shape}")
    if kind in ("stars", "beads", "edge"):
        return _measured(trials, search, kind, shape)
    if candidates.is_white_noise(trials.view):
        return Contest(trials).finding()
    if len(shape) == 3:
        return stacks.contest_in(trials, search, shape).finding()
    return _of_plane(trials, search, shape)


def _measured(trials: Trials, search: Search, kind: str, shape: Shape) -> Finding:
    """The PSF of points or edges that the caller vouches for. Its confidence says how well it is known."""
    view = trials.view.decided(trials.backend)
    if kind == "edge":
        target = edges.fit_edges(view, edges.gradients_of(view))
        candidate = candidates.of_edges(target)
        confidence = _confidence_for(target.error)
    else:
        above_sky = light_above_sky(view)
        figures = [] if search.grid or len(shape) == 3 else candidates.of_streaks(view, above_sky, "stars")
        if figures:  # the stars may be no simple peaks
            contest = Contest(trials.on(trials.view.best(_THRESHOLDS.star_window_side, _THRESHOLDS.windows)))
            contest.enter(figures + candidates.of_stars(view, above_sky, search, shape))
            if contest.has_winner and contest.leader.candidate.detail == figures[0].detail:
                return contest.finding()._replace(is_guess=False)
        points = candidates.measured_points(view, above_sky, search, shape)
        candidate = candidates.of_points(points, kind, search, shape)
        confidence = _confidence_for(points.error) * points.used / (points.used + _THRESHOLDS.doubtful_points)
    return Finding((with_size(candidate.psf, search.size),), kind, confidence, candidate.detail)


def _confidence_for(error: float) -> float:
    """The confidence in a PSF that is known to within that share of itself."""
    return 1 / (1 + (error / _THRESHOLDS.half_sure_error) ** 2)


def _of_plane(trials: Trials, search: Search, shape: Shape) -> Finding:
    """Try what each way of the search proposes, the quickest first."""
    backend = trials.backend
    view = trials.view
    decided = view.decided(backend)
    searched = view.best(_THRESHOLDS.window_side, _THRESHOLDS.windows)
    above_sky = None if search.kind else light_above_sky(decided)
    is_sky = above_sky is not None and candidates.has_bright_points(above_sky)
    tried = view if prod(view.light.shape) <= _THRESHOLDS.whole_trial else searched
    if is_sky:
        tried = view.best(_THRESHOLDS.star_window_side, _THRESHOLDS.windows)
    is_counts = trials.encoding.prior == Prior.LINEAR
    contest = Contest(trials.on(tried), lambda each: is_sky and is_counts and candidates.is_filled_disc(each))

    if above_sky is not None:
        if is_sky:
            contest.enter(candidates.of_stars(decided, above_sky, search, shape))
            contest.enter(candidates.of_streaks(decided, above_sky, "stars" if is_counts else "shake"))
        contest.enter(candidates.of_target(decided))
    if contest.has_winner and contest.leader.fit > _THRESHOLDS.settled and contest.leader.candidate.kind != "shake":
        return contest.finding()
    if min(view.shape) < _SMALLEST_SIDE["lens"]:
        if not contest.trials:
            raise UndeterminedError(f"it needs at least {_SMALLEST_SIDE['lens']} pixels along each axis")
        return contest.finding()

    may_be_shaken = search.kind != "lens" and min(view.shape) >= _SMALLEST_SIDE["shake"]
    shakes: list[Candidate] = []
    if may_be_shaken:
        shakes, searched = candidates.of_shake(trials.recording, searched, search)
        if not is_sky:
            shakes += candidates.of_streaks(searched, thin_light(searched), "shake")
    if search.kind == "shake":
        contest.enter(shakes)
    else:
        _enter_lenses(contest, searched, shakes)
    if not is_sky and search.kind != "shake":
        return contest.finding(joint_trials(contest, searched))
    return contest.finding()


def _enter_lenses(contest: Contest, view: View, shakes: list[Candidate]) -> None:
    """Try the disks that the spectrum shows, and its smooth blur at several sizes.

    Of the free kernels, only those are tried that are more than a rough copy of one of these.
    """
    backend = contest.backend
    if view.doubt is not None:  # the first PSF that is found settles the tone curve
        known = contest.leader.candidate.psf if contest.has_winner else None
        rough = lens.fit_lenses(backend, view.decided(backend)).likeliest.psf if known is None else known
        view = view.decided(backend, np.mean(flat_psfs(rough), 0) if isinstance(rough, Field) else rough)
    lenses = lens.fit_lenses(backend, view)
    disks = candidates.of_disks(backend, view, lenses)

    def at_factor(factor: float) -> list[Candidate]:
        return candidates.of_lens(lens.rescaled(lenses.smooth, factor))

    models = [*disks, *at_factor(1.0), *at_factor(_THRESHOLDS.copy_factor)]
    contest.enter(shake for shake in shakes if not any(candidates.are_alike(shake, model) for model in models))
    contest.enter(disks)
    contest.enter_sizes(at_factor)
