"""Restore many files. Small ones go through the driver together, and one that fails stops no other."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from math import prod
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .. import io
from ..arrays.libraries import precision_of
from ..execution.attempt import Image, Outcome
from ..execution.driver import Driver, Frozen
from ..execution.source import Source
from ..io.casting import cast
from ..io.picture import FileError, Index, Picture, Request
from ..methods.progress import OnProgress
from ..options import Options
from ..psf.finding import Finding
from ..restoration.report import Report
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
    report: Report | None = None  # of all its images, if it was restored
    tiles: int | None = None
    clipped: int = 0
    seconds: float = 0.0  # its share, if it went through with others

    def fail(self, error: Exception) -> None:
        self.status, self.error, self.notes = "failed", notes.cause_of(error, self.job), []
        self.report = None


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
    modelled: list[Finding | None]  # the PSFs of each, if they come from its optics
    stamp: dict[str, Any]  # of the input as it was opened
    said: list[str]  # by the writer


@dataclass(frozen=True)
class Batch:
    driver: Driver
    options: Options
    parameters: dict[str, Any]  # for the record
    axes: str | None
    dtype: str | None
    overwrite: bool
    deviations: np.ndarray | None = None  # a map of the noise, for every image
    shared: Callable[[Source, Sink], Source] | None = None  # gives workers their own way to a picture and its output
    frozen: Frozen | None = None
    optics: Callable[[Picture], Finding] | None = None  # gives each picture's PSFs

    def frozen_from(self, job: Job) -> "Batch":
        """With all that is estimated from a file's first image. Optics still give each file PSFs of its own."""
        with io.reading(job.source, job.slices) as contents:
            picture = pictures_in(contents, self.axes, self.options.rank, io.format_of(job.target))[0]
            options = self._options_under(self.optics and self.optics(picture))
            source = source_of(picture, options, self.deviations)
            frozen = self.driver.frozen_on(source, options, precision_of(picture.values))
        if self.optics:
            return replace(self, frozen=frozen._replace(finding=None))
        return replace(self, options=frozen.options, frozen=frozen)

    def _options_under(self, modelled: Finding | None) -> Options:
        """The batch's options, with the PSFs that were modelled from a picture's optics if there are any."""
        if modelled is None:
            return self.options
        options = self.options.with_psfs(modelled.psfs)
        options.require_rank()
        return options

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
            for bundle in [files.submit(attempt, number) for number in range(len(bundles))]:
                yield from _awaited(bundle)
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
                images = [image for file in opened for image in file.images]
                outcomes = iter(self.driver.restore(images, lambda share: report(share * len(results))))
                by_file = [list(islice(outcomes, len(file.images))) for file in opened]
                for file, of_file in reversed(list(zip(opened, by_file))):  # the readers' contexts must nest
                    with _recorded(file.result), file.stack:
                        self._finish(file, of_file)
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
        if job.target.exists() and records.is_finished(job.target, record):
            result.status = "skipped"
            return []
        self._require_free(job.target)
        with ExitStack() as stack:
            contents, said = stack.enter_context(io.reading(job.source, job.slices)), list[str]()
            pictures = pictures_in(contents, self.axes, self.options.rank, kind)
            modelled = [self.optics and self.optics(picture) for picture in pictures]
            options = list(map(self._options_under, modelled))
            sources = [source_of(picture, each, self.deviations) for picture, each in zip(pictures, options)]
            dtypes = [self._output_type(picture, kind) for picture in pictures]
            targets = stack.enter_context(io.writing(job.target, Request(pictures, dtypes, record, said)))
            sinks = list(map(Sink, targets, dtypes, (_nodata_in(kind, own) for own in pictures)))
            working = [np.dtype(float) if self.dtype == "float64" else precision_of(p.values) for p in pictures]
            sources = list(map(self.shared, sources, sinks)) if self.shared else sources
            images = [
                Image(source, each, dtype, sink.restarted, self.frozen and self.frozen.estimates)
                for source, each, dtype, sink in zip(sources, options, working, sinks)
            ]
            return [
                _Opened(
                    result,
                    unfinished.enter_context(stack.pop_all()),
                    pictures,
                    sinks,
                    images,
                    modelled,
                    stamp,
                    said,
                )
            ]

    def _finish(self, file: _Opened, outcomes: list[Outcome]) -> None:
        result, pictures, sinks = file.result, file.pictures, file.sinks
        report = self._report_of(outcomes, file.modelled)
        if report.diverged:
            raise FileError(str(report.fit_warnings[0]))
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
        result.report = report
        result.tiles = max(outcome.tiles for outcome in outcomes)
        by_slice = bool(self.options.search and not self.optics and self.options.rank == 2)
        # A frozen PSF is told of once, and again only where it leaves a file as it is.
        is_told = self.frozen and self.frozen.finding and self.frozen.finding.psfs
        told = (
            *notes.of_findings([finding for finding in file.modelled if finding]),
            *notes.of_findings(() if is_told else report.findings),
            *notes.of_report(report, self.options),
            *notes.of_pictures(pictures, result.job.target, by_slice),
        )
        result.notes += dict.fromkeys(told)

    def _report_of(self, outcomes: list[Outcome], modelled: list[Finding | None]) -> Report:
        frozen = self.frozen and self.frozen.finding
        images = []
        for outcome, from_optics in zip(outcomes, modelled):
            assert outcome.reports is not None
            shared = frozen or from_optics
            images.append((outcome.reports, outcome.findings or ([shared] if shared else [])))
        return Report.of(images)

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


def options_for(first: Job, options: Options, axes: str | None) -> Options:
    """Beads are looked for in depth if the first file is a stack."""
    if options.search is None:
        return options
    rank = 2
    if options.search.kind == "beads":
        with (
            suppress(Exception),
            io.reading(first.source, first.slices) as contents,
        ):  # its own turn will say what is wrong with it
            rank += depth_of(pictures_in(contents, axes, 3)[0]) > 1
    return options.searching_in(rank)


def _awaited(bundle: Future[list[FileResult]]) -> list[FileResult]:
    """A signal that another thread took is only handled once this one runs again, so it wakes now and then."""
    while not wait([bundle], timeout=0.1).done:
        pass
    return bundle.result()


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
