"""A perceptron's layers, on `GROUP` independent inputs at once.

Scratch holds a run of `GROUP` numbers for each unit. That is two vectors, so that each weight read serves two.
"""

import numpy as np

from .simd import LANES, Flat, broadcast, load, maximum, routine, store

GROUP = 2 * LANES
OUTPUTS_AT_ONCE = 4  # with two vectors each, enough sums to hide their latency
RECTIFIED, LINEAR = 0.0, -np.inf


def in_reading_order(weights: np.ndarray) -> np.ndarray:
    return weights.reshape(len(weights), -1, OUTPUTS_AT_ONCE).swapaxes(0, 1)


@routine
def dense(work: Flat, source: int, weights: Flat, bias: Flat, least: float, target: int) -> None:
    """A layer whose weights are `in_reading_order`, and whose outputs are raised to `least`."""
    inputs = weights.size // bias.size
    for o in range(0, bias.size, OUTPUTS_AT_ONCE):
        a, b, c, d = broadcast(bias, o), broadcast(bias, o + 1), broadcast(bias, o + 2), broadcast(bias, o + 3)
        e, f, g, h = a, b, c, d
        for i in range(inputs):
            x, y = load(work, source + i * GROUP), load(work, source + i * GROUP + LANES)
            at = o * inputs + i * OUTPUTS_AT_ONCE
            p, q = broadcast(weights, at), broadcast(weights, at + 1)
            r, s = broadcast(weights, at + 2), broadcast(weights, at + 3)
            a, e, b, f = a + x * p, e + y * p, b + x * q, f + y * q
            c, g, d, h = c + x * r, g + y * r, d + x * s, h + y * s
        for k, value in enumerate((a, e, b, f, c, g, d, h)):
            store(work, target + o * GROUP + k * LANES, maximum(least, value))
