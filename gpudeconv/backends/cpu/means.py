"""A symmetric filter along one axis, of which only a run of outputs is kept. Scratch holds what they draw on."""

from functools import lru_cache
from math import prod

from ...arrays.types import Shape
from ..means import narrowest_first
from ..terms import TINY, Box, MeanOf
from . import simd
from .batching import kernel
from .filter_bank import wrap
from .simd import LANES, Flat, Vec, broadcast, inline, load, load_some, prefetch, store, store_some

WIDTH, RUN = 4 * LANES, 128  # of a task across the axis, and along it
_MAGNITUDE, _ROOT = int(MeanOf.MAGNITUDE), int(MeanOf.ROOT)


@lru_cache(maxsize=256)
def passes(shape: Shape, box: Box, taps: int) -> list[tuple[Shape, int, int, Shape]]:
    """The result's shape, the tasks, the scratch and the last numbers of each `along_axis`. The narrowest is first."""
    found: list[tuple[Shape, int, int, Shape]] = []
    for axis in narrowest_first(shape, box):
        (first, stop), n, inner = box[axis], shape[axis], prod(shape[axis + 1 :])
        shape = (*shape[:axis], count := stop - first, *shape[axis + 1 :])
        tasks = prod(shape[:axis]) * (-(-count // RUN) * -(-inner // WIDTH) if inner > 1 else 1)
        found.append((shape, tasks, (RUN + 2 * taps) * WIDTH + count, (n, inner, first, count)))
    return found


@inline
def _source(x: Flat, less: Flat, kind: int, at: int, count: int) -> Vec:
    value = load_some(x, at, count) - load_some(less, at, count) if less.size else load_some(x, at, count)
    return (
        simd.sqrt(simd.magnitude(value) + TINY)
        if kind == _ROOT
        else simd.magnitude(value)
        if kind == _MAGNITUDE
        else value
    )


@inline
def _filtered(work: Flat, at: int, step: int, taps: Flat, out: Flat, to: int, count: int) -> None:
    """Four vectors. The taps run from the middle outwards, and each side has its own sums to hide their latency."""
    tap = broadcast(taps, 0)
    a, b, c, d = (
        tap * load(work, at),
        tap * load(work, at + LANES),
        tap * load(work, at + 2 * LANES),
        tap * load(work, at + 3 * LANES),
    )
    e = f = g = h = simd.splat(work, 0)
    for k in range(1, taps.size):
        tap, p, q = broadcast(taps, k), at - k * step, at + k * step
        a, b = a + tap * load(work, p), b + tap * load(work, p + LANES)
        c, d = c + tap * load(work, p + 2 * LANES), d + tap * load(work, p + 3 * LANES)
        e, f = e + tap * load(work, q), f + tap * load(work, q + LANES)
        g, h = g + tap * load(work, q + 2 * LANES), h + tap * load(work, q + 3 * LANES)
    for k, value in enumerate((a + e, b + f, c + g, d + h)):
        store_some(out, to + k * LANES, count - k * LANES, value)


@kernel
def along_axis(
    x: Flat, less: Flat, kind: int, out: Flat, taps: Flat, n: int, inner: int, first: int, count: int,
    work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    """Of planes shaped (outer, n, inner). If `inner` is 1, a task is a row."""
    reach, across, runs = taps.size - 1, -(-inner // WIDTH), -(-count // RUN)
    for task in range(start, stop):
        if inner == 1:
            done = 0
            while done < count + 2 * reach:
                source = wrap(first - reach + done, n)
                left = min(n - source, count + 2 * reach - done)
                for i in range(0, left, LANES):
                    store(work, done + i, _source(x, less, kind, task * n + source + i, left - i))
                done += left
            for i in range(0, count, WIDTH):
                _filtered(work, reach + i, 1, taps, out, task * count + i, count - i)
            continue
        outer, top, column = task // (across * runs), task // across % runs * RUN, task % across * WIDTH
        rows = min(RUN, count - top)
        for row in range(rows + 2 * reach):
            at = (outer * n + wrap(first + top - reach + row, n)) * inner + column
            for i in range(0, WIDTH, LANES):
                prefetch(x, at + WIDTH + i)
                prefetch(less, at + WIDTH + i if less.size else 0)
                store(work, row * WIDTH + i, _source(x, less, kind, at + i, inner - column - i))
        for row in range(rows):
            to = (outer * count + top + row) * inner + column
            _filtered(work, (row + reach) * WIDTH, WIDTH, taps, out, to, inner - column)
