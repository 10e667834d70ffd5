"""Make a smaller level of an OME-Zarr pyramid from the one before it."""

from itertools import product

import numpy as np
import zarr

_ROUNDING_SLACK = 1e-6  # pixels, so that an edge just short of a whole number counts as that number


def shrink(larger: zarr.Array, smaller: zarr.Array, stated_factors: np.ndarray | None) -> None:
    """Fill each pixel of `smaller` with the mean of those that it covers in `larger`, a chunk or shard at a time."""
    factors = _factors(larger, smaller, stated_factors)
    sides = smaller.shards or smaller.chunks
    spans_by_axis = [
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(smaller.shape, sides)
    ]
    for window in product(*spans_by_axis):
        edges_by_axis = list(map(_edges, window, factors, larger.shape))
        block = larger[tuple(slice(edges[0], edges[-1]) for edges in edges_by_axis)].astype(float)
        for axis, edges in enumerate(edges_by_axis):
            block = _means_between(block, edges - edges[0], axis)
        smaller[window] = block if smaller.dtype.kind == "f" else block.round()


def _factors(larger: zarr.Array, smaller: zarr.Array, stated: np.ndarray | None) -> np.ndarray:
    """Return the factor along each axis: as stated where that fits the shapes to a small pixel, or else their ratio."""
    ratios = np.divide(larger.shape, smaller.shape)
    if stated is None:
        return ratios
    return np.where(abs(stated * smaller.shape - larger.shape) <= stated, stated, ratios)


def _edges(span: slice, factor: float, length: int) -> np.ndarray:
    """Return where each small pixel of `span` starts along an axis of `length` large ones, and where the last ends.

    Every start lies inside the axis, and the last pixel covers at least one.
    """
    edges = (np.arange(span.start, span.stop + 1) * factor + _ROUNDING_SLACK).astype(int).clip(0, length)
    starts = np.minimum(edges[:-1], length - 1)
    end = max(edges[-1], min(edges[-2] + 1, length))
    return np.append(starts, end)


def _means_between(block: np.ndarray, edges: np.ndarray, axis: int) -> np.ndarray:
    """Average along an axis between neighbouring edges. Where two edges are equal, the value there is taken."""
    later_axes = block.ndim - 1 - axis
    counts = np.maximum(np.diff(edges), 1).reshape((-1,) + (1,) * later_axes)
    return np.add.reduceat(block, edges[:-1], axis) / counts
