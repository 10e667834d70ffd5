"""Restore many files. Small ones go through the driver together, and one that fails stops no other."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from math import prod
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .. import io
from ..arrays.libraries import precision_of
from ..execution.driver import Driver, Image
from ..execution.source import Source
from ..execution.worker import Worker
from ..io.casting import cast
from ..io.picture import FileError, Index, Picture, Request
from ..methods.progress import OnProgress, Progress
from ..options import Settings
from ..psf.finding import Finding
from ..restoration.pipeline import Figures
from . import notes, records
from .file_layout import alpha_pieces, depth_of, pictures_in, source_of
from .jobs import Job

_MOST_OPEN, _SMALL_BYTES = 48, 1 << 20  # files at once, each with its output; and the size of a bundle of them


@dataclass
class FileResult:
    """What became of one file."""

    job: Job
    status: str = "restored"  # or skipped, or failed
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    figures: list[Figures] = field(default_factory=list)  # for each of its images
    findings: list[Finding] = field(default_factory=list)  # of each of their items' PSFs, unless it was given
    tiles: int | None = None
    clipped: int = 0
    seconds: float = 0.0  # its share, if it went through with others

    def fail(self, error: Exception) -> None:
        self.status, self.error, self.notes = "failed", notes.cause_of(error, self.job), []


def tally(results: list[FileResult]) -> dict[str, int]:
    return {status: sum(own.status == status for own in results) for status in ("restored", "skipped", "failed")}


@contextmanager
def _recorded(result: FileResult) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # decoders raise errors of many kinds, and none may stop the batch
        result.fail(error)


class _Stopped(BaseException):
    pass


class Written(NamedTuple):
    """How many values."""

    clipped: int = 0
    missing: int = 0
    valid: int = 0


@dataclass
class Sink:
    """Converts restored blocks to what the file holds, and counts what that costs."""

    target: Any
    dtype: np.dtype
    nodata: float | None
    written: Written = Written()  # noqa: RUF009 (a tuple)

    def restarted(self) -> Callable[[Index, Any], None]:
        self.written = Written()
        return self._write

    def stored(self, index: Index, values: np.ndarray) -> Written:
        missing = int(np.count_nonzero(np.isnan(values)))
        self.target[index], clipped = cast(values, self.dtype, self.nodata)
        return Written(clipped, missing, values.size - missing)

    def _write(self, index: Index, values: np.ndarray | Written) -> None:
        more = values if isinstance(values, Written) else self.stored(index, values)
        self.written = Written(*map(sum, zip(self.written, more)))


class _Opened(NamedTuple):
    """A file and its output, which appears when `stack` is closed without an error."""

    result: FileResult
    stack: ExitStack
    pictures: list[Picture]
    sinks: list[Sink]
    images: list[Image]
    drivers: list[Driver]  # for each
    stamp: dict[str, Any]  # of the input as it was opened
    said: list[str]  # by the writer


@dataclass(frozen=True)
class Batch:
    driver: Driver
    parameters: dict[str, Any]  # for the record
    axes: str | None
    dtype: str | None
    overwrite: bool
    deviations: np.ndarray | None = None  # a map of the noise, for every image
    shared: Callable[[Source, Sink], Source] | None = None  # gives workers their own way to a picture and its output
    found: Finding | None = None  # of the PSF, if that is frozen
    optics: Callable[[Picture], Finding] | None = None  # gives each picture's PSFs
    _latest: dict[str, Worker] = field(default_factory=dict)  # for its optics, which the next file is likely to share

    @property
    def settings(self) -> Settings:
        return self.driver.worker.settings

    def frozen_from(self, job: Job) -> "Batch":
        with io.reading(job.source, job.slices) as contents:
            picture = pictures_in(contents, self.axes, self.settings.rank, io.format_of(job.target))[0]
            driver, found = self._driver_for(picture)[0], None
            source = source_of(picture, driver.worker.settings, self.deviations)
            if not driver.worker.settings.is_settled:
                driver, found = driver.settled_on(source)
            known = driver.calibrate(source, precision_of(picture.values))
        return replace(self, driver=replace(self.driver if self.optics else driver, known=known), found=found)

    def _driver_for(self, picture: Picture) -> tuple[Driver, Finding | None]:
        if self.optics is None:
            return self.driver, None
        finding = self.optics(picture)
        if (worker := self._latest.get(key := f"{finding.detail} {picture.values.shape}")) is None:
            settings = self.settings.with_psfs(list(finding.psfs), 0)
            settings.require_rank()
            worker = self.driver.worker.under(replace(settings, refine_psf=self.settings.refine_psf))
            self._latest.clear()
            self._latest[key] = worker
        return replace(self.driver, worker=worker), finding

    def run(self, jobs: list[Job], report: OnProgress) -> Iterator[FileResult]:
        """More bundles are open than the driver can work on, so that reading and writing overlap its work."""
        sizes = [
            job.source.stat().st_size + 1 if os.path.isfile(job.source) and not job.members else 1 << 24 for job in jobs
        ]
        threads = self.driver.remote + 1 if self.driver.remote else self.driver.budget.feeders
        bundles = list(_bundles(sizes, max(min(_MOST_OPEN // threads, len(jobs) // max(self.driver.remote, 1)), 1)))
        weights = np.array([sum(sizes[bundle]) for bundle in bundles]) / sum(sizes)
        shares, stop, lock = np.zeros(len(bundles)), threading.Event(), threading.Lock()

        def attempt(number: int) -> list[FileResult]:
            own, results = jobs[bundles[number]], list[FileResult]()

            def progress(files: float) -> None:
                if stop.is_set():
                    raise _Stopped
                with lock:
                    shares[number] = (len(results) + files) / len(own)
                    report(float(weights @ shares))

            while len(results) < len(own):
                results += self._attempt(own[len(results) :], progress)
            progress(0)
            return results

        files = ThreadPoolExecutor(threads, "gpudeconv-file")
        try:
            for results in files.map(attempt, range(len(bundles))):
                yield from results
        finally:
            stop.set()
            files.shutdown(cancel_futures=True)

    def _attempt(self, jobs: list[Job], report: OnProgress) -> list[FileResult]:
        """As many of the first jobs as fill the driver's lanes. If they fail together, each is tried alone."""
        results: list[FileResult] = []
        opened: list[_Opened] = []
        started, room = perf_counter(), self.driver.budget.lanes * self.driver.budget.group_pixels
        try:
            with ExitStack() as unfinished:
                for job in jobs:
                    if sum(prod(own.values.shape) for file in opened for own in file.pictures) >= room:
                        break
                    results.append(result := FileResult(job))
                    with _recorded(result):
                        opened += self._open(result, unfinished)
                work = [pair for file in opened for pair in zip(file.drivers, file.images)]
                parts = Progress(lambda share: report(share * len(results)))
                for own in (list(run) for _, run in groupby(work, lambda pair: id(pair[0].worker))):
                    own[0][0].restore([image for _, image in own], parts.part(len(own) / len(work)).report)
                for file in reversed(opened):  # the readers' contexts must nest
                    with _recorded(file.result), file.stack:
                        self._finish(file)
                    file.result.notes += file.said * (not file.result.error)
        except Exception as error:
            if len(opened) > 1:
                return [self._attempt([result.job], lambda share: report(0))[0] for result in results]
            opened[0].result.fail(error)
        return [replace(result, seconds=(perf_counter() - started) / len(results)) for result in results]

    def _require_free(self, target: Path) -> None:
        if target.is_dir() and not any((target / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
            raise FileError(f"its output {target} is a folder that holds something else")
        if (target.exists() or target.is_symlink()) and not self.overwrite:
            raise FileError(
                f"its output {target} exists, and is not from this input with these settings; pass --overwrite"
            )

    def _open(self, result: FileResult, unfinished: ExitStack) -> list[_Opened]:
        """Nothing if the file is already finished."""
        job, kind = result.job, io.format_of(result.job.target)
        record = records.record_for(stamp := records.stamp_of(job.source, job.members), self.parameters)
        if job.target.exists() and records.is_finished(job.target, record, self.settings):
            result.status = "skipped"
            return []
        self._require_free(job.target)
        with ExitStack() as stack:
            contents, said = stack.enter_context(io.reading(job.source, job.slices)), list[str]()
            pictures = pictures_in(contents, self.axes, self.settings.rank, kind)
            drivers, modelled = zip(*map(self._driver_for, pictures))
            sources = [source_of(own, each.worker.settings, self.deviations) for own, each in zip(pictures, drivers)]
            result.findings = list(filter(None, modelled))
            dtypes = [self._output_type(picture, kind) for picture in pictures]
            targets = stack.enter_context(io.writing(job.target, Request(pictures, dtypes, record, said)))
            sinks = list(map(Sink, targets, dtypes, (_nodata_in(kind, own) for own in pictures)))
            working = [np.dtype(float) if self.dtype == "float64" else precision_of(p.values) for p in pictures]
            sources = list(map(self.shared, sources, sinks)) if self.shared else sources
            images = list(map(Image, sources, working, (sink.restarted for sink in sinks)))
            return [
                _Opened(
                    result,
                    unfinished.enter_context(stack.pop_all()),
                    pictures,
                    sinks,
                    images,
                    list(drivers),
                    stamp,
                    said,
                )
            ]

    def _finish(self, file: _Opened) -> None:
        result, _, pictures, sinks, images, *_ = file
        for picture, sink in zip(pictures, sinks):
            if picture.has_alpha:
                _copy_alpha(picture, sink)
        if records.stamp_of(result.job.source, result.job.members) != file.stamp:
            raise FileError("it changed while it was being read; run again once it is complete")
        if not any(sink.written.valid for sink in sinks):
            raise FileError("it has no valid pixel")
        result.clipped = sum(sink.written.clipped for sink in sinks)
        if result.clipped:
            result.notes.append(f"{result.clipped} values were clipped to fit {sinks[0].dtype}")
        if zeroed := sum(sink.written.missing for sink in sinks if sink.nodata is None and sink.dtype.kind != "f"):
            result.notes.append(f"{zeroed} missing values were written as 0")
        result.figures, result.tiles = [image.figures for image in images], max(image.tiles for image in images)
        found = [self.found] if self.found else [own for image in images for own in image.findings]
        by_slice = bool(self.settings.search and not self.optics and self.settings.rank == 2)
        told = (
            *notes.of_findings(result.findings, False),
            *notes.of_findings(found, self.found is not None),
            *notes.of_figures(result.figures, self.settings),
            *notes.of_pictures(pictures, result.job.target, by_slice),
        )
        result.findings, result.notes = found or result.findings, [*result.notes, *dict.fromkeys(told)]

    def _output_type(self, picture: Picture, kind: str | None) -> np.dtype:
        """Floats, unless the format has none; then the input's own type, since values are never rescaled."""
        stored = picture.values.dtype
        if self.dtype or kind not in ("png", "jpeg"):
            return np.dtype(self.dtype or np.float32)
        if stored.kind not in "bu" or stored.itemsize > (2 if kind == "png" else 1):
            raise FileError(
                f"{kind.upper()} cannot hold its {stored.name} values; write a TIFF, or pass --dtype uint8 to clip them"
            )
        return np.dtype(f"u{stored.itemsize}")


def _nodata_in(kind: str | None, picture: Picture) -> float | None:
    """The marker, if the output says that it is one."""
    return picture.nodata if (picture.map_tags and kind == "tiff") or picture.format == kind == "zarr" else None


def settings_for(first: Job, settings: Settings, axes: str | None) -> Settings:
    """Beads are looked for in depth if the first file is a stack."""
    if settings.search is None:
        return settings
    rank = 2
    if settings.search.kind == "beads":
        with (
            suppress(Exception),
            io.reading(first.source, first.slices) as contents,
        ):  # its own turn will say what is wrong with it
            rank += depth_of(pictures_in(contents, axes, 3)[0]) > 1
    return settings.for_search(rank)


def _bundles(sizes: list[int], most: int) -> Iterator[slice]:
    """Runs of small files, and each large one alone."""
    start = 0
    for stop in range(1, len(sizes) + 1):
        if stop in (len(sizes), start + most) or sum(sizes[start : stop + 1]) > _SMALL_BYTES:
            yield slice(start, start := stop)


def _copy_alpha(picture: Picture, sink: Sink) -> None:
    """Unchanged, except between integer types, where opaque must stay opaque."""
    stored = picture.values.dtype
    factor = np.iinfo(sink.dtype).max / np.iinfo(stored).max if stored.kind == sink.dtype.kind == "u" else 1
    for index in alpha_pieces(picture):
        sink.target[index] = cast(np.asarray(picture.values[index], np.float32) * factor, sink.dtype)[0]
