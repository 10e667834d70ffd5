"""Filters for a view's windows on the host. They go by whole rows, which is several times as fast as SciPy's are."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...backends.terms import along


def smoothed(windows: np.ndarray, deviations: Sequence[float], reach: float) -> np.ndarray:
    """Each window under a Gaussian, with a deviation in pixels for each axis, cut off at `reach` deviations.

    Past the frame, the border is repeated.
    """
    taps = []
    for deviation in deviations:
        radius = int(reach * deviation + 0.5)
        weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / deviation) ** 2)
        taps.append(weights / weights.sum())
    return _correlated(windows, taps)


def box_means(windows: np.ndarray, side: int) -> np.ndarray:
    """The mean in the square round each pixel of planar windows. Past the frame, the border is repeated."""
    return _correlated(windows, [np.full(side, 1 / side)] * 2)


def _correlated(windows: np.ndarray, taps: Sequence[np.ndarray]) -> np.ndarray:
    """Each window's correlation with some taps along each axis."""
    values = _padded(windows, [len(weights) for weights in taps])
    *others, last = (weights.astype(windows.dtype) for weights in taps)
    for axis, weights in enumerate(others, 1):
        values = np.einsum("...k,k", sliding_window_view(values, len(weights), axis), weights)
    # The rows are taken as one line. They run into each other only in their padding.
    values = np.correlate(values.ravel(), last, "same").reshape(values.shape)
    return np.ascontiguousarray(values[..., len(last) // 2 :][..., : windows.shape[-1]])


def extreme_within(extreme: np.ufunc, windows: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """The `np.maximum` or `np.minimum` in the box round each pixel. Each pass doubles the run that is covered."""
    values = _padded(windows, sides)
    for axis, side in enumerate(sides, 1):
        covered = 1
        while covered < side:
            step = min(covered, side - covered)
            values = extreme(values[along(axis, slice(-step))], values[along(axis, slice(step, None))])
            covered += step
    return values


def _padded(windows: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """Windows with their borders repeated as far as a filter with those sides reaches."""
    return np.pad(windows, [(0, 0), *((side // 2, (side - 1) // 2) for side in sides)], "edge")
