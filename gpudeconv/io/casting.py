"""Convert restored values to the type that a file holds."""

import numpy as np

from .picture import FileError


def cast(values: np.ndarray, dtype: np.dtype, nodata: float | None = None) -> tuple[np.ndarray, int]:
    """Return the values in `dtype`, rounded and clipped instead of wrapped, and how many were clipped.

    NaN becomes `nodata`, which no other value may then equal. Without one it stays NaN, or is 0 in an integer type.
    """
    to_integers = dtype.kind != "f"
    low, high = _range_of(dtype)
    if nodata is not None and to_integers and not (low <= nodata <= high and nodata % 1 == 0):
        raise FileError(f"its nodata value {nodata:g} does not fit {dtype}; choose another --dtype")
    missing = None if nodata is None else np.isnan(values)

    if to_integers:
        exact = np.float64 if dtype.itemsize > 2 else values.dtype  # float32 cannot hold the limits of 32-bit integers
        values = np.rint(values, dtype=exact)
    clipped = 0
    if to_integers or dtype.itemsize < values.dtype.itemsize:
        clipped = int(np.count_nonzero(values < low) + np.count_nonzero(values > high))
        values = values.clip(low, high)
    if to_integers:
        values = np.nan_to_num(values)

    stored = values.astype(dtype, copy=nodata is not None)
    if nodata is not None:
        marker = marker_in(dtype, nodata)
        stored[stored == marker] = _next_to(marker, dtype)
        stored[missing] = marker
    return stored, clipped


def marker_in(dtype: np.dtype, nodata: float) -> np.number:
    """The value of `dtype` that stands for a nodata value, which may lie beyond a narrower float's range."""
    return dtype.type(np.clip(nodata, *_range_of(dtype)) if np.isfinite(nodata) else nodata)


def _range_of(dtype: np.dtype) -> tuple[float, float]:
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return float(limits.min), float(limits.max)


def _next_to(marker: np.number, dtype: np.dtype) -> float:
    """Return the value of `dtype` just above `marker`, or just below it if there is none above."""
    _, high = _range_of(dtype)
    direction = 1 if marker < high else -1
    if dtype.kind == "f":
        return np.nextafter(marker, direction * np.inf, dtype=dtype)
    return int(marker) + direction
