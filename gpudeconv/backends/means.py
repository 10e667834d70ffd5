"""Gaussian local means on a periodic grid, and their plain definition."""

from functools import lru_cache, reduce
from math import ceil
from operator import mul
from typing import Any

import numpy as np

from ..arrays.types import Array, Shape
from .terms import TINY, Box, MeanOf, fast_length

_REACH = 5.0  # deviations


@lru_cache(maxsize=64)
def gaussian_taps(deviation: float) -> np.ndarray:
    """From the middle outwards."""
    taps = np.exp(-0.5 * (np.arange(ceil(_REACH * deviation) + 1) / deviation) ** 2)
    return taps / (2 * taps.sum() - 1)


def narrowest_first(shape: Shape, box: Box) -> list[int]:
    """The order in which to filter the axes, so that the later passes have the least to do."""
    return sorted(range(len(shape)), key=lambda axis: (box[axis][1] - box[axis][0]) / shape[axis])


def local_mean(backend: Any, x: Array, deviation: float, box: Box, less: Array | None, kind: MeanOf) -> Array:
    """By FFT, of only as much as bears on the box."""
    taps, kept, responses = gaussian_taps(deviation), [], []
    for axis, (n, (start, stop)) in enumerate(zip(x.shape[1:], box), 1):
        if 4 * (length := fast_length(stop - start + 2 * len(taps), 2)) < 3 * n:
            places, n = (start - len(taps) + np.arange(length)) % n, length
            x, less = (None if own is None else backend.take(own, places, axis) for own in (x, less))
            start, stop = len(taps), len(taps) + stop - start
        cycles = np.arange(n // 2 + 1 if axis == len(box) else n) / n
        response = 2 * np.cos(2 * np.pi * np.outer(cycles, np.arange(len(taps)))) @ taps - taps[0]
        responses.append(backend.asarray(response.reshape(1, *[1] * (axis - 1), -1, *[1] * (len(box) - axis))))
        kept.append(slice(start, stop))
    x = x if less is None else backend.combine(1.0, x, -1.0, less)
    x = x if kind == MeanOf.VALUE else abs(x) if kind == MeanOf.MAGNITUDE else backend.xp.sqrt(abs(x) + TINY)
    return backend.asarray(backend.filter(x, reduce(mul, responses))[:, *kept])
