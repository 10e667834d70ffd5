"""Two-channel filter banks along one axis, and the row routines that the plane kernels share.

`taps` holds the low-pass filter and then the high-pass one. Scratch rows have slack for a whole last vector.
"""

from . import simd
from .batching import kernel
from .simd import LANES, Flat, Vec, inline, load, load_some, routine, splat, store, store_some

RUN = 4096  # values of the inner axis in one task
Bands = tuple[Flat, int, Flat, int]  # the low-pass and the high-pass band, each as an array and its start there
Filters = tuple[Flat, int, int, int]  # taps, stride, dilation and offset


@inline
def _pair(bands: Bands) -> tuple[Flat, Flat]:
    return bands[0][bands[1] :], bands[2][bands[3] :]


@inline
def wrap(index: int, n: int) -> int:
    return index if 0 <= index < n else index % n


@routine
def extend(row: Flat, at: int, n: int, before: int, after: int) -> None:
    """Continue the `n` values from `at` periodically on both sides."""
    for i in range(at + n, at + n + after):
        row[i] = row[i - n]
    for i in range(at - 1, at - before - 1, -1):
        row[i] = row[i + n]


@inline
def filter_pair(row: Flat, at: int, gap: int, taps: Flat) -> tuple[Vec, Vec]:
    """Both filters' outputs for a vector of neighbours in a scratch row."""
    length = taps.size // 2
    value = load(row, at)
    low, high = value * taps[0], value * taps[length]
    for k in range(1, length):
        value = load(row, at + k * gap)
        low += value * taps[k]
        high += value * taps[length + k]
    return low, high


@inline
def adjoint_pair(row: Flat, low_at: int, high_at: int, gap: int, taps: Flat) -> Vec:
    """The adjoint of `filter_pair`, from two scratch rows."""
    length = taps.size // 2
    low, high = load(row, low_at) * taps[0], load(row, high_at) * taps[length]
    for k in range(1, length):
        low += load(row, low_at - k * gap) * taps[k]
        high += load(row, high_at - k * gap) * taps[length + k]
    return low + high


@routine
def split_across(
    x: Flat, origin: int, n: int, pitch: int, first: int, dilation: int, count: int, taps: Flat,
    low: Flat, low_at: int, high: Flat, high_at: int,
) -> None:  # fmt: skip
    """Filter across the `n` rows from `origin`, starting at row `first`, into one run of `count` values each."""
    length = taps.size // 2
    for k in range(0, length, 2):  # two taps a sweep halve the traffic, and Haar needs a single one
        partner = min(k + 1, length - 1)
        a_at = origin + wrap(first + k * dilation, n) * pitch
        b_at = origin + wrap(first + partner * dilation, n) * pitch
        a_low, a_high = splat(x, taps[k]), splat(x, taps[length + k])
        b_low, b_high = splat(x, taps[partner] * (partner - k)), splat(x, taps[length + partner] * (partner - k))
        for i in range(0, count, LANES):
            a, b = load_some(x, a_at + i, count - i), load_some(x, b_at + i, count - i)
            low_sum, high_sum = a * a_low + b * b_low, a * a_high + b * b_high
            if k:
                low_sum += load_some(low, low_at + i, count - i)
                high_sum += load_some(high, high_at + i, count - i)
            store_some(low, low_at + i, count - i, low_sum)
            store_some(high, high_at + i, count - i, high_sum)


@routine
def accumulate(
    low: Flat, low_at: int, high: Flat, high_at: int, low_tap: float, high_tap: float,
    out: Flat, out_at: int, count: int, started: bool,
) -> None:  # fmt: skip
    """Add one tap's share of two runs to a third, or set it if the sum has not started."""
    for i in range(0, count, LANES):
        share = low_tap * load_some(low, low_at + i, count - i) + high_tap * load_some(high, high_at + i, count - i)
        store_some(out, out_at + i, count - i, share + load_some(out, out_at + i, count - i) if started else share)


@kernel
def split_columns(x: Flat, bands: Bands, n: int, inner: int, filters: Filters, start: int, stop: int) -> None:
    """Split the middle axis of (outer, n, inner). A task is one run of one output row."""
    (low, high), (taps, stride, dilation, offset) = _pair(bands), filters
    runs, kept = -(-inner // RUN), n // stride
    for task in range(start, stop):
        row, column = task // runs, task % runs * RUN
        origin, at = row // kept * n * inner + column, row * inner + column
        first, count = row % kept * stride + offset, min(RUN, inner - column)
        split_across(x, origin, n, inner, first, dilation, count, taps, low, at, high, at)


@kernel
def merge_columns(out: Flat, bands: Bands, n: int, inner: int, filters: Filters, start: int, stop: int) -> None:
    (low, high), (taps, stride, dilation, offset) = _pair(bands), filters
    runs, length = -(-inner // RUN), taps.size // 2
    for task in range(start, stop):
        row, column = task // runs, task % runs * RUN
        started, count = False, min(RUN, inner - column)
        for k in range(length):
            source = wrap(row % n - k * dilation - offset, n)
            if source % stride == 0:
                at = (row // n * n + source) // stride * inner + column
                accumulate(low, at, high, at, taps[k], taps[length + k], out, row * inner + column, count, started)
                started = True


@inline
def row_margin(taps: Flat, dilation: int, offset: int) -> int:
    return (taps.size // 2 * dilation + abs(offset) + 3 * LANES) // LANES * LANES


@kernel
def split_rows(x: Flat, bands: Bands, n: int, filters: Filters, work: Flat, start: int, stop: int) -> None:
    """Split the last axis. A task is one row."""
    (low, high), (taps, stride, dilation, offset) = _pair(bands), filters
    margin, kept, length = row_margin(taps, dilation, offset), n // stride, taps.size // 2
    for row in range(start, stop):
        for i in range(0, n, LANES):
            store(work, margin + i, load_some(x, row * n + i, n - i))
        extend(work, margin, n, max(-offset, 0), (length - 1) * dilation + max(offset, 0))
        for i in range(0, kept, LANES):
            at = margin + offset + i * stride
            if stride == 1:
                low_sum, high_sum = filter_pair(work, at, dilation, taps)
            else:
                low_sum = high_sum = splat(x, 0)
                for k in range(length):
                    value = simd.evens(load(work, at + k * dilation), load(work, at + k * dilation + LANES))
                    low_sum += value * taps[k]
                    high_sum += value * taps[length + k]
            store_some(low, row * kept + i, kept - i, low_sum)
            store_some(high, row * kept + i, kept - i, high_sum)


@routine
def _spread(band: Flat, at: int, kept: int, stride: int, work: Flat, to: int) -> None:
    """Copy a row to scratch, with a zero after each value if it was decimated."""
    for i in range(0, kept, LANES):
        value = load_some(band, at + i, kept - i)
        if stride == 1:
            store(work, to + i, value)
        else:
            store(work, to + 2 * i, simd.zip_first(value, 0))
            store(work, to + 2 * i + LANES, simd.zip_second(value, 0))


@kernel
def merge_rows(out: Flat, bands: Bands, n: int, filters: Filters, work: Flat, start: int, stop: int) -> None:
    (low, high), (taps, stride, dilation, offset) = _pair(bands), filters
    margin, kept = row_margin(taps, dilation, offset), n // stride
    low_at, high_at = margin, n + 3 * margin
    for row in range(start, stop):
        _spread(low, row * kept, kept, stride, work, low_at)
        _spread(high, row * kept, kept, stride, work, high_at)
        for at in (low_at, high_at):
            extend(work, at, n, (taps.size // 2 - 1) * dilation + max(offset, 0), max(-offset, 0))
        for i in range(0, n, LANES):
            merged = adjoint_pair(work, low_at + i - offset, high_at + i - offset, dilation, taps)
            store_some(out, row * n + i, n - i, merged)
