"""Restore a Dask array into a Dask array. The driver plans as ever, and its executor only builds the graph."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask._task_spec import DataNode, convert_legacy_graph
from dask.core import flatten

from ..arrays.libraries import host_copy, is_lazy, precision_of
from ..caching import memoised
from ..model.axes import Axes
from ..options import Options
from ..restoration.calibrate import Estimates
from ..restoration.plan import Plan
from ..restoration.prepare import Block
from .attempt import Image, Outcome
from .driver import Driver
from .executors import Inline
from .source import Censuses, Index, Source, as_block
from .tiles import Budget, Tile
from .worker import Worker

_SMALLEST_TILE = {1: 4096, 2: 256, 3: 48}  # smaller chunks would be mostly halo


class _GraphBuilder(Inline):
    """Each call's result is a `Delayed`, whose items and attributes are delayed too."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return super().submit(dask.delayed(function), *arguments, **keywords)


class _LazySource(Source):
    def block(self, items: Index, pixels: Sequence[np.ndarray] | None = None) -> Any:
        def read(array: Any) -> Any:
            part = da.asarray(array)[self.axes.index(items)]
            for axis, along in zip(self.axes.spatial, pixels or ()):
                index = slice(int(along[0]), int(along[-1]) + 1) if np.all(np.diff(along) == 1) else along
                part = part[(*[slice(None)] * axis, index)]
            return part.rechunk(-1).to_delayed(optimize_graph=False).item()

        return self._call(_block, self.axes, *(own if own is None else read(own) for own in self.arrays))

    def limits(self, item: Index, tiles: list[Tile], plan: Plan, censuses: Censuses) -> Any:
        """From a second reading, or every chunk would be held until the last had been seen."""
        return Source.limits(self._again() if plan.saturation is None else self, item, tiles, plan, censuses)

    @memoised
    def _again(self) -> Source:
        bad = _copied(self.bad) if is_lazy(self.bad) else self.bad
        return replace(self, values=_copied(self.values), bad=bad, deviations=None)

    def _typical_tile(self, tiles: list[Tile], places: list[np.ndarray], lines: Block) -> int:
        """No pixel is known yet, so the middle one."""
        offsets = np.subtract([[span.core.start + span.core.stop for span in own] for own in tiles], self.axes.restored)
        return int(np.abs(offsets).sum(1).argmin())

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return dask.delayed(function)(*arguments)


def _copied(array: Any) -> Any:
    """The same array under new keys, but for data that is held anyway. Dask's `clone` fails once tasks are fused."""
    graph, mark = convert_legacy_graph(dict(array.__dask_graph__())), f"-{uuid.uuid4().hex}"
    held = {key for key, task in graph.items() if isinstance(task, DataNode) or key in task.dependencies}
    moved = graph.keys() - held
    names = {key: (f"{key[0]}{mark}", *key[1:]) if isinstance(key, tuple) else f"{key}{mark}" for key in moved}
    tasks = {name: graph[key].substitute(names, key=name) for key, name in names.items()}
    if not all(key in names for key in flatten(array.__dask_keys__())):
        return array
    return da.Array(tasks | {key: graph[key] for key in held}, array.name + mark, array.chunks, meta=array._meta)


def _block(axes: Axes, values: Any, bad: Any, deviations: Any) -> Block:
    masks = ([] if bad is None else [np.asarray(bad) != 0]) + [np.ma.getmaskarray(values)] * np.ma.isMaskedArray(values)
    parts = values, np.any(masks, 0) if masks else None, deviations
    return Block(*(own if own is None else as_block(host_copy(own), axes) for own in parts))


def restore_lazily(
    source: Source, options: Options, known: Estimates | None, worker: Worker, budget: Budget
) -> tuple[Any, Outcome]:
    """Without a `tile`, an image that is cut into chunks is cut into tiles about as large."""
    axes, chunks, pieces = source.axes, source.values.chunks, {}
    dtype = precision_of(source.values)
    if cut := [max(chunks[axis]) for axis in axes.spatial if len(chunks[axis]) > 1]:
        budget = replace(budget, tile=budget.tile or max(*cut, _SMALLEST_TILE[axes.rank]))

    def write(index: Index, values: Any) -> None:
        shape = tuple(part.stop - part.start for part in index)
        pieces[tuple(part.start for part in index)] = da.from_delayed(values, shape, dtype)

    def nested(place: tuple[int, ...]) -> Any:
        return pieces[place] if len(place) == len(starts) else [nested((*place, at)) for at in starts[len(place)]]

    image = Image(_LazySource(**vars(source)), options, dtype, lambda: write, known)
    [outcome] = Driver(worker, _GraphBuilder(), budget, remote=1, lazy=True).restore([image])
    starts = [sorted(set(along)) for along in zip(*pieces)]
    return da.block(nested(())).rechunk(dict.fromkeys(axes.batch_axes, 1)), outcome
