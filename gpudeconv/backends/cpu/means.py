"""A symmetric filter along one periodic axis, of which only a run of outputs is kept.

Scratch holds the inputs that a task's outputs draw on.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple

from ...arrays.types import Shape
from ..means import narrowest_first
from ..terms import TINY, Box, MeanOf
from . import simd
from .batching import kernel
from .filter_bank import wrap
from .simd import LANES, Flat, Vec, broadcast, inline, load, load_some, prefetch, store, store_some

_WIDTH = 4 * LANES  # of a task, across the axis
_RUN = 128  # the outputs of a task, along the axis

_MAGNITUDE = int(MeanOf.MAGNITUDE)
_ROOT = int(MeanOf.ROOT)


class Pass(NamedTuple):
    """One call of `along_axis`."""

    shape: Shape  # of a plane of its result
    tasks: int
    scratch: int
    geometry: tuple[int, int, int, int]  # its arguments `length`, `inner`, `first` and `count`


@lru_cache(maxsize=256)
def passes(shape: Shape, box: Box, tap_count: int) -> list[Pass]:
    """The passes that leave a box of a plane's local mean. The axis on which the box is narrowest is first."""
    planned = []
    for axis in narrowest_first(shape, box):
        first, stop = box[axis]
        count = stop - first
        length = shape[axis]
        inner = prod(shape[axis + 1 :])
        tasks = prod(shape[:axis])
        if inner > 1:
            tasks *= -(-count // _RUN) * -(-inner // _WIDTH)
        shape = (*shape[:axis], count, *shape[axis + 1 :])
        scratch = (_RUN + 2 * tap_count) * _WIDTH + count
        planned.append(Pass(shape, tasks, scratch, (length, inner, first, count)))
    return planned


@inline
def _input(x: Flat, less: Flat, kind: int, at: int, count: int) -> Vec:
    """A vector of x - less, or of the function of it that a `MeanOf` names."""
    value = load_some(x, at, count) - load_some(less, at, count) if less.size else load_some(x, at, count)
    if kind == _ROOT:
        return simd.sqrt(simd.magnitude(value) + TINY)
    if kind == _MAGNITUDE:
        return simd.magnitude(value)
    return value


@inline
def _filter_four(work: Flat, at: int, step: int, taps: Flat, out: Flat, out_at: int, count: int) -> None:
    """Filter four neighbouring vectors, whose taps run from the middle outwards, `step` apart.

    Each side has its sums, to hide their latency: a to d for the middle and the inputs before, e to h for those after.
    """
    tap = broadcast(taps, 0)
    a = tap * load(work, at)
    b = tap * load(work, at + LANES)
    c = tap * load(work, at + 2 * LANES)
    d = tap * load(work, at + 3 * LANES)
    e = f = g = h = simd.splat(work, 0)
    for k in range(1, taps.size):
        tap = broadcast(taps, k)
        before = at - k * step
        after = at + k * step
        a += tap * load(work, before)
        b += tap * load(work, before + LANES)
        c += tap * load(work, before + 2 * LANES)
        d += tap * load(work, before + 3 * LANES)
        e += tap * load(work, after)
        f += tap * load(work, after + LANES)
        g += tap * load(work, after + 2 * LANES)
        h += tap * load(work, after + 3 * LANES)
    for k, value in enumerate((a + e, b + f, c + g, d + h)):
        store_some(out, out_at + k * LANES, count - k * LANES, value)


@kernel
def along_axis(
    x: Flat,
    less: Flat,
    kind: int,
    out: Flat,
    taps: Flat,
    length: int,
    inner: int,
    first: int,
    count: int,
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """Filter the middle axis of a plane shaped (outer, length, inner), and keep `count` outputs from the `first`.

    If `inner` is 1, a task is a row. Otherwise it is `_RUN` outputs in each of `_WIDTH` columns.
    """
    reach = taps.size - 1
    tasks_across = -(-inner // _WIDTH)
    tasks_along = -(-count // _RUN)
    for task in range(start, stop):
        if inner == 1:
            copied = 0
            while copied < count + 2 * reach:  # a piece at a time, up to where the row wraps round
                source = wrap(first - reach + copied, length)
                piece = min(length - source, count + 2 * reach - copied)
                for i in range(0, piece, LANES):
                    store(work, copied + i, _input(x, less, kind, task * length + source + i, piece - i))
                copied += piece
            for i in range(0, count, _WIDTH):
                _filter_four(work, reach + i, 1, taps, out, task * count + i, count - i)
            continue
        outer = task // (tasks_across * tasks_along)
        top = task // tasks_across % tasks_along * _RUN
        column = task % tasks_across * _WIDTH
        rows = min(_RUN, count - top)
        for row in range(rows + 2 * reach):
            at = (outer * length + wrap(first + top - reach + row, length)) * inner + column
            for i in range(0, _WIDTH, LANES):
                prefetch(x, at + _WIDTH + i)
                prefetch(less, at + _WIDTH + i if less.size else 0)
                store(work, row * _WIDTH + i, _input(x, less, kind, at + i, inner - column - i))
        for row in range(rows):
            out_at = (outer * count + top + row) * inner + column
            _filter_four(work, (row + reach) * _WIDTH, _WIDTH, taps, out, out_at, inner - column)
