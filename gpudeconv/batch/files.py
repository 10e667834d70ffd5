"""Restore many files. Small ones go through the driver together, and one that fails stops no other."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import islice
from math import prod
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .. import io
from ..arrays.libraries import precision_of
from ..execution.attempt import Deviation, Image, Outcome
from ..execution.driver import Driver, Frozen
from ..execution.source import Source
from ..frames.exposures import Exposure
from ..io.arrays import WHOLE_COPIES, decoding_within, require_memory
from ..io.atomic import OutputAppearedError
from ..io.picture import Contents, FileError, Layout, Picture, Request
from ..methods.progress import OnProgress, Progress
from ..options import Options
from ..psf.finding import Finding
from ..psf.from_optics import Modeller
from ..restoration.report import Report
from . import deviations, notes, records, transmitted
from .combining import Burst
from .file_layout import depth_of, modelled_for, options_of, pictures_in, source_of
from .jobs import Job
from .results import FileResult, failing_alone
from .sink import Sink, output_type, scale_for

_MOST_OPEN = 48  # files at once, each with its output
_BYTES_A_VALUE = 2  # of a usual file; a bundle has about as many files as fill the driver's lanes
_FOLDER_BYTES = 1 << 24  # what an image in many files is taken to hold
_WAKING = 0.1  # seconds between the main thread's looks for a signal


class _Stopped(BaseException):
    """Unwinds a thread's work, once the batch has ended without it."""


class _Part(NamedTuple):
    """One picture of a file, on its way to the output."""

    picture: Picture
    modelled: Finding | None  # its PSFs, if they come from its optics
    image: Image
    sink: Sink
    exposures: Sequence[Exposure] = ()  # if it is the first of several frames


class _Opened(NamedTuple):
    """A file and its output, which appears when `stack` is closed without an error."""

    result: FileResult
    stack: ExitStack
    parts: list[_Part]
    stamp: dict[str, Any]  # of the input as it was opened
    writers_notes: list[str]  # complete once the output is closed

    @property
    def values(self) -> int:
        return sum(prod(part.picture.values.shape) for part in self.parts)


@dataclass(frozen=True)
class Batch:
    """How the files of one command are restored."""

    driver: Driver
    options: Options
    parameters: dict[str, Any]  # for the record
    axes: str | None = None
    dtype: str | None = None  # of the outputs
    overwrite: bool = False
    noise_map: np.ndarray | None = None  # for every image
    optics: Modeller | None = None  # gives each picture's PSFs
    layout: Layout = Layout()  # noqa: RUF009
    max_memory: int | None = None  # bytes, if that was stated
    frozen: Frozen | None = None
    shared: Callable[[Source, Sink], Source] | None = None  # gives workers their own way to a picture and its output

    def frozen_from(self, job: Job) -> "Batch":
        """With all that is estimated from a file's first image. Optics still give each file PSFs of its own."""
        with io.reading(job.source, job.slices) as contents:
            pictures = pictures_in(contents, self.axes, self.options.rank, io.format_of(job.target), self.optics)
            picture = next((picture for picture in pictures if picture.restored_channels), pictures[0])
            options = options_of(picture, self.options, modelled_for(picture, self.options, self.optics))
            source = source_of(picture, options, self.noise_map)
            frozen = self.driver.frozen_on(source, options, precision_of(picture.values))
        if self.optics and (self.options.search or not self.options.refine_psf):
            return replace(self, frozen=frozen._replace(finding=None))
        return replace(self, options=frozen.options, frozen=frozen, optics=None)

    def run(self, jobs: list[Job], on_progress: OnProgress) -> Iterator[FileResult]:
        """Restore the files, and yield their results in order.

        Each of several threads takes a bundle of files. There are more than the driver can work on at once, so that
        reading and writing overlap its work.
        """
        remote = self.driver.remote
        threads = remote + 1 if remote else self.driver.budget.feeders
        if self.max_memory and not remote and any(io.is_held_whole(job.source, job.target) for job in jobs):
            threads = 1
        sizes = list(map(_size_of, jobs))
        most_in_a_bundle = max(min(_MOST_OPEN // threads, len(jobs) // max(remote, 1)), 1)
        bundles = list(_bundles(sizes, most_in_a_bundle, _BYTES_A_VALUE * self._room))
        weights = np.array([sum(sizes[bundle]) for bundle in bundles]) / sum(sizes)
        shares_done = np.zeros(len(bundles))
        has_ended = threading.Event()
        reporting = threading.Lock()

        def restored(number: int) -> list[FileResult]:
            bundle = jobs[bundles[number]]
            results: list[FileResult] = []

            def report(further_files: float) -> None:
                if has_ended.is_set():
                    raise _Stopped
                with reporting:
                    shares_done[number] = (len(results) + further_files) / len(bundle)
                    on_progress(float(weights @ shares_done))

            while len(results) < len(bundle):
                results += self._attempt(bundle[len(results) :], report)
            report(0)
            return results

        pool = ThreadPoolExecutor(threads, "gpudeconv-file")
        try:
            for future in [pool.submit(restored, number) for number in range(len(bundles))]:
                yield from _awaited(future)
        finally:
            has_ended.set()
            pool.shutdown(cancel_futures=True)

    @property
    def _room(self) -> int:
        """How many values fill the driver's lanes."""
        return self.driver.budget.lanes * self.driver.budget.group_pixels

    def _attempt(self, jobs: list[Job], on_files_done: OnProgress) -> list[FileResult]:
        """Restore as many of the first jobs as fill the driver's lanes. If they fail together, each is tried alone."""
        started = perf_counter()
        results: list[FileResult] = []
        opened: list[_Opened] = []
        try:
            with ExitStack() as unfinished:
                for job in jobs:
                    if sum(file.values for file in opened) >= self._room:
                        break
                    result = FileResult(job)
                    results.append(result)
                    with failing_alone(result):
                        if file := self._open(result, unfinished):
                            opened.append(file)
                self._restore(opened, lambda share: on_files_done(share * len(results)))
        except Exception as error:
            if len(opened) > 1:
                return [self._attempt([result.job], lambda share: on_files_done(0))[0] for result in results]
            opened[0].result.fail(error)
        seconds = (perf_counter() - started) / len(results)
        return [replace(result, seconds=seconds) for result in results]

    def _open(self, result: FileResult, unfinished: ExitStack) -> _Opened | None:
        """Open a file and its output, unless that is already finished. They stay open until `unfinished` closes."""
        job = result.job
        stamp = records.stamp_of(job.source, job.members)
        record = records.record_for(stamp, self.parameters)
        standing = self._standing_of(job, record)
        if standing.is_finished:
            result.status = "skipped"
            return None
        deviations.require_replaceable(standing.in_the_way, self.overwrite)
        kind = io.format_of(job.target)
        writers_notes: list[str] = []
        with ExitStack() as stack:
            with decoding_within(self.max_memory):
                contents = stack.enter_context(io.reading(job.source, job.slices))
                if kind in io.ENCODED_WHOLE:
                    require_memory(WHOLE_COPIES * _bytes_in(contents.pictures[0]))
            if contents.record:
                result.notes.append("it is already a result of gpudeconv, and was restored a second time")
            pictures, exposures, for_first = self.read_as(job, contents)
            modelled = [modelled_for(picture, for_first.options, for_first.optics) for picture in pictures]
            options = [options_of(picture, for_first.options, psfs) for picture, psfs in zip(pictures, modelled)]
            sources = [source_of(picture, chosen, self.noise_map) for picture, chosen in zip(pictures, options)]
            dtypes = [output_type(picture, kind, self.dtype, self.layout) for picture in pictures]
            request = Request(pictures, dtypes, record, writers_notes, self.layout, standing.may_replace)
            targets, of_deviations = stack.enter_context(
                deviations.writing(job.target, request, standing.earlier_deviation)
            )
            parts = []
            for number, picture in enumerate(pictures):
                result.clipped += transmitted.copy_channels(picture, targets[number], dtypes[number])
                target = transmitted.restored_part(picture, targets[number])
                sink = Sink.of(target, dtypes[number], picture, kind, scale_for(picture, dtypes[number], kind))
                image = for_first._image_of(picture, sources[number], options[number], sink, of_deviations[number])
                parts.append(_Part(picture, modelled[number], image, sink, exposures[number]))
            return _Opened(result, unfinished.enter_context(stack.pop_all()), parts, stamp, writers_notes)

    def read_as(self, job: Job, contents: Contents) -> tuple[list[Picture], list[list[Exposure]], "Batch"]:
        """The pictures that a job's results are like, the frames of each, and the batch with their own PSFs."""
        if not job.frames:
            pictures = pictures_in(contents, self.axes, self.options.rank, io.format_of(job.target), self.optics)
            return pictures, [[] for _ in pictures], self
        burst = Burst(job, self.options, self.axes, self.optics, self.noise_map)
        exposures = burst.exposures(contents)
        first = burst.for_frame(0, len(exposures[0]))
        return (
            burst.first_frames(contents),
            exposures,
            replace(self, options=first.options, optics=first.optics, shared=None),
        )

    def _standing_of(self, job: Job, record: str) -> deviations.Standing:
        return deviations.standing_of(job, record, self.overwrite, records.Disk())

    def _image_of(
        self, picture: Picture, source: Source, options: Options, sink: Sink, of_deviation: Sink | None
    ) -> Image:
        precision = np.dtype(float) if sink.dtype == np.float64 else precision_of(picture.values)
        shared = self.shared or (lambda source, sink: source)
        known = self.frozen and self.frozen.estimates
        deviation = Deviation(of_deviation.restarted, shared(source, of_deviation)) if of_deviation else None
        return Image(shared(source, sink), options, precision, sink.restarted, known, deviation=deviation)

    def _restore(self, files: list[_Opened], on_progress: OnProgress) -> None:
        """Restore open files together, and close each."""
        parts = [part for file in files for part in file.parts]
        driver = self._driver_beside(files)
        if any(part.exposures for part in parts):
            from ..frames.combination import restore_frames  # with much of SciPy

            progress = Progress(on_progress)
            with decoding_within(self.max_memory):
                each = [
                    restore_frames(driver, part.exposures, part.image, progress.part(1 / len(parts)).report)
                    for part in parts
                ]
        else:
            each = driver.restore([part.image for part in parts], on_progress)
        outcomes = iter(each)
        with_outcomes = [(file, list(islice(outcomes, len(file.parts)))) for file in files]
        for file, of_file in reversed(with_outcomes):  # the readers' contexts must nest
            with failing_alone(file.result):
                self._close(file, of_file)

    def _driver_beside(self, files: list[_Opened]) -> Driver:
        """The driver, with the memory that is left beside the pictures that are held whole, and their results."""
        held = [file for file in files if io.is_held_whole(file.result.job.source, file.result.job.target)]
        if not (self.max_memory and held):
            return self.driver
        budget = self.driver.budget
        taken = 2 * sum(_bytes_in(part.picture) for file in held for part in file.parts)
        return replace(self.driver, budget=replace(budget, memory=max(budget.memory - taken, budget.memory // 2)))

    def _close(self, file: _Opened, outcomes: list[Outcome]) -> None:
        """Make a file's output appear. If another run has just written the same, the file counts as skipped."""
        result = file.result
        try:
            with file.stack:
                self._finish(file, outcomes)
            result.notes += file.writers_notes
        except OutputAppearedError:
            if not self._standing_of(result.job, records.record_for(file.stamp, self.parameters)).is_finished:
                raise
            vars(result).update(vars(FileResult(result.job, "skipped")))

    def _finish(self, file: _Opened, outcomes: list[Outcome]) -> None:
        """Complete a file's output and its result, or raise the reason why it must have no output."""
        result = file.result
        report = self._report_of(file, outcomes)
        if report.diverged:
            planes = report.naming(report.diverged)
            raise FileError(f"the restoration diverged{planes}; check the PSF, or try another method")
        for part in file.parts:
            if part.picture.has_alpha:
                part.sink.copy_alpha(part.picture)
        if records.stamp_of(result.job.source, result.job.members) != file.stamp:
            raise FileError("it changed while it was being read; run again once it is complete")
        if not any(part.sink.written.valid for part in file.parts):
            raise FileError("it has no valid pixel")
        result.report = report
        result.tiles = max(outcome.tiles for outcome in outcomes)
        result.copied = transmitted.described([part.picture for part in file.parts])
        result.clipped += sum(part.sink.written.clipped for part in file.parts)
        result.notes += dict.fromkeys(self._notes_on(file, report))

    def _report_of(self, file: _Opened, outcomes: list[Outcome]) -> Report:
        frozen = self.frozen and self.frozen.finding
        images = []
        for part, outcome in zip(file.parts, outcomes):
            assert outcome.reports is not None
            of_all_items = frozen or part.modelled
            images.append((outcome.reports, outcome.findings or ([of_all_items] if of_all_items else [])))
        return Report.of(images, [frame for outcome in outcomes for frame in outcome.frames])

    def _notes_on(self, file: _Opened, report: Report) -> Iterator[str]:
        yield from notes.of_sinks([part.sink for part in file.parts])
        yield from notes.of_findings([part.modelled for part in file.parts if part.modelled])
        # A frozen PSF is told of once for the batch, and again only where it leaves a file as it is.
        if not (self.frozen and self.frozen.finding and self.frozen.finding.psfs):
            yield from notes.of_findings(report.findings)
        yield from notes.of_report(report, self.options)
        by_slice = bool(self.options.search) and any(part.image.options.rank == 2 for part in file.parts)
        yield from notes.of_pictures([part.picture for part in file.parts], file.result.job.target, by_slice)


def options_for(first: Job, options: Options, axes: str | None) -> Options:
    """Fit a search to the files. Beads are looked for in depth if the first file is a stack."""
    if options.search is None:
        return options
    is_stack = False
    if options.search.kind == "beads":
        # If the file cannot be read, its own turn will say why.
        with suppress(Exception), io.reading(first.source, first.slices) as contents:
            is_stack = depth_of(pictures_in(contents, axes, 3)[0]) > 1
    return options.searching_in(3 if is_stack else 2)


def _awaited(bundle: Future[list[FileResult]]) -> list[FileResult]:
    """A signal that another thread took is only handled once this one runs again, so it wakes now and then."""
    while not wait([bundle], timeout=_WAKING).done:
        pass
    return bundle.result()


def _bytes_in(picture: Picture) -> int:
    return prod(picture.values.shape) * picture.values.dtype.itemsize


def _size_of(job: Job) -> int:
    """In bytes, and never 0."""
    return job.source.stat().st_size + 1 if os.path.isfile(job.source) and not job.members else _FOLDER_BYTES


def _bundles(sizes: list[int], most: int, most_bytes: int) -> Iterator[slice]:
    """Runs of at most so many small files, and each large one alone."""
    start = 0
    for stop in range(1, len(sizes) + 1):
        if stop in (len(sizes), start + most) or sum(sizes[start : stop + 1]) > most_bytes:
            yield slice(start, stop)
            start = stop
