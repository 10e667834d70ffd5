"""Shrinkage in half-overlapping DCT blocks, with neighbouring blocks of a row in the lanes of each vector.

Images and blocks have three axes here, absent ones being of length 1. Scratch rows are dealt into phases, column c
going to phase c % step, so that one load gets the same pixel of many blocks. A task is one step along the first axis.
"""

from math import prod

import numpy as np

from ..blocks import LEAST_WEIGHT, LEVEL_FLOOR
from ..terms import Shape
from .filter_bank import wrap
from .simd import (
    LANES,
    Flat,
    broadcast,
    exp2,
    inline,
    kernel,
    load,
    log2,
    maximum,
    minimum,
    routine,
    splat,
    store,
    store_some,
)

Triple = tuple[int, int, int]
_AREA = 64 * LANES  # holds a vector for each coefficient of a block, or for each hidden unit
_W, _SPARE, _LEVEL, _HIDDEN, _ROWS = (np.intp(part * _AREA) for part in range(5))


def scratch_size(shape: Shape, sides: Shape) -> int:
    step = sides[2] // 2
    return int(_ROWS) + 3 * prod((sides[0], shape[1], step, _phase_pitch.py_func(shape[2] // step)))


@inline
def _phase_pitch(cells: int) -> int:
    return (cells + 2 * LANES) // LANES * LANES


@routine
def dense(work: Flat, source: int, inputs: int, weights: Flat, bias: Flat, target: int) -> None:
    """A layer, eight outputs at a time, which is enough to hide the latency of their sums."""
    outputs = bias.size
    for o in range(0, outputs, 8):
        a, b, c, d = broadcast(bias, o), broadcast(bias, o + 1), broadcast(bias, o + 2), broadcast(bias, o + 3)
        e, f, g, h = broadcast(bias, o + 4), broadcast(bias, o + 5), broadcast(bias, o + 6), broadcast(bias, o + 7)
        for i in range(inputs):
            x, at = load(work, source + i * LANES), i * outputs + o
            a, b = a + x * broadcast(weights, at), b + x * broadcast(weights, at + 1)
            c, d = c + x * broadcast(weights, at + 2), d + x * broadcast(weights, at + 3)
            e, f = e + x * broadcast(weights, at + 4), f + x * broadcast(weights, at + 5)
            g, h = g + x * broadcast(weights, at + 6), h + x * broadcast(weights, at + 7)
        for k, value in enumerate((a, b, c, d, e, f, g, h)):
            store(work, target + (o + k) * LANES, value)


@inline
def _transform_lines(work: Flat, source: int, target: int, count: int, side: int, matrix: Flat) -> None:
    lines = count // side
    for line in range(lines):
        for o in range(0, side, 4):
            a = b = c = d = splat(work, 0)
            for i in range(side):
                x, at = load(work, source + (line * side + i) * LANES), i * side + o
                a, b = a + x * broadcast(matrix, at), b + x * broadcast(matrix, at + 1)
                c, d = c + x * broadcast(matrix, at + 2), d + x * broadcast(matrix, at + 3)
            for k, value in enumerate((a, b, c, d)):
                store(work, target + ((o + k) * lines + line) * LANES, value)


@routine
def _transform(work: Flat, source: int, other: int, count: int, side: int, matrix: Flat) -> int:
    """Apply a matrix along the last axis and move that axis first, once for each axis; return where the result is."""
    done = 1
    while done < count:
        if side == 8:  # as constants, the sides unroll
            _transform_lines(work, source, other, count, 8, matrix)
        elif side == 4:
            _transform_lines(work, source, other, count, 4, matrix)
        else:
            _transform_lines(work, source, other, count, side, matrix)
        source, other, done = other, source, done * side
    return source


@routine
def _shrink_group(work: Flat, side: int, rule: tuple[Flat, ...]) -> int:
    """From pixels at _W to shrunk pixels at the place returned, with the blocks' weights at _HIDDEN."""
    forward, inverse, scale, first, first_bias, last, last_bias, direct, _ = rule
    count = scale.size
    w = _transform(work, _W, _SPARE, count, side, forward)
    logits = _W + _SPARE - w
    for i in range(count):
        value = load(work, w + i * LANES)
        store(work, _LEVEL + i * LANES, 0.6931471805599453 * log2(value * value * broadcast(scale, i) + LEVEL_FLOOR))
    dense(work, _LEVEL, count, first, first_bias, _HIDDEN)
    for at in range(_HIDDEN, _HIDDEN + first_bias.size * LANES, LANES):
        store(work, at, maximum(load(work, at), 0))
    dense(work, _HIDDEN, first_bias.size, last, last_bias, logits)
    for i in range(count):
        logit = load(work, logits + i * LANES) + load(work, _LEVEL + i * LANES) * broadcast(direct, i)
        divisor = 1 + exp2(-1.4426950408889634 * minimum(maximum(logit, -40), 40))
        if i:
            store(work, w + i * LANES, load(work, w + i * LANES) / divisor)
        else:
            store(work, _HIDDEN, 1 / divisor + LEAST_WEIGHT)
    return _transform(work, w, logits, count, side, inverse)


@routine
def _deal_row(x: Flat, start: int, width: int, offset: int, step: int, work: Flat, to: int) -> None:
    cells = width // step
    for phase in range(step):
        at, column = np.uintp(to + phase * _phase_pitch(cells)), np.uintp(start + offset + phase)
        for cell in range(cells - 1):
            work[at + np.uintp(cell)] = x[column + np.uintp(cell * step)]
        for cell in range(cells - 1, cells + LANES + 1):  # the spare lanes must hold ordinary numbers too
            work[at + np.uintp(cell)] = x[start + wrap(offset + phase + min(cell, cells) * step, width)]


@routine
def _collect_row(
    work: Flat, sums: int, weights: int, out: Flat, start: int, width: int, offset: int, step: int
) -> None:
    """Divide a finished row's sums by its weights into the image, and clear both for the next use."""
    cells = width // step
    pitch = _phase_pitch(cells)
    for phase in range(step):
        at, weight_at, column = sums + phase * pitch, weights + phase * pitch, np.uintp(start + offset + phase)
        work[at] += work[at + cells]
        work[weight_at] += work[weight_at + cells]
        for i in range(0, cells, LANES):
            store(work, at + i, load(work, at + i) / load(work, weight_at + i))
        for cell in range(cells - 1):
            out[column + np.uintp(cell * step)] = work[np.uintp(at + cell)]
        out[start + wrap(offset + phase + (cells - 1) * step, width)] = work[at + cells - 1]


@routine
def _clear(work: Flat, start: int, count: int) -> None:
    for at in range(start, start + count, LANES):
        store(work, at, splat(work, 0))


@routine
def _shrink_slab(work: Flat, first: int, shape: Triple, sides: Triple, rule: tuple[Flat, ...]) -> None:
    """All the blocks that start at ring plane `first`, added into the rings of sums and weights."""
    step, window = sides[2] // 2, rule[8]
    cells = shape[2] // step
    pitch = _phase_pitch(cells)
    ring = sides[0] * shape[1] * step * pitch
    for top in range(0, shape[1], max(sides[1] // 2, 1)):
        for cell in range(0, cells, LANES):
            pixels, weight = _W, splat(work, 0)
            for gathering in (True, False):
                i = 0
                for plane in range(first, first + sides[0]):
                    for line in range(top, top + sides[1]):
                        row = _ROWS + ((plane & (sides[0] - 1)) * shape[1] + wrap(line, shape[1])) * step * pitch + cell
                        for shift in range(2):
                            for at in range(row + shift, row + shift + step * pitch, pitch):
                                if gathering:
                                    store(work, _W + i * LANES, load(work, at))
                                else:
                                    share = weight * broadcast(window, i)
                                    store(
                                        work, at + ring, load(work, at + ring) + share * load(work, pixels + i * LANES)
                                    )
                                    store(work, at + 2 * ring, load(work, at + 2 * ring) + share)
                                i += 1
                if gathering:
                    pixels = _shrink_group(work, sides[2], rule)
                    if cells - cell < LANES:  # blocks past the end of the row count for nothing
                        store_some(work, _HIDDEN + cells - cell, LANES, splat(work, 0))
                    weight = load(work, _HIDDEN)


@kernel
def shrink(
    x: Flat, out: Flat, shape: Triple, sides: Triple, offset: Triple, rule: tuple[Flat, ...],
    work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    """`rule` is the DCT both ways, a `BlockRule` from its scale to its direct path, and a whole block's window."""
    step, advance = sides[2] // 2, max(sides[0] // 2, 1)
    row = step * _phase_pitch(shape[2] // step)
    plane_size = shape[1] * row
    ring = sides[0] * plane_size
    _clear(work, _ROWS + ring, 2 * ring)
    earliest = start * advance - (sides[0] - advance)  # the slab before the first also lies on its planes
    for first in range(earliest, stop * advance, advance):
        for plane in range(first if first == earliest else first + advance, first + sides[0]):
            for line in range(shape[1]):
                source = (wrap(plane + offset[0], shape[0]) * shape[1] + wrap(line + offset[1], shape[1])) * shape[2]
                to = _ROWS + (plane & (sides[0] - 1)) * plane_size + line * row
                _deal_row(x, source, shape[2], offset[2], step, work, to)
        _shrink_slab(work, first, shape, sides, rule)
        for plane in range(first, first + advance):
            sums = _ROWS + ring + (plane & (sides[0] - 1)) * plane_size
            for line in range(shape[1] if first >= start * advance else 0):
                target = (wrap(plane + offset[0], shape[0]) * shape[1] + wrap(line + offset[1], shape[1])) * shape[2]
                _collect_row(work, sums + line * row, sums + ring + line * row, out, target, shape[2], offset[2], step)
            _clear(work, sums, plane_size)
            _clear(work, sums + ring, plane_size)
