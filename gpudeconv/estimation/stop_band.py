"""The stop band: the frequencies that a blur all but removes, where an image holds noise and whatever does not fit."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.numpy_backend import NumpyBackend
from ..backends.terms import TINY, fast_length, spread
from ..caching import memoised
from ..model.blur import UniformBlur
from ..model.snapping import snapped

_GRID_MARGIN = 16  # pixels beyond twice the PSF's size, on the grid where the filter is measured


class StopBandThresholds(NamedTuple):
    """The |H| under which a frequency counts as stopped. Both were set by hand."""

    of_peak: float = 0.5  # a share of the PSF's peak, so that a point leaks alike under any blur
    most: float = 0.1  # a share of |H| at frequency 0, which it never exceeds


THRESHOLDS = StopBandThresholds()


class StopBand(NamedTuple):
    """The filter λR / (|H|² + λR), with R the squared response of the gradient.

    Its output over `share` is each pixel's departure from what the others predict for it.
    """

    penalty: float  # λ
    share: float  # of a lone pixel that it passes
    leak: float  # of a blurred point's peak that it passes, over `share`

    @classmethod
    def of(cls, psf: np.ndarray) -> "StopBand":
        """The stop band of a PSF in float64."""
        return _stop_band(psf.tobytes(), psf.shape)


@memoised
def response(blur: UniformBlur, *penalties: float) -> Array:
    """The stop band's filter on the half spectrum of the blur's grid, for one λ or for one for each plane."""
    penalised = (blur.roughness + TINY) * spread(blur.by_plane(penalties), blur.roughness)
    return penalised / (blur.power + penalised)


@lru_cache(maxsize=256)
def _stop_band(values: bytes, shape: Shape) -> StopBand:
    """Design the filter for a PSF, which is given as bytes so that it has a hash, and measure what it passes."""
    psf = np.frombuffer(values).reshape(shape)
    backend = NumpyBackend(np.float64)
    grid = tuple(fast_length(2 * side + _GRID_MARGIN) for side in shape)
    blur = UniformBlur(backend, psf, psf, grid)

    cutoff = min(THRESHOLDS.of_peak * psf.max(), THRESHOLDS.most)
    mean_roughness = 2 * psf.ndim
    penalty = float(snapped(cutoff**2 / mean_roughness, 8))
    stop_filter = response(blur, penalty)
    share = backend.irfft(stop_filter, grid).reshape(-1)[0]
    leak = abs(backend.irfft(stop_filter * blur.transfer, grid)).max() / (share * psf.max())
    return StopBand(penalty, float(snapped(share, 32)), float(snapped(leak, 32)))
