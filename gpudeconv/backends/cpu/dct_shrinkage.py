"""Shrinkage in half-overlapping DCT blocks, with neighbouring blocks of a row in the lanes of each vector.

Images and blocks have three axes here, absent ones being of length 1. A task is one step along the first. Blocks that
share a row share its transform, so a ring of planes holds each row's frequencies. For each `GROUP` of blocks a row has
those, then as many sums for the result, and then the sum of the blocks' weights.
"""

from math import log

import numpy as np

from ...arrays.types import Shape
from ..block_dct import LEAST_WEIGHT, LEVEL_FLOOR
from ..terms import BlockRule
from . import cosines, simd
from .batching import kernel
from .filter_bank import wrap
from .layers import EVERY, GROUP, LINEAR, RECTIFIED, dense, in_reading_order
from .phases import collect_row, deal_row, phase_pitch
from .simd import LANES, Flat, Vec, broadcast, inline, load, routine, splat, store

Triple = tuple[int, int, int]
_AREA = 64 * GROUP  # holds each coefficient of a group of blocks, or each hidden unit
_W, _LEVEL, _HIDDEN, _LOGITS, _PHASES = (np.intp(part * _AREA) for part in range(5))


def scratch_size(shape: Shape, sides: Shape) -> int:
    pitch = phase_pitch.py_func(2 * shape[2] // sides[2])
    return int(_PHASES) + (sides[2] + 1) * (pitch + LANES) + sides[0] * shape[1] * (2 * sides[2] + 1) * pitch


@inline
def _ring(shape: Triple, side: int) -> tuple[int, int]:
    """Where it starts, and the step from row to row."""
    pitch = phase_pitch(2 * shape[2] // side)
    return _PHASES + (side + 1) * (pitch + LANES), (2 * side + 1) * (pitch - LANES) + GROUP


@inline
def _row(plane: int, line: int, shape: Triple, sides: Triple) -> int:
    start, step = _ring(shape, sides[2])
    return start + ((plane & (sides[0] - 1)) * shape[1] + wrap(line, shape[1])) * step


@inline
def _in_row(cell: int, side: int) -> int:
    return cell // GROUP * (2 * side + 1) * GROUP + cell % GROUP


@inline
def _image_row(plane: int, line: int, shape: Triple, offset: Triple) -> int:
    return (wrap(plane + offset[0], shape[0]) * shape[1] + wrap(line + offset[1], shape[1])) * shape[2]


@routine
def _begin_row(x: Flat, start: int, width: int, offset: int, side: int, dct: Flat, work: Flat, row: int) -> None:
    pitch = phase_pitch(2 * width // side)
    deal_row(x, start, width, offset, side // 2, work, _PHASES)
    for cell in range(0, pitch - LANES, LANES):
        to = row + _in_row(cell, side)
        cosines.forward(work, (_PHASES + cell, _PHASES + cell + 1, pitch), to, GROUP, side, dct)
        for k in range(side, 2 * side + 1):
            store(work, to + k * GROUP, splat(work, 0))


@routine
def _end_row(out: Flat, start: int, width: int, offset: int, rule: tuple[Flat, ...], work: Flat, row: int) -> None:
    """Each cell lies in its own block and in the one before, so second halves and weights are laid one cell on."""
    dct, window = rule[0], rule[7]
    side, step = window.size, window.size // 2
    cells = width // step
    pitch = phase_pitch(cells)
    later, weights = _PHASES + step * pitch, _PHASES + side * pitch
    for cell in range(0, cells, LANES):
        at, halves = row + _in_row(cell, side) + side * GROUP, (_PHASES + cell, later + cell + 1, pitch)
        cosines.inverse(work, at, GROUP, halves, side, dct, window, False)
        store(work, weights + cell + 1, load(work, at + side * GROUP))
    for at in range(later, weights + 1, pitch):
        work[at] = work[at + cells]
    for phase in range(step):
        at, own, before = _PHASES + phase * pitch, broadcast(window, phase), broadcast(window, phase + step)
        for i in range(0, cells, LANES):
            weight = load(work, weights + i + 1) * own + load(work, weights + i) * before
            store(work, at + i, (load(work, at + i) + load(work, at + step * pitch + i)) / weight)
    collect_row(work, _PHASES, out, start, width, offset, step)


@inline
def _inverse_factor(work: Flat, at: int, direct: Vec) -> Vec:
    exponent = load(work, _LOGITS + at) + load(work, _LEVEL + at) * direct
    return 1 + simd.exp2(simd.minimum(simd.maximum(exponent, -57), 57))


@routine
def _shrink_group(work: Flat, rule: tuple[Flat, ...]) -> None:
    """Shrink and weigh the coefficients at _W. The blocks' precisions at _HIDDEN give way to their weights."""
    _, scale, first, first_bias, last, last_bias, direct, _ = rule
    for lane in (0, LANES):
        precision = load(work, _HIDDEN + lane)
        for i in range(scale.size):
            value, factor = load(work, _W + i * GROUP + lane), precision * broadcast(scale, i)
            store(work, _LEVEL + i * GROUP + lane, value * value * factor + LEVEL_FLOOR)
    for at in range(_LEVEL, _LEVEL + scale.size * GROUP, LANES):
        store(work, at, simd.log2(load(work, at)))
    active = dense(work, _LEVEL, EVERY, first, first_bias, RECTIFIED, _HIDDEN)
    dense(work, _HIDDEN, active, last, last_bias, LINEAR, _LOGITS)
    for i in range(scale.size):
        for at in (i * GROUP, i * GROUP + LANES):
            store(work, _LOGITS + at, _inverse_factor(work, at, broadcast(direct, i)))
    for lane in (0, LANES):
        weight = 1 / load(work, _LOGITS + lane) + LEAST_WEIGHT
        store(work, _HIDDEN + lane, weight)
        store(work, _W + lane, load(work, _W + lane) * weight)
        for at in range(GROUP + lane, scale.size * GROUP, GROUP):
            store(work, _W + at, load(work, _W + at) * weight / load(work, _LOGITS + at))


@inline
def _down(first: int, top: int, shape: Triple, sides: Triple) -> cosines.Line:
    """A block's rows along the first axis."""
    halves = _row(first, top, shape, sides), _row(first + sides[0] // 2, top, shape, sides)
    return halves[0], halves[1], shape[1] * _ring(shape, sides[2])[1]


@inline
def _moved(line: cosines.Line, by: int) -> cosines.Line:
    return line[0] + by, line[1] + by, line[2]


@routine
def _shrink_slab(work: Flat, first: int, shape: Triple, sides: Triple, rule: tuple[Flat, ...], precision: Flat) -> None:
    """All the blocks that start at the ring's plane `first`, added into the sums and weights of their rows."""
    (depth, lines, side), dct, window = sides, rule[0], rule[7]
    cells, run, down = 2 * shape[2] // side, side * GROUP, max(lines // 2, 1)
    slab, middle = wrap(first, shape[0]) // max(depth // 2, 1), _W if lines == 1 else _LEVEL
    for top in range(0, shape[1], down):
        for cell in range(0, cells, GROUP):
            group, block = _in_row(cell, side), (slab * shape[1] + top) // down * cells + cell
            for lane in (0, LANES):
                stated = precision.size and cell + lane < cells
                own = simd.load_some(precision, block + lane, cells - cell - lane) if stated else splat(work, 1)
                store(work, _HIDDEN + lane, own)
            for line in range(lines):
                rows = _moved(_down(first, top + line, shape, sides), group)
                for at in range(0, run, LANES):
                    if depth == 1:
                        store(work, _W + at, load(work, rows[0] + at))
                    else:
                        cosines.forward(work, _moved(rows, at), middle + line * run + at, lines * run, side, dct)
            for plane in range(0, depth * lines * run if lines > 1 else 0, lines * run):
                for at in range(plane, plane + run, LANES):
                    cosines.forward(work, (middle + at, middle + at + 2 * run, run), _W + at, run, 4, dct)
            _shrink_group(work, rule)
            for plane in range(0, depth * lines * run if lines > 1 else 0, lines * run):
                for at in range(plane, plane + run, LANES):
                    cosines.inverse(
                        work, _W + at, run, (middle + at, middle + at + 2 * run, run), 4, dct, window, False
                    )
            for line in range(lines):
                rows = _moved(_down(first, top + line, shape, sides), group + run)
                for at in range(0, run, LANES):
                    if depth == 1:
                        store(work, rows[0] + at, load(work, _W + at))
                    else:
                        source = middle + line * run + at
                        cosines.inverse(work, source, lines * run, _moved(rows, at), side, dct, window, True)
                for plane in range(depth):
                    share = (window[plane] if depth > 1 else 1) * (window[line] if lines > 1 else 1)
                    for lane in (0, LANES):
                        at = cosines.place(rows, plane, depth) + run + lane
                        store(work, at, load(work, at) + share * load(work, _HIDDEN + lane))


@kernel
def shrink(
    x: Flat, precision: Flat, out: Flat, shape: Triple, sides: Triple, offset: Triple, rule: tuple[Flat, ...],
    work: Flat, start: int, stop: int,
) -> None:  # fmt: skip
    """`rule` is a `BlockRule` as `prepared` gives it."""
    advance = max(sides[0] // 2, 1)
    earliest = start * advance - (sides[0] - advance)  # the slab before the first also lies on its planes
    for first in range(earliest, stop * advance, advance):
        for plane in range(first if first == earliest else first + advance, first + sides[0]):
            for line in range(shape[1]):
                at, row = _image_row(plane, line, shape, offset), _row(plane, line, shape, sides)
                _begin_row(x, at, shape[2], offset[2], sides[2], rule[0], work, row)
        _shrink_slab(work, first, shape, sides, rule, precision)
        for plane in range(first, first + advance if first >= start * advance else first):
            for line in range(shape[1]):
                at, row = _image_row(plane, line, shape, offset), _row(plane, line, shape, sides)
                _end_row(out, at, shape[2], offset[2], rule, work, row)


def prepared(rule: BlockRule) -> list[np.ndarray]:
    """Each part with a batch axis, and the layers `in_reading_order` and in powers of 2."""
    dct, scale, first, first_bias, last, last_bias, direct, window = rule
    first, last = in_reading_order(first) * log(2), in_reading_order(last) / -log(2)
    return [
        dct[None],
        scale,
        first[None],
        first_bias,
        last[None],
        last_bias[None] / -log(2),
        -direct[None],
        window[None],
    ]
