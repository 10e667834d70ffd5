"""The limits that Linux puts on this process's job or container, in either version of its control groups.

A group's limits hold for all the groups under it, so each one on the way to the root counts.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import ceil
from pathlib import Path, PurePosixPath
from typing import NamedTuple

MEMBERSHIP = Path("/proc/self/cgroup")
ROOT = Path("/sys/fs/cgroup")

_NO_LIMIT = 1 << 60  # bytes; the first version writes a number above this


class _MemoryFiles(NamedTuple):
    limit: str
    held: re.Pattern[str]  # finds in `memory.stat` what cannot be given back, as files' cached pages can


_MEMORY_FILES = (
    _MemoryFiles("memory.max", re.compile(r"^(?:anon|shmem) (\d+)", re.MULTILINE)),
    _MemoryFiles("memory.limit_in_bytes", re.compile(r"^total_(?:rss|shmem) (\d+)", re.MULTILINE)),
)
_QUOTA_FILES = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")  # which give a quota and then its period


def room_in_groups() -> Iterator[int]:
    """The bytes that each group with a limit can still take."""
    for folder, files in _limited_in_memory():
        with suppress(OSError, ValueError):
            held = sum(map(int, files.held.findall((folder / "memory.stat").read_text())))
            yield max(int((folder / files.limit).read_text()) - held, 0)


@cache
def _limited_in_memory() -> list[tuple[Path, _MemoryFiles]]:
    limited = []
    for folder in _folders("memory"):
        for files in _MEMORY_FILES:
            with suppress(OSError, ValueError):
                if int((folder / files.limit).read_text()) < _NO_LIMIT:
                    limited.append((folder, files))
    return limited


@cache
def cores_in_groups() -> list[int]:
    """How many cores' time each group with a quota may use, rounded up."""
    cores = []
    for folder in _folders("cpu"):
        for names in _QUOTA_FILES:
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0:
                    cores.append(ceil(quota / period))
    return cores


def _folders(controller: str) -> Iterator[Path]:
    """This process's group and those above it. In a container, only the root may exist."""
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                mount = ROOT / controller if controllers else ROOT
                group = PurePosixPath(name.lstrip("/"))
                yield from (mount / each for each in (group, *group.parents))
