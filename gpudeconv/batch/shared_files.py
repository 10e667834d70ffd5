"""Let a cluster's workers read and write the files themselves, where they see the same paths as the command.

With enough files, each worker takes whole ones. Of fewer, it takes tiles, which it reads from a Zarr store or from
uncompressed pixels, and writes if they are whole chunks of a Zarr store.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.types import Array, Shape
from ..execution.cluster import Cluster
from ..execution.driver import local_driver
from ..execution.executors import Inline
from ..execution.source import Index, Source
from ..io.arrays import RawArray
from ..io.atomic import hidden_beside
from ..methods.progress import OnProgress
from ..restoration.prepare import Block
from .files import Batch
from .jobs import Job
from .records import stamp_of
from .results import FileResult
from .sink import Sink, Written

_MOST_IN_A_TASK = 48  # files
_TASKS_EACH = 4  # for each worker, so that all finish about together


@dataclass(frozen=True)
class DiskProbe:
    """Tells whether a process sees the same files as the command."""

    mark: Path  # a file that the command has just made beside its outputs
    inputs: tuple[tuple[Path, dict[str, Any]], ...]  # one from each folder, with its stamp as the command saw it

    def is_seen(self) -> bool:
        with suppress(OSError):
            return self.mark.exists() and all(_brief_stamp(path) == stamp for path, stamp in self.inputs)
        return False


def _brief_stamp(path: Path) -> dict[str, Any]:
    """A store may have millions of chunks, so its metadata stands for it."""
    metadata = (path / name for name in ("zarr.json", ".zgroup", ".zarray"))
    return stamp_of(next((file for file in metadata if file.exists()), path))


@contextmanager
def _probe_for(jobs: list[Job]) -> Iterator[DiskProbe | None]:
    by_folder = {job.source.parent: job.source.absolute() for job in jobs if job.source.exists() and not job.slices}
    probe = None
    with ExitStack() as stack:
        with suppress(OSError):  # the files' own errors will say what is wrong
            mark = stack.enter_context(hidden_beside(jobs[0].target.absolute().with_name("mark")))
            mark.touch()
            probe = DiskProbe(mark, tuple((path, _brief_stamp(path)) for path in by_folder.values()))
        yield probe


def run_on_cluster(batch: Batch, jobs: list[Job], on_progress: OnProgress) -> Iterator[FileResult]:
    """`Batch.run`, with the pixels sent through this process only if they must be."""
    driver = batch.driver
    with _probe_for(jobs) as probe:
        if not (probe and isinstance(driver.executor, Cluster) and driver.executor.all_agree(probe.is_seen)):
            yield from batch.run(jobs, on_progress)
        elif len(jobs) >= driver.remote and len(jobs) > 1:
            yield from _by_files(batch, jobs, probe, on_progress)
        else:
            results = replace(batch, shared=partial(_shared, probe)).run(_absolute(jobs), on_progress)
            yield from (replace(result, job=job) for result, job in zip(results, jobs, strict=True))


def _absolute(jobs: list[Job]) -> list[Job]:
    return list(map(Job.absolute, jobs))


def _by_files(batch: Batch, jobs: list[Job], probe: DiskProbe, on_progress: OnProgress) -> Iterator[FileResult]:
    """Give each worker whole files. If one dies, Dask gives its files to another, which skips those that are done."""
    driver = batch.driver
    most_tasks = _TASKS_EACH * driver.remote
    size = max(min(_MOST_IN_A_TASK, len(jobs) // most_tasks), 1)
    sendable = replace(batch, driver=replace(driver, executor=Inline()))
    restore_there = partial(_restored_here, sendable, probe)
    bundles = (jobs[start : start + size] for start in range(0, len(jobs), size))
    tasks = ((bundle, driver.executor.submit(restore_there, _absolute(bundle))) for bundle in bundles)
    pending: deque[tuple[list[Job], Future[Any]]] = deque()
    done = 0
    try:
        while done < len(jobs):
            pending.extend(islice(tasks, most_tasks - len(pending)))
            bundle, task = pending.popleft()
            try:
                results = task.result() or list(batch.run(bundle, lambda share: None))
            except Exception as error:  # such as a file that kills each worker in turn
                results = [FileResult(job) for job in bundle]
                for result in results:
                    result.fail(error)
            yield from (replace(result, job=job) for job, result in zip(bundle, results))
            done += len(bundle)
            on_progress(done / len(jobs))
    finally:
        for _, task in pending:
            task.cancel()


def _restored_here(batch: Batch, probe: DiskProbe, jobs: list[Job]) -> list[FileResult] | None:
    """Restore files on a worker. None from one that has joined since the probe, and sees other paths."""
    if not probe.is_seen():
        return None
    budget = batch.driver.budget
    with local_driver(batch.driver.worker, budget.tile, budget.memory) as driver:
        return list(replace(batch, driver=driver).run(jobs, lambda share: None))


def _shared(probe: DiskProbe, source: Source, sink: Sink) -> Source:
    """A source that workers read and write themselves, as far as its arrays can be sent to them.

    Most cannot, since they hold open files or decoded pixels.
    """
    if source.bad is not None or source.deviations is not None:
        return source
    readable = isinstance(source.values, RawArray) or _is_zarr(source.values)
    writes = replace(sink) if _is_zarr(sink.target) else None
    return _SharedSource(**vars(source), probe=probe, readable=readable, sink=writes)


def _pieces_of(array: Any) -> Shape:
    """What Zarr writes whole."""
    return array.shards or array.chunks


def _is_zarr(array: Any) -> bool:
    return type(array).__module__.startswith("zarr.")


@dataclass(frozen=True, kw_only=True)
class _SharedSource(Source):
    """A source that workers read if it is `readable`, and whose result they write if it has a `sink`."""

    probe: DiskProbe
    readable: bool
    sink: Sink | None

    @property
    def chunks(self) -> Shape | None:
        return tuple(_pieces_of(self.sink.target)[axis] for axis in self.axes.spatial) if self.sink else None

    def unread(self, items: Index, pixels: Sequence[np.ndarray] | None = None) -> Block | Callable[[], Block]:
        if not self.readable:
            return self.block(items, pixels)
        return partial(_with_paths, self.probe, Source(self.values, self.axes).block, items, pixels)

    def store(self, index: Index) -> Callable[[Array], Written] | None:
        """Only for whole chunks, since two writers of one chunk would lose each other's part."""
        if self.sink is None:
            return None
        for part, side, length in zip(index, _pieces_of(self.sink.target), self.sink.target.shape):
            if part.start % side or (part.stop % side and part.stop < length):
                return None
        return partial(_with_paths, self.probe, _stored, Source(None, self.axes), self.sink, index)

    def arranged(self, block: Any, index: Index) -> Any:
        return block if isinstance(block, Written) else super().arranged(block, index)


def _with_paths(probe: DiskProbe, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function only where the files are. Zarr would read a missing store as empty, or make a new one."""
    if not probe.mark.exists():
        raise OSError("a worker has joined that does not see the same paths as the others")
    return function(*arguments)


def _stored(source: Source, sink: Sink, index: Index, block: Array) -> Written:
    return sink.stored(index, source.arranged(block, index))
