"""Two-channel filter banks along one axis, and the row routines that the plane kernels share.

`taps` holds the low-pass filter and then the high-pass one. Scratch rows have slack for a whole last vector. A plane is
seen as having the axes (outer, length, inner), of which the middle one is filtered.
"""

from typing import TypeAlias

from . import simd
from .batching import kernel
from .simd import LANES, Flat, Vec, inline, load, load_some, routine, splat, store, store_some

RUN = 4096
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
    """The index modulo the length, without a division where it is already in range."""
    return index if 0 <= index < length else index % length


@inline
def row_margin(taps: Flat, dilation: int, offset: int) -> int:
    """The room, in whole vectors, that a scratch row needs on each side for its periodic extension."""
    return (taps.size // 2 * dilation + abs(offset) + 3 * LANES) // LANES * LANES


@routine
def extend(work: Flat, at: int, length: int, before: int, after: int) -> None:
    """Continue the `length` values from `at` periodically on both sides."""
    for i in range(at + length, at + length + after):
        work[i] = work[i - length]
    for i in range(at - 1, at - before - 1, -1):
        work[i] = work[i + length]


@inline
def filter_pair(work: Flat, at: int, dilation: int, taps: Flat) -> tuple[Vec, Vec]:
    """Both filters' outputs for a vector of neighbours in a scratch row."""
    tap_count = taps.size // 2
    value = load(work, at)
    low = value * taps[0]
    high = value * taps[tap_count]
    for k in range(1, tap_count):
        value = load(work, at + k * dilation)
        low += value * taps[k]
        high += value * taps[tap_count + k]
    return low, high


@inline
def adjoint_pair(work: Flat, low_at: int, high_at: int, dilation: int, taps: Flat) -> Vec:
    """The adjoint of `filter_pair`, from two scratch rows."""
    tap_count = taps.size // 2
    low = load(work, low_at) * taps[0]
    high = load(work, high_at) * taps[tap_count]
    for k in range(1, tap_count):
        low += load(work, low_at - k * dilation) * taps[k]
        high += load(work, high_at - k * dilation) * taps[tap_count + k]
    return low + high


@routine
def split_across(
    x: Flat,
    origin: int,
    rows: int,
    pitch: int,
    first_row: int,
    dilation: int,
    count: int,
    taps: Flat,
    low: Flat,
    low_at: int,
    high: Flat,
    high_at: int,
) -> None:
    """Filter across the periodic `rows` from `origin`, starting at `first_row`, into a run of `count` for each band.

    Each sweep takes two rows, a and b, which halves the traffic. Haar needs a single sweep.
    """
    tap_count = taps.size // 2
    for k in range(0, tap_count, 2):
        partner = min(k + 1, tap_count - 1)
        partner_weight = partner - k  # 0 for the last of an odd number of taps, which has no partner
        a_at = origin + wrap(first_row + k * dilation, rows) * pitch
        b_at = origin + wrap(first_row + partner * dilation, rows) * pitch
        a_low = splat(x, taps[k])
        a_high = splat(x, taps[tap_count + k])
        b_low = splat(x, taps[partner] * partner_weight)
        b_high = splat(x, taps[tap_count + partner] * partner_weight)
        for i in range(0, count, LANES):
            remaining = count - i
            a = load_some(x, a_at + i, remaining)
            b = load_some(x, b_at + i, remaining)
            low_sum = a * a_low + b * b_low
            high_sum = a * a_high + b * b_high
            if k:
                low_sum += load_some(low, low_at + i, remaining)
                high_sum += load_some(high, high_at + i, remaining)
            store_some(low, low_at + i, remaining, low_sum)
            store_some(high, high_at + i, remaining, high_sum)


@routine
def accumulate(
    low: Flat,
    low_at: int,
    high: Flat,
    high_at: int,
    low_tap: float,
    high_tap: float,
    out: Flat,
    out_at: int,
    count: int,
    started: bool,
) -> None:
    """Add one tap's share of two runs to a third, or set it if the sum has not started."""
    for i in range(0, count, LANES):
        remaining = count - i
        share = low_tap * load_some(low, low_at + i, remaining) + high_tap * load_some(high, high_at + i, remaining)
        if started:
            share = share + load_some(out, out_at + i, remaining)
        store_some(out, out_at + i, remaining, share)


@kernel
def split_columns(x: Flat, bands: Bands, length: int, inner: int, filters: Filters, start: int, stop: int) -> None:
    """Split an axis that is not the last. A task is one run of one output row."""
    low, high = _low_and_high(bands)
    taps, stride, dilation, offset = filters
    runs = -(-inner // RUN)
    band_length = length // stride
    for task in range(start, stop):
        row = task // runs
        column = task % runs * RUN
        origin = row // band_length * length * inner + column
        at = row * inner + column
        first_row = row % band_length * stride + offset
        count = min(RUN, inner - column)
        split_across(x, origin, length, inner, first_row, dilation, count, taps, low, at, high, at)


@kernel
def merge_columns(out: Flat, bands: Bands, length: int, inner: int, filters: Filters, start: int, stop: int) -> None:
    """The adjoint of `split_columns`. A task is one run of one output row."""
    low, high = _low_and_high(bands)
    taps, stride, dilation, offset = filters
    runs = -(-inner // RUN)
    tap_count = taps.size // 2
    for task in range(start, stop):
        row = task // runs
        column = task % runs * RUN
        out_at = row * inner + column
        count = min(RUN, inner - column)
        started = False
        for k in range(tap_count):
            source_row = wrap(row % length - k * dilation - offset, length)
            if source_row % stride == 0:
                at = (row // length * length + source_row) // stride * inner + column
                accumulate(low, at, high, at, taps[k], taps[tap_count + k], out, out_at, count, started)
                started = True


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
        for i in range(0, band_length, LANES):
            at = margin + offset + i * stride
            if stride == 1:
                low_sum, high_sum = filter_pair(work, at, dilation, taps)
            else:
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
        for i in range(0, length, LANES):
            merged = adjoint_pair(work, low_at + i - offset, high_at + i - offset, dilation, taps)
            store_some(out, row * length + i, length - i, merged)
