"""One attempt at images that are alike: cut them into pieces, submit those in groups, and write what comes back.

A *unit* is a whole item, or one tile of an item. A `Piece` is one tile, or some neighbouring items of one image. A
*group* is the pieces that go to the worker in one call, and a *lane* is a thread that works on one group at a time. If
memory runs out, the driver makes a new attempt with a smaller budget.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace
from itertools import islice, product
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Shape
from ..errors import UsageError
from ..estimation.limits import Census, Limits
from ..methods.progress import OnProgress
from ..options import Options
from ..psf.finding import Finding
from ..restoration.calibrate import Estimates
from ..restoration.pipeline import Restored
from ..restoration.plan import Plan
from ..restoration.report import FrameReport, PlaneReports
from .executors import Gate, Inline
from .source import Index, Source
from .tiles import Budget, Tile, Tiling, tiling_for
from .worker import Piece, Room, Task, Unread, Window, Worker

Writer = Callable[[Index, Any], None]
"""Stores the result for a part of an image."""
_ByItems = dict[Shape, PlaneReports]
"""An image's reports so far, in order, by the place of each piece's first item."""
_GRAPH_MEMORY_FACTOR = 2  # about how much memory a group's recorded graphs hold, as a multiple of the group's own


@dataclass(frozen=True)
class Resources:
    """Who does the work, where, and within what limits."""

    worker: Worker
    executor: Executor
    budget: Budget
    remote: int = 0  # how many tasks the executor runs at once, if it runs them elsewhere
    gradients: bool = False  # whether autograd must be able to follow the work
    lazy: bool = False  # whether the executor only builds a graph of the work
    gate: Gate = field(default_factory=Gate)  # holds a group back until there is memory and a lane for it


class Deviation(NamedTuple):
    """Where an image's deviation goes."""

    start_writing: Callable[[], Writer]
    source: Source | None = None  # if it is not the image's, since a source may write results itself


@dataclass(frozen=True)
class Image:
    """An image to restore, with its options and the means to write its result."""

    source: Source
    options: Options
    dtype: np.dtype  # to work in
    start_writing: Callable[[], Writer]  # called again if the image must be started again
    known: Estimates | None = None  # frozen from another image
    only: Index = ()  # the one item that is to be restored, if not all
    deviation: Deviation | None = None  # if the options have draws
    draws: int = 0  # if any, the deviation over so many is written, and not the result

    def for_deviation(self) -> "Image":
        """The further pass over this image that writes its deviation."""
        assert self.deviation is not None
        return replace(
            self,
            source=self.deviation.source or self.source,
            start_writing=self.deviation.start_writing,
            deviation=None,
            draws=self.options.draws,
        )

    def with_one_output(self) -> "Image":
        """The image with its writing started, so that its parts can be restored apart."""
        deviation = self.deviation
        return replace(
            self,
            start_writing=_started(self.start_writing),
            deviation=deviation and deviation._replace(start_writing=_started(deviation.start_writing)),
        )

    @property
    def restorations(self) -> int:
        """How often each item is restored, in this pass and in any further one."""
        return 1 + self.draws + (self.for_deviation().restorations if self.deviation else 0)

    def tiling(self, plan: Plan, budget: Budget) -> Tiling:
        """How its items are cut up and grouped."""
        channels = self.source.axes.channels
        return tiling_for(plan, channels, self.dtype.itemsize, budget, self.source.chunks, self.draws > 0)

    def runs(self, most: int) -> Iterator[Index]:
        """Cover the image's items, in order, by indices that each take at most `most` of them."""
        return ((*self.only, *box) for box in _boxes(self._free_axes, most))

    @property
    def items(self) -> int:
        """How many items are to be restored."""
        return prod(self._free_axes)

    @property
    def _free_axes(self) -> Shape:
        """The lengths of the batch axes that `only` does not name. A thin stack's slices are always among them."""
        return self.source.axes.batch[len(self.only) :]


class Outcome(NamedTuple):
    """What is to be reported of an image."""

    reports: PlaneReports | None  # None if the work is lazy
    tiles: int  # in each item
    findings: Sequence[Finding] = ()  # of each item's PSFs, unless they were known
    frames: Sequence[FrameReport] = ()  # of each item in turn, if it was made of several

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        """That of an image, from those of its parts in turn."""
        reports = [part.reports for part in parts if part.reports]
        return cls(
            reports=PlaneReports.joined(reports) if reports else None,
            tiles=max(part.tiles for part in parts),
            findings=[finding for part in parts for finding in part.findings],
            frames=[frame for part in parts for frame in part.frames],
        )


class _Place(NamedTuple):
    """Where a piece's result belongs: in which image, which items and which tile."""

    image: int  # its number in the attempt
    items: Index
    tile: Tile = ()  # empty for whole items

    @property
    def units(self) -> int:
        """How many units of work the piece is: its number of items, which is 1 for a tile."""
        return prod(part.stop - part.start for part in self.items)


class _Submitted(NamedTuple):
    """A group that is under way."""

    places: list[_Place]
    results: Future[list[Restored]]


class _Leader(NamedTuple):
    """The tile of an item that is restored first. What its method settles holds for the others."""

    number: int  # among the item's tiles
    results: Future[list[Restored]]
    limits: Limits  # of the whole item


class Attempt:
    """Restores images within one budget. Its unit of work is an item, or a tile of one.

    Each image has a plan. Those are equal, except that whole items may differ in their PSFs.
    """

    def __init__(
        self, resources: Resources, images: list[Image], plans: list[Plan], on_progress: OnProgress | None = None
    ) -> None:
        self._resources = resources
        self._images = images
        self._on_progress = on_progress
        self._plans = plans
        first = images[0]
        plan = plans[0]
        source = first.source
        channels = source.axes.channels
        self._known = first.known if first.known and first.known.planes == channels else None

        tiling = first.tiling(plan, resources.budget)
        if tiling.tiles and resources.gradients:
            raise UsageError("gradients do not pass through tiles; drop tile, raise max_memory or detach the tensors")
        self._tiling = tiling
        self._units = sum(image.items for image in images) * (len(tiling.tiles) or 1)
        self._units_done = 0
        self._tiles_differ = bool(tiling.tiles) and plan.has_fields  # each then has a blur of its own
        self._group_size = 1 if self._tiles_differ else _even_group_size(self._units, tiling)
        self.group_memory = tiling.memory(self._group_size)
        self._task = Task(
            plan,
            Window(tiling.window) if tiling.tiles else None,
            first.dtype,
            source.encoding,
            tiling.at_once,
            source.on_device,
            resources.lazy,
            _room_beside(self.group_memory, resources.budget.memory, tiling.lanes),
            first.draws,
        )

        # Threads pay only where there is other work to overlap: more groups, or reading and writing.
        is_serial = tiling.lanes == 1 and not tiling.tiles and isinstance(source.values, np.ndarray)
        is_one_group = self._group_size == self._units
        self._inline = not resources.remote and (source.on_device or is_serial or is_one_group)
        self._ahead = 0 if self._inline else resources.remote + tiling.lanes  # calls beyond the one that is awaited

    def run(self) -> list[Outcome]:
        """Restore and write every image, and return what is to be reported of each.

        Groups are read and submitted only a few ahead of the one that is awaited, which bounds the memory they hold.
        """
        writers = [image.start_writing() for image in self._images]
        reports: list[_ByItems] = [{} for _ in self._images]
        pending: deque[_Submitted] = deque()
        groups = self._groups()
        try:
            while self._units_done < self._units:
                pending.extend(islice(groups, self._ahead + 1 - len(pending)))
                self._receive(pending.popleft(), writers, reports)
        finally:
            for group in pending:
                group.results.cancel()
        tiles = len(self._tiling.tiles) or 1
        return [Outcome(PlaneReports.joined(list(parts.values())) if parts else None, tiles) for parts in reports]

    def estimates(self) -> Estimates:
        """Restore the first item without writing it, and return its estimates. If it is tiled, one tile is enough."""
        source = self._images[0].source
        if self._tiling.tiles:
            results = self._lead(source, source.first_item).results
        else:
            block = source.block(source.first_item, [np.arange(n) for n in self._tiling.window])
            results = self._submit(self._task, [Piece(block)])
        return results.result()[0].estimates

    def _receive(self, group: _Submitted, writers: list[Writer], reports: list[_ByItems]) -> None:
        """Wait for a group, write each piece's result, and add its reports to those of its image."""
        for number, place in enumerate(group.places):
            restored = group.results.result()[number]
            source = self._images[place.image].source
            index = source.axes.index(place.items, tuple(span.core for span in place.tile))
            writers[place.image](index, source.arranged(restored.values, index))
            if not self._resources.lazy:
                of_image = reports[place.image]
                first_item = tuple(part.start for part in place.items)
                other_tiles = of_image.get(first_item)
                of_image[first_item] = other_tiles.with_tile(restored.reports) if other_tiles else restored.reports
            self._units_done += place.units
            if self._on_progress:
                self._on_progress(self._units_done / self._units)

    def _groups(self) -> Iterator[_Submitted]:
        """Gather the pieces into groups, and submit each when it is asked for. A leading tile is a group by itself."""
        waiting: list[tuple[_Place, Piece]] = []

        def submitted() -> _Submitted:
            places = [place for place, _ in waiting]
            results = self._submit(self._task_at(places), [piece for _, piece in waiting], _units_in(waiting))
            waiting.clear()
            return _Submitted(places, results)

        for place, piece in self._pieces():
            if isinstance(piece, Future):
                yield _Submitted([place], piece)
                continue
            if _units_in(waiting) + place.units > self._group_size:
                yield submitted()
            waiting.append((place, piece))
            if _units_in(waiting) + place.units > self._group_size:  # another like the last would not fit
                yield submitted()
        if waiting:
            yield submitted()

    def _pieces(self) -> Iterator[tuple[_Place, Piece | Future[list[Restored]]]]:
        """Read the pieces in turn, and yield each with its place.

        An item's leading tile is already submitted, since the other tiles need its estimates. So its future results are
        yielded in place of a piece.
        """
        tiles = self._tiling.tiles
        for number, image in enumerate(self._images):
            source = image.source
            if not tiles:
                for items in image.runs(self._group_size):
                    yield _Place(number, items), source.piece(items, (), None, self._known)
                continue
            for item in image.runs(1):
                leader = self._lead(source, item)
                known = self._known or leader.results.result()[0].estimates
                yield _Place(number, item, tiles[leader.number]), leader.results
                for tile in tiles[: leader.number] + tiles[leader.number + 1 :]:
                    yield _Place(number, item, tile), source.piece(item, tile, leader.limits, known)

    def _lead(self, source: Source, item: Index) -> _Leader:
        """Find the limits and the calibration of a whole item that is to be tiled, and submit its leading tile.

        That is its most typical tile, or simply the first if the estimates are frozen.
        """
        tiles = self._tiling.tiles
        plan = self._task.plan
        limits = source.limits(item, tiles, plan, self._censuses)
        number, known = (0, self._known) if self._known else source.survey(item, tiles, plan, self._task.dtype, limits)
        piece = source.piece(item, tiles[number], limits, known)
        return _Leader(number, self._submit(self._task_for(tiles[number]), [piece]), limits)

    def _censuses(self, blocks: Iterable[Unread]) -> list[Census]:
        """Count the extreme values in each block, from which an item's clipping levels and collar are judged.

        As many blocks are under way at once as tiles will be.
        """
        pending: deque[Future[Census]] = deque()
        counted = []
        for block in blocks:
            pending.append(self._submit_census(block))
            if len(pending) > self._ahead:
                counted.append(pending.popleft().result())
        return counted + [census.result() for census in pending]

    def _submit_census(self, block: Unread) -> Future[Census]:
        """Have one block's extreme values counted: by the executor, or here if that is quicker."""
        resources = self._resources
        worker = resources.worker
        task = self._task_for(self._tiling.tiles[0])
        if resources.lazy:
            return resources.executor.submit(worker.census_unattended, self._lazy_share_of(1), task, block)
        if resources.remote and callable(block):
            return resources.executor.submit(worker.census, task, block)
        if resources.remote:  # sending it would take longer than counting it
            return Inline().submit(Worker("numpy", cache=worker.cache).census, task, block)
        executor = Inline() if self._inline else resources.executor
        return executor.submit(resources.gate.call, self._share_of(1), worker.census, task, block)

    def _submit(self, task: Task, pieces: list[Piece], units: int = 1) -> Future[list[Restored]]:
        """Hand a group to whatever runs it: a Dask graph, a cluster, a pool of threads, or this thread."""
        resources = self._resources
        worker = resources.worker
        if resources.lazy:
            return resources.executor.submit(worker.restore_unattended, self._lazy_share_of(units), task, pieces)
        if resources.remote:
            return resources.executor.submit(worker.restore, task, pieces)
        executor = Inline() if self._inline else resources.executor
        on_progress = self._progress_within(units)
        return executor.submit(resources.gate.call, self._share_of(units), worker.restore, task, pieces, on_progress)

    def _task_at(self, places: list[_Place]) -> Task:
        """The task for a group, with the PSFs of each of its items."""
        if self._tiling.tiles:
            return self._task_for(places[0].tile)
        plans = [self._plans[place.image] for place in places for _ in range(place.units)]
        return self._task._replace(plan=Plan.joint(plans, self._tiling.channels))

    def _task_for(self, tile: Tile) -> Task:
        """The task for a tile. All share one, unless the PSF varies: then it says where the tile's window starts."""
        if not self._tiles_differ:
            return self._task
        start = tuple(int(span.pixels[0]) for span in tile)
        return self._task._replace(window=Window(self._tiling.window, start))

    def _share_of(self, units: int) -> float:
        """A group's share of the machine, for the `Gate`: its share of the memory, but at least one lane."""
        return max(self._tiling.memory(units) / self._resources.budget.memory, 1 / self._tiling.lanes)

    def _lazy_share_of(self, units: int) -> float:
        """Likewise in a Dask graph. On a CPU, Dask's own threads are the lanes, so only the memory counts."""
        budget = self._resources.budget
        return self._share_of(units) if budget.streams > 1 else self._tiling.memory(units) / budget.memory

    def _progress_within(self, units: int) -> OnProgress | None:
        """A callback that turns the progress within a group into that of the whole attempt, or None.

        Only a group of whole items that runs in the caller's thread reports each iteration.
        """
        on_progress = self._on_progress
        if on_progress is None or self._tiling.tiles or not self._inline:
            return None
        return lambda share: on_progress((self._units_done + units * share) / self._units)


def _started(start_writing: Callable[[], Writer]) -> Callable[[], Writer]:
    """Start writing now, and never again, so that several attempts can add to one output."""
    write = start_writing()
    return lambda: write


def _units_in(pieces: list[tuple[_Place, Piece]]) -> int:
    return sum(place.units for place, _ in pieces)


def _room_beside(group: int, allowed: int, lanes: int) -> Room:
    """Share out what is left of the `allowed` bytes while each lane works on a group that needs `group` bytes.

    It goes first to the group's graphs, and then to idle operators. If the graphs would not fit, neither gets any.
    """
    spare = allowed // lanes - group
    if spare < _GRAPH_MEMORY_FACTOR * group:
        return Room(kept=group)
    return Room(spare, kept=(1 + _GRAPH_MEMORY_FACTOR) * group, others=lanes * (spare - _GRAPH_MEMORY_FACTOR * group))


def _even_group_size(units: int, tiling: Tiling) -> int:
    """How many units to put in a group, so that the groups are about equal and each lane gets as many."""
    groups = ceil(units / tiling.items)
    if groups >= tiling.lanes:
        groups = ceil(groups / tiling.lanes) * tiling.lanes
    return ceil(units / groups)


def _boxes(batch: Shape, most: int) -> Iterator[Index]:
    """Cover the batch axes, in order, by boxes of at most so many items."""
    slices = []
    for axis, length in enumerate(batch):
        step = min(max(most // prod(batch[axis + 1 :]), 1), length)
        slices.append([slice(start, min(start + step, length)) for start in range(0, length, step)])
    return product(*slices)
