"""A blend under a perceptron's weights, with neighbouring pixels in the lanes of each vector."""

import numpy as np

from ..terms import BLEND_UNITS, FAINT
from .blocks import dense
from .pointwise import CHUNK
from .simd import LANES, Flat, exp2, inline, kernel, load, load_some, log2, maximum, minimum, splat, store, store_some

_AREA = BLEND_UNITS * LANES
_VALUES, _FIRST, _SECOND = (np.intp(part * _AREA) for part in range(3))
SCRATCH = 3 * _AREA


@inline
def _hidden_layer(work: Flat, source: int, inputs: int, weights: Flat, bias: Flat, target: int) -> None:
    dense(work, source, inputs, weights, bias, target)
    for at in range(target, target + _AREA, LANES):
        store(work, at, maximum(load(work, at), 0))


@kernel
def blend(
    fields: tuple[Flat, ...], candidates: int, rule: tuple[Flat, ...], out: Flat, work: Flat, start: int, stop: int
) -> None:
    """`rule` is a `BlendRule` whose last layer is padded to eight outputs."""
    first, first_bias, second, second_bias, last, last_bias = rule
    count, units = first.size // first_bias.size, first_bias.size
    for i in range(start * CHUNK, min(stop * CHUNK, out.size), LANES):
        for k in range(count):
            value = maximum(load_some(fields[k], i, out.size - i), 0)
            store(work, _VALUES + k * LANES, value)
            store(work, _SECOND + k * LANES, 0.6931471805599453 * log2(value + FAINT))
        _hidden_layer(work, _SECOND, count, first, first_bias, _FIRST)
        _hidden_layer(work, _FIRST, units, second, second_bias, _SECOND)
        dense(work, _SECOND, units, last, last_bias, _FIRST)
        weighted = weights = splat(work, 0)
        for k in range(candidates):
            weight = exp2(1.4426950408889634 * minimum(maximum(load(work, _FIRST + k * LANES), -20), 20))
            weighted, weights = weighted + weight * load(work, _VALUES + k * LANES), weights + weight
        store_some(out, i, out.size - i, weighted / weights)
