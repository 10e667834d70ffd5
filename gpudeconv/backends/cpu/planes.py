"""One undecimated level over the last two axes, a row at a time, with its bands held only in scratch rows.

A task is one row. Scratch rows are `pitch` apart, and start `margin` in, to leave room for their
periodic extension on either side.
"""

import numpy as np

from .batching import kernel
from .filter_bank import accumulate, adjoint_pair, extend, filter_pair, row_margin, split_across, wrap
from .pointwise import shrunk, update_run
from .simd import LANES, Flat, inline, load_some, routine, splat, store, store_some


def scratch_size(width: int, taps: np.ndarray, dilation: int) -> int:
    return (8 + taps.size) * (width + LANES + 2 * row_margin.py_func(taps, dilation, 0))


@inline
def _layout(width: int, taps: Flat, dilation: int) -> tuple[int, int, int]:
    margin = row_margin(taps, dilation, 0)
    return margin, -(-width // LANES) * LANES + 2 * margin, (taps.size // 2 - 1) * dilation


@routine
def _split_vertically(
    x: Flat, row: int, height: int, width: int, taps: Flat, dilation: int, work: Flat, at: int
) -> None:
    """Fill the scratch rows at `at` and after it with one row's vertical low-pass and high-pass, extended."""
    _, pitch, reach = _layout(width, taps, dilation)
    origin = row // height * height * width
    split_across(x, origin, height, width, row % height, dilation, width, taps, work, at, work, at + pitch)
    extend(work, at, width, np.intp(0), reach)
    extend(work, at + pitch, width, np.intp(0), reach)


@kernel
def lowpass(
    x: Flat, out: Flat, height: int, width: int, taps: Flat, dilation: int, work: Flat, start: int, stop: int
) -> None:
    margin, _, _ = _layout(width, taps, dilation)
    for row in range(start, stop):
        _split_vertically(x, row, height, width, taps, dilation, work, margin)
        for i in range(0, width, LANES):
            store_some(out, row * width + i, width - i, filter_pair(work, margin + i, dilation, taps)[0])


@kernel
def update(
    push: Flat, low: Flat, current: Flat, previous: Flat, sums: Flat, first: int, numbers: Flat, kind: int,
    power: float, height: int, width: int, taps: Flat, dilation: int, work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    """`numbers` holds the momentum and the three thresholds. The details start at `first`."""
    margin, pitch, _ = _layout(width, taps, dilation)
    details, momentum, thresholds = margin + 2 * pitch, numbers[0], numbers[1:]
    for row in range(start, stop):
        _split_vertically(push, row, height, width, taps, dilation, work, margin)
        for i in range(0, width, LANES):
            smooth, across = filter_pair(work, margin + i, dilation, taps)
            down, diagonal = filter_pair(work, margin + pitch + i, dilation, taps)
            store_some(low, row * width + i, width - i, smooth)
            store(work, details + i, across)
            store(work, details + pitch + i, down)
            store(work, details + 2 * pitch + i, diagonal)
        for band in range(3):
            at = first + band * push.size + row * width
            sums[row] += update_run(
                work, details + band * pitch, current, previous, at, width, momentum, kind, thresholds[band], power
            )


@kernel
def merge(
    low: Flat, details: Flat, out: Flat, starts: tuple[int, int], height: int, width: int, taps: Flat, dilation: int,
    work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    margin, pitch, reach = _layout(width, taps, dilation)
    length, size, low, details = taps.size // 2, out.size, low[starts[0] :], details[starts[1] :]
    for row in range(start, stop):
        for k in range(length):
            at, low_tap, high_tap = wrap(row - k * dilation, height) * width, taps[k], taps[length + k]
            accumulate(low, at, details, size + at, low_tap, high_tap, work, margin, width, k > 0)
            accumulate(details, at, details, 2 * size + at, low_tap, high_tap, work, margin + pitch, width, k > 0)
        extend(work, margin, width, reach, np.intp(0))
        extend(work, margin + pitch, width, reach, np.intp(0))
        for i in range(0, width, LANES):
            merged = adjoint_pair(work, margin + i, margin + pitch + i, dilation, taps)
            store_some(out, row * width + i, width - i, merged)


@routine
def _shrink_row(
    x: Flat, guide: Flat, coarse: Flat, row: int, first_kind: int, kind: int, thresholds: Flat, power: float,
    height: int, width: int, taps: Flat, dilation: int, work: Flat, to: int,
) -> None:  # fmt: skip
    """Leave at `to` and after it one row's vertical low-pass and high-pass, each shrunk in its two bands."""
    margin, pitch, reach = _layout(width, taps, dilation)
    _split_vertically(x, row, height, width, taps, dilation, work, margin)
    if guide.size:
        _split_vertically(guide, row, height, width, taps, dilation, work, margin + 2 * pitch)
    low_at, high_at = margin + 4 * pitch, margin + 5 * pitch
    for half in range(2):
        at, low_kind = margin + half * pitch, kind if half else first_kind
        low_t, high_t = splat(x, thresholds[2 * half]), splat(x, thresholds[2 * half + 1])
        for i in range(0, width, LANES):
            low, high = filter_pair(work, at + i, dilation, taps)
            low_guide, high_guide = filter_pair(work, at + 2 * pitch + i, dilation, taps) if guide.size else (low, high)
            if half == 0 and coarse.size:
                store(work, low_at + i, load_some(coarse, row * width + i, width - i))
            else:
                store(work, low_at + i, shrunk(low_kind, low, low_guide, low_t, power))
            store(work, high_at + i, shrunk(kind, high, high_guide, high_t, power))
        extend(work, low_at, width, reach, np.intp(0))
        extend(work, high_at, width, reach, np.intp(0))
        for i in range(0, width, LANES):
            store(work, to + half * pitch + i, adjoint_pair(work, low_at + i, high_at + i, dilation, taps))


@kernel
def shrink(
    x: Flat, guide: Flat, coarse: Flat, out: Flat, first_kind: int, kind: int, thresholds: Flat, power: float,
    height: int, width: int, taps: Flat, dilation: int, work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    """Rows `dilation` apart form a chain, so a ring as deep as the filter holds all that synthesis needs."""
    margin, pitch, _ = _layout(width, taps, dilation)
    length, ring = taps.size // 2, margin + 6 * pitch
    for plane in range(start // height, -(-stop // height)):
        origin = plane * height
        first, last = max(start - origin, 0), min(stop - origin, height)
        for chain in range(first, min(first + dilation, last)):
            for link, row in enumerate(range(chain - (length - 1) * dilation, last, dilation)):
                _shrink_row(
                    x, guide, coarse, origin + wrap(row, height), first_kind, kind, thresholds, power,
                    height, width, taps, dilation, work, ring + link % length * 2 * pitch,
                )  # fmt: skip
                for k in range(length if row >= chain else 0):
                    at, to = ring + (link - k) % length * 2 * pitch, (origin + row) * width
                    accumulate(work, at, work, at + pitch, taps[k], taps[length + k], out, to, width, k > 0)
