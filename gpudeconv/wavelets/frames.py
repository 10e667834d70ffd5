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
_MOST_NEWTON_STEPS = 100
_SINGULAR = 1e-9  # of the largest singular value: a Newton step ignores directions under this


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
    high = packets.alternated(low[::-1])
    return tuple(low.tolist()), tuple(high.tolist())


def _made_orthonormal(low: np.ndarray) -> np.ndarray:
    """A low-pass filter near this one that reconstructs exactly, found by Newton's method.

    It is orthonormal to its shifts by even lags, and stops the Nyquist frequency. A truncated filter is not ('dmey' is
    off by 0.2%), and iterations with it would drift.
    """
    lags = range(0, low.size, 2)
    wanted_correlations = np.eye(len(lags))[0]
    nyquist_wave = packets.alternated(np.ones(low.size))
    for _ in range(_MOST_NEWTON_STEPS):
        # The gradient of the autocorrelation at a lag is the filter shifted both ways by that lag.
        gradients = np.array([np.pad(low[lag:], (0, lag)) + np.pad(low[: low.size - lag], (lag, 0)) for lag in lags])
        errors = np.append(gradients @ low / 2 - wanted_correlations, nyquist_wave @ low)
        if abs(errors).max() < _ORTHOGONALITY_TOLERANCE:
            break
        step, *_ = np.linalg.lstsq(np.vstack([gradients, nyquist_wave]), errors, rcond=_SINGULAR)
        low = low - step
    return low


@lru_cache(maxsize=32)
def wavelet_frame(shape: Shape, wavelet: str, levels: int, transform: str) -> Frame:
    """The tight frame of a wavelet on a periodic grid, for one of the `TRANSFORMS`.

    An orthogonal one needs sides divisible by 2**levels, and matches PyWavelets' periodization.
    """
    low, high = orthogonal_filters(wavelet)
    if transform == "orthogonal":
        bank = Bank(low, high, stride=2, offset=1 - len(low) // 2)
        return Frame(shape, (bank,) * levels)
    # Twice as many coefficients are kept along each axis, so each must hold half the energy.
    low = tuple(tap / 2**0.5 for tap in low)
    high = tuple(tap / 2**0.5 for tap in high)
    return Frame(shape, tuple(Bank(low, high, dilation=2**level) for level in range(levels)))


def white_noise_levels(frame: Frame) -> np.ndarray:
    """The deviation in each detail band of white noise of deviation 1."""
    per_level = 1.0 if frame.decimated else 2 ** (-frame.rank / 2)
    return np.repeat(per_level ** np.arange(1, len(frame.banks) + 1), frame.details_per_level)


def frame_band_means(backend: Backend, power: Array, frame: Frame) -> Array:
    """The variance in each detail band of unit white noise that has passed a filter of squared magnitude `power`."""
    tree = packets.wavelet_tree(len(frame.banks))
    return packets.real_band_means(backend, frame, tree).of(backend, power)
