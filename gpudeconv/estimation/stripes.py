"""Find stripes: offsets that whole columns or rows share. `line_gains` takes over where they grow with the light.

A *profile* is the mean of each column, or of each row. That of stripes is white, and that of a blurred scene is not.
Stripes are also alike in both halves of the image and everywhere along them, where a scene's sharp lines are few and
short.
"""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import ToHost
from ..backends.protocol import Backend
from ..backends.terms import along
from ..model.blur import roughness_at
from ..model.snapping import snapped
from .line_gains import ProfileModel, line_errors
from .sample import NORMAL_MEDIAN


class StripeThresholds(NamedTuple):
    """The thresholds of the test for stripes. All were set by hand."""

    shortest: int = 32  # pixels along each side of a plane, for stripes to be looked for
    margin: float = 4.0  # a factor on the variance of all else that a profile holds
    few: int = 100  # pixels: from so short a profile a variance is a guess, and the margin is doubled
    faintest: float = 0.15  # of the noise's deviation: fainter stripes stay
    stop_percent: int = 25  # of the frequencies: those where a blurred scene is weakest show the stripes
    scene_percent: int = 80  # of the frequencies: those above this rank show the scene's level
    taper_parts: int = 8  # a profile is tapered over one such part of its length at each end
    segments: int = 16  # into which each line is cut, or half as many if each would have under 8 pixels
    rough: float = 2.2  # times the typical residual: a cell that has more may show the stripes of a bright object
    lowest_frequency: float = 0.1  # in cycles a profile: it stands for 0, where a scene's spectrum has no bound


THRESHOLDS = StripeThresholds()


class Profiles(NamedTuple):
    """Each plane's profiles along one axis."""

    mean: np.ndarray  # of the whole plane, without the ramp between its ends: [planes, length]
    stopped: np.ndarray  # the stop band's magnitude in that, and in half the halves' difference: [planes, 2, pixels]
    segments: np.ndarray  # the means of each line's segments, less the plane's first pixel: [planes, segments, length]


class Stripes(NamedTuple):
    """What is to be taken off each line: its offset, and its gain times the excess over the plane's first pixel."""

    offsets: np.ndarray  # [planes, length]
    gains: np.ndarray


class StripeFinder:
    """Finds the stripes that run along one `axis` of batched planes: 1 for columns, and 2 for rows."""

    def __init__(self, backend: Backend, psf: np.ndarray, shape: Shape, axis: int) -> None:
        self._backend = backend
        self._axis = axis
        self._averaged = shape[axis - 1]  # pixels in a stripe
        self._length = length = shape[2 - axis]  # of a profile

        passed, scene = _profile_spectra(psf.sum(axis - 1), length)
        self._scene = scene
        ordered = np.sort(scene)
        weak = ordered[length * THRESHOLDS.stop_percent // 100]
        stop_band = 1 / (1 + (scene / (weak + 1e-30)) ** 2)
        strong = ordered[length * THRESHOLDS.scene_percent // 100]
        self._is_strong = scene >= strong
        wide_band = 1 / (1 + (scene / (strong + 1e-30)) ** 2)
        self._white_share = np.mean(stop_band**2)  # of a white profile's variance that the stop band passes
        self._leak = np.mean(scene * stop_band**2) / self._white_share  # what a scene of level 1 passes for
        self._model = ProfileModel(scene, self._is_strong, wide_band, passed, stop_band, self._white_share, self._leak)
        self._segments = THRESHOLDS.segments // (1 if self._averaged >= THRESHOLDS.segments**2 // 2 else 2)

        places = np.arange(length)
        taper = np.minimum(np.minimum(places, places[::-1]) * (THRESHOLDS.taper_parts / length), 1)
        untapered = np.flatnonzero(taper == 1).tolist()
        self._untapered = slice(untapered[0], untapered[-1] + 1)
        self._ramp = backend.asarray(places / (length - 1))
        self._taper = backend.asarray(np.sin(np.pi / 2 * taper) ** 2)
        self.stop_band = stop_band

    def profiles(self, planes: Array, stop_bands: Array) -> Profiles:
        """Queue the measurement of the planes' profiles, for a function that is replayed.

        `stop_bands` has the `stop_band` that all planes share, or that of each plane twice.
        """
        backend = self._backend
        segments = self._segment_means(planes)
        middle = self._segments // 2
        first_half = segments[:, :middle].mean(1)
        second_half = segments[:, middle:].mean(1)
        both = backend.xp.stack([first_half + second_half, first_half - second_half], 1) / 2
        both = both - both[..., :1] - (both[..., -1:] - both[..., :1]) * self._ramp

        padded = backend.zeros((2 * len(planes), 2 * self._length))
        padded[:, : self._length] = (both * self._taper).reshape(-1, self._length)
        stopped = abs(backend.filter(padded, stop_bands)[:, self._untapered])
        return Profiles(
            mean=ToHost(both[:, 0]),
            stopped=ToHost(stopped.reshape(len(planes), 2, -1)),
            segments=ToHost(segments - planes[:, :1, :1], whole=True),
        )

    def _segment_means(self, planes: Array) -> Array:
        """The mean of each segment of each line. The few pixels that are left over at its end are dropped."""
        count, height, width = planes.shape
        kept = planes[along(self._axis, slice(self._averaged // self._segments * self._segments))]
        if self._axis == 1:
            return kept.reshape(count, self._segments, -1, width).mean(2)
        return self._backend.xp.moveaxis(kept.reshape(count, height, self._segments, -1).mean(3), 1, 2)

    def stripes(self, profiles: Profiles, noise: np.ndarray, roughest: np.ndarray) -> Stripes | None:
        """The planes' stripes, or None if no plane has any.

        `noise` is each plane's deviation of a pixel's noise, in the profiles' units. `roughest` is the residual of its
        roughest cell over the typical one.
        """
        common, differing = self._stopped_variances(profiles.stopped)
        of_noise = noise**2 / self._averaged
        margin = THRESHOLDS.margin * (1 + THRESHOLDS.few / self._length)
        visible = common - (THRESHOLDS.faintest * noise) ** 2
        suspects = np.flatnonzero((visible > margin * of_noise) | (roughest > THRESHOLDS.rough))
        if not len(suspects):
            return None
        offsets = self._offsets(profiles.mean, visible - margin * np.maximum(differing, of_noise))
        gains = np.zeros_like(offsets)
        for plane in suspects:
            segments = profiles.segments[plane].astype(float)
            if not self._model.is_flatter_than_blur(segments):
                offsets[plane] = 0
            elif errors := line_errors(self._model, segments, noise[plane], self._averaged // self._segments):
                offsets[plane] = errors.offsets - errors.gains * errors.ground
                gains[plane] = errors.gains
        return Stripes(offsets, gains) if offsets.any() or gains.any() else None

    def _offsets(self, profiles: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The Wiener estimate of the offsets in mean profiles, given the white `variance` that is surely in them."""
        if (variance <= 0).all():
            return np.zeros_like(profiles)
        spectrum = np.fft.rfft(np.concatenate([profiles, -profiles[:, ::-1]], 1))
        strong_power = abs(spectrum[:, self._is_strong]) ** 2
        scene_level = (strong_power / self._scene[self._is_strong]).mean(1) / (2 * self._length)
        variance = variance - THRESHOLDS.margin * scene_level * self._leak
        stripe_power = (snapped(variance, 16) * (variance > 0))[:, None]
        scene_power = snapped(scene_level, 16)[:, None] * self._scene
        return np.fft.irfft(spectrum * stripe_power / (stripe_power + scene_power + 1e-30))[:, : self._length]

    def _stopped_variances(self, stopped: np.ndarray) -> np.ndarray:
        """The white variance that both halves' profiles share, and that by which they differ: ``[2, planes]``."""
        middle = stopped.shape[2] // 2
        medians = np.partition(stopped, middle)[..., middle]
        return medians.T**2 / (NORMAL_MEDIAN**2 * self._white_share)


def stripe_finders(backend: Backend, psf: np.ndarray, shape: Shape) -> list[StripeFinder]:
    """A finder for columns and one for rows; or none, unless the planes have two axes that are long enough."""
    if len(shape) != 2 or min(shape) < THRESHOLDS.shortest:
        return []
    return [StripeFinder(backend, psf, shape, axis) for axis in (1, 2)]


def _profile_spectra(line_spread: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """|H|², and the power of a blurred scene's profile but for its level, on the half spectrum of twice its length."""
    stride = -(-line_spread.size // (2 * length))  # above 1 if the PSF is longer than that
    transfer = np.fft.rfft(line_spread, 2 * length * stride)[::stride]
    frequencies = np.maximum(np.fft.rfftfreq(2 * length), THRESHOLDS.lowest_frequency / length)
    passed = abs(transfer) ** 2
    return passed, passed / roughness_at(frequencies)
