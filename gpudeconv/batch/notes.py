"""What the command says of a file that it has restored, or has failed to."""

import errno
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .. import io
from ..io.picture import Picture
from ..options import Settings
from ..psf.finding import Finding
from ..restoration.diagnose import warning_for
from ..restoration.pipeline import Figures
from .file_layout import depth_of
from .jobs import Job


def of_findings(findings: list[Finding], frozen: bool) -> Iterator[str]:
    """Of several, the least sure. A frozen PSF is told of once, and again only where it leaves a file as it is."""
    if findings and not (frozen and findings[0].psfs):
        worst, count = min(findings, key=lambda own: own.confidence or 0), len(set(map(id, findings)))
        if worst.kind == "optics":
            yield from map(str, findings)
        else:
            yield f"each of its {count} images has its own PSF. For the least sure, " * (count > 1) + str(
                worst.warning or worst
            )


def of_figures(figures: list[Figures], settings: Settings) -> Iterator[str]:
    if curves := {gamma for own in figures for gamma in own.gamma} - {1, settings.gamma}:
        yield f"restored in linear light, taken to be encoded as {curves.pop()}; --gamma 1 turns that off"
    if outliers := sum(int(own.outliers.sum()) for own in figures):
        yield f"{outliers} {'values were' if outliers > 1 else 'value was'} left out as not fitting the blur"
    if warning := warning_for(np.concatenate([own.trouble for own in figures])):
        yield str(warning)


def of_pictures(pictures: list[Picture], target: Path, by_slice: bool) -> Iterator[str]:
    if by_slice and any(depth_of(own) > 1 for own in pictures):
        yield "each slice was restored on its own; to restore in depth, give a 3-D --psf"
    yield from (note for picture in pictures for note in picture.notes)
    if lost := list(dict.fromkeys(name for own in pictures for name in io.not_kept(own, io.format_of(target)))):
        verb = "were" if len(lost) > 1 or lost[0].endswith("s") else "was"
        yield f"its {', '.join(lost)} {verb} not kept, because the output's format differs"


def cause_of(error: Exception, job: Job) -> str:
    """The message starts with the input's name, so any other path that is at fault is named."""
    if isinstance(error, OSError) and error.strerror:
        path = Path(error.filename) if isinstance(error.filename, str | Path) else job.source
        written = path == job.target or path in job.target.parents or ".gpudeconv-part-" in str(path)
        if written or error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"cannot write {job.target}: {error.strerror}"
        return error.strerror if path == job.source else f"{path}: {error.strerror}"
    text = " ".join(str(error).split())
    return text if text and isinstance(error, ValueError | MemoryError | OSError) else f"{type(error).__name__}: {text}"
