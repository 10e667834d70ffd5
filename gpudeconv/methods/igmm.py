"""Wan and Nowak, "A wavelet-based statistical model for image restoration": independent Gaussian mixtures.

Each wavelet coefficient θ is drawn from a Gaussian of small or of large variance, as its hidden state q says (the
paper's equation 4). The method seeks the likeliest θ and q together (5), by the two steps of the paper's first table:

1. Give each coefficient its likelier state (9).
2. Solve for the likeliest coefficients under those states (10).

That is done in several shifts of the basis, and the results are averaged. `igmm_steps` has the two steps, and
`igmm_prior` the two variances.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.terms import Frame, Mixture
from ..errors import UsageError
from ..wavelets.frames import orthogonal_filters, wavelet_frame
from . import igmm_prior, igmm_steps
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
from .cycle_spinning import spread_shifts, window_shifts
from .igmm_steps import Settings, Spin
from .iteration import Iteration
from .problem import Problem, Solution
from .progress import Progress
from .wavelet_priors import white_start
from .wiener import wiener_estimate


class _Start(NamedTuple):
    """A run that is ready for its first iteration."""

    mixture: Mixture
    spins: list[Spin]
    large_variances: np.ndarray  # from which the mixture was made, as [plane, detail band]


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
        orthogonal_filters(self.wavelet)  # refuses any other wavelet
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
        distinct_shifts = 2 ** (self.levels * rank)
        spins = self.spins if self.window else min(self.spins, distinct_shifts)
        return 26 + 4 * spins

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        frame = wavelet_frame(problem.shape, self.wavelet, self.levels, "orthogonal")
        shifts = self._shifts(frame.rank)
        mixture, spins, large_variances = self._start(problem, frame, shifts)
        settings = Settings(frame, ceil(self.cg_iterations / 2), self.large_share)

        run = Iteration(problem, progress, self.iterations, self.tol, every=self.check_every)
        for steps in run:
            (spins, objective), check = igmm_steps.iterations(problem, settings, mixture, spins, steps, run.checks)
            if check is not None:
                run.stop(check.state_change == 0)  # the paper's rule
                run.stop_if_still(check.squared_move)
            run.record(objective)
            if run.ending.any():
                run.keep(igmm_steps.mean_image(problem.backend, frame, [spin.theta for spin in spins], shifts))
        return run.solution(tuning=large_variances)

    def _shifts(self, rank: int) -> list[Shape]:
        if self.window:
            return window_shifts(self.spins, rank)
        return spread_shifts(self.spins, rank, 2**self.levels)

    def _start(self, problem: Problem, frame: Frame, shifts: list[Shape]) -> _Start:
        """Choose the prior, and put a first estimate into each shift of the basis."""
        estimate = self._first_estimate(problem)
        variances = igmm_prior.first_variances(problem, frame, self.small_variance, self.large_variance, self.strength)
        if self.reestimate and problem.tuning is None:
            settings = Settings(frame, self.cg_iterations, self.large_share)
            mixture = igmm_prior.mixture_of(problem, frame, variances, igmm_prior.TRIAL_DATA_SHARE)
            estimate, large_ones = igmm_steps.trial_restoration(problem, settings, mixture, estimate)
            variances = igmm_prior.reestimated(frame, variances, large_ones)
        elif self.reestimate:
            variances = variances._replace(large=problem.tuning)
        mixture = igmm_prior.mixture_of(problem, frame, variances, igmm_prior.DATA_SHARE)
        mixture, spins = igmm_steps.started(problem, frame, estimate, shifts, mixture)
        return _Start(mixture, spins, variances.large)

    def _first_estimate(self, problem: Problem) -> Array:
        if self.start_variance is None:
            return wiener_estimate(problem, 1.0)
        return white_start(problem, self.start_variance)
