"""`auto` for photographs: a regularised inverse and block-DCT shrinkage in turn, with fitted constants.

`fitting/model.py` is the same computation with the constants left free.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ...arrays.types import Array, Shape
from ...backends.block_dct import BLOCK_SIDE, dct_matrix
from ...backends.calls import Later, ToDevice
from ...backends.protocol import Backend
from ...backends.terms import BlockRule, DataTerm, spread
from ...caching import memoised
from ...estimation.noise_shape import NoiseShape
from ...estimation.sample import over_blocks
from ...model.blur import UniformBlur, gaussian_response
from ...wavelets.block_dct import band_responses, stage_offset
from ...wavelets.packets import separable_sums
from ..base import Method, option, strength_option
from ..problem import Problem, Solution
from ..progress import Progress
from .fitted import constants, on_device

NOISE_GRID = {1: 256, 2: 64, 3: 24}
"""The side of the coarse spectrum over which each band's noise is summed."""
UNEVENNESS = 0.7
"""The power that a stage's own is measured from."""
_MIXING_WIDTH = 1.25  # in half blocks: how far an inverse filter mixes the noise of neighbours


class Stage(NamedTuple):
    """Each plane's settings for one stage."""

    flat_penalty: Array
    gradient_penalty: Array
    ahead: Array  # the factors of the estimate, of the one before it and of its noisy form
    feedback: Array
    unevenness: Array  # the power to which each block's own noise counts
    rule: BlockRule


class Schedule(NamedTuple):
    """What the host works out for each plane. Those that make no difference are None."""

    table: Array  # for each stage
    least: Array  # variance of a pixel
    colour: Array  # of the noise
    by_band: Array  # a factor on each stage's scales
    by_unit: Array  # and a term in its biases


@dataclass(frozen=True)
class Natural(Method):
    name = "auto"
    uneven_noise: ClassVar[float] = 10.0
    strength: float = strength_option()
    nonnegative: bool = option(False, bool, "keep the estimate at or above zero")

    def grid_multiple(self, rank: int) -> int:
        return BLOCK_SIDE[rank]

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        schedule = schedule_for(problem, self.strength)
        steps = progress.count(schedule.table.values.shape[1])
        return Solution(Later(_refined, problem.sent, schedule, self.nonnegative, steps), steps.count)


def _refined(problem: Problem, schedule: Schedule, nonnegative: bool, steps: Iterator[int]) -> Array:
    backend, rank, stages = problem.backend, len(problem.shape), list(_stages(problem, schedule))
    state, variance = [problem.observed] * 3, _log_variance_by_block(problem, schedule.least)
    zero = -problem.with_trend(spread(-problem.zero, problem.observed)) if nonnegative else None
    for step in steps:
        advance(
            backend,
            problem.data,
            problem.blur.roughness,
            state,
            stages[step - 1],
            stage_offset(rank, step - 1),
            variance,
        )
        if nonnegative:
            state[0] = backend.xp.maximum(state[0], zero)
    return state[0]


def polished(problem: Problem, schedule: Schedule, estimate: Array, steps: Iterator[int]) -> Array:
    """Go on from another method's estimate, whose blur stands in for what was not seen.

    The stages take the blur as uniform, so under a field the image is corrected by the difference that this makes.
    """
    backend, blur = problem.backend, problem.blur
    filled = backend.combine(1.0, backend.filter(estimate, blur.transfer), 1.0, problem.misfit(estimate))
    problem = problem._replace(observed=estimate, variance=None, transformed=blur.transformed(filled))
    del filled
    return _refined(problem, schedule, False, steps)


def advance(
    backend: Backend, data: DataTerm, roughness: Array, state: list[Array], stage: Stage, offset: Shape, variance: Array
) -> None:
    """One stage. The state is the estimate, the one before it, and its noisy form."""
    flat, gradient, (a, b, c), feedback, unevenness, rule = stage
    # What the last shrinkage removed, noisy - estimate, is fed back on both sides of the data step.
    terms, added = (a, state[0], b, state[1], c, state[2]), (feedback, state[2], c, state[0])
    state[1:] = state[0], backend.inverse_step(terms, data, gradient, roughness, flat, added)
    del terms, added
    precision = None if variance is None else backend.xp.exp(backend.rescale(variance, 0.0, -unevenness))
    state[0] = backend.shrink_blocks(state[2], rule, offset, precision)


def _log_variance_by_block(problem: Problem, least: Array) -> Array | None:
    """A block's middle is about that of the second half block that it covers along each axis."""
    if (variance := problem.variance) is None:
        return None
    backend, rank = problem.backend, len(problem.shape)
    half, least = BLOCK_SIDE[rank] // 2, spread(least, variance)
    cells = over_blocks(backend.xp.sum, variance[:, None], half)[:, 0] / half**rank
    cells = backend.filter(cells, gaussian_response(backend, tuple(cells.shape[1:]), _MIXING_WIDTH))
    return backend.xp.roll(backend.xp.log(backend.xp.maximum(cells, least)), (-1,) * rank, tuple(range(1, rank + 1)))


def schedule_for(problem: Problem, strength: float, last: int = 0) -> Schedule:
    """Of all the stages, or of only so many of the `last`."""
    shape = problem.calibration.noise_shape
    host = {name: own[-last:] for name, own in constants(f"auto_{len(problem.shape)}d").items()}
    conditions = conditions_of(problem.calibration.contrast / strength**0.5, problem.blur.energy)
    departures = departures_of(shape if problem.variance is not None else shape._replace(growth=0))
    schedule = np.einsum("pc,scn->nsp", conditions, host["schedule"])
    schedule += np.einsum("pc,scn->nsp", departures, host["schedule_by_shape"])
    momentum, feedback, unevenness = schedule[4:]
    table = [*np.exp(schedule[:4]), 1 + momentum + feedback, -momentum, -feedback, feedback, UNEVENNESS + unevenness]
    table.append(strength + 0 * momentum)
    colour = ToDevice([shape.white, shape.coloured, shape.width]) if shape.coloured.any() else None
    by_band = by_unit = None
    if departures.any():
        logs, bias = (np.einsum("pc,scn->spn", departures, host[f"{name}_by_shape"]) for name in ("band", "first"))
        by_band, by_unit = ToDevice(np.exp(logs)), ToDevice(bias)
    return Schedule(
        ToDevice(table), None if problem.variance is None else ToDevice(shape.least), colour, by_band, by_unit
    )


def _stages(problem: Problem, schedule: Schedule) -> Iterator[Stage]:
    backend, rank = problem.backend, len(problem.shape)
    fitted, (coarse, responses, dct) = on_device(backend, f"auto_{rank}d"), _noise_model(problem.blur)
    flat, gradient, fixed, borne, *ahead, feedback, unevenness, strength = schedule.table
    fitted = {name: own[-len(flat) :] for name, own in fitted.items()}
    power, each = coarse.power, (-1, *[1] * rank)
    passed = power / (power + flat.reshape(each) + gradient.reshape(each) * coarse.roughness) ** 2
    if schedule.colour is not None:
        white, coloured, width = (backend.xp.concatenate([own] * len(flat)).reshape(each) for own in schedule.colour)
        passed = passed * (white + coloured * backend.xp.exp(-width * coarse.roughness))
    noise = borne[..., None] * separable_sums(backend, passed, responses).reshape(*borne.shape, -1)
    variance = fixed[..., None] + noise
    scale = fitted["band_factor"][:, None] / (strength[..., None] * variance)
    bias = fitted["first_bias"][:, None] + ((noise / variance)[..., None] * fitted["first_by_noise"][:, None]).sum(2)
    if schedule.by_band is not None:
        scale, bias = scale * schedule.by_band, bias + schedule.by_unit
    parts = scale, fitted["first"], bias, fitted["last"], fitted["last_bias"], fitted["direct"], fitted["window"]
    rules = (BlockRule(dct, *own) for own in zip(*parts))
    return map(Stage, flat, gradient, zip(*ahead), feedback, unevenness, rules)


def conditions_of(contrast: Array, sharpness: float) -> np.ndarray:
    """What each stage's settings are linear in: 1, the image's deviation over the noise's, and the PSF's energy."""
    conditions = np.empty((*np.shape(contrast), 3))
    conditions[..., 0], conditions[..., 1], conditions[..., 2] = 1, np.log(contrast / 30), np.log(sharpness / 0.03)
    return np.minimum(np.maximum(conditions, -3.5), (1, 4.5, 3.5))


def departures_of(shape: NoiseShape) -> np.ndarray:
    """And in these, which are 0 for plain noise: how far it comes from compression, is coloured, and grows."""
    return np.array([shape.blocky, 1 - shape.white, (1 - shape.least) * (shape.growth > 0)]).T


@memoised
def _noise_model(blur: UniformBlur) -> tuple[UniformBlur, list[Array], Array]:
    backend, rank = blur.backend, len(blur.shape)
    responses = list(map(backend.asarray, band_responses(rank, NOISE_GRID[rank])))
    return blur.on((NOISE_GRID[rank],) * rank), responses, backend.asarray(dct_matrix(BLOCK_SIDE[rank]))
