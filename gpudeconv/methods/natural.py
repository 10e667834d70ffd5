"""`auto` for photographs: a regularised inverse and block-DCT shrinkage in turn, with fitted constants.

`fitting/model.py` is the same computation with the constants left free.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import log
from typing import NamedTuple

import numpy as np

from ..backends.terms import Array, BlockRule
from ..observation.blur import Blur
from ..observation.problem import Problem
from ..observation.snapping import snapped_values
from ..wavelets.block_dct import BLOCK_SIDE, band_responses, dct_matrix, stage_offset
from .base import Method, Monitor, option, strength_option
from .fitted import constants

NOISE_GRID = {1: 256, 2: 64, 3: 24}
"""The side of the coarse spectrum over which each band's noise is summed."""


class Stage(NamedTuple):
    flat_penalty: float
    gradient_penalty: float
    momentum: float
    feedback: float
    rule: BlockRule


@dataclass(frozen=True)
class Natural(Method):
    name = "auto"
    strength: float = strength_option()
    nonnegative: bool = option(False, bool, "keep the estimate at or above zero")

    def grid_multiple(self, rank: int) -> int:
        return BLOCK_SIDE[rank]

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        return self._refined(problem, problem.observed, monitor)

    def _refined(self, problem: Problem, estimate: Array, monitor: Monitor) -> Array:
        backend, rank, stages = problem.backend, len(problem.shape), list(self._stages(problem))
        previous = noisy = estimate
        zero = problem.zero - problem.trend.sharp(problem.shape) if problem.trend and self.nonnegative else problem.zero
        for step in monitor.count(len(stages)):
            flat, gradient, momentum, feedback, rule = stages[step - 1]
            # What the last shrinkage removed, noisy - estimate, is fed back on both sides of the data step.
            ahead = backend.combine(1 + momentum + feedback, estimate, -momentum, previous, -feedback, noisy)
            previous = estimate
            ahead, _ = backend.data_step(ahead, problem.data, gradient, prior=problem.blur.roughness, ridge=flat)
            noisy = backend.combine(1.0, ahead, feedback, noisy, -feedback, estimate)
            del ahead
            estimate = backend.shrink_blocks(noisy, rule, stage_offset(rank, step - 1))
            if self.nonnegative:
                estimate = backend.xp.maximum(estimate, zero)
        monitor.scene = "natural"
        return estimate

    def solve_part(self, problem: Problem, image: Array, monitor: Monitor) -> Array:
        """Restore another image in a problem's units, for a method that has more to do."""
        part = problem.with_image(image)
        estimate = self._refined(part, part.surrender_observed(), monitor)
        return estimate + part.trend.sharp(problem.shape) if part.trend else estimate

    def _stages(self, problem: Problem) -> Iterator[Stage]:
        backend, rank = problem.backend, len(problem.shape)
        fitted, coarse, responses = problem.grid.kept("auto", lambda: _on_device(problem))
        sharpness = snapped_values(np.sum(problem.host_psf**2))
        schedule = (
            conditions_of(problem.survey.contrast / self.strength**0.5, sharpness)
            @ constants(f"auto_{rank}d")["schedule"]
        )
        schedule[:, :4] = np.exp(schedule[:, :4])
        flat, gradient, fixed, borne = (backend.asarray(column[:, None]) for column in schedule.T[:4])
        power, roughness = coarse.power.reshape(1, -1), coarse.roughness.reshape(1, -1)
        noise = borne * backend.row_products(power / (power + flat + gradient * roughness) ** 2, responses)
        scale = fitted["band_factor"] / (self.strength * (fixed + noise))
        bias = fitted["first_bias"] + ((noise / (fixed + noise))[:, :, None] * fitted["first_by_noise"]).sum(1)
        parts = scale, fitted["first"], bias, fitted["last"], fitted["last_bias"], fitted["direct"], fitted["window"]
        for (flat_penalty, gradient_penalty, _, _, momentum, feedback), *own in zip(schedule.tolist(), *parts):
            yield Stage(flat_penalty, gradient_penalty, momentum, feedback, BlockRule(fitted["dct"], *own))


def conditions_of(contrast: float, sharpness: float) -> np.ndarray:
    """What each stage's settings are linear in: 1, the image's deviation over the noise's, and the PSF's energy."""
    return np.array([1.0, np.clip(log(contrast / 30), -3.5, 4.5), np.clip(log(sharpness / 0.03), -3.5, 3.5)])


def _on_device(problem: Problem) -> tuple[dict[str, Array], Blur, Array]:
    backend, rank = problem.backend, len(problem.shape)
    fitted = {**constants(f"auto_{rank}d"), "dct": dct_matrix(BLOCK_SIDE[rank])}
    return (
        {name: backend.asarray(values) for name, values in fitted.items() if name != "schedule"},
        Blur(backend, problem.blur.psf, (NOISE_GRID[rank],) * rank),
        backend.asarray(band_responses(rank, NOISE_GRID[rank])),
    )
