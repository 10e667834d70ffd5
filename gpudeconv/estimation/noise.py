"""Estimate the noise, the error in the PSF and the scene's spectrum from each plane's periodogram.

The model is ``power(f) = S(f) (|H(f)|² + ε²) + σ²`` with log S quadratic in log |f|, fitted by Whittle
likelihood. Each sector of directions has its own level of S, or a scene's grain would pass for PSF error. All planes
are fitted at once, on the host and in float64.
"""

from collections.abc import Callable
from math import log
from typing import Any, NamedTuple

import numpy as np

from ..backends.protocol import log_spectrum
from ..backends.terms import Array, Scalar, Shape
from ..model.blur import UniformBlur
from ..model.snapping import rounded
from .periodogram import LOWEST, PIVOT, SECTORS, Periodogram

# The parameters are log σ², log ε² and those of log S. Weak priors settle what the data cannot: the shape of S where
# the blur hides it, and ε under a mild blur.
_CENTRE = np.array([0.0, -12.0, 0.0, -2.5, 0.0, *[0.0] * SECTORS])
_STIFFNESS = np.array([0.02, 0.3, 0.01, 1.0, 20.0, *[4.0] * SECTORS])
_LOWEST_FITTED = log(LOWEST / PIVOT)  # below it, S goes on as the inverse square of the frequency
_NEGLIGIBLE_GAIN = 1e-3  # in log likelihood; one standard error is worth a half


class SceneSpectrum(NamedTuple):
    """log S = level + slope u + curvature u², with u = log(|f| / PIVOT), in units of the noise variance."""

    level: Array
    slope: Array
    curvature: Array
    floor: Array  # log S at the pivot, of a steep power law that S never falls below
    floor_slope: Array

    def at(self, frequency: float) -> np.ndarray:
        return np.exp(log_spectrum(np, np.array(log(frequency / PIVOT)), _LOWEST_FITTED, *self))

    def inverse(self, blur: UniformBlur, power: float, factor: Scalar) -> Array:
        """factor / S^power on the half spectrum. The curve and the factor are on the device."""
        curve = blur.backend.xp.stack(list(self))
        return blur.backend.inverse_spectrum(blur.log_frequency(PIVOT), curve, _LOWEST_FITTED, power, factor)

    def holding(self, contrast: np.ndarray, shape: Shape) -> "SceneSpectrum":
        """With a floor that has room for the image's variance, which in a smooth scene is below the fitted range."""
        slope = np.full(len(contrast), -2.0 - len(shape))
        return self._replace(floor=2 * np.log(0.1 * contrast / max(shape)) + slope * log(PIVOT), floor_slope=slope)


class Fit(NamedTuple):
    variance: Array  # to restore with: σ² + ε² S(PIVOT), unless it was given
    curve: Array  # the three numbers of log S
    cost: Array  # minus the log likelihood


def fit_noise(data: Periodogram, wanted: np.ndarray, variance: Array = None, beside: Array = None) -> Fit:
    """Only the `wanted` planes are fitted, and the others' results mean nothing. `beside` is more noise in each bin."""
    planes, free = len(data.power), slice(0 if variance is None else 2, None)
    if data.transfer.size == 0 or not wanted.any():
        return Fit(
            np.ones(planes) if variance is None else variance, np.tile(_CENTRE[2:5], (planes, 1)), np.zeros(planes)
        )
    power, centre = np.maximum(data.power, 1e-14), np.tile(_CENTRE, (planes, 1))
    basis = np.vstack([*(data.log_frequency**k for k in range(3)), np.eye(SECTORS)[:, data.sector]])
    quiet, passed = data.independent / data.transfer, data.transfer**2 / np.sum(data.transfer**2)
    centre[:, 0] = (np.log(power) * quiet).sum(1) / quiet.sum(1) if variance is None else np.log(variance)
    centre[:, 2] = np.log((power * (passed / data.transfer * np.exp(2.5 * data.log_frequency))).sum(1))

    def evaluate(which: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # A product for each plane is too small to wake BLAS's threads, and is rounded alike in any batch.
        scene, noise = np.exp(parameters[:, None, 2:] @ basis)[:, 0], np.exp(parameters[:, :1])
        leak = scene * (np.exp(parameters[:, 1:2]) if variance is None else 0)
        signal, count, away = scene * data.transfer + leak, data.independent[which], parameters - centre[which]
        ratio, root = (
            power[which] / (model := signal + noise + (0 if beside is None else beside[which])),
            np.sqrt(count),
        )
        cost = (count * (np.log(model) + ratio)).sum(1) + (_STIFFNESS * away**2).sum(1) / 2
        slopes, scale = np.empty((len(which), len(_CENTRE), model.shape[1])), root / model
        slopes[:, 0], slopes[:, 1] = noise * scale, leak * scale
        np.multiply(basis, (signal * scale)[:, None], out=slopes[:, 2:])
        gradient = (slopes @ (root * (1 - ratio))[:, :, None])[..., 0] + _STIFFNESS * away
        return cost, gradient, slopes @ slopes.swapaxes(1, 2) + np.diag(_STIFFNESS)

    found = _minimise(evaluate, centre + 5 * np.eye(len(_CENTRE))[1], np.flatnonzero(wanted), free)
    cost = evaluate(np.arange(planes), found)[0]
    found[:, 2] += np.log((np.exp(found[:, 5:]) * basis[3:].mean(1)).sum(1))
    if variance is None:
        variance = np.exp(rounded(np.logaddexp(found[:, 0], found[:, 1] + found[:, 2])))
    found[:, 2] -= np.log(variance)
    return Fit(variance, rounded(found[:, 2:5], 32), cost)


def _minimise(evaluate: Callable[..., Any], parameters: np.ndarray, which: np.ndarray, free: slice) -> np.ndarray:
    """Fisher scoring, damped as by Levenberg and Marquardt. Each plane drops out when its own steps have died away."""
    (cost, gradient, fisher), damping = evaluate(which, parameters[which]), np.ones(len(which))
    for _ in range(100):
        damped = fisher + damping[:, None, None] * np.eye(parameters.shape[1])
        step = -np.linalg.solve(damped[:, free, free], gradient[:, free, None])[..., 0]
        size, going = abs(step).max(1), -(gradient[:, free] * step).sum(1) >= _NEGLIGIBLE_GAIN
        if not going.any():
            break
        which, cost, gradient, fisher, damping = (own[going] for own in (which, cost, gradient, fisher, damping))
        trial = parameters[which]
        trial[:, free] += step[going] / np.maximum(size[going, None] / 2, 1)
        better = (outcome := evaluate(which, trial))[0] < cost
        for kept, new in zip((cost, gradient, fisher), outcome):
            kept[better] = new[better]
        parameters[which[better]], damping = trial[better], np.where(better, damping / 4, 8 * damping + 1)
    return parameters
