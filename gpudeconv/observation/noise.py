"""Estimate the noise, the error in the PSF and the scene's spectrum from an image's periodogram.

The model is ``power(f) = S(f) (|H(f)|² + ε²) + σ²`` with log S quadratic in log |f|, fitted by Whittle
likelihood. Each sector of directions has its own level of S, or a scene's grain would pass for PSF error. The fit
runs on the host in float64, on a bounded sample of patches, so every backend gets one answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import exp, log

import numpy as np

from ..backends.terms import Array, Shape
from .periodogram import LOWEST, PIVOT, SECTORS, Periodogram
from .snapping import snapped


@dataclass(frozen=True)
class SceneSpectrum:
    """log S = level + slope u + curvature u², with u = log(|f| / PIVOT), in units of the noise variance."""

    level: float
    slope: float
    curvature: float
    floor: float = -100.0  # log S at the pivot, of a steep power law that S never falls below
    floor_slope: float = -4.0

    def at(self, frequency: float) -> float:
        return exp(self.log_at(np, np.array(log(frequency))))

    def log_at(self, xp: Array, log_frequency: Array) -> Array:
        """Beyond the fitted range, S goes on as the inverse square of the frequency."""
        u = log_frequency - log(PIVOT)
        fitted = xp.clip(u, log(LOWEST / PIVOT), None)
        curve = self.level + fitted * (self.slope + self.curvature * fitted) - 2 * (u - fitted)
        return xp.clip(xp.maximum(curve, self.floor + self.floor_slope * u), -30, 40)

    def holding(self, contrast: float, shape: Shape) -> "SceneSpectrum":
        """With a floor that has room for the image's variance, which in a smooth scene is below the fitted range."""
        slope = -2.0 - len(shape)
        return replace(self, floor=2 * log(0.1 * contrast / max(shape)) + slope * log(PIVOT), floor_slope=slope)


def fit_noise(data: Periodogram, variance: float | None = None) -> tuple[float, SceneSpectrum]:
    """The noise variance to restore with, σ² + ε² S(PIVOT) unless it is given, and the scene's spectrum."""
    if data.count.size == 0:
        return variance or 1.0, SceneSpectrum(0.0, -2.5, 0.0)
    power = np.maximum(data.power, 1e-14)
    basis = np.column_stack([*(data.log_frequency**k for k in range(3)), np.eye(SECTORS)[data.sector]])
    floor = np.exp(np.average(np.log(power), weights=data.count / data.gain)) if variance is None else variance
    level = np.log(np.average(power / data.gain * np.exp(2.5 * data.log_frequency), weights=data.gain**2))
    # The parameters are log σ², log ε² and those of log S. Weak priors settle what the data cannot: the shape of S
    # where the blur hides it, and ε under a mild blur.
    centre = np.array([np.log(floor), -12.0, level, -2.5, 0.0, *[0.0] * SECTORS])
    stiffness = np.array([0.02, 0.3, 0.01, 1.0, 20.0, *[4.0] * SECTORS])

    def evaluate(parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        scene, noise = np.exp(basis @ parameters[2:]), np.exp(parameters[0])
        leak = scene * (np.exp(parameters[1]) if variance is None else 0)
        signal = scene * data.gain + leak
        model = signal + noise
        cost = data.count @ (np.log(model) + power / model) + stiffness @ (parameters - centre) ** 2 / 2
        slopes = np.column_stack([np.full_like(leak, noise), leak, basis * signal[:, None]]) / model[:, None]
        gradient = (data.count * (1 - power / model)) @ slopes + stiffness * (parameters - centre)
        return cost, gradient, slopes.T @ (slopes * data.count[:, None]) + np.diag(stiffness)

    start = centre + 5 * np.eye(centre.size)[1]
    noise, leak, level, slope, curvature, *sectors = _minimise(
        evaluate, start, slice(0 if variance is None else 2, None)
    )
    level += np.log(np.exp(sectors)[data.sector].mean())
    if variance is None:
        variance = exp(snapped(np.logaddexp(noise, leak + level)))
    return variance, SceneSpectrum(*(snapped(p, 32) for p in (level - log(variance), slope, curvature)))


def _minimise(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]], parameters: np.ndarray, free: slice
) -> np.ndarray:
    """Fisher scoring, damped as by Levenberg and Marquardt. SciPy's optimisers take longer to import than this."""
    (cost, gradient, fisher), damping = evaluate(parameters), 1.0
    for _ in range(100):
        step = np.zeros(parameters.size)
        step[free] = -np.linalg.solve((fisher + damping * np.eye(step.size))[free, free], gradient[free])
        if abs(step).max() < 1e-4:
            break
        trial = parameters + step / max(1, abs(step).max() / 2)
        if (outcome := evaluate(trial))[0] < cost:
            parameters, (cost, gradient, fisher), damping = trial, outcome, damping / 4
        else:
            damping = 8 * damping + 1
    return parameters
