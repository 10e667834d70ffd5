"""Nowak and Figueiredo, "Fast wavelet-based image deconvolution using the EM algorithm"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..backends.calls import Later
from ..backends.terms import Array, Frame, Rule
from ..errors import UsageError
from .base import iterations_option, option, tol_option
from .iteration import Iteration, Progress, squared_move
from .problem import Problem, Solution
from .wavelet_priors import WaveletMethod, garrote_rule, power_rule, wiener_start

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

    def copies(self, rank: int) -> float:
        return 16 + (rank - 1) * self.levels

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        frame, step = self.frame(problem), self._step(problem)
        tol = self.tol if self.tol is not None else 0.055 * step if self.prior == "jeffreys" else 0.03 * step
        run, rule = Iteration(problem, progress, self.iterations, tol), self._rule(problem, frame, step)
        state: Any = wiener_start(problem)
        if frame.decimated:
            state = Later(_in_coefficients, problem.sent_data, state, frame, step)
        advance = _orthogonal_steps if frame.decimated else _undecimated_steps
        for steps in run:
            given = problem.sent_data, state, frame, rule, step, steps, run.checks
            state, objective, moved = problem.backend.replay(advance, *given)
            run.stop_if_still(moved)
            run.keep(state[0] if frame.decimated else state, objective)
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


def _undecimated_steps(
    problem: Problem, estimate: Array, frame: Frame, rule: Rule, step: float, steps: Iterator[int], checks: bool
) -> tuple[Any, ...]:
    backend = problem.backend
    for _ in steps:
        previous = estimate
        estimate = backend.shrink_wavelets(backend.data_step(estimate, problem.data, step)[0], frame, rule)
    return estimate, None, squared_move(backend, estimate, previous) if checks else None


def _in_coefficients(problem: Problem, estimate: Array, frame: Frame, step: float) -> tuple[Array, ...]:
    push, _ = problem.backend.data_step(estimate, problem.data, step, keep=0.0)
    return estimate, problem.backend.analyse(estimate, frame), push


def _orthogonal_steps(
    problem: Problem, state: Any, frame: Frame, rule: Rule, step: float, steps: Iterator[int], checks: bool
) -> tuple[Any, ...]:
    """The same two steps on the coefficients, whose penalty is then at hand for the objective."""
    backend, (estimate, coefficients, push), objective = problem.backend, state, []
    for _ in steps:
        coefficients, penalty = backend.update_coefficients(coefficients, coefficients, 0.0, push, frame, rule)
        previous, estimate = estimate, backend.synthesise(coefficients, frame)
        push, misfit = backend.data_step(estimate, problem.data, step, keep=0.0, measure=True)
        objective.append(backend.combine(0.5, misfit, 1 / step, penalty))
    moved = squared_move(backend, estimate, previous) if checks else None
    return (estimate, coefficients, push), backend.xp.stack(objective, 1), moved
