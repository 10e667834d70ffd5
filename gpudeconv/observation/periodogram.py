"""A bounded sample of an image, and its power spectrum in bins."""

from dataclasses import dataclass
from functools import reduce
from math import log

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array, Shape
from .blur import frequencies, wrapped_pieces
from .patch_statistics import finest_detail, whole_blocks
from .snapping import snapped

PIVOT = 0.2
"""The frequency, in cycles a pixel, about which log S is expanded and at which PSF error counts as noise."""

LOWEST = 0.03
_PATCH_SIDE = {1: 1024, 2: 192, 3: 48}
_PATCHES_ALONG = {1: 64, 2: 4, 3: 2}
_LINES_ALONG = {2: 96, 3: 16}
_LAG = 2
_FLAT_BLOCK = {1: 32, 2: 8, 3: 4}
_RINGS, _GAIN_BINS, SECTORS = 10, 32, 8
_MODEL_ERROR = 0.05  # no bin counts as known better than this share of its power


@dataclass(frozen=True)
class Periodogram:
    """Mean powers in bins of like frequency and like gain, with the number of independent values in each."""

    power: np.ndarray
    gain: np.ndarray
    log_frequency: np.ndarray
    sector: np.ndarray
    count: np.ndarray


def patch_places(shape: Shape) -> list[np.ndarray]:
    """For each axis, the indices of evenly spread patches, one patch in each row."""
    places = []
    for n in shape:
        side = min(n, _PATCH_SIDE[len(shape)])
        count = min(-(-2 * (n - side) // side) + 1, _PATCHES_ALONG[len(shape)])
        places.append(np.linspace(0, n - side, count).round().astype(np.intp)[:, None] + np.arange(side))
    return places


def line_places(shape: Shape) -> list[np.ndarray]:
    """For each axis but the last, the indices of evenly spread lines."""
    counts = (min(n, _LINES_ALONG[len(shape)]) for n in shape[:-1])
    return [((np.arange(count) + 0.5) * n / count).astype(np.intp) for n, count in zip(shape, counts)]


def gathered(backend: Backend, image: Array, places: list[np.ndarray]) -> np.ndarray:
    for axis, indices in enumerate(places):
        image = backend.take(image, indices.ravel(), axis)
    return backend.to_host(image).astype(np.float64)


def as_patches(mosaic: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """What was gathered at `patch_places`, stacked along a new first axis."""
    rank, mosaic = mosaic.ndim, mosaic.reshape([n for indices in places for n in indices.shape])
    return mosaic.transpose(*range(0, 2 * rank, 2), *range(1, 2 * rank, 2)).reshape(-1, *mosaic.shape[1::2])


def periodogram(patches: np.ndarray, seen: np.ndarray | None, psf: np.ndarray) -> Periodogram:
    """Bin the patches' windowed power. Unseen and perfectly flat parts hold no noise, so they carry no weight."""
    shape = patches.shape[1:]
    tapers = list(map(_taper, shape))
    window = reduce(np.multiply, np.ix_(*tapers))
    live = _live(patches, seen)
    exposure = max(np.sum(live.sum(0) * window**2), 1e-3 * np.sum(window**2))
    spectra = (np.fft.rfftn((patch - np.average(patch, weights=window)) * window) for patch in patches)
    power = sum(spectrum.real**2 + spectrum.imag**2 for spectrum in spectra) / exposure
    radius = np.sqrt(sum(f**2 for f in frequencies(shape)))
    kept = radius > min(max(LOWEST, 2 / max(shape)), 0.2)
    power, gain, u = power[kept], _windowed_gain(psf, tapers)[kept], np.log(radius[kept] / PIVOT)
    rings = ((u - log(LOWEST / PIVOT)) / log(0.9 / LOWEST) * _RINGS).astype(np.intp)
    bins = rings * _GAIN_BINS + np.clip(0.5 - 1.5 * np.log(gain), 0, _GAIN_BINS - 1).astype(np.intp)
    bins = bins * SECTORS + _sectors(shape)[kept]
    filled = np.flatnonzero(count := np.bincount(bins))
    power, gain, u = (np.bincount(bins, values)[filled] / count[filled] for values in (power, gain, u))
    independent = count[filled] * exposure / np.sum(window**2) / 2 ** len(shape)
    return Periodogram(power, gain, u, filled % SECTORS, independent / (1 + _MODEL_ERROR**2 * independent))


def live_share(patches: np.ndarray, seen: np.ndarray) -> float:
    return float(np.mean(_live(patches, seen)))


def _live(patches: np.ndarray, seen: np.ndarray | None) -> np.ndarray:
    """True where a pixel is seen and not in a flat block, and so holds noise."""
    varied = ~_flat_blocks(patches)
    return varied if seen is None else varied & (seen > 0.5)


def _taper(n: int) -> np.ndarray:
    """Hann's window; a steeper one for short sides, where leakage would pass for noise."""
    return np.sin(np.pi * (np.arange(n) + 0.5) / n) ** (2 if n > 64 else 3) if n >= 4 else np.ones(n)


def level_correction(lines: np.ndarray, patches: np.ndarray, variance: float) -> float:
    """The log of how much busier the whole image is than its windowed patches, which favour its middle."""
    if patches.shape[-1] < 4 * _LAG:
        return 0.0
    window = reduce(np.multiply, np.ix_(*map(_taper, patches.shape[1:])))[..., _LAG // 2 : -_LAG // 2] ** 2
    steps = lines[..., _LAG:] - lines[..., :-_LAG]
    whole = np.nansum(steps**2) / max(np.isfinite(steps).sum(), 1)
    sampled = np.mean([np.average((one[..., _LAG:] - one[..., :-_LAG]) ** 2, weights=window) for one in patches])
    whole, sampled = (max(energy - 2 * variance, 0.2 * variance) for energy in (whole, sampled))
    return snapped(float(np.clip(log(whole / sampled), -2, 2)), 32)


def _sectors(shape: Shape) -> np.ndarray:
    """Each frequency's sector: by direction in 2-D, and by elevation in 3-D, where the axial sampling differs."""
    first, *others = frequencies(shape)
    across = np.sqrt(sum(f**2 for f in others))
    angle = 2 * np.arctan2(abs(first), across) * 0.93 if len(shape) == 3 else np.arctan2(first, across)
    return np.round(angle / np.pi * SECTORS).astype(np.intp) % SECTORS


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


def quiet_deviation(patches: np.ndarray, seen: np.ndarray | None) -> float:
    """The noise's deviation as the quietest tenth of the live areas shows it, at the finest scale."""
    side = _FLAT_BLOCK[patches.ndim - 1]
    if min(patches.shape[1:]) <= side:
        return np.inf
    parts = (np.where(live, patch, np.nan)[None] for live, patch in zip(_live(patches, seen), patches))
    powers = np.concatenate([(whole_blocks(finest_detail(part), side) ** 2).mean(1) for part in parts])
    return float(np.sqrt(np.percentile(powers, 10))) if powers.size else np.inf
