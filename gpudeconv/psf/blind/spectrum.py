"""An image's power spectrum, and what a scene's is expected to be like.

The log of a scene's power is a power law, with smooth departures in frequency and direction of the sizes that
photographs have. The device sums the spectrum, and the host keeps it for `likelihood` to fit.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays.types import Shape
from ...backends.protocol import Backend
from ...estimation.periodogram import lag_window, windowed_power
from ...model.blur import frequencies, roughness_at
from .view import View, noise_of, overlapping_starts

_MOST_PATCHES = {1: 64, 2: 12, 3: 4}  # along each axis, by the image's rank; set by hand


class _Thresholds(NamedTuple):
    """Which frequencies count, and how much. All were set by hand."""

    lowest: float = 0.02  # cycles a pixel
    highest: float = 0.55  # cycles a pixel
    fewest_cycles: float = 2.5  # across a patch: the taper mixes lower frequencies with the mean
    patch_variance: float = 1.5  # of one patch's power at a frequency, over its mean squared
    model_error: float = 0.3  # of the power at one frequency
    unseen_penalty: float = 300  # a patch counts for a quarter if one in so many of its pixels is unseen
    noise_quantile: float = 0.15  # of the powers: the first guess at the noise
    # The noise's variance, over that in the quieter parts. With no limit, a sharp picture would pass for the noise of a
    # very blurred one.
    most_noise: float = 6.0


_THRESHOLDS = _Thresholds()


class Normal(NamedTuple):
    """A normal prior."""

    centre: float
    spread: float


class _ScenePriors(NamedTuple):
    """The priors on the factors of the terms in the log of a scene's power. All were set by hand, on photographs.

    u is the log of the frequency over `pivot`. A bare number is the spread of a prior about 0.
    """

    pivot: float = 0.12  # cycles a pixel
    level: float = 30.0  # of 1
    plane_slope: float = 0.35  # of u, in a plane. A fit sets its centre
    other_slope: float = 1.0  # of u, along a line or in a stack
    slope_beyond_rank: float = -0.6  # a natural scene's slope is this, less its rank
    curvature: Normal = Normal(-0.05, 0.03)  # of u²
    cubic: float = 0.01  # of u³ - 2u
    elevation: tuple[float, float] = (2.0, 0.1)  # of the first harmonic of a stack's elevation, times 1 and u
    softness: Normal = Normal(0.2**2, 0.5)  # pixels²: the variance of a Gaussian blur, which even a sharp scene has


_PRIORS = _ScenePriors()

# For each harmonic of the direction, the spreads of its factors times 1, u and u². Set by hand, on photographs.
_STACK_GRAIN = {2: (0.5, 0.08, 0.02), 4: (0.5, 0.2)}
_PLANE_GRAIN = _STACK_GRAIN | {6: (0.3,), 8: (0.3,), 12: (0.3,)}


class _Term(NamedTuple):
    """One term in the log of a scene's power, and the prior on its factor."""

    values: np.ndarray  # at each frequency
    prior: Normal


class Spectrum:
    """The mean power over a view's overlapping patches of at most the given `sides`, at the frequencies that count.

    Attributes
    ----------
    shape
        That of a patch.
    log_power : (size,)
        The log of the power at each frequency, over the mean of all.
    weight
        What each frequency counts for in the log likelihood.
    basis : (terms, size)
        The terms in the log of the scene's power. The level is first, the slope second, and the softness last.
    priors
        One for each term's factor.
    natural_slope
        That of a natural scene's log power, by log frequency.
    smoothness : (size,)
        How far the roughness of each frequency is below that at which the quiet noise is measured.
    most_log_noise, first_log_noise
        A limit on the noise's power, and a first guess at it, in the units of `log_power`.
    """

    def __init__(self, backend: Backend, view: View, sides: Shape) -> None:
        self.shape = tuple(map(min, view.shape, sides))
        rank = len(self.shape)
        tapers = [np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2 for side in self.shape]
        self._lag_windows = [lag_window(taper) for taper in tapers]
        power, patches = _mean_power(backend, view, reduce(np.multiply, np.ix_(*tapers)))
        mean_power = power.mean() + 1e-300
        self.weight = 1 / (2**rank * (_THRESHOLDS.patch_variance / patches + _THRESHOLDS.model_error**2))

        cycles = list(np.broadcast_arrays(*frequencies(self.shape)))
        radius = np.sqrt(sum(along**2 for along in cycles))
        squared_cycles = sum((along * side) ** 2 for along, side in zip(cycles, self.shape))
        is_in_band = (radius > _THRESHOLDS.lowest) & (radius < _THRESHOLDS.highest)
        self._kept = np.flatnonzero(is_in_band & (squared_cycles > _THRESHOLDS.fewest_cycles**2))
        self.size = len(self._kept)
        self.log_power = np.log(power.ravel()[self._kept] / mean_power + 1e-14)

        cycles = [along.ravel()[self._kept] for along in cycles]
        terms = _scene_terms(radius.ravel()[self._kept], cycles)
        self.basis = np.array([term.values for term in terms], np.float32)
        self.priors = [term.prior for term in terms]
        self.natural_slope = _PRIORS.slope_beyond_rank - rank
        self.smoothness = 3 * rank - roughness_at(*cycles)

        self.most_log_noise = np.inf
        if rank == 2:
            self.most_log_noise = np.log(_THRESHOLDS.most_noise * _quiet_noise(view) ** 2 / mean_power + 1e-12)
        # A tiny patch may have no frequency that counts.
        faint = np.quantile(self.log_power, _THRESHOLDS.noise_quantile) if self.size else 0.0
        self.first_log_noise = min(faint, self.most_log_noise)

    def transfer(self, psf: np.ndarray) -> np.ndarray:
        """A PSF's squared response as the taper smears it, or the mean of those of a stack of PSFs."""
        psfs = psf.reshape(-1, *psf.shape[-len(self.shape) :])
        return np.mean([windowed_power(member, self._lag_windows).ravel()[self._kept] for member in psfs], 0)


def _quiet_noise(view: View) -> float:
    """The noise's deviation in the quieter parts, in light. It is measured under the tone curve, where it is evener."""

    def detail(windows: np.ndarray) -> float:
        return np.diff(windows[:, ::4], 2).std() + 1e-30

    return float(noise_of(view.encoded, view.seen) * detail(view.light) / detail(view.encoded))


def _mean_power(backend: Backend, view: View, taper: np.ndarray) -> tuple[np.ndarray, float]:
    """The weighted mean of the tapered patches' power spectra, and how many patches that is worth.

    A patch with unseen pixels hardly counts, since their edges are not blurred.
    """
    sides = taper.shape
    axes = tuple(range(1, taper.ndim + 1))
    starts = [overlapping_starts(length, side, _MOST_PATCHES[taper.ndim]) for length, side in zip(view.shape, sides)]
    every_start = np.ix_(np.arange(len(view.light)), *starts)

    def patches_of(windows: np.ndarray) -> np.ndarray:
        return sliding_window_view(windows, sides, axes)[every_start].reshape(-1, *sides)

    unseen_shares = 1 - patches_of(view.seen).mean(axes)
    weights = 1 / (1 + _THRESHOLDS.unseen_penalty * unseen_shares) ** 2
    patches = backend.asarray(patches_of(view.light))
    device_taper = backend.asarray(taper[None])
    minus_means = backend.dot(patches, device_taper) / -float(taper.sum())
    patches = backend.rescale(patches, minus_means, backend.asarray(np.sqrt(weights / weights.max())))
    patches = backend.multiply(patches, device_taper)
    power = backend.read(backend.power(backend.rfft(patches)).mean(0))[0]
    return power * weights.max() / (weights.mean() * np.sum(taper**2)), weights.sum() ** 2 / np.sum(weights**2)


def _scene_terms(radius: np.ndarray, cycles: list[np.ndarray]) -> list[_Term]:
    """The terms in the log of a scene's power, at frequencies given by their length and along each axis."""
    rank = len(cycles)
    u = np.log(radius / _PRIORS.pivot)
    terms = [
        _Term(np.ones_like(u), Normal(0.0, _PRIORS.level)),
        _Term(u, Normal(0.0, _PRIORS.plane_slope if rank == 2 else _PRIORS.other_slope)),
        _Term(u**2, _PRIORS.curvature),
        _Term(u**3 - 2 * u, Normal(0.0, _PRIORS.cubic)),
    ]
    if rank > 1:
        terms += _grain_terms(u, cycles)
    if rank == 3:
        terms += _elevation_terms(u, cycles)
    return [*terms, _Term(-((2 * np.pi * radius) ** 2), _PRIORS.softness)]


def _grain_terms(u: np.ndarray, cycles: list[np.ndarray]) -> list[_Term]:
    """The terms by which a scene has more power in some directions of its plane than in others."""
    down, across = cycles[-2:]
    direction = np.arctan2(down, across)
    share_in_plane = np.hypot(down, across) ** 2 / sum(along**2 for along in cycles)
    grain = _PLANE_GRAIN if len(cycles) == 2 else _STACK_GRAIN
    terms = []
    for harmonic, spreads in grain.items():
        for wave in (np.cos(harmonic * direction), np.sin(harmonic * direction)):
            for degree, spread in enumerate(spreads):
                terms.append(_Term(share_in_plane * wave * u**degree, Normal(0.0, spread)))
    return terms


def _elevation_terms(u: np.ndarray, cycles: list[np.ndarray]) -> list[_Term]:
    """The terms by which a stack's power differs between its depth and its planes, since voxels are seldom cubes."""
    deep, down, across = cycles
    elevation = np.arctan2(deep, np.hypot(down, across))
    return [
        _Term(np.cos(2 * harmonic * elevation) * u**degree, Normal(0.0, spread / harmonic**2))
        for harmonic in (1, 2, 3)
        for degree, spread in enumerate(_PRIORS.elevation)
    ]
