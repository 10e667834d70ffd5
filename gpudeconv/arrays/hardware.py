"""The host's processor: its name, for reports, and its cores."""

import os
import platform
import re
from contextlib import suppress
from pathlib import Path

from .control_groups import cores_in_groups


def processor_name() -> str:
    """The processor's model, or its architecture where the system does not say."""
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor() or platform.machine()


def usable_cores() -> int:
    """How many cores this process may run on, and has the time of."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *cores_in_groups()])
