"""`backends.peaks.cut_peaks`, a row to a task. Nearly every pixel fails the first test, and costs only a copy."""

from ..peaks import HALO, LOPSIDED, POINT, SIGNIFICANCE, SLOPE
from . import simd
from .batching import kernel
from .simd import LANES, Flat, inline, load_some, routine, store_some, total

Pair = tuple[int, int]


@inline
def _step(i: int, step: int, n: int) -> int:
    return i + step if 0 <= i + step < n else i - step if n > 1 else i


@routine
def _lowest(values: Flat, shape: Pair, way: float, y: int, x: int) -> float:
    lowest = way * values[y * shape[1] + x]
    for down in range(-1, 2):
        for across in range(-1, 2):
            lowest = min(lowest, way * values[_step(y, down, shape[0]) * shape[1] + _step(x, across, shape[1])])
    return lowest


@routine
def _cut(values: Flat, shape: Pair, y: int, x: int, residual: float, noise: float, numbers: Flat) -> float:
    _, leak, least, zero, shot = numbers
    (rows, width), way, size = shape, 1.0 if residual > 0 else -1.0, abs(residual)
    own = way * values[y * width + x]
    base = outer = lowest = _lowest(values, shape, way, y, x)
    if own - lowest <= size / 2:
        return way * own
    for down in range(-1, 2):
        for across in range(-1, 2):
            near = _lowest(values, shape, way, _step(y, down, rows), _step(x, across, width))
            base, outer = max(base, near), min(outer, near)
    height, ring = own - base, outer
    for down in range(-2, 3) if rows > 1 else range(1):
        for across in range(-2, 3, 1 if abs(down) == 2 else 4):
            ring = max(ring, way * values[_step(y, down, rows) * width + _step(x, across, width)])
    one, other = way * values[y * width + _step(x, -1, width)], way * values[y * width + _step(x, 1, width)]
    halo, darkest = one / 2 + other / 2, min(one, other)
    if rows > 1:
        one, other = way * values[_step(y, -1, rows) * width + x], way * values[_step(y, 1, rows) * width + x]
        halo, darkest = min(halo, one / 2 + other / 2), min(darkest, one, other)
    halo = min(halo - base, LOPSIDED * (darkest - base))
    noise = max(noise, shot * max(way * base - zero, 0.0) ** 0.5, min(shot, (least / 3) ** 0.5) * height**0.5)
    light = HALO * (halo - 4 * noise) if ring - base < POINT * height else SLOPE * (lowest - outer - 2 * noise)
    doubt = min(max(light, 0.0), height / 2)
    sharp = size > SIGNIFICANCE * noise + leak * max(height, (ring - base) / 2) + doubt and height > max(
        size / 2, least
    )
    return way * (base if sharp else own)


@kernel
def cut(
    values: Flat, residual: Flat, noise: Flat, out: Flat, numbers: Flat, shape: Pair, pitch: int, cells: Pair,
    side: int, start: int, stop: int,
) -> None:  # fmt: skip
    """`pitch` is the length of the residual's rows."""
    factor, width = numbers[0], shape[1]
    for y in range(start, stop):
        first = min(y // side, cells[0] - 1) * cells[1]
        quietest = noise[first]
        for cell in range(first, first + cells[1]):
            quietest = min(quietest, noise[cell])
        limit = simd.splat(values, SIGNIFICANCE * quietest)
        for run in range(0, width, LANES):
            store_some(out, y * width + run, width - run, load_some(values, y * width + run, width - run))
            sizes = simd.magnitude(load_some(residual, y * pitch + run, width - run))
            if total(simd.if_greater(sizes, limit, 1, 0), LANES) > 0:
                for x in range(run, min(run + LANES, width)):
                    own, local = residual[y * pitch + x], noise[first + min(x // side, cells[1] - 1)]
                    if abs(own) > SIGNIFICANCE * local:
                        out[y * width + x] = _cut(values, shape, y, x, own * factor, local * factor, numbers)


@kernel
def pool(x: Flat, out: Flat, pitch: int, count: int, sides: Pair, work: Flat, start: int, stop: int) -> None:
    """A row of `count` cells to a task."""
    rows, side = sides
    for row in range(start, stop):
        for run in range(0, count * side, LANES):
            sums = simd.splat(x, 0)
            for y in range(row * rows, (row + 1) * rows):
                sums += simd.magnitude(load_some(x, y * pitch + run, count * side - run))
            simd.store(work, run, sums)
        for cell in range(count):
            own = 0.0
            for at in range(cell * side, (cell + 1) * side):
                own += work[at]
            out[row * count + cell] = own / (rows * side)
