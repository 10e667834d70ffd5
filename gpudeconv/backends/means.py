"""What every backend's Gaussian local mean shares: the filter's taps, and the order of the axes."""

from functools import lru_cache
from math import ceil

import numpy as np

from ..arrays.types import Shape
from .terms import Box

_REACH = 5.0  # deviations, beyond which the Gaussian counts as zero


@lru_cache(maxsize=64)
def gaussian_taps(deviation: float) -> np.ndarray:
    """The taps, from the middle outwards, of a Gaussian filter that sums to 1. The deviation is in pixels."""
    taps = np.exp(-0.5 * (np.arange(ceil(_REACH * deviation) + 1) / deviation) ** 2)
    return taps / (2 * taps.sum() - 1)


def narrowest_first(shape: Shape, box: Box) -> list[int]:
    """The order in which to filter a plane's axes, so that the later passes have the least to do."""

    def kept_share(axis: int) -> float:
        start, stop = box[axis]
        return (stop - start) / shape[axis]

    return sorted(range(len(shape)), key=kept_share)
