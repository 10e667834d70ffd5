"""Nowak and Figueiredo, "Fast wavelet-based image deconvolution using the EM algorithm"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.types import Array
from ..backends.calls import Later, ToHost
from ..backends.terms import Frame, Rule
from ..errors import UsageError
from .base import iterations_option, option, start_option, tol_option
from .iteration import CHECK_EVERY, Iteration, squared_move
from .problem import Problem, Solution
from .progress import Progress
from .wavelet_priors import WaveletMethod, garrote_rule, power_rule, white_start, wiener_start

_POSTERIOR_TOL = 5e-4
_UNDECIMATED_STEP = 1.8
_JEFFREYS_SHARE = 0.5  # of the paper's threshold, which iterating applies again and again


@dataclass(frozen=True)
class EM(WaveletMethod):
    """Alternate a step towards the data (E) with wavelet denoising (M)."""

    name = "em"
    prior: str = option("jeffreys", str, "the prior on wavelet coefficients", choices=("jeffreys", "laplace"))
    alpha: float | None = option(None, float, "EM's α over the noise's deviation; the step is its square", above=True)
    iterations: int = iterations_option(200)
    tol: float | None = tol_option(None)
    stop: str = option("step", str, "what tol is a limit on", choices=("step", "posterior"))
    start_variance: float | None = start_option()

    @property
    def check_every(self) -> int:
        return 1 if self.stop == "posterior" else CHECK_EVERY

    def copies(self, rank: int) -> float:
        return 16 + (rank - 1) * self.levels + 2 * self.band_count(rank) * (self.stop == "posterior")

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        frame, step, on_posterior = self.frame(problem), self._step(problem), self.stop == "posterior"
        tol = _POSTERIOR_TOL if on_posterior else 0.055 * step if self.prior == "jeffreys" else 0.03 * step
        tol, rule = tol if self.tol is None else self.tol, self._rule(problem, frame, step)
        run = Iteration(problem, progress, self.iterations, tol, every=self.check_every)
        state: Any = wiener_start(problem) if self.start_variance is None else white_start(problem, self.start_variance)
        if measured := frame.decimated or on_posterior:
            state = Later(_in_coefficients, problem.sent_data, state, frame, step)
        history: list[np.ndarray] = []
        for steps in run:
            given = problem.sent_data, state, frame, rule, step, steps, self.stop if run.checks else None
            state, objective, read = problem.backend.replay(_measured_steps if measured else _plain_steps, *given)
            if not on_posterior:
                run.stop_if_still(read)
            elif read is not None and len(history := [*history[-2:], read]) == 3:
                # In a redundant frame the posterior may first fall, and where it turns it is as still as at the end.
                earlier, latest = -np.diff(history, axis=0)
                run.stop((latest < tol * abs(history[1])) & (latest <= earlier) & (earlier >= 0))
            run.keep(state[0] if measured else state, objective)
        return run.solution()

    def _step(self, problem: Problem) -> float:
        peak = problem.blur.peak_power
        if self.alpha is None:
            return (1.0 if self.transform == "orthogonal" else _UNDECIMATED_STEP) / peak
        if self.alpha**2 * peak >= 2:
            raise UsageError(
                f"alpha={self.alpha:g} is unstable: the iteration diverges unless alpha < {(2 / peak) ** 0.5:.3f}, "
                f"and its derivation needs alpha <= {peak**-0.5:.3f}"
            )
        return self.alpha**2

    def _rule(self, problem: Problem, frame: Frame, step: float) -> Rule:
        if self.prior == "jeffreys":
            return garrote_rule(problem, frame, _JEFFREYS_SHARE * self.strength * step)
        return power_rule(problem, frame, 1.0, self.strength * step)


def _plain_steps(
    problem: Problem, estimate: Array, frame: Frame, rule: Rule, step: float, steps: Iterator[int], read: str | None
) -> tuple[Any, ...]:
    backend = problem.backend
    for _ in steps:
        previous = estimate
        estimate = backend.shrink_wavelets(backend.data_step(estimate, problem.data, step)[0], frame, rule)
    return estimate, None, squared_move(backend, estimate, previous) if read else None


def _in_coefficients(problem: Problem, estimate: Array, frame: Frame, step: float) -> tuple[Array, ...]:
    push, _ = problem.backend.data_step(estimate, problem.data, step, keep=0.0)
    return estimate, problem.backend.analyse(estimate, frame), push


def _measured_steps(
    problem: Problem, state: Any, frame: Frame, rule: Rule, step: float, steps: Iterator[int], read: str | None
) -> tuple[Any, ...]:
    """The same two steps on the coefficients, whose penalty is then at hand for the objective."""
    backend, (estimate, coefficients, push), objective = problem.backend, state, []
    for _ in steps:
        coefficients, penalty = backend.update_coefficients(coefficients, coefficients, 0.0, push, frame, rule)
        previous, estimate = estimate, backend.synthesise(coefficients, frame)
        coefficients = coefficients if frame.decimated else backend.analyse(estimate, frame)
        push, misfit = backend.data_step(estimate, problem.data, step, keep=0.0, measure=True)
        objective.append(backend.combine(0.5, misfit, 1 / step, penalty))
    seen = squared_move(backend, estimate, previous) if read == "step" else ToHost(objective[-1]) if read else None
    return (estimate, coefficients, push), backend.xp.stack(objective, 1), seen
