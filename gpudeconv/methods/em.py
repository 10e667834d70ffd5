"""Nowak and Figueiredo, "Fast wavelet-based image deconvolution using the EM algorithm"."""

from dataclasses import dataclass

from ..backends.terms import Array, Frame, Rule
from ..errors import UsageError
from ..observation.problem import Problem
from .base import Monitor, iterations_option, option, tol_option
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

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        backend, frame, step = problem.backend, self.frame(problem), self._step(problem)
        rule, estimate = self._rule(problem, frame, step), wiener_start(problem)
        tol = self.tol if self.tol is not None else 0.055 * step if self.prior == "jeffreys" else 0.03 * step
        if frame.decimated:
            return self._solve_orthogonal(problem, monitor, estimate, rule, step, tol)
        for _ in monitor.count(self.iterations):
            complete, _ = backend.data_step(estimate, problem.data, step)
            estimate, previous = backend.shrink_wavelets(complete, frame, rule), estimate
            if monitor.moved_less_than(tol, estimate, previous, problem.noisy_pixels):
                break
        return estimate

    def _solve_orthogonal(
        self, problem: Problem, monitor: Monitor, estimate: Array, rule: Rule, step: float, tol: float
    ) -> Array:
        """The same two steps on the coefficients, whose penalty is then at hand for the objective."""
        backend, frame = problem.backend, self.frame(problem)
        coefficients = backend.analyse(estimate, frame)
        push, _ = backend.data_step(estimate, problem.data, step, keep=0.0)
        for _ in monitor.count(self.iterations):
            coefficients, penalty = backend.update_coefficients(coefficients, coefficients, 0.0, push, frame, rule)
            estimate, previous = backend.synthesise(coefficients, frame), estimate
            push, misfit = backend.data_step(estimate, problem.data, step, keep=0.0, measure=True)
            monitor.record(backend.combine(0.5, misfit, 1 / step, penalty))
            if monitor.moved_less_than(tol, estimate, previous, problem.noisy_pixels):
                break
        return estimate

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
            return garrote_rule(frame, _JEFFREYS_SHARE * self.strength * step)
        return power_rule(problem, frame, 1.0, self.strength * step)
