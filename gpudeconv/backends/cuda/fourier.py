"""cuFFT, with plans of our own. CuPy's cache belongs to a thread, and may drop a plan that a graph still runs."""

from collections import OrderedDict
from typing import Any

import cupy
import numpy as np
from cupyx.scipy import fft

from ..terms import Array, Shape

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
        if (plan := self.plans.pop(key := (direction, len(source), sides), None)) is None:
            like, kind = source.reshape(len(source), *sides[:-1], -1), "R2C" if direction == _FORWARD else "C2R"
            plan = fft.get_fft_plan(like, shape=sides, axes=tuple(range(1, like.ndim)), value_type=kind)
        self.plans[key] = plan
        while len(self.plans) > _MOST_PLANS:
            self.plans.popitem(last=False)
        plan.fft(aligned(source), target, direction)
        return target
