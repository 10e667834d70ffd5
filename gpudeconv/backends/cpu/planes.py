"""One undecimated level over the last two axes, a row at a time, with its bands held only in scratch rows.

A task is one row. Scratch rows are `pitch` apart, and start `margin` in, to leave room for their periodic extension on
either side. The details are called across, down and diagonal, in the order of a `Frame`'s bands.
"""

import numpy as np

from .batching import kernel
from .filter_bank import accumulate, adjoint_pair, extend, filter_pair, row_margin, split_across, wrap
from .shrinkage import shrunk, update_run
from .simd import LANES, Flat, inline, load_some, routine, splat, store, store_some


def scratch_size(width: int, taps: np.ndarray, dilation: int) -> int:
    """The values of scratch that suffice for each kernel here. `shrink` needs most, for its ring."""
    return (8 + taps.size) * (width + LANES + 2 * row_margin.py_func(taps, dilation, 0))


@inline
def _layout(width: int, taps: Flat, dilation: int) -> tuple[int, int, int]:
    """The margin and the pitch of scratch rows, and the distance from a filter's first tap to its last."""
    margin = row_margin(taps, dilation, 0)
    pitch = -(-width // LANES) * LANES + 2 * margin
    reach = (taps.size // 2 - 1) * dilation
    return margin, pitch, reach


@routine
def _split_vertically(
    x: Flat, row: int, height: int, width: int, taps: Flat, dilation: int, work: Flat, at: int
) -> None:
    """Fill the scratch rows at `at` and after it with one row's vertical low-pass and high-pass, extended."""
    _, pitch, reach = _layout(width, taps, dilation)
    slice_at = row // height * height * width
    split_across(x, slice_at, height, width, row % height, dilation, width, taps, work, at, work, at + pitch)
    extend(work, at, width, np.intp(0), reach)
    extend(work, at + pitch, width, np.intp(0), reach)


@kernel
def lowpass(
    x: Flat, out: Flat, height: int, width: int, taps: Flat, dilation: int, work: Flat, start: int, stop: int
) -> None:
    """The low-pass band alone."""
    margin, _, _ = _layout(width, taps, dilation)
    for row in range(start, stop):
        _split_vertically(x, row, height, width, taps, dilation, work, margin)
        for i in range(0, width, LANES):
            smooth, _across = filter_pair(work, margin + i, dilation, taps)
            store_some(out, row * width + i, width - i, smooth)


@kernel
def update(
    push: Flat,
    low: Flat,
    current: Flat,
    previous: Flat,
    penalties: Flat,
    details_at: int,
    numbers: Flat,
    kind: int,
    power: float,
    height: int,
    width: int,
    taps: Flat,
    dilation: int,
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """Split `push`, write its low-pass band to `low`, and do `update_run` with its three details.

    `numbers` holds the momentum and the three thresholds. In `current` and `previous` the details start at
    `details_at`. Scratch holds a row's two vertical bands, and then its three details.
    """
    margin, pitch, _ = _layout(width, taps, dilation)
    detail_rows = margin + 2 * pitch
    momentum = numbers[0]
    thresholds = numbers[1:]
    for row in range(start, stop):
        _split_vertically(push, row, height, width, taps, dilation, work, margin)
        for i in range(0, width, LANES):
            smooth, across = filter_pair(work, margin + i, dilation, taps)
            down, diagonal = filter_pair(work, margin + pitch + i, dilation, taps)
            store_some(low, row * width + i, width - i, smooth)
            store(work, detail_rows + i, across)
            store(work, detail_rows + pitch + i, down)
            store(work, detail_rows + 2 * pitch + i, diagonal)
        for band in range(3):
            push_at = detail_rows + band * pitch
            at = details_at + band * push.size + row * width
            threshold = thresholds[band]
            penalties[row] += update_run(work, push_at, current, previous, at, width, momentum, kind, threshold, power)


@kernel
def merge(
    low: Flat,
    details: Flat,
    out: Flat,
    starts: tuple[int, int],
    height: int,
    width: int,
    taps: Flat,
    dilation: int,
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """Merge a low-pass band and three consecutive details, which lie at `starts` in their arrays.

    Scratch holds two rows that are merged vertically: the horizontal low-pass and the horizontal high-pass.
    """
    margin, pitch, reach = _layout(width, taps, dilation)
    tap_count = taps.size // 2
    low_at, details_at = starts
    low = low[low_at:]
    details = details[details_at:]
    for row in range(start, stop):
        for k in range(tap_count):
            at = wrap(row - k * dilation, height) * width
            down_at = out.size + at
            diagonal_at = 2 * out.size + at
            low_tap = taps[k]
            high_tap = taps[tap_count + k]
            accumulate(low, at, details, down_at, low_tap, high_tap, work, margin, width, k > 0)
            accumulate(details, at, details, diagonal_at, low_tap, high_tap, work, margin + pitch, width, k > 0)
        extend(work, margin, width, reach, np.intp(0))
        extend(work, margin + pitch, width, reach, np.intp(0))
        for i in range(0, width, LANES):
            merged = adjoint_pair(work, margin + i, margin + pitch + i, dilation, taps)
            store_some(out, row * width + i, width - i, merged)


@routine
def _shrink_row(
    x: Flat,
    guide: Flat,
    coarse: Flat,
    row: int,
    lowpass_kind: int,
    kind: int,
    thresholds: Flat,
    power: float,
    height: int,
    width: int,
    taps: Flat,
    dilation: int,
    work: Flat,
    target: int,
) -> None:
    """Leave at `target` and after it one row's vertical low-pass and high-pass, each shrunk in its two bands.

    It uses six scratch rows: those two, the guide's two, and the two shrunk bands of one of them.
    """
    margin, pitch, reach = _layout(width, taps, dilation)
    _split_vertically(x, row, height, width, taps, dilation, work, margin)
    if guide.size:
        _split_vertically(guide, row, height, width, taps, dilation, work, margin + 2 * pitch)
    low_at = margin + 4 * pitch
    high_at = margin + 5 * pitch
    for half in range(2):
        at = margin + half * pitch
        low_kind = kind if half else lowpass_kind
        low_threshold = splat(x, thresholds[2 * half])
        high_threshold = splat(x, thresholds[2 * half + 1])
        for i in range(0, width, LANES):
            low, high = filter_pair(work, at + i, dilation, taps)
            low_guide, high_guide = filter_pair(work, at + 2 * pitch + i, dilation, taps) if guide.size else (low, high)
            if half == 0 and coarse.size:
                store(work, low_at + i, load_some(coarse, row * width + i, width - i))
            else:
                store(work, low_at + i, shrunk(low_kind, low, low_guide, low_threshold, power))
            store(work, high_at + i, shrunk(kind, high, high_guide, high_threshold, power))
        extend(work, low_at, width, reach, np.intp(0))
        extend(work, high_at, width, reach, np.intp(0))
        for i in range(0, width, LANES):
            store(work, target + half * pitch + i, adjoint_pair(work, low_at + i, high_at + i, dilation, taps))


@kernel
def shrink(
    x: Flat,
    guide: Flat,
    coarse: Flat,
    out: Flat,
    lowpass_kind: int,
    kind: int,
    thresholds: Flat,
    power: float,
    height: int,
    width: int,
    taps: Flat,
    dilation: int,
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """Split, shrink the four bands by their `thresholds`, and merge. `coarse`, if given, replaces the low-pass band.

    Rows `dilation` apart form a chain, so a ring as deep as the filter holds all that the merge needs. It lies in
    scratch after the rows of `_shrink_row`, and has two rows for each link.
    """
    margin, pitch, reach = _layout(width, taps, dilation)
    tap_count = taps.size // 2
    ring = margin + 6 * pitch
    for z in range(start // height, -(-stop // height)):
        rows_before = z * height
        first_row = max(start - rows_before, 0)
        stop_row = min(stop - rows_before, height)
        for chain_start in range(first_row, min(first_row + dilation, stop_row)):
            for link, row in enumerate(range(chain_start - reach, stop_row, dilation)):
                source_row = rows_before + wrap(row, height)
                target = ring + link % tap_count * 2 * pitch
                _shrink_row(
                    x,
                    guide,
                    coarse,
                    source_row,
                    lowpass_kind,
                    kind,
                    thresholds,
                    power,
                    height,
                    width,
                    taps,
                    dilation,
                    work,
                    target,
                )
                if row >= chain_start:  # the links before it only fill the ring
                    out_at = (rows_before + row) * width
                    for k in range(tap_count):
                        at = ring + (link - k) % tap_count * 2 * pitch
                        accumulate(work, at, work, at + pitch, taps[k], taps[tap_count + k], out, out_at, width, k > 0)
