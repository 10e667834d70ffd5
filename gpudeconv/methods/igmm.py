"""Wan and Nowak, "A wavelet-based statistical model for image restoration": independent Gaussian mixtures."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import Later, ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import TINY, Descent, Frame, Mixture, Scalar
from ..errors import UsageError
from ..model.snapping import snapped
from ..wavelets.frames import frame_band_means, orthogonal_filters, wavelet_frame
from .base import (
    Method,
    iterations_option,
    levels_option,
    option,
    start_option,
    strength_option,
    tol_option,
    wavelet_option,
)
from .iteration import Iteration
from .problem import Problem, Solution
from .progress import Progress
from .wavelet_priors import white_start
from .wiener import filtered

# The two variances of a band, as multiples of the one that the scene's spectrum gives it.
_SMALL, _LARGE = 0.15, 8.0
# The slowest errors are those that the blur hides, on which only the prior pulls. So in the preconditioner the
# data's precision counts for this share of itself.
_DATA_SHARE = 1 / 24
_COUNT_STIFFNESS = 2.0  # the log odds against one more large coefficient, once there are twice the expected number


class _Spin(NamedTuple):
    """The restoration in one shift of the basis. Its residual and cost follow each step, so they need no FFT."""

    theta: Array
    residual: Array  # WᵀHᵀ(y - HWθ) - precision θ
    direction: Array | None  # of conjugate gradients, which go on across a state step; None at the start
    precision: Array
    cost: Array  # ‖y - HWθ‖² + Σ precision θ²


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
    cg_iterations: int = option(
        8, int, "conjugate-gradient steps of a fresh solve; an iteration goes on with half as many", least=1
    )
    strength: float = strength_option()
    iterations: int = iterations_option(4)
    tol: float = tol_option(0.05)
    small_variance: float | None = option(None, float, "of the small state, in the image's units", above=True)
    large_variance: float | None = option(None, float, "of the large state, in the image's units", above=True)
    start_variance: float | None = start_option()
    window: bool = option(False, bool, "take the shifts from a square window")

    def __post_init__(self) -> None:
        super().__post_init__()
        orthogonal_filters(self.wavelet)
        if (self.small_variance or 0) >= (self.large_variance or np.inf):
            raise UsageError(
                f"large_variance must be above small_variance={self.small_variance}, not {self.large_variance}"
            )

    def ignored(self) -> Iterator[tuple[str, str]]:
        yield from super().ignored()
        if self.spins == 1:
            yield "window", "with a single spin"

    @property
    def check_every(self) -> int:
        return 1

    def grid_multiple(self, rank: int) -> int:
        return 2**self.levels

    def copies(self, rank: int) -> float:
        return 26 + 4 * min(self.spins, self.spins if self.window else 2 ** (self.levels * rank))

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        backend, frame = problem.backend, wavelet_frame(problem.shape, self.wavelet, self.levels, "orthogonal")
        solver = Later(_Solver, problem.sent_data, frame, self.cg_iterations, self.large_share)
        start = (
            Later(filtered, problem.sent) if self.start_variance is None else white_start(problem, self.start_variance)
        )
        small, large = self._variances(problem, frame)
        if self.reestimate and problem.tuning is None:
            start, sums = backend.replay(_large_ones, solver, start, _mixture(problem, frame, small, large))
            large = _reestimated(frame, small, large, *sums)
        elif self.reestimate:
            large = problem.tuning
        solver = Later(_Solver, problem.sent_data, frame, -(-self.cg_iterations // 2), self.large_share)
        mixture = _mixture(problem, frame, small, large)
        shifts = _window(self.spins, frame.rank) if self.window else _shifts(self.spins, frame.rank, 2**self.levels)
        mixture, spins = backend.replay(_started, solver, start, shifts, mixture)
        del start
        run = Iteration(problem, progress, self.iterations, self.tol, every=self.check_every)
        for steps in run:
            spins, objective, read = backend.replay(_advanced, solver, mixture, spins, steps, run.checks)
            if read is not None:
                run.stop(read[0] == 0)
                run.stop_if_still(read[1])
            run.keep(
                backend.replay(_averaged, solver, [own.theta for own in spins], shifts) if run.ending.any() else None,
                objective,
            )
        return run.solution(tuning=large)

    def _variances(self, problem: Problem, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """For each plane and band. One that is not stated keeps clear of one that is."""
        fitted = np.stack([problem.spectrum.at(f) for f in _band_frequencies(frame)], 1)
        noise = problem.calibration.noise_std[:, None] ** 2 + 0 * fitted
        small = _SMALL * fitted if self.small_variance is None else np.clip(self.small_variance / noise, TINY, 1 / TINY)
        large = _LARGE * fitted if self.large_variance is None else np.clip(self.large_variance / noise, TINY, 1 / TINY)
        small = small if self.small_variance else np.minimum(small, large / 2)
        large = large if self.large_variance else np.maximum(large, 2 * small)
        return small / self.strength, large / self.strength


class _Solver:
    def __init__(self, problem: Problem, frame: Frame, steps: int, large_share: float | None) -> None:
        self.problem, self.backend, self.frame, self._steps = problem, problem.backend, frame, steps
        self._count_odds = None
        if large_share is not None:
            expected = large_share * frame.band_slices[-1].start
            excess = (np.arange(frame.size) + 0.5 - expected) / expected
            self._count_odds = self.backend.asarray(-_COUNT_STIFFNESS * excess)

    def step(self, spin: _Spin, mixture: Mixture) -> tuple[_Spin, Array, Array]:
        """A state step, then conjugate gradients on (WᵀHᵀHW + K⁻¹) θ = WᵀHᵀy, preconditioned by its diagonal.

        Also returns minus the log posterior after them, and a number that is 0 only if no state changed.
        """
        backend, (least, log_prior) = self.backend, least_evidence(self.backend, spin.theta, mixture, self._count_odds)
        state, precision, preconditioner, change, log_ratios = backend.restate(
            Descent(*spin[:3], None), spin.precision, mixture, least
        )
        power, history = self.problem.blur.power, []
        for _ in range(self._steps):
            energy, state = state.energy, backend.conjugate_step_in(self.frame, power, state, precision, preconditioner)
            history.append((energy, state.curvature))
        energies, curvatures = (backend.xp.stack(own, 1) for own in zip(*history))
        cost = spin.cost + change - (energies * (energies / (curvatures + TINY))).sum(1)
        spin = _Spin(state.x, state.residual, state.direction, precision, cost)
        return spin, (cost + log_ratios) / 2 - log_prior, abs(change)


def least_evidence(backend: Backend, theta: Array, mixture: Mixture, count_odds: Array | None) -> tuple[Scalar, Scalar]:
    """Above which a state is large, and the log prior of that choice.

    `count_odds[i]` is the prior's log odds for an (i + 1)th large coefficient. They fall, so by the paper's second
    theorem the best choice takes the coefficients in order of their evidence for as long as that pays.
    """
    if count_odds is None:
        return 0.0, 0.0
    xp = backend.xp
    ranked = -backend.sort(-xp.where(mixture.log_ratio > 0, mixture.evidence(theta), -1e30))
    taken = ranked + count_odds > 0
    # Half way to the next, since a kernel may round the evidence otherwise.
    limits = backend.lowest(xp.where(taken, ranked, 1e30)), backend.highest(xp.where(taken, -1e30, ranked))
    return (limits[0] + limits[1]) / 2, backend.total(count_odds * taken)


def _started(solver: _Solver, image: Array, shifts: list[Shape], mixture: Mixture) -> tuple[Mixture, list[_Spin]]:
    """Each spin starts without a prior, which its first state step adds."""
    backend, axes, spins = solver.backend, tuple(range(1, image.ndim)), []
    push, misfit = backend.data_step(image, solver.problem.data, 1.0, keep=0.0, measure=True)
    for shift in shifts:
        theta, gradient = (backend.analyse(backend.xp.roll(own, shift, axes), solver.frame) for own in (image, push))
        spins.append(_Spin(theta, gradient, None, backend.zeros(tuple(theta.shape)), misfit))
    return mixture, spins


def _advanced(solver: _Solver, mixture: Mixture, spins: list[_Spin], steps: Iterator[int], checks: bool) -> Any:
    """With the objective, and what a check reads: whether any state changed, and the spins' mean squared step."""
    backend, history = solver.backend, []
    for _ in steps:
        figures = []
        for index, spin in enumerate(spins):
            before = backend.rescale(spin.theta, 0.0, 1.0) if checks else None
            spins[index], objective, change = solver.step(spin, mixture)
            move = backend.combine(1.0, spins[index].theta, -1.0, before) if checks else None
            figures.append((objective, change, backend.dot(move, move)) if checks else (objective,))
        objective, *read = (backend.xp.stack(own, 1).mean(1) for own in zip(*figures))
        history.append(objective)
    return spins, backend.xp.stack(history, 1), list(map(ToHost, read)) or None


def _averaged(solver: _Solver, thetas: list[Array], shifts: list[Shape]) -> Array:
    backend, frame = solver.backend, solver.frame
    total, axes = backend.zeros((len(thetas[0]), *frame.shape)), tuple(range(1, frame.rank + 1))
    for theta, shift in zip(thetas, shifts):
        image = backend.xp.roll(backend.synthesise(theta, frame), tuple(-n for n in shift), axes)
        total = backend.combine(1.0, total, 1 / len(shifts), image)
    return total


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


def _mixture(problem: Problem, frame: Frame, small: np.ndarray, large: np.ndarray) -> Later:
    table = ToDevice([1 / small, 1 / large, np.log(large / small)])
    return Later(_by_coefficient, problem.sent_data, frame, table)


def _by_coefficient(problem: Problem, frame: Frame, table: Array) -> Mixture:
    backend = problem.backend
    passed = _DATA_SHARE * snapped(frame_band_means(backend, problem.blur.power, frame), xp=backend.xp)
    by_band = *(_by_band(backend, frame, own, 0.0) for own in table), _by_band(backend, frame, passed, _DATA_SHARE)
    return Mixture._make(by_band)


def _large_ones(solver: _Solver, start: Array, mixture: Mixture) -> tuple[Array, list[ToHost]]:
    """The start again, and the energy and the count of each band's large coefficients in a first restoration."""
    backend, frame = solver.backend, solver.frame
    theta = solver.step(_started(solver, start, [(0,) * frame.rank], mixture)[1][0], mixture)[0].theta
    weights, parts = backend.asarray(mixture.evidence(theta) > 0), frame.band_slices[:-1]

    def by_band(values: Array) -> ToHost:
        return ToHost(backend.xp.stack([backend.total(values[:, part]) for part in parts], 1))

    return start, [by_band(theta * theta * weights), by_band(weights)]


def _reestimated(frame: Frame, small: np.ndarray, large: np.ndarray, energy: Array, number: Array) -> np.ndarray:
    """Scale each level's large variances to the mean square of its large coefficients."""
    energy, number = (own.reshape(len(own), len(frame.banks), -1).sum(2) for own in (energy / large, number))
    ratio = (energy + 4) / (number + 4)  # 4 keeps an empty level as it is
    return np.maximum(large * np.repeat(snapped(ratio, 4), frame.details_per_level, 1), 2 * small)


def _window(spins: int, rank: int) -> list[Shape]:
    return list(islice(np.ndindex((next(side for side in count(1) if side**rank >= spins),) * rank), spins))


def _shifts(spins: int, rank: int, period: int) -> list[Shape]:
    """Distinct shifts, the first of which already cover every parity."""
    shifts = []
    for index in range(min(spins, period**rank)):
        digits = [index >> (rank * place) & (2**rank - 1) for place in range(period.bit_length() - 1)]
        mixed = np.bitwise_xor.accumulate(digits).tolist()
        shifts.append(
            tuple(sum((digit >> axis & 1) << place for place, digit in enumerate(mixed)) for axis in range(rank))
        )
    return shifts
