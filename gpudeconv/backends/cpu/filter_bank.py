"""Two-channel filter banks along one axis, and the row routines that the plane kernels share.

`taps` holds the low-pass filter and then the high-pass one. Scratch rows have slack for a whole last quad. A plane is
seen as having the axes (outer, length, inner), of which the middle one is filtered.
"""

from typing import TypeAlias

import numpy as np

from . import simd
from .batching import kernel
from .quads import QUAD, load_part, load_quad, plus, store_part, zeros
from .simd import LANES, Flat, Four, broadcast, inline, load, load_some, routine, splat, store, store_some

RUN = 1024
"""The values of the inner axis in one task."""
Bands: TypeAlias = tuple[Flat, int, Flat, int]
"""The low-pass and the high-pass band, each as an array and its start there."""
Filters: TypeAlias = tuple[Flat, int, int, int]
"""A `Bank`, as its taps, stride, dilation and offset."""


@inline
def _low_and_high(bands: Bands) -> tuple[Flat, Flat]:
    low, low_at, high, high_at = bands
    return low[low_at:], high[high_at:]


@inline
def wrap(index: int, length: int) -> int:
    """The index modulo the length, without a division where it is within one length of the range."""
    if index < 0:
        index += length
    elif index >= length:
        index -= length
    return index if 0 <= index < length else index % length


@inline
def row_margin(taps: Flat, dilation: int, offset: int) -> int:
    """The room, in whole vectors, that a scratch row needs on each side for its periodic extension."""
    return (taps.size // 2 * dilation + abs(offset) + QUAD + 2 * LANES) // LANES * LANES


@routine
def extend(work: Flat, at: int, length: int, before: int, after: int) -> None:
    """Continue the `length` values from `at` periodically on both sides, perhaps by up to a vector too far."""
    if length >= LANES:
        for i in range(at, at + after, LANES):
            store(work, i + length, load(work, i))
        for i in range(at - LANES, at - LANES - before, -LANES):
            store(work, i, load(work, i + length))
        return
    for i in range(at + length, at + length + after):
        work[i] = work[i - length]
    for i in range(at - 1, at - before - 1, -1):
        work[i] = work[i + length]


@inline
def filter_pair(work: Flat, at: int, dilation: int, taps: Flat) -> tuple[Four, Four]:
    """Both filters' outputs for a quad of neighbours in a scratch row."""
    tap_count = taps.size // 2
    low = high = zeros(work)
    for k in range(tap_count):
        values = load_quad(work, at + k * dilation)
        low = plus(low, values, broadcast(taps, k))
        high = plus(high, values, broadcast(taps, tap_count + k))
    return low, high


@inline
def adjoint_pair(work: Flat, low_at: int, high_at: int, dilation: int, taps: Flat) -> Four:
    """The adjoint of `filter_pair`, from two scratch rows."""
    tap_count = taps.size // 2
    low = high = zeros(work)
    for k in range(tap_count):
        low = plus(low, load_quad(work, low_at - k * dilation), broadcast(taps, k))
        high = plus(high, load_quad(work, high_at - k * dilation), broadcast(taps, tap_count + k))
    return plus(low, high, splat(work, 1))


@inline
def filter_across(
    x: Flat, at: int, rows: int, pitch: int, first_row: int, dilation: int, count: int, taps: Flat
) -> tuple[Four, Four]:
    """Both filters' outputs across the periodic `rows` from `at`, from `first_row` on, for up to `count` values."""
    tap_count = taps.size // 2
    low = high = zeros(x)
    for k in range(tap_count):
        values = load_part(x, at + wrap(first_row + k * dilation, rows) * pitch, count)
        low = plus(low, values, broadcast(taps, k))
        high = plus(high, values, broadcast(taps, tap_count + k))
    return low, high


@inline
def adjoint_across(
    low: Flat, high: Flat, rows: int, pitch: int, row: int, dilation: int, stride: int, count: int, taps: Flat
) -> Four:
    """The adjoint of `filter_across` at one row, for bands that keep one row in each `stride`, which is 1 or 2."""
    tap_count = taps.size // 2
    halving = stride - 1
    of_low = of_high = zeros(low)
    for k in range(tap_count):
        source_row = wrap(row - k * dilation, rows)
        if source_row & halving == 0:
            at = (source_row >> halving) * pitch
            of_low = plus(of_low, load_part(low, at, count), broadcast(taps, k))
            of_high = plus(of_high, load_part(high, at, count), broadcast(taps, tap_count + k))
    return plus(of_low, of_high, splat(low, 1))


@kernel
def split_columns(x: Flat, bands: Bands, length: int, inner: int, filters: Filters, start: int, stop: int) -> None:
    """Split an axis that is not the last.

    A task is one run of one output row. The rows of a run follow each other, so that they find its inputs in the cache.
    """
    low, high = _low_and_high(bands)
    taps, stride, dilation, offset = filters
    runs = -(-inner // RUN)
    band_length = length // stride
    for task in range(start, stop):
        outer = task // (runs * band_length)
        column = task // band_length % runs * RUN
        row = task % band_length
        origin = outer * length * inner
        at = (outer * band_length + row) * inner
        for i in range(column, min(column + RUN, inner), QUAD):
            low_sums, high_sums = filter_across(
                x, origin + i, length, inner, row * stride + offset, dilation, inner - i, taps
            )
            store_part(low, at + i, inner - i, low_sums)
            store_part(high, at + i, inner - i, high_sums)


@kernel
def merge_columns(out: Flat, bands: Bands, length: int, inner: int, filters: Filters, start: int, stop: int) -> None:
    """The adjoint of `split_columns`, with tasks in the same order."""
    low, high = _low_and_high(bands)
    taps, stride, dilation, offset = filters
    runs = -(-inner // RUN)
    for task in range(start, stop):
        outer = task // (runs * length)
        column = task // length % runs * RUN
        row = task % length
        origin = outer * (length // stride) * inner
        for i in range(column, min(column + RUN, inner), QUAD):
            at = np.uintp(origin + i)
            sums = adjoint_across(low[at:], high[at:], length, inner, row - offset, dilation, stride, inner - i, taps)
            store_part(out, (outer * length + row) * inner + i, inner - i, sums)


@kernel
def split_rows(x: Flat, bands: Bands, length: int, filters: Filters, work: Flat, start: int, stop: int) -> None:
    """Split the last axis. A task is one row, which scratch holds with its periodic extension."""
    low, high = _low_and_high(bands)
    taps, stride, dilation, offset = filters
    margin = row_margin(taps, dilation, offset)
    band_length = length // stride
    tap_count = taps.size // 2
    for row in range(start, stop):
        for i in range(0, length, LANES):
            store(work, margin + i, load_some(x, row * length + i, length - i))
        extend(work, margin, length, max(-offset, 0), (tap_count - 1) * dilation + max(offset, 0))
        for i in range(0, band_length if stride == 1 else 0, QUAD):
            low_sums, high_sums = filter_pair(work, margin + offset + i, dilation, taps)
            store_part(low, row * band_length + i, band_length - i, low_sums)
            store_part(high, row * band_length + i, band_length - i, high_sums)
        for i in range(0, band_length if stride == 2 else 0, LANES):
            at = margin + offset + 2 * i
            low_sum = high_sum = splat(x, 0)
            for k in range(tap_count):
                value = simd.evens(load(work, at + k * dilation), load(work, at + k * dilation + LANES))
                low_sum += value * taps[k]
                high_sum += value * taps[tap_count + k]
            store_some(low, row * band_length + i, band_length - i, low_sum)
            store_some(high, row * band_length + i, band_length - i, high_sum)


@routine
def _upsample(band: Flat, band_at: int, band_length: int, stride: int, work: Flat, at: int) -> None:
    """Copy a band's row to scratch, with a zero after each value if it was decimated."""
    for i in range(0, band_length, LANES):
        value = load_some(band, band_at + i, band_length - i)
        if stride == 1:
            store(work, at + i, value)
        else:
            store(work, at + 2 * i, simd.zip_first(value, 0))
            store(work, at + 2 * i + LANES, simd.zip_second(value, 0))


@kernel
def merge_rows(out: Flat, bands: Bands, length: int, filters: Filters, work: Flat, start: int, stop: int) -> None:
    """The adjoint of `split_rows`. Scratch holds a row of each band, upsampled and extended."""
    low, high = _low_and_high(bands)
    taps, stride, dilation, offset = filters
    margin = row_margin(taps, dilation, offset)
    band_length = length // stride
    reach = (taps.size // 2 - 1) * dilation
    low_at = margin
    high_at = length + 3 * margin
    for row in range(start, stop):
        _upsample(low, row * band_length, band_length, stride, work, low_at)
        _upsample(high, row * band_length, band_length, stride, work, high_at)
        for at in (low_at, high_at):
            extend(work, at, length, reach + max(offset, 0), max(-offset, 0))
        for i in range(0, length, QUAD):
            merged = adjoint_pair(work, low_at + i - offset, high_at + i - offset, dilation, taps)
            store_part(out, row * length + i, length - i, merged)
