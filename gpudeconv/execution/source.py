"""Move blocks out of and into an image that may be on disk or on a device."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from importlib import import_module
from math import prod
from operator import or_
from typing import Any

import numpy as np

from ..arrays.containers import Unpacked
from ..arrays.libraries import as_array, host_copy, is_lazy, library_of, part_of, stacked, taken
from ..arrays.types import Array, Shape
from ..errors import UsageError
from ..estimation.limits import Census, Limits
from ..estimation.sample import line_places, patch_places
from ..estimation.tone import Encoding
from ..model.axes import Axes
from ..options import Options
from ..restoration.calibrate import Estimates
from ..restoration.plan import Plan
from ..restoration.prepare import Block
from ..restoration.survey import survey
from .tiles import Tile
from .worker import Piece

Index = tuple[slice, ...]
Censuses = Callable[[Iterable[Block | Callable[[], Block]]], list[Census]]
"""Counts each of some blocks, wherever the work is done."""


@dataclass(frozen=True)
class Source:
    values: Any
    axes: Axes
    bad: Any = None  # of the same shape
    deviations: Any = None  # likewise
    encoding: Encoding = Encoding()  # noqa: RUF009 (a tuple)
    on_device: bool = False  # whether the work and its results stay in the caller's array library, and in its queue

    @property
    def arrays(self) -> tuple[Any, Any, Any]:
        return self.values, self.bad, self.deviations

    @property
    def first_item(self) -> Index:
        return (slice(0, 1),) * len(self.axes.batch)

    def block(self, items: Index, pixels: Sequence[np.ndarray] | None = None) -> Block:
        """Some items, whole or at the given indices along each restored axis.

        Unless the work is `on_device`, they go by way of the host: a worker's queue does not wait for the caller's.
        """
        block = Block(*(None if array is None else self._read(array, items, pixels) for array in self.arrays))
        return block if self.on_device else on_host(block)

    @property
    def chunks(self) -> Shape | None:
        """What tiles had best be made of."""
        return None

    def unread(self, items: Index, pixels: Sequence[np.ndarray] | None = None) -> Block | Callable[[], Block]:
        """`block`, or a function by which a worker can read it."""
        return self.block(items, pixels)

    def store(self, index: Index) -> Callable[[Array], Any] | None:
        """A function by which a worker can write the result for a part of the image."""
        return None

    def piece(self, items: Index, tile: Tile, limits: Limits | None, known: Estimates | None) -> Piece:
        """Whole items, or the window round a tile of one."""
        block, kept = self.unread(items, [span.pixels for span in tile] or None), tuple(span.kept for span in tile)
        return Piece(block, kept, limits, known, self.store(self.axes.index(items, tuple(span.core for span in tile))))

    def survey(
        self, item: Index, tiles: list[Tile], plan: Plan, dtype: np.dtype, limits: Limits
    ) -> tuple[int, Estimates]:
        """An item's typical tile, and its estimates. The sample is on the host, so it is reduced there."""
        places = line_places(plan.shape)
        mosaic = self._call(on_host, self.block(item, patch_places(plan.shape)))
        lines = self._call(on_host, self.block(item, places))
        estimates = self._call(partial(survey, plan, dtype, self.encoding), mosaic, lines, limits)
        return self._typical_tile(tiles, places, lines), estimates

    def arranged(self, block: Array, index: Index) -> Array:
        """A block as the part of the image at an index."""
        return self._call(_in_image_order, block, self.axes, index)

    def limits(self, item: Index, tiles: list[Tile], plan: Plan, censuses: Censuses) -> Limits:
        """Of each channel of an item, from one pass over all of it. A stated saturation leaves only the floor and the
        collar to be found, and for those its patches are enough."""
        parts = [[np.arange(span.core.start, span.core.stop) for span in tile] for tile in tiles]
        parts = parts if plan.saturation is None else [patch_places(self.axes.restored)]
        counts = censuses(self.unread(item, part) for part in parts)
        size = sum(prod(map(len, part)) for part in parts)
        return self._call(partial(_limits, size, plan.saturation, plan.outliers), counts)

    def _typical_tile(self, tiles: list[Tile], places: list[np.ndarray], lines: Block) -> int:
        """The tile that is about as busy as the image's live parts. What a method settles there holds for all."""
        steps = np.diff(_with_nan(lines, np.dtype(float))[0], append=np.nan) ** 2
        energies = np.zeros(len(tiles))
        for number, tile in enumerate(tiles):
            inside = steps[np.ix_(*((span.core.start <= at) & (at < span.core.stop) for span, at in zip(tile, places)))]
            energies[number] = np.nansum(inside) / max(inside.size, 1)
        return int(abs(energies - energies.sum() / max(np.count_nonzero(energies), 1)).argmin())

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def _read(self, array: Any, items: Index, pixels: Sequence[np.ndarray] | None) -> Array:
        if pixels is None:
            part = array[self.axes.index(items)]
            return as_block(np.asarray(part) if library_of(part) == "numpy" else part, self.axes)
        distinct, places = zip(*(np.unique(along, return_inverse=True) for along in pixels))
        runs = [np.split(along, np.flatnonzero(np.diff(along) > 1) + 1) for along in distinct]
        block = self._joined(array, items, runs, ())
        for axis, place in enumerate(places, 2):
            if not np.array_equal(place, np.arange(block.shape[axis])):
                block = taken(block, place, axis)
        return block

    def _joined(self, array: Any, items: Index, runs: list[list[np.ndarray]], window: Index) -> Array:
        if len(window) == self.axes.rank:
            return as_block(part_of(array, self.axes.index(items, window)), self.axes)
        slices = (slice(int(run[0]), int(run[-1]) + 1) for run in runs[len(window)])
        parts = [self._joined(array, items, runs, (*window, part)) for part in slices]
        return stacked(parts, len(window) + 2)


def on_host(block: Block) -> Block:
    return Block(*(None if array is None else host_copy(array) for array in block))


def bad_pixels(image: Unpacked, mask: Any, axes: Axes) -> Array | None:
    """The mask and the image's own, over the whole image. One plane's mask serves every plane."""
    own = np.ma.getmaskarray(image.values) if np.ma.isMaskedArray(image.values) else image.bad
    masks = [
        as_array(each, "mask") for each in (own, mask if mask is None else image.aligned(mask)) if each is not None
    ]
    masks = [(each if is_lazy(image.values) and is_lazy(each) else host_copy(each)) != 0 for each in masks]
    return reduce(or_, (spread_over(each, axes, "a mask") for each in masks)) if masks else None


def noise_map_of(options: Options, axes: Axes, stated: Any, carried: Any) -> Any:
    """The deviation of each pixel's noise, over the whole image; or None.

    It is the map that the caller `stated`. One that the image `carried` serves only if no noise was stated at all.
    """
    is_unstated = options.noise_std == "fit" and options.gain is None
    chosen = carried if stated is None and is_unstated else stated
    if chosen is None or tuple(chosen.shape) == axes.shape:
        return chosen
    return spread_over(chosen, axes, "a map of noise_std")


def spread_over(array: Any, axes: Axes, what: str) -> Any:
    """A mask or a map over the whole image. One plane's serves every plane."""
    shape = array.shape
    if array.ndim == axes.rank and axes.spatial[-1] < len(axes.shape) - 1 != axes.channel_axis:  # a last axis of 1
        array = array.reshape(*shape, *[1] * (len(axes.shape) - 1 - axes.spatial[-1])) if shape[-1] > 1 else array
    elif axes.channel_axis is not None and array.ndim < len(axes.shape):
        array = np.expand_dims(array, max(array.ndim - (len(axes.shape) - 1 - axes.channel_axis), 0))
    try:
        return np.broadcast_to(array, axes.shape)
    except ValueError:
        raise UsageError(f"{what} of shape {shape} does not fit an image of shape {axes.shape}") from None


def checked_deviations(values: Any) -> Any:
    """A map of the noise. A Dask array is left as it is."""
    if is_lazy(values := as_array(values, "map of noise_std")):
        return values
    if ((values := host_copy(values)) < 0).any() or not (values > 0).any():
        raise UsageError("a map of noise_std must not be negative, nor 0 everywhere; use inf or NaN for a bad pixel")
    return values


def as_block(part: Array, axes: Axes) -> Array:
    """A part of an image as items, channels and the restored axes."""
    part = _moved(part, axes.order, tuple(range(part.ndim)))
    return part.reshape(-1, axes.channels, *part.shape[-axes.rank :])


def _in_image_order(block: Array, axes: Axes, index: Index) -> Array:
    shape = tuple(index[axis].stop - index[axis].start for axis in axes.order)
    return _moved(block.reshape(shape), tuple(range(len(shape))), axes.order)


def _moved(array: Array, source: Shape, target: Shape) -> Array:
    return array if source == target else import_module(library_of(array)).moveaxis(array, source, target)


def _with_nan(block: Block, dtype: np.dtype) -> np.ndarray:
    """The channels of a block's one item."""
    values = block.values[0].astype(dtype)
    values[~np.isfinite(values) | (False if block.bad is None else block.bad[0])] = np.nan
    return values


def _limits(size: int, saturation: float | None, collars: bool, parts: list[Census]) -> Limits:
    return Limits.of(Census.of_parts(parts), size, saturation, collars)
