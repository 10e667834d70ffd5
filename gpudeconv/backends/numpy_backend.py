"""The readable reference: NumPy arrays, SciPy's FFT and the plain definition of every fused operation."""

from typing import Any

import numpy as np

from ..arrays.libraries import NativeArray
from ..arrays.types import Array, Mask, Shape
from .protocol import Backend


class NumpyBackend(Backend):
    """The backend to which the conformance suite holds all the others."""

    name = "numpy"
    xp = np

    def asarray(self, values: Any) -> Array:
        return np.require(np.asarray(values), self.dtype, ["C", "A", "W"])

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def read(self, *arrays: NativeArray) -> list[np.ndarray]:
        return [array.astype(np.float64) for array in arrays]

    def zeros(self, shape: Shape) -> Array:
        return np.zeros(shape, self.dtype)

    def take(self, array: NativeArray, indices: np.ndarray, axis: int) -> Array:
        return np.take(array, indices, axis)

    def count(self, mask: Mask) -> Array:
        return self.asarray([np.count_nonzero(plane) for plane in mask])

    def moments(self, x: Array) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore"):  # a value that is not finite shows in the result
            return super().moments(x)

    def rfft(self, image: Array) -> Array:
        from scipy import fft  # slow to import, and the fused backend seldom needs it

        return fft.rfftn(image, axes=range(1, image.ndim), workers=self._workers(image))

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        from scipy import fft

        return fft.irfftn(spectrum, shape, workers=self._workers(spectrum))

    def _workers(self, array: Array) -> int:
        """How many threads SciPy may use to transform an array."""
        return 1
