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
from .blend import blend, gaussian_gain
from .lucy_steps import Lucy
from .natural import Natural

# Widths are in deviations of the Gaussian that is as concentrated as the PSF.
_ROUGH_SKY, _FINE_SKY, _SKY_ROUNDS = 5.0, 3.0, 8
_PASSES = (_ROUGH_SKY, 22, 0.2), (_ROUGH_SKY, 8, 0.3), (_FINE_SKY, 0, 0.85)  # the sky, rough steps, and progress
_EARLY_STEPS, _LATE_STEPS, _REFIT_STEPS = 25, 45, 6
_ROUGH_MARGIN, _FINE_MARGIN = 0.7, 0.4  # how far under the sky the floor lies, in deviations of the noise
_SURROUNDINGS, _LEAST_PROMINENCE = 3.5, 1.35  # a width, and a point's peak over the mean within that width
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
        backend, inside, rest, rough = problem.backend, problem.grid.inside, problem.image, None
        clutter = max(1.0, snapped_values(problem.survey.clutter / problem.survey.noise_std))
        # The stars' wings raise the first sky, so it is found again after rough passes have taken them out.
        for width, rough_steps, until in _PASSES:
            sky = _sky(problem, rest, width, clutter)[inside]
            if rest is not problem.image:
                clutter = problem.once("clutter", partial(_deviation_below, problem, rest - sky))
            if rough_steps:
                rough = _above(problem, problem.image - sky, _ROUGH_MARGIN, rough).advance(
                    monitor.count(rough_steps, until)
                )
                points = _rough_points(problem, rough, clutter)
            else:
                points = rough = None  # their memory is needed
                points = _points(problem, problem.image - sky, clutter, monitor, until)
            explained = backend.filter(points, problem.blur.transfer)[inside]
            rest = sky + _trusted(problem, problem.image - explained - sky, explained, clutter)
        cautious = Natural(min(self.strength * (_CAUTION * clutter) ** 2, 1000), self.nonnegative)
        smooth = cautious.solve_part(problem, rest, monitor)
        monitor.scene = "stars"
        return points + backend.xp.maximum(smooth, problem.grid.extend(sky) - _DEEPEST * clutter)


def _above(problem: Problem, image: Array, margin: float, start: Array | None = None) -> Lucy:
    """Richardson-Lucy for the light above -margin, on a pedestal of the counts that the sky's noise stands for."""
    light, pedestal = problem.survey.light, STAND_IN_COUNTS
    if light.evident:
        pedestal = min(max(snapped_values(problem.survey.noise_std / light.gain), 2.0), 3 * STAND_IN_COUNTS)
    return Lucy(problem, image, -margin - pedestal, -margin, start=start)


def _rough_points(problem: Problem, estimate: Array, clutter: float) -> Array:
    backend = problem.backend
    peaks = backend.filter(estimate, problem.blur.transfer) - _ROUGH_MARGIN
    bright = backend.xp.clip(peaks / (_FAINTEST * clutter) - 1, 0, 1)
    around = backend.xp.clip(backend.filter(peaks, _local_mean(problem, _SURROUNDINGS)), TINY, None)
    compact = backend.xp.clip(peaks / around - _LEAST_PROMINENCE, 0, 1)  # a galaxy is bright too
    return backend.multiply(estimate, bright * compact)


def _points(problem: Problem, above_sky: Array, clutter: float, monitor: Monitor, until: float) -> Array:
    """A fitted blend drops what is noise, a galaxy or the PSF's error. A short refit gives the rest its true flux."""
    backend, xp, lucy = problem.backend, problem.backend.xp, _above(problem, above_sky, _FINE_MARGIN)
    early = lucy.advance(monitor.count(_EARLY_STEPS, until - 0.3))
    late = lucy.advance(monitor.count(_LATE_STEPS, until - 0.05))
    del lucy
    near, close, around, far = (_local_mean(problem, widths) for widths in (0.6, 1.5, _SURROUNDINGS, 7.0))
    peaks, root = backend.filter(late, problem.blur.transfer), xp.sqrt(late)
    candidates = [late, early, abs(backend.filter(late, gaussian_gain(problem, 0.6))), backend.zeros(problem.shape)]
    guides = [peaks, *(backend.filter(late, gain) for gain in (near, close, around, far))]
    guides += [backend.filter(root, gain) ** 2 for gain in (near, close, around)]
    guides += [backend.filter(abs(problem.grid.extend(above_sky) + _FINE_MARGIN - peaks), close)]
    conditions = [log(clutter), log(_psf_width(problem)), float(problem.survey.light.evident)]
    points = blend(problem, "points", candidates, guides, conditions)
    del candidates, guides, early, late, root
    points = points * xp.clip(_certainty(problem, points) / clutter - _LEAST_CERTAINTY, 0, 1)
    kept = abs(backend.filter(backend.filter(points, problem.blur.transfer), close))
    dropped = xp.clip(backend.filter(peaks, close) - kept - _FINE_MARGIN, 0, None)
    extended = dropped * xp.clip(dropped / (_STRAY_SHARE * (kept + dropped) + TINY) - 1, 0, 1)
    return _refitted(problem, points, above_sky - extended[problem.grid.inside], monitor, until)


def _certainty(problem: Problem, points: Array) -> Array:
    """What a matched filter would see of each point alone. The PSF's own wings would lend it a neighbour's light."""
    area = (sqrt(2 * pi) * _psf_width(problem)) ** points.ndim
    gain = _local_mean(problem, 1.0) * (area * snapped_values(np.sum(problem.host_psf**2) ** 0.5))
    return problem.backend.filter(points, gain)


def _refitted(problem: Problem, points: Array, above_sky: Array, monitor: Monitor, until: float) -> Array:
    """Fit the points' fluxes and the light between them in turn. A multiplicative step can add no new point."""
    backend, grid, width = problem.backend, problem.grid, _local_mean(problem, _FINE_SKY)
    for _ in range(2):
        residual = above_sky - backend.filter(points, problem.blur.transfer)[grid.inside]
        diffuse = backend.xp.clip(backend.filter(grid.extend(residual), width)[grid.inside], -_DEEPEST, None)
        points = _above(problem, above_sky - diffuse, 0.0, points).advance(monitor.count(_REFIT_STEPS, until))
    return points


def _trusted(problem: Problem, misfit: Array, explained: Array, clutter: float) -> Array:
    """No PSF fits a bright star exactly, and restoring the misfit would ring. So it is dropped, or else smoothed."""
    backend, xp, grid = problem.backend, problem.backend.xp, problem.grid
    misfit = misfit * xp.clip(1 - (_PSF_ERROR * explained) ** 2 / (misfit * misfit + TINY), 0, 1)
    misfit, width = xp.clip(misfit, -4 * clutter, None), _local_mean(problem, 1.5)
    smoothed, glare = (backend.filter(grid.extend(part), width)[grid.inside] for part in (misfit, explained))
    return misfit + xp.clip(glare / (_GLARE * clutter) - 1, 0, 1) * (smoothed - misfit)


def _psf_width(problem: Problem) -> float:
    return max(snapped_values(np.sum(problem.host_psf**2) ** (-1 / len(problem.shape)) / (2 * sqrt(pi))), 1.0)


def _local_mean(problem: Problem, widths: float) -> Array:
    return gaussian_gain(problem, widths * _psf_width(problem))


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
    seen, image = problem.seen, problem.grid.extend(image)
    spread = seen / (abs(backend.filter(seen, gain)) + 1e-6)
    sky = backend.multiply(backend.filter(backend.multiply(image, seen), gain), spread)
    for _ in range(_SKY_ROUNDS):
        clipped = backend.xp.minimum(image, backend.rescale(sky, _SKY_CLIP * clutter, 1.0))
        sky = backend.multiply(backend.filter(backend.multiply(clipped, seen), gain), spread)
    return sky + (1 - seen) * image
