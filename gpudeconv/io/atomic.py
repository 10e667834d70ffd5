"""Make a file or folder appear whole or not at all.

It is written under a hidden name, which holds the writer's process ID and a label of the final name, and then renamed.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from zlib import crc32

_PARTIAL_PREFIX = ".gpudeconv-part-"
_PARTIAL_START = re.compile(re.escape(_PARTIAL_PREFIX) + r"(?P<process>\d+)-")
_KEPT_CHARACTERS = 40  # of the end of a name: enough for its suffix, and too few to make the hidden name too long


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a hidden name to write to, which keeps the suffix and becomes `path` if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{_PARTIAL_PREFIX}{os.getpid()}-{_label(path)}")
    remove(partial)
    try:
        yield partial
        _flush_to_disk(partial)
        if partial.is_dir() and path.is_dir():  # no system swaps two folders in one step
            displaced = path.rename(path.with_name(f"{_label(path)}.replaced-{os.getpid()}"))
            partial.rename(path)
            remove(displaced)
        else:
            partial.replace(path)
    finally:
        remove(partial)


def remove_abandoned(folder: Path) -> None:
    """Delete what killed runs left half written."""
    for partial in folder.glob(f"{_PARTIAL_PREFIX}*"):
        match = _PARTIAL_START.match(partial.name)
        if match and not _is_running(int(match["process"])):
            remove(partial)


def remove_partials(targets: list[Path]) -> None:
    """Delete what any process, on any machine, left half written of these files."""
    labels = {(target.parent, _label(target)) for target in targets}
    for folder in {target.parent for target in targets}:
        for partial in folder.glob(f"{_PARTIAL_PREFIX}*"):
            label = _PARTIAL_START.sub("", partial.name, count=1)
            if (folder, label) in labels:
                remove(partial)


def _label(path: Path) -> str:
    """Shorten a file's name to its checksum and its end."""
    checksum = crc32(os.fsencode(path.name))
    return f"{checksum:x}-{path.name[-_KEPT_CHARACTERS:]}"


def _flush_to_disk(path: Path) -> None:
    """Wait until a file, or every file under a folder, is on the disk."""
    members = path.rglob("*") if path.is_dir() else [path]
    for member in members:
        if member.is_file():
            with member.open("r+b") as file:
                os.fsync(file.fileno())


def _is_running(process: int) -> bool:
    """Tell whether a process exists on this machine. In doubt, it does."""
    if os.name != "posix":
        return True  # on Windows, `os.kill` would end it
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except (PermissionError, OverflowError):
        pass
    return True


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
