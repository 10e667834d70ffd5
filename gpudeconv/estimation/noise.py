"""Estimate the noise, the error in the PSF and the scene's spectrum from each plane's periodogram.

The model is ``power(f) = S(f) (|H(f)|² + ε²) + σ²`` with log S quadratic in log |f|, fitted by Whittle
likelihood. Each sector of directions has its own level of S, or a scene's grain would pass for PSF error. All planes
are fitted at once, on the host and in float64.
"""

from math import log
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.noise_fits import Whittle
from ..backends.protocol import Backend, log_spectrum
from ..backends.terms import Scalar
from ..model.blur import UniformBlur
from ..model.snapping import rounded
from .periodogram import LOWEST, PIVOT, SECTORS, Periodogram

# The parameters are log σ², log ε² and those of log S. Weak priors settle what the data cannot: the shape of S where
# the blur hides it, and ε under a mild blur.
_CENTRE = np.array([0.0, -12.0, 0.0, -2.5, 0.0, *[0.0] * SECTORS])
_STIFFNESS = np.array([0.02, 0.3, 0.01, 1.0, 20.0, *[4.0] * SECTORS])
_FIRST_STEP = 5 * np.eye(len(_CENTRE))[1]  # the fit starts from a larger error than the prior expects
_LOWEST_FITTED = log(LOWEST / PIVOT)  # below it, S goes on as the inverse square of the frequency


class SceneSpectrum(NamedTuple):
    """log S = level + slope u + curvature u², with u = log(|f| / PIVOT), in units of the noise variance."""

    level: Array
    slope: Array
    curvature: Array
    floor: Array  # log S at the pivot, of a steep power law that S never falls below
    floor_slope: Array

    def at(self, frequency: float) -> np.ndarray:
        return np.exp(log_spectrum(np, np.array(log(frequency / PIVOT)), _LOWEST_FITTED, *self))

    @staticmethod
    def inverse(blur: UniformBlur, curve: Array, power: float, factor: Scalar) -> Array:
        """factor / S^power on the half spectrum. The curve has this record's rows, and is on the device."""
        return blur.backend.inverse_spectrum(blur.log_frequency(PIVOT), curve, _LOWEST_FITTED, power, factor)

    def holding(self, contrast: np.ndarray, shape: Shape) -> "SceneSpectrum":
        """With a floor that has room for the image's variance, which in a smooth scene is below the fitted range."""
        slope = np.full(len(contrast), -2.0 - len(shape))
        return self._replace(floor=2 * np.log(0.1 * contrast / max(shape)) + slope * log(PIVOT), floor_slope=slope)


class Fit(NamedTuple):
    variance: Array  # to restore with: σ² + ε² S(PIVOT), unless it was given
    curve: Array  # the three numbers of log S
    cost: Array  # minus the log likelihood
    parameters: Array


def fit_noise(
    backend: Backend, data: Periodogram, wanted: np.ndarray, variance: Array = None, beside: Array = None,
    start: Array = None,
) -> Fit:  # fmt: skip
    """Only the `wanted` planes are fitted, and the others' results mean nothing.

    `beside` is more noise in each bin, and `start` has the parameters of a like fit.
    """
    planes, free = len(data.power), slice(0 if variance is None else 2, None)
    centre, cost = _CENTRE[None].repeat(planes, 0), np.zeros(planes)
    if data.transfer.size == 0 or not wanted.any():
        return Fit(np.ones(planes) if variance is None else variance, centre[:, 2:5], cost, None)
    power, quiet = np.maximum(data.power, 1e-14), data.independent / data.transfer
    centre[:, 0] = (np.log(power) * quiet).sum(1) / quiet.sum(1) if variance is None else np.log(variance)
    centre[:, 2] = np.log((power * data.towards_level).sum(1))
    found, which = centre + _FIRST_STEP, slice(None) if wanted.all() else wanted
    if start is not None:
        found[:, free] = start[:, free]
    own = (each[which] for each in (power, data.independent, 0 * power if beside is None else beside, centre))
    model = Whittle._make([*own, data.transfer, data.basis, _STIFFNESS, variance is not None])
    found[which], cost[which] = backend.fit_whittle(model, found[which])
    curve = found[:, 2:5].copy()
    curve[:, 0] += np.log((np.exp(found[:, 5:]) * data.sector_shares).sum(1))
    if variance is None:
        variance = np.exp(rounded(np.logaddexp(found[:, 0], found[:, 1] + curve[:, 0])))
    curve[:, 0] -= np.log(variance)
    return Fit(variance, rounded(curve, 32), cost, found)
