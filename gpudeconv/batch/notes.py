"""What the command says of a file that it has restored, or has failed to."""

import errno
from collections.abc import Iterator, Sequence
from pathlib import Path

from .. import io
from ..io.atomic import PARTIAL_PREFIX
from ..io.picture import Picture
from ..options import OPTICS, Options
from ..psf.finding import Finding
from ..restoration.report import Report
from .file_layout import depth_of
from .jobs import Job
from .sink import Sink

_MOST_FRAMES = 8  # that get a line each


def of_sinks(sinks: list[Sink]) -> Iterator[str]:
    """What the output's type could not hold."""
    if clipped := sum(sink.written.clipped for sink in sinks):
        yield f"{clipped} values were clipped to fit {sinks[0].dtype}"
    if any(sink.scale != 1 for sink in sinks):
        yield "its 16 bits were scaled to 8"
    if zeroed := sum(sink.zeroed for sink in sinks):
        yield f"{zeroed} missing values were written as 0"


def of_findings(findings: Sequence[Finding]) -> Iterator[str]:
    """Each PSF that was modelled from optics; of several that were found, the least sure."""
    if not findings:
        return
    least_sure = min(findings, key=lambda finding: finding.confidence or 0)
    sentence = str(least_sure.warning or least_sure)
    if least_sure.kind == OPTICS:
        yield from map(str, findings)
    elif len(findings) == 1:
        yield sentence
    else:
        yield f"{len(findings)} PSFs were found for its images. For the least sure, {sentence}"


def of_report(report: Report, options: Options) -> Iterator[str]:
    """Each correction that was not asked for by value, and each doubt about the result."""
    used = list(dict.fromkeys(str(frame) for frame in report.frames if frame.weight))
    yield from map(str, used[:_MOST_FRAMES])
    if len(used) > _MOST_FRAMES:
        yield f"and {len(used) - _MOST_FRAMES} more frames, which --json and --report list"
    for correction in report.corrections:
        planes = report.naming(correction.planes)
        if correction.kind != "tone":
            yield f"{correction}{planes}"
        elif options.gamma is None:
            curve = report.planes.gamma[correction.planes[0]]
            yield f"restored in linear light, taken to be encoded as {curve}; --gamma 1 turns that off{planes}"
    yield from map(str, report.fit_warnings)


def of_pictures(pictures: list[Picture], target: Path, by_slice: bool) -> Iterator[str]:
    """What the readers had to say, and what the output's format cannot keep."""
    if by_slice and any(depth_of(picture) > 1 for picture in pictures):
        yield "each slice was restored on its own; to restore in depth, give a 3-D --psf"
    for picture in pictures:
        yield from picture.notes
        for number in picture.copied:
            of_image = f" of {picture.name}" if picture.name and len(pictures) > 1 else ""
            yield f"{picture.channel_label(number)}{of_image} is transmitted light, so it was copied and not restored"
    kind = io.format_of(target)
    lost = list(dict.fromkeys(name for picture in pictures for name in io.not_kept(picture, kind)))
    if lost:
        verb = "were" if len(lost) > 1 or lost[0].endswith("s") else "was"
        is_sum = any(picture.format == "frame" for picture in pictures)
        reason = "the output is one image of its frames" if is_sum else "the output's format differs"
        yield f"its {', '.join(lost)} {verb} not kept, because {reason}"


def cause_of(error: Exception, job: Job) -> str:
    """Why a file failed. The message will start with the input's name, so any other path at fault is named."""
    if isinstance(error, OSError) and error.strerror:
        path = Path(error.filename) if isinstance(error.filename, str | Path) else job.source
        is_output = path == job.target or path in job.target.parents or PARTIAL_PREFIX in str(path)
        if is_output or error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"cannot write {job.target}: {error.strerror}"
        return error.strerror if path.absolute() == job.source.absolute() else f"{path}: {error.strerror}"
    text = " ".join(str(error).split())
    speaks_for_itself = text and isinstance(error, ValueError | MemoryError | OSError)
    return text if speaks_for_itself else f"{type(error).__name__}: {text}"
