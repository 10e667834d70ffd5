"""Linear combinations and reductions, by `pointwise.cu` and `reductions.cu`."""

from enum import IntEnum
from math import ceil

import cupy
import numpy as np

from ....arrays.types import Array, Mask
from ...terms import Scalar
from ..device import blocks_for
from ..sources import THREADS
from .launches import Launches, plane_size

_LONGEST_RANKED = 64  # values in a row; longer rows are sorted by Thrust, which waits for the device
_REDUCED_BY_A_THREAD = 16  # values; with fewer, joining the threads' results would be most of a block's work


class Reduction(IntEnum):
    """How the kernel `reduce` joins values. `reductions.cu` has the same numbers."""

    TOTAL = 0
    HIGHEST = 1
    LOWEST = 2


class CudaArithmetic(Launches):
    """`Arithmetic` on a GPU, with reductions that use all of it however few the planes are."""

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: Scalar = 0.0, z: Array | None = None) -> Array:
        out = self.empty(x.shape)
        terms = self.asarray(x), self.asarray(y), self._optional(z)
        self._launch_over("combine", x, *terms, out, plane_size(x), *self._scalars(a, b, c))
        return out

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        out = self.empty(x.shape)
        self._launch_over("rescale", x, self.asarray(x), out, plane_size(x), *self._scalars(shift, factor))
        return out

    def row_products(self, rows: Array, others: Array) -> Array:
        """This avoids cuBLAS, whose rounding depends on the size of the batch."""
        out = self.empty((*rows.shape[:-1], len(others)))
        rows = self.asarray(rows)
        others = self.asarray(others)
        self._launch_over("row_products", out, rows, others, out, plane_size(out), *others.shape)
        return out

    def sort(self, values: Array) -> Array:
        if values.shape[-1] > _LONGEST_RANKED:
            self._graphs.note_wait()
            return cupy.sort(values)
        out = self.empty(values.shape)
        self._launch_over("sort_rows", out, self.asarray(values), out, plane_size(out), out.shape[-1])
        return out

    def dot(self, x: Array, y: Array) -> Array:
        no_diagonal = self._with_pitch(None)
        return self._summed_over("dot", x, self.asarray(x), *self._with_pitch(y), *no_diagonal, plane_size(x))

    def total(self, x: Array) -> Array:
        return self._reduced(self.asarray(x), Reduction.TOTAL)

    def highest(self, x: Array) -> Array:
        return self._reduced(self.asarray(x), Reduction.HIGHEST)

    def lowest(self, x: Array) -> Array:
        return self._reduced(self.asarray(x), Reduction.LOWEST)

    def count(self, mask: Mask) -> Array:
        as_bytes = cupy.asarray(mask, dtype=np.bool_, order="C").view(np.int8)
        partial_counts = self._partly_reduced("count_true", as_bytes)
        return self._reduced(partial_counts, Reduction.TOTAL)

    def _reduced(self, x: Array, reduction: Reduction) -> Array:
        """Reduce each plane in passes, until it has only one value."""
        partials = self._partly_reduced("reduce", x, int(reduction))
        return partials.reshape(len(x)) if plane_size(partials) == 1 else self._reduced(partials, reduction)

    def _partly_reduced(self, kernel: str, x: Array, *arguments: int) -> Array:
        """One pass of a reduction, which leaves a value for each of a plane's blocks."""
        blocks = max(blocks_for(ceil(plane_size(x) / _REDUCED_BY_A_THREAD)), 1)
        partials = self.empty((len(x), blocks))
        self._launch(kernel, x, blocks, THREADS, x, plane_size(x), *arguments, partials)
        return partials
