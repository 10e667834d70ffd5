"""The runs of Richardson-Lucy whose states a blend chooses among.

A run's *state* is a list of its estimate and the point ahead of it, from which the next step is taken. Only that list
may hold them, so that each step frees those of the last.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ...arrays.types import Array
from ...backends.terms import momentum_at
from ..lucy_stacks import deflated_step, dehazed, longest_stride
from ..lucy_steps import STRIDE, Lucy
from .levels import Levels

_DEHAZING_STEPS = 56  # at half the size, before a stack's first run; set by hand


class Run(NamedTuple):
    """How long a run is, and how it is smoothed."""

    early: int  # steps to the first candidate
    late: int  # steps from there to the second
    smoothing: float  # in roots of photons, for each step and unit of stride
    every: int = 1  # steps from one smoothing to the next
    head_start: int = 6  # the momentum starts as if so many steps had been taken

    @property
    def steps(self) -> int:
        return self.early + self.late


class Snapshots(NamedTuple):
    """A run's estimates part of the way and at its end."""

    early: Array
    late: Array


class _Pace(NamedTuple):
    """How one step is taken."""

    step: int  # from 1
    momentum: float
    threshold: Array | None  # of its smoothing, if it smooths


def snapshots_of(run: Run, levels: Levels, estimate: Array | None, steps: Iterable[int]) -> Snapshots:
    """Run Richardson-Lucy, afresh or from an estimate.

    Afresh, the snapshots are the light above the image's floor. From an estimate they are that above its base.
    """
    problem = levels.problem
    is_stack = len(problem.shape) == 3
    stride = longest_stride(problem.blur) if is_stack else STRIDE
    advance = deflated_step if is_stack else Lucy.step
    smoothing = levels.strength * run.smoothing * run.every * levels.photon

    lucy, state = _started(levels, estimate, stride)
    if is_stack and estimate is None:
        state = _dehazed(run, lucy, _estimate_in(state), smoothing)
    for pace in _paced(run, steps, smoothing * stride):
        advance(lucy, state, pace.momentum, pace.threshold)
        if pace.step == run.early:
            early = _estimate_in(state)
    return Snapshots(early, late=_estimate_in(state))


def _started(levels: Levels, estimate: Array | None, stride: float) -> tuple[Lucy, list[Array]]:
    """The iteration and its first state."""
    start, blurred_base = _start_of(levels, estimate)
    lucy = Lucy.of(levels.problem, levels.zero, levels.floor, stride, blurred_base)
    return lucy, [start, start]


def _start_of(levels: Levels, estimate: Array | None) -> tuple[Array, Array | None]:
    """The light that a run starts from, which is at least one unit, and the blur of its base if it has one."""
    problem = levels.problem
    backend = problem.backend
    unit = levels.unit()
    if estimate is None:
        start = backend.rescale(levels.mean(problem.observed, 1), -levels.floor, 1.0)
        return backend.xp.maximum(start, unit), None
    base = levels.base(levels.sky(estimate, unit), estimate, unit)
    start = backend.combine(1.0, estimate, -1.0, base)
    start = backend.xp.maximum(start, unit)
    return start, problem.blur.forward(base)


def _dehazed(run: Run, lucy: Lucy, start: Array, smoothing: Array) -> list[Array]:
    """A stack's first state, after a run at half the size. Cells twice as wide halve the penalty on a slope."""
    paces = _paced(run, range(1, _DEHAZING_STEPS + 1), smoothing * (STRIDE / 2))
    start = dehazed(lucy, start, ((pace.momentum, pace.threshold) for pace in paces))
    return [start, start]


def _paced(run: Run, steps: Iterable[int], threshold: Array) -> Iterator[_Pace]:
    for step in steps:
        smooths = step % run.every == 0
        yield _Pace(step, momentum_at(run.head_start + step), threshold if smooths else None)


def _estimate_in(state: list[Array]) -> Array:
    estimate, _ahead = state
    return estimate
