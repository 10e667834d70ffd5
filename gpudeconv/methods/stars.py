"""`auto` for points on a sky: Richardson-Lucy for what stands clear of the sky, and the natural prior for the rest.

The natural prior would draw dark rings round stars, and Richardson-Lucy would turn the sky's noise into false ones.
"""

from dataclasses import dataclass
from functools import partial
from math import log, pi, sqrt

import numpy as np

from ..backends.terms import TINY, Array
from ..observation.light import STAND_IN_COUNTS
from ..observation.problem import Problem
from ..observation.snapping import snapped_values
from .base import Monitor
from .blend import blend
from .local_means import Slab, gaussian_gain, in_slabs
from .lucy_steps import Lucy
from .natural import Natural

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


@dataclass(frozen=True)
class Stars(Natural):
    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        sky, clutter = _sky_and_clutter(problem, monitor)
        points = _points(problem, sky, clutter, monitor)
        problem.forget_coverage()
        rest = _rest(problem, points, sky, clutter)
        problem.backend.make_room()
        cautious = Natural(min(self.strength * (_CAUTION * clutter) ** 2, 1000), self.nonnegative)
        smooth = cautious.solve_part(problem, rest, monitor)
        problem.backend.make_room()
        monitor.scene = "stars"
        return points + problem.backend.xp.maximum(smooth, problem.grid.extend(sky) - _DEEPEST * clutter)


def _sky_and_clutter(problem: Problem, monitor: Monitor) -> tuple[Array, float]:
    """The stars' wings raise the first sky, so it is found again after rough passes have taken them out."""
    clutter, rough = max(1.0, snapped_values(problem.survey.clutter / problem.survey.noise_std)), None
    sky = _sky(problem, problem.image, _ROUGH_SKY, clutter)
    for (steps, until), next_width in zip(_ROUGH_PASSES, (_ROUGH_SKY, _FINE_SKY)):
        rough = _above(problem, problem.image - sky, _ROUGH_MARGIN, rough).advance(monitor.count(steps, until))
        rest = _rest(problem, _rough_points(problem, rough, clutter), sky, clutter)
        del sky
        sky = _sky(problem, rest, next_width, clutter)
        clutter = problem.once("clutter", partial(_deviation_below, problem, rest - sky))
        del rest
    return sky, clutter


def _above(problem: Problem, image: Array, margin: float, start: Array | None = None) -> Lucy:
    """Richardson-Lucy for the light above -margin, on a pedestal of the counts that the sky's noise stands for."""
    light, pedestal = problem.survey.light, STAND_IN_COUNTS
    if light.evident:
        pedestal = min(max(snapped_values(problem.survey.noise_std / light.gain), 2.0), 3 * STAND_IN_COUNTS)
    return Lucy(problem, image, -margin - pedestal, -margin, start=start)


def _rough_points(problem: Problem, estimate: Array, clutter: float) -> Array:
    backend, width = problem.backend, _SURROUNDINGS * _psf_width(problem)

    def kept(slab: Slab, estimate: Array, blurred: Array) -> Array:
        peaks = blurred - _ROUGH_MARGIN
        peaks, around = slab.core(peaks), backend.xp.clip(slab.mean(peaks, width), TINY, None)
        bright = backend.xp.clip(peaks / (_FAINTEST * clutter) - 1, 0, 1)
        compact = backend.xp.clip(peaks / around - _LEAST_PROMINENCE, 0, 1)  # a galaxy is bright too
        return backend.multiply(slab.core(estimate), bright * compact)

    return in_slabs(backend, width, kept, estimate, backend.filter(estimate, problem.blur.transfer))


def _points(problem: Problem, sky: Array, clutter: float, monitor: Monitor) -> Array:
    """A fitted blend drops what is noise, a galaxy or the PSF's error. A short refit gives the rest its true flux."""
    backend, grid, width = problem.backend, problem.grid, _psf_width(problem)
    lucy = _above(problem, problem.image - sky, _FINE_MARGIN)
    early = lucy.advance(monitor.count(_EARLY_STEPS, _POINTS_DONE - 0.3))
    late = lucy.advance(monitor.count(_LATE_STEPS, _POINTS_DONE - 0.05))
    del lucy
    backend.make_room()
    peaks, blended = backend.filter(late, problem.blur.transfer), partial(_blended, problem, clutter)
    points = in_slabs(backend, _FAR * width, blended, late, early, peaks, grid.extend(problem.image - sky))
    del early, late
    points = points * backend.xp.clip(_certainty(problem, points) / clutter - _LEAST_CERTAINTY, 0, 1)
    extended = in_slabs(
        backend, _CLOSE * width, partial(_extended, problem), peaks, backend.filter(points, problem.blur.transfer)
    )
    rest = problem.image - sky - extended[grid.inside]
    del peaks, extended
    for _ in range(2):  # the points' fluxes and the light between them in turn; a multiplicative step adds no point
        lucy = _above(problem, rest - _diffuse(problem, rest, points), 0.0, points)
        del points
        points = lucy.advance(monitor.count(_REFIT_STEPS, _POINTS_DONE))
        del lucy
    return points


def _blended(
    problem: Problem, clutter: float, slab: Slab, late: Array, early: Array, peaks: Array, above_sky: Array
) -> Array:
    backend, mean, width, root = problem.backend, slab.mean, _psf_width(problem), problem.backend.xp.sqrt(late)
    near, close, around, far = (widths * width for widths in (_NEAR, _CLOSE, _SURROUNDINGS, _FAR))
    guides = [slab.core(peaks), *(mean(late, deviation) for deviation in (near, close, around, far))]
    guides += [mean(root, deviation) ** 2 for deviation in (near, close, around)]
    guides += [mean(abs(above_sky + _FINE_MARGIN - peaks), close)]
    candidates = [slab.core(late), slab.core(early), abs(mean(late, 0.6)), backend.zeros(guides[0].shape)]
    return blend(problem, "points", candidates, guides, [log(clutter), log(width), float(problem.survey.light.evident)])


def _extended(problem: Problem, slab: Slab, before: Array, after: Array) -> Array:
    """The light of extended sources, from the blurred points before and after the blend."""
    xp, close = problem.backend.xp, _CLOSE * _psf_width(problem)
    kept = abs(slab.mean(after, close))
    dropped = xp.clip(slab.mean(before, close) - kept - _FINE_MARGIN, 0, None)
    return dropped * xp.clip(dropped / (_STRAY_SHARE * (kept + dropped) + TINY) - 1, 0, 1)


def _certainty(problem: Problem, points: Array) -> Array:
    """What a matched filter would see of each point alone. The PSF's own wings would lend it a neighbour's light."""
    area = (sqrt(2 * pi) * _psf_width(problem)) ** points.ndim
    gain = _local_mean(problem, 1.0) * (area * snapped_values(np.sum(problem.host_psf**2) ** 0.5))
    return problem.backend.filter(points, gain)


def _diffuse(problem: Problem, above_sky: Array, points: Array) -> Array:
    backend, grid = problem.backend, problem.grid
    backend.make_room()
    residual = grid.extend(above_sky - backend.filter(points, problem.blur.transfer)[grid.inside])
    return backend.xp.clip(backend.filter(residual, _local_mean(problem, _FINE_SKY))[grid.inside], -_DEEPEST, None)


def _rest(problem: Problem, points: Array, sky: Array, clutter: float) -> Array:
    """The image less its points.

    No PSF fits a bright star exactly, and restoring the misfit would ring. So it is dropped, or else smoothed.
    """
    backend, xp, grid, close = problem.backend, problem.backend.xp, problem.grid, _CLOSE * _psf_width(problem)

    def calmed(slab: Slab, misfit: Array, explained: Array) -> Array:
        glare, own = xp.clip(slab.mean(explained, close) / (_GLARE * clutter) - 1, 0, 1), slab.core(misfit)
        return own + glare * (slab.mean(misfit, close) - own)

    explained = backend.filter(points, problem.blur.transfer)[grid.inside]
    backend.make_room()
    misfit = problem.image - explained - sky
    misfit = misfit * xp.clip(1 - (_PSF_ERROR * explained) ** 2 / (misfit * misfit + TINY), 0, 1)
    misfit, explained = grid.extend(xp.clip(misfit, -4 * clutter, None)), grid.extend(explained)
    return sky + in_slabs(backend, close, calmed, misfit, explained)[grid.inside]


def _psf_width(problem: Problem) -> float:
    return max(snapped_values(np.sum(problem.host_psf**2) ** (-1 / len(problem.shape)) / (2 * sqrt(pi))), 1.0)


def _local_mean(problem: Problem, widths: float) -> Array:
    return gaussian_gain(problem.backend, problem.shape, widths * _psf_width(problem))


def _deviation_below(problem: Problem, excess: Array) -> float:
    """From the depth that a normal variable's lower half would have on average, but for the misfit of bright stars."""
    deviation = 1.0
    for _ in range(4):
        depth = problem.backend.xp.clip(-excess, 0, 2.5 * deviation).mean()
        deviation = max(1.0, snapped_values(sqrt(2 * pi) * float(problem.backend.to_host(depth)), 16))
    return deviation


def _sky(problem: Problem, image: Array, width: float, clutter: float) -> Array:
    """A local mean that leaves out, round by round, whatever stands above it."""
    backend, gain = problem.backend, _local_mean(problem, width)
    backend.make_room()
    seen, image = problem.seen, problem.grid.extend(image)
    spread = seen / (abs(backend.filter(seen, gain)) + 1e-6)
    sky = backend.multiply(backend.filter(backend.multiply(image, seen), gain), spread)
    for _ in range(_SKY_ROUNDS):
        clipped = backend.xp.minimum(image, backend.rescale(sky, _SKY_CLIP * clutter, 1.0))
        del sky
        sky = backend.multiply(backend.filter(backend.multiply(clipped, seen), gain), spread)
        del clipped
    del spread
    backend.make_room()
    return (sky + (1 - seen) * image)[problem.grid.inside]
