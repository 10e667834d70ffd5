"""Local means and blends, by `means.cu` and `blend.cu`."""

from collections.abc import Sequence
from math import ceil, prod

import numpy as np

from ....arrays.types import Array
from ...means import gaussian_taps, narrowest_first
from ...terms import BlendRule, Box, MeanOf
from ..fourier import aligned
from ..sources import THREADS
from .launches import Launches, plane_size

# As the kernels have them:
_VECTOR = 8  # taps in one load
_MEAN_LINES = 32  # lines that a block of `mean_along` filters
_MEAN_RUN = 64  # its outputs along each of them
_BLEND_PIXELS = {4: 2, 8: 1}  # for each thread of `blend`, by the bytes of a value

_MOST_MEAN_TAPS = 60  # from the middle outwards; with more, a tile in float64 would not fit in shared memory


class CudaSmoothing(Launches):
    """`Smoothing` on a GPU."""

    def local_mean(
        self, x: Array, deviation: float, box: Box, less: Array | None = None, kind: MeanOf = MeanOf.VALUE
    ) -> Array:
        """Filter directly along one axis at a time, or by FFT if the Gaussian is wide."""
        outer_taps = gaussian_taps(deviation)
        if len(outer_taps) > _MOST_MEAN_TAPS:
            return super().local_mean(x, deviation, box, less, kind)
        reach = len(outer_taps) - 1
        taps = self._table(_whole_filter(outer_taps))
        shared_values = _MEAN_LINES * (_MEAN_RUN + len(taps) + 1)

        x = self.asarray(x)
        less = self._optional(less)
        for plane_axis in narrowest_first(x.shape[1:], box):
            start, stop = box[plane_axis]
            axis = plane_axis + 1
            before = x.shape[:axis]
            after = x.shape[axis + 1 :]
            out = self.empty((*before, stop - start, *after))

            # The kernel takes the whole batch as one plane of three axes.
            blocks = ceil(prod(before) * prod(after) / _MEAN_LINES) * ceil((stop - start) / _MEAN_RUN)
            geometry = prod(before), x.shape[axis], prod(after), start, stop - start
            arguments = x, less, int(kind), out, *geometry, taps, reach, len(taps)
            self._launch("mean_along", out[None], blocks, shared_values, *arguments)

            # Only the first pass subtracts, and applies the function.
            x = out
            less = None
            kind = MeanOf.VALUE
        return x

    def blend(self, fields: Sequence[Array], rule: BlendRule) -> Array:
        out = self.empty(fields[0].shape)
        layers = [aligned(self.asarray(layer)) for layer in rule]
        fields = [self.asarray(field) for field in fields]
        block_pixels = THREADS * _BLEND_PIXELS[self.dtype.itemsize]
        blocks = ceil(plane_size(out) / block_pixels)
        self._launch("blend", out, blocks, len(fields) * block_pixels, *fields, out, plane_size(out), *layers)
        return out


def _whole_filter(outer_taps: np.ndarray) -> tuple[float, ...]:
    """A symmetric filter from its taps from the middle outwards, padded with zeros to whole vectors."""
    taps = np.concatenate([outer_taps[:0:-1], outer_taps])
    return tuple(np.pad(taps, (0, -len(taps) % _VECTOR)).tolist())
