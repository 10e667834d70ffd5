"""Simple statistics of a stack of patches, on the host."""

import numpy as np


def whole_blocks(values: np.ndarray, side: int) -> np.ndarray:
    """Each whole block of a stack of patches as a row, less those with a missing value."""
    sides = [min(side, n) for n in values.shape[1:]]
    values = values[(slice(None), *(slice(n // own * own) for n, own in zip(values.shape[1:], sides)))]
    values = values.reshape(len(values), *(m for n, own in zip(values.shape[1:], sides) for m in (n // own, own)))
    rows = values.transpose(0, *range(1, values.ndim, 2), *range(2, values.ndim, 2)).reshape(-1, int(np.prod(sides)))
    return rows[np.isfinite(rows).all(1)]


def finest_detail(patches: np.ndarray) -> np.ndarray:
    """The finest diagonal Haar band, in which white noise keeps its deviation."""
    for axis, n in enumerate(patches.shape[1:], 1):
        if n > 1:
            patches = np.diff(patches, axis=axis) / 2**0.5
    return patches


def median_deviation(patches: np.ndarray) -> float:
    """Donoho's estimate of the noise. It is 0 where most of the image is flat or quantised."""
    return float(np.median(abs(finest_detail(patches))) / 0.6745) if patches.size else 0.0
