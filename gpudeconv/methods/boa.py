"""Figueiredo and Nowak, "A bound optimization approach to wavelet-based image deconvolution", ICIP 2005."""

from dataclasses import dataclass
from math import log

from ..backends.protocol import Backend
from ..backends.terms import Array, Frame, Rule, Scalar
from ..errors import UsageError
from ..observation.problem import Problem
from .base import Monitor, iterations_option, option, tol_option
from .wavelet_priors import WaveletMethod, garrote_rule, power_rule, wiener_start

_PRIORS = ("jeffreys", "generalised_gaussian", "laplace", "gaussian")


@dataclass(frozen=True)
class BOA(WaveletMethod):
    """Minimise ‖y - HWθ‖² / 2σ² + penalty(θ) through one separable upper bound after another."""

    name = "boa"
    prior: str | None = option(None, str, "the prior on wavelet coefficients", choices=_PRIORS)
    p: float | None = option(None, float, "the generalised Gaussian's exponent", above=True, most=2)
    accelerate: bool | None = option(None, bool, "use momentum, undoing any step that raises the objective")
    update_noise: bool = option(False, bool, "estimate the noise again from the residual as the run goes")
    iterations: int = iterations_option(200)
    tol: float = tol_option(0.06)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p is not None and self.prior not in (None, "generalised_gaussian"):
            raise UsageError(f"p belongs to prior='generalised_gaussian', not to {self.prior!r}")
        if self.accelerate is None:  # in a basis, the deeper minima that momentum finds are worse images
            object.__setattr__(self, "accelerate", self.transform == "undecimated")

    def copies(self, rank: int) -> float:
        return 22 + 2 * self.band_count(rank) + (16 if rank == 3 else 0)

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        backend, frame, step = problem.backend, self.frame(problem), 1 / problem.blur.peak_power
        variance, last_misfit, guard = 1.0, 0.0, _Guard(backend)
        # Under a mild blur the likelihood would drive the noise to zero, by fitting all of it.
        least_variance = 0.7 * problem.survey.fitted_variance if self.update_noise else 1.0
        rule, estimate = self._rule(problem, frame, step), wiener_start(problem)
        current = backend.analyse(estimate, frame)
        previous = backend.rescale(current, 0.0, 1.0) if self.accelerate else current
        push = pushed = backend.data_step(estimate, problem.data, step, keep=0.0)[0]
        for _ in monitor.count(self.iterations):
            # The gradient is linear, so the one ahead of the estimate costs no FFT of its own.
            ahead = backend.combine(guard.further, push, guard.back, pushed) if self.accelerate else push
            updated, penalty = backend.update_coefficients(current, previous, guard.momentum, ahead, frame, rule)
            current, previous = updated, current if self.accelerate else updated
            estimate, earlier, pushed = backend.synthesise(current, frame), estimate, push
            push, misfit = backend.data_step(estimate, problem.data, step, keep=0.0, measure=True)
            objective = backend.combine(0.5 / variance, misfit, 1 / (step * variance), penalty)
            if variance != 1:
                objective = objective + problem.noisy_pixels * log(variance) / 2
            monitor.record(guard.judge(objective) if self.accelerate else objective)
            if not (monitor.due and (self.tol or self.update_noise)):
                continue
            mean_misfit = monitor.read(misfit) / problem.noisy_pixels
            settled = not self.update_noise or abs(mean_misfit / variance - 1) < 0.05
            # The residual grows while the start's noise is being removed; once it shrinks, noise is being fitted.
            turned, last_misfit = self.tol > 0 and mean_misfit < last_misfit, mean_misfit
            if settled and (turned or monitor.moved_less_than(self.tol, estimate, earlier, problem.noisy_pixels)):
                break
            if self.update_noise and not guard.rejected_last():
                variance = max(mean_misfit, least_variance)
                rule, monitor.noise_factor = self._rule(problem, frame, step * variance), variance**0.5
                guard = _Guard(backend)
        return earlier if guard.rejected_last() else estimate

    def _rule(self, problem: Problem, frame: Frame, variance: float) -> Rule:
        prior = self.prior or ("jeffreys" if self.p is None else "generalised_gaussian")
        if prior == "jeffreys":
            return garrote_rule(frame, self.strength * variance / (2 if frame.decimated else 1))
        power = {"laplace": 1.0, "gaussian": 2.0}.get(prior, self.p or 0.7)
        return power_rule(problem, frame, power, self.strength * variance)


class _Guard:
    """FISTA's momentum, decided on the device.

    A momentum of -1 takes the next step from the previous iterate, which undoes a step that raised the objective.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.momentum: Scalar = 0.0
        self.further, self.back = 1.0, 0.0  # 1 + momentum and -momentum, which would each cost a launch
        self._kept: Scalar | None = None
        self._state: Array = None

    def judge(self, objective: Scalar) -> Scalar:
        """Set the next momentum, and return the objective of the iterate that is kept."""
        self._kept, self._state = self.backend.guard_momentum(objective, self._kept, self._state)
        self.momentum, self.further, self.back = self._state[1:]
        return self._kept

    def rejected_last(self) -> bool:
        return self._state is not None and float(self.backend.to_host(self.momentum)) < 0
