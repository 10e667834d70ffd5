"""Restore a Dask array into a Dask array, computing nothing until it is asked for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..backends.exchange import host_copy
from ..backends.terms import Shape
from ..observation.axes import Axes
from ..restorer import Findings
from .blocks import Block
from .sampling import findings_from, sample_places
from .tiles import Budget, Tile, plan_tiles
from .workbench import Workbench

_SMALLEST_TILE = {1: 4096, 2: 256, 3: 48}  # smaller chunks would be mostly halo


def restore_lazily(
    image: Any, bad: Any, axes: Axes, dtype: np.dtype, bench: Workbench, budget: Budget, known: Findings | None
) -> Any:
    """Without a `tile`, an image that is cut into chunks is cut into tiles about as large."""
    if cut := [max(image.chunks[axis]) for axis in axes.spatial if len(image.chunks[axis]) > 1]:
        budget = replace(budget, tile=budget.tile or max(*cut, _SMALLEST_TILE[axes.rank]))
    tiles = plan_tiles(axes.restored, bench.settings, budget, axes.channels, dtype.itemsize)
    order = [*axes.batch_axes, *axes.block_axes]
    arrays = [da.asarray(array).transpose(order) for array in (image, bad) if array is not None]
    arrays = [array.reshape(*axes.batch, 1, *axes.restored) if axes.channel_axis is None else array for array in arrays]
    shared = dask.delayed(bench, traverse=False)
    items = [_item([array[item] for array in arrays], dtype, shared, tiles, known) for item in np.ndindex(axes.batch)]
    restored = _stacked(items, axes.batch)
    restored = restored[(*[slice(None)] * len(axes.batch), 0)] if axes.channel_axis is None else restored
    return restored.transpose(np.argsort(order).tolist())


def _stacked(items: list[Any], batch: Shape) -> Any:
    if not batch:
        return items[0]
    size = len(items) // batch[0]
    return da.stack([_stacked(items[start : start + size], batch[1:]) for start in range(0, len(items), size)])


def _item(arrays: list[Any], dtype: np.dtype, bench: Any, tiles: list[Tile] | None, known: Findings | None) -> Any:
    channels, *shape = arrays[0].shape
    findings: Any = dask.delayed(known, traverse=False)
    if tiles is None:
        whole = dask.delayed(_values)(bench, _block(arrays, list(map(np.arange, shape))), dtype, None, findings)
        return da.from_delayed(whole, arrays[0].shape, dtype)
    if known is None:
        samples = (_block(arrays, places) for places in sample_places(tuple(shape)))
        middle = min(
            tiles, key=lambda tile: sum(abs(span.core.start + span.core.stop - n) for span, n in zip(tile, shape))
        )
        findings = dask.delayed(_settled)(
            bench, tuple(shape), *samples, _block(arrays, [span.pixels for span in middle]), dtype
        )
    pieces = np.empty([len({tile[axis].core.start for tile in tiles}) for axis in range(len(shape))], object)
    for place, tile in zip(np.ndindex(pieces.shape), tiles):
        kept = tuple(span.kept for span in tile)
        values = dask.delayed(_values)(bench, _block(arrays, [span.pixels for span in tile]), dtype, kept, findings)
        pieces[place] = _Held(da.from_delayed(values, (channels, *(part.stop - part.start for part in kept)), dtype))
    return da.block(_released(pieces.tolist()))


class _Held:
    """Keeps NumPy from computing a Dask array that is put into an array of objects."""

    def __init__(self, array: Any) -> None:
        self.array = array


def _released(nested: Any) -> Any:
    return [_released(part) for part in nested] if isinstance(nested, list) else nested.array


def _block(arrays: list[Any], pixels: Sequence[np.ndarray]) -> Any:
    for axis, along in enumerate(pixels, 1):
        part = slice(int(along[0]), int(along[-1]) + 1) if np.all(np.diff(along) == 1) else along
        arrays = [array[(*[slice(None)] * axis, part)] for array in arrays]
    return [array.rechunk(-1).to_delayed(optimize_graph=False).item() for array in arrays]


def _as_block(parts: list[Any]) -> Block:
    masks = [np.asarray(part) != 0 for part in parts[1:]] + [np.ma.getmaskarray(parts[0])] * np.ma.isMaskedArray(
        parts[0]
    )
    return Block(host_copy(parts[0]), np.logical_or.reduce(masks) if masks else None)


def _settled(bench: Workbench, shape: Shape, mosaic: Any, lines: Any, middle: Any, dtype: np.dtype) -> Findings | None:
    surveyed = findings_from(bench.settings, shape, _as_block(mosaic), _as_block(lines))
    return bench.restore(_as_block(middle), dtype, (slice(1),) * len(shape), surveyed, True).findings


def _values(
    bench: Workbench, parts: Any, dtype: np.dtype, kept: tuple[slice, ...] | None, known: Findings | None
) -> np.ndarray:
    return bench.restore(_as_block(parts), dtype, kept, known).values
