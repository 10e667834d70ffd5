"""Figueiredo and Nowak, "A bound optimization approach to wavelet-based image deconvolution", ICIP 2005."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import Later, ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import Frame, Rule
from ..errors import UsageError
from ..estimation.calibration import Request
from .base import iterations_option, option, start_option, tol_option
from .iteration import CHECK_EVERY, Iteration, either, squared_move
from .problem import Problem, Solution
from .progress import Progress
from .wavelet_priors import WaveletMethod, garrote_rule, power_rule, white_start, wiener_start

_PRIORS = ("jeffreys", "generalised_gaussian", "laplace", "gaussian")
_AT_REST = np.array([[0], [0]])
"""The state of `Backend.guard_momentum` without momentum. A momentum of -1 takes the next step from the previous
iterate, which undoes a step that raised the objective."""


class _State(NamedTuple):
    current: Array  # coefficients
    previous: Array
    estimate: Array
    push: Array  # the step towards the data from there
    pushed: Array  # and from the estimate before
    kept: Array  # objective
    guard: Array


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
    tau: float | None = option(None, float, "the weight τ of the prior exp(-τ |θ|^p / 2), in the image's units")
    start_variance: float | None = start_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p is not None and self.prior not in (None, "generalised_gaussian"):
            raise UsageError(f"p belongs to prior='generalised_gaussian', not to {self.prior!r}")
        if self.accelerate is None:  # in a basis, the deeper minima that momentum finds are worse images
            object.__setattr__(self, "accelerate", self.transform == "undecimated")

    def ignored(self) -> Iterator[tuple[str, str]]:
        yield from super().ignored()
        if self.prior == "jeffreys":
            yield "tau", "under prior='jeffreys'"
        if self.iterations <= CHECK_EVERY:
            yield "update_noise", f"unless iterations is over {CHECK_EVERY}"

    def copies(self, rank: int) -> float:
        return 22 + 2 * self.band_count(rank) + (16 if rank == 3 else 0)

    def request(self, stated: Request) -> Request:
        return stated._replace(fitted_variance=self.update_noise)

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        backend, frame, step = problem.backend, self.frame(problem), 1 / problem.blur.peak_power
        run = Iteration(problem, progress, self.iterations, self.tol, looks=self.update_noise)
        variance, last_misfit = np.ones(problem.planes), np.zeros(problem.planes)
        rule, terms = self._under(problem, frame, step, variance)
        start = wiener_start(problem) if self.start_variance is None else white_start(problem, self.start_variance)
        state: Any = Later(self._start, problem.sent_data, start, frame, step, terms)
        for steps in run:
            checks = run.due and bool(run.tol or self.update_noise) and bool(run.running.any())
            given = problem.sent_data, state, frame, step, rule, terms, steps, checks
            state, earlier, objective, read = backend.replay(self._advanced, *given)
            if checks:
                misfit, momentum, moved = read
                misfit /= problem.noisy_pixels
                settled = (abs(misfit / variance - 1) < 0.05) | (not self.update_noise)
                # The residual grows while the start's noise is being removed; once it shrinks, noise is being fitted.
                run.stop(settled & (misfit < last_misfit) & (run.tol > 0))
                run.stop_if_still(moved if run.tol else None, settled)
                last_misfit = misfit
                if self.update_noise and (revised := run.running & (momentum >= 0)).any():
                    # Under a mild blur the likelihood would drive the noise to zero, by fitting all of it.
                    least = 0.7 * problem.calibration.fitted_variance
                    variance = np.where(revised, np.maximum(misfit, least), variance)
                    rule, terms = self._under(problem, frame, step, variance)
                    state = state._replace(guard=backend.replay(_restarted, backend, state.guard, ToDevice(revised)))
            estimate = state.estimate
            if self.accelerate and run.ending.any():
                estimate = backend.replay(_last_counted, backend, state.guard, earlier, estimate)
            run.keep(estimate, objective)
        return run.solution(noise_factor=np.sqrt(variance))

    def _start(self, problem: Problem, estimate: Array, frame: Frame, step: float, terms: Array) -> _State:
        backend = problem.backend
        current, (push, _) = backend.analyse(estimate, frame), backend.data_step(estimate, problem.data, step, keep=0.0)
        previous = backend.rescale(current, 0.0, 1.0) if self.accelerate else current
        return _State(current, previous, estimate, push, push, terms[2], backend.asarray(_AT_REST.repeat(len(push), 1)))

    def _advanced(
        self, problem: Problem, state: _State, frame: Frame, step: float, rule: Rule, terms: Array,
        steps: Iterator[int], checks: bool,
    ) -> tuple[Any, ...]:  # fmt: skip
        """Also returns the estimate before the last step, the objective, and what a check reads."""
        backend, (current, previous, estimate, push, pushed, kept, guard), history = problem.backend, state, []
        for _ in steps:
            # The gradient is linear, so the one ahead of the estimate costs no FFT of its own.
            behind = pushed if self.accelerate else None
            updated, penalty = backend.update_coefficients(current, previous, guard[1], push, frame, rule, behind)
            current, previous = updated, current if self.accelerate else updated
            estimate, earlier, pushed = backend.synthesise(current, frame), estimate, push
            push, misfit = backend.data_step(estimate, problem.data, step, keep=0.0, measure=True)
            kept, advanced = backend.guard_momentum(terms, misfit, penalty, kept, guard)
            guard = advanced if self.accelerate else guard
            history.append(kept)
        read = (ToHost(misfit), ToHost(guard[1]), squared_move(backend, estimate, earlier)) if checks else None
        state = _State(current, previous, estimate, push, pushed, kept, guard)
        return state, earlier, backend.xp.stack(history, 1), read

    def _under(self, problem: Problem, frame: Frame, step: float, variance: np.ndarray) -> tuple[Rule, ToDevice]:
        """The rule for a noise variance, and the objective's two factors and its constant."""
        terms = 0.5 / variance, 1 / (step * variance), problem.noisy_pixels * np.log(variance) / 2
        return self._rule(problem, frame, step * variance), ToDevice(terms)

    def _rule(self, problem: Problem, frame: Frame, variance: np.ndarray) -> Rule:
        prior = self.prior or ("jeffreys" if self.p is None and self.tau is None else "generalised_gaussian")
        if prior == "jeffreys":
            return garrote_rule(problem, frame, self.strength * variance / (2 if frame.decimated else 1))
        power = {"laplace": 1.0, "gaussian": 2.0}.get(prior, self.p or 0.7)
        return power_rule(problem, frame, power, self.strength * variance, self.tau)


def _restarted(backend: Backend, guard: Array, planes: Array) -> Array:
    return backend.xp.where(planes > 0, backend.asarray(_AT_REST), guard)


def _last_counted(backend: Backend, guard: Array, earlier: Array, estimate: Array) -> Array:
    """A last step that raised the objective does not count."""
    return either(backend, -guard[1], earlier, estimate)
