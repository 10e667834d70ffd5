"""Make a file or folder appear whole or not at all, in a folder that other runs may share.

It is written under a hidden name, and then renamed. Its writer holds a lock on a file beside it, which the system
frees however the writer ends. Unlike a process ID, that means the same in every container.
"""

import os
import platform
import shutil
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO
from zlib import crc32

from .picture import FileError

PARTIAL_PREFIX = ".gpudeconv-part-"
_LOCK_SUFFIX = ".lock"
_OWNER_LENGTH = len(PARTIAL_PREFIX) + 32  # characters: the labels of the host and its kernel, and a random one
_KEPT_CHARACTERS = 40  # of the end of a name: enough for its suffix, and too few to make the hidden name too long
_SURELY_ABANDONED = 24 * 3600  # seconds without a change. Some shared disks do not carry locks between hosts


class OutputAppearedError(FileError):
    """Another run has written the output meanwhile."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"its output {path} appeared during the run, and was kept; pass --overwrite to replace it")


@contextmanager
def hidden_beside(path: Path) -> Iterator[Path]:
    """Give a hidden name with the same suffix, which no other run will touch. What it names is then deleted."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with _locked(path.parent) as lock:
        hidden = path.with_name(f"{lock.stem}-{path.name[-_KEPT_CHARACTERS:]}")
        try:
            yield hidden
        finally:
            remove(hidden)


@contextmanager
def replacing(path: Path, may_replace: bool = True) -> Iterator[Path]:
    """Give a hidden name to write to, which becomes `path` if the block ends without an error."""
    with hidden_beside(path) as partial:
        yield partial
        _flush_to_disk(partial)
        if not partial.with_name(partial.name[:_OWNER_LENGTH] + _LOCK_SUFFIX).exists():
            raise FileError("its unfinished output was deleted during the run")
        if not may_replace:
            _rename_unless_taken(partial, path)
        elif partial.is_dir() and path.is_dir():  # no system swaps two folders in one step
            displaced = path.rename(path.with_name(f"{path.name[-_KEPT_CHARACTERS:]}.replaced-{uuid.uuid4().hex}"))
            partial.rename(path)
            remove(displaced)
        else:
            partial.replace(path)


def _rename_unless_taken(partial: Path, path: Path) -> None:
    """A hard link never replaces anything, so of two runs only one can succeed. Nor does a rename replace a store."""
    with suppress(OSError):
        return os.link(partial, path)
    with suppress(FileExistsError):  # it is a folder, or the disk has no hard links
        if not os.path.lexists(path):
            return os.rename(partial, path)
    raise OutputAppearedError(path)


def remove_abandoned(folder: Path) -> None:
    """Delete what killed runs left half written."""
    by_owner = defaultdict(list)
    for path in folder.glob(f"{PARTIAL_PREFIX}*"):
        by_owner[path.name[:_OWNER_LENGTH]].append(path)
    for owner, paths in by_owner.items():
        lock = folder / f"{owner}{_LOCK_SUFFIX}"
        with suppress(OSError):  # it has just been finished, or is another user's
            is_known = lock.exists() and _is_from_here(owner)
            if is_known or time.time() - max(map(_last_change, paths)) > _SURELY_ABANDONED:
                _remove_unless_locked(lock, paths)


def _remove_unless_locked(lock: Path, paths: list[Path]) -> None:
    with lock.open("ab") as file:
        _take(file, wait=False)
        if sys.platform != "win32":
            lock.unlink()
    lock.unlink(missing_ok=True)  # Windows deletes no file that a process has open
    for path in paths:
        remove(path)


@contextmanager
def _locked(folder: Path) -> Iterator[Path]:
    """Make a new lock file, and hold it."""
    host, kernel = _labels()
    lock = folder / f"{PARTIAL_PREFIX}{host}{kernel}{uuid.uuid4().hex[-16:]}{_LOCK_SUFFIX}"
    while True:
        file = lock.open("ab")
        with suppress(OSError):  # on a disk without locks, no other run can take it either
            _take(file, wait=True)
        if lock.exists():  # or another run found it before it was taken
            break
        file.close()
    try:
        with file:
            yield lock
    finally:
        lock.unlink(missing_ok=True)


def _take(file: BinaryIO, wait: bool) -> None:
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


@cache
def _labels() -> tuple[str, str]:
    """Checksums of this host's name, which outlasts a restart, and of its kernel, which its containers share."""
    host = kernel = platform.node().encode()
    with suppress(OSError):
        kernel = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return f"{crc32(host):08x}", f"{crc32(kernel):08x}"


def _is_from_here(owner: str) -> bool:
    host, kernel = _labels()
    labels = owner.removeprefix(PARTIAL_PREFIX)
    return labels.startswith(host) or labels[len(host) :].startswith(kernel)


def _last_change(path: Path) -> float:
    return max(member.lstat().st_mtime for member in (path, *path.rglob("*")))


def _flush_to_disk(path: Path) -> None:
    """Wait until a file, or every file under a folder, is on the disk."""
    members = path.rglob("*") if path.is_dir() else [path]
    for member in members:
        if member.is_file():
            with member.open("r+b") as file:
                os.fsync(file.fileno())


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
