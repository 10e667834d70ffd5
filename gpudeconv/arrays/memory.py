"""Sizes of memory: as people write them, and as this machine has them."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from pathlib import Path

from ..errors import UsageError

_GUESS = 4 << 30  # where the system does not say


def parse_size(size: int | float | str) -> int:
    """Bytes, from a number or from text such as '2GiB', '500 MB' or '1.5G'."""
    count = float(size) if isinstance(size, Real) and not isinstance(size, bool) else 0.0
    if isinstance(size, str) and (
        match := re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*([kmgt]?)(i?)(b?)\s*", size.lower())
    ):
        number, prefix, binary, suffix = match.groups()
        count = float(number) * (1000 if suffix and not binary else 1024) ** ("kmgt".index(prefix) + 1 if prefix else 0)
    if not 1 <= count < float("inf"):
        raise UsageError(f"max_memory must be a number of bytes or a size such as '2GiB', not {size!r}")
    return int(count)


def readable_size(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, 6)
    return f"{size / 1024**power:.3g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB')[power]}"


def free_host_memory() -> int:
    """What this process can still take, within its container's limit."""
    known = []
    with suppress(OSError, IndexError):
        known.append(1024 * int(re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]))
    with suppress(OSError, ValueError, IndexError):
        group = Path("/sys/fs/cgroup")
        taken = int(re.findall(r"^anon (\d+)", (group / "memory.stat").read_text(), re.MULTILINE)[0])
        known.append(int((group / "memory.max").read_text()) - taken)
    with suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // (1 if known else 2))
    return min(known, default=_GUESS)


def traced_peak(work: Callable[[], object]) -> int:
    """The most bytes of Python objects and NumPy arrays that `work` holds at once."""
    import tracemalloc

    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    tracemalloc.reset_peak()
    try:
        before = tracemalloc.get_traced_memory()[0]
        work()
        return tracemalloc.get_traced_memory()[1] - before
    finally:
        if not was_tracing:
            tracemalloc.stop()
