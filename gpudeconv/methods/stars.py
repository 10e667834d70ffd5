"""`auto` for points on a sky: Richardson-Lucy for what stands clear of the sky, and the natural prior for the rest.

The natural prior would draw dark rings round stars, and Richardson-Lucy would turn the sky's noise into false ones.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from math import pi, sqrt

import numpy as np

from ..backends.terms import Array
from ..observation.blur import frequencies
from ..observation.light import STAND_IN_COUNTS
from ..observation.problem import Problem
from ..observation.snapping import snapped_values
from .base import Monitor
from .lucy_steps import Lucy
from .natural import Natural

_PASSES = ((25, 0.2), (25, 0.4), (70, 0.85))  # each one's steps, and the share of the run at which it ends
_SKY_ROUNDS = 8
_SKY_WIDTH = 5.0  # in deviations of the Gaussian that is as concentrated as the PSF
_SKY_CLIP, _SKY_MARGIN = 1.2, 0.7  # in deviations of the sky
_FAINTEST = 2.0  # the peak of the faintest point, likewise; one twice as bright is taken whole


@dataclass(frozen=True)
class Stars(Natural):
    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        backend, inside, rest = problem.backend, problem.grid.inside, problem.image
        clutter = max(1.0, snapped_values(problem.survey.clutter / problem.survey.noise_std))
        # The stars' wings raise the first sky, so it is found again after rough passes have taken them out.
        for steps, until in _PASSES:
            sky = _sky(problem, rest, clutter)[inside]
            if rest is not problem.image:
                clutter = problem.once("clutter", partial(_deviation_below, problem, rest - sky))
            points = _points(problem, problem.image - sky, clutter, monitor.count(steps, until))
            explained = backend.filter(points, problem.blur.transfer)[inside]
            rest = backend.combine(1.0, problem.image, -1.0, explained)
        remaining = problem.with_image(rest)
        smooth = super().solve(remaining, monitor)
        monitor.scene = "stars"
        return points + (smooth + remaining.trend.sharp(problem.shape) if remaining.trend else smooth)


def _points(problem: Problem, above_sky: Array, clutter: float, steps: Iterable[int]) -> Array:
    backend, light, pedestal = problem.backend, problem.survey.light, STAND_IN_COUNTS
    if light.evident:  # the counts that the sky's own noise stands for
        pedestal = min(max(snapped_values(problem.survey.noise_std / light.gain), 2.0), 3 * STAND_IN_COUNTS)
    lucy = Lucy(problem, above_sky, -_SKY_MARGIN - pedestal, -_SKY_MARGIN)
    for _ in steps:
        lucy.step()
    peaks = backend.filter(lucy.estimate, problem.blur.transfer) - _SKY_MARGIN
    return backend.multiply(lucy.estimate, backend.xp.clip(peaks / (_FAINTEST * clutter) - 1, 0, 1))


def _deviation_below(problem: Problem, excess: Array) -> float:
    below = problem.backend.xp.clip(excess, None, 0)
    return max(1.0, snapped_values(sqrt(2 * float(problem.backend.to_host((below * below).mean()))), 16))


def _sky(problem: Problem, image: Array, clutter: float) -> Array:
    """A local mean that leaves out, round by round, whatever stands above it."""
    backend, rank = problem.backend, len(problem.shape)
    width = _SKY_WIDTH * max(snapped_values(np.sum(problem.host_psf**2) ** (-1 / rank) / (2 * sqrt(pi))), 1.0)
    gain = backend.xp.exp(problem.blur.sum_over_axes([-2 * (pi * width * f) ** 2 for f in frequencies(problem.shape)]))
    seen, image = 1 - problem.grid.unseen(problem.bad), problem.grid.extend(image)
    spread = seen / (abs(backend.filter(seen, gain)) + 1e-6)
    sky = backend.multiply(backend.filter(backend.multiply(image, seen), gain), spread)
    for _ in range(_SKY_ROUNDS):
        clipped = backend.xp.minimum(image, backend.rescale(sky, _SKY_CLIP * clutter, 1.0))
        sky = backend.multiply(backend.filter(backend.multiply(clipped, seen), gain), spread)
    return sky + (1 - seen) * image
