"""Tell the user why a run waits for the compiler."""

import logging
import sys
from functools import cache

from numba.core import event

_ERASE_LINE = "\r\x1b[K"


class _CompileNotice(event.Listener):
    """Prints one line on a terminal, the first time that Numba compiles a function of this package."""

    said = False

    def on_start(self, started: event.Event) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith(__package__)
        if is_ours and not self.said and sys.stderr is not None and sys.stderr.isatty():
            self.said = True
            print(f"{_ERASE_LINE}gpudeconv: compiling CPU kernels, which later runs will reuse", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


def announce_compilation() -> None:
    """From now on, say so when kernels have to be compiled."""
    event.register("numba:compile", _CompileNotice())


@cache
def say_uncached() -> None:
    """Log, once, that the kernels cannot be cached.

    It is not a Python warning, which a program that treats those as errors would take for a broken backend.
    """
    logging.getLogger("gpudeconv").warning(
        "gpudeconv: the kernel cache cannot be written, so every run compiles again; "
        "set NUMBA_CACHE_DIR to a writable folder"
    )
