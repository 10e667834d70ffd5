"""Convert restored values to the type that a file holds."""

import numpy as np

from .picture import FileError


def cast(values: np.ndarray, dtype: np.dtype, nodata: float | None = None) -> tuple[np.ndarray, int]:
    """The values in `dtype`, rounded and clipped instead of wrapped, and how many were clipped.

    NaN becomes `nodata`, which no other value may then equal. Without one it stays NaN, or is 0 in an integer type.
    """
    integer = dtype.kind != "f"
    limits = np.iinfo(dtype) if integer else np.finfo(dtype)
    low, high, clipped = float(limits.min), float(limits.max), 0
    if nodata is not None and integer and not (low <= nodata <= high and nodata % 1 == 0):
        raise FileError(f"its nodata value {nodata:g} does not fit {dtype}; choose another --dtype")
    missing = np.isnan(values) if integer or nodata is not None else None
    if integer or dtype.itemsize < values.dtype.itemsize:
        values = np.rint(values, dtype=np.float64 if dtype.itemsize > 2 else values.dtype) if integer else values
        clipped = int(np.count_nonzero(values < low) + np.count_nonzero(values > high))
        values = values.clip(low, high)
    out = (np.nan_to_num(values) if integer else values).astype(dtype, copy=nodata is not None)
    if nodata is not None:
        marker = dtype.type(np.clip(nodata, low, high) if np.isfinite(nodata) else nodata)
        inward = 1 if marker < high else -1
        out[out == marker] = int(marker) + inward if integer else np.nextafter(marker, inward * np.inf, dtype=dtype)
        out[missing] = marker
    return out, clipped
