"""Richardson-Lucy, with a floor and a stopping rule.

The textbook's step is x ← x Hᵀ(y / Hx). `model.lucy` takes it, with weights and momentum. This file chooses where it
starts and when it stops.
"""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.terms import momentum_at, spread
from .base import Method, iterations_option, option, tol_option
from .iteration import CHECK_EVERY, Iteration
from .lucy_steps import Lucy
from .on_device import Outcome, Steps, replayed
from .problem import Problem, Solution
from .progress import Progress

_NOISE_REACH = 6.0
"""How many noise deviations below zero a value may be, and still count as noise about zero. Set by hand."""
_LEAST_RATIO = 1e-30
"""Keeps the product with the first misfit, which is infinite, from being NaN where `tol` is 1."""


class _Start(NamedTuple):
    """A run that is ready for its first step."""

    lucy: Lucy
    state: list[Array]  # the estimate, and the point ahead of it
    floor: Array  # the level from which each plane's estimate is measured, in the problem's units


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
        run = Iteration(problem, progress, self.iterations, self.tol)
        lucy, state, floor = self._start(problem, self._background_light(problem))
        stalled_ratio = max((1 - run.tol) ** CHECK_EVERY, _LEAST_RATIO)
        last_misfit = np.full(problem.planes, inf)
        taken = 0

        for steps in run:
            momenta = self._momenta(problem, taken, steps.count)
            state, squared_residual = _iterations(lucy, state, momenta, steps, run.checks)
            taken += steps.count
            if squared_residual is not None:
                # Stop once the residual is down to the noise, or has all but stopped falling.
                misfit = squared_residual / problem.noisy_pixels
                run.stop((misfit < 1) | (misfit > last_misfit * stalled_ratio))
                last_misfit = misfit
            estimate, _ahead = state
            run.keep(estimate)
        return run.solution(origin=floor)

    def _background_light(self, problem: Problem) -> np.ndarray | None:
        """The stated background in each plane, with its tone curve undone."""
        if self.background is None:
            return None
        return problem.calibration.tone.light(np, np.full(problem.planes, self.background))

    def _momenta(self, problem: Problem, taken: int, count: int) -> np.ndarray:
        """The momentum of the `count` steps that follow those `taken`, as [step, plane]."""
        numbers = np.arange(taken + 1, taken + count + 1)
        momenta = momentum_at(numbers) if self.accelerate else np.zeros(count)
        return momenta[:, None].repeat(problem.planes, 1)

    @replayed(from_host=["background"], whole_problem=True)
    def _start(self, problem: Problem, background: Array | None) -> _Start:
        """Start from a flat image, at the observed mean or one noise deviation above the floor."""
        backend = problem.backend
        zero, floor = self._zero_and_floor(problem, background)
        mean = backend.average(problem.image)
        start = backend.empty(tuple(problem.observed.shape))
        start[...] = spread(backend.xp.clip(mean - floor, 1.0, None), start)
        return _Start(Lucy.of(problem, zero, floor), [start, start], floor)

    def _zero_and_floor(self, problem: Problem, background: Array | None) -> tuple[Array, Array]:
        """The level that counts as no light, and the one that the estimate stays above, in the problem's units."""
        if self.background is None:
            # An image that is truly negative is restored above its least value.
            least = problem.backend.lowest(problem.observed)
            floor = problem.backend.xp.where(least - problem.zero < -_NOISE_REACH, least - 1, problem.zero)
            return floor, floor
        floor = problem.zero + background / problem.unit
        zero = floor - _NOISE_REACH if self.background < 0 else problem.zero
        return zero, floor


@replayed(from_host=["momenta"])
def _iterations(
    lucy: Lucy, state: list[Array], momenta: Array, steps: Steps, checks: bool
) -> Outcome[list[Array], Array | None]:
    """The state after some steps, and at a check the squared residual before the last of them."""
    for step in steps:
        is_last = step == len(momenta)
        squared_residual = lucy.step(state, momenta[step - 1], measure=checks and is_last)
    return Outcome(state, squared_residual)
