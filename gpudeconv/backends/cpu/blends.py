"""A blend of candidates under a perceptron's weights, with neighbouring pixels in the lanes of each vector.

`BlendRule` defines the features and the layers. Scratch has three areas, each with a run of `GROUP` pixels for each
field or unit: the fields' values, and two between which the layers go back and forth.
"""

import numpy as np

from ..terms import BLEND_FIELDS, BLEND_UNITS, CANDIDATES
from .batching import kernel
from .layers import EVERY_INPUT, GROUP, LINEAR, RECTIFIED, dense
from .pointwise import CHUNK
from .simd import (
    LANES,
    LN_2,
    LOG2_E,
    Flat,
    Vec,
    exp2,
    inline,
    load,
    load_some,
    log2,
    maximum,
    minimum,
    splat,
    store,
    store_some,
)

_AREA = BLEND_UNITS * GROUP
_VALUES = np.intp(0)
_FIRST = np.intp(_AREA)  # the first hidden layer, and later the logits
_SECOND = np.intp(2 * _AREA)  # the features, and later the second hidden layer
SCRATCH = 3 * _AREA

_FIELD_FEATURES = _SECOND + (CANDIDATES - 1) * GROUP  # one for each field, after the candidates' departures
_UNIT_FIELD = (BLEND_FIELDS - 1) * GROUP  # the last field, by which the others are divided

_LEAST_UNIT = 1e-30  # lanes past the end hold 0
_MOST_LOGIT = 20  # either way, which keeps the softmax's powers in range


@inline
def _compressed(x: Vec) -> Vec:
    """sign(x) log(1 + |x|), as x clipped to that size."""
    size = LN_2 * log2(1 + maximum(x, 0 - x))
    return maximum(minimum(x, size), 0 - size)


@kernel
def blend(fields: tuple[Flat, ...], rule: tuple[Flat, ...], out: Flat, work: Flat, start: int, stop: int) -> None:
    """The weighted mean of the candidates and zero. A task is `CHUNK` pixels, and each field is read once.

    `rule` is a `BlendRule` with its layers `in_reading_order`.
    """
    first, first_bias, second, second_bias, last, last_bias = rule
    for group in range(start * CHUNK, min(stop * CHUNK, out.size), GROUP):
        for field in range(BLEND_FIELDS):
            for half in (0, LANES):
                value = load_some(fields[field], group + half, out.size - group - half)
                store(work, _VALUES + field * GROUP + half, value)

        for half in (0, LANES):
            unit = load(work, _VALUES + _UNIT_FIELD + half)
            first_candidate = load(work, _VALUES + half)
            scale = 1 / maximum(unit, _LEAST_UNIT)
            for at in range(half, (CANDIDATES - 1) * GROUP, GROUP):
                departure = load(work, _VALUES + GROUP + at) - first_candidate
                store(work, _SECOND + at, _compressed(departure * scale))
            for at in range(half, _UNIT_FIELD, GROUP):
                store(work, _FIELD_FEATURES + at, _compressed(load(work, _VALUES + at) * scale))
            store(work, _FIELD_FEATURES + _UNIT_FIELD + half, _compressed(unit))

        active = dense(work, _SECOND, EVERY_INPUT, first, first_bias, RECTIFIED, _FIRST)
        active = dense(work, _FIRST, active, second, second_bias, RECTIFIED, _SECOND)
        dense(work, _SECOND, active, last, last_bias, LINEAR, _FIRST)

        for half in (0, LANES):
            weighted_sum = weight_sum = splat(work, 0)
            for at in range(half, (CANDIDATES + 1) * GROUP, GROUP):
                logit = minimum(maximum(load(work, _FIRST + at), -_MOST_LOGIT), _MOST_LOGIT)
                weight = exp2(LOG2_E * logit)
                weight_sum += weight
                if at < CANDIDATES * GROUP:  # the last weight is that of zero
                    weighted_sum += weight * load(work, _VALUES + at)
            store_some(out, group + half, out.size - group - half, weighted_sum / weight_sum)
