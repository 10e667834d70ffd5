"""Richardson-Lucy, with a floor and a stopping rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToDevice, ToHost
from ..backends.terms import momentum_at, spread
from .base import Method, iterations_option, option, tol_option
from .iteration import Iteration
from .lucy_steps import Lucy
from .problem import Problem, Solution
from .progress import Progress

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
        backend, run = problem.backend, Iteration(problem, progress, self.iterations, self.tol)
        background = None
        if self.background is not None:
            background = ToDevice(problem.calibration.tone.light(np, np.full(problem.planes, self.background)))
        lucy, state, floor = backend.replay(self._start, problem.sent, background)
        last_misfit, taken = np.full(problem.planes, inf), 0
        for steps in run:
            momenta = momentum_at(np.arange(taken + 1, (taken := taken + steps.count) + 1)) * self.accelerate
            momenta = ToDevice(momenta[:, None].repeat(problem.planes, 1))
            state, misfit = backend.replay(_advanced, lucy, state, momenta, steps, run.checks)
            if misfit is not None:
                # Stop once the residual is down to the noise, or has all but stopped falling.
                misfit /= problem.noisy_pixels
                run.stop((misfit < 1) | (misfit > last_misfit * max((1 - run.tol) ** 4, 1e-30)))
                last_misfit = misfit
            run.keep(state[0])
        return run.solution(origin=floor)

    def _start(self, problem: Problem, background: Array | None) -> tuple[Lucy, list[Array], Array]:
        """`zero` is the level that counts as no light, and `floor` the estimate's, in the problem's units."""
        backend, zero = problem.backend, problem.zero
        if self.background is not None:
            floor = zero + background / problem.unit
            zero = floor - _NOISE_REACH if self.background < 0 else zero
        else:  # an image that is truly negative is restored above its own least value
            least = backend.lowest(problem.observed)
            zero = floor = backend.xp.where(least - zero < -_NOISE_REACH, least - 1, zero)
        mean, start = backend.average(problem.image), backend.empty(tuple(problem.observed.shape))
        start[...] = spread(backend.xp.clip(mean - floor, 1.0, None), start)
        return Lucy.of(problem, zero, floor), [start, start], floor


def _advanced(lucy: Lucy, state: list[Array], momenta: Array, steps: Iterator[int], checks: bool) -> tuple[Any, ...]:
    for step in steps:
        misfit = lucy.step(state, momenta[step - 1], measure=checks and step == len(momenta))
    return state, ToHost(misfit) if checks else None
