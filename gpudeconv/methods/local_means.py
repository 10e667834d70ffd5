"""Gaussian means of arrays on a periodic grid, and a way to take many of them in little memory."""

from collections.abc import Callable
from functools import cache, partial, reduce
from math import ceil, pi, prod
from operator import mul

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array, Shape
from ..observation.blur import frequencies
from ..observation.borders import fast_length

Mean = Callable[[Array, float], Array]
"""Takes an array and a deviation in pixels."""
LEAST_IN_SLABS = 500_000  # pixels
_SLABS, _REACH = 8, 5.0  # the reach is in deviations


def gaussian_gain(backend: Backend, shape: Shape, deviation: float) -> Array:
    """The half spectrum by which to take local means."""
    factors = (np.exp(np.maximum(-2 * (pi * deviation * f) ** 2, -14)) for f in frequencies(shape))
    return reduce(mul, map(backend.asarray, factors))


def means_on(backend: Backend, shape: Shape) -> Mean:
    """A function that keeps its gains for as long as it lives."""
    gain = cache(partial(gaussian_gain, backend, shape))
    return lambda x, deviation: backend.filter(x, gain(deviation))


def in_slabs(backend: Backend, widest: float, work: Callable[..., Array], *arrays: Array) -> Array:
    """``work(mean, *arrays)``, which looks no further than one mean of deviation `widest`, a few rows at a time."""
    (rows, *rest), halo = arrays[0].shape, ceil(_REACH * widest)
    length = fast_length(max(ceil(rows / _SLABS), 4 * halo) + 2 * halo, 2)
    backend.make_room()
    if rows * prod(rest) < LEAST_IN_SLABS or 2 * length > rows:
        return work(means_on(backend, (rows, *rest)), *arrays)
    result, mean = backend.zeros((rows, *rest)), means_on(backend, (length, *rest))
    for start in range(0, rows, length - 2 * halo):
        taken, count = (start - halo + np.arange(length)) % rows, min(length - 2 * halo, rows - start)
        result[start : start + count] = work(mean, *(backend.take(x, taken, 0) for x in arrays))[halo : halo + count]
    backend.make_room()
    return result
