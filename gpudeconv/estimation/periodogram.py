"""The power spectrum of a sample, in bins of like frequency, direction and transfer."""

from functools import lru_cache, reduce
from itertools import product
from math import log
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import fast_length, flat
from ..model.blur import frequencies, roughness_at, wrapped_pieces
from .noise_blocks import block_model
from .sample import FLAT_BLOCK, Bins

PIVOT = 0.2
"""The frequency, in cycles a pixel, about which log S is expanded and at which PSF error counts as noise."""

LOWEST = 0.03
_RINGS, _TRANSFER_BINS, SECTORS = 10, 32, 8
_MODEL_ERROR = 0.05  # no bin counts as known better than this share of its power
_LAG = 2


class Periodogram(NamedTuple):
    """Each plane's mean power in each bin and its number of independent values; and what describes the bins."""

    power: np.ndarray
    independent: np.ndarray
    transfer: np.ndarray  # |H|²
    basis: np.ndarray  # for log S: 1, the log frequency, its square, and a row for each sector
    sector_shares: np.ndarray
    towards_level: np.ndarray  # weights on the powers that give a rough S at the pivot
    roughness: np.ndarray

    def room_for(self, widths: np.ndarray) -> np.ndarray:
        """The most noise of spectrum exp(-width R) that every bin has the power for, but those in its unsure tail."""
        spectrum = np.exp(-widths[:, None] * self.roughness)
        most = self.power * (1.2 + 4 / np.sqrt(self.independent)) / spectrum
        return most.min(1, initial=np.inf, where=spectrum > 0.06)


class Analyser:
    """What a periodogram needs that depends only on the PSF and the shape of a patch."""

    def __init__(self, backend: Backend, psf: np.ndarray, shape: Shape) -> None:
        self._backend, self._shape, tapers = backend, shape, list(map(_taper, shape))
        window, side = reduce(np.multiply, np.ix_(*tapers)), FLAT_BLOCK[len(shape)]
        self._bins, *self._described = _binned(psf.tobytes(), psf.shape, shape)
        self.blocks = block_model(psf.tobytes(), psf.shape)
        self._area, self._energy = float(window.sum()), float(np.sum(window**2))
        by_block = reduce(np.multiply, np.ix_(*(np.add.reduceat(t**2, np.arange(0, t.size, side)) for t in tapers)))
        self._window, self._exposures = backend.asarray(window[None]), backend.asarray(by_block[None])
        inner = window[..., _LAG // 2 : -_LAG // 2] ** 2
        self._step_weights = backend.asarray(inner[None] / inner.sum()) if shape[-1] >= 4 * _LAG else None

    def _by_patch(self, patches: Array) -> Array:
        return patches.reshape(-1, *patches.shape[2:])

    def _mean_dot(self, patches: Array, shared: Array) -> Array:
        return self._backend.dot(self._by_patch(patches), shared).reshape(len(patches), -1).mean(1)

    def power(self, patches: Array) -> Array:
        """The patches' mean windowed power, reduced as far as the device does."""
        backend, each = self._backend, self._by_patch(patches)
        centred = backend.rescale(each, backend.dot(each, self._window) / -self._area, 1.0)
        power = backend.power(backend.rfft(backend.multiply(centred, self._window)))
        return self._bins.reduce(backend, power.reshape(*patches.shape[:2], -1).mean(1))

    def varied(self, patches: Array) -> Array:
        """1 for each small block that holds more than one value."""
        backend, table = self._backend, _by_block(self._shape)
        values = backend.take(flat(self._by_patch(patches)), table.ravel(), 1).reshape(*patches.shape[:2], *table.shape)
        return backend.asarray(backend.xp.amax(values, 2) > backend.xp.amin(values, 2))

    def exposure(self, varied: Array, weights: Array | None) -> Array:
        """The share of the window that holds noise. Unseen and perfectly flat parts hold none."""
        exposure = self._mean_dot(varied, self._exposures)
        if weights is not None:
            for axis, n in enumerate(self._shape, 2):
                varied = self._backend.take(varied, np.arange(n) // FLAT_BLOCK[len(self._shape)], axis)
            exposure = exposure - self._mean_dot(varied * (1 - weights), self._window**2)
        return exposure / self._energy

    def step_energies(self, patches: Array, lines: Array) -> Array:
        """The mean square of differences along the last axis in the lines, and in the patches under their window."""
        if self._step_weights is None:
            return self._backend.zeros((len(patches), 2))
        lines, patches = (x[..., _LAG:] - x[..., :-_LAG] for x in (lines, patches))
        patches = self._backend.multiply(patches, patches)
        return self._backend.xp.stack([self._backend.average(lines**2), self._mean_dot(patches, self._step_weights)], 1)

    def periodogram(self, power: np.ndarray, exposure: np.ndarray, patches: int) -> Periodogram:
        """From what was read of `power` and `exposure`."""
        exposure = np.maximum(exposure, 1e-3 / patches)[:, None]
        independent = self._bins.counts * exposure * patches / 2 ** len(self._shape)
        count = independent / (1 + _MODEL_ERROR**2 * independent)
        return Periodogram(self._bins.means(power) / (exposure * self._energy), count, *self._described)


@lru_cache(maxsize=8)
def _binned(psf: bytes, psf_shape: Shape, shape: Shape) -> tuple[Any, ...]:
    """The bins, and what a `Periodogram` says of them."""
    radius = np.sqrt(sum(f**2 for f in frequencies(shape)))
    transfer = windowed_power(np.frombuffer(psf).reshape(psf_shape), [lag_window(_taper(n)) for n in shape])
    u = np.log(np.maximum(radius, 1e-9) / PIVOT)
    rings = ((u - log(LOWEST / PIVOT)) / log(0.9 / LOWEST) * _RINGS).astype(np.intp)
    labels = rings * _TRANSFER_BINS + np.clip(0.5 - 1.5 * np.log(transfer), 0, _TRANSFER_BINS - 1).astype(np.intp)
    kept = np.flatnonzero(radius > min(max(LOWEST, 2 / max(shape)), 0.2))
    bins = Bins(kept, (labels * SECTORS + _sectors(shape)).ravel()[kept])
    roughness = bins.means_of_host(roughness_at(*frequencies(shape)))
    transfer, u, sectors = (
        bins.means_of_host(transfer),
        bins.means_of_host(u),
        np.eye(SECTORS)[:, bins.labels % SECTORS],
    )
    shares, towards_level = sectors.sum(1) / max(len(u), 1), transfer / np.sum(transfer**2) * np.exp(2.5 * u)
    return bins, transfer, np.vstack([u**0, u, u**2, sectors]), shares, towards_level, roughness


@lru_cache(maxsize=8)
def _by_block(shape: Shape) -> np.ndarray:
    """The places in a flattened patch of every other pixel of each small block. Blocks are on the later axes."""
    side = FLAT_BLOCK[len(shape)]
    starts = np.ix_(*(np.arange(0, n, side) for n in shape))
    steps = product(range(0, side, 2), repeat=len(shape))
    return np.array([np.ravel_multi_index(tuple(map(np.add, starts, own)), shape, "clip") for own in steps])


def _taper(n: int) -> np.ndarray:
    """Hann's window; a steeper one for short sides, where leakage would pass for noise."""
    return np.sin(np.pi * (np.arange(n) + 0.5) / n) ** (2 if n > 64 else 3) if n >= 4 else np.ones(n)


def _sectors(shape: Shape) -> np.ndarray:
    """Each frequency's sector: by direction in 2-D, and by elevation in 3-D, where the axial sampling differs."""
    first, *others = frequencies(shape)
    across = np.sqrt(sum(f**2 for f in others))
    angle = 2 * np.arctan2(abs(first), across) * 0.93 if len(shape) == 3 else np.arctan2(first, across)
    return np.round(angle / np.pi * SECTORS).astype(np.intp) % SECTORS


def lag_window(taper: np.ndarray) -> np.ndarray:
    """A window's autocorrelation, from lag 0."""
    return np.correlate(taper, taper, "full")[taper.size - 1 :] / (taper @ taper)


def windowed_power(psf: np.ndarray, lag_windows: list[np.ndarray]) -> np.ndarray:
    """|H|² as the window smears it: the transform of the product of the two autocorrelations."""
    axes, lags = tuple(range(psf.ndim)), [fast_length(2 * n, 2) for n in psf.shape]
    correlation = np.fft.fftshift(np.fft.irfftn(abs(np.fft.rfftn(psf, lags, axes)) ** 2, lags, axes))
    for axis, (overlap, n) in enumerate(zip(lag_windows, lags)):
        overlap = np.append(overlap, np.zeros(n))[abs(np.arange(n) - n // 2)]
        correlation *= overlap.reshape(-1, *[1] * (psf.ndim - 1 - axis))
    folded = np.zeros(shape := tuple(map(len, lag_windows)))
    for source, target in wrapped_pieces(correlation.shape, shape):
        folded[target] += correlation[source]
    return np.maximum(np.fft.rfftn(folded).real, 1e-14)
