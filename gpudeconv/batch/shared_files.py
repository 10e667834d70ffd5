"""Let a cluster's workers read and write the files themselves, where they see the same paths as the command.

With enough files, each worker takes whole ones. Of fewer, it takes tiles, which it reads from a Zarr store or from
uncompressed pixels, and writes if they are whole chunks of a Zarr store.
"""

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.types import Array, Shape
from ..execution.cluster import Cluster
from ..execution.driver import Driver, local_driver
from ..execution.executors import Inline
from ..execution.source import Index, Source
from ..io.arrays import RawArray
from ..io.atomic import remove_partials
from ..methods.progress import OnProgress
from ..restoration.prepare import Block
from .files import Batch, FileResult, Sink, Written
from .jobs import Job
from .records import stamp_of

_MOST_IN_A_TASK, _TASKS_EACH = 48, 4  # files; and tasks for each worker, so that all finish about together


@dataclass(frozen=True)
class Witness:
    """A file that the command has just made beside its outputs, and inputs as the command sees them."""

    mark: Path
    inputs: tuple[tuple[Path, dict[str, Any]], ...]

    def is_seen(self) -> bool:
        with suppress(OSError):
            return self.mark.exists() and all(_brief_stamp(path) == stamp for path, stamp in self.inputs)
        return False


def _brief_stamp(path: Path) -> dict[str, Any]:
    """A store may have millions of chunks."""
    return stamp_of(
        next((own for own in (path / "zarr.json", path / ".zgroup", path / ".zarray") if own.exists()), path)
    )


@contextmanager
def _witness(jobs: list[Job]) -> Iterator[Witness | None]:
    mark = jobs[0].target.absolute().with_name(f".gpudeconv-part-{os.getpid()}-{uuid.uuid4().hex}")
    witness, sources = (
        None,
        {job.source.parent: job.source.absolute() for job in jobs if job.source.exists() and not job.slices},
    )
    with suppress(OSError):  # the files' own errors will say what is wrong
        mark.parent.mkdir(parents=True, exist_ok=True)
        mark.touch()
        witness = Witness(mark, tuple((path, _brief_stamp(path)) for path in sources.values()))
    try:
        yield witness
    finally:
        with suppress(OSError):
            mark.unlink()


def run_on_cluster(batch: Batch, jobs: list[Job], report: OnProgress) -> Iterator[FileResult]:
    """`Batch.run`, with the pixels sent through this process only if they must be."""
    driver = batch.driver
    with _witness(jobs) as witness:
        if not (witness and isinstance(driver.executor, Cluster) and driver.executor.all_agree(witness.is_seen)):
            yield from batch.run(jobs, report)
        elif len(jobs) >= driver.remote and len(jobs) > 1:
            yield from _by_files(batch, jobs, witness, report)
            remove_partials([job.target for job in jobs])
        else:
            results = replace(batch, shared=partial(_shared, witness)).run(_absolute(jobs), report)
            yield from (replace(result, job=job) for result, job in zip(results, jobs, strict=True))


def _absolute(jobs: list[Job]) -> list[Job]:
    return list(map(Job.absolute, jobs))


def _by_files(batch: Batch, jobs: list[Job], witness: Witness, report: OnProgress) -> Iterator[FileResult]:
    """If a worker dies, Dask gives its files to another, which skips those that are finished."""
    driver, done = batch.driver, 0
    size = max(min(_MOST_IN_A_TASK, len(jobs) // (_TASKS_EACH * driver.remote)), 1)
    there = partial(_restored_here, replace(batch, driver=replace(driver, executor=Inline())), witness)
    bundles = (jobs[start : start + size] for start in range(0, len(jobs), size))
    tasks = ((own, driver.executor.submit(there, _absolute(own))) for own in bundles)
    pending: deque[tuple[list[Job], Future[Any]]] = deque()
    try:
        while done < len(jobs):
            pending.extend(islice(tasks, _TASKS_EACH * driver.remote - len(pending)))
            own, task = pending.popleft()
            try:
                results = task.result() or list(batch.run(own, lambda share: None))
            except Exception as error:  # such as a file that kills each worker in turn
                results = [FileResult(job) for job in own]
                for result in results:
                    result.fail(error)
            yield from (replace(result, job=job) for job, result in zip(own, results))
            report((done := done + len(own)) / len(jobs))
    finally:
        for _, task in pending:
            task.cancel()


def _restored_here(batch: Batch, witness: Witness, jobs: list[Job]) -> list[FileResult] | None:
    """None from a worker that has joined since, and sees other paths."""
    if not witness.is_seen():
        return None
    far: Driver = batch.driver
    with local_driver(far.worker, far.budget.tile, far.budget.memory) as driver:
        return list(replace(batch, driver=driver).run(jobs, lambda share: None))


def _shared(witness: Witness, source: Source, sink: Sink) -> Source:
    """Other arrays hold open files or decoded pixels, and cannot be sent."""
    if source.bad is not None or source.deviations is not None:
        return source
    readable = isinstance(source.values, RawArray) or _is_zarr(source.values)
    writes = replace(sink) if _is_zarr(sink.target) else None
    return _SharedSource(**vars(source), witness=witness, readable=readable, sink=writes)


def _pieces_of(array: Any) -> Shape:
    """What Zarr writes whole."""
    return array.shards or array.chunks


def _is_zarr(array: Any) -> bool:
    return type(array).__module__.startswith("zarr.")


@dataclass(frozen=True, kw_only=True)
class _SharedSource(Source):
    witness: Witness
    readable: bool
    sink: Sink | None

    @property
    def chunks(self) -> Shape | None:
        return tuple(_pieces_of(self.sink.target)[axis] for axis in self.axes.spatial) if self.sink else None

    def unread(self, items: Index, pixels: Sequence[np.ndarray] | None = None) -> Block | Callable[[], Block]:
        if not self.readable:
            return self.block(items, pixels)
        return partial(_with_paths, self.witness, Source(self.values, self.axes).block, items, pixels)

    def store(self, index: Index) -> Callable[[Array], Written] | None:
        """Zarr writes a chunk whole or not at all, but two writers of one chunk would lose each other's part."""
        if self.sink is None:
            return None
        ends = zip(index, _pieces_of(self.sink.target), self.sink.target.shape)
        if any(part.start % side or (part.stop % side and part.stop < n) for part, side, n in ends):
            return None
        return partial(_with_paths, self.witness, _stored, Source(None, self.axes), self.sink, index)

    def arranged(self, block: Array, index: Index) -> Array:
        return block if isinstance(block, Written) else super().arranged(block, index)


def _with_paths(witness: Witness, function: Callable[..., Any], *arguments: Any) -> Any:
    """Zarr would read a store that is not there as empty, and make one to write to."""
    if not witness.mark.exists():
        raise OSError("a worker has joined that does not see the same paths as the others")
    return function(*arguments)


def _stored(source: Source, sink: Sink, index: Index, block: Array) -> Written:
    return sink.stored(index, source.arranged(block, index))
