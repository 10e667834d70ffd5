"""Rows in scratch that are dealt into phases, so that one load gets the same pixel of many cells.

A cell is `step` pixels wide, and the cells start `offset` into a periodic row. Pixel p of each cell goes to phase p.
The phases lie `phase_pitch` apart, and each ends with its first cell again.
"""

from .filter_bank import wrap
from .layers import GROUP
from .simd import LANES, Flat, evens, inline, load, odds, routine, splat, store, zip_first, zip_second


@inline
def phase_pitch(cells: int) -> int:
    """Room for whole groups of cells, and one more vector."""
    return (cells + GROUP - 1) // GROUP * GROUP + LANES


@inline
def _shuffled_cells(cells: int, step: int) -> int:
    """How many cells of a row move by shuffles. The last never does, since it may wrap round."""
    return cells - 1 if step <= 4 and cells > LANES else 0


@routine
def deal_row(x: Flat, row_at: int, width: int, offset: int, step: int, work: Flat, phases_at: int) -> None:
    """Copy a row of `x` into its phases."""
    cells = width // step
    pitch = phase_pitch(cells)
    shuffled = _shuffled_cells(cells, step)
    for phase in range(step):
        for cell in range(cells // LANES * LANES, pitch, LANES):  # the spare lanes must hold ordinary numbers too
            store(work, phases_at + phase * pitch + cell, splat(work, 1))
    for cell in range(0, shuffled, LANES):
        cell = min(cell, shuffled - LANES)  # the last vector overlaps the one before
        at = phases_at + cell
        pixel_at = row_at + offset + cell * step
        # Each round of evens and odds doubles the number of phases. a and b end as the first two.
        a = load(x, pixel_at)
        b = load(x, pixel_at + LANES)
        a, b = evens(a, b), odds(a, b)
        if step == 4:
            c = load(x, pixel_at + 2 * LANES)
            d = load(x, pixel_at + 3 * LANES)
            c, d = evens(c, d), odds(c, d)
            store(work, at + 2 * pitch, odds(a, c))
            store(work, at + 3 * pitch, odds(b, d))
            a = evens(a, c)
            b = evens(b, d)
        store(work, at, a)
        store(work, at + pitch, b)
    for phase in range(step):
        for cell in range(shuffled, cells + 1):
            work[phases_at + phase * pitch + cell] = x[row_at + wrap(offset + phase + cell * step, width)]


@routine
def collect_row(work: Flat, phases_at: int, out: Flat, row_at: int, width: int, offset: int, step: int) -> None:
    """The reverse of `deal_row`: interleave the phases a, b, c and d into a row of `out`."""
    cells = width // step
    pitch = phase_pitch(cells)
    shuffled = _shuffled_cells(cells, step)
    for cell in range(0, shuffled, LANES):
        cell = min(cell, shuffled - LANES)
        at = phases_at + cell
        pixel_at = row_at + offset + cell * step
        a = load(work, at)
        b = load(work, at + pitch)
        if step == 4:
            c = load(work, at + 2 * pitch)
            d = load(work, at + 3 * pitch)
            a, c = zip_first(a, c), zip_second(a, c)
            b, d = zip_first(b, d), zip_second(b, d)
            store(out, pixel_at + 2 * LANES, zip_first(c, d))
            store(out, pixel_at + 3 * LANES, zip_second(c, d))
        store(out, pixel_at, zip_first(a, b))
        store(out, pixel_at + LANES, zip_second(a, b))
    for phase in range(step):
        for cell in range(shuffled, cells):
            out[row_at + wrap(offset + phase + cell * step, width)] = work[phases_at + phase * pitch + cell]
