"""Run jobs whose inputs or outputs are in object stores: fetch a few, restore them as local files, and send them."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..io.atomic import OutputAppearedError
from ..io.sidecars import outdated_with, world_file_of
from ..methods.progress import OnProgress
from . import deviations, records
from .files import Batch
from .jobs import Job
from .mirror import Mirror
from .results import FileResult, failing_alone

Runner = Callable[[list[Job], OnProgress], Iterable[FileResult]]

_MOST_FILES = 48  # on the local disk at once,
_MOST_BYTES = 1 << 30  # unless one alone is larger
_FILES_IN_TRANSIT = 8


class _Staged(NamedTuple):
    """A job whose inputs have been fetched, unless its result is already final."""

    result: FileResult
    record: str
    standing: deviations.Standing | None  # None if it is not to be run
    fetched: list[Path]


def run_mirrored(
    batch: Batch, run: Runner, mirror: Mirror, stamps: dict[Job, dict[str, Any]], on_progress: OnProgress
) -> Iterator[FileResult]:
    """Yield the result of each job in `stamps`, which has the stamp of its input as that was listed."""
    done = 0

    def report(count: int, share: float) -> None:
        on_progress((done + share * count) / len(stamps))

    for bundle in _bundles(stamps):
        with ThreadPoolExecutor(_FILES_IN_TRANSIT) as pool:
            # Jobs that may share files, as a virtual raster does with its sources, are fetched in turn.
            each_of: Any = map if any(job.members for job in bundle) else pool.map
            staged = list(each_of(lambda job: _staged(batch, mirror, job, stamps[job]), bundle))
            to_run = [each.result.job for each in staged if each.standing]
            restored = iter(list(run(to_run, partial(report, len(bundle)))) if to_run else [])
            staged = [each._replace(result=next(restored)) if each.standing else each for each in staged]
            results = list(pool.map(partial(_delivered, batch, mirror), staged))
        mirror.discard(path for each in staged for path in each.fetched)
        yield from results
        done += len(bundle)


def _bundles(stamps: dict[Job, dict[str, Any]]) -> Iterator[list[Job]]:
    bundle: list[Job] = []
    size = 0
    for job, stamp in stamps.items():
        bundle.append(job)
        size += stamp.get("bytes", 0)
        if len(bundle) == _MOST_FILES or size >= _MOST_BYTES:
            yield bundle
            bundle = []
            size = 0
    if bundle:
        yield bundle


def _staged(batch: Batch, mirror: Mirror, job: Job, stamp: dict[str, Any]) -> _Staged:
    result = FileResult(job)
    record = records.record_for(stamp, batch.parameters)
    fetched = []
    with failing_alone(result):
        standing = deviations.standing_of(job, record, batch.overwrite, mirror)
        if standing.is_finished:
            result.status = "skipped"
        else:
            deviations.require_replaceable(standing.in_the_way, batch.overwrite)
            fetched = mirror.fetch(job.inputs)
            mirror.set_of(job.source)
            return _Staged(result, record, standing, fetched)
    return _Staged(result, record, None, fetched)


def _delivered(batch: Batch, mirror: Mirror, staged: _Staged) -> FileResult:
    """Send a job's outputs, in the order in which they would appear on a disk."""
    result, record, standing, _ = staged
    job = result.job
    if not (standing and mirror.is_mirrored(job.target)):
        return result
    outdated = outdated_with(job.target)
    sidecars = [*outdated, world_file_of(job.target)]
    with failing_alone(result):
        if not result.error:
            if standing.earlier_deviation:
                mirror.delete(standing.earlier_deviation)
            for sidecar in sidecars:
                if sidecar.exists():
                    mirror.upload(sidecar, may_replace=True)
                elif standing.in_the_way and sidecar in outdated:
                    mirror.delete(sidecar)
            try:
                mirror.upload(job.target, standing.may_replace)
            except OutputAppearedError:
                if not deviations.standing_of(job, record, batch.overwrite, mirror).is_finished:
                    raise
                result = FileResult(job, "skipped")
            for beside in filter(Path.exists, job.outputs[1:]):
                mirror.upload(beside, may_replace=True)
    mirror.discard([*job.outputs, *sidecars])
    return result
