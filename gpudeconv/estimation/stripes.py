"""Stripes: offsets that whole columns or rows share. Their profile is white, and that of a blurred scene is not."""

import numpy as np

from ..model.snapping import snapped
from .sample import NORMAL_MEDIAN

_SHORTEST = 32
_MARGIN = 4.0  # on all else that a profile holds
_FEW = 100  # from so short a profile, a variance is a guess
_FAINTEST = 0.15  # of the noise's deviation


def stripes_in(halves: np.ndarray, line_spread: np.ndarray, noise: np.ndarray, averaged: int) -> np.ndarray:
    """The Wiener estimate of the offsets, from the profiles of each plane's two halves.

    Stripes are alike in both halves and everywhere along them, where a scene's own sharp lines are few and short.
    Each offset is the mean of `averaged` pixels.
    """
    nothing, n = np.zeros(halves.shape[::2]), halves.shape[2]
    if min(n, averaged) < _SHORTEST:
        return nothing
    every = -(-line_spread.size // (2 * n))
    roughness = 4 * np.sin(np.pi * np.maximum(np.fft.rfftfreq(2 * n), 0.1 / n)) ** 2
    scene = abs(np.fft.rfft(line_spread, 2 * n * every)[::every]) ** 2 / roughness
    weak, strong = np.sort(scene)[[n // 4, 4 * n // 5]]
    weak, strong = 1 / (1 + (scene / (weak + 1e-30)) ** 2), scene >= strong
    profiles = np.array([[0.5, 0.5], [0.5, -0.5]]) @ halves
    profiles -= profiles[..., :1] + (profiles[..., -1:] - profiles[..., :1]) * (np.arange(n) / (n - 1))
    spectra = np.fft.rfft(np.concatenate([profiles, -profiles[..., ::-1]], 2))
    level = (abs(spectra[:, 0, strong]) ** 2 / scene[strong]).mean(1) / (2 * n)
    taper = np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) * (8 / n), 1)
    tapered = np.fft.rfft(profiles * np.sin(np.pi / 2 * taper) ** 2, 2 * n)
    stopped, share = abs(np.fft.irfft(tapered * weak)[..., :n][..., taper == 1]), np.mean(weak**2)
    common, differing = (np.sort(stopped)[..., stopped.shape[2] // 2].T / NORMAL_MEDIAN) ** 2 / share
    differing = np.maximum(differing, noise**2 / averaged) * (1 + _FEW / n)
    variance = common - _MARGIN * (differing + level * np.mean(scene * weak**2) / share) - (_FAINTEST * noise) ** 2
    if not (variance > 0).any():
        return nothing
    own, level = (snapped(variance, 16) * (variance > 0))[:, None], snapped(level, 16)[:, None]
    return np.fft.irfft(spectra[:, 0] * own / (own + level * scene + 1e-30))[:, :n]
