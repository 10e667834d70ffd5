"""Restore a Dask array into a Dask array. The driver plans as ever, and its executor only builds the graph."""

import uuid
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.core import flatten, get_dependencies, istask, subs

from ..arrays.libraries import host_copy, is_lazy, precision_of
from ..caching import memoised
from ..model.axes import Axes
from ..options import Options
from ..restoration.calibrate import Estimates
from ..restoration.plan import Plan
from ..restoration.prepare import Block
from .attempt import Deviation, Image, Outcome
from .driver import Driver
from .executors import Inline
from .source import Censuses, Index, Source, as_block
from .tiles import Budget, Tile
from .worker import Worker

_SMALLEST_TILE = {1: 4096, 2: 256, 3: 48}  # pixels a side, by rank; smaller chunks would be mostly halo


def restore_lazily(
    source: Source, options: Options, known: Estimates | None, worker: Worker, budget: Budget
) -> tuple[da.Array, da.Array | None, Outcome]:
    """The result and any deviation as Dask arrays, either of which can be computed without the other.

    Without a `tile`, an image that is cut into chunks gets tiles about as large.
    """
    axes = source.axes
    chunks = source.values.chunks
    chunk_sides = [max(chunks[axis]) for axis in axes.spatial if len(chunks[axis]) > 1]
    if chunk_sides and not budget.tile:
        budget = replace(budget, tile=max(*chunk_sides, _SMALLEST_TILE[axes.rank]))
    dtype = precision_of(source.values)
    result = _Parts(dtype)
    deviation = _Parts(dtype)
    for_deviation = Deviation(lambda: deviation.write) if options.draws else None
    image = Image(_LazySource(**vars(source)), options, dtype, lambda: result.write, known, deviation=for_deviation)
    [outcome] = Driver(worker, _GraphBuilder(), budget, remote=1, lazy=True).restore([image])
    return result.assembled(axes), deviation.assembled(axes) if options.draws else None, outcome


class _Parts:
    """Gathers delayed parts of an image."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype = dtype
        self._by_corner: dict[tuple[int, ...], da.Array] = {}

    def write(self, index: Index, values: Any) -> None:
        shape = tuple(part.stop - part.start for part in index)
        self._by_corner[tuple(part.start for part in index)] = da.from_delayed(values, shape, self._dtype)

    def assembled(self, axes: Axes) -> da.Array:
        starts = [sorted(set(of_axis)) for of_axis in zip(*self._by_corner)]

        def nested(corner: tuple[int, ...]) -> Any:
            if len(corner) == len(starts):
                return self._by_corner[corner]
            return [nested((*corner, start)) for start in starts[len(corner)]]

        return da.block(nested(())).rechunk(dict.fromkeys(axes.batch_axes, 1))


class _GraphBuilder(Inline):
    """An executor whose results are `Delayed`, so that their items and attributes are delayed too."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return super().submit(dask.delayed(function), *arguments, **keywords)


class _LazySource(Source):
    """A source whose blocks, and all that is made from them, are `Delayed`."""

    def block(self, items: Index, pixels: Sequence[np.ndarray] | None = None) -> Any:
        def delayed_part(array: Any) -> Any:
            part = da.asarray(array)[self.axes.index(items)]
            for axis, indices in zip(self.axes.spatial, pixels or ()):
                is_a_run = np.all(np.diff(indices) == 1)
                index = slice(int(indices[0]), int(indices[-1]) + 1) if is_a_run else indices
                part = part[*[slice(None)] * axis, index]
            return part.rechunk(-1).to_delayed(optimize_graph=False).item()

        return self._call(_block, self.axes, *(None if array is None else delayed_part(array) for array in self.arrays))

    def limits(self, item: Index, tiles: list[Tile], plan: Plan, censuses: Censuses) -> Any:
        """A pass over the whole item reads it a second time, or every chunk would be held until the last was seen."""
        source = self._read_again() if plan.saturation is None else self
        return Source.limits(source, item, tiles, plan, censuses)

    @memoised
    def _read_again(self) -> Source:
        bad = _under_new_keys(self.bad) if is_lazy(self.bad) else self.bad
        return replace(self, values=_under_new_keys(self.values), bad=bad, deviations=None)

    def _typical_tile(self, tiles: list[Tile], places: list[np.ndarray], lines: Block) -> int:
        """No pixel is known yet, so the middle tile is taken."""
        doubled_centres = [[span.core.start + span.core.stop for span in tile] for tile in tiles]
        return int(np.abs(np.subtract(doubled_centres, self.axes.restored)).sum(1).argmin())

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return dask.delayed(function)(*arguments)


def _under_new_keys(array: da.Array) -> da.Array:
    """The same array, computed apart but for data that is held anyway. Dask's `clone` fails once tasks are fused."""
    graph = dict(array.__dask_graph__())
    needs = {key: get_dependencies(graph, key) for key in graph}
    suffix = f"-{uuid.uuid4().hex}"

    def renamed(key: Hashable) -> Hashable:
        return (f"{key[0]}{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}{suffix}"

    def moved(key: Hashable) -> Any:
        task = graph[key]
        if hasattr(task, "substitute"):
            return task.substitute(new_keys, key=new_keys[key])
        for needed in needs[key] & new_keys.keys():  # a task in the older form of a tuple
            task = subs(task, needed, new_keys[needed])
        return task

    held = {key: task for key, task in graph.items() if key in needs[key] or not (istask(task) or needs[key])}
    new_keys = {key: renamed(key) for key in graph.keys() - held.keys()}
    if not all(key in new_keys for key in flatten(array.__dask_keys__())):
        return array
    tasks = {new_key: moved(key) for key, new_key in new_keys.items()}
    return da.Array(tasks | held, array.name + suffix, array.chunks, meta=array._meta)


def _block(axes: Axes, values: Any, bad: Any, deviations: Any) -> Block:
    """From computed chunks. A masked chunk's own mask counts too."""
    masks = [] if bad is None else [np.asarray(bad) != 0]
    if np.ma.isMaskedArray(values):
        masks.append(np.ma.getmaskarray(values))
    arrays = values, np.any(masks, 0) if masks else None, deviations
    return Block._make(None if array is None else as_block(host_copy(array), axes) for array in arrays)
