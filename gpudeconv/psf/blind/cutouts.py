"""Like boxes in a view's windows, as one array with a box in each row: take them out, move them, and add them back."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays.types import Shape

_LANCZOS_REACH = 4  # pixels
_TAP_REACH = _LANCZOS_REACH + 2  # with room for a shift of two pixels
_TAP_PLACES = np.arange(-_TAP_REACH, _TAP_REACH + 1)
_BAND_ROWS = 16  # of a filter's matrix in one product. So few skip most of its zeros, and do not wake BLAS's threads
# Which of the `_TAP_PLACES` each entry of such a band holds. The outermost, which are 0, fill the rest.
_TAP_NUMBERS = (np.arange(_BAND_ROWS + 2 * _TAP_REACH) - np.arange(_BAND_ROWS)[:, None]).clip(0, 2 * _TAP_REACH)


def boxes_of(windows: np.ndarray, sides: Shape) -> np.ndarray:
    """A view of every box with those sides, which is indexed by its window and its first pixel."""
    return sliding_window_view(windows, sides, tuple(range(1, windows.ndim)))


def as_rows(cutouts: np.ndarray) -> np.ndarray:
    """Each cut-out as one row."""
    return cutouts.reshape(len(cutouts), -1)


def add_at(windows: np.ndarray, corners: np.ndarray, cutouts: np.ndarray) -> None:
    """Add cut-outs to the windows in place. Each of `corners` is a window and a first pixel. They may overlap."""
    stops = corners[:, 1:] + cutouts.shape[1:]
    for (window, *start), stop, cutout in zip(corners.tolist(), stops.tolist(), cutouts):
        windows[window, *map(slice, start, stop)] += cutout


def slopes_of(cutouts: np.ndarray) -> np.ndarray:
    """Small cut-outs' `np.gradient`, as (cut-outs, axes, pixels), for a fraction of its cost."""
    before, after, spans = _neighbours_in(cutouts.shape[1:])
    rows = as_rows(cutouts)
    return (rows.take(after, 1) - rows.take(before, 1)) / spans


@lru_cache
def _neighbours_in(shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers of the pixels before and after each one, and how far apart they are, as (axes, pixels)."""
    pixels = np.indices(shape).reshape(len(shape), 1, -1)
    steps = np.eye(len(shape), dtype=int)[..., None]
    before = np.ravel_multi_index(tuple(pixels - steps), shape, "clip")
    after = np.ravel_multi_index(tuple(pixels + steps), shape, "clip")
    is_inside = (before != np.arange(before.shape[1])) & (after != np.arange(after.shape[1]))
    return before, after, np.float32(1) + is_inside


def shifted(cutouts: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each cut-out by up to two pixels along each axis, with Lanczos's kernel. One may serve all the shifts."""
    distances = shifts[..., None] + _TAP_PLACES
    angles = np.pi * distances + 1e-10  # which spares the case of 0 / 0
    taps = np.sin(angles) * np.sin(angles / _LANCZOS_REACH) / angles**2 * (abs(distances) < _LANCZOS_REACH)
    taps = (taps / taps.sum(-1, keepdims=True)).astype(cutouts.dtype)
    bands = taps.take(_TAP_NUMBERS, -1)
    bands = np.expand_dims(bands, tuple(range(2, cutouts.ndim - 1)))
    for axis in range(1, cutouts.ndim):
        cutouts = _filtered(cutouts, bands[:, axis - 1], axis)
    return cutouts


def _filtered(cutouts: np.ndarray, bands: np.ndarray, axis: int) -> np.ndarray:
    """Filter each cut-out along an axis, by products with a band of its filter's matrix. Outside it, all is 0."""
    filtered = np.empty((len(bands), *cutouts.shape[1:]), cutouts.dtype)
    length = cutouts.shape[axis]
    is_last = axis == cutouts.ndim - 1
    if is_last:
        transposed = np.ascontiguousarray(bands.swapaxes(-1, -2))
    for start in range(0, length, _BAND_ROWS):
        targets = slice(start, min(start + _BAND_ROWS, length))
        sources = slice(max(start - _TAP_REACH, 0), min(targets.stop + _TAP_REACH, length))
        rows = slice(targets.stop - start)
        columns = slice(sources.start - start + _TAP_REACH, sources.stop - start + _TAP_REACH)
        if is_last:
            np.matmul(cutouts[..., sources], transposed[..., columns, rows], out=filtered[..., targets])
        else:
            part = filtered.swapaxes(axis, -2)[..., targets, :]
            np.matmul(bands[..., rows, columns], cutouts.swapaxes(axis, -2)[..., sources, :], out=part)
    return filtered
