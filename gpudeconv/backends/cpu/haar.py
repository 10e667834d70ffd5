"""Undecimated 2-D Haar shrinkage, all levels in one pass over the image.

Each tile goes down through its low-pass bands in scratch that stays in cache, then comes up recomputing the details
from them. Only the change that shrinkage makes is synthesised, since the frame is tight.

Scratch holds a plane for the tile and each low-pass band but the last, then one for the change, and then four rows.
"""

import numpy as np

from ..fused import MOST_HAAR_LEVELS
from .batching import kernel
from .filter_bank import wrap
from .shrinkage import shrunk
from .simd import LANES, Flat, inline, load, routine, splat, store, store_some

TILE_ROWS = 64
TILE_COLUMNS = 256

_MARGIN = 2**MOST_HAAR_LEVELS  # holds the halo, in whole vectors
_PITCH = TILE_COLUMNS + 3 * _MARGIN
_PLANE = (TILE_ROWS + 2 * _MARGIN + 1) * _PITCH
_ORIGIN = _MARGIN * _PITCH + _MARGIN  # of the tile's first pixel, within a plane
_CHANGE = _ORIGIN + MOST_HAAR_LEVELS * _PLANE

# What a row of cells gives to its left and right corners: the upper ones, and the lower ones, kept for the next row.
_UPPER_LEFT = (MOST_HAAR_LEVELS + 1) * _PLANE
_UPPER_RIGHT = _UPPER_LEFT + _PITCH
_LOWER_LEFT = _UPPER_RIGHT + _PITCH
_LOWER_RIGHT = _LOWER_LEFT + _PITCH
SCRATCH = _LOWER_RIGHT + _PITCH


@routine
def _load_tile(
    x: Flat, height: int, width: int, top: int, left: int, rows: int, columns: int, halo: int, work: Flat
) -> None:
    """Copy a tile of the periodic image, and its halo, to the first plane."""
    for row in range(-halo, rows + halo):
        source = wrap(top + row, height) * width
        at = _ORIGIN + row * _PITCH
        for i in range(-_MARGIN, columns + 2 * _MARGIN, LANES):
            if 0 <= left + i <= width - LANES:
                store(work, at + i, load(x, source + left + i))
            else:
                column = (left + i) % width
                for lane in range(LANES):
                    work[at + i + lane] = x[source + column]
                    column = column + 1 if column + 1 < width else 0


@routine
def _lowpass(work: Flat, source: int, gap: int, first_row: int, stop_row: int, columns: int) -> None:
    """Fill the plane after `source` with the means of its cells, whose corners are `gap` apart."""
    for row in range(first_row, stop_row):
        row_at = source + row * _PITCH
        for at in range(row_at - _MARGIN, row_at + columns + _MARGIN, LANES):
            below = at + gap * _PITCH
            upper = load(work, at) + load(work, at + gap)
            lower = load(work, below) + load(work, below + gap)
            store(work, at + _PLANE, 0.25 * (upper + lower))


@inline
def _level_up(
    work: Flat,
    source: int,
    gap: int,
    rows: int,
    columns: int,
    is_deepest: bool,
    kind: int,
    thresholds: Flat,
    first_band: int,
) -> None:
    """Turn the change to this level's low-pass band into the change to the band above it, in place.

    A 2 × 2 cell gives back to its four corners. The upper ones complete this row; the lower ones wait for the next row
    of the chain, `gap` further down. The sums are not divided by 4 until the end, so the thresholds are scaled to suit.
    """
    across_threshold = splat(work, 4 * thresholds[first_band])
    down_threshold = splat(work, 4 * thresholds[first_band + 1])
    diagonal_threshold = splat(work, 4 * thresholds[first_band + 2])
    zero = splat(work, 0)
    for chain_start in range(1 - 2 * gap, 1 - gap):
        for row in range(chain_start, rows, gap):
            for i in range(0, columns + _MARGIN, LANES):
                at = row * _PITCH + i - _MARGIN
                # The cell's corners, row by row.
                a = load(work, source + at)
                b = load(work, source + at + gap)
                c = load(work, source + at + gap * _PITCH)
                d = load(work, source + at + gap * _PITCH + gap)
                across = (a - b) + (c - d)
                down = (a + b) - (c + d)
                diagonal = (a - b) - (c - d)
                # From here on, the changes to the four bands.
                across = shrunk(kind, across, across, across_threshold, 1.0) - across
                down = shrunk(kind, down, down, down_threshold, 1.0) - down
                diagonal = shrunk(kind, diagonal, diagonal, diagonal_threshold, 1.0) - diagonal
                smooth = zero if is_deepest else 4 * load(work, _CHANGE + at)
                upper = smooth + down
                lower = smooth - down
                store(work, _UPPER_LEFT + i, upper + (across + diagonal) + load(work, _LOWER_LEFT + i))
                store(work, _UPPER_RIGHT + i, upper - (across + diagonal) + load(work, _LOWER_RIGHT + i))
                store(work, _LOWER_LEFT + i, lower + (across - diagonal))
                store(work, _LOWER_RIGHT + i, lower - (across - diagonal))
            for i in range(0, columns + _MARGIN, LANES):
                merged = load(work, _UPPER_LEFT + i) + load(work, _UPPER_RIGHT + i - gap)
                store(work, _CHANGE + row * _PITCH + i - _MARGIN, (1 / 16) * merged)


@kernel
def shrink(
    x: Flat, out: Flat, height: int, width: int, kind: int, thresholds: Flat, work: Flat, start: int, stop: int
) -> None:
    """Shrink the details of as many levels as there are triples of thresholds. A task is one tile.

    The rule must be soft, hard or garrote, which scale with their threshold.
    """
    levels = thresholds.size // 3
    tiles_across = -(-width // TILE_COLUMNS)
    halo = 2**levels - 1
    for task in range(start, stop):
        top = task // tiles_across * TILE_ROWS
        left = task % tiles_across * TILE_COLUMNS
        rows = min(TILE_ROWS, height - top)
        columns = min(TILE_COLUMNS, width - left)
        padded_columns = -(-columns // LANES) * LANES
        _load_tile(x, height, width, top, left, rows, padded_columns, halo, work)
        for level in range(levels - 1):
            stop_row = rows + halo + 1 - (2 << level)
            _lowpass(work, _ORIGIN + level * _PLANE, 1 << level, -halo, stop_row, padded_columns)
        for level in range(levels - 1, -1, -1):
            source = _ORIGIN + level * _PLANE
            is_deepest = level == levels - 1
            _level_up(work, source, np.intp(1) << level, rows, padded_columns, is_deepest, kind, thresholds, 3 * level)
        for row in range(rows):
            at = row * _PITCH
            out_at = (top + row) * width + left
            for i in range(0, columns, LANES):
                change = load(work, _CHANGE + at + i)
                store_some(out, out_at + i, columns - i, load(work, _ORIGIN + at + i) + change)
