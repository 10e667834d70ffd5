"""Find stripes: offsets that whole columns or rows share.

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
    lowest_frequency: float = 0.1  # in cycles a profile: it stands for 0, where a scene's spectrum has no bound


THRESHOLDS = StripeThresholds()


class Profiles(NamedTuple):
    """Each plane's profiles along one axis."""

    mean: np.ndarray  # of the whole plane, without the ramp between its ends: [planes, length]
    stopped: np.ndarray  # the stop band's magnitude in that, and in half the halves' difference: [planes, 2, pixels]


class StripeFinder:
    """Finds the stripes that run along one `axis` of batched planes: 1 for columns, and 2 for rows."""

    def __init__(self, backend: Backend, psf: np.ndarray, shape: Shape, axis: int) -> None:
        self._backend = backend
        self._axis = axis
        self._averaged = shape[axis - 1]  # pixels in a stripe
        self._length = length = shape[2 - axis]  # of a profile

        self._scene = scene = _profile_spectrum(psf.sum(axis - 1), length)
        ordered = np.sort(scene)
        weak = ordered[length * THRESHOLDS.stop_percent // 100]
        stop_band = 1 / (1 + (scene / (weak + 1e-30)) ** 2)
        self._is_strong = scene >= ordered[length * THRESHOLDS.scene_percent // 100]
        self._white_share = np.mean(stop_band**2)  # of a white profile's variance that the stop band passes
        self._leak = np.mean(scene * stop_band**2) / self._white_share  # what a scene of level 1 passes for

        places = np.arange(length)
        taper = np.minimum(np.minimum(places, places[::-1]) * (THRESHOLDS.taper_parts / length), 1)
        untapered = np.flatnonzero(taper == 1).tolist()
        self._untapered = slice(untapered[0], untapered[-1] + 1)
        self._ramp = backend.asarray(places / (length - 1))
        self._taper = backend.asarray(np.sin(np.pi / 2 * taper) ** 2)
        self._stop_band = backend.asarray(stop_band[None])

    def profiles(self, planes: Array) -> Profiles:
        """Queue the measurement of the planes' profiles, for a function that is replayed."""
        backend = self._backend
        middle = planes.shape[self._axis] // 2
        first_half = planes[along(self._axis, slice(middle))].mean(self._axis)
        second_half = planes[along(self._axis, slice(middle, None))].mean(self._axis)
        both = backend.xp.stack([first_half + second_half, first_half - second_half], 1) / 2
        both = both - both[..., :1] - (both[..., -1:] - both[..., :1]) * self._ramp

        padded = backend.zeros((2 * len(planes), 2 * self._length))
        padded[:, : self._length] = (both * self._taper).reshape(-1, self._length)
        stopped = abs(backend.filter(padded, self._stop_band)[:, self._untapered])
        return Profiles(mean=ToHost(both[:, 0]), stopped=ToHost(stopped.reshape(len(planes), 2, -1)))

    def offsets(self, profiles: Profiles, noise: np.ndarray) -> np.ndarray | None:
        """The Wiener estimate of the stripes, ``[planes, length]``, or None if no plane has any.

        `noise` is each plane's deviation of a pixel's noise, in the profiles' units.
        """
        variance = self._common_variance(profiles.stopped, noise)
        if (variance <= 0).all():
            return None
        spectrum = np.fft.rfft(np.concatenate([profiles.mean, -profiles.mean[:, ::-1]], 1))
        strong_power = abs(spectrum[:, self._is_strong]) ** 2
        scene_level = (strong_power / self._scene[self._is_strong]).mean(1) / (2 * self._length)
        variance = variance - THRESHOLDS.margin * scene_level * self._leak
        if (variance <= 0).all():
            return None
        stripe_power = (snapped(variance, 16) * (variance > 0))[:, None]
        scene_power = snapped(scene_level, 16)[:, None] * self._scene
        return np.fft.irfft(spectrum * stripe_power / (stripe_power + scene_power + 1e-30))[:, : self._length]

    def _common_variance(self, stopped: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The white variance that both halves' profiles share, less the margins: positive if there may be stripes."""
        middle = stopped.shape[2] // 2
        medians = np.partition(stopped, middle)[..., middle]
        common, differing = medians.T**2 / (NORMAL_MEDIAN**2 * self._white_share)
        chance = np.maximum(differing, noise**2 / self._averaged) * (1 + THRESHOLDS.few / self._length)
        return common - THRESHOLDS.margin * chance - (THRESHOLDS.faintest * noise) ** 2


def stripe_finders(backend: Backend, psf: np.ndarray, shape: Shape) -> list[StripeFinder]:
    """A finder for columns and one for rows; or none, unless the planes have two axes that are long enough."""
    if len(shape) != 2 or min(shape) < THRESHOLDS.shortest:
        return []
    return [StripeFinder(backend, psf, shape, axis) for axis in (1, 2)]


def _profile_spectrum(line_spread: np.ndarray, length: int) -> np.ndarray:
    """The power spectrum of a blurred scene's profile, but for its level, on the half spectrum of twice its length."""
    stride = -(-line_spread.size // (2 * length))  # above 1 if the PSF is longer than that
    transfer = np.fft.rfft(line_spread, 2 * length * stride)[::stride]
    frequencies = np.maximum(np.fft.rfftfreq(2 * length), THRESHOLDS.lowest_frequency / length)
    return abs(transfer) ** 2 / roughness_at(frequencies)
