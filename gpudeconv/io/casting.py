"""Convert restored values to the type that a file holds."""

import numpy as np


def cast(values: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """The values in `dtype`, rounded and clipped instead of wrapped, and how many were clipped. NaN becomes 0."""
    if dtype.kind == "f":
        if dtype.itemsize >= values.dtype.itemsize:
            return values.astype(dtype, copy=False), 0
        low, high = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        values = np.nan_to_num(np.rint(values, dtype=np.float64 if dtype.itemsize > 2 else None), copy=False)
    clipped = np.count_nonzero(values < low) + np.count_nonzero(values > high)
    return values.clip(low, high).astype(dtype), int(clipped)
