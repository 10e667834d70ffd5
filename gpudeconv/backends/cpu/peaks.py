"""Kernels that find outliers. `backends.peaks` has the plain definition of the test, and explains its constants.

A pit is a peak of the negated values: `sign` is 1 for a peak and -1 for a pit, and multiplies each value that is read.
"""

from typing import TypeAlias

from ..peaks import HALO, LOPSIDED, POINT, SIGNIFICANCE, SLOPE
from . import simd
from .batching import kernel
from .simd import LANES, Flat, inline, load, load_some, routine, store, store_some, total

Pair: TypeAlias = tuple[int, int]
"""A height and a width."""


@inline
def _neighbour(i: int, step: int, length: int) -> int:
    """The index a step away. A step that would leave the axis is taken the other way, if the axis has any length."""
    if 0 <= i + step < length:
        return i + step
    return i - step if length > 1 else i


@routine
def _lowest(values: Flat, shape: Pair, sign: float, y: int, x: int) -> float:
    """The least of the 3 × 3 pixels round (y, x)."""
    rows, width = shape
    lowest = sign * values[y * width + x]
    for down in range(-1, 2):
        for across in range(-1, 2):
            lowest = min(lowest, sign * values[_neighbour(y, down, rows) * width + _neighbour(x, across, width)])
    return lowest


@routine
def _levelled(values: Flat, shape: Pair, y: int, x: int, residual: float, noise: float, numbers: Flat) -> float:
    """The pixel's value, or the level of its surroundings if it is a peak that is sharper than the blur allows."""
    _, leak, least_height, zero, shot = numbers
    rows, width = shape
    sign = 1.0 if residual > 0 else -1.0
    departure = abs(residual)
    value = sign * values[y * width + x]
    lowest = _lowest(values, shape, sign, y, x)
    if value - lowest <= departure / 2:
        return sign * value

    # The base is the morphological opening, and `outer` is the least of 5 × 5 pixels.
    base = outer = lowest
    for down in range(-1, 2):
        for across in range(-1, 2):
            nearby = _lowest(values, shape, sign, _neighbour(y, down, rows), _neighbour(x, across, width))
            base = max(base, nearby)
            outer = min(outer, nearby)
    height = value - base

    # The brightest pixel two steps away.
    ring = outer
    for down in range(-2, 3) if rows > 1 else range(1):
        for across in range(-2, 3, 1 if abs(down) == 2 else 4):
            ring = max(ring, sign * values[_neighbour(y, down, rows) * width + _neighbour(x, across, width)])

    # The light beside the peak, along the axis that has less.
    left = sign * values[y * width + _neighbour(x, -1, width)]
    right = sign * values[y * width + _neighbour(x, 1, width)]
    halo = left / 2 + right / 2
    darkest = min(left, right)
    if rows > 1:
        above = sign * values[_neighbour(y, -1, rows) * width + x]
        below = sign * values[_neighbour(y, 1, rows) * width + x]
        halo = min(halo, above / 2 + below / 2)
        darkest = min(darkest, above, below)
    halo = min(halo - base, LOPSIDED * (darkest - base))

    # A true peak has photon noise too, but no more than if each step of the values were a photon.
    base_noise = shot * max(sign * base - zero, 0.0) ** 0.5
    peak_noise = min(shot, (least_height / 3) ** 0.5) * height**0.5
    noise = max(noise, base_noise, peak_noise)
    is_point = ring - base < POINT * height
    light = HALO * (halo - 4 * noise) if is_point else SLOPE * (lowest - outer - 2 * noise)
    doubt = min(max(light, 0.0), height / 2)
    allowed = SIGNIFICANCE * noise + leak * max(height, (ring - base) / 2) + doubt
    is_sharp = departure > allowed and height > max(departure / 2, least_height)
    return sign * (base if is_sharp else value)


@kernel
def cut(
    values: Flat,
    residual: Flat,
    noise: Flat,
    out: Flat,
    numbers: Flat,
    shape: Pair,
    residual_pitch: int,
    cells: Pair,
    side: int,
    start: int,
    stop: int,
) -> None:
    """Copy the values, with their sharp peaks and pits levelled. A task is a row.

    `numbers` holds a `PeakRule`'s factor, leak, least, zero and shot. Nearly every vector of the residual is below the
    limit for the row's quietest cell, and costs only a copy.
    """
    factor = numbers[0]
    _, width = shape
    cells_down, cells_across = cells
    for y in range(start, stop):
        first_cell = min(y // side, cells_down - 1) * cells_across
        quietest = noise[first_cell]
        for cell in range(first_cell, first_cell + cells_across):
            quietest = min(quietest, noise[cell])
        limit = simd.splat(values, SIGNIFICANCE * quietest)
        for i in range(0, width, LANES):
            remaining = width - i
            store_some(out, y * width + i, remaining, load_some(values, y * width + i, remaining))
            sizes = simd.magnitude(load_some(residual, y * residual_pitch + i, remaining))
            if total(simd.if_greater(sizes, limit, 1, 0), LANES) > 0:
                for x in range(i, min(i + LANES, width)):
                    departure = residual[y * residual_pitch + x]
                    deviation = noise[first_cell + min(x // side, cells_across - 1)]
                    if abs(departure) > SIGNIFICANCE * deviation:
                        level = _levelled(values, shape, y, x, departure * factor, deviation * factor, numbers)
                        out[y * width + x] = level


@kernel
def pool(x: Flat, out: Flat, pitch: int, count: int, sides: Pair, work: Flat, start: int, stop: int) -> None:
    """The mean magnitude in each cell. A task is a row of `count` cells, whose columns' sums lie in scratch."""
    cell_height, cell_width = sides
    for row in range(start, stop):
        for i in range(0, count * cell_width, LANES):
            sums = simd.splat(x, 0)
            for y in range(row * cell_height, (row + 1) * cell_height):
                sums += simd.magnitude(load_some(x, y * pitch + i, count * cell_width - i))
            simd.store(work, i, sums)
        for cell in range(count):
            cell_sum = 0.0
            for at in range(cell * cell_width, (cell + 1) * cell_width):
                cell_sum += work[at]
            out[row * count + cell] = cell_sum / (cell_height * cell_width)


@kernel
def extreme_nearby(
    x: Flat, out: Flat, sign: float, shape: tuple[int, int, int], reach: int, work: Flat, start: int, stop: int
) -> None:
    """The greatest value within a reach along each of three axes, or for a `sign` of -1 the least. A task is a row."""
    depth, height, width = shape
    for task in range(start, stop):
        z = task // height
        y = task - z * height
        for i in range(0, width, LANES):
            store(work, reach + i, sign * load_some(x, task * width + i, width - i))
        for other_z in range(max(z - reach, 0), min(z + reach + 1, depth)):
            for other_y in range(max(y - reach, 0), min(y + reach + 1, height)):
                row = other_z * height + other_y
                for i in range(0, width if row != task else 0, LANES):
                    other = sign * load_some(x, row * width + i, width - i)
                    store(work, reach + i, simd.maximum(load(work, reach + i), other))
        for k in range(reach):
            work[k] = work[reach]
            work[reach + width + k] = work[reach + width - 1]
        for i in range(0, width, LANES):
            extreme = load(work, i)
            for k in range(1, 2 * reach + 1):
                extreme = simd.maximum(extreme, load(work, i + k))
            store_some(out, task * width + i, width - i, sign * extreme)
