"""Find hot and dead spots of 2 × 2 or 3 × 3 pixels, which leave too little in the stop band for the test of peaks.

A blurred source spills some of its light into the ring of pixels round any small square, however bright it is. A spot
stands sheer above that ring, and spills none.
"""

from functools import reduce
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy  # whose modules are slow to import, and are loaded on first use

from ..arrays.types import Array
from ..backends.calls import ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import spread
from .rough_cells import RoughCells
from .stars import THRESHOLDS as STAR_THRESHOLDS
from .stars import mean_of


class SpotThresholds(NamedTuple):
    """The thresholds of the search for spots. All were set by hand."""

    sides: tuple[int, ...] = (2, 3)  # pixels
    rough: float = 5.0  # typical deviations of the residual, from which a cell is looked at
    least_height: float = 15.0  # deviations of the noise: how far each of a spot's pixels is from all those round it
    over_scene: float = 1.5  # the same, in ranges of the pixels round it
    least_spill: float = 0.1  # of the light in a square: a PSF that spills less leaves spots of that size alone
    spill_share: float = 0.5  # of what the narrowest star spills: a spot spills less


THRESHOLDS = SpotThresholds()

MARGIN = max(THRESHOLDS.sides) + 1
"""In pixels, how far from the first pixel of a spot its two rings reach."""


def spills_of(psf: np.ndarray) -> tuple[tuple[int, float], ...]:
    """Each side of a spot that can be told from a star, with the most that it may spill as a share of its light."""
    padded = np.pad(psf.clip(0), 2 * MARGIN)

    def most_within(side: int) -> float:
        return float(scipy.ndimage.uniform_filter(padded, side).max() * side**2)

    spills = []
    for side in THRESHOLDS.sides if psf.ndim == 2 else ():
        # A square under a narrower PSF holds what a wider square does under this one.
        inner = most_within(ceil(STAR_THRESHOLDS.too_wide * side))
        spill = most_within(int(STAR_THRESHOLDS.too_wide * (side + 2))) / inner - 1
        if spill > THRESHOLDS.least_spill:
            spills.append((side, THRESHOLDS.spill_share * spill))
    return tuple(spills)


def without_spots(
    backend: Backend,
    frames: Array,
    cells: RoughCells,
    least: np.ndarray,
    spills: tuple[tuple[int, float], ...],
) -> Array:
    """The frames with each spot at the level round it; the very same array if there are none.

    No pixel of a spot is nearer than its frame's `least` to that level. The cells have a margin of `MARGIN`.
    """
    patches = cells.patches_of(backend, frames)
    counts, sides, grounds = backend.replay(_sought, backend, patches, ToDevice(least[cells.frames]), spills)
    having = np.flatnonzero(counts[: cells.marks.sum()])
    if not len(having):
        return frames
    sides, grounds = backend.read(backend.take(sides, having, 0), backend.take(grounds, having, 0))
    mended = frames + 0
    for patch, row, column in np.argwhere(sides).tolist():
        side = int(sides[patch, row, column])
        rows = cells.rows[having[patch], row + 2 : row + 2 + side].tolist()
        columns = cells.columns[having[patch], column + 2 : column + 2 + side].tolist()
        square = int(cells.frames[having[patch]]), slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        mended[square] = float(grounds[patch, row, column])
    return mended


def _sought(
    backend: Backend, patches: Array, least: Array, spills: tuple[tuple[int, float], ...]
) -> tuple[ToHost, Array, Array]:
    """Count each patch's spots. From its third row and column on, mark where they begin by their side and ground."""
    xp = backend.xp
    length = patches.shape[1] - MARGIN - 2
    sides = backend.zeros((len(patches), length, length))
    grounds = sides

    def ring(side: int, distance: int) -> list[Array]:
        """The pixels at a distance from the squares of this side; their own pixels at 0."""
        span = range(-distance, side + distance)
        ends = (span[0], span[-1])
        offsets = [(row, column) for row in span for column in span if not distance or row in ends or column in ends]
        return [patches[:, 2 + row : 2 + row + length, 2 + column : 2 + column + length] for row, column in offsets]

    for side, spill in spills:
        square, near, far = (ring(side, distance) for distance in range(3))
        ground = mean_of(far)
        lowest = reduce(xp.minimum, near)
        highest = reduce(xp.maximum, near)
        height = xp.maximum(reduce(xp.minimum, square) - highest, lowest - reduce(xp.maximum, square))
        is_sheer = height > xp.maximum(THRESHOLDS.over_scene * (highest - lowest), spread(least, height))
        light = mean_of(square) - ground
        spilt = (mean_of(near) - ground) * xp.sign(light) * (len(near) / len(square))
        is_spot = is_sheer & (spilt < spill * abs(light))
        sides = xp.where(is_spot, side, sides)
        grounds = xp.where(is_spot, mean_of(near), grounds)
    return ToHost(backend.count(sides > 0)), sides, grounds
