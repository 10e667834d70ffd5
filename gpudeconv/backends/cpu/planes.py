"""One undecimated level over the last two axes, a row at a time, with its bands held only in scratch rows.

A task is one row. Scratch rows are `pitch` apart, and start `margin` in, to leave room for their periodic extension on
either side. The details are called across, down and diagonal, in the order of a `Frame`'s bands.
"""

import numpy as np

from .batching import kernel
from .filter_bank import adjoint_across, adjoint_pair, extend, filter_across, filter_pair, row_margin, wrap
from .quads import QUAD, load_part, load_quad, plus, store_part, store_quad, zeros
from .shrinkage import shrink_run, update_run
from .simd import Flat, broadcast, inline, routine

_WORKING_ROWS = 8  # of `_shrink_row`


def scratch_size(width: int, taps: np.ndarray, dilation: int) -> int:
    """The values of scratch that suffice for each kernel here. `shrink` needs most, for its ring."""
    return (_WORKING_ROWS + taps.size + 1) * (width + QUAD + 2 * row_margin.py_func(taps, dilation, 0))


@inline
def _layout(width: int, taps: Flat, dilation: int) -> tuple[int, int, int]:
    """The margin and the pitch of scratch rows, and the distance from a filter's first tap to its last."""
    margin = row_margin(taps, dilation, 0)
    pitch = -(-width // QUAD) * QUAD + 2 * margin
    reach = (taps.size // 2 - 1) * dilation
    return margin, pitch, reach


@routine
def _split_vertically(
    x: Flat, row: int, height: int, width: int, taps: Flat, dilation: int, work: Flat, at: int
) -> None:
    """Fill the scratch rows at `at` and after it with one row's vertical low-pass and high-pass, extended."""
    _, pitch, reach = _layout(width, taps, dilation)
    y = row % height
    for i in range(0, width, QUAD):
        low, high = filter_across(x, (row - y) * width + i, height, width, y, dilation, width - i, taps)
        store_quad(work, at + i, low)
        store_quad(work, at + pitch + i, high)
    extend(work, at, width, np.intp(0), reach)
    extend(work, at + pitch, width, np.intp(0), reach)


@routine
def _split_horizontally(work: Flat, source: int, width: int, taps: Flat, dilation: int, target: int) -> None:
    """Fill the scratch rows at `target` and after it with the low-pass and the high-pass of the one at `source`."""
    _, pitch, _ = _layout(width, taps, dilation)
    for i in range(0, width, QUAD):
        low, high = filter_pair(work, source + i, dilation, taps)
        store_quad(work, target + i, low)
        store_quad(work, target + pitch + i, high)


@kernel
def lowpass(
    x: Flat, out: Flat, height: int, width: int, taps: Flat, dilation: int, work: Flat, start: int, stop: int
) -> None:
    """The low-pass band alone. The high-pass sums are not used, and so are compiled away."""
    margin, _, reach = _layout(width, taps, dilation)
    for row in range(start, stop):
        y = row % height
        for i in range(0, width, QUAD):
            low, _high = filter_across(x, (row - y) * width + i, height, width, y, dilation, width - i, taps)
            store_quad(work, margin + i, low)
        extend(work, margin, width, np.intp(0), reach)
        for i in range(0, width, QUAD):
            smooth, _across = filter_pair(work, margin + i, dilation, taps)
            store_part(out, row * width + i, width - i, smooth)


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
        for i in range(0, width, QUAD):
            smooth, across = filter_pair(work, margin + i, dilation, taps)
            store_part(low, row * width + i, width - i, smooth)
            store_quad(work, detail_rows + i, across)
        _split_horizontally(work, margin + pitch, width, taps, dilation, detail_rows + pitch)
        for band in range(3):
            push_at = detail_rows + band * pitch
            at = details_at + band * push.size + row * width
            threshold = thresholds[band]
            penalties[row] += update_run(work, push_at, current, previous, at, width, momentum, kind, threshold, power)


@routine
def _merge_vertically(
    low: Flat, high: Flat, row: int, height: int, width: int, taps: Flat, dilation: int, work: Flat, at: int
) -> None:
    """Fill the scratch row at `at` with the vertical merge of two bands, extended.

    It sweeps along the rows of one tap at a time, since memory is slow to serve all of those at once.
    """
    _, _, reach = _layout(width, taps, dilation)
    tap_count = taps.size // 2
    for k in range(tap_count):
        row_at = wrap(row - k * dilation, height) * width
        for i in range(0, width, QUAD):
            sums = load_quad(work, at + i) if k else zeros(work)
            sums = plus(sums, load_part(low, row_at + i, width - i), broadcast(taps, k))
            store_quad(work, at + i, plus(sums, load_part(high, row_at + i, width - i), broadcast(taps, tap_count + k)))
    extend(work, at, width, reach, np.intp(0))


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
    margin, pitch, _ = _layout(width, taps, dilation)
    low_at, details_at = starts
    smooth = low[low_at:]
    across = details[details_at:]
    down = across[out.size :]
    diagonal = down[out.size :]
    for row in range(start, stop):
        _merge_vertically(smooth, down, row, height, width, taps, dilation, work, margin)
        _merge_vertically(across, diagonal, row, height, width, taps, dilation, work, margin + pitch)
        for i in range(0, width, QUAD):
            merged = adjoint_pair(work, margin + i, margin + pitch + i, dilation, taps)
            store_part(out, row * width + i, width - i, merged)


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

    It works in eight scratch rows: those two, the guide's two, and the two bands of one of each.
    """
    margin, pitch, reach = _layout(width, taps, dilation)
    _split_vertically(x, row, height, width, taps, dilation, work, margin)
    if guide.size:
        _split_vertically(guide, row, height, width, taps, dilation, work, margin + 2 * pitch)
    low_at = margin + 4 * pitch
    high_at = margin + 5 * pitch
    to_guide = 2 * pitch if guide.size else 0
    for half in range(2):
        at = margin + half * pitch
        _split_horizontally(work, at, width, taps, dilation, low_at)
        if guide.size:
            _split_horizontally(work, at + to_guide, width, taps, dilation, low_at + to_guide)
        if half == 0 and coarse.size:
            for i in range(0, width, QUAD):
                store_quad(work, low_at + i, load_part(coarse, row * width + i, width - i))
        else:
            shrink_run(work, low_at, to_guide, width, kind if half else lowpass_kind, thresholds[2 * half], power)
        shrink_run(work, high_at, to_guide, width, kind, thresholds[2 * half + 1], power)
        extend(work, low_at, width, reach, np.intp(0))
        extend(work, high_at, width, reach, np.intp(0))
        for i in range(0, width, QUAD):
            store_quad(work, target + half * pitch + i, adjoint_pair(work, low_at + i, high_at + i, dilation, taps))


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
    ring = margin + _WORKING_ROWS * pitch
    for z in range(start // height, -(-stop // height)):
        rows_before = z * height
        first_row = max(start - rows_before, 0)
        stop_row = min(stop - rows_before, height)
        for chain_start in range(first_row, min(first_row + dilation, stop_row)):
            for link, row in enumerate(range(chain_start - reach, stop_row, dilation)):
                source_row = rows_before + wrap(row, height)
                slot = link % tap_count
                target = ring + slot * 2 * pitch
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
                    for i in range(0, width, QUAD):
                        lows = work[np.uintp(ring + i) :]
                        highs = lows[np.uintp(pitch) :]
                        one = np.intp(1)
                        merged = adjoint_across(lows, highs, tap_count, 2 * pitch, slot, one, one, np.intp(QUAD), taps)
                        store_part(out, out_at + i, width - i, merged)
