"""Richardson-Lucy, with a floor and a stopping rule."""

from dataclasses import dataclass
from math import inf

import numpy as np

from ..backends.terms import Array, flat
from .base import Method, iterations_option, option, tol_option
from .iteration import Iteration, Progress
from .lucy_steps import Lucy
from .problem import Problem, Solution

_NOISE_REACH = 6.0  # how many deviations below zero a value may be and still count as noise about zero


@dataclass(frozen=True)
class RichardsonLucy(Method):
    """Multiply the estimate by the back-projected ratio of the image to its own blur."""

    name = "richardson_lucy"
    fills_borders = False
    background: float | None = option(
        None, float, "the level, in the image's units, that the estimate stays above", least=-inf
    )
    accelerate: bool = option(True, bool, "use momentum")
    iterations: int = iterations_option(200)
    tol: float = tol_option(0.004)

    def copies(self, rank: int) -> float:
        return 20

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        (zero, floor), run = self._levels(problem), Iteration(problem, progress, self.iterations, self.tol)
        lucy, last_misfit = Lucy(problem, zero, floor), np.full(problem.planes, inf)
        for _ in run:
            lucy.step(accelerate=self.accelerate, measure=(due := bool(run.tol) and run.due))
            if due:
                # Stop once the residual is down to the noise, or has all but stopped falling.
                misfit = problem.backend.to_host(lucy.misfit) / problem.noisy_pixels
                run.stop((misfit < 1) | (misfit > last_misfit * max((1 - run.tol) ** 4, 1e-30)))
                last_misfit = misfit
            run.keep(lucy.estimate)
        return run.solution(origin=floor)

    def _levels(self, problem: Problem) -> tuple[Array, Array]:
        """The level that counts as no light, and the estimate's floor, in the problem's units."""
        zero = problem.zero
        if self.background is not None:
            tone, level = problem.calibration.tone, np.full(problem.planes, self.background)
            floor = zero + problem.backend.asarray(tone.light(np, level)) / problem.unit
            return (floor - _NOISE_REACH if self.background < 0 else zero), floor
        # An image that is truly negative is restored above its own least value.
        least = problem.backend.xp.amin(flat(problem.observed), 1)
        zero = problem.backend.xp.where(least - zero < -_NOISE_REACH, least - 1, zero)
        return zero, zero
