"""Estimate the noise, the error in the PSF and the scene's spectrum from each plane's periodogram.

The model is ``power(f) = S(f) (|H(f)|² + ε²) + σ²`` with log S quadratic in log |f|, fitted by Whittle
likelihood. Each sector of directions has a separate level of S, or a scene's grain would pass for PSF error. All planes
are fitted at once, on the host and in float64.
"""

from math import log
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.noise_fits import Whittle
from ..backends.operations.fourier import log_spectrum
from ..backends.protocol import Backend
from ..backends.terms import Scalar
from ..model.blur import UniformBlur
from ..model.snapping import rounded
from .periodogram import LOWEST, PIVOT, SECTORS, TYPICAL_SLOPE, Periodogram

# The places of a plane's parameters.
_NOISE = 0  # log σ²
_PSF_ERROR = 1  # log ε²
_LEVEL = 2  # log S at the pivot
_CURVE = slice(2, 5)  # that level, the slope and the curvature
_SECTOR_LEVELS = slice(5, None)  # what each sector adds to log S
_SCENE = slice(2, None)  # all that describe S

_LOWEST_FITTED = log(LOWEST / PIVOT)  # below it, S goes on as the inverse square of the frequency
_LEAST_POWER = 1e-14  # keeps logarithms finite


class NoisePriors(NamedTuple):
    """The normal priors of the fit, and the floor under the scene's spectrum. All were set by hand.

    The priors are weak, and settle only what the data cannot: the shape of S where the blur hides it, and ε under a
    mild blur. A stiffness is one over a prior's variance, in natural logarithms of power. The priors on σ² and on the
    level are centred on rough estimates, that on the slope on `TYPICAL_SLOPE`, and the rest on 0.
    """

    noise_stiffness: float = 0.02
    psf_error: float = -12.0  # the centre for log ε²
    psf_error_stiffness: float = 0.3
    psf_error_start: float = 5.0  # in log ε²: the fit starts from so much more error than the prior expects
    level_stiffness: float = 0.01
    slope_stiffness: float = 1.0
    curvature_stiffness: float = 20.0
    sector_stiffness: float = 4.0
    floor_amplitude: float = 0.1  # a factor on the image's deviation over its longest side, which sets the floor
    floor_slope: float = -2.0  # of the floor's log S against log |f|, before the number of axes is taken off


PRIORS = NoisePriors()

_CENTRE = np.array([0.0, PRIORS.psf_error, 0.0, TYPICAL_SLOPE, 0.0, *[0.0] * SECTORS])
_STIFFNESS = np.array(
    [
        PRIORS.noise_stiffness,
        PRIORS.psf_error_stiffness,
        PRIORS.level_stiffness,
        PRIORS.slope_stiffness,
        PRIORS.curvature_stiffness,
        *[PRIORS.sector_stiffness] * SECTORS,
    ]
)


class SceneSpectrum(NamedTuple):
    """Each plane's scene's power spectrum, in units of the noise variance.

    log S = level + slope u + curvature u², with u = log(|f| / PIVOT). The floor is None until `with_floor` has set it.
    """

    level: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    floor: np.ndarray | float | None  # log S at the pivot, of a steep power law that S never falls below
    floor_slope: np.ndarray | None

    def at(self, frequency: float) -> np.ndarray:
        """S at a frequency in cycles a pixel."""
        curve: tuple[Any, ...] = self
        return np.exp(np.asarray(log_spectrum(np, np.array(log(frequency / PIVOT)), _LOWEST_FITTED, *curve)))

    @staticmethod
    def inverse(blur: UniformBlur, curve: Array, power: float, factor: Scalar) -> Array:
        """factor / S^power on the half spectrum. The curve has this record's rows, and is on the device."""
        return blur.backend.inverse_spectrum(blur.log_frequency(PIVOT), curve, _LOWEST_FITTED, power, factor)

    def at_higher_frequencies(self, log_factor: float) -> "SceneSpectrum":
        """The same spectrum once all its frequencies are multiplied by a factor, as they are on a coarser grid."""
        assert self.floor is not None
        assert self.floor_slope is not None
        return self._replace(
            level=self.level - self.slope * log_factor + self.curvature * log_factor**2,
            slope=self.slope - 2 * self.curvature * log_factor,
            floor=self.floor - self.floor_slope * log_factor,
        )

    def with_floor(self, contrast: np.ndarray, shape: Shape) -> "SceneSpectrum":
        """This spectrum with a floor that has room for the image's variance.

        In a smooth scene that variance lies below the fitted range. `contrast` is the image's deviation over the
        noise's, and `shape` is a plane's.
        """
        slope = np.full(len(contrast), PRIORS.floor_slope - len(shape))
        floor = 2 * np.log(PRIORS.floor_amplitude * contrast / max(shape)) + slope * log(PIVOT)
        return self._replace(floor=floor, floor_slope=slope)


class NoiseFit(NamedTuple):
    """What `fit_noise` finds for each plane."""

    variance: np.ndarray  # to restore with: σ² + ε² S(PIVOT), unless it was given
    curve: np.ndarray  # the level, slope and curvature of log S, in units of that variance: [planes, 3]
    cost: np.ndarray  # minus the log likelihood
    parameters: np.ndarray | None  # as fitted, for another fit to start from; None if nothing was fitted


def fit_noise(
    backend: Backend,
    data: Periodogram,
    wanted: np.ndarray,
    variance: np.ndarray | None = None,
    beside: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> NoiseFit:
    """Fit the model to the `wanted` planes. The results for the others mean nothing.

    With a `variance`, the noise is known and only S is fitted. `beside` is further noise in each bin, and `start` has
    the parameters of a like fit.
    """
    planes = len(data.power)
    centre = _CENTRE[None].repeat(planes, 0)
    cost = np.zeros(planes)
    if data.transfer.size == 0 or not wanted.any():
        return NoiseFit(np.ones(planes) if variance is None else variance, centre[:, _CURVE], cost, None)

    noise_is_known = variance is not None
    power = np.maximum(data.power, _LEAST_POWER)
    centre[:, _NOISE] = _rough_log_noise(power, data) if variance is None else np.log(variance)
    centre[:, _LEVEL] = np.log((power * data.towards_level).sum(1))
    parameters = centre.copy()
    parameters[:, _PSF_ERROR] += PRIORS.psf_error_start
    if start is not None:
        free = _SCENE if noise_is_known else slice(None)
        parameters[:, free] = start[:, free]
    if beside is None:
        beside = np.zeros_like(power)

    chosen = slice(None) if wanted.all() else wanted  # a slice makes no copies
    model = Whittle(
        power[chosen],
        data.independent[chosen],
        beside[chosen],
        centre[chosen],
        data.transfer,
        data.basis,
        _STIFFNESS,
        noise_is_known,
    )
    parameters[chosen], cost[chosen] = backend.fit_whittle(model, parameters[chosen])

    mean_of_sectors = (np.exp(parameters[:, _SECTOR_LEVELS]) * data.sector_shares).sum(1)
    level = parameters[:, _LEVEL] + np.log(mean_of_sectors)
    if variance is None:
        variance = np.exp(rounded(np.logaddexp(parameters[:, _NOISE], parameters[:, _PSF_ERROR] + level)))
    curve = parameters[:, _CURVE].copy()
    curve[:, 0] = level - np.log(variance)
    return NoiseFit(variance, rounded(curve, 32), cost, parameters)


def _rough_log_noise(power: np.ndarray, data: Periodogram) -> np.ndarray:
    """A first guess at log σ²: the mean log power, weighted towards the bins that the blur leaves to the noise."""
    weights = data.independent / data.transfer
    return (np.log(power) * weights).sum(1) / weights.sum(1)
