"""Kernels between a periodic stack and its copy of half the size.

`shape` is the smaller one's, and a task is a row of that. It covers four rows of the larger, its corners: two rows in
each of two slices.
"""

from ...arrays.types import Shape
from ..terms import LEAST_CHANGE, LEAST_COUNT, MOST_CHANGE
from .batching import kernel
from .filter_bank import wrap
from .pointwise import extrapolated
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


def scratch_size(width: int) -> int:
    """The values of scratch for a large row, and then a small one of `width` with a wrapped value at each end."""
    return 3 * width + 4 * LANES


@inline
def _large_row(task: int, corner: int, shape: Shape) -> int:
    """Where one of a task's four rows starts."""
    _, height, width = shape
    z = 2 * (task // height) + corner // 2
    y = 2 * (task % height) + corner % 2
    return (z * 2 * height + y) * 2 * width


@inline
def _term(x: Flat, times: Flat, over: Flat, at: int, count: int) -> Vec:
    """A vector of x times / over, leaving out a factor that is absent."""
    value = load_some(x, at, count) * load_some(times, at, count) if times.size else load_some(x, at, count)
    return value / load_some(over, at, count) if over.size else value


@kernel
def halved(x: Flat, times: Flat, over: Flat, out: Flat, shape: Shape, start: int, stop: int) -> None:
    """The mean of x times / over in each cell of 2 × 2 × 2."""
    _, _, width = shape
    for task in range(start, stop):
        front = _large_row(task, 0, shape)
        back = _large_row(task, 2, shape)
        for i in range(0, width, LANES):
            remaining = width - i
            left = right = splat(x, 0)
            for row_at in (front, front + 2 * width, back, back + 2 * width):
                left += _term(x, times, over, row_at + 2 * i, 2 * remaining)
                right += _term(x, times, over, row_at + 2 * i + LANES, 2 * remaining - LANES)
            store_some(out, task * width + i, remaining, (1 / 8) * (evens(left, right) + odds(left, right)))


@inline
def _interpolate(x: Flat, task: int, corner: int, shape: Shape, work: Flat) -> None:
    """Leave one of a task's four rows at the start of scratch.

    Along each axis a value takes three parts of its cell, and one part of the nearest other.
    """
    depth, height, width = shape
    z = task // height
    y = task % height
    other_z = wrap(z + corner // 2 * 2 - 1, depth)
    other_y = wrap(y + corner % 2 * 2 - 1, height)
    small_row = 2 * width + 2 * LANES
    for i in range(0, width, LANES):
        remaining = width - i
        centre = load_some(x, task * width + i, remaining)
        adjacent = load_some(x, (z * height + other_y) * width + i, remaining)
        adjacent += load_some(x, (other_z * height + y) * width + i, remaining)
        diagonal = load_some(x, (other_z * height + other_y) * width + i, remaining)
        store(work, small_row + 1 + i, (9 * centre + 3 * adjacent + diagonal) * (1 / 64))
    work[small_row] = work[small_row + width]
    work[small_row + width + 1] = work[small_row + 1]
    for i in range(0, width, LANES):
        centre = 3 * load(work, small_row + 1 + i)
        even = centre + load(work, small_row + i)
        odd = centre + load(work, small_row + 2 + i)
        store(work, 2 * i, zip_first(even, odd))
        store(work, 2 * i + LANES, zip_second(even, odd))


@kernel
def doubled(x: Flat, out: Flat, shape: Shape, work: Flat, start: int, stop: int) -> None:
    """Interpolate linearly between the cells' middles."""
    _, _, width = shape
    for task in range(start, stop):
        for corner in range(4):
            _interpolate(x, task, corner, shape, work)
            row_at = _large_row(task, corner, shape)
            for i in range(0, 2 * width, LANES):
                store_some(out, row_at + i, 2 * width - i, load(work, i))


@kernel
def deflated_step(
    ahead: Flat,
    correction: Flat,
    scale: Flat,
    smooth: Flat,
    previous: Flat,
    estimate: Flat,
    next_ahead: Flat,
    numbers: Flat,
    shape: Shape,
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """A multiplicative step whose factor is less by `smooth`, doubled, and is bounded. Only `smooth` is small."""
    momentum = numbers[0]
    _, _, width = shape
    for task in range(start, stop):
        for corner in range(4):
            _interpolate(smooth, task, corner, shape, work)
            row_at = _large_row(task, corner, shape)
            for i in range(0, 2 * width, LANES):
                at = row_at + i
                remaining = 2 * width - i
                change = 1 + load_some(scale, at, remaining) * load_some(correction, at, remaining) - load(work, i)
                updated = load_some(ahead, at, remaining) * minimum(maximum(change, LEAST_CHANGE), MOST_CHANGE)
                updated = maximum(updated, LEAST_COUNT)
                store_some(estimate, at, remaining, updated)
                further = extrapolated(updated, load_some(previous, at, remaining), momentum)
                store_some(next_ahead, at, remaining, further)
