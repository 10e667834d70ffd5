"""A perceptron's layers, on `GROUP` independent inputs at once.

Scratch holds a run of `GROUP` numbers for each unit. That is two vectors, so that each weight read serves two.
"""

from functools import cache

import numpy as np

from .simd import LANES, Flat, Vec, broadcast, inline, load, maximum, routine, store

Four = tuple[Vec, Vec, Vec, Vec]
GROUP = 2 * LANES
LONG_RUN = 6  # outputs summed at once: enough to hide a multiply-add's latency, and they fit in 16 registers
SHORT_RUN = 4  # for the last few; a layer's outputs are a multiple of it
RECTIFIED, LINEAR = 0.0, -np.inf


@inline
def _in_long_runs(outputs: int) -> int:
    return outputs - outputs % (2 * LONG_RUN)  # an even number of them leaves whole short runs


def in_reading_order(weights: np.ndarray) -> np.ndarray:
    return weights.take(_reading_order(*weights.shape))


@cache
def _reading_order(inputs: int, outputs: int) -> np.ndarray:
    parts = np.split(np.arange(inputs * outputs).reshape(inputs, -1), [_in_long_runs.py_func(outputs)], axis=1)
    runs = (part.reshape(inputs, -1, run) for part, run in zip(parts, (LONG_RUN, SHORT_RUN)))
    return np.concatenate([part.swapaxes(0, 1).ravel() for part in runs])


@inline
def _start_pair(bias: Flat, o: int) -> Four:
    p, q = broadcast(bias, o), broadcast(bias, o + 1)
    return p, p, q, q


@inline
def _with_input(pair: Four, left: Vec, right: Vec, weights: Flat, at: int) -> Four:
    p, q = broadcast(weights, at), broadcast(weights, at + 1)
    return pair[0] + left * p, pair[1] + right * p, pair[2] + left * q, pair[3] + right * q


@inline
def _store_pair(work: Flat, at: int, pair: Four, least: float) -> None:
    for k, value in enumerate(pair):
        store(work, at + k * LANES, maximum(least, value))


@inline
def _sum_pairs(
    work: Flat, source: int, weights: Flat, bias: Flat, least: float, target: int,
    inputs: int, o: int, at: int, run: int, pairs: int,
) -> None:  # fmt: skip
    """Up to three pairs of outputs from `o`. `pairs` is a constant, so the unused sums are compiled away."""
    a = _start_pair(bias, o)
    b = _start_pair(bias, o + 2) if pairs > 1 else a
    c = _start_pair(bias, o + 4) if pairs > 2 else a
    for i in range(inputs):
        left, right = load(work, source + i * GROUP), load(work, source + i * GROUP + LANES)
        a = _with_input(a, left, right, weights, at + i * run)
        if pairs > 1:
            b = _with_input(b, left, right, weights, at + i * run + 2)
        if pairs > 2:
            c = _with_input(c, left, right, weights, at + i * run + 4)
    _store_pair(work, target + o * GROUP, a, least)
    if pairs > 1:
        _store_pair(work, target + (o + 2) * GROUP, b, least)
    if pairs > 2:
        _store_pair(work, target + (o + 4) * GROUP, c, least)


@routine
def dense(work: Flat, source: int, weights: Flat, bias: Flat, least: float, target: int) -> None:
    """A layer whose weights are `in_reading_order`, and whose outputs are raised to `least`."""
    inputs, o, layer = weights.size // bias.size, 0, (work, source, weights, bias, least, target)
    while o < bias.size:
        run = LONG_RUN if o < _in_long_runs(bias.size) else SHORT_RUN
        if work.itemsize == 8:  # a float64 vector takes two registers, so more than a pair would spill
            for k in range(0, run, 2):
                _sum_pairs(*layer, inputs, o + k, o * inputs + k, run, np.intp(1))
        elif run == LONG_RUN:
            _sum_pairs(*layer, inputs, o, o * inputs, np.intp(LONG_RUN), np.intp(LONG_RUN // 2))
        else:
            _sum_pairs(*layer, inputs, o, o * inputs, np.intp(SHORT_RUN), np.intp(SHORT_RUN // 2))
        o += run
