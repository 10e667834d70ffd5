"""Orthogonal and undecimated wavelet frames, from PyWavelets' filters."""

from functools import lru_cache

import numpy as np
import pywt

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import Bank, Frame
from ..errors import UsageError
from . import packets

TRANSFORMS = ("undecimated", "orthogonal")
_ORTHOGONALITY_TOLERANCE = 1e-8


@lru_cache(maxsize=32)
def orthogonal_filters(wavelet: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """A wavelet's low-pass and high-pass filters, as correlations of unit norm."""
    valid = "haar, db1 to db38, sym2 to sym20, coif1 to coif17"
    if wavelet not in pywt.wavelist(kind="discrete"):
        raise UsageError(f"unknown wavelet {wavelet!r}; choose from {valid}")
    filters = pywt.Wavelet(wavelet)
    if not filters.orthogonal:
        raise UsageError(f"the wavelet {wavelet!r} is not orthogonal; choose from {valid}")
    low = _made_orthonormal(np.array(filters.rec_lo))
    return tuple(low.tolist()), tuple((low[::-1] * (-1.0) ** np.arange(low.size)).tolist())


def _made_orthonormal(low: np.ndarray) -> np.ndarray:
    """Move a truncated filter ('dmey' is off by 0.2%) to a near one that reconstructs, or iterations would drift."""
    lags, signs = range(0, low.size, 2), (-1.0) ** np.arange(low.size)
    for _ in range(100):
        shifted = np.array([np.pad(low[lag:], (0, lag)) + np.pad(low[: low.size - lag], (lag, 0)) for lag in lags])
        errors = np.append(shifted @ low / 2 - np.eye(len(lags))[0], signs @ low)
        if abs(errors).max() < _ORTHOGONALITY_TOLERANCE:
            break
        low = low - np.linalg.lstsq(np.vstack([shifted, signs]), errors, rcond=1e-9)[0]
    return low


@lru_cache(maxsize=32)
def wavelet_frame(shape: Shape, wavelet: str, levels: int, transform: str) -> Frame:
    """A tight frame. An orthogonal one needs sides divisible by 2**levels, and matches PyWavelets' periodization."""
    low, high = orthogonal_filters(wavelet)
    if transform == "orthogonal":
        return Frame(shape, (Bank(low, high, stride=2, offset=1 - len(low) // 2),) * levels)
    low, high = (tuple(tap / 2**0.5 for tap in taps) for taps in (low, high))
    return Frame(shape, tuple(Bank(low, high, dilation=2**level) for level in range(levels)))


def white_noise_levels(frame: Frame) -> np.ndarray:
    """The deviation in each detail band of white noise of deviation 1."""
    per_level = 1.0 if frame.decimated else 2 ** (-frame.rank / 2)
    return np.repeat(per_level ** np.arange(1, len(frame.banks) + 1), frame.details_per_level)


def frame_band_means(backend: Backend, power: Array, frame: Frame) -> Array:
    """The variance in each detail band of unit white noise that has passed a filter of squared magnitude `power`."""
    return packets.real_band_means(backend, frame, packets.wavelet_tree(len(frame.banks))).of(backend, power)
