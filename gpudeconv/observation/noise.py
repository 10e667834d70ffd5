"""Estimate the noise, the error in the PSF and the scene's spectrum from an image's periodogram.

The model is ``power(f) = S(f) (|H(f)|² + ε²) + σ²`` with log S quadratic in log |f|, fitted by Whittle
likelihood. Each sector of directions has its own level of S, or a scene's grain would pass for PSF error. The fit
runs on the host in float64, on a bounded sample of patches, so every backend gets one answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from math import exp, log, prod
from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array, Shape
from .blur import frequencies, wrapped_pieces

PIVOT = 0.2
"""The frequency, in cycles a pixel, about which log S is expanded and at which PSF error counts as noise."""

_LOWEST = 0.03
_PATCH_SIDE = {1: 1024, 2: 192, 3: 48}
_PATCHES_ALONG = {1: 64, 2: 4, 3: 2}
_LINES_ALONG = {2: 96, 3: 16}
_LAG = 2
_FLAT_BLOCK = {1: 32, 2: 8, 3: 4}
_RINGS, _GAIN_BINS, _SECTORS = 10, 32, 8
_MODEL_ERROR = 0.05  # no bin counts as known better than this share of its power


def snapped(value: float, steps: int = 128) -> float:
    """Round a logarithm, so that an estimate is locally constant and gradients that treat it so are exact."""
    return round(value * steps) / steps


def snapped_values(values: Any, steps: int = 128) -> Any:
    """Positive numbers with their logarithms rounded likewise, as floats or lists of them."""
    return np.exp(np.round(np.log(np.maximum(np.asarray(values, float), 1e-30)) * steps) / steps).tolist()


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
        fitted = xp.clip(u, log(_LOWEST / PIVOT), None)
        curve = self.level + fitted * (self.slope + self.curvature * fitted) - 2 * (u - fitted)
        return xp.clip(xp.maximum(curve, self.floor + self.floor_slope * u), -30, 40)

    def holding(self, contrast: float, shape: Shape) -> "SceneSpectrum":
        """With a floor that leaves room for the image's variance, which in a smooth scene lies below the fitted range."""
        slope = -2.0 - len(shape)
        return replace(self, floor=2 * log(0.1 * contrast / max(shape)) + slope * log(PIVOT), floor_slope=slope)


@dataclass(frozen=True)
class Periodogram:
    """Mean powers in bins of like frequency and like gain, with the number of independent values in each."""

    power: np.ndarray
    gain: np.ndarray
    log_frequency: np.ndarray
    sector: np.ndarray
    count: np.ndarray


def sample_patches(backend: Backend, image: Array) -> np.ndarray:
    """Evenly spread patches of an image, on the host, stacked along a new first axis."""
    rank, counts, sides = image.ndim, [], []
    for axis, n in enumerate(tuple(image.shape)):
        sides.append(side := min(n, _PATCH_SIDE[rank]))
        counts.append(count := min(-(-2 * (n - side) // side) + 1, _PATCHES_ALONG[rank]))
        starts = np.linspace(0, n - side, count).round().astype(np.intp)
        image = backend.take(image, (starts[:, None] + np.arange(side)).ravel(), axis)
    mosaic = backend.to_host(image).reshape([n for pair in zip(counts, sides) for n in pair])
    return mosaic.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2)).reshape(-1, *sides).astype(np.float64)


def periodogram(patches: np.ndarray, seen: np.ndarray | None, psf: np.ndarray) -> Periodogram:
    """Bin the patches' windowed power. Unseen and perfectly flat parts hold no noise, so they carry no weight."""
    shape, axes = patches.shape[1:], tuple(range(1, patches.ndim))
    tapers = list(map(_taper, shape))
    window = reduce(np.multiply, np.ix_(*tapers))
    live = ~_flat_blocks(patches) if seen is None else ~_flat_blocks(patches) & (seen > 0.5)
    exposure = max(np.sum(live.sum(0) * window**2), 1e-3 * np.sum(window**2))
    means = (patches * window).sum(axes, keepdims=True) / window.sum()
    spectra = np.fft.rfftn((patches - means) * window, axes=axes)
    power = (spectra.real**2 + spectra.imag**2).sum(0) / exposure
    radius = np.sqrt(sum(f**2 for f in frequencies(shape)))
    kept = radius > min(max(_LOWEST, 2 / max(shape)), 0.2)
    power, gain, u = power[kept], _windowed_gain(psf, tapers)[kept], np.log(radius[kept] / PIVOT)
    rings = ((u - log(_LOWEST / PIVOT)) / log(0.9 / _LOWEST) * _RINGS).astype(np.intp)
    bins = rings * _GAIN_BINS + np.clip(0.5 - 1.5 * np.log(gain), 0, _GAIN_BINS - 1).astype(np.intp)
    bins = bins * _SECTORS + _sectors(shape)[kept]
    filled = np.flatnonzero(count := np.bincount(bins))
    power, gain, u = (np.bincount(bins, values)[filled] / count[filled] for values in (power, gain, u))
    independent = count[filled] * exposure / np.sum(window**2) / 2 ** len(shape)
    return Periodogram(power, gain, u, filled % _SECTORS, independent / (1 + _MODEL_ERROR**2 * independent))


def _taper(n: int) -> np.ndarray:
    """Hann's window; a steeper one for short sides, where leakage would pass for noise."""
    return np.sin(np.pi * (np.arange(n) + 0.5) / n) ** (2 if n > 64 else 3) if n >= 4 else np.ones(n)


def sample_lines(backend: Backend, image: Array) -> np.ndarray:
    """Whole lines along the last axis, evenly spread, on the host."""
    for axis, n in enumerate(tuple(image.shape[:-1])):
        count = min(n, _LINES_ALONG[image.ndim])
        image = backend.take(image, ((np.arange(count) + 0.5) * n / count).astype(np.intp), axis)
    return backend.to_host(image).astype(np.float64)


def level_correction(lines: np.ndarray, patches: np.ndarray, variance: float) -> float:
    """The log of how much busier the whole image is than its windowed patches, which favour its middle."""
    if patches.shape[-1] < 4 * _LAG:
        return 0.0
    window = reduce(np.multiply, np.ix_(*map(_taper, patches.shape[1:])))[..., _LAG // 2 : -_LAG // 2] ** 2
    whole = np.mean((lines[..., _LAG:] - lines[..., :-_LAG]) ** 2)
    sampled = np.average(((patches[..., _LAG:] - patches[..., :-_LAG]) ** 2).mean(0), weights=window)
    whole, sampled = (max(energy - 2 * variance, 0.2 * variance) for energy in (whole, sampled))
    return snapped(float(np.clip(log(whole / sampled), -2, 2)), 32)


def _sectors(shape: Shape) -> np.ndarray:
    """Each frequency's sector: by direction in 2-D, and by elevation in 3-D, where the axial sampling differs."""
    first, *others = frequencies(shape)
    across = np.sqrt(sum(f**2 for f in others))
    angle = 2 * np.arctan2(abs(first), across) * 0.93 if len(shape) == 3 else np.arctan2(first, across)
    return np.round(angle / np.pi * _SECTORS).astype(np.intp) % _SECTORS


def _flat_blocks(patches: np.ndarray) -> np.ndarray:
    """True inside the small blocks that hold a single value."""
    side = _FLAT_BLOCK[patches.ndim - 1]
    high = low = patches
    for axis in range(1, patches.ndim):
        count = patches.shape[axis]
        first, *others = (np.minimum(np.arange(0, count, side) + k, count - 1) for k in range(0, side, 2))
        high = reduce(np.maximum, (high.take(other, axis) for other in others), high.take(first, axis))
        low = reduce(np.minimum, (low.take(other, axis) for other in others), low.take(first, axis))
    flat = high == low
    if not flat.any():
        return np.zeros(patches.shape, bool)
    return flat[np.ix_(np.arange(len(patches)), *(np.arange(n) // side for n in patches.shape[1:]))]


def _windowed_gain(psf: np.ndarray, tapers: list[np.ndarray]) -> np.ndarray:
    """|H|² as the window smears it: the transform of the product of the two autocorrelations."""
    axes, lags = tuple(range(psf.ndim)), [2 * n for n in psf.shape]
    correlation = np.fft.fftshift(np.fft.irfftn(abs(np.fft.rfftn(psf, lags, axes)) ** 2, lags, axes))
    for axis, (taper, n) in enumerate(zip(tapers, psf.shape)):
        overlap = np.append(np.correlate(taper, taper, "full")[taper.size - 1 :], np.zeros(n + 1)) / (taper @ taper)
        correlation *= overlap[abs(np.arange(-n, n))].reshape(-1, *[1] * (psf.ndim - 1 - axis))
    shape: Shape = tuple(taper.size for taper in tapers)
    folded = np.zeros(shape)
    for source, target in wrapped_pieces(correlation.shape, shape):
        folded[target] += correlation[source]
    return np.maximum(np.fft.rfftn(folded).real, 1e-14)


def fit_noise(data: Periodogram, variance: float | None = None) -> tuple[float, SceneSpectrum]:
    """The noise variance to restore with, σ² + ε² S(PIVOT) unless it is given, and the scene's spectrum."""
    if data.count.size == 0:
        return variance or 1.0, SceneSpectrum(0.0, -2.5, 0.0)
    power = np.maximum(data.power, 1e-14)
    basis = np.column_stack([*(data.log_frequency**k for k in range(3)), np.eye(_SECTORS)[data.sector]])
    floor = np.exp(np.average(np.log(power), weights=data.count / data.gain)) if variance is None else variance
    level = np.log(np.average(power / data.gain * np.exp(2.5 * data.log_frequency), weights=data.gain**2))
    # The parameters are log σ², log ε² and those of log S. Weak priors settle what the data cannot: the shape of S
    # where the blur hides it, and ε under a mild blur.
    centre = np.array([np.log(floor), -12.0, level, -2.5, 0.0, *[0.0] * _SECTORS])
    stiffness = np.array([0.02, 0.3, 0.01, 1.0, 20.0, *[4.0] * _SECTORS])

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
    noise, leak, level, slope, curvature, *sectors = _minimise(evaluate, start, slice(0 if variance is None else 2, None))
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


def median_deviation(patches: np.ndarray) -> float:
    """Donoho's estimate from the finest diagonal Haar band. It is 0 where most of the image is flat or quantised."""
    for axis, n in enumerate(patches.shape[1:], 1):
        if n > 1:
            patches = np.diff(patches, axis=axis) / 2**0.5
    return float(np.median(abs(patches)) / 0.6745) if prod(patches.shape) else 0.0
