"""Open an output together with its deviation, and keep the two in step on the disk.

A deviation lies in its output if that is FITS, and else in a file beside it. No step leaves one beside a result that it
does not describe: an earlier one is removed before the output is replaced, and the new one appears last.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import io
from ..io.arrays import as_window
from ..io.atomic import remove
from ..io.deviations import deviation_picture, path_beside
from ..io.picture import FileError, Picture, Request, Writable
from . import records, transmitted
from .jobs import Job
from .sink import Sink, scale_for


class Targets(NamedTuple):
    """For each picture, the array of its result and the sink of its deviation."""

    results: list[Writable]
    deviations: list[Sink | None]


class Standing(NamedTuple):
    """What is on the disk of a job, beside what a run wants of it."""

    is_finished: bool
    in_the_way: list[Path]  # what is from another input or other settings, and would be replaced or removed
    may_replace: bool = False  # whether the new output may take the place of what is there by then
    earlier_deviation: Path | None = None  # a file that is to be removed before the output is replaced


def standing_of(job: Job, record: str, overwrite: bool, disk: records.Disk) -> Standing:
    """An output with the same result may get another deviation, and a run that wants none leaves it as it is.

    With `overwrite`, what another version finished is done again.
    """

    def is_done(found: str | None) -> bool:
        return records.is_same_result(found, record) and (not overwrite or records.is_of_this_version(found))

    wanted_draws = records.draws_in(record)
    of_output = disk.record_in(job.target)
    has_result = is_done(of_output)
    in_the_way = [job.target] if not has_result and disk.is_taken(job.target) else []
    unfinished = Standing(False, in_the_way, may_replace=overwrite or has_result)
    beside = path_beside(job.target)
    if beside is None:
        return unfinished._replace(is_finished=has_result and wanted_draws in (0, records.draws_in(of_output)))
    if has_result and not wanted_draws:
        return Standing(True, [])

    of_beside = disk.record_in(beside)
    is_deviation = records.is_of_deviation(of_beside) and beside.resolve() != job.source.resolve()
    if is_deviation and is_done(of_beside):
        return unfinished._replace(is_finished=has_result and records.draws_in(of_beside) == wanted_draws)
    if is_deviation or (wanted_draws and disk.is_taken(beside)):
        in_the_way.append(beside)
    return unfinished._replace(earlier_deviation=beside if is_deviation else None)


def require_replaceable(paths: list[Path], overwrite: bool) -> None:
    """Refuse to replace what is in the way unless that was asked for, and a folder unless it is a Zarr store."""
    for path in paths:
        if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
            raise FileError(f"its output {path} is a folder that holds something else")
        if not overwrite:
            raise FileError(
                f"its output {path} exists, and is not from this input with these settings; pass --overwrite"
            )


@contextmanager
def writing(output: Path, request: Request, earlier_deviation: Path | None) -> Iterator[Targets]:
    """`io.writing`, with a deviation if the request's record asks for one. Both are complete before either appears."""
    kind = io.format_of(output)
    beside = path_beside(output)
    count = len(request.pictures)
    pictures = []
    if records.draws_in(request.record):
        pictures = [deviation_picture(picture, number, kind) for number, picture in enumerate(request.pictures)]
    dtypes = [np.dtype(float if dtype == np.float64 else np.float32) for dtype in request.dtypes[: len(pictures)]]

    layout = request.layout.for_deviation()
    of_deviation = Request(pictures, dtypes, records.for_deviation(request.record), notes=[], layout=layout)

    with ExitStack() as appearing:
        with ExitStack() as completing:
            if pictures and beside:
                hidden = appearing.enter_context(io.appearing(beside, of_deviation))
                results = appearing.enter_context(io.writing(output, request))
                deviations = completing.enter_context(io.filling(hidden, of_deviation))
            else:
                both = request._replace(pictures=request.pictures + pictures, dtypes=request.dtypes + dtypes)
                targets = appearing.enter_context(io.writing(output, both))
                results = targets[:count]
                deviations = targets[count:]
            held_as = io.format_of(beside or output)
            scales = [scale_for(picture, dtype, kind) for picture, dtype in request.pictures_with_dtypes()]
            sinks = [_sink_of(*of_picture, held_as) for of_picture in zip(pictures, deviations, dtypes, scales)]
            yield Targets(results, [*sinks, *[None] * (count - len(sinks))])
        if earlier_deviation:
            remove(earlier_deviation)


def _sink_of(picture: Picture, target: Writable, dtype: np.dtype, scale: float, kind: str | None) -> Sink:
    """The sink of a picture's deviation. Its alpha is copied, and a channel that is not restored has no deviation."""
    for index in transmitted.left_out_pieces(picture):
        target[index] = np.full(as_window(index, target.shape)[1], np.nan, dtype)
    sink = Sink.of(transmitted.restored_part(picture, target), dtype, picture, kind, scale)
    if picture.has_alpha:
        sink.copy_alpha(picture)
    return sink
