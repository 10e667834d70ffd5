"""A perceptron's layers, on `GROUP` independent inputs at once.

Scratch holds a run of `GROUP` numbers for each unit. That is two vectors, so that each weight read serves two. The sums
are kept in registers by pairs of outputs: a pair is four vectors, two for each output.
"""

from functools import cache

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...arrays.types import Array
from .simd import LANES, Flat, Four, Vec, any_positive, broadcast, inline, load, maximum, routine, store

GROUP = 2 * LANES
_LONG_RUN = 6  # outputs summed at once: enough to hide a multiply-add's latency, and they fit in 16 registers
_SHORT_RUN = 4  # for the last few; a layer's outputs are a multiple of it

# Arguments for `dense`. They are NumPy's scalars so that it is not compiled anew for each.
RECTIFIED = np.bool_(True)
LINEAR = np.bool_(False)
EVERY_INPUT = np.intp(-1)


@inline
def _in_long_runs(outputs: int) -> int:
    """How many of a layer's outputs are summed in long runs. An even number of those leaves whole short runs."""
    return outputs - outputs % (2 * _LONG_RUN)


def in_reading_order(weights: Array) -> np.ndarray:
    """Flatten a matrix of (inputs, outputs) as `dense` reads it: by run of outputs, then by input, then by output."""
    return np.asarray(weights).take(_reading_order(*weights.shape))


@cache
def _reading_order(inputs: int, outputs: int) -> np.ndarray:
    indices = np.arange(inputs * outputs).reshape(inputs, -1)
    boundary = _in_long_runs.py_func(outputs)
    long_runs = indices[:, :boundary].reshape(inputs, -1, _LONG_RUN)
    short_runs = indices[:, boundary:].reshape(inputs, -1, _SHORT_RUN)
    return np.concatenate([long_runs.swapaxes(0, 1).ravel(), short_runs.swapaxes(0, 1).ravel()])


@inline
def _start_pair(bias: Flat, output: int) -> Four:
    """The sums of an output and the next, before any input."""
    first = broadcast(bias, output)
    second = broadcast(bias, output + 1)
    return first, first, second, second


@inline
def _add_input(pair: Four, left: Vec, right: Vec, weights: Flat, at: int) -> Four:
    """Add an input's two vectors to a pair's sums, under the two weights from `at`."""
    first_left, first_right, second_left, second_right = pair
    first = broadcast(weights, at)
    second = broadcast(weights, at + 1)
    return (
        first_left + left * first,
        first_right + right * first,
        second_left + left * second,
        second_right + right * second,
    )


@inline
def _store_pair(work: Flat, target: int, output: int, pair: Four, rectified: bool) -> int:
    """Store a pair's sums. If they are rectified, return their bits in the set of units that are positive anywhere."""
    for k, value in enumerate(pair):
        store(work, target + output * GROUP + k * LANES, maximum(0, value) if rectified else value)
    if not rectified:
        return 0
    first_left, first_right, second_left, second_right = pair
    first_bit = any_positive(maximum(first_left, first_right))
    second_bit = any_positive(maximum(second_left, second_right))
    return (first_bit | (second_bit << 1)) << output


@inline
def _sum_pairs(
    work: Flat,
    source: int,
    active: int,
    weights: Flat,
    bias: Flat,
    rectified: bool,
    target: int,
    output: int,
    weights_at: int,
    run: int,
    pairs: int,
) -> int:
    """Compute up to three pairs of outputs, a, b and c, from `output` on. Returns the bits of the positive ones.

    `pairs` is a constant, so the unused sums are compiled away.
    """
    a = _start_pair(bias, output)
    b = _start_pair(bias, output + 2) if pairs > 1 else a
    c = _start_pair(bias, output + 4) if pairs > 2 else a
    while active:
        unit = trailing_zeros(active)
        active &= active - 1  # clears that unit's bit
        left = load(work, source + unit * GROUP)
        right = load(work, source + unit * GROUP + LANES)
        a = _add_input(a, left, right, weights, weights_at + unit * run)
        if pairs > 1:
            b = _add_input(b, left, right, weights, weights_at + unit * run + 2)
        if pairs > 2:
            c = _add_input(c, left, right, weights, weights_at + unit * run + 4)
    positive = _store_pair(work, target, output, a, rectified)
    if pairs > 1:
        positive |= _store_pair(work, target, output + 2, b, rectified)
    if pairs > 2:
        positive |= _store_pair(work, target, output + 4, c, rectified)
    return positive


@routine
def dense(work: Flat, source: int, active: int, weights: Flat, bias: Flat, rectified: bool, target: int) -> int:
    """Apply a layer, whose weights are `in_reading_order`, from the units at `source` to those at `target`.

    Only the inputs whose bits are set in `active` are read, and a rectified layer returns that set of its outputs.
    Neighbouring pixels are alike, so about a quarter of the units are zero for a whole group.
    """
    inputs = weights.size // bias.size
    all_inputs = ~(-2 << (inputs - 1))  # a shift by 64 would be undefined
    layer = work, source, active & all_inputs, weights, bias, rectified, target
    output = 0
    positive = 0
    while output < bias.size:
        run = _LONG_RUN if output < _in_long_runs(bias.size) else _SHORT_RUN
        if work.itemsize == 8:  # a float64 vector takes two registers, so more than a pair would spill
            for k in range(0, run, 2):
                positive |= _sum_pairs(*layer, output + k, output * inputs + k, run, np.intp(1))
        elif run == _LONG_RUN:
            positive |= _sum_pairs(*layer, output, output * inputs, np.intp(_LONG_RUN), np.intp(_LONG_RUN // 2))
        else:
            positive |= _sum_pairs(*layer, output, output * inputs, np.intp(_SHORT_RUN), np.intp(_SHORT_RUN // 2))
        output += run
    return positive
