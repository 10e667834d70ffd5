"""Sizes of memory: as people write them, and as the host has them."""

import ctypes
import os
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from pathlib import Path

from ..errors import UsageError
from .control_groups import room_in_groups

_MOST_HEAPS = -8  # M_ARENA_MAX, the number of that setting
_ASSUMED_FREE_BYTES = 4 << 30  # where the system does not say
_SIZE = re.compile(r"\s*(?P<number>\d+\.?\d*(?:e\d+)?)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)(?P<bytes>b?)\s*")
_PREFIX_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_BINARY_UNITS = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")


def parse_size(size: int | float | str) -> int:
    """Bytes, from a number or from text such as '2GiB', '500 MB' or '1.5G'."""
    count = 0.0
    if isinstance(size, str):
        count = _bytes_in_text(size)
    elif isinstance(size, Real) and not isinstance(size, bool):
        count = float(size)
    if not 1 <= count < float("inf"):
        raise UsageError(f"max_memory must be a number of bytes or a size such as '2GiB', not {size!r}")
    return int(count)


def _bytes_in_text(text: str) -> float:
    """The size that a text gives, or 0 if it gives none. 'GB' counts in thousands, and 'GiB' and 'G' in 1024s."""
    match = _SIZE.fullmatch(text.lower())
    if match is None:
        return 0.0
    base = 1000 if match["bytes"] and not match["binary"] else 1024
    return float(match["number"]) * base ** _PREFIX_POWERS[match["prefix"]]


def readable_size(size: int) -> str:
    """A number of bytes to three figures, such as '1.5 GiB'."""
    power = min(max(size.bit_length() - 1, 0) // 10, len(_BINARY_UNITS) - 1)
    return f"{size / 1024**power:.3g} {_BINARY_UNITS[power]}"


def free_host_memory() -> int:
    """The bytes that this process can still take, within the limit of its job or container."""
    limits = list(room_in_groups())
    with suppress(OSError, IndexError):
        kibibytes = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]
        limits.append(1024 * int(kibibytes))
    with suppress(AttributeError, ValueError, OSError):
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits.append(installed if limits else installed // 2)  # with nothing else to go by, half counts as free
    return min(limits, default=_ASSUMED_FREE_BYTES)


def share_one_heap() -> None:
    """Have all threads reuse what any has freed. The GNU C library would keep that for each, which doubles a peak."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_MOST_HEAPS, 1)


def traced_peak(work: Callable[[], object]) -> int:
    """The most bytes of Python objects and NumPy arrays that `work` holds at once."""
    import tracemalloc

    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    tracemalloc.reset_peak()
    try:
        before, _ = tracemalloc.get_traced_memory()
        work()
        _, peak = tracemalloc.get_traced_memory()
        return peak - before
    finally:
        if not was_tracing:
            tracemalloc.stop()
