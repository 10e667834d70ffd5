"""Pair each input file with its output, and refuse any pairing that could lose a file."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .. import io
from ..errors import UsageError
from ..io import FORMATS, format_of
from ..io.deviations import path_beside
from .slice_order import in_order

# What belongs to an image or to an earlier run, and so is not missed.
_COMPANION = re.compile(
    r".*(\.aux\.xml|\.(msk|ovr|wld|rpb|hdr|prj|imd|xmp)|\.(tf|tif|pg|png|jg|jpg|j2)w|_rpc\.txt)"
    r"|report\.html|thumbs\.db|lost\+found"
)
_MOST_NAMED = 5  # files, in a message

_RecordReader = Callable[[Path], str | None]


class Job(NamedTuple):
    """An input and its output."""

    source: Path
    target: Path
    members: tuple[Path, ...] = ()  # all the files that make the image, if there are several
    frames: tuple["Job", ...] = ()  # the inputs that are combined into the output, if they are; the first is its source

    @property
    def slices(self) -> tuple[Path, ...]:
        """The members, if they are a folder's."""
        if self.frames:
            return self.frames[0].slices
        return () if self.source in self.members else self.members

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self.members or (self.source,)

    @property
    def outputs(self) -> tuple[Path, ...]:
        """The output, and any file beside it that a deviation would go to."""
        beside = path_beside(self.target)
        return (self.target, beside) if beside else (self.target,)

    def absolute(self) -> "Job":
        members = tuple(path.absolute() for path in self.members)
        return Job(self.source.absolute(), self.target.absolute(), members, tuple(map(Job.absolute, self.frames)))


class Found(NamedTuple):
    jobs: list[Job]
    passed_over: list[Path]
    unreadable: list[Path]  # folders


class _Match(NamedTuple):
    """A file that an input names."""

    path: Path
    name: Path | None  # relative to its folder, or to the fixed start of its pattern; None if it is no image


def find_jobs(
    inputs: Sequence[str],
    output: str,
    suffix: str | None,
    also_read: Sequence[Path],
    stack: bool = False,
    with_deviations: bool = False,
    record_in: _RecordReader = lambda _: None,
    combine: bool = False,
) -> Found:
    """The jobs for some files, folders and patterns.

    `also_read` are files such as the PSF's, which no output may replace and no folder's scan takes for an image.
    """
    reserved = {path.resolve() for path in also_read}
    distinct = {_place_of(match.path): match for text in inputs for match in _matches(text, Path(output), reserved)}
    matches = distinct.values()
    others = [path for path, name in matches if name is None and not _COMPANION.fullmatch(path.name.lower())]
    unreadable = [path for path in others if _is_folder(path) and not (path.is_symlink() or _can_list(path))]
    others = [path for path in others if path not in unreadable]
    images = [Job(path, name) for path, name in matches if name is not None]
    if not images:
        reason = f"; {passed_over(others)}" if others else ""
        reason += "".join(f"; {path} cannot be read" for path in unreadable)
        raise UsageError(f"no image was found in {', '.join(inputs)}{reason}")
    jobs = _as_stacks(images) if stack else _as_sets(images)
    if combine:
        jobs = _as_bursts(jobs, output, record_in)
    jobs = _with_targets(jobs, output, suffix, record_in)
    written = [job._replace(target=path) for job in jobs for path in job.outputs] if with_deviations else jobs
    _require_safe(written, reserved)
    return Found(jobs, others, unreadable)


def passed_over(paths: list[Path]) -> str:
    """The message about files that were not taken for images."""
    names = ", ".join(map(str, paths[:_MOST_NAMED]))
    if len(paths) > _MOST_NAMED:
        names += f" and {len(paths) - _MOST_NAMED} more"
    return f"passed over, as links to folders or of no image format: {names}"


# Finding the inputs


def _matches(text: str, output: Path, reserved: set[Path]) -> Iterator[_Match]:
    path = Path(text)
    if not os.path.exists(path) and _is_pattern(text):
        fixed_parts = next(count for count, part in enumerate(path.parts) if _is_pattern(part))
        root = Path(*path.parts[:fixed_parts])
        files = _globbed(text, root, output)
    elif _is_folder(path):
        root = path
        files = _walked(path, output)
    else:
        yield _Match(path, Path(path.name))
        return
    for file in files:
        if file.resolve() not in reserved and not file.name.startswith("."):
            is_image = io.reader_of(file) not in (None, "text", "variables") and not _is_folder(file)
            yield _Match(file, file.relative_to(root) if is_image else None)


def _place_of(path: Path) -> Path:
    """The same for every way to write one name. Two links to one file are two names, and each gets its output."""
    return path.parent.resolve() / path.name


def _can_list(folder: Path) -> bool:
    try:
        os.scandir(folder).close()
    except OSError:
        return False
    return True


def _is_pattern(text: str) -> bool:
    return any(mark in text for mark in "*?[")


def _is_folder(path: Path) -> bool:
    return path.is_dir() and format_of(path) != "zarr"


def _globbed(pattern: str, root: Path, output: Path) -> Iterator[Path]:
    """The files that match a pattern, and those in the folders that do."""
    for path in map(Path, sorted(glob.glob(pattern, recursive=True))):
        if output.resolve() == root.resolve() or not _is_no_input(path, output, root):
            yield from _walked(path, output) if _is_folder(path) else [path]


def _is_no_input(path: Path, output: Path, root: Path) -> bool:
    """Whether a path is an earlier output, or a part of a Zarr store."""
    is_output = output.resolve().is_relative_to(root.resolve()) and path.resolve().is_relative_to(output.resolve())
    return is_output or any(format_of(parent) == "zarr" for parent in path.parents)


def _walked(folder: Path, output: Path) -> Iterator[Path]:
    """All files under a folder, but for the output's. A link, or a hidden or unreadable folder, is not entered."""
    if not _can_list(folder):
        yield folder
        return
    for path in sorted(folder.iterdir()):
        if path.resolve() == output.resolve() and _is_folder(path):
            continue
        if not _is_folder(path) or path.is_symlink() or path.name.startswith("."):
            yield path
        else:
            yield from _walked(path, output)


def _as_sets(jobs: list[Job]) -> list[Job]:
    """One job for each set of files that make an image, under its first name."""
    sets = []
    covered: set[Path] = set()
    for job in jobs:
        if _place_of(job.source) in covered:
            continue
        members = [job.source]
        with suppress(Exception):  # its own turn will say what is wrong with it
            members = list(dict.fromkeys([job.source, *io.files_of_set(job.source)]))
        if io.reader_of(job.source) == "tiff":
            covered |= set(map(_place_of, members))
        else:  # a virtual raster's sources are also images of their own, and GDAL may know them by other names
            members = list(filter(os.path.exists, members))
        sets.append(job._replace(members=tuple(members)) if len(members) > 1 else job)
    return sets


def _as_stacks(jobs: list[Job]) -> list[Job]:
    """One job for the files of each folder, in the order of the numbers in their names."""
    by_folder: dict[Path, list[Job]] = {}
    for job in jobs:
        by_folder.setdefault(job.source.parent, []).append(job)
    stacks = []
    for folder, slices in sorted(by_folder.items()):
        name = slices[0].target.parent.parent / f"{folder.resolve().name}.ome.tif"
        stacks.append(Job(folder, name, tuple(in_order([job.source for job in slices]))))
    return stacks


def _as_bursts(jobs: list[Job], output: str, record_in: _RecordReader) -> list[Job]:
    """One job for all the inputs if the output is a file. Else one for each time series and for each folder.

    What an earlier run wrote among them is no frame.
    """
    place = Path(output).resolve()
    is_one = _names_a_file(output)
    bursts: dict[Path, list[Job]] = {}
    for job in jobs:
        if _place_of(job.source).is_relative_to(place) and not job.slices and record_in(job.source):
            continue
        key = place if is_one else job.source if _has_time_axis(job) else job.source.parent
        bursts.setdefault(key, []).append(job)
    return [
        frames[0]._replace(members=tuple(path for frame in frames for path in frame.inputs), frames=tuple(frames))
        for frames in bursts.values()
    ] or jobs


def _has_time_axis(job: Job) -> bool:
    if job.slices or io.reader_of(job.source) in io.DECODED_WHOLE:
        return False
    with suppress(Exception), io.reading(job.source) as contents:  # its own turn will say what is wrong with it
        first = contents.pictures[0]
        return "T" in first.axes and first.values.shape[first.axes.index("T")] > 1
    return False


# Naming the outputs


def _names_a_file(output: str) -> bool:
    return bool(format_of(Path(output))) and not output.endswith(("/", os.sep)) and not _is_folder(Path(output))


def _with_targets(jobs: list[Job], output: str, suffix: str | None, record_in: _RecordReader) -> list[Job]:
    """Put each job's relative name under the output folder, or replace it by the output file."""
    path = Path(output)
    ends_as_a_folder = output.endswith(("/", os.sep))
    if _names_a_file(output):
        if len(jobs) > 1:
            raise UsageError(f"there are {len(jobs)} inputs, so -o must name a folder, not the file {output}")
        return [jobs[0]._replace(target=path)]
    looks_like_a_file = len(jobs) == 1 and path.suffix[1:].isalpha() and not (path.is_dir() or ends_as_a_folder)
    if path.is_file() or looks_like_a_file:
        known = ", ".join(suffixes[0] for suffixes in FORMATS.values())
        raise UsageError(f"-o {output} is no folder and no known format; use {known}, or end a folder's name with /")
    jobs = _without_own_outputs(jobs, path, suffix, record_in)
    claims = Counter(_renamed(job, suffix) for job in jobs)
    return [job._replace(target=path / _renamed(job, suffix, claims)) for job in jobs]


def _renamed(job: Job, suffix: str | None, claims: Counter[Path] | None = None) -> Path:
    """An output's name. A format that is only read gives way to one that is written.

    Its suffix stays too, if the `claims` show that the shorter name would also be another's.
    """
    asked = f".{suffix.lstrip('.')}" if suffix else None
    name = job.target
    if not (job.slices or io.reader_of(job.source)):  # it may be known by its content
        return name.with_name(name.name + (asked or ".tif"))
    if not job.slices and (read_only := io.read_only(job.source)):
        new_suffix = asked or read_only.output_suffix
        short = name.with_name(name.name[: len(name.name) - len(read_only.suffix)] + new_suffix)
        return name.with_name(name.name + new_suffix) if claims and claims[short] > 1 else short
    if name.suffix.lower() in io.COMPRESSED:
        name = name.with_suffix("")
    return name.with_suffix(asked) if asked else name


def _without_own_outputs(jobs: list[Job], folder: Path, suffix: str | None, record_in: _RecordReader) -> list[Job]:
    """Leave out what an earlier run wrote beside its inputs, under either of the names that it may have chosen."""
    resolved = folder.resolve()
    if not any(parent.resolve().is_relative_to(resolved) for parent in {job.source.parent for job in jobs}):
        return jobs
    outputs: set[Path] = set()
    for job in jobs:
        name = _renamed(job, suffix)
        for target in folder / name, folder / _renamed(job, suffix, Counter({name: 2})):
            outputs |= set(map(_place_of, job._replace(target=target).outputs)) - {_place_of(job.source)}
    return [job for job in jobs if not (_place_of(job.source) in outputs and record_in(job.source))] or jobs


def _require_safe(jobs: list[Job], reserved: set[Path]) -> None:
    """No output may replace an input, lie within one, or be another's."""
    sources = (path for job in jobs for path in job.inputs)
    read = {_identity(path) for path in (*sources, *reserved) if os.path.exists(path)}
    written_from: dict[object, Path] = {}
    for job in jobs:
        if any(_identity(path) in read for path in (job.target, *job.target.resolve().parents)):
            raise UsageError(f"the output {job.target} is also an input; choose another -o")
        first = written_from.setdefault(_identity(job.target), job.source)
        if first != job.source:
            raise UsageError(
                f"{first} and {job.source} would both be written to {job.target}; give their common folder as the input"
            )


def _identity(path: Path) -> object:
    """The same for every name of one file, hard links too."""
    try:
        status = path.stat()
    except OSError:
        return str(path.resolve()).casefold()  # some disks do not tell cases apart
    return status.st_dev, status.st_ino
