"""Plug-and-play restoration, with a caller's denoiser as the prior.

It is half-quadratic splitting as in Zhang and others' DPIR (2021). In units of the noise, each iteration is

    z = (H*H + μ)⁻¹ (H*y + μ x),    x = denoiser(z, σ),    with μ = λ / σ²,

while σ falls in equal ratios from the image's own deviation to the noise's.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import by_class, select
from ..backends.denoiser import Denoiser
from ..model.blur import UniformBlur
from .base import Method, Solver, iterations_option, option, strength_option
from .on_device import replayed
from .planes import Planes, Solved
from .problem import Problem, Solution
from .progress import Progress

_TRADE_OFF = 0.23  # λ, as in the paper


class _Range(NamedTuple):
    """What a denoiser sees as 0 to 1, in the image's units. It is alike for an item's planes, and for its tiles."""

    black: np.ndarray
    span: np.ndarray


@dataclass(frozen=True)
class Plugged(Method):
    """The default method's place is taken by this one when `denoiser` is given."""

    name = "denoiser"
    joins_channels = True
    strength: float = strength_option()
    iterations: int = iterations_option(8)
    nonnegative: bool = option(False, bool, "keep the estimate at or above zero")
    denoiser: Denoiser | None = None
    channels: int = 1  # of each item that the denoiser is shown

    def for_arrays_like(self, image: Any) -> "Plugged":
        """With its denoiser set to be given arrays of an image's library."""
        assert self.denoiser is not None
        return replace(self, denoiser=Denoiser.of(self.denoiser.function, image))

    @property
    def planes_together(self) -> int:
        return self.channels

    def blur_kind(self, blur: UniformBlur) -> Hashable:
        return None

    def restore(self, solver: Solver, planes: Planes, progress: Progress) -> Solved:
        """A channel that has nothing to restore is left as it is, and the denoiser is shown another in its place."""
        backend = solver.backend
        channels = solver.channels
        if len(set(solver.kinds(self, planes.psfs[:channels]))) > 1:  # as under a field for each channel
            channels = 1
        method = replace(self, channels=channels)
        is_idle = planes.idle.reshape(-1, channels)
        numbers = np.arange(is_idle.size).reshape(is_idle.shape)
        first_live = numbers[:, :1] + is_idle.argmin(1)[:, None]
        shown = select(backend, planes, np.where(is_idle, first_live, numbers).ravel().tolist())
        solved = solver.solved([None if is_left else method for is_left in shown.idle], shown, progress)

        def kept(is_left: bool, planes: Planes, solved: Solved) -> Solved:
            return solver.solved([None] * len(planes.idle), planes, Progress(None)) if is_left else solved

        return by_class(backend, planes.idle.tolist(), kept, planes, solved)

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        assert self.denoiser is not None
        backend = problem.backend
        noise = problem.calibration.noise_std
        shown = self._range_of(problem) if problem.tuning is None else problem.tuning
        last = np.sqrt(self._by_item(noise**2, np.mean))
        first = np.maximum(self._by_item(problem.calibration.contrast * noise, np.max), last)
        scaling = np.array([shown.black, 1 / shown.span])
        estimate = problem.observed
        steps = progress.count(self.iterations)
        for step in steps.steps:
            level = last * (first / last) ** ((self.iterations - step) / max(self.iterations - 1, 1))
            noisy, image = _towards_data(problem, estimate, _TRADE_OFF * (noise / level) ** 2, scaling)
            by_item = image.reshape(-1, self.channels, *problem.shape)
            sigma = backend.asarray((self.strength**0.5 * level / shown.span)[:: self.channels])
            denoised = self.denoiser(backend, by_item, sigma).reshape(image.shape)
            estimate = _with_change(problem, noisy, denoised, scaling)
        return Solution(estimate, self.iterations, tuning=shown)

    def _range_of(self, problem: Problem) -> _Range:
        """Up to an item's brightest value; from no light, unless the image goes lower or stands far above that."""
        highest = self._by_item(problem.summary.highest, np.max)
        lowest = self._by_item(problem.summary.lowest, np.min)
        black = np.where(lowest > highest / 2, lowest, np.minimum(lowest, 0))
        return _Range(black, np.maximum(highest - black, self._by_item(problem.calibration.noise_std, np.max)))

    def _by_item(self, by_plane: np.ndarray, reduction: Any) -> np.ndarray:
        """For each plane, a reduction over its item's planes."""
        return reduction(by_plane.reshape(-1, self.channels), 1).repeat(self.channels)


def _as_shown(problem: Problem, estimate: Array, scaling: Array) -> Array:
    black, factor = scaling
    return problem.backend.rescale(
        problem.with_trend(estimate), -problem.zero - black / problem.unit, problem.unit * factor
    )


@replayed(from_host=["coupling", "scaling"], whole_problem=True)
def _towards_data(problem: Problem, estimate: Array, coupling: Array, scaling: Array) -> tuple[Array, Array]:
    """z, in the problem's units and as the denoiser is to see it."""
    noisy, _ = problem.backend.data_step(estimate, problem.data, 0.0, prior=problem.blur.roughness, ridge=coupling)
    return noisy, _as_shown(problem, noisy, scaling)


@replayed(from_host=["scaling"], whole_problem=True)
def _with_change(problem: Problem, noisy: Array, denoised: Array, scaling: Array) -> Array:
    """The denoiser's result in the problem's units. It may have overwritten what it was shown, so that is made anew."""
    _, factor = scaling
    scale = 1 / (problem.unit * factor)
    return problem.backend.combine(1.0, noisy, scale, denoised, -scale, _as_shown(problem, noisy, scaling))
