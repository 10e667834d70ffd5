"""Measure the power spectrum of a sample, in bins of like frequency, direction and transfer."""

from functools import lru_cache, reduce
from itertools import product
from math import log
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import fast_length, flat
from ..caching import memoised
from ..model.blur import frequencies, roughness_at, wrapped_pieces
from .noise_blocks import block_model
from .sample import BLOCK_SIDE, Bins

PIVOT = 0.2
"""The frequency, in cycles a pixel, about which log S is expanded and at which PSF error counts as noise."""

LOWEST = 0.03
"""The lowest frequency that is fitted, in cycles a pixel."""

SECTORS = 8
"""The number of directions that are told apart."""

TYPICAL_SLOPE = -2.5
"""Of a scene's log power against the log of the frequency."""

_LEAST_TRANSFER = 1e-14  # keeps logarithms and quotients finite


class PeriodogramThresholds(NamedTuple):
    """How a periodogram is windowed and binned, and how far it is trusted. All were set by hand."""

    # The window
    shortest_tapered: int = 4  # pixels: a shorter side has no taper
    longest_steep: int = 64  # pixels: a side up to this has a steeper taper than Hann's
    step_lag: int = 2  # pixels, over which the steps are taken that compare the patches with the whole image
    # The bins
    rings: int = 10  # of equal width in log frequency, from `LOWEST` to `highest`
    highest: float = 0.9  # in cycles a pixel
    fewest_cycles: int = 2  # along a patch's longest side: lower frequencies are left out
    always_kept: float = 0.2  # in cycles a pixel: higher frequencies count, however small the patch
    transfer_bins: int = 32  # in each ring
    transfer_bins_per_log: float = 1.5  # for each factor of e in |H|²
    elevation_squeeze: float = 0.93  # a factor on a stack's elevations, so that the axis does not wrap round to 0
    # Trust
    model_error: float = 0.05  # no bin counts as known better than this share of its power
    least_exposure: float = 1e-3  # of one patch's window, that is taken to hold noise
    room_margin: float = 1.2  # a factor on a bin's power, which coloured noise may fill
    room_errors: float = 4  # standard errors of a bin's power, that are added to that
    room_tail: float = 0.06  # of a colour's peak power: where it has less, its shape is unsure


THRESHOLDS = PeriodogramThresholds()


class Periodogram(NamedTuple):
    """Each plane's power in bins of frequencies, ``[planes, bins]``, and what describes the bins.

    S is the scene's spectrum, H the blur's transfer, and R the squared response of the gradient.
    """

    power: np.ndarray  # the mean in each plane and bin
    independent: np.ndarray  # the number of independent values in that mean
    transfer: np.ndarray  # |H|² in each bin
    basis: np.ndarray  # for log S: 1, the log frequency, its square, and a row for each sector
    sector_shares: np.ndarray  # of the bins, that lie in each sector
    towards_level: np.ndarray  # weights on the powers that give a rough S at the pivot
    roughness: np.ndarray  # R in each bin

    def room_for(self, widths: np.ndarray) -> np.ndarray:
        """The most noise of spectrum exp(-width R) that every bin has the power for, but those in its unsure tail."""
        spectrum = np.exp(-widths[:, None] * self.roughness)
        most = self.power * (THRESHOLDS.room_margin + THRESHOLDS.room_errors / np.sqrt(self.independent)) / spectrum
        return most.min(1, initial=np.inf, where=spectrum > THRESHOLDS.room_tail)


class _Binning(NamedTuple):
    """The bins of a patch's half spectrum, with the fields of `Periodogram` that describe them."""

    bins: Bins
    transfer: np.ndarray
    basis: np.ndarray
    sector_shares: np.ndarray
    towards_level: np.ndarray
    roughness: np.ndarray


class _Window(NamedTuple):
    """The window under which patches are measured, on the device."""

    values: Array
    block_energies: Array  # its sum of squares in each small block
    step_weights: Array | None  # for the steps along the last axis, unless that is too short
    area: float


class Analyser:
    """Measures patches of one shape under one PSF, and keeps all that depends only on those two.

    `periodogram` runs on the host. The other methods only queue work on the device.
    """

    def __init__(self, backend: Backend, psf: np.ndarray, shape: Shape) -> None:
        self._backend = backend
        self._shape = shape
        self._binning = _binning(psf.tobytes(), psf.shape, shape)
        self.blocks = block_model(psf.tobytes(), psf.shape)

    @property
    @memoised
    def _window(self) -> _Window:
        backend = self._backend
        tapers = [_taper(length) for length in self._shape]
        window = _outer_product(tapers)
        side = BLOCK_SIDE[len(tapers)]
        block_energies = [np.add.reduceat(taper**2, np.arange(0, taper.size, side)) for taper in tapers]
        lag = THRESHOLDS.step_lag
        step_weights = None
        if self._shape[-1] >= 4 * lag:
            inner = window[..., lag // 2 : -lag // 2] ** 2
            step_weights = backend.asarray(inner[None] / inner.sum())
        on_device = backend.asarray(window[None]), backend.asarray(_outer_product(block_energies)[None])
        return _Window(*on_device, step_weights, float(window.sum()))

    def _mean_dot(self, patches: Array, shared: Array) -> Array:
        """The mean, over each plane's patches, of their dot product with one array."""
        return self._backend.dot(_as_planes(patches), shared).reshape(len(patches), -1).mean(1)

    def spectra(self, patches: Array) -> Array:
        """The mean windowed power of each plane's patches at each frequency. The PSF does not bear on it."""
        backend = self._backend
        window = self._window
        planes = _as_planes(patches)
        centred = backend.rescale(planes, backend.dot(planes, window.values) / -window.area, 1.0)
        power = backend.power(backend.rfft(backend.multiply(centred, window.values)))
        return power.reshape(*patches.shape[:2], -1).mean(1)

    def power(self, spectra: Array) -> Array:
        """The `spectra`, summed into bins as far as `Bins.reduce` goes."""
        return self._binning.bins.reduce(self._backend, spectra)

    def varied(self, patches: Array) -> Array:
        """1 for each small block that holds more than one value, and 0 for each flat one."""
        backend = self._backend
        places = _places_by_block(self._shape)
        values = backend.take(flat(_as_planes(patches)), places.ravel(), 1).reshape(*patches.shape[:2], *places.shape)
        return backend.asarray(backend.xp.amax(values, 2) > backend.xp.amin(values, 2))

    def exposure(self, varied: Array, weights: Array | None) -> Array:
        """The share of the window's energy that falls on noise. Unseen and perfectly flat parts hold none."""
        energy = self._mean_dot(varied, self._window.block_energies)
        if weights is not None:
            side = BLOCK_SIDE[len(self._shape)]
            for axis, length in enumerate(self._shape, 2):  # from blocks to pixels
                varied = self._backend.take(varied, np.arange(length) // side, axis)
            energy = energy - self._mean_dot(varied * (1 - weights), self._window.values**2)
        return energy / _geometry(self._shape).window_energy

    def step_energies(self, patches: Array, lines: Array) -> Array:
        """The mean square of differences along the last axis in the lines, and in the patches under their window.

        The result is ``[planes, 2]``, and zero if the patches are too short.
        """
        backend = self._backend
        step_weights = self._window.step_weights
        if step_weights is None:
            return backend.zeros((len(patches), 2))
        in_lines = backend.average(_steps(lines) ** 2)
        steps = _steps(patches)
        in_patches = self._mean_dot(backend.multiply(steps, steps), step_weights)
        return backend.xp.stack([in_lines, in_patches], 1)

    def periodogram(self, power: np.ndarray, exposure: np.ndarray, patches: int) -> Periodogram:
        """Complete the periodogram from what was read of `power` and `exposure`, for so many patches a plane."""
        binning = self._binning
        exposure = np.maximum(exposure, THRESHOLDS.least_exposure / patches)[:, None]
        independent = binning.bins.counts * exposure * patches / 2 ** len(self._shape)
        return Periodogram(
            power=binning.bins.means(power) / (exposure * _geometry(self._shape).window_energy),
            independent=independent / (1 + THRESHOLDS.model_error**2 * independent),
            transfer=binning.transfer,
            basis=binning.basis,
            sector_shares=binning.sector_shares,
            towards_level=binning.towards_level,
            roughness=binning.roughness,
        )


def _as_planes(patches: Array) -> Array:
    """Each patch as a plane of one batch."""
    return patches.reshape(-1, *patches.shape[2:])


def _steps(x: Array) -> Array:
    return x[..., THRESHOLDS.step_lag :] - x[..., : -THRESHOLDS.step_lag]


def _outer_product(vectors: list[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply, np.ix_(*vectors))


class _Geometry(NamedTuple):
    """What the bins of a patch's half spectrum have in common under any PSF."""

    log_radius: np.ndarray  # of each frequency, over the `PIVOT`
    roughness: np.ndarray  # R at each
    kept: np.ndarray  # the places of those that count, in a flattened spectrum
    labels: np.ndarray  # of their bins, were they all of the first depth in |H|²
    lag_windows: list[np.ndarray]
    window_energy: float


@lru_cache(maxsize=8)
def _geometry(shape: Shape) -> _Geometry:
    radius = np.sqrt(sum(cycles**2 for cycles in frequencies(shape)))
    log_radius = np.log(np.maximum(radius, 1e-9) / PIVOT)
    rings = (log_radius - log(LOWEST / PIVOT)) / log(THRESHOLDS.highest / LOWEST) * THRESHOLDS.rings
    labels = rings.astype(np.intp) * THRESHOLDS.transfer_bins * SECTORS + _sectors(shape)
    lowest = min(max(LOWEST, THRESHOLDS.fewest_cycles / max(shape)), THRESHOLDS.always_kept)
    kept = np.flatnonzero(radius > lowest)
    tapers = list(map(_taper, shape))
    return _Geometry(
        log_radius=log_radius,
        roughness=roughness_at(*frequencies(shape)),
        kept=kept,
        labels=labels.ravel()[kept].astype(np.int16),  # which NumPy sorts several times as fast
        lag_windows=list(map(lag_window, tapers)),
        window_energy=float(np.sum(_outer_product(tapers) ** 2)),
    )


@lru_cache(maxsize=32)
def _binning(psf: bytes, psf_shape: Shape, shape: Shape) -> _Binning:
    """Bin the half spectrum of a patch. The PSF is given as the bytes of its float64 values, so that it has a hash."""
    geometry = _geometry(shape)
    transfer = windowed_power(np.frombuffer(psf).reshape(psf_shape), geometry.lag_windows)
    depths = 0.5 - THRESHOLDS.transfer_bins_per_log * np.log(transfer.ravel()[geometry.kept])
    depths = np.clip(depths, 0, THRESHOLDS.transfer_bins - 1).astype(np.int16)
    bins = Bins(geometry.kept, geometry.labels + SECTORS * depths)

    transfer = bins.means_of_host(transfer)
    log_radius = bins.means_of_host(geometry.log_radius)
    in_sector = np.eye(SECTORS)[:, bins.labels % SECTORS]
    return _Binning(
        bins=bins,
        transfer=transfer,
        basis=np.vstack([np.ones_like(log_radius), log_radius, log_radius**2, in_sector]),
        sector_shares=in_sector.sum(1) / max(len(bins.labels), 1),
        towards_level=transfer / np.sum(transfer**2) * np.exp(-TYPICAL_SLOPE * log_radius),
        roughness=bins.means_of_host(geometry.roughness),
    )


@lru_cache(maxsize=8)
def _places_by_block(shape: Shape) -> np.ndarray:
    """The places in a flattened patch of every other pixel of each small block: ``[pixels, *blocks]``."""
    side = BLOCK_SIDE[len(shape)]
    corners = np.ix_(*(np.arange(0, length, side) for length in shape))
    places = []
    for offsets in product(range(0, side, 2), repeat=len(shape)):
        pixels = tuple(corner + offset for corner, offset in zip(corners, offsets))
        places.append(np.ravel_multi_index(pixels, shape, "clip"))
    return np.array(places)


def _taper(length: int) -> np.ndarray:
    """Hann's window; or a steeper one for a short side, where leakage would pass for noise."""
    if length < THRESHOLDS.shortest_tapered:
        return np.ones(length)
    exponent = 2 if length > THRESHOLDS.longest_steep else 3
    return np.sin(np.pi * (np.arange(length) + 0.5) / length) ** exponent


def _sectors(shape: Shape) -> np.ndarray:
    """Each frequency's sector: by direction in 2-D, and by elevation in 3-D, where the axial sampling differs."""
    first, *others = frequencies(shape)
    across = np.sqrt(sum(cycles**2 for cycles in others))
    if len(shape) == 3:
        angle = 2 * np.arctan2(abs(first), across) * THRESHOLDS.elevation_squeeze
    else:
        angle = np.arctan2(first, across)
    return np.round(angle / np.pi * SECTORS).astype(np.intp) % SECTORS


def lag_window(taper: np.ndarray) -> np.ndarray:
    """A window's autocorrelation, from lag 0, where it is 1."""
    return np.correlate(taper, taper, "full")[taper.size - 1 :] / (taper @ taper)


def windowed_power(psf: np.ndarray, lag_windows: list[np.ndarray]) -> np.ndarray:
    """|H|² on a patch's half spectrum, as the window smears it. `lag_windows` has each axis's `lag_window`.

    It is the transform of the product of the PSF's and the window's autocorrelations.
    """
    axes = tuple(range(psf.ndim))
    grid = [fast_length(2 * side, 2) for side in psf.shape]
    power = abs(np.fft.rfftn(psf, grid, axes)) ** 2
    correlation = np.fft.fftshift(np.fft.irfftn(power, grid, axes))
    for axis, (window, length) in enumerate(zip(lag_windows, grid)):
        lags = abs(np.arange(length) - length // 2)
        overlap = np.append(window, np.zeros(length))[lags]
        correlation *= overlap.reshape(-1, *[1] * (psf.ndim - 1 - axis))

    shape = tuple(map(len, lag_windows))
    folded = np.zeros(shape)
    for source, target in wrapped_pieces(correlation.shape, shape):
        folded[target] += correlation[source]
    return np.maximum(np.fft.rfftn(folded).real, _LEAST_TRANSFER)
