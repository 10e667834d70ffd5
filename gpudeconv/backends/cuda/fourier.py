"""cuFFT, with a cache of plans. CuPy's cache belongs to a thread, and may drop a plan that a graph still runs."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import cupy
import numpy as np
from cupyx.scipy import fft

from ...arrays.libraries import NativeArray
from ...arrays.types import Array, Shape

Plan: TypeAlias = Any
"""A plan of cuFFT's, as CuPy wraps it."""

PlanKey: TypeAlias = tuple[int, int, Shape]
"""A transform's direction, number of planes, and sides."""

_MOST_PLANS = 32
_ALIGNMENT = 16  # bytes

# The directions, as cuFFT numbers them:
_FORWARD = -1
_INVERSE = 1


def aligned(array: NativeArray) -> Array:
    """The array, or a copy if it is not aligned as cuFFT and vector loads need. A view of later planes may not be."""
    return array.copy() if array.data.ptr % _ALIGNMENT else array


class Fourier:
    """Unnormalised transforms of each plane of a contiguous batch."""

    def __init__(self, real_dtype: np.dtype) -> None:
        self.real_dtype = real_dtype
        self.complex_dtype = np.result_type(real_dtype, np.complex64)
        self.plans: OrderedDict[PlanKey, Plan] = OrderedDict()  # the one that was used last comes last
        self._held: dict[PlanKey, Plan] | None = None

    @contextmanager
    def holding(self) -> Iterator[dict[PlanKey, Plan]]:
        """Keep every plan that is used meanwhile, however many, in the dict that this yields.

        A loop over more shapes than the cache holds would plan each of them in every round, and no capture may plan.
        """
        self._held = {}
        try:
            yield self._held
        finally:
            self._held = None

    def forward(self, image: Array) -> Array:
        """The half spectrum of each plane."""
        spectrum = cupy.empty((*image.shape[:-1], image.shape[-1] // 2 + 1), dtype=self.complex_dtype)
        return self._transformed(image, spectrum, image.shape[1:], _FORWARD)

    def inverse(self, spectrum: Array, shape: Shape) -> Array:
        """Planes of this shape from their half spectra, which are destroyed."""
        image = cupy.empty((len(spectrum), *shape), dtype=self.real_dtype)
        return self._transformed(spectrum, image, shape, _INVERSE)

    def _transformed(self, source: Array, target: Array, shape: Shape, direction: int) -> Array:
        """Transform planes whose real side has this shape. The result is in `target`, except for a single column."""
        sides = (*(length for length in shape[:-1] if length > 1), shape[-1])
        is_single_column = len(source) == 1 and len(sides) == 2 and source.shape[-1] == 1
        if is_single_column:  # CuPy would take it to be in Fortran's order, and refuse it, so it goes in twice
            doubled_target = cupy.empty((2, *target.shape[1:]), dtype=target.dtype)
            return self._transformed(cupy.concatenate([source, source]), doubled_target, shape, direction)[:1]
        self._plan(source, sides, direction).fft(aligned(source), target, direction)
        return target

    def _plan(self, source: Array, sides: Shape, direction: int) -> Plan:
        """The plan for a transform, which is made only if it is neither cached nor held."""
        key = direction, len(source), sides
        held = {} if self._held is None else self._held
        plan = self.plans.pop(key, held.get(key))
        if plan is None:
            like = source.reshape(len(source), *sides[:-1], -1)
            kind = "R2C" if direction == _FORWARD else "C2R"
            plan = fft.get_fft_plan(like, shape=sides, axes=tuple(range(1, like.ndim)), value_type=kind)
        self.plans[key] = plan
        held[key] = plan
        while len(self.plans) > _MOST_PLANS:
            self.plans.popitem(last=False)
        return plan
