"""Pair each input file with its output, and refuse any pairing that could lose a file."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import UsageError
from ..io import FORMATS, format_of


class Job(NamedTuple):
    source: Path
    target: Path


def find_jobs(inputs: Sequence[str], output: str, suffix: str | None, also_read: Sequence[Path]) -> list[Job]:
    """`also_read` are files such as the PSF's, which no output may replace and no folder's scan takes for an image."""
    folder, reserved = Path(output), {path.resolve() for path in also_read}
    expanded = (pair for text in inputs for pair in _expanded(text, folder, reserved))
    found = list({source.resolve(): (source, name) for source, name in expanded}.values())
    if not found:
        raise UsageError(f"no image was found in {', '.join(inputs)}")
    names_a_file = not output.endswith(("/", os.sep)) and format_of(folder) and not _is_folder(folder)
    if names_a_file:
        if len(found) > 1:
            raise UsageError(f"there are {len(found)} inputs, so -o must name a folder, not the file {output}")
        jobs = [Job(found[0][0], folder)]
    elif folder.is_file() or (
        len(found) == 1 and folder.suffix[1:].isalpha() and not (folder.is_dir() or output.endswith(("/", os.sep)))
    ):
        known = ", ".join(suffixes[0] for suffixes in FORMATS.values())
        raise UsageError(f"-o {output} is no folder and no known format; use {known}, or end a folder's name with /")
    else:
        jobs = [Job(source, folder / _renamed(name, suffix)) for source, name in found]
    _require_safe(jobs, reserved)
    return jobs


def _is_folder(path: Path) -> bool:
    return path.is_dir() and format_of(path) != "zarr"


def _expanded(text: str, output: Path, reserved: set[Path]) -> Iterator[tuple[Path, Path]]:
    """Each file, with its name relative to the folder or to the fixed start of the pattern that found it."""
    path = Path(text)
    if path.exists() or not any(mark in text for mark in "*?["):
        root, matches = (path, _walked(path, output)) if _is_folder(path) else (None, iter([path]))
    else:
        fixed = next(count for count, part in enumerate(path.parts) if any(mark in part for mark in "*?["))
        root, found = Path(*path.parts[:fixed]), map(Path, sorted(glob.glob(text, recursive=True)))
        found = (match for match in found if output.resolve() == root.resolve() or not _within(match, output, root))  # type: ignore[assignment]
        files = (file for match in found for file in (_walked(match, output) if _is_folder(match) else [match]))
        matches = filter(_is_image, files)
    for file in matches:
        if root is None:
            yield file, Path(file.name)
        elif file.resolve() not in reserved:
            yield file, file.relative_to(root)


def _within(path: Path, output: Path, root: Path) -> bool:
    """Whether a path is an earlier output, or a part of a Zarr store."""
    nested = output.resolve().is_relative_to(root.resolve()) and path.resolve().is_relative_to(output.resolve())
    return nested or any(format_of(parent) == "zarr" for parent in path.parents)


def _is_image(path: Path) -> bool:
    return not path.name.startswith(".") and format_of(path) not in (None, "text")


def _walked(folder: Path, output: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if not _is_folder(path):
            yield from [path] * _is_image(path)
        elif not (path.name.startswith(".") or path.is_symlink() or path.resolve() == output.resolve()):
            yield from _walked(path, output)


def _renamed(name: Path, suffix: str | None) -> Path:
    name = name.with_suffix("") if name.suffix.lower() in (".gz", ".fz") else name
    return name.with_suffix(f".{suffix.lstrip('.')}") if suffix else name


def _identity(path: Path) -> object:
    """The same for every name of one file, hard links too."""
    try:
        status = path.stat()
    except OSError:
        return str(path.resolve()).casefold()  # some disks do not tell cases apart
    return status.st_dev, status.st_ino


def _require_safe(jobs: list[Job], reserved: set[Path]) -> None:
    read = {_identity(path) for path in (*(job.source for job in jobs), *reserved) if path.exists()}
    written: dict[object, Path] = {}
    for source, target in jobs:
        if any(_identity(path) in read for path in (target, *target.resolve().parents)):
            raise UsageError(f"the output {target} is also an input; choose another -o")
        if (other := written.setdefault(_identity(target), source)) != source:
            raise UsageError(
                f"{other} and {source} would both be written to {target}; give their common folder as the input"
            )
