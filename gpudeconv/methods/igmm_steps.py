"""IGMM's work on the device: the state step and the coefficient step, in each shift of the basis."""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import TINY, Descent, Frame, Mixture, Scalar
from .igmm_prior import LargeOnes
from .on_device import Outcome, Steps, replayed
from .problem import Problem

_COUNT_STIFFNESS = 2.0
"""The log odds against one more large coefficient, once there are twice the expected number. Set by hand."""
_HUGE = 1e30
"""Beyond any evidence, and still finite in float32."""


class Settings(NamedTuple):
    """What stays the same between iterations."""

    frame: Frame  # W
    cg_steps: int  # of conjugate gradients, in each iteration
    large_share: float | None  # of the detail coefficients, as the prior on the states expects it


class Spin(NamedTuple):
    """The restoration in one shift of the basis. Its residual and cost follow each step, so they need no FFT."""

    theta: Array
    residual: Array  # WᵀHᵀ(y - HWθ) - precision θ
    direction: Array | None  # of conjugate gradients, which go on across a state step; None at the start
    precision: Array  # of each coefficient's state: the diagonal of the paper's K⁻¹
    cost: Array  # ‖y - HWθ‖² + Σ precision θ²


class Check(NamedTuple):
    """What the host reads of an iteration, as each plane's mean over the spins."""

    state_change: Array  # 0 only if no state changed
    squared_move: Array


class _Iterated(NamedTuple):
    """One spin after an iteration."""

    spin: Spin
    objective: Array  # minus the log posterior
    state_change: Array  # 0 only if no state changed


@replayed()
def started(
    problem: Problem, frame: Frame, estimate: Array, shifts: list[Shape], mixture: Mixture
) -> tuple[Mixture, list[Spin]]:
    """Start a spin for each shift. The mixture is handed back, so that it is computed only once."""
    return mixture, _first_spins(problem, frame, estimate, shifts)


def _first_spins(problem: Problem, frame: Frame, estimate: Array, shifts: list[Shape]) -> list[Spin]:
    """Each spin starts without a prior, which its first state step adds."""
    backend = problem.backend
    axes = tuple(range(1, estimate.ndim))
    push, misfit = backend.data_step(estimate, problem.data, 1.0, keep=0.0, measure=True)
    spins = []
    for shift in shifts:
        theta = backend.analyse(backend.xp.roll(estimate, shift, axes), frame)
        residual = backend.analyse(backend.xp.roll(push, shift, axes), frame)
        spins.append(Spin(theta, residual, None, backend.zeros(tuple(theta.shape)), misfit))
    return spins


@replayed()
def iterations(
    problem: Problem, settings: Settings, mixture: Mixture, spins: list[Spin], steps: Steps, checks: bool
) -> Outcome[tuple[list[Spin], Array], Check | None]:
    """The spins after some iterations, and their mean objective after each. A check is of the last."""
    backend = problem.backend
    count_odds = _count_odds(backend, settings)

    def mean(by_spin: list[Array]) -> Array:
        return backend.xp.stack(by_spin, 1).mean(1)

    mean_objectives = []
    for _ in steps:
        objectives = []
        changes = []
        moves = []
        for index, spin in enumerate(spins):
            before = backend.rescale(spin.theta, 0.0, 1.0) if checks else None  # a copy, since θ is overwritten
            spins[index], objective, change = _iteration(problem, settings, mixture, count_odds, spin)
            objectives.append(objective)
            if before is not None:
                changes.append(change)
                moves.append(_squared_distance(backend, spins[index].theta, before))
        mean_objectives.append(mean(objectives))
    check = Check(mean(changes), mean(moves)) if checks else None
    return Outcome((spins, backend.xp.stack(mean_objectives, 1)), check)


def _squared_distance(backend: Backend, theta: Array, before: Array) -> Array:
    move = backend.combine(1.0, theta, -1.0, before)
    return backend.dot(move, move)


def _iteration(
    problem: Problem, settings: Settings, mixture: Mixture, count_odds: Array | None, spin: Spin
) -> _Iterated:
    """The two steps of the paper's first table, in one spin."""
    backend = problem.backend

    # The state step (9).
    least, log_prior = least_evidence(backend, spin.theta, mixture, count_odds)
    descent, precision, preconditioner, cost_change, log_ratios = backend.restate(
        Descent(spin.theta, spin.residual, spin.direction, None), spin.precision, mixture, least
    )

    # The coefficient step (10): conjugate gradients on (WᵀHᵀHW + K⁻¹) θ = WᵀHᵀy, with a diagonal preconditioner.
    energies = []
    curvatures = []
    for _ in range(settings.cg_steps):
        energies.append(descent.energy)
        descent = backend.conjugate_step_in(settings.frame, problem.blur.power, descent, precision, preconditioner)
        curvatures.append(descent.curvature)

    # Each of those steps lowered the cost by energy² / curvature.
    energy = backend.xp.stack(energies, 1)
    curvature = backend.xp.stack(curvatures, 1)
    cost = spin.cost + cost_change - (energy * (energy / (curvature + TINY))).sum(1)
    spin = Spin(descent.x, descent.residual, descent.direction, precision, cost)
    return _Iterated(spin, (cost + log_ratios) / 2 - log_prior, abs(cost_change))


def _count_odds(backend: Backend, settings: Settings) -> Array | None:
    """The prior's log odds for a first large coefficient, a second, and so on. None if any number is as likely."""
    if settings.large_share is None:
        return None
    details = settings.frame.band_slices[-1].start
    expected = settings.large_share * details
    excess = (np.arange(settings.frame.size) + 0.5 - expected) / expected
    return backend.asarray(-_COUNT_STIFFNESS * excess)


def least_evidence(backend: Backend, theta: Array, mixture: Mixture, count_odds: Array | None) -> tuple[Scalar, Scalar]:
    """The evidence above which a state is large, and the log prior of that choice of states.

    `count_odds[i]` is the prior's log odds for an (i + 1)th large coefficient. They fall, so by the paper's second
    theorem the best choice takes the coefficients in order of their evidence for as long as that pays.
    """
    if count_odds is None:
        return 0.0, 0.0
    xp = backend.xp
    has_states = mixture.log_ratio > 0
    ranked = -backend.sort(-xp.where(has_states, mixture.evidence(theta), -_HUGE))
    is_taken = ranked + count_odds > 0
    last_taken = backend.lowest(xp.where(is_taken, ranked, _HUGE))
    first_left = backend.highest(xp.where(is_taken, -_HUGE, ranked))
    # Half way between the two, since a kernel may round the evidence otherwise.
    return (last_taken + first_left) / 2, backend.total(count_odds * is_taken)


@replayed()
def mean_image(backend: Backend, frame: Frame, thetas: list[Array], shifts: list[Shape]) -> Array:
    """The mean of the spins' images, each shifted back."""
    axes = tuple(range(1, frame.rank + 1))
    total = backend.zeros((len(thetas[0]), *frame.shape))
    for theta, shift in zip(thetas, shifts):
        back = tuple(-pixels for pixels in shift)
        image = backend.xp.roll(backend.synthesise(theta, frame), back, axes)
        total = backend.combine(1.0, total, 1 / len(shifts), image)
    return total


@replayed()
def trial_restoration(
    problem: Problem, settings: Settings, mixture: Mixture, estimate: Array
) -> Outcome[Array, LargeOnes]:
    """Measure the large coefficients after one iteration in the unshifted basis.

    The estimate that it started from is handed back, so that it is computed only once.
    """
    backend = problem.backend
    theta = _once_iterated(problem, settings, mixture, estimate)
    is_large = backend.asarray(mixture.evidence(theta) > 0)

    def by_band(values: Array) -> Array:
        details = settings.frame.band_slices[:-1]
        return backend.xp.stack([backend.total(values[:, part]) for part in details], 1)

    return Outcome(estimate, LargeOnes(by_band(theta * theta * is_large), by_band(is_large)))


def _once_iterated(problem: Problem, settings: Settings, mixture: Mixture, estimate: Array) -> Array:
    no_shift = (0,) * settings.frame.rank
    (spin,) = _first_spins(problem, settings.frame, estimate, [no_shift])
    return _iteration(problem, settings, mixture, _count_odds(problem.backend, settings), spin).spin.theta
