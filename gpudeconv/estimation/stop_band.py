"""What an image holds at the frequencies that its blur all but stops: noise, and whatever does not fit the model."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.numpy_backend import NumpyBackend
from ..backends.terms import TINY, fast_length
from ..caching import memoised
from ..model.blur import UniformBlur
from ..model.snapping import snapped

# The |H| under which a frequency counts as stopped, as a share of the PSF's peak so that a point leaks alike under any
# blur; and at most.
_OF_PEAK, _MOST = 0.5, 0.1


class StopBand(NamedTuple):
    """The filter λR / (|H|² + λR), with R the squared response of the gradient.

    Over `share`, it gives each pixel's departure from what the others predict for it.
    """

    penalty: float  # λ
    share: float  # of a lone pixel that it passes
    leak: float  # of a blurred point's peak that it passes, over `share`

    @classmethod
    def of(cls, psf: np.ndarray) -> "StopBand":
        return _stop_band(psf.tobytes(), psf.shape)


@memoised
def response(blur: UniformBlur, penalty: float) -> Array:
    rough = blur.backend.rescale(blur.roughness, TINY, penalty)
    return rough / (blur.power + rough)


@lru_cache(maxsize=8)
def _stop_band(values: bytes, shape: Shape) -> StopBand:
    psf, backend = np.frombuffer(values).reshape(shape), NumpyBackend(np.float64)
    blur = UniformBlur(backend, psf, psf, tuple(fast_length(2 * n + 16) for n in shape))
    penalty = float(snapped(min(_OF_PEAK * psf.max(), _MOST) ** 2 / (2 * psf.ndim), 8))
    share = backend.irfft(passed := response(blur, penalty), blur.shape).flat[0]
    leak = abs(backend.irfft(passed * blur.transfer, blur.shape)).max() / (share * psf.max())
    return StopBand(penalty, float(snapped(share, 32)), float(snapped(leak, 32)))
