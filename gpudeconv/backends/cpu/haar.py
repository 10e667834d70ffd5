"""Undecimated 2-D Haar shrinkage, all levels in one pass over the image.

Each tile goes down through its low-pass bands in scratch that stays in cache, then comes up recomputing the
details from them. Only the change that shrinkage makes is synthesised, since the frame is tight.
"""

import numpy as np

from ..fused import MOST_HAAR_LEVELS
from .batching import kernel
from .filter_bank import wrap
from .pointwise import shrunk
from .simd import LANES, Flat, inline, load, routine, splat, store, store_some

TILE_ROWS, TILE_COLUMNS = 64, 256
_MARGIN = 2**MOST_HAAR_LEVELS  # holds the halo, in whole vectors
_PITCH = TILE_COLUMNS + 3 * _MARGIN
_PLANE = (TILE_ROWS + 2 * _MARGIN + 1) * _PITCH
_ORIGIN = _MARGIN * _PITCH + _MARGIN
SCRATCH = (MOST_HAAR_LEVELS + 1) * _PLANE + 4 * _PITCH


@routine
def _load_tile(
    x: Flat, height: int, width: int, top: int, left: int, rows: int, columns: int, halo: int, work: Flat
) -> None:
    for row in range(-halo, rows + halo):
        source, at = wrap(top + row, height) * width, _ORIGIN + row * _PITCH
        for i in range(-_MARGIN, columns + 2 * _MARGIN, LANES):
            if 0 <= left + i <= width - LANES:
                store(work, at + i, load(x, source + left + i))
            else:
                column = (left + i) % width
                for lane in range(LANES):
                    work[at + i + lane] = x[source + column]
                    column = column + 1 if column + 1 < width else 0


@routine
def _lowpass(work: Flat, source: int, gap: int, first: int, last: int, columns: int) -> None:
    for row in range(first, last):
        for at in range(source + row * _PITCH - _MARGIN, source + row * _PITCH + columns + _MARGIN, LANES):
            below = at + gap * _PITCH
            upper, lower = load(work, at) + load(work, at + gap), load(work, below) + load(work, below + gap)
            store(work, at + _PLANE, 0.25 * (upper + lower))


@inline
def _level_up(
    work: Flat, source: int, gap: int, rows: int, columns: int, deepest: bool, kind: int, thresholds: Flat, at_band: int
) -> None:
    """Turn the change to this level's low-pass band into the change to the band above it, in the last plane.

    A 2 × 2 cell gives back to its own four corners. The top ones complete this row; the bottom ones wait for
    the next row of the chain.
    """
    change = _ORIGIN + MOST_HAAR_LEVELS * _PLANE
    left = (MOST_HAAR_LEVELS + 1) * _PLANE
    across_t, down_t = splat(work, 4 * thresholds[at_band]), splat(work, 4 * thresholds[at_band + 1])
    diagonal_t, zero = splat(work, 4 * thresholds[at_band + 2]), splat(work, 0)
    right, carried_left, carried_right = left + _PITCH, left + 2 * _PITCH, left + 3 * _PITCH
    for chain in range(1 - 2 * gap, 1 - gap):
        for row in range(chain, rows, gap):
            for i in range(0, columns + _MARGIN, LANES):
                at = row * _PITCH + i - _MARGIN
                a, b = load(work, source + at), load(work, source + at + gap)
                c, d = load(work, source + at + gap * _PITCH), load(work, source + at + gap * _PITCH + gap)
                across, down, diagonal = (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)
                across = shrunk(kind, across, across, across_t, 1.0) - across
                down = shrunk(kind, down, down, down_t, 1.0) - down
                diagonal = shrunk(kind, diagonal, diagonal, diagonal_t, 1.0) - diagonal
                smooth = zero if deepest else 4 * load(work, change + at)
                upper, lower = smooth + down, smooth - down
                store(work, left + i, upper + (across + diagonal) + load(work, carried_left + i))
                store(work, right + i, upper - (across + diagonal) + load(work, carried_right + i))
                store(work, carried_left + i, lower + (across - diagonal))
                store(work, carried_right + i, lower - (across - diagonal))
            for i in range(0, columns + _MARGIN, LANES):
                merged = load(work, left + i) + load(work, right + i - gap)
                store(work, change + row * _PITCH + i - _MARGIN, 0.0625 * merged)


@kernel
def shrink(
    x: Flat, out: Flat, height: int, width: int, kind: int, thresholds: Flat, work: Flat, start: int, stop: int
) -> None:
    """A task is one tile. The rule must be soft, hard or garrote, which scale with their threshold."""
    levels, across = thresholds.size // 3, -(-width // TILE_COLUMNS)
    halo = 2**levels - 1
    for task in range(start, stop):
        top, left = task // across * TILE_ROWS, task % across * TILE_COLUMNS
        rows, columns = min(TILE_ROWS, height - top), min(TILE_COLUMNS, width - left)
        padded = -(-columns // LANES) * LANES
        _load_tile(x, height, width, top, left, rows, padded, halo, work)
        for level in range(levels - 1):
            _lowpass(work, _ORIGIN + level * _PLANE, 1 << level, -halo, rows + halo + 1 - (2 << level), padded)
        for level in range(levels - 1, -1, -1):
            source, deepest = _ORIGIN + level * _PLANE, level == levels - 1
            _level_up(work, source, np.intp(1) << level, rows, padded, deepest, kind, thresholds, 3 * level)
        for row in range(rows):
            at, to = _ORIGIN + row * _PITCH, (top + row) * width + left
            for i in range(0, columns, LANES):
                change = load(work, at + MOST_HAAR_LEVELS * _PLANE + i)
                store_some(out, to + i, columns - i, load(work, at + i) + change)
