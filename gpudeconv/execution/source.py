"""Move blocks out of and into an image that may be on disk or on a device."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from math import prod
from typing import Any

import numpy as np

from ..arrays.libraries import host_copy, library_of, part_of, stacked, taken
from ..arrays.types import Array, Shape
from ..estimation.limits import Census, Limits
from ..estimation.sample import line_places, patch_places
from ..estimation.tone import Encoding
from ..model.axes import Axes
from ..restoration.calibrate import Estimates
from ..restoration.levelling import flicker_places, with_flicker
from ..restoration.plan import Plan
from ..restoration.prepare import Block
from ..restoration.survey import survey
from .tiles import Tile
from .worker import Piece, Unread

Index = tuple[slice, ...]
Censuses = Callable[[Iterable[Unread]], list[Census]]
"""Counts each of some blocks, wherever the work is done."""


@dataclass(frozen=True)
class Source:
    """An image to read from. Its arrays need only a shape and slicing."""

    values: Any
    axes: Axes
    bad: Any = None  # of the same shape
    deviations: Any = None  # likewise
    encoding: Encoding = field(default_factory=Encoding)
    on_device: bool = False  # whether the work and its results stay in the caller's array library, and in its queue

    @property
    def arrays(self) -> tuple[Any, Any, Any]:
        """In the order of a `Block`'s fields."""
        return self.values, self.bad, self.deviations

    @property
    def first_item(self) -> Index:
        return (slice(0, 1),) * len(self.axes.batch)

    def block(self, items: Index, pixels: Sequence[np.ndarray] | None = None) -> Block:
        """Read some items, whole or at the given indices along each restored axis.

        Unless the work is `on_device`, they go by way of the host: a worker's queue does not wait for the caller's.
        """
        block = Block._make(None if array is None else self._read(array, items, pixels) for array in self.arrays)
        return block if self.on_device else on_host(block)

    def piece(self, items: Index, tile: Tile, limits: Limits | None, known: Estimates | None) -> Piece:
        """The work for whole items, or for a tile of one."""
        block = self.unread(items, [span.pixels for span in tile] or None)
        kept = tuple(span.kept for span in tile)
        index = self.axes.index(items, tuple(span.core for span in tile))
        if limits is not None and self.axes.rank == 3:
            limits = self._call(partial(Limits.within, slices=tile[0].pixels), limits)
        return Piece(block, kept, limits, known, self.store(index))

    def arranged(self, block: Any, index: Index) -> Any:
        """A restored block, laid out as the part of the image at an index."""
        return self._call(in_image_order, block, self.axes, index)

    def limits(self, item: Index, tiles: list[Tile], plan: Plan, censuses: Censuses) -> Limits:
        """The limits of each channel of an item, from one pass over all of it.

        A stated saturation leaves only the floor and the collar to be found, and for those its patches are enough.
        """
        if plan.saturation is None:
            parts = [[np.arange(span.core.start, span.core.stop) for span in tile] for tile in tiles]
        else:
            parts = [patch_places(self.axes.restored)]
        counts = censuses(self.unread(item, part) for part in parts)
        pixels = sum(prod(map(len, part)) for part in parts)
        limits = self._call(partial(_limits, pixels, plan.saturation, plan.outliers), counts)
        places = flicker_places(plan)
        if places is None:
            return limits
        return self._call(partial(_with_flicker, plan), limits, self._call(on_host, self.block(item, places)))

    def survey(
        self, item: Index, tiles: list[Tile], plan: Plan, dtype: np.dtype, limits: Limits
    ) -> tuple[int, Estimates]:
        """The number of an item's typical tile, and what a sample from all over the item shows."""
        places = line_places(plan.shape)
        mosaic = self._call(on_host, self.block(item, patch_places(plan.shape)))
        lines = self._call(on_host, self.block(item, places))
        estimates = self._call(partial(survey, plan, dtype, self.encoding), mosaic, lines, limits)
        return self._typical_tile(tiles, places, lines), estimates

    # What a source on a cluster or in a Dask graph does otherwise

    @property
    def chunks(self) -> Shape | None:
        """What tiles had best be made of."""
        return None

    def unread(self, items: Index, pixels: Sequence[np.ndarray] | None = None) -> Unread:
        """`block`, or a function by which a worker can read it."""
        return self.block(items, pixels)

    def store(self, index: Index) -> Callable[[Array], Any] | None:
        """A function by which a worker can write the result for a part of the image."""
        return None

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Apply a function to what was read."""
        return function(*arguments)

    def _typical_tile(self, tiles: list[Tile], places: list[np.ndarray], lines: Block) -> int:
        """The tile that is about as busy as the image's live parts."""
        squared_steps = np.diff(_with_nan(lines)[0], append=np.nan) ** 2
        energies = np.zeros(len(tiles))
        for number, tile in enumerate(tiles):
            is_inside = [(span.core.start <= along) & (along < span.core.stop) for span, along in zip(tile, places)]
            inside = squared_steps[np.ix_(*is_inside)]
            energies[number] = np.nansum(inside) / max(inside.size, 1)
        typical = energies.sum() / max(np.count_nonzero(energies), 1)
        return int(abs(energies - typical).argmin())

    # Reading

    def _read(self, array: Any, items: Index, pixels: Sequence[np.ndarray] | None) -> Array:
        """Indices may repeat or run backwards, but the array is only asked for plain slices, each once."""
        if pixels is None:
            part = array[self.axes.index(items)]
            return as_block(np.asarray(part) if library_of(part) == "numpy" else part, self.axes)
        distinct, orders = zip(*(np.unique(along, return_inverse=True) for along in pixels))
        block = self._joined(array, items, list(map(_runs_in, distinct)), ())
        for axis, order in enumerate(orders, 2):
            if not np.array_equal(order, np.arange(block.shape[axis])):
                block = taken(block, order, axis)
        return block

    def _joined(self, array: Any, items: Index, runs: list[list[slice]], chosen: Index) -> Array:
        """All the boxes that the runs along each axis make, of those that start with the `chosen` runs."""
        axis = len(chosen)
        if axis == self.axes.rank:
            return as_block(part_of(array, self.axes.index(items, chosen)), self.axes)
        return stacked([self._joined(array, items, runs, (*chosen, run)) for run in runs[axis]], axis + 2)


def on_host(block: Block) -> Block:
    return Block._make(None if array is None else host_copy(array) for array in block)


def as_block(part: Array, axes: Axes) -> Array:
    """A part of an image as items, channels and the restored axes."""
    part = _moved(part, axes.order, tuple(range(part.ndim)))
    return part.reshape(-1, axes.channels, *part.shape[-axes.rank :])


def in_image_order(block: Array, axes: Axes, index: Index) -> Array:
    """The reverse of `as_block`."""
    shape = tuple(index[axis].stop - index[axis].start for axis in axes.order)
    return _moved(block.reshape(shape), tuple(range(len(shape))), axes.order)


def _moved(array: Array, source: Shape, target: Shape) -> Array:
    return array if source == target else import_module(library_of(array)).moveaxis(array, source, target)


def _runs_in(indices: np.ndarray) -> list[slice]:
    """Rising indices, as runs without gaps."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _with_nan(block: Block) -> np.ndarray:
    """The channels of a host block's one item, with NaN on every bad pixel."""
    values = np.array(block.values[0], float)
    values[~np.isfinite(values)] = np.nan
    if block.bad is not None:
        values[np.asarray(block.bad[0], bool)] = np.nan
    return values


def _with_flicker(plan: Plan, limits: Limits, sample: Block) -> Limits:
    return with_flicker(plan, limits, _with_nan(sample))


def _limits(pixels: int, saturation: float | None, collars: bool, parts: list[Census]) -> Limits:
    return Limits.of(Census.of_parts(parts), pixels, saturation, collars)
