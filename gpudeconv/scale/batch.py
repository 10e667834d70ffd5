"""Restore many files, each on its own, so that one that fails stops no other."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from .. import io
from ..backends.exchange import precision_of
from ..engine import TOO_WIDE
from ..io.atomic import remove_abandoned
from ..io.casting import cast
from ..io.picture import FileError, Index, Picture, Request
from . import records
from .file_layout import alpha_pieces, source_of, with_axes
from .jobs import Job
from .stream import Stream, Summary


@dataclass
class Verdict:
    """What became of one file."""

    job: Job
    status: str = "restored"  # or skipped, or failed
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    summaries: list[Summary] = field(default_factory=list)
    clipped: int = 0
    seconds: float = 0.0


class _Stopped(Exception):
    pass


@dataclass
class _Sink:
    """Converts restored blocks to what the file holds, and counts what that costs."""

    target: Any
    dtype: np.dtype
    nodata: float | None
    clipped: int = 0
    missing: int = 0
    valid: int = 0

    def restarted(self) -> Callable[[Index, np.ndarray], None]:
        self.clipped = self.missing = self.valid = 0
        return self._write

    def _write(self, index: Index, values: np.ndarray) -> None:
        missing = int(np.count_nonzero(np.isnan(values)))
        self.target[index], clipped = cast(values, self.dtype, self.nodata)
        self.clipped, self.missing, self.valid = (
            self.clipped + clipped,
            self.missing + missing,
            self.valid + values.size - missing,
        )


@dataclass(frozen=True)
class Batch:
    stream: Stream
    parameters: dict[str, Any]  # for the record
    axes: str | None
    dtype: str | None
    overwrite: bool

    def frozen_from(self, path: Path) -> "Batch":
        with io.reading(path) as contents:
            picture = with_axes(contents.pictures[0], self.axes, self.stream.bench.settings.rank)
            known = self.stream.findings(source_of(picture, self.stream.bench.settings), precision_of(picture.values))
        return replace(self, stream=replace(self.stream, known=known))

    def run(self, jobs: list[Job], report: Callable[[float], None]) -> Iterator[Verdict]:
        """One more file is open than the crew can work on, so that its reading or writing overlaps their compute."""
        for folder in {job.target.parent for job in jobs}:
            remove_abandoned(folder)
        weights = np.array([job.source.stat().st_size + 1 if job.source.is_file() else 1 << 24 for job in jobs], float)
        weights, shares, stop, lock = weights / weights.sum(), np.zeros(len(jobs)), threading.Event(), threading.Lock()

        def attempt(number: int) -> Verdict:
            def progress(share: float) -> None:
                if stop.is_set():
                    raise _Stopped
                with lock:
                    shares[number] = share
                    report(float(weights @ shares))

            verdict = self._attempt(jobs[number], progress)
            progress(1.0)
            return verdict

        files = ThreadPoolExecutor(self.stream.crew.size + 1, "gpudeconv-file")
        try:
            yield from files.map(attempt, range(len(jobs)))
        finally:
            stop.set()
            files.shutdown(cancel_futures=True)

    def _attempt(self, job: Job, report: Callable[[float], None]) -> Verdict:
        verdict, started = Verdict(job), perf_counter()
        try:
            record = records.record_for(job.source, self.parameters)
            if job.target.exists() and records.is_finished(job.target, record, self.stream.bench.settings):
                verdict.status = "skipped"
            else:
                self._require_free(job.target)
                self._restore(job, record, verdict, report)
        except Exception as error:  # decoders raise errors of many kinds, and none may stop the batch
            verdict.status, verdict.error, verdict.notes = "failed", _cause(error), []
        verdict.seconds = perf_counter() - started
        return verdict

    def _require_free(self, target: Path) -> None:
        if target.is_dir() and not any((target / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
            raise FileError(f"its output {target} is a folder that holds something else")
        if (target.exists() or target.is_symlink()) and not self.overwrite:
            raise FileError(
                f"its output {target} exists, and is not from this input with these settings; pass --overwrite"
            )

    def _restore(self, job: Job, record: str, verdict: Verdict, report: Callable[[float], None]) -> None:
        settings, kind = self.stream.bench.settings, io.format_of(job.target)
        with io.reading(job.source) as contents:
            pictures = [with_axes(picture, self.axes, settings.rank) for picture in contents.pictures]
            sources = [source_of(picture, settings) for picture in pictures]
            dtypes = [self._output_type(picture, kind) for picture in pictures]
            with io.writing(job.target, Request(pictures, dtypes, record)) as targets:
                sinks = [
                    _Sink(target, dtype, p.nodata if p.format == kind else None)
                    for target, dtype, p in zip(targets, dtypes, pictures)
                ]
                for done, (picture, source, sink) in enumerate(zip(pictures, sources, sinks)):
                    working = np.dtype(np.float64) if self.dtype == "float64" else precision_of(picture.values)
                    progress = lambda share, done=done: report((done + share) / len(pictures))  # noqa: E731
                    verdict.summaries.append(self.stream.restore(source, working, sink.restarted, progress))
                    if picture.has_alpha:
                        _copy_alpha(picture, sink)
                if not any(sink.valid for sink in sinks):
                    raise FileError("it has no valid pixel")
        verdict.clipped = sum(sink.clipped for sink in sinks)
        if verdict.clipped:
            verdict.notes.append(f"{verdict.clipped} values were clipped to fit {dtypes[0]}")
        if zeroed := sum(sink.missing for sink in sinks if sink.nodata is None and sink.dtype.kind != "f"):
            verdict.notes.append(f"{zeroed} missing values were written as 0")
        if any(summary.psf_too_wide for summary in verdict.summaries):
            verdict.notes.append(TOO_WIDE)
        if any(picture.located and picture.format != kind for picture in pictures):
            verdict.notes.append("its map or sky coordinates were not kept, because the output's format differs")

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


def _copy_alpha(picture: Picture, sink: _Sink) -> None:
    """Unchanged, except between integer types, where opaque must stay opaque."""
    stored = picture.values.dtype
    factor = np.iinfo(sink.dtype).max / np.iinfo(stored).max if stored.kind == sink.dtype.kind == "u" else 1
    for index in alpha_pieces(picture):
        sink.target[index] = cast(np.asarray(picture.values[index], np.float32) * factor, sink.dtype)[0]


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    text = " ".join(str(error).split())
    return text if text and isinstance(error, ValueError | MemoryError | OSError) else f"{type(error).__name__}: {text}"
