"""Fourier steps, each as one kernel of `spectral.cu` between cuFFT's transforms."""

from math import prod

import cupy

from ....arrays.types import Array, Shape
from ...terms import DataTerm, MaybeNone, Scalar
from .launches import Launches, pitch_of, plane_size


class CudaFourierSteps(Launches):
    """`FourierSteps` on a GPU. cuFFT does not normalise, so each kernel also divides by the number of pixels."""

    def rfft(self, image: Array) -> Array:
        return self._fourier.forward(self.asarray(image))

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        return self._fourier.inverse(self._as_complex(spectrum * (1 / prod(shape))), shape)

    def _as_complex(self, values: Array) -> Array:
        """Device values as a contiguous complex array of the working precision."""
        return cupy.asarray(values, dtype=self._fourier.complex_dtype, order="C")

    def _spectra_of(self, data: DataTerm) -> tuple[Array, int, Array]:
        """The three arguments for a transfer function, which may be shared, and the images' spectra."""
        return self._as_complex(data.transfer), pitch_of(data.transfer), self._as_complex(data.observed)

    def filter(
        self, x: Array, response: Array, *, adjoint: bool = False, given: int | None = None, wanted: int | None = None
    ) -> Array:
        spectrum = self.rfft(x)
        is_complex = response.dtype.kind == "c"
        real_response = None if is_complex else self.asarray(response)
        complex_response = self._as_complex(response) if is_complex else None
        responses = real_response, complex_response, pitch_of(response)
        imaginary_sign = -1.0 if adjoint else 1.0
        scale = 1 / plane_size(x)
        self._launch_over("apply_filter", spectrum, spectrum, *responses, plane_size(spectrum), imaginary_sign, scale)
        return self._fourier.inverse(spectrum, x.shape[1:])

    def data_step(
        self,
        x: Array,
        data: DataTerm,
        step: Scalar,
        *,
        keep: float = 1.0,
        prior: Array | None = None,
        ridge: Scalar = 0.0,
        measure: bool = False,
    ) -> tuple[Array, Array | MaybeNone]:
        spectrum = self.rfft(x)
        arrays = spectrum, *self._spectra_of(data), self._optional(prior)
        sizes = plane_size(spectrum), x.shape[-1]
        factors = *self._scalars(step, ridge), float(keep), 1 / plane_size(x)
        if measure:
            misfit = self._summed_over("data_step", spectrum, *arrays, *sizes, *factors)
        else:
            misfit = None
            self._launch_over("data_step", spectrum, *arrays, *sizes, *factors, None)
        return self._fourier.inverse(spectrum, x.shape[1:]), misfit

    def invert(
        self, data: DataTerm, regulariser: Array, shape: Shape, measure: bool
    ) -> tuple[Array, Array | MaybeNone]:
        spectrum = cupy.empty(regulariser.shape, dtype=self._fourier.complex_dtype)
        squared_response = self.empty(regulariser.shape) if measure else None
        inputs = *self._spectra_of(data), self.asarray(regulariser)
        scale = 1 / prod(shape)
        self._launch_over("invert", spectrum, *inputs, spectrum, squared_response, plane_size(spectrum), scale)
        return self._fourier.inverse(spectrum, shape), squared_response

    def inverse_spectrum(self, u: Array, curve: Array, lowest: float, power: float, factor: Scalar) -> Array:
        planes = curve.shape[1]
        out = self.empty((planes, *u.shape[1:]))
        settings = lowest, float(power), *self._scalars(factor)
        self._launch_over(
            "inverse_spectrum", out, self.asarray(u), self.asarray(curve), out, plane_size(out), *settings
        )
        return out
