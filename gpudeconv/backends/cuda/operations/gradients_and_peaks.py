"""Strong edges and outliers, by `gradients.cu` and `peaks.cu`."""

from ....arrays.types import Array, Shape
from ...terms import PeakRule, Scalar
from .launches import Launches, padded_to, plane_size


class CudaGradientsAndPeaks(Launches):
    """`GradientsAndPeaks` on a GPU. The kernels take a plane of one axis as a single row."""

    def gradient_pull(self, x: Array, threshold: Scalar, factor: Scalar, added: Array) -> Array:
        out = self.empty(x.shape)
        settings = *x.shape[1:], *self._scalars(threshold, factor)
        self._launch_over("gradient_pull", x, self.asarray(x), self.asarray(added), out, *settings)
        return out

    def pool_magnitudes(self, x: Array, shape: Shape, side: int) -> Array:
        out = self.empty((len(x), *(length // side for length in shape)))
        source = self.asarray(x), plane_size(x), x.shape[-1]
        target = out, plane_size(out), out.shape[-1]
        cell_rows = side if len(shape) > 1 else 1
        self._launch_over("pool_magnitudes", out, *source, *target, cell_rows, side)
        return out

    def cut_peaks(self, values: Array, residual: Array, rule: PeakRule) -> Array:
        out = self.empty(values.shape)
        self._launch_over(
            "cut_peaks",
            out,
            self.asarray(values),
            out,
            *padded_to(2, values.shape[1:]),
            self.asarray(residual),
            plane_size(residual),
            residual.shape[-1],
            self.asarray(rule.noise),
            *padded_to(2, rule.noise.shape[1:]),
            rule.side,
            self.asarray(rule.factor),
            *self._scalars(rule.leak),
            self.asarray(rule.least),
            self.asarray(rule.zero),
            self.asarray(rule.shot),
        )
        return out
