"""`auto` for points on a sky: Richardson-Lucy for what stands clear of the sky, and the natural prior for the rest.

The natural prior would draw dark rings round stars, and Richardson-Lucy would turn the sky's noise into false ones.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from math import pi, sqrt

import numpy as np

from ..backends.terms import TINY, Array
from ..observation.blur import frequencies
from ..observation.light import STAND_IN_COUNTS
from ..observation.problem import Problem
from ..observation.snapping import snapped_values
from .base import Monitor
from .lucy_steps import Lucy
from .natural import Natural

# Each pass's steps, its sky's width, how far under that sky its floor lies, and the share of the run at which it ends.
# Widths are in deviations of the Gaussian that is as concentrated as the PSF.
_PASSES = ((25, 5.0, 0.7, 0.2), (25, 5.0, 0.7, 0.4), (70, 3.0, 0.4, 0.85))
_SKY_ROUNDS = 8
_SURROUNDINGS, _LEAST_PROMINENCE = 3.5, 1.35  # a width, and a point's peak over the mean within that width
_PSF_ERROR = 0.25  # as a share of a star's own light at a pixel

# In deviations of the sky, which unresolved stars raise above the noise's:
_SKY_CLIP = 1.2  # what stands higher is left out of the sky
_FAINTEST = 2.0  # the peak of the faintest point; one twice as bright is taken whole
_GLARE = 6.0  # the light of nearby stars under which the rest is smoothed
_CAUTION = 1.3  # the noise that the rest is restored for
_DEEPEST = 0.5  # how far under the sky the result may go


@dataclass(frozen=True)
class Stars(Natural):
    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        backend, inside, rest = problem.backend, problem.grid.inside, problem.image
        clutter = max(1.0, snapped_values(problem.survey.clutter / problem.survey.noise_std))
        # The stars' wings raise the first sky, so it is found again after rough passes have taken them out.
        for steps, width, margin, until in _PASSES:
            sky = _sky(problem, rest, width, clutter)[inside]
            if rest is not problem.image:
                clutter = problem.once("clutter", partial(_deviation_below, problem, rest - sky))
            points = _points(problem, problem.image - sky, margin, clutter, monitor.count(steps, until))
            explained = backend.filter(points, problem.blur.transfer)[inside]
            rest = sky + _trusted(problem, problem.image - explained - sky, explained, clutter)
        remaining = problem.with_image(rest)
        cautious = Natural(min(self.strength * (_CAUTION * clutter) ** 2, 1000), self.nonnegative)
        smooth = cautious.solve(remaining, monitor)
        monitor.scene = "stars"
        smooth = smooth + remaining.trend.sharp(problem.shape) if remaining.trend else smooth
        return points + backend.xp.maximum(smooth, problem.grid.extend(sky) - _DEEPEST * clutter)


def _points(problem: Problem, above_sky: Array, margin: float, clutter: float, steps: Iterable[int]) -> Array:
    backend, light, pedestal = problem.backend, problem.survey.light, STAND_IN_COUNTS
    if light.evident:  # the counts that the sky's own noise stands for
        pedestal = min(max(snapped_values(problem.survey.noise_std / light.gain), 2.0), 3 * STAND_IN_COUNTS)
    lucy = Lucy(problem, above_sky, -margin - pedestal, -margin)
    for _ in steps:
        lucy.step()
    peaks = backend.filter(lucy.estimate, problem.blur.transfer) - margin
    bright = backend.xp.clip(peaks / (_FAINTEST * clutter) - 1, 0, 1)
    around = backend.xp.clip(backend.filter(peaks, _local_mean(problem, _SURROUNDINGS)), TINY, None)
    compact = backend.xp.clip(peaks / around - _LEAST_PROMINENCE, 0, 1)  # a galaxy is bright too
    return backend.multiply(lucy.estimate, bright * compact)


def _trusted(problem: Problem, misfit: Array, explained: Array, clutter: float) -> Array:
    """No PSF fits a bright star exactly, and restoring the misfit would ring. So it is dropped, or else smoothed."""
    backend, xp, grid = problem.backend, problem.backend.xp, problem.grid
    misfit = misfit * xp.clip(1 - (_PSF_ERROR * explained) ** 2 / (misfit * misfit + TINY), 0, 1)
    misfit, width = xp.clip(misfit, -4 * clutter, None), _local_mean(problem, 1.5)
    smoothed, glare = (backend.filter(grid.extend(part), width)[grid.inside] for part in (misfit, explained))
    return misfit + xp.clip(glare / (_GLARE * clutter) - 1, 0, 1) * (smoothed - misfit)


def _local_mean(problem: Problem, widths: float) -> Array:
    """The gain of a Gaussian that is so many times as wide as the PSF."""
    width = widths * max(snapped_values(np.sum(problem.host_psf**2) ** (-1 / len(problem.shape)) / (2 * sqrt(pi))), 1.0)
    exponents = [-2 * (pi * width * f) ** 2 for f in frequencies(problem.shape)]
    return problem.backend.xp.exp(problem.backend.xp.clip(problem.blur.sum_over_axes(exponents), -40, 0))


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
    seen, image = 1 - problem.grid.unseen(problem.bad), problem.grid.extend(image)
    spread = seen / (abs(backend.filter(seen, gain)) + 1e-6)
    sky = backend.multiply(backend.filter(backend.multiply(image, seen), gain), spread)
    for _ in range(_SKY_ROUNDS):
        clipped = backend.xp.minimum(image, backend.rescale(sky, _SKY_CLIP * clutter, 1.0))
        sky = backend.multiply(backend.filter(backend.multiply(clipped, seen), gain), spread)
    return sky + (1 - seen) * image
