"""Figueiredo and Nowak, "A bound optimization approach to wavelet-based image deconvolution", ICIP 2005.

The objective is ‖y - HWθ‖² / 2σ² + penalty(θ). Each iteration minimises an upper bound on it that is separable, and
that touches it at the present θ. The numbers are those of the paper's equations.

    φ = θ + WᵀHᵀ(y - HWθ)           (9)
    θ = φ, shrunk by a rule         (10)

The rule is (11) under a Gaussian prior, (15) or (17) under a generalised Gaussian, and (18) under Jeffreys's. The
momentum and the stopping rule are not the paper's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import Frame, Rule
from ..errors import UsageError
from ..estimation.calibration import Request
from .base import exponent_option, iterations_option, option, start_option, tol_option
from .iteration import CHECK_EVERY, Iteration, either, squared_move
from .on_device import Outcome, Steps, deferred, replayed
from .problem import Problem, Solution
from .progress import Progress
from .wavelet_priors import WaveletMethod, first_estimate, garrote_rule, power_rule

_PRIORS = ("jeffreys", "generalised_gaussian", "laplace", "gaussian")
_FIXED_EXPONENTS = {"laplace": 1.0, "gaussian": 2.0}
_USUAL_EXPONENT = 0.7
"""Of the generalised Gaussian."""
_SETTLED_NOISE = 0.05
"""A revised variance has settled once the mean squared residual is within this share of it. Set by hand."""
_LEAST_NOISE = 0.7
"""The share of the fitted variance under which a revised one may not go. Under a mild blur the likelihood would drive
it to zero, by fitting all of the noise. Set by hand."""

_AT_REST = np.array([[0], [0]])
"""The state of `Backend.guard_momentum` without momentum. Its rows are the steps since a restart, and the momentum."""
_MOMENTUM_ROW = 1
"""A momentum of -1 takes the next step from the previous iterate, which undoes a step that raised the objective."""


class _Model(NamedTuple):
    """What stays the same between iterations, until the noise is revised."""

    frame: Frame  # W
    step: float  # the factor on Hᵀ(y - HWθ). The paper's is 1, for a blur whose gain is at most 1
    rule: Rule


class _State(NamedTuple):
    """What changes between iterations."""

    coefficients: Array  # θ
    previous: Array  # θ an iteration ago; without momentum, the same array as θ
    estimate: Array  # Wθ
    push: Array  # step Hᵀ(y - HWθ)
    previous_push: Array
    objective: Array  # after the last step that did not raise it
    guard: Array  # the state of `Backend.guard_momentum`


class _Advance(NamedTuple):
    """Where a run of iterations has led."""

    state: _State
    previous_estimate: Array  # before the last of them
    objective: Array  # after each of them


class _Check(NamedTuple):
    """What the host reads of an iteration, for each plane."""

    misfit: Array  # ‖y - HWθ‖²
    momentum: Array  # of the next step
    squared_move: Array


@dataclass(frozen=True)
class BOA(WaveletMethod):
    """Minimise ‖y - HWθ‖² / 2σ² + penalty(θ) through one separable upper bound after another."""

    name = "boa"
    prior: str | None = option(None, str, "the prior on wavelet coefficients", choices=_PRIORS)
    p: float | None = exponent_option()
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
        run = Iteration(problem, progress, self.iterations, self.tol, always_checks=self.update_noise)
        variance = np.ones(problem.planes)  # σ²
        model, terms = self._model(problem, variance)
        start = first_estimate(problem, self.start_variance)
        state = self._first_state(problem, model.frame, model.step, terms, start)
        last_misfit = np.zeros(problem.planes)

        for steps in run:
            advance, check = self._iterations(problem, model, terms, state, steps, run.checks)
            state = advance.state
            if check is not None:
                misfit = check.misfit / problem.noisy_pixels
                if run.tol:
                    has_settled = (abs(misfit / variance - 1) < _SETTLED_NOISE) | (not self.update_noise)
                    # The residual grows while the start's noise is being removed. Once it shrinks, noise is fitted.
                    run.stop(has_settled & (misfit < last_misfit))
                    run.stop_if_still(check.squared_move, among=has_settled)
                last_misfit = misfit

                revised = run.running & (check.momentum >= 0)  # not from a step that is about to be undone
                if self.update_noise and revised.any():
                    least = _LEAST_NOISE * problem.calibration.fitted_variance
                    variance = np.where(revised, np.maximum(misfit, least), variance)
                    model, terms = self._model(problem, variance)
                    state = state._replace(guard=_restarted(problem.backend, state.guard, revised))

            run.record(advance.objective)
            if self.accelerate and run.ending.any():
                run.keep(_last_accepted(problem.backend, state.guard, advance.previous_estimate, state.estimate))
            else:
                run.keep(state.estimate)
        return run.solution(noise_factor=np.sqrt(variance))

    def _model(self, problem: Problem, variance: np.ndarray) -> tuple[_Model, np.ndarray]:
        """The model for each plane's noise variance, and the objective's terms as `Backend.guard_momentum` has them."""
        frame = self.frame(problem)
        step = 1 / problem.blur.peak_power
        misfit_weight = 0.5 / variance
        penalty_weight = 1 / (step * variance)
        constant = problem.noisy_pixels * np.log(variance) / 2
        model = _Model(frame, step, self._rule(problem, frame, step * variance))
        return model, np.array([misfit_weight, penalty_weight, constant])

    def _rule(self, problem: Problem, frame: Frame, variance: np.ndarray) -> Rule:
        """The rule that solves (10), for noise of this variance in φ."""
        prior = self.prior
        if prior is None:
            prior = "jeffreys" if self.p is None and self.tau is None else "generalised_gaussian"
        if prior == "jeffreys":
            return garrote_rule(problem, frame, self.strength * variance / (2 if frame.decimated else 1))
        exponent = _FIXED_EXPONENTS.get(prior, self.p or _USUAL_EXPONENT)
        return power_rule(problem, frame, exponent, self.strength * variance, self.tau)

    @deferred(from_host=["terms"])
    def _first_state(self, problem: Problem, frame: Frame, step: float, terms: Array, estimate: Array) -> _State:
        backend = problem.backend
        coefficients = backend.analyse(estimate, frame)
        push, _ = backend.data_step(estimate, problem.data, step, keep=0.0)
        # An update overwrites `previous`, so with momentum that must be a copy.
        previous = backend.rescale(coefficients, 0.0, 1.0) if self.accelerate else coefficients
        guard = backend.asarray(_AT_REST.repeat(len(push), 1))
        # Any objective will do, since a step without momentum is always accepted.
        _, _, constant = terms
        return _State(coefficients, previous, estimate, push, push, constant, guard)

    @replayed(from_host=["terms"])
    def _iterations(
        self, problem: Problem, model: _Model, terms: Array, state: _State, steps: Steps, checks: bool
    ) -> Outcome[_Advance, _Check | None]:
        """Take some iterations, and at a check measure the last."""
        backend = problem.backend
        frame, step, rule = model
        coefficients, previous, estimate, push, previous_push, objective, guard = state
        objectives = []
        for _ in steps:
            # (9) and (10), from a point that the momentum carries past θ. The push is linear in θ, so the one at that
            # point follows from the last two, and costs no further FFT.
            push_behind = previous_push if self.accelerate else None
            updated, penalty = backend.update_coefficients(
                coefficients, previous, guard[_MOMENTUM_ROW], push, frame, rule, push_behind
            )
            previous = coefficients if self.accelerate else updated
            coefficients = updated

            estimate, previous_estimate = backend.synthesise(coefficients, frame), estimate
            previous_push = push
            push, misfit = backend.data_step(estimate, problem.data, step, keep=0.0, measure=True)

            objective, next_guard = backend.guard_momentum(terms, misfit, penalty, objective, guard)
            if self.accelerate:
                guard = next_guard
            objectives.append(objective)

        check = None
        if checks:
            check = _Check(misfit, guard[_MOMENTUM_ROW], squared_move(backend, estimate, previous_estimate))
        state = _State(coefficients, previous, estimate, push, previous_push, objective, guard)
        return Outcome(_Advance(state, previous_estimate, backend.xp.stack(objectives, 1)), check)


@replayed(from_host=["planes"])
def _restarted(backend: Backend, guard: Array, planes: Array) -> Array:
    """The guard, with the chosen planes' momentum taken away."""
    return backend.xp.where(planes > 0, backend.asarray(_AT_REST), guard)


@replayed()
def _last_accepted(backend: Backend, guard: Array, previous_estimate: Array, estimate: Array) -> Array:
    """Each plane's estimate, or the one before it if the last step raised the objective."""
    return either(backend, -guard[_MOMENTUM_ROW], previous_estimate, estimate)
