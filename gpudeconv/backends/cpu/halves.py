"""Between a stack and its copy of half the size. `shape` is the smaller one's, and a task is a row of that."""

from ...arrays.types import Shape
from ..terms import LEAST_CHANGE, LEAST_COUNT, MOST_CHANGE
from .batching import kernel
from .filter_bank import wrap
from .pointwise import led
from .simd import (
    LANES,
    Flat,
    Vec,
    evens,
    inline,
    load,
    load_some,
    maximum,
    minimum,
    odds,
    splat,
    store,
    store_some,
    zip_first,
    zip_second,
)


def scratch_size(shape: Shape) -> int:
    return 3 * shape[2] + 4 * LANES


@inline
def _large_row(task: int, corner: int, shape: Shape) -> int:
    """Where one of a task's four rows starts."""
    _, height, width = shape
    return ((2 * (task // height) + corner // 2) * 2 * height + 2 * (task % height) + corner % 2) * 2 * width


@inline
def _term(x: Flat, times: Flat, over: Flat, at: int, count: int) -> Vec:
    value = load_some(x, at, count) * load_some(times, at, count) if times.size else load_some(x, at, count)
    return value / load_some(over, at, count) if over.size else value


@kernel
def halved(x: Flat, times: Flat, over: Flat, out: Flat, shape: Shape, start: int, stop: int) -> None:
    width = shape[2]
    for task in range(start, stop):
        top, bottom = _large_row(task, 0, shape), _large_row(task, 2, shape)
        for i in range(0, width, LANES):
            a = b = splat(x, 0)
            for row in (top, top + 2 * width, bottom, bottom + 2 * width):
                a += _term(x, times, over, row + 2 * i, 2 * (width - i))
                b += _term(x, times, over, row + 2 * i + LANES, 2 * (width - i) - LANES)
            store_some(out, task * width + i, width - i, 0.125 * (evens(a, b) + odds(a, b)))


@inline
def _interpolate(x: Flat, task: int, corner: int, shape: Shape, work: Flat) -> None:
    """Leave one of a task's four rows at the start of scratch."""
    depth, height, width = shape
    z, y, line = task // height, task % height, 2 * width + 2 * LANES
    beyond, beside = wrap(z + corner // 2 * 2 - 1, depth), wrap(y + corner % 2 * 2 - 1, height)
    for i in range(0, width, LANES):
        own, left = load_some(x, task * width + i, width - i), width - i
        near = load_some(x, (z * height + beside) * width + i, left)
        near += load_some(x, (beyond * height + y) * width + i, left)
        far = load_some(x, (beyond * height + beside) * width + i, left)
        store(work, line + 1 + i, (9 * own + 3 * near + far) * (1 / 64))
    work[line], work[line + width + 1] = work[line + width], work[line + 1]
    for i in range(0, width, LANES):
        own = 3 * load(work, line + 1 + i)
        even, odd = own + load(work, line + i), own + load(work, line + 2 + i)
        store(work, 2 * i, zip_first(even, odd))
        store(work, 2 * i + LANES, zip_second(even, odd))


@kernel
def doubled(x: Flat, out: Flat, shape: Shape, work: Flat, start: int, stop: int) -> None:
    for task in range(start, stop):
        for corner in range(4):
            _interpolate(x, task, corner, shape, work)
            row = _large_row(task, corner, shape)
            for i in range(0, 2 * shape[2], LANES):
                store_some(out, row + i, 2 * shape[2] - i, load(work, i))


@kernel
def deflated_step(
    ahead: Flat, correction: Flat, scale: Flat, smooth: Flat, previous: Flat, estimate: Flat, further: Flat,
    numbers: Flat, shape: Shape, work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    momentum = numbers[0]
    for task in range(start, stop):
        for corner in range(4):
            _interpolate(smooth, task, corner, shape, work)
            row = _large_row(task, corner, shape)
            for i in range(0, 2 * shape[2], LANES):
                at, left = row + i, 2 * shape[2] - i
                change = 1 + load_some(scale, at, left) * load_some(correction, at, left) - load(work, i)
                new = load_some(ahead, at, left) * minimum(maximum(change, LEAST_CHANGE), MOST_CHANGE)
                new = maximum(new, LEAST_COUNT)
                store_some(estimate, at, left, new)
                store_some(further, at, left, led(new, load_some(previous, at, left), momentum))
