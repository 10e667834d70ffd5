"""The runs of Richardson-Lucy whose states a blend chooses among."""

from collections.abc import Iterable
from typing import NamedTuple

from ...arrays.types import Array
from ...backends.terms import momentum_at
from ..lucy_stacks import deflated_step, dehazed, longest_stride
from ..lucy_steps import STRIDE, Lucy
from .levels import Levels

_DEHAZING_STEPS = 56


class Run(NamedTuple):
    early: int  # steps to the first candidate
    late: int  # and on to the second
    smoothing: float  # in roots of photons, for each step and unit of stride
    every: int = 1  # steps from one smoothing to the next
    head_start: int = 6  # the momentum starts as if so many steps had been taken

    @property
    def steps(self) -> int:
        return self.early + self.late


def states_of(run: Run, levels: Levels, estimate: Array | None, steps: Iterable[int]) -> list[Array]:
    """The early and the late one. Afresh they are above the image's floor, and from an estimate above its base."""
    problem, backend, unit = levels.problem, levels.problem.backend, levels.unit()
    if estimate is None:
        base, start = None, backend.rescale(levels.mean(problem.observed, 1), -levels.floor, 1.0)
    else:
        base = levels.base(levels.sky(estimate, unit), estimate, unit)
        start, base = backend.combine(1.0, estimate, -1.0, base), problem.blur.forward(base)
    state, smoothing = [backend.xp.maximum(start, unit)], levels.strength * run.smoothing * run.every * levels.photon
    del start, unit
    is_stack = len(problem.shape) == 3
    stride, advance = (longest_stride(problem.blur), deflated_step) if is_stack else (STRIDE, Lucy.step)
    lucy = Lucy.of(problem, levels.zero, levels.floor, stride, base)
    del base
    if is_stack and estimate is None:  # cells twice as wide halve the penalty on a slope
        paces = _paced(run, range(1, _DEHAZING_STEPS + 1), smoothing * (STRIDE / 2))
        state[0] = dehazed(lucy, state[0], (own[1:] for own in paces))
    state *= 2
    for step, momentum, threshold in _paced(run, steps, smoothing * stride):
        advance(lucy, state, momentum, threshold)
        if step == run.early:
            early = state[0]
    return [early, state[0]]


def _paced(run: Run, steps: Iterable[int], threshold: Array) -> Iterable[tuple[int, float, Array | None]]:
    """Each step with its momentum, and its threshold if it smooths."""
    return ((step, momentum_at(run.head_start + step), None if step % run.every else threshold) for step in steps)
