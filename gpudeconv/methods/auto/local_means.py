"""Gaussian means of arrays on a periodic grid, and a way to take many of them in little memory."""

from collections.abc import Callable
from functools import cache, partial
from math import ceil, prod

import numpy as np

from ...backends.protocol import Backend
from ...backends.terms import Array, Shape, along
from ...model.blur import gaussian_response
from ...model.grid import fast_length

LEAST_IN_SLABS = 500_000  # pixels in a plane
_SLABS, _REACH = 8, 5.0  # the reach is in deviations


class Slab:
    """Takes arrays that have a halo on both ends of one axis, and gives arrays without it."""

    def __init__(self, backend: Backend, shape: Shape, axis: int = 1, rows: np.ndarray | None = None) -> None:
        self._backend, self._axis, self._rows = backend, axis, rows
        self._response = cache(partial(gaussian_response, backend, shape))

    def core(self, x: Array) -> Array:
        return x if self._rows is None else self._backend.take(x, self._rows, self._axis)

    def mean(self, x: Array, deviation: float) -> Array:
        return self.core(self._backend.filter(x, self._response(deviation)))


def in_slabs(backend: Backend, widest: float, work: Callable[..., Array], *arrays: Array) -> Array:
    """``work(slab, *arrays)``, whose means have deviations up to `widest`, on a part of the longest axis at a time."""
    shape, halo = tuple(arrays[0].shape[1:]), ceil(_REACH * widest)
    rows = max(shape)
    axis, count = shape.index(rows) + 1, ceil(rows / _SLABS)
    length = fast_length(count + 2 * halo, 2)
    if prod(shape) < LEAST_IN_SLABS or 2 * length > rows:
        return work(Slab(backend, shape), *arrays)
    slab = Slab(backend, (*shape[: axis - 1], length, *shape[axis:]), axis, halo + np.arange(count))
    result = backend.empty(tuple(arrays[0].shape))
    for start in range(0, rows, count):
        start = min(start, rows - count)
        parts = (backend.take(x, (start - halo + np.arange(length)) % rows, axis) for x in arrays)
        result[along(axis, slice(start, start + count))] = work(slab, *parts)
    return result
