"""Wan and Nowak, "A wavelet-based statistical model for image restoration": independent Gaussian mixtures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backends.calls import Later, ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import Array, Frame
from ..model.conjugate_gradients import descend, descent_from
from ..model.snapping import snapped
from ..wavelets.frames import frame_band_means, orthogonal_filters, wavelet_frame
from .base import Method, iterations_option, levels_option, option, strength_option, tol_option, wavelet_option
from .iteration import Iteration, Progress, squared_move
from .problem import Problem, Solution
from .wiener import filtered

# The two variances of a band, as multiples of the one that the scene's spectrum gives it.
_SMALL, _LARGE = 0.15, 8.0
_COUNT_STIFFNESS = 2.0  # the log odds against one more large coefficient, once there are twice the expected number


class Mixture(NamedTuple):
    """For each coefficient, the precisions of the small and the large state, and the log of their variances' ratio."""

    small: Array
    large: Array
    log_ratio: Array


@dataclass(frozen=True)
class IGMM(Method):
    """Alternate between each coefficient's likelier state and the most likely coefficients given the states."""

    name = "igmm"
    wavelet: str = wavelet_option("haar")
    levels: int = levels_option(3)
    spins: int = option(8, int, "how many shifts of the basis to average", least=1, most=1024)
    large_share: float | None = option(
        None, float, "the expected share of large coefficients; unset, any is as likely", above=True, most=1
    )
    reestimate: bool = option(True, bool, "estimate each level's large variance again from a first restoration")
    cg_iterations: int = option(8, int, "conjugate-gradient steps in each iteration", least=1)
    strength: float = strength_option()
    iterations: int = iterations_option(4)
    tol: float = tol_option(0.05)

    def __post_init__(self) -> None:
        super().__post_init__()
        orthogonal_filters(self.wavelet)

    def grid_multiple(self, rank: int) -> int:
        return 2**self.levels

    def copies(self, rank: int) -> float:
        return 36 + self.spins

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        backend, frame = problem.backend, wavelet_frame(problem.shape, self.wavelet, self.levels, "orthogonal")
        solver = Later(_Solver, problem.sent_data, frame, self.cg_iterations, self.large_share)
        estimate, run = backend.replay(filtered, problem.sent), Iteration(problem, progress, self.iterations, self.tol)
        variances = np.stack([problem.spectrum.at(f) for f in _band_frequencies(frame)], 1) / self.strength
        small, large = _SMALL * variances, _LARGE * variances
        if self.reestimate and problem.tuning is None:
            sums = backend.replay(_large_ones, solver, estimate, _mixture(backend, frame, small, large))
            large = _reestimated(frame, small, large, *sums)
        elif self.reestimate:
            large = problem.tuning
        mixture, shifts = _mixture(backend, frame, small, large), tuple(_shifts(self.spins, frame.rank, 2**self.levels))
        spun = [estimate] * len(shifts)
        for steps in run:
            given = solver, mixture, shifts, spun, estimate, steps, run.checks
            spun, estimate, objective, moved = backend.replay(_advanced, *given)
            run.stop_if_still(moved)
            run.keep(estimate, objective)
        return run.solution(tuning=large)


def _advanced(
    solver: "_Solver", mixture: Mixture, shifts: Any, spun: list[Array], estimate: Array, steps: Iterator[int],
    checks: bool,
) -> tuple[Any, ...]:  # fmt: skip
    backend, history = solver.backend, []
    for _ in steps:
        previous, estimate, objective = estimate, backend.zeros(tuple(estimate.shape)), 0.0
        for index, shift in enumerate(shifts):
            spun[index], cost = solver.step(spun[index], shift, mixture)
            estimate, objective = backend.combine(1.0, estimate, 1 / len(shifts), spun[index]), objective + cost
        history.append(objective / len(shifts))
    return spun, estimate, backend.xp.stack(history, 1), squared_move(backend, estimate, previous) if checks else None


class _Solver:
    def __init__(self, problem: Problem, frame: Frame, steps: int, large_share: float | None) -> None:
        self.problem, self.backend, self.frame, self.steps = problem, problem.backend, frame, steps
        passed = snapped(frame_band_means(self.backend, problem.blur.power, frame), xp=self.backend.xp)
        self.diagonal = _by_band(self.backend, frame, passed, 1.0)
        self.count_odds = None
        if large_share is not None:
            expected = large_share * frame.band_slices[-1].start
            excess = (np.arange(frame.size) + 0.5 - expected) / expected
            self.count_odds = self.backend.asarray(-_COUNT_STIFFNESS * excess)

    def step(self, image: Array, shift: tuple[int, ...], mixture: Mixture) -> tuple[Array, Array]:
        """One state step and one coefficient step in a shifted basis, and minus the log posterior after them."""
        backend, frame, axes, back = self.backend, self.frame, tuple(range(1, image.ndim)), tuple(-n for n in shift)
        theta = backend.analyse(backend.xp.roll(image, shift, axes), frame)
        is_large, state_cost = choose_states(backend, theta, mixture, self.count_odds)
        precision = backend.xp.where(is_large, mixture.large, mixture.small)
        push, _ = backend.data_step(image, self.problem.data, 1.0, keep=0.0)
        gradient = backend.analyse(backend.xp.roll(push, shift, axes), frame)
        residual = backend.combine(1.0, gradient, -1.0, backend.multiply(precision, theta))
        theta = self._descend(theta, residual, precision)
        image = backend.xp.roll(backend.synthesise(theta, frame), back, axes)
        _, misfit = backend.data_step(image, self.problem.data, 1.0, measure=True)
        return image, (misfit + backend.dot(theta, backend.multiply(precision, theta))) / 2 + state_cost

    def _descend(self, theta: Array, residual: Array, precision: Array) -> Array:
        """Conjugate gradients on (WᵀHᵀHW + K⁻¹) θ = WᵀHᵀy, preconditioned by its diagonal."""
        backend, frame, power = self.backend, self.frame, self.problem.blur.power

        def apply(direction: Array) -> Array:
            return backend.analyse(backend.filter(backend.synthesise(direction, frame), power), frame)

        preconditioner = 1 / (self.diagonal + precision)
        state = descent_from(backend, theta, residual, preconditioner)
        return descend(backend, state, apply, precision, preconditioner, self.steps).x


def choose_states(backend: Backend, theta: Array, mixture: Mixture, count_odds: Array | None) -> tuple[Array, Array]:
    """Which coefficients are large, and what that costs beyond their quadratic terms.

    `count_odds[i]` is the prior's log odds for an (i + 1)th large coefficient. They fall, so by the paper's second
    theorem the best choice takes the coefficients in order of their evidence for as long as that pays.
    """
    xp = backend.xp
    evidence = (theta * theta * (mixture.small - mixture.large) - mixture.log_ratio) / 2
    if count_odds is None:
        return evidence > 0, (mixture.log_ratio * (evidence > 0)).sum(1) / 2
    evidence = xp.where(mixture.log_ratio > 0, evidence, -1e30)  # the low-pass band has no states
    ranked = -backend.sort(-evidence)
    taken = ranked + count_odds > 0
    is_large = evidence >= xp.amin(xp.where(taken, ranked, 1e30), 1)[:, None]
    return is_large, (mixture.log_ratio * is_large).sum(1) / 2 - (count_odds * taken).sum(1)


def _band_frequencies(frame: Frame) -> list[float]:
    rank, bands = frame.rank, range(1, frame.details_per_level + 1)
    centres = [np.sqrt(band.bit_count() * 0.3**2 + (rank - band.bit_count()) * 0.08**2) for band in bands]
    return [centre / 2**level for level in range(len(frame.banks)) for centre in centres]


def _by_band(backend: Backend, frame: Frame, details: Array, smooth: float) -> Array:
    """Each plane's value for each band, at each of its coefficients."""
    values = backend.empty((len(details), frame.size))
    for band, part in enumerate(frame.band_slices):
        values[:, part] = details[:, band, None] if band < details.shape[1] else smooth
    return values


def _mixture(backend: Backend, frame: Frame, small: np.ndarray, large: np.ndarray) -> Later:
    return Later(_by_coefficient, backend, frame, ToDevice([1 / small, 1 / large, np.log(large / small)]))


def _by_coefficient(backend: Backend, frame: Frame, table: Array) -> Mixture:
    return Mixture(*(_by_band(backend, frame, values, 0.0) for values in table))


def _large_ones(solver: _Solver, start: Array, mixture: Mixture) -> list[ToHost]:
    """The energy and the count of each band's large coefficients in a first restoration."""
    backend, frame = solver.backend, solver.frame
    theta = backend.analyse(solver.step(start, (0,) * frame.rank, mixture)[0], frame)
    weights, parts = backend.asarray(choose_states(backend, theta, mixture, None)[0]), frame.band_slices[:-1]
    sums = (backend.xp.stack([own[:, part].sum(1) for part in parts], 1) for own in (theta * theta * weights, weights))
    return list(map(ToHost, sums))


def _reestimated(frame: Frame, small: np.ndarray, large: np.ndarray, energy: Array, count: Array) -> np.ndarray:
    """Scale each level's large variances to the mean square of its large coefficients."""
    energy, count = (own.reshape(len(own), len(frame.banks), -1).sum(2) for own in (energy / large, count))
    ratio = (energy + 4) / (count + 4)  # 4 keeps an empty level as it is
    return np.maximum(large * np.repeat(snapped(ratio, 4), frame.details_per_level, 1), 2 * small)


def _shifts(count: int, rank: int, period: int) -> list[tuple[int, ...]]:
    """Distinct shifts, the first of which already cover every parity."""
    shifts = []
    for index in range(min(count, period**rank)):
        digits = [index >> (rank * place) & (2**rank - 1) for place in range(period.bit_length() - 1)]
        mixed = np.bitwise_xor.accumulate(digits).tolist()
        shifts.append(
            tuple(sum((digit >> axis & 1) << place for place, digit in enumerate(mixed)) for axis in range(rank))
        )
    return shifts
