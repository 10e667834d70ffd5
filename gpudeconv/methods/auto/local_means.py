"""Gaussian means of arrays on a periodic grid, and a way to take many of them in little memory."""

from collections.abc import Callable
from functools import cache, partial
from math import ceil, prod

import numpy as np

from ...backends.protocol import Backend
from ...backends.terms import Array, along
from ...model.blur import gaussian_response
from ...model.grid import fast_length

LEAST_IN_SLABS = 500_000  # pixels in a plane
_SLABS, _REACH = 32, 5.0  # the reach is in deviations


class Slab:
    """Some rows along one axis of the grid, with a halo on both ends; or the whole grid."""

    def __init__(self, backend: Backend, axis: int = 1, halo: int = 0, count: int = 0) -> None:
        self._backend, self._axis, self._halo, self._count = backend, axis, halo, count
        self._response = cache(partial(gaussian_response, backend))
        self.rows: np.ndarray | None = None

    def part(self, x: Array) -> Array:
        return x if self.rows is None else self._backend.take(x, self.rows, self._axis)

    def core(self, part: Array) -> Array:
        return self._cut(part, self._halo, self._count)

    def mean(self, part: Array, deviation: float) -> Array:
        """A narrow one takes only as much of the halo as it needs."""
        reach = ceil(_REACH * deviation)
        part = self._cut(part, self._halo - reach, fast_length(self._count + 2 * reach, 2))
        part = self._backend.filter(part, self._response(tuple(part.shape[1:]), deviation))
        return self._cut(part, reach, self._count)

    def _cut(self, x: Array, start: int, count: int) -> Array:
        if self.rows is None or (start, count) == (0, x.shape[self._axis]):
            return x
        return self._backend.take(x, (start + np.arange(count)) % x.shape[self._axis], self._axis)


def in_slabs(backend: Backend, widest: float, work: Callable[..., Array], *arrays: Array) -> Array:
    """``work(slab, *arrays)``, whose means have deviations up to `widest`, on a part of the longest axis at a time."""
    shape, halo = tuple(arrays[0].shape[1:]), ceil(_REACH * widest)
    rows = max(shape)
    axis, count = shape.index(rows) + 1, max(ceil(rows / _SLABS), halo // 3)
    length = fast_length(count + 2 * halo, 2)
    if prod(shape) < LEAST_IN_SLABS or 2 * length > rows:
        return work(Slab(backend), *arrays)
    slab = Slab(backend, axis, halo, count)
    result = backend.empty(tuple(arrays[0].shape))
    for start in range(0, rows, count):
        start = min(start, rows - count)
        slab.rows = (start - halo + np.arange(length)) % rows
        result[along(axis, slice(start, start + count))] = work(slab, *arrays)
    return result
