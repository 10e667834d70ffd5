"""Kernels that sum or compare a plane's values. Each task leaves its part of the result, and the caller joins those."""

import numpy as np

from .batching import kernel
from .pointwise import CHUNK
from .simd import (
    LANES,
    Flat,
    Vec,
    if_greater,
    inline,
    load,
    load_some,
    magnitude,
    maximum,
    minimum,
    splat,
    store,
    total,
)

LONG_CHUNK = 8 * CHUNK
"""The values in a task of `extremes`."""


@inline
def plus_diagonal(y: Flat, diagonal: Flat, x: Flat, at: int) -> Vec:
    """A vector of y + diagonal x, or of y if the diagonal is absent."""
    remaining = x.size - at
    value = load_some(y, at, remaining)
    if diagonal.size:
        return value + load_some(diagonal, at, remaining) * load_some(x, at, remaining)
    return value


@kernel
def dot(x: Flat, y: Flat, diagonal: Flat, sums: Flat, start: int, stop: int) -> None:
    """The sum of x (y + diagonal x) over each chunk."""
    for at in range(start * CHUNK, stop * CHUNK, CHUNK):
        partial = splat(x, 0)
        for i in range(at, min(at + CHUNK, x.size), LANES):
            partial += load_some(x, i, x.size - i) * plus_diagonal(y, diagonal, x, i)
        sums[at // CHUNK] = total(partial, LANES)


@kernel
def row_products(rows: Flat, others: Flat, out: Flat, width: int, start: int, stop: int) -> None:
    """The dot product of each row with each of the others. A task is one row."""
    count = others.size // width
    for row in range(start, stop):
        for other in range(count):
            partial = splat(rows, 0)
            for i in range(0, width, LANES):
                remaining = width - i
                partial += load_some(rows, row * width + i, remaining) * load_some(others, other * width + i, remaining)
            out[row * count + other] = total(partial, LANES)


@kernel
def moments(x: Flat, sums: Flat, squares: Flat, start: int, stop: int) -> None:
    """The sums of x - x[0] and of its square over each chunk, in float64.

    Taking four values at a time hides the adder's latency.
    """
    origin = np.float64(x[0])
    for task in range(start, stop):
        end = min((task + 1) * CHUNK, x.size)
        end_of_fours = end - end % 4
        plain = 0.0
        squared = 0.0
        for i in range(task * CHUNK, end_of_fours, 4):
            a = x[i] - origin
            b = x[i + 1] - origin
            c = x[i + 2] - origin
            d = x[i + 3] - origin
            plain += (a + b) + (c + d)
            squared += (a * a + b * b) + (c * c + d * d)
        for i in range(end_of_fours, end):
            plain += x[i] - origin
            squared += (x[i] - origin) ** 2
        sums[task] = plain
        squares[task] = squared


@kernel
def extremes(
    x: Flat, highs: Flat, lows: Flat, high_counts: Flat, low_counts: Flat, zero_counts: Flat, start: int, stop: int
) -> None:
    """For each lane of each `LONG_CHUNK`: its highest and lowest value, how often each occurs, and how often 0 does.

    The chunk is read a second time, from the cache. A value that is not finite shows as NaN in `highs`.
    """
    for task in range(start, stop):
        high = low = load(x, task * LONG_CHUNK)
        nan_or_zero = high_count = low_count = zero_count = splat(x, 0)
        for i in range(task * LONG_CHUNK, (task + 1) * LONG_CHUNK, LANES):
            value = load(x, i)
            high = maximum(high, value)
            low = minimum(low, value)
            zero_count += if_greater(magnitude(value), 0, 0, 1)
            nan_or_zero += value * 0
        for i in range(task * LONG_CHUNK, (task + 1) * LONG_CHUNK, LANES):
            value = load(x, i)
            high_count += if_greater(high, value, 0, 1)
            low_count += if_greater(value, low, 0, 1)
        store(highs, task * LANES, high + nan_or_zero)
        store(lows, task * LANES, low)
        store(high_counts, task * LANES, high_count)
        store(low_counts, task * LANES, low_count)
        store(zero_counts, task * LANES, zero_count)
