"""Filters and steps towards the data, all on the half spectrum of periodic planes."""

from math import prod

import numpy as np

from ...arrays.libraries import Namespace
from ...arrays.types import Array, Shape
from ..terms import DataTerm, Descent, Frame, MaybeNone, Scalar, Terms, flat, spread
from .descents import Descents
from .wavelets import Wavelets

# Limits on the log of a scene's spectrum, which keep its powers within float32's range. `spectral.cu` has the same.
_LEAST_LOG_POWER = -30
_MOST_LOG_POWER = 40


def half_spectrum_weights(shape: Shape) -> np.ndarray:
    """Weights along the last axis that turn a sum over a half spectrum into a mean over the whole one."""
    weights = np.full(shape[-1] // 2 + 1, 2.0 / prod(shape))
    weights[0] /= 2
    if shape[-1] % 2 == 0:
        weights[-1] /= 2
    return weights


def log_spectrum(xp: Namespace, u: Array, lowest: float, *curve: Scalar) -> Array:
    """The log of a scene's power at the log frequencies `u`.

    It is a parabola, which below `lowest` goes on with a slope of -2, and which never falls under a line. The `curve`
    is the parabola's level, slope and curvature, and then the line's level and slope.
    """
    level, slope, curvature, floor, floor_slope = curve
    fitted = xp.clip(u, lowest, None)
    parabola = level + fitted * (slope + curvature * fitted) - 2 * (u - fitted)
    return xp.clip(xp.maximum(parabola, floor + floor_slope * u), _LEAST_LOG_POWER, _MOST_LOG_POWER)


class FourierSteps(Descents, Wavelets):
    """Operations that pass through the Fourier domain. H is the blur, and y is the observed image."""

    def filter(
        self, x: Array, response: Array, *, adjoint: bool = False, given: int | None = None, wanted: int | None = None
    ) -> Array:
        """Multiply the half spectrum of `x` by a real or complex response, or for the adjoint by its conjugate.

        Work can be saved if `x` is zero past the first `given` places along a plane's first axis, or if only the first
        `wanted` will count. The others are then merely finite.
        """
        return self.irfft(self.rfft(x) * (response.conj() if adjoint else response), tuple(x.shape[1:]))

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
        """Step towards the data: keep x + weight Hᵀ(y - Hx), and on request the misfit ‖y - Hx‖² before the step.

        The weight is `step`, or with a real half spectrum `prior` it is 1 / (|H|² + step prior + ridge). The prior is
        shared, and the transfer function may be.
        """
        shape = tuple(x.shape[1:])
        spectrum = self.rfft(x)
        residual = data.observed - data.transfer * spectrum
        weight = spread(step, x)
        if prior is not None:
            weight = 1 / (self.power(data.transfer) + weight * prior + spread(ridge, x))
        misfit = self._spectral_mean(self.power(residual), shape) if measure else None
        return self.irfft(keep * spectrum + weight * data.transfer.conj() * residual, shape), misfit

    def inverse_step(
        self, terms: Terms, data: DataTerm, step: Scalar, prior: Array, ridge: Scalar, added: Terms
    ) -> Array:
        """Take a `data_step` from the sum of three `terms`, and add two more terms to the result."""
        stepped, _ = self.data_step(self.combine(*terms), data, step, prior=prior, ridge=ridge)
        return self.combine(1.0, stepped, *added)

    def conjugate_step_in(
        self, frame: Frame, response: Array, state: Descent, diagonal: Array, preconditioner: Array
    ) -> Descent:
        """Take a `conjugate_step` on a frame's coefficients, where A is to synthesise, filter and analyse."""
        applied = self.analyse(self.filter(self.synthesise(state.direction, frame), response), frame)
        return self.conjugate_step(state, applied, diagonal, preconditioner)

    def invert(
        self, data: DataTerm, regulariser: Array, shape: Shape, measure: bool
    ) -> tuple[Array, Array | MaybeNone]:
        """The image under the filter H* / (|H|² + regulariser), and with `measure` that filter's squared magnitude."""
        response = data.transfer.conj() * (1 / (self.power(data.transfer) + regulariser))
        image = self.irfft(data.observed * response, shape)
        return image, (self.power(response) if measure else None)

    def inverse_spectrum(self, u: Array, curve: Array, lowest: float, power: float, factor: Scalar) -> Array:
        """factor / S^power, where S is a scene's spectrum at the shared log frequencies `u`.

        `curve` has a row for each of the five numbers that `log_spectrum` takes, and a column for each plane.
        """
        rows = [spread(row, u) for row in curve]
        return self.xp.exp(-power * log_spectrum(self.xp, u, lowest, *rows)) * spread(factor, u)

    def power(self, spectrum: Array) -> Array:
        """The squared magnitude of a complex array."""
        return spectrum.real**2 + spectrum.imag**2

    def _spectral_mean(self, values: Array, shape: Shape) -> Array:
        """The mean over all frequencies of an even function that is given on the half spectrum."""
        # Every column stands for its mirror image too, except those of frequency 0 and of Nyquist's.
        at_zero = flat(values[..., 0]).sum(1)
        at_nyquist = 0 if shape[-1] % 2 else flat(values[..., -1]).sum(1)
        return (2 * flat(values).sum(1) - (at_zero + at_nyquist)) / prod(shape)
