"""Nowak and Figueiredo, "Fast wavelet-based image deconvolution using the EM algorithm".

With the image x = Wθ, each iteration has two steps. The numbers are those of the paper's equations.

    E:  z = x + (α² / σ²) Hᵀ(y - Hx)                      (13)
    M:  θ = the coefficients Wᵀz, shrunk by a rule        (14)

The rule is the soft threshold (16) under a Laplace prior, and the parameter-free rule (17) under Jeffreys's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.terms import Frame, Rule
from ..errors import UsageError
from .base import iterations_option, option, start_option, tol_option
from .iteration import CHECK_EVERY, Iteration, squared_move
from .on_device import Outcome, Steps, deferred, replayed
from .problem import Problem, Solution
from .progress import Progress
from .wavelet_priors import WaveletMethod, first_estimate, garrote_rule, power_rule

_UNDECIMATED_STEP = 1.8
"""The usual α² / σ² in an undecimated frame. Any of 2 or more diverges. Set by hand."""
_JEFFREYS_SHARE = 0.5
"""The share of the paper's squared threshold that is used, since iterating applies it again and again. Set by hand."""
_POSTERIOR_TOL = 5e-4
"""The usual `tol` on the log posterior's rise, as a share of it. Set by hand."""
_STEP_TOL = {"jeffreys": 0.055, "laplace": 0.03}
"""The usual `tol` on an iteration's move under each prior, in noise deviations for α = σ. Set by hand."""


class _Model(NamedTuple):
    """What stays the same between iterations."""

    frame: Frame  # W
    step: float  # α² / σ²
    rule: Rule  # of the M step


class _State(NamedTuple):
    """What changes between iterations on the coefficients."""

    estimate: Array  # x
    coefficients: Array  # Wᵀx
    push: Array  # z - x, which the next E step adds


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
        coefficients = 2 * self.band_count(rank) if self.stop == "posterior" else 0
        return 16 + (rank - 1) * self.levels + coefficients

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        frame = self.frame(problem)
        step = self._step(problem)
        model = _Model(frame, step, self._rule(problem, frame, step))
        run = Iteration(problem, progress, self.iterations, self._tol(step), every=self.check_every)
        start = first_estimate(problem, self.start_variance)
        if frame.decimated or self.stop == "posterior":
            self._iterate_on_coefficients(problem, model, start, run)
        else:
            self._iterate_on_image(problem, model, start, run)
        return run.solution()

    def _iterate_on_image(self, problem: Problem, model: _Model, estimate: Array, run: Iteration) -> None:
        """The cheaper form, which never holds all the coefficients, and so has no objective."""
        for steps in run:
            estimate, move = _steps_on_image(problem, model, estimate, steps, run.checks)
            run.stop_if_still(move)
            run.keep(estimate)

    def _iterate_on_coefficients(self, problem: Problem, model: _Model, start: Array, run: Iteration) -> None:
        """The form that has the objective, which is minus the log posterior."""
        state = _first_state(problem, model.frame, model.step, start)
        objectives: list[Array] = []  # at each check
        for steps in run:
            measure = self.stop if run.checks else None
            (state, objective), reading = _steps_on_coefficients(problem, model, state, steps, measure)
            if self.stop == "step":
                run.stop_if_still(reading)
            elif reading is not None:
                objectives.append(reading)
                if len(objectives) >= 3:
                    run.stop(_has_levelled_off(objectives, run.tol))
            run.record(objective)
            run.keep(state.estimate)

    def _step(self, problem: Problem) -> float:
        """α² / σ². The usual one is smaller for a blur whose gain is over 1 at some frequency."""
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
        """The M step's rule, which takes z for an image with white noise of variance α²."""
        if self.prior == "jeffreys":
            return garrote_rule(problem, frame, _JEFFREYS_SHARE * self.strength * step)
        return power_rule(problem, frame, 1.0, self.strength * step)

    def _tol(self, step: float) -> float:
        if self.tol is not None:
            return self.tol
        if self.stop == "posterior":
            return _POSTERIOR_TOL
        return _STEP_TOL[self.prior] * step


def _has_levelled_off(objectives: list[Array], tol: float) -> np.ndarray:
    """Which planes have converged, from their last three objectives.

    In a redundant frame the posterior may first fall, and where it turns it is as still as at the end. So it must also
    have been rising, and be rising no faster now.
    """
    first, second, third = objectives[-3:]
    earlier_rise = first - second
    latest_rise = second - third
    return (latest_rise < tol * abs(second)) & (latest_rise <= earlier_rise) & (earlier_rise >= 0)


@replayed()
def _steps_on_image(
    problem: Problem, model: _Model, estimate: Array, steps: Steps, checks: bool
) -> Outcome[Array, Array | None]:
    """The estimate after some iterations, and at a check the last one's squared move."""
    for _ in steps:
        previous = estimate
        estimate = _e_step_and_m_step(problem, model, estimate)
    return Outcome(estimate, squared_move(problem.backend, estimate, previous) if checks else None)


def _e_step_and_m_step(problem: Problem, model: _Model, estimate: Array) -> Array:
    noisy, _ = problem.backend.data_step(estimate, problem.data, model.step)  # z, by (13)
    return problem.backend.shrink_wavelets(noisy, model.frame, model.rule)  # (14)


@deferred()
def _first_state(problem: Problem, frame: Frame, step: float, estimate: Array) -> _State:
    push, _ = problem.backend.data_step(estimate, problem.data, step, keep=0.0)
    return _State(estimate, problem.backend.analyse(estimate, frame), push)


@replayed()
def _steps_on_coefficients(
    problem: Problem, model: _Model, state: _State, steps: Steps, measure: str | None
) -> Outcome[tuple[_State, Array], Array | None]:
    """The state after some iterations, and the objective after each.

    The reading is of the last one: its squared move if `measure` is "step", or its objective if that is "posterior".
    """
    backend = problem.backend
    frame, step, rule = model
    estimate, coefficients, push = state
    objectives = []
    for _ in steps:
        # The M step (14), on Wᵀz = Wᵀx + Wᵀ push.
        coefficients, penalty = backend.update_coefficients(coefficients, coefficients, 0.0, push, frame, rule)
        previous = estimate
        estimate = backend.synthesise(coefficients, frame)
        if not frame.decimated:  # in a redundant frame, Wᵀx is not θ
            coefficients = backend.analyse(estimate, frame)
        # The next E step (13), which finds the misfit on the way.
        push, misfit = backend.data_step(estimate, problem.data, step, keep=0.0, measure=True)
        objectives.append(backend.combine(0.5, misfit, 1 / step, penalty))

    reading: Array | None = None
    if measure == "step":
        reading = squared_move(backend, estimate, previous)
    elif measure == "posterior":
        reading = objectives[-1]
    return Outcome((_State(estimate, coefficients, push), backend.xp.stack(objectives, 1)), reading)
