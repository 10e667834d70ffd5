"""A blend under a perceptron's weights, with neighbouring pixels in the lanes of each vector."""

import numpy as np

from ..terms import BLEND_UNITS, FAINT
from .batching import kernel
from .layers import GROUP, LINEAR, RECTIFIED, dense
from .pointwise import CHUNK
from .simd import LANES, Flat, exp2, load, load_some, log2, maximum, minimum, splat, store, store_some

_AREA = BLEND_UNITS * GROUP
_VALUES, _FIRST, _SECOND = (np.intp(part * _AREA) for part in range(3))
SCRATCH = 3 * _AREA


@kernel
def blend(
    fields: tuple[Flat, ...], candidates: int, rule: tuple[Flat, ...], out: Flat, work: Flat, start: int, stop: int
) -> None:
    """`rule` is a `BlendRule` with its layers `in_reading_order`, and the last padded to suit."""
    first, first_bias, second, second_bias, last, last_bias = rule
    for group in range(start * CHUNK, min(stop * CHUNK, out.size), GROUP):
        for k in range(first.size // first_bias.size):
            for part in (0, LANES):
                value = maximum(load_some(fields[k], group + part, out.size - group - part), 0)
                store(work, _VALUES + k * GROUP + part, value)
                store(work, _SECOND + k * GROUP + part, 0.6931471805599453 * log2(value + FAINT))
        dense(work, _SECOND, first, first_bias, RECTIFIED, _FIRST)
        dense(work, _FIRST, second, second_bias, RECTIFIED, _SECOND)
        dense(work, _SECOND, last, last_bias, LINEAR, _FIRST)
        for part in (0, LANES):
            weighted = weights = splat(work, 0)
            for at in range(part, candidates * GROUP, GROUP):
                weight = exp2(1.4426950408889634 * minimum(maximum(load(work, _FIRST + at), -20), 20))
                weighted, weights = weighted + weight * load(work, _VALUES + at), weights + weight
            store_some(out, group + part, out.size - group - part, weighted / weights)
