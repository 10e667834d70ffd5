"""`auto` for points on a sky: Richardson-Lucy for what stands clear of the sky, and the natural prior for the rest.

The natural prior would draw dark rings round stars, and Richardson-Lucy would turn the sky's noise into false ones.
"""

from dataclasses import dataclass
from functools import partial
from math import log, pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from ...backends.terms import TINY, Array, flat
from ...estimation.camera import STAND_IN_COUNTS
from ...model.blur import gaussian_response
from ...model.snapping import snapped
from ..iteration import Progress
from ..lucy_steps import Lucy, Start
from ..problem import Problem, Solution
from .blend import blend
from .local_means import Slab, in_slabs
from .natural import Natural, restore_part

# Widths are in deviations of the Gaussian that is as concentrated as the PSF.
_ROUGH_SKY, _FINE_SKY, _SKY_ROUNDS = 5.0, 3.0, 8
_ROUGH_PASSES, _POINTS_DONE = ((22, 0.2), (8, 0.3)), 0.85  # steps, and the progress after them
_EARLY_STEPS, _LATE_STEPS, _REFIT_STEPS = 25, 45, 6
_ROUGH_MARGIN, _FINE_MARGIN = 0.7, 0.4  # how far under the sky the floor lies, in deviations of the noise
_SURROUNDINGS, _LEAST_PROMINENCE = 3.5, 1.35  # a width, and a point's peak over the mean within that width
_NEAR, _CLOSE, _FAR = 0.6, 1.5, 7.0  # the other widths of the means that guide the blend
_STRAY_SHARE = 0.1  # of a star's light, what the blend may drop; a source that loses twice as much is extended
_PSF_ERROR = 0.25  # as a share of a star's own light at a pixel

# In deviations of the sky, which unresolved stars raise above the noise's:
_SKY_CLIP = 1.2  # what stands higher is left out of the sky
_FAINTEST = 2.0  # the peak of the faintest point in a rough pass; one twice as bright is taken whole
_LEAST_CERTAINTY = 3.5  # what a matched filter must see of a point; one deviation more, and it is taken whole
_GLARE = 6.0  # the light of nearby stars under which the rest is smoothed
_CAUTION = 1.3  # the noise that the rest is restored for
_DEEPEST = 0.5  # how far under the sky the result may go


class Tuning(NamedTuple):
    """What is measured on the way, and must be the same in every tile."""

    clutters: Any = (None,) * len(_ROUGH_PASSES)  # the sky's deviation after each rough pass
    contrast: Any = None  # of what is left beside the stars


@dataclass(frozen=True)
class Stars(Natural):
    fills_borders = False
    uneven_noise = 1.0

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        known = problem.tuning or Tuning()
        # What varies about the rough sky, galaxies and all, could pass for a point. What varies about the fine sky is
        # the noise of the rest.
        sky, (clutter, noise) = _sky_and_clutters(problem, known.clutters, progress)
        points = _points(problem, sky, clutter, progress)
        strength = np.minimum(self.strength * (_CAUTION * noise) ** 2, 1000)
        rest = _rest(problem, points, sky, clutter)
        smooth, contrast = restore_part(problem, rest, known.contrast, strength, self.nonnegative, progress)
        floor = problem.grid.extend(sky - problem.each(_DEEPEST * clutter))
        estimate = points + problem.backend.xp.maximum(smooth, floor)
        return Solution(estimate, progress.steps, tuning=Tuning((clutter, noise), contrast), scene="stars")


def _sky_and_clutters(problem: Problem, known: tuple[Any, ...], progress: Progress) -> tuple[Array, tuple[Any, ...]]:
    """The stars' wings raise the first sky, so it is found again after rough passes have taken them out."""
    clutters, rough = [np.maximum(snapped(problem.calibration.clutter / problem.calibration.noise_std), 1.0)], None
    sky = _sky(problem, problem.image, _ROUGH_SKY, clutters[0])
    for steps, width, clutter in zip(_ROUGH_PASSES, (_ROUGH_SKY, _FINE_SKY), known):
        rough = _above(problem, problem.image - sky, _ROUGH_MARGIN, rough).advance(progress.count(*steps))
        rest = _rest(problem, _rough_points(problem, rough, clutters[-1]), sky, clutters[-1])
        sky = _sky(problem, rest, width, clutters[-1])
        clutters.append(_deviation_below(problem, rest - sky) if clutter is None else clutter)
        del rest  # the next pass needs its room
    return sky, tuple(clutters[1:])


def _above(problem: Problem, image: Array, margin: float, start: Array | None = None) -> Lucy:
    """Richardson-Lucy for the light above -margin, on a pedestal of the counts that the sky's noise stands for."""
    camera, noise = problem.calibration.camera, problem.calibration.noise_std
    pedestal = np.where(camera.evident, snapped(noise / camera.gain).clip(2.0, 3 * STAND_IN_COUNTS), STAND_IN_COUNTS)
    zero = problem.backend.asarray(-margin - pedestal)
    return Lucy(problem, image, zero, -margin, None if start is None else Start(start))


def _rough_points(problem: Problem, estimate: Array, clutter: np.ndarray) -> Array:
    backend, width = problem.backend, _SURROUNDINGS * _psf_width(problem)

    def kept(slab: Slab, estimate: Array, blurred: Array) -> Array:
        peaks = blurred - _ROUGH_MARGIN
        peaks, around = slab.core(peaks), backend.xp.clip(slab.mean(peaks, width), TINY, None)
        bright = backend.xp.clip(peaks / problem.each(_FAINTEST * clutter) - 1, 0, 1)
        compact = backend.xp.clip(peaks / around - _LEAST_PROMINENCE, 0, 1)  # a galaxy is bright too
        return backend.multiply(slab.core(estimate), bright * compact)

    return in_slabs(backend, width, kept, estimate, problem.blur.forward(estimate))


def _points(problem: Problem, sky: Array, clutter: np.ndarray, progress: Progress) -> Array:
    """A fitted blend drops what is noise, a galaxy or the PSF's error. A short refit gives the rest its true flux."""
    points, rest = _certain_points(problem, sky, clutter, *_blended_run(problem, sky, clutter, progress))
    for _ in range(2):  # the points' fluxes and the light between them in turn; a multiplicative step adds no point
        steps = progress.count(_REFIT_STEPS, _POINTS_DONE)
        points = _above(problem, rest - _diffuse(problem, rest, points), 0.0, points).advance(steps)
    return points


def _run(lucy: Lucy, progress: Progress) -> tuple[Array, Array]:
    early = lucy.advance(progress.count(_EARLY_STEPS, _POINTS_DONE - 0.3))
    return early, lucy.advance(progress.count(_LATE_STEPS, _POINTS_DONE - 0.05))


def _blended_run(problem: Problem, sky: Array, clutter: np.ndarray, progress: Progress) -> tuple[Array, Array]:
    """The blended points, and the blur of all that the run found."""
    early, late = _run(_above(problem, problem.image - sky, _FINE_MARGIN), progress)
    peaks, above_sky, blended = problem.blur.forward(late), problem.image - sky, partial(_blended, problem, clutter)
    arrays = late, early, peaks, problem.grid.extend(above_sky)
    return in_slabs(problem.backend, _FAR * _psf_width(problem), blended, *arrays), peaks


def _certain_points(
    problem: Problem, sky: Array, clutter: np.ndarray, points: Array, peaks: Array
) -> tuple[Array, ...]:
    """The points that a matched filter confirms, and the image less its sky and its extended sources."""
    backend, close = problem.backend, _CLOSE * _psf_width(problem)
    points = points * backend.xp.clip(_certainty(problem, points) / problem.each(clutter) - _LEAST_CERTAINTY, 0, 1)
    extended = in_slabs(backend, close, partial(_extended, problem), peaks, problem.blur.forward(points))
    return points, problem.image - sky - extended[problem.grid.inside]


def _blended(
    problem: Problem, clutter: np.ndarray, slab: Slab, late: Array, early: Array, peaks: Array, above_sky: Array
) -> Array:
    backend, mean, width, root = problem.backend, slab.mean, _psf_width(problem), problem.backend.xp.sqrt(late)
    near, close, around, far = (widths * width for widths in (_NEAR, _CLOSE, _SURROUNDINGS, _FAR))
    guides = [slab.core(peaks), *(mean(late, deviation) for deviation in (near, close, around, far))]
    guides += [mean(root, deviation) ** 2 for deviation in (near, close, around)]
    guides += [mean(abs(above_sky + _FINE_MARGIN - peaks), close)]
    candidates = [slab.core(late), slab.core(early), abs(mean(late, 0.6)), backend.zeros(tuple(guides[0].shape))]
    conditions = np.log(clutter), log(width), problem.calibration.camera.evident
    return blend(problem, "points", candidates, guides, conditions)


def _extended(problem: Problem, slab: Slab, before: Array, after: Array) -> Array:
    """The light of extended sources, from the blurred points before and after the blend."""
    xp, close = problem.backend.xp, _CLOSE * _psf_width(problem)
    kept = abs(slab.mean(after, close))
    dropped = xp.clip(slab.mean(before, close) - kept - _FINE_MARGIN, 0, None)
    return dropped * xp.clip(dropped / (_STRAY_SHARE * (kept + dropped) + TINY) - 1, 0, 1)


def _certainty(problem: Problem, points: Array) -> Array:
    """What a matched filter would see of each point alone. The PSF's own wings would lend it a neighbour's light."""
    area = (sqrt(2 * pi) * _psf_width(problem)) ** len(problem.shape)
    norm = float(snapped(np.sum(problem.blur.host_psf**2) ** 0.5))
    certainty = problem.backend.filter(points, _local_mean(problem, 1.0) * (area * norm))
    if problem.variance is None:
        return certainty
    return certainty * problem.backend.xp.sqrt(abs(problem.backend.filter(problem.weights, _local_mean(problem, 1.0))))


def _diffuse(problem: Problem, above_sky: Array, points: Array) -> Array:
    backend, grid = problem.backend, problem.grid
    residual = grid.extend(above_sky - problem.blur.forward(points)[grid.inside])
    return backend.xp.clip(backend.filter(residual, _local_mean(problem, _FINE_SKY))[grid.inside], -_DEEPEST, None)


def _rest(problem: Problem, points: Array, sky: Array, clutter: np.ndarray) -> Array:
    """The image less its points.

    No PSF fits a bright star exactly, and restoring the misfit would ring. So it is dropped, or else smoothed.
    """
    backend, xp, grid, close = problem.backend, problem.backend.xp, problem.grid, _CLOSE * _psf_width(problem)

    def calmed(slab: Slab, misfit: Array, explained: Array) -> Array:
        glare, own = xp.clip(slab.mean(explained, close) / problem.each(_GLARE * clutter) - 1, 0, 1), slab.core(misfit)
        return own + glare * (slab.mean(misfit, close) - own)

    explained = problem.blur.forward(points)[grid.inside]
    misfit = problem.image - explained - sky
    misfit = misfit * xp.clip(1 - (_PSF_ERROR * explained) ** 2 / (misfit * misfit + TINY), 0, 1)
    misfit, explained = grid.extend(xp.maximum(misfit, problem.each(-4 * clutter))), grid.extend(explained)
    return sky + in_slabs(backend, close, calmed, misfit, explained)[grid.inside]


def _psf_width(problem: Problem) -> float:
    return max(float(snapped(np.sum(problem.blur.host_psf**2) ** (-1 / len(problem.shape)) / (2 * sqrt(pi)))), 1.0)


def _local_mean(problem: Problem, widths: float) -> Array:
    return gaussian_response(problem.backend, problem.shape, widths * _psf_width(problem))


def _deviation_below(problem: Problem, excess: Array) -> np.ndarray:
    """From the depth that a normal variable's lower half would have on average, but for the misfit of bright stars."""
    xp, depth, deviation = problem.backend.xp, flat(problem.backend.xp.clip(-excess, 0, None)), 1 + 0 * problem.zero
    for _ in range(4):
        mean = xp.minimum(depth, 2.5 * deviation[:, None]).mean(1)
        deviation = xp.clip(snapped(sqrt(2 * pi) * mean, 16, xp), 1, None)
    return snapped(problem.backend.read(deviation)[0], 16)


def _sky(problem: Problem, image: Array, width: float, clutter: np.ndarray) -> Array:
    """A local mean that leaves out, round by round, whatever stands above it."""
    backend, response = problem.backend, _local_mean(problem, width)
    limit = backend.asarray(_SKY_CLIP * clutter)
    weights, image = problem.weights, problem.grid.extend(image)
    scale = weights / (abs(backend.filter(weights, response)) + 1e-6)
    sky = backend.multiply(backend.filter(backend.multiply(image, weights), response), scale)
    for _ in range(_SKY_ROUNDS):
        sky = backend.multiply(backend.xp.minimum(image, backend.rescale(sky, limit, 1.0)), weights)
        sky = backend.multiply(backend.filter(sky, response), scale)
    return (sky + (1 - weights) * image)[problem.grid.inside]
