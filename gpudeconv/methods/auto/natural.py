"""`auto` for photographs: a regularised inverse and block-DCT shrinkage in turn, with fitted constants.

`schedule` works out each stage's settings. `fitting/model.py` is the same computation with the constants left free.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from ...arrays.types import Array, Shape
from ...backends.block_dct import BLOCK_SIDE
from ...backends.calls import Later
from ...backends.protocol import Backend
from ...backends.terms import DataTerm, spread
from ...estimation.sample import over_blocks
from ...model.blur import gaussian_response
from ...wavelets.block_dct import stage_offset
from ..base import Method, option, strength_option
from ..problem import Problem, Solution
from ..progress import Progress
from .schedule import Schedule, Stage, schedule_for, stage_count, stages_of

_MIXING_WIDTH = 1.25  # in half blocks: how far an inverse filter mixes the noise of neighbours; set by hand

# The places in a *state*. It is a list that is changed in place, so that each stage frees what the last one made.
_ESTIMATE = 0
_PREVIOUS = 1  # the estimate before it
_NOISY = 2  # the estimate before it was shrunk


@dataclass(frozen=True)
class Natural(Method):
    """The prior for natural scenes, which is the first pass of `auto`."""

    name = "auto"
    uneven_noise: ClassVar[float] = 10.0
    strength: float = strength_option()
    nonnegative: bool = option(False, bool, "keep the estimate at or above zero")

    def grid_multiple(self, rank: int) -> int:
        return BLOCK_SIDE[rank]

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        schedule = schedule_for(problem, self.strength)
        steps = progress.count(stage_count(len(problem.shape)))
        return Solution(Later(refined, problem.sent, schedule, self.nonnegative, steps), steps.count)


def refined(problem: Problem, schedule: Schedule, nonnegative: bool, steps: Iterator[int]) -> Array:
    """Run a schedule's stages, starting from the problem's image."""
    backend = problem.backend
    rank = len(problem.shape)
    stages = stages_of(problem, schedule)
    log_variance = _log_variance_by_block(problem, schedule.least_variance)
    no_light = -problem.with_trend(spread(-problem.zero, problem.observed)) if nonnegative else None
    state = [problem.observed, problem.observed, problem.observed]
    for step in steps:
        offset = stage_offset(rank, step - 1)
        advance(backend, problem.data, problem.blur.roughness, state, stages[step - 1], offset, log_variance)
        if nonnegative:
            state[_ESTIMATE] = backend.xp.maximum(state[_ESTIMATE], no_light)
    return state[_ESTIMATE]


def polished(problem: Problem, schedule: Schedule, estimate: Array, steps: Iterator[int]) -> Array:
    """Run a schedule's stages, starting from another method's estimate."""
    transformed = problem.blur.transformed(_completed_by(problem, estimate))
    problem = problem._replace(observed=estimate, variance=None, transformed=transformed)
    return refined(problem, schedule, False, steps)


def _completed_by(problem: Problem, estimate: Array) -> Array:
    """The image, with the estimate's blur in place of what was not seen.

    The stages take the blur as uniform, so under a field the image is corrected by the difference that this makes.
    """
    backend = problem.backend
    uniformly_blurred = backend.filter(estimate, problem.blur.transfer)
    return backend.combine(1.0, uniformly_blurred, 1.0, problem.misfit(estimate))


def advance(
    backend: Backend,
    data: DataTerm,
    roughness: Array,
    state: list[Array],
    stage: Stage,
    offset: Shape,
    log_variance: Array | None,
) -> None:
    """Take the state through one stage: towards the data, and then through the shrinkage of blocks at an offset."""
    state[_NOISY] = _towards_data(backend, data, roughness, state, stage)
    state[_PREVIOUS] = state[_ESTIMATE]
    precision = None
    if log_variance is not None:
        precision = backend.xp.exp(backend.rescale(log_variance, 0.0, -stage.unevenness))
    state[_ESTIMATE] = backend.shrink_blocks(state[_NOISY], stage.rule, offset, precision)


def _towards_data(backend: Backend, data: DataTerm, roughness: Array, state: list[Array], stage: Stage) -> Array:
    """The regularised inverse that stays near a point ahead of the estimate.

    What the last shrinkage removed, noisy - estimate, is fed back: it is taken from that point and added to the result.
    """
    estimate, previous, noisy = state
    ahead = (stage.on_estimate, estimate, stage.on_previous, previous, stage.on_noisy, noisy)
    fed_back = (stage.feedback, noisy, stage.on_noisy, estimate)
    return backend.inverse_step(ahead, data, stage.gradient_penalty, roughness, stage.flat_penalty, fed_back)


def _log_variance_by_block(problem: Problem, least: Array | None) -> Array | None:
    """The logarithm of the noise's variance in each block, or None if the noise is even.

    It is worked out in cells of half a block. A block's middle is about that of its second cell along each axis.
    """
    variance = problem.variance
    if variance is None or least is None:
        return None
    backend = problem.backend
    xp = backend.xp
    rank = len(problem.shape)
    cell_side = BLOCK_SIDE[rank] // 2
    cells = over_blocks(xp.sum, variance[:, None], cell_side)[:, 0] / cell_side**rank
    cells = backend.filter(cells, gaussian_response(backend, tuple(cells.shape[1:]), _MIXING_WIDTH))
    cells = xp.log(xp.maximum(cells, spread(least, variance)))
    return xp.roll(cells, (-1,) * rank, tuple(range(1, rank + 1)))
