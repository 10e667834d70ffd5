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
_IDENTITY = np.eye(len(_CENTRE))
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
    data: Periodogram, wanted: np.ndarray, variance: Array = None, beside: Array = None, start: Array = None
) -> Fit:
    """Only the `wanted` planes are fitted, and the others' results mean nothing.

    `beside` is more noise in each bin, and `start` has the parameters of a like fit.
    """
    planes, free = len(data.power), slice(0 if variance is None else 2, None)
    centre = _CENTRE[None].repeat(planes, 0)
    if data.transfer.size == 0 or not wanted.any():
        return Fit(np.ones(planes) if variance is None else variance, centre[:, 2:5], np.zeros(planes), None)
    power, basis = np.maximum(data.power, 1e-14), data.basis
    quiet = data.independent / data.transfer
    centre[:, 0] = (np.log(power) * quiet).sum(1) / quiet.sum(1) if variance is None else np.log(variance)
    centre[:, 2] = np.log((power * data.towards_level).sum(1))
    everything = (
        power,
        data.independent,
        np.sqrt(data.independent),
        centre,
        np.zeros((planes, 1)) if beside is None else beside,
    )

    def evaluate(which: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # A product for each plane is too small to wake BLAS's threads, and is rounded alike in any batch.
        power, count, root, centre, more = everything if len(which) == planes else (own[which] for own in everything)
        scene, (noise, error) = np.exp(parameters[:, None, 2:] @ basis)[:, 0], np.exp(parameters.T[:2, :, None])
        error, away = error * (variance is None), parameters - centre
        signal, pull = scene * (data.transfer + error), _STIFFNESS * away
        ratio = power / (model := signal + (noise + more))
        cost = (count * (np.log(model) + ratio)).sum(1) + (pull * away).sum(1) / 2
        # The last row is the residual, so that one product gives the gradient too.
        slopes, scale = np.empty((len(which), len(_CENTRE) + 1, model.shape[1]), np.float32), root / model
        slopes[:, 0], slopes[:, 1], slopes[:, -1] = noise * scale, scene * scale * error, root - root * ratio
        np.multiply(single, (signal * scale).astype(np.float32)[:, None], out=slopes[:, 2:-1])
        products = slopes[:, :-1] @ slopes.swapaxes(1, 2)
        return cost, products[..., -1] + pull, products[..., :-1] + _STIFFNESS * _IDENTITY

    single, first = basis.astype(np.float32), centre + 5 * _IDENTITY[1]
    if start is not None:
        first[:, free] = start[:, free]
    found, cost = _minimise(evaluate, first, wanted.nonzero()[0], free)
    curve = found[:, 2:5].copy()
    curve[:, 0] += np.log((np.exp(found[:, 5:]) * data.sector_shares).sum(1))
    if variance is None:
        variance = np.exp(rounded(np.logaddexp(found[:, 0], found[:, 1] + curve[:, 0])))
    curve[:, 0] -= np.log(variance)
    return Fit(variance, rounded(curve, 32), cost, found)


def _minimise(
    evaluate: Callable[..., Any], parameters: np.ndarray, which: np.ndarray, free: slice
) -> tuple[Array, Array]:
    """Fisher scoring, damped as by Levenberg and Marquardt. Each plane drops out when its own steps have died away."""
    (cost, gradient, fisher), damping = evaluate(which, parameters[which]), np.ones((len(which), 1, 1))
    costs = np.zeros(len(parameters))
    for _ in range(100):
        costs[which] = cost
        step = np.linalg.solve((fisher + damping * _IDENTITY)[:, free, free], gradient[:, free, None])[..., 0]
        if not (going := (gradient[:, free] * step).sum(1) >= _NEGLIGIBLE_GAIN).all():
            which, cost, gradient, fisher, damping, step = (
                own[going] for own in (which, cost, gradient, fisher, damping, step)
            )
            if not len(which):
                break
        trial = parameters[which]
        trial[:, free] -= step / np.maximum(abs(step).max(1, keepdims=True) / 2, 1)
        if (better := (outcome := evaluate(which, trial))[0] < cost).all():
            (cost, gradient, fisher), parameters[which], damping = outcome, trial, damping / 4
            continue
        for kept, new in zip((cost, gradient, fisher), outcome):
            kept[better] = new[better]
        parameters[which[better]], damping = (
            trial[better],
            np.where(better[:, None, None], damping / 4, 8 * damping + 1),
        )
    return parameters, costs
