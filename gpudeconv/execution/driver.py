"""The one driver: cut images into pieces, hand those to an executor in groups, and write what comes back.

Arrays, files and Dask arrays differ only in their source, their writer and their executor.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, product
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends import backend_class
from ..errors import UsageError
from ..estimation.calibration import Calibration
from ..estimation.limits import Census
from ..methods.progress import OnProgress, Progress
from ..psf.finding import Finding
from ..restoration.pipeline import Figures, Restored
from ..restoration.prepare import Block
from .choice import default_backend
from .executors import Gate, Inline, Lanes
from .finding import settled
from .source import Index, Source
from .tiles import Budget, Plan, Tile, is_out_of_memory, plan_work
from .worker import Piece, Room, Task, Worker, release_memory

_RECORDINGS = 2  # times a group's own memory: about what its graphs hold


@dataclass
class Image:
    """Something to restore, and afterwards what is to be reported of it."""

    source: Source
    dtype: np.dtype  # to work in
    start_writing: Callable[[], Callable[[Index, Array], None]]  # called again if the image must be started again
    tiles: int = 1  # in each item
    parts: list[Figures] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)  # of each item's PSF, unless it was known
    only: Index = ()  # the one item that is to be restored, if not all

    def runs(self, most: int) -> Iterator[Index]:
        """Along any axes that `only` does not name, such as a thin stack's slices, all are taken."""
        return ((*self.only, *rest) for rest in _runs(self.source.axes.batch[len(self.only) :], most))

    @property
    def items(self) -> int:
        return prod(self.source.axes.batch[len(self.only) :])

    @property
    def figures(self) -> Figures:
        return self.parts[0] if len(self.parts) == 1 else Figures(*map(np.concatenate, zip(*self.parts)))


@dataclass(frozen=True)
class Driver:
    worker: Worker
    executor: Executor
    budget: Budget
    known: Calibration | None = None  # frozen from another image
    remote: int = 0  # how many tasks the executor runs at once, if it runs them elsewhere
    gradients: bool = False
    lazy: bool = False  # whether the work is done only after this driver has returned
    gate: Gate = field(default_factory=Gate)

    def restore(self, images: list[Image], report: OnProgress | None) -> None:
        """Images of one shape go together."""
        if not self.worker.settings.is_settled:
            return self._restore_each(images, Progress(report))
        alike: dict[tuple[Any, ...], list[Image]] = {}
        for image in images:
            axes = image.source.axes
            kind = axes.restored, axes.channels, image.dtype, image.source.encoding, image.source.deviations is None
            alike.setdefault(kind, []).append(image)
        progress = Progress(report)
        for own in alike.values():
            self._restore_alike(own, progress.part(len(own) / len(images)).report)

    def _restore_each(self, images: list[Image], progress: Progress) -> None:
        """Each item under its own PSF."""
        for image in images:
            image.parts, image.findings, write = [], [], image.start_writing()
            for item in image.runs(1):
                driver, finding = self.settled_on(image.source, item)
                own = Image(image.source, image.dtype, partial(_itself, write), only=item)
                driver.restore([own], progress.part(1 / (len(images) * image.items)).report)
                image.tiles, image.parts, image.findings = (
                    own.tiles,
                    image.parts + own.parts,
                    [*image.findings, finding],
                )

    def settled_on(self, source: Source, item: Index | None = None) -> tuple["Driver", Finding]:
        """A driver with the PSFs that an item shows, by default the first. They are found in this process."""
        worker, item = self.worker, next(_runs(source.axes.batch, 1)) if item is None else item
        place = (None, None) if self.remote else (worker.backend, worker.device)
        settings, finding = self.gate.call(1 / self.budget.lanes, settled, source, item, worker.settings, *place)
        return replace(self, worker=worker.under(settings)), finding

    def _restore_alike(self, images: list[Image], report: OnProgress | None) -> None:
        """If memory runs out, start again with smaller groups, and then with smaller tiles."""
        attempt = _Pass(self._for(images), images, report)
        try:
            return attempt.run()
        except (MemoryError, RuntimeError) as error:
            if self.gradients or not is_out_of_memory(error):
                raise
        release_memory()
        budget = replace(self.budget, memory=attempt.plan.memory(attempt.most) * 2 // 3)
        replace(attempt.driver, budget=budget)._restore_alike(images, report)

    def _for(self, images: list[Image]) -> "Driver":
        """If they are stacks that are too thin, their slices become items."""
        if not (settings := self.worker.settings.for_thin_stack(images[0].source.axes.restored)):
            return self
        for image in images:
            axes = image.source.axes
            image.source = replace(image.source, axes=replace(axes, spatial=axes.spatial[1:]))
        return replace(self, worker=replace(self.worker, settings=settings))

    def calibrate(self, source: Source, dtype: np.dtype) -> Calibration:
        """Everything that is estimated and settled for the first item of an image."""
        images = [Image(source, dtype, lambda: lambda index, values: None)]
        attempt, source = _Pass(self._for(images), images, None), images[0].source
        return attempt.lead(source, next(_runs(source.axes.batch, 1)))[1].result()[0].calibration


def _itself(write: Any) -> Any:
    return write


@contextmanager
def local_driver(worker: Worker, tile: int | None, max_memory: int | None, **options: Any) -> Iterator[Driver]:
    """On threads of this process."""
    name = worker.backend or default_backend()
    worker = replace(worker, backend=name, device=backend_class(name).placed(worker.device))
    budget = Budget.here(name, worker.device, tile, max_memory)
    threads = Lanes(budget.lanes)
    try:
        yield Driver(worker, threads, budget, **options)
    finally:
        threads.shutdown(cancel_futures=True)


class _Part(NamedTuple):
    """Where a piece goes, and whether its figures stand for its items."""

    image: int
    items: Index
    tile: Tile = ()
    leads: bool = True

    @property
    def size(self) -> int:
        return prod(part.stop - part.start for part in self.items)


class _Pass:
    """One attempt at images of one shape. Its unit is an item, or a tile of one."""

    def __init__(self, driver: Driver, images: list[Image], report: OnProgress | None) -> None:
        self.driver, self.images, self.report, self.done = driver, images, report, 0
        axes, dtype, known = images[0].source.axes, images[0].dtype, driver.known
        self.known = known if known and len(known.noise_std) == axes.channels else None
        settings = driver.worker.settings
        self.plan = plan = plan_work(
            axes.restored, axes.channels, dtype.itemsize, settings, driver.budget, images[0].source.chunks
        )
        if plan.tiles and driver.gradients:
            raise UsageError("gradients do not pass through tiles; drop tile, raise max_memory or detach the tensors")
        on_device, encoding = images[0].source.on_device, images[0].source.encoding
        self.total = sum(image.items for image in images) * (len(plan.tiles) or 1)
        self.varies = bool(plan.tiles and settings.fields)  # each tile then has a blur of its own
        self.most = 1 if self.varies else _group_size(self.total, plan)
        room = _room_beside(plan.memory(self.most), driver.budget.memory, plan.lanes)
        self.task = Task(plan.window, dtype, plan.at_once, bool(plan.tiles), on_device, encoding, driver.lazy, room)
        # Threads pay only where there is other work to overlap: more groups, or reading and writing.
        serial = plan.lanes == 1 and not plan.tiles and isinstance(images[0].source.values, np.ndarray)
        self.inline = not driver.remote and (self.task.on_device or serial or self.most == self.total)
        self.ahead = 0 if self.inline else driver.remote + plan.lanes  # calls that are submitted beyond the awaited one

    def run(self) -> None:
        writers = [image.start_writing() for image in self.images]
        for image in self.images:
            image.tiles, image.parts = len(self.plan.tiles) or 1, []
        pending: deque[tuple[list[_Part], Future[Any]]] = deque()
        groups = self._groups()
        try:
            while self.done < self.total:
                pending.extend(islice(groups, self.ahead + 1 - len(pending)))
                self._write(writers, *pending.popleft())
        finally:
            for _, work in pending:
                work.cancel()

    def _write(self, writers: list[Callable[[Index, Array], None]], parts: list[_Part], work: Future[Any]) -> None:
        for number, part in enumerate(parts):
            image, restored = self.images[part.image], work.result()[number]
            index = image.source.axes.index(part.items, tuple(span.core for span in part.tile))
            writers[part.image](index, image.source.arranged(restored.values, index))
            if not self.driver.lazy:
                image.parts.append(restored.figures if part.leads else image.parts.pop().with_tile(restored.figures))
            self.done += part.size
            if self.report:
                self.report(self.done / self.total)

    def _groups(self) -> Iterator[tuple[list[_Part], Future[Any]]]:
        """Read each group and submit it."""
        parts: list[_Part] = []
        pieces: list[Piece] = []
        size = 0
        for part, piece in self._pieces():
            if isinstance(piece, Future):
                yield [part], piece
                continue
            parts.append(part)
            pieces.append(piece)
            size += part.size
            if size + part.size > self.most:  # another like the last would not fit
                yield parts, self._submit(pieces, size, part.tile)
                parts, pieces, size = [], [], 0
        if parts:
            yield parts, self._submit(pieces, size)

    def _pieces(self) -> Iterator[tuple[_Part, Piece | Future[Any]]]:
        """Each part with its piece, or with its future if it had to be restored ahead of the others."""
        tiles = self.plan.tiles
        for number, (image, source) in enumerate((image, image.source) for image in self.images):
            for items in image.runs(1 if tiles else self.most):
                if not tiles:
                    yield _Part(number, items), source.piece(items, (), None, self.known)
                    continue
                first, work, limits = self.lead(source, items)
                shared = limits, self.known or work.result()[0].calibration
                yield _Part(number, items, tiles[first]), work
                for tile in (*tiles[:first], *tiles[first + 1 :]):
                    yield _Part(number, items, tile, leads=False), source.piece(items, tile, *shared)

    def lead(self, source: Source, item: Index) -> tuple[int, Future[list[Restored]], Any]:
        """Submit the tile that settles the rest of an item. Returns its number, its future and the limits."""
        tiles, settings, dtype = self.plan.tiles, self.driver.worker.settings, self.task.dtype
        if not tiles:
            return 0, self._submit([Piece(source.block(item, list(map(np.arange, self.plan.window))))]), None
        limits = source.limits(item, tiles, settings, self._censuses)
        first, calibration = (0, self.known) if self.known else source.survey(item, tiles, settings, dtype, limits)
        return first, self._submit([source.piece(item, tiles[first], limits, calibration)], 1, tiles[first]), limits

    def _censuses(self, blocks: Iterable[Block | Callable[[], Block]]) -> list[Census]:
        """As many blocks are under way at once as tiles will be."""
        pending: deque[Future[Census]] = deque()
        counted = []
        for block in blocks:
            pending.append(self._submit_census(block))
            if len(pending) > self.ahead:
                counted.append(pending.popleft().result())
        return counted + [work.result() for work in pending]

    def _submit_census(self, block: Block | Callable[[], Block]) -> Future[Census]:
        driver, task = self.driver, self._task_for(self.plan.tiles[0])
        if driver.lazy or (driver.remote and callable(block)):
            return driver.executor.submit(driver.worker.census, task, block)
        if driver.remote:  # sending it would take longer than counting it
            return Inline().submit(replace(driver.worker, backend="numpy").census, task, block)
        share = max(self.plan.memory(1) / driver.budget.memory, 1 / self.plan.lanes)
        executor = Inline() if self.inline else driver.executor
        return executor.submit(driver.gate.call, share, driver.worker.census, task, block)

    def _task_for(self, tile: Tile) -> Task:
        return self.task._replace(start=tuple(int(span.pixels[0]) for span in tile)) if self.varies else self.task

    def _submit(self, pieces: list[Piece], size: int = 1, tile: Tile = ()) -> Future[list[Restored]]:
        task = self._task_for(tile)
        driver, plan, call = self.driver, self.plan, (self.driver.worker.restore, task, pieces)
        share = plan.memory(size) / driver.budget.memory
        if driver.lazy:  # on a CPU, Dask's own threads are the lanes
            share = max(share, 1 / plan.lanes) if driver.budget.streams > 1 else share
            return driver.executor.submit(driver.worker.restore_unattended, share, task, pieces)
        if driver.remote:
            return driver.executor.submit(*call)
        share = max(share, 1 / plan.lanes)
        if not self.inline:
            return driver.executor.submit(driver.gate.call, share, *call)
        report = None if plan.tiles else self.report
        progress = [lambda done: report((self.done + size * done) / self.total)] if report else []
        return Inline().submit(driver.gate.call, share, *call, *progress)


def _room_beside(group: int, allowed: int, lanes: int) -> Room:
    """What is left of the `allowed` bytes while each lane works on a `group` of so many."""
    spare = allowed // lanes - group
    if spare < _RECORDINGS * group:
        return Room(kept=group)
    return Room(spare, kept=(1 + _RECORDINGS) * group, other_shapes=lanes * (spare - _RECORDINGS * group))


def _group_size(units: int, plan: Plan) -> int:
    """As many groups for each lane, and all about as large."""
    groups = ceil(units / plan.items)
    return ceil(units / (groups if groups < plan.lanes else ceil(groups / plan.lanes) * plan.lanes))


def _runs(batch: Shape, most: int) -> Iterator[Index]:
    """Cover the batch axes, in order, by boxes of at most so many items."""
    steps = [min(max(most // prod(batch[axis + 1 :]), 1), n) for axis, n in enumerate(batch)]
    return product(*([slice(at, min(at + step, n)) for at in range(0, n, step)] for n, step in zip(batch, steps)))
