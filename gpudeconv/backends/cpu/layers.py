"""A perceptron's layers, on `GROUP` independent inputs at once.

Scratch holds a run of `GROUP` numbers for each unit. That is two vectors, so that each weight read serves two.
"""

import numpy as np

from .simd import LANES, Flat, Vec, broadcast, inline, load, maximum, routine, store

Four = tuple[Vec, Vec, Vec, Vec]
GROUP = 2 * LANES
OUTPUTS_AT_ONCE = 4  # with two vectors each, enough sums to hide their latency
RECTIFIED, LINEAR = 0.0, -np.inf


def in_reading_order(weights: np.ndarray) -> np.ndarray:
    return weights.reshape(len(weights), -1, OUTPUTS_AT_ONCE).swapaxes(0, 1)


@inline
def _broadcast_four(bias: Flat, o: int) -> Four:
    return broadcast(bias, o), broadcast(bias, o + 1), broadcast(bias, o + 2), broadcast(bias, o + 3)


@inline
def _with_input(sums: Four, x: Vec, weights: Flat, at: int) -> Four:
    p, q, r, s = _broadcast_four(weights, at)
    return sums[0] + x * p, sums[1] + x * q, sums[2] + x * r, sums[3] + x * s


@inline
def _store_outputs(work: Flat, at: int, sums: Four, least: float) -> None:
    for k, value in enumerate(sums):
        store(work, at + k * GROUP, maximum(least, value))


@routine
def dense(work: Flat, source: int, weights: Flat, bias: Flat, least: float, target: int) -> None:
    """A layer whose weights are `in_reading_order`, and whose outputs are raised to `least`."""
    inputs = weights.size // bias.size
    for o in range(0, bias.size, OUTPUTS_AT_ONCE):
        left = right = _broadcast_four(bias, o)
        if work.itemsize == 4:
            for i in range(inputs):
                at = o * inputs + i * OUTPUTS_AT_ONCE
                left = _with_input(left, load(work, source + i * GROUP), weights, at)
                right = _with_input(right, load(work, source + i * GROUP + LANES), weights, at)
            _store_outputs(work, target + o * GROUP, left, least)
            _store_outputs(work, target + o * GROUP + LANES, right, least)
            continue
        for part in range(0, GROUP, LANES):  # a float64 vector takes two registers, so two at once would spill
            sums = left
            for i in range(inputs):
                sums = _with_input(
                    sums, load(work, source + i * GROUP + part), weights, o * inputs + i * OUTPUTS_AT_ONCE
                )
            _store_outputs(work, target + o * GROUP + part, sums, least)
