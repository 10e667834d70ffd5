"""Stripes: offsets that whole columns or rows share. Their profile is white, and that of a blurred scene is not."""

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToHost
from ..backends.protocol import Backend
from ..model.blur import roughness_at
from ..model.snapping import snapped
from .sample import NORMAL_MEDIAN

SHORTEST = 32
_MARGIN = 4.0  # on all else that a profile holds
_FEW = 100  # from so short a profile, a variance is a guess
_FAINTEST = 0.15  # of the noise's deviation


class Stripes:
    """Along one axis of `n` pixels, where each offset is the mean of `averaged` pixels.

    Stripes are alike in both halves and everywhere along them, where a scene's own sharp lines are few and short.
    """

    def __init__(self, backend: Backend, line_spread: np.ndarray, n: int, averaged: int) -> None:
        self._backend, self._n, self._averaged, every = backend, n, averaged, -(-line_spread.size // (2 * n))
        roughness = roughness_at(np.maximum(np.fft.rfftfreq(2 * n), 0.1 / n))
        self._scene = scene = abs(np.fft.rfft(line_spread, 2 * n * every)[::every]) ** 2 / roughness
        weak, strong = np.sort(scene)[[n // 4, 4 * n // 5]]
        self._weak, self._strong = 1 / (1 + (scene / (weak + 1e-30)) ** 2), scene >= strong
        self._share, self._leak = np.mean(self._weak**2), np.mean(scene * self._weak**2) / np.mean(self._weak**2)
        taper = np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) * (8 / n), 1)
        self._flat = slice(*(np.flatnonzero(taper == 1)[[0, -1]] + [0, 1]).tolist())
        shapes = np.arange(n) / (n - 1), np.sin(np.pi / 2 * taper) ** 2, self._weak[None]
        self._ramp, self._taper, self._filter = map(backend.asarray, shapes)

    def profiles(self, first: Array, second: Array) -> tuple[ToHost, ToHost]:
        """From those of each plane's two halves: their mean without its ramp, and the stop band of it and of half their
        difference."""
        backend, both = self._backend, self._backend.xp.stack([first + second, first - second], 1) / 2
        both = both - both[..., :1] - (both[..., -1:] - both[..., :1]) * self._ramp
        padded = backend.zeros((2 * len(both), 2 * self._n))
        padded[:, : self._n] = (both * self._taper).reshape(-1, self._n)
        return ToHost(both[:, 0]), ToHost(
            abs(backend.filter(padded, self._filter)[:, self._flat]).reshape(len(both), 2, -1)
        )

    def offsets(self, profile: np.ndarray, stopped: np.ndarray, noise: np.ndarray) -> np.ndarray | None:
        """Their Wiener estimate, if any plane has them."""
        n, middle, scene = self._n, stopped.shape[2] // 2, self._scene
        common, differing = np.partition(stopped, middle)[..., middle].T ** 2 / (NORMAL_MEDIAN**2 * self._share)
        differing = np.maximum(differing, noise**2 / self._averaged) * (1 + _FEW / n)
        if ((variance := common - _MARGIN * differing - (_FAINTEST * noise) ** 2) <= 0).all():
            return None
        spectrum = np.fft.rfft(np.concatenate([profile, -profile[:, ::-1]], 1))
        level = (abs(spectrum[:, self._strong]) ** 2 / scene[self._strong]).mean(1) / (2 * n)
        if ((variance := variance - _MARGIN * level * self._leak) <= 0).all():
            return None
        own, level = (snapped(variance, 16) * (variance > 0))[:, None], snapped(level, 16)[:, None]
        return np.fft.irfft(spectrum * own / (own + level * scene + 1e-30))[:, :n]
