"""Pair each input file with its output, and refuse any pairing that could lose a file."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .. import io
from ..errors import UsageError
from ..io import FORMATS, format_of

# What belongs to an image or to an earlier run, and so is not missed.
_BESIDE = re.compile(
    r".*(\.aux\.xml|\.msk|\.ovr|\.(tf|tif|pg|png|jg|jpg|j2)w|\.wld|\.rpb|_rpc\.txt)|report\.html|thumbs\.db"
)


class Job(NamedTuple):
    source: Path
    target: Path
    members: tuple[Path, ...] = ()  # all the files that make the image, if there are several

    @property
    def slices(self) -> tuple[Path, ...]:
        """The members, if they are a folder's."""
        return () if self.source in self.members else self.members

    def absolute(self) -> "Job":
        return Job(self.source.absolute(), self.target.absolute(), tuple(own.absolute() for own in self.members))


class Found(NamedTuple):
    jobs: list[Job]
    passed_over: list[Path]


def find_jobs(
    inputs: Sequence[str], output: str, suffix: str | None, also_read: Sequence[Path], stack: bool = False
) -> Found:
    """`also_read` are files such as the PSF's, which no output may replace and no folder's scan takes for an image."""
    folder, reserved = Path(output), {path.resolve() for path in also_read}
    expanded = (pair for text in inputs for pair in _expanded(text, folder, reserved))
    pairs = list({source.resolve(): (source, name) for source, name in expanded}.values())
    others = [source for source, name in pairs if name is None and not _BESIDE.fullmatch(source.name.lower())]
    named = [Job(source, name) for source, name in pairs if name is not None]
    found = _as_stacks(named) if stack else _as_sets(named)
    if not found:
        raise UsageError(f"no image was found in {', '.join(inputs)}{f'; {passed_over(others)}' * bool(others)}")
    names_a_file = not output.endswith(("/", os.sep)) and format_of(folder) and not _is_folder(folder)
    if names_a_file:
        if len(found) > 1:
            raise UsageError(f"there are {len(found)} inputs, so -o must name a folder, not the file {output}")
        jobs = [found[0]._replace(target=folder)]
    elif folder.is_file() or (
        len(found) == 1 and folder.suffix[1:].isalpha() and not (folder.is_dir() or output.endswith(("/", os.sep)))
    ):
        known = ", ".join(suffixes[0] for suffixes in FORMATS.values())
        raise UsageError(f"-o {output} is no folder and no known format; use {known}, or end a folder's name with /")
    else:
        taken = Counter(_renamed(job.target, suffix) for job in found)
        jobs = [job._replace(target=folder / _renamed(job.target, suffix, taken)) for job in found]
    _require_safe(jobs, reserved)
    return Found(jobs, others)


def passed_over(paths: list[Path]) -> str:
    names = ", ".join(map(str, paths[:5])) + f" and {len(paths) - 5} more" * (len(paths) > 5)
    return f"passed over, as links to folders or of no image format: {names}"


def _as_sets(jobs: list[Job]) -> list[Job]:
    """One job for each set of files, under its first name."""
    kept, covered = [], set[Path]()
    for job in (own for own in jobs if own.source.resolve() not in covered):
        members = [job.source]
        with suppress(Exception):  # its own turn will say what is wrong with it
            members = list(dict.fromkeys([job.source, *io.members_of(job.source)]))
        covered |= {own.resolve() for own in members}
        kept.append(job._replace(members=tuple(members)) if len(members) > 1 else job)
    return kept


def _as_stacks(jobs: list[Job]) -> list[Job]:
    """One job for the files of each folder, in the order of the numbers in their names."""

    def numbered(job: Job) -> list[tuple[str, int]]:
        return [(text, int(number or -1)) for text, number in re.findall(r"(\D*)(\d*)", job.source.name.lower())]

    folders: dict[Path, list[Job]] = {}
    for job in sorted(jobs, key=numbered):
        folders.setdefault(job.source.parent, []).append(job)
    return [
        Job(folder, own[0].target.parent.parent / f"{folder.resolve().name}.ome.tif", tuple(job.source for job in own))
        for folder, own in sorted(folders.items())
    ]


def _is_folder(path: Path) -> bool:
    return path.is_dir() and format_of(path) != "zarr"


def _expanded(text: str, output: Path, reserved: set[Path]) -> Iterator[tuple[Path, Path | None]]:
    """Each file, with its name relative to the folder or to the fixed start of the pattern that found it; or with None
    if it is passed over."""
    path = Path(text)
    if os.path.exists(path) or not any(mark in text for mark in "*?["):
        root, matches = (path, _walked(path, output)) if _is_folder(path) else (None, iter([path]))
    else:
        fixed = next(count for count, part in enumerate(path.parts) if any(mark in part for mark in "*?["))
        root, found = Path(*path.parts[:fixed]), map(Path, sorted(glob.glob(text, recursive=True)))
        found = (match for match in found if output.resolve() == root.resolve() or not _within(match, output, root))  # type: ignore[assignment]
        matches = (file for match in found for file in (_walked(match, output) if _is_folder(match) else [match]))
    for file in matches:
        if root is None:
            yield file, Path(file.name)
        elif file.resolve() not in reserved and not file.name.startswith("."):
            yield file, None if io.reader_of(file) in (None, "text", "variables") else file.relative_to(root)


def _within(path: Path, output: Path, root: Path) -> bool:
    """Whether a path is an earlier output, or a part of a Zarr store."""
    nested = output.resolve().is_relative_to(root.resolve()) and path.resolve().is_relative_to(output.resolve())
    return nested or any(format_of(parent) == "zarr" for parent in path.parents)


def _walked(folder: Path, output: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.resolve() == output.resolve() and _is_folder(path):
            continue
        if not _is_folder(path) or path.is_symlink() or path.name.startswith("."):
            yield path
        else:
            yield from _walked(path, output)


def _renamed(name: Path, suffix: str | None, taken: Counter[Path] | None = None) -> Path:
    """A format that is not written gives way to one that is. Its suffix stays too, if the name would be another's."""
    if own := io.read_only(name):
        end = f".{suffix.lstrip('.')}" if suffix else own[2]
        short = name.with_name(name.name[: -len(own[0])] + end)
        return name.with_name(name.name + end) if taken and taken[short] > 1 else short
    name = name.with_suffix("") if name.suffix.lower() in io.COMPRESSED else name
    return name.with_suffix(f".{suffix.lstrip('.')}") if suffix else name


def _identity(path: Path) -> object:
    """The same for every name of one file, hard links too."""
    try:
        status = path.stat()
    except OSError:
        return str(path.resolve()).casefold()  # some disks do not tell cases apart
    return status.st_dev, status.st_ino


def _require_safe(jobs: list[Job], reserved: set[Path]) -> None:
    sources = (path for job in jobs for path in job.members or [job.source])
    read = {_identity(path) for path in (*sources, *reserved) if os.path.exists(path)}
    written: dict[object, Path] = {}
    for source, target, _ in jobs:
        if any(_identity(path) in read for path in (target, *target.resolve().parents)):
            raise UsageError(f"the output {target} is also an input; choose another -o")
        if (other := written.setdefault(_identity(target), source)) != source:
            raise UsageError(
                f"{other} and {source} would both be written to {target}; give their common folder as the input"
            )
