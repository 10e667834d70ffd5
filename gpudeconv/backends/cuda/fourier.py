"""cuFFT, with plans of our own. CuPy's cache belongs to a thread, and may drop a plan that a graph still runs."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from cupyx.scipy import fft

from ...arrays.types import Array, Shape

_MOST_PLANS = 32
_FORWARD, _INVERSE = -1, 1


def aligned(array: Array) -> Array:
    """cuFFT and vector loads need that, and a view of later planes may not be."""
    return array.copy() if array.data.ptr % 16 else array


class Fourier:
    """Unnormalised transforms of each plane of a contiguous batch."""

    def __init__(self, real: np.dtype) -> None:
        self._real, self._complex = real, np.result_type(real, np.complex64)
        self.plans: OrderedDict[tuple[int, int, Shape], Any] = OrderedDict()
        self._held: dict[tuple[int, int, Shape], Any] | None = None

    @contextmanager
    def holding(self) -> Iterator[dict[Any, Any]]:
        """Keep every plan that is used meanwhile, however many, in the dict that this yields.

        A loop over more shapes than the cache holds would plan each of them in every round, and no capture may plan.
        """
        self._held = {}
        try:
            yield self._held
        finally:
            self._held = None

    def forward(self, image: Array) -> Array:
        spectrum = cupy.empty((*image.shape[:-1], image.shape[-1] // 2 + 1), dtype=self._complex)
        return self._transformed(image, spectrum, image.shape[1:], _FORWARD)

    def inverse(self, spectrum: Array, shape: Shape) -> Array:
        """It destroys the spectrum."""
        return self._transformed(spectrum, cupy.empty((len(spectrum), *shape), dtype=self._real), shape, _INVERSE)

    def _transformed(self, source: Array, target: Array, shape: Shape, direction: int) -> Array:
        sides = (*(n for n in shape[:-1] if n > 1), shape[-1])
        if len(source) == 1 and len(sides) == 2 and source.shape[-1] == 1:  # CuPy takes a column for Fortran's order
            twice = cupy.empty((2, *target.shape[1:]), dtype=target.dtype)
            return self._transformed(cupy.concatenate([source, source]), twice, shape, direction)[:1]
        self._plan(source, sides, direction).fft(aligned(source), target, direction)
        return target

    def _plan(self, source: Array, sides: Shape, direction: int) -> Any:
        key = direction, len(source), sides
        held = {} if self._held is None else self._held
        plan = self.plans.pop(key, held.get(key))
        if plan is None:
            like = source.reshape(len(source), *sides[:-1], -1)
            kind = "R2C" if direction == _FORWARD else "C2R"
            plan = fft.get_fft_plan(like, shape=sides, axes=tuple(range(1, like.ndim)), value_type=kind)
        self.plans[key] = held[key] = plan
        while len(self.plans) > _MOST_PLANS:
            self.plans.popitem(last=False)
        return plan
