"""Shrinkage in half-overlapping DCT blocks, with neighbouring blocks of a row in the lanes of each vector.

Images and blocks have three axes here, absent ones being of length 1. A slab is all the blocks that start in one slice,
and a task is one step from slab to slab. Blocks start at each cell of a row, a cell being half a block wide.

Blocks that share a row share its transform, so a ring of slices in scratch holds each row's frequencies. For each
`GROUP` of blocks a row has those, then as many sums for the result, and then the sum of the blocks' weights. Before the
ring lie four areas for the group that is being shrunk, and the `phases` of one row.
"""

from math import log
from typing import TypeAlias

import numpy as np

from ...arrays.types import Shape
from ..block_dct import LEAST_WEIGHT, LEVEL_FLOOR
from ..terms import BlockRule
from . import cosines, simd
from .batching import kernel
from .filter_bank import wrap
from .layers import EVERY_INPUT, GROUP, LINEAR, RECTIFIED, dense, in_reading_order
from .phases import collect_row, deal_row, phase_pitch
from .simd import LANES, Flat, Vec, broadcast, inline, load, routine, splat, store

Triple: TypeAlias = tuple[int, int, int]
"""A number for each axis: down the slices, down a slice's rows, and along a row."""

_AREA = 64 * GROUP  # holds each coefficient of a group of blocks, or each hidden unit
_COEFFICIENTS = np.intp(0)
_LEVELS = np.intp(_AREA)  # the perceptron's inputs; also a volume's blocks between two of their transforms
_HIDDEN = np.intp(2 * _AREA)
_LOGITS = np.intp(3 * _AREA)
_PHASES = np.intp(4 * _AREA)

_MOST_EXPONENT = 57  # of 2 in a sigmoid, either way; well inside the range of `exp2`

# Where two parts lie in a `BlockRule`. A kernel sees it as a plain tuple.
_DCT = BlockRule._fields.index("dct")
_WINDOW = BlockRule._fields.index("window")


def prepared(rule: BlockRule) -> BlockRule:
    """A rule as the kernel takes it, each part with a batch axis and the layers `in_reading_order`.

    It takes binary logarithms, and gives the exponent e for which a factor is 1 / (1 + 2^e).
    """
    return BlockRule(
        dct=rule.dct[None],
        scale=rule.scale,
        first=(in_reading_order(rule.first) * log(2))[None],
        first_bias=rule.first_bias,
        last=(in_reading_order(rule.last) / -log(2))[None],
        last_bias=rule.last_bias[None] / -log(2),
        direct=-rule.direct[None],
        window=rule.window[None],
    )


def scratch_size(shape: Shape, sides: Shape) -> int:
    """The values of scratch that `shrink` needs."""
    _, height, width = shape
    block_depth, _, side = sides
    pitch = phase_pitch.py_func(2 * width // side)
    return int(_PHASES) + (side + 1) * (pitch + LANES) + block_depth * height * (2 * side + 1) * pitch


@inline
def _ring(width: int, side: int) -> tuple[int, int]:
    """Where the ring starts, and the step from row to row in it."""
    pitch = phase_pitch(2 * width // side)
    return _PHASES + (side + 1) * (pitch + LANES), (2 * side + 1) * (pitch - LANES) + GROUP


@inline
def _ring_row(z: int, y: int, shape: Triple, sides: Triple) -> int:
    """Where row y of slice z lies in the ring. That is as deep as a block, which is a power of 2."""
    _, height, width = shape
    block_depth, _, side = sides
    ring_at, row_step = _ring(width, side)
    return ring_at + ((z & (block_depth - 1)) * height + wrap(y, height)) * row_step


@inline
def _in_ring_row(cell: int, side: int) -> int:
    """Where the lowest frequency of a cell's block lies within a row of the ring."""
    return cell // GROUP * (2 * side + 1) * GROUP + cell % GROUP


@inline
def _image_row(z: int, y: int, shape: Triple, offset: Triple) -> int:
    """Where a row starts in the image, counting z and y from the first block."""
    depth, height, width = shape
    z_offset, y_offset, _ = offset
    return (wrap(z + z_offset, depth) * height + wrap(y + y_offset, height)) * width


@routine
def _begin_row(x: Flat, image_at: int, width: int, offset: int, side: int, dct: Flat, work: Flat, ring_at: int) -> None:
    """Put the frequencies of an image's row into the ring, and zero its sums and weights."""
    pitch = phase_pitch(2 * width // side)
    deal_row(x, image_at, width, offset, side // 2, work, _PHASES)
    for cell in range(0, pitch - LANES, LANES):
        at = ring_at + _in_ring_row(cell, side)
        cosines.forward(work, (_PHASES + cell, _PHASES + cell + 1, pitch), at, GROUP, side, dct)
        for k in range(side, 2 * side + 1):
            store(work, at + k * GROUP, splat(work, 0))


@routine
def _end_row(
    out: Flat, image_at: int, width: int, offset: int, rule: tuple[Flat, ...], work: Flat, ring_at: int
) -> None:
    """Turn the sums of a row in the ring back into pixels, divide them by their weights, and write them out.

    Each cell lies in the block that starts there and in the one before, so second halves and weights are laid one cell
    further on.
    """
    dct = rule[_DCT]
    window = rule[_WINDOW]
    side = window.size
    step = side // 2
    cells = width // step
    pitch = phase_pitch(cells)
    second_halves = _PHASES + step * pitch
    weights = _PHASES + side * pitch
    for cell in range(0, cells, LANES):
        sums_at = ring_at + _in_ring_row(cell, side) + side * GROUP
        pixels = _PHASES + cell, second_halves + cell + 1, pitch
        cosines.inverse(work, sums_at, GROUP, pixels, side, dct, window, False)
        store(work, weights + cell + 1, load(work, sums_at + side * GROUP))
    for at in range(second_halves, weights + 1, pitch):  # the last block wraps round to the first cell
        work[at] = work[at + cells]
    for phase in range(step):
        at = _PHASES + phase * pitch
        in_this_block = broadcast(window, phase)
        in_block_before = broadcast(window, phase + step)
        for i in range(0, cells, LANES):
            weight = load(work, weights + i + 1) * in_this_block + load(work, weights + i) * in_block_before
            store(work, at + i, (load(work, at + i) + load(work, at + step * pitch + i)) / weight)
    collect_row(work, _PHASES, out, image_at, width, offset, step)


@inline
def _inverse_factor(work: Flat, at: int, direct: Vec) -> Vec:
    """The reciprocal of a coefficient's sigmoid."""
    exponent = load(work, _LOGITS + at) + load(work, _LEVELS + at) * direct
    return 1 + simd.exp2(simd.minimum(simd.maximum(exponent, -_MOST_EXPONENT), _MOST_EXPONENT))


@routine
def _shrink_group(work: Flat, rule: tuple[Flat, ...]) -> None:
    """Shrink a group's coefficients in place, and multiply them by their blocks' weights.

    The blocks' precisions come at `_HIDDEN`, and their weights are left there. A block's mean is not shrunk: its
    factor gives the weight.
    """
    _, scale, first, first_bias, last, last_bias, direct, _ = rule
    for half in (0, LANES):
        precision = load(work, _HIDDEN + half)
        for i in range(scale.size):
            value = load(work, _COEFFICIENTS + i * GROUP + half)
            factor = precision * broadcast(scale, i)
            store(work, _LEVELS + i * GROUP + half, value * value * factor + LEVEL_FLOOR)
    for at in range(_LEVELS, _LEVELS + scale.size * GROUP, LANES):
        store(work, at, simd.log2(load(work, at)))
    active = dense(work, _LEVELS, EVERY_INPUT, first, first_bias, RECTIFIED, _HIDDEN)
    dense(work, _HIDDEN, active, last, last_bias, LINEAR, _LOGITS)
    for i in range(scale.size):
        for at in (i * GROUP, i * GROUP + LANES):
            store(work, _LOGITS + at, _inverse_factor(work, at, broadcast(direct, i)))
    for half in (0, LANES):
        weight = 1 / load(work, _LOGITS + half) + LEAST_WEIGHT
        store(work, _HIDDEN + half, weight)
        store(work, _COEFFICIENTS + half, load(work, _COEFFICIENTS + half) * weight)
        for at in range(GROUP + half, scale.size * GROUP, GROUP):
            store(work, _COEFFICIENTS + at, load(work, _COEFFICIENTS + at) * weight / load(work, _LOGITS + at))


@inline
def _through_slices(z: int, y: int, shape: Triple, sides: Triple) -> cosines.Line:
    """The line in the ring through row y of each slice of the slab at z."""
    _, height, width = shape
    block_depth, _, side = sides
    _, row_step = _ring(width, side)
    return _ring_row(z, y, shape, sides), _ring_row(z + block_depth // 2, y, shape, sides), height * row_step


@inline
def _shifted(line: cosines.Line, shift: int) -> cosines.Line:
    first, second, step = line
    return first + shift, second + shift, step


@routine
def _shrink_slab(work: Flat, z: int, shape: Triple, sides: Triple, rule: tuple[Flat, ...], precision: Flat) -> None:
    """Shrink all the blocks that start in slice z, and add them into the sums and weights of their rows."""
    depth, height, width = shape
    block_depth, block_height, side = sides
    dct = rule[_DCT]
    window = rule[_WINDOW]
    cells = 2 * width // side
    row_size = side * GROUP  # of a group's coefficients, for one row of each block
    slice_size = block_height * row_size
    y_step = max(block_height // 2, 1)
    slab = wrap(z, depth) // max(block_depth // 2, 1)
    # Only a volume's blocks have a middle axis, of 4, whose transform needs a second area.
    halfway = _COEFFICIENTS if block_height == 1 else _LEVELS
    middle_axis_end = block_depth * slice_size if block_height > 1 else 0
    for top in range(0, height, y_step):
        for cell in range(0, cells, GROUP):
            group_at = _in_ring_row(cell, side)
            block = (slab * height + top) // y_step * cells + cell
            for half in (0, LANES):
                if precision.size and cell + half < cells:
                    store(work, _HIDDEN + half, simd.load_some(precision, block + half, cells - cell - half))
                else:
                    store(work, _HIDDEN + half, splat(work, 1))

            # Transform the first axis, and then the middle one.
            for y in range(block_height):
                frequencies = _shifted(_through_slices(z, top + y, shape, sides), group_at)
                for at in range(0, row_size, LANES):
                    if block_depth == 1:
                        store(work, _COEFFICIENTS + at, load(work, cosines.sample_at(frequencies, 0, 1) + at))
                    else:
                        target = halfway + y * row_size + at
                        cosines.forward(work, _shifted(frequencies, at), target, slice_size, side, dct)
            for slice_at in range(0, middle_axis_end, slice_size):
                for at in range(slice_at, slice_at + row_size, LANES):
                    column = halfway + at, halfway + at + 2 * row_size, row_size
                    cosines.forward(work, column, _COEFFICIENTS + at, row_size, 4, dct)

            _shrink_group(work, rule)

            # Transform back, under the window, into the sums that follow the frequencies in the ring.
            for slice_at in range(0, middle_axis_end, slice_size):
                for at in range(slice_at, slice_at + row_size, LANES):
                    column = halfway + at, halfway + at + 2 * row_size, row_size
                    cosines.inverse(work, _COEFFICIENTS + at, row_size, column, 4, dct, window, False)
            for y in range(block_height):
                sums = _shifted(_through_slices(z, top + y, shape, sides), group_at + row_size)
                for at in range(0, row_size, LANES):
                    if block_depth == 1:
                        store(work, cosines.sample_at(sums, 0, 1) + at, load(work, _COEFFICIENTS + at))
                    else:
                        source = halfway + y * row_size + at
                        cosines.inverse(work, source, slice_size, _shifted(sums, at), side, dct, window, True)
                for k in range(block_depth):
                    z_share = window[k] if block_depth > 1 else 1
                    y_share = window[y] if block_height > 1 else 1
                    share = z_share * y_share
                    for half in (0, LANES):
                        at = cosines.sample_at(sums, k, block_depth) + row_size + half
                        store(work, at, load(work, at) + share * load(work, _HIDDEN + half))


@kernel
def shrink(
    x: Flat,
    precision: Flat,
    out: Flat,
    shape: Triple,
    sides: Triple,
    offset: Triple,
    rule: tuple[Flat, ...],
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """`Backend.shrink_blocks` under a `prepared` rule. Each row enters the ring once, and is written once."""
    _, height, width = shape
    block_depth, _, side = sides
    _, _, x_offset = offset
    z_step = max(block_depth // 2, 1)
    earliest = start * z_step - (block_depth - z_step)  # the slab before the first also lies on its slices
    for slab_z in range(earliest, stop * z_step, z_step):
        first_new = slab_z if slab_z == earliest else slab_z + z_step
        for z in range(first_new, slab_z + block_depth):
            for y in range(height):
                image_at = _image_row(z, y, shape, offset)
                _begin_row(x, image_at, width, x_offset, side, rule[_DCT], work, _ring_row(z, y, shape, sides))
        _shrink_slab(work, slab_z, shape, sides, rule, precision)
        if slab_z >= start * z_step:
            for z in range(slab_z, slab_z + z_step):
                for y in range(height):
                    image_at = _image_row(z, y, shape, offset)
                    _end_row(out, image_at, width, x_offset, rule, work, _ring_row(z, y, shape, sides))
