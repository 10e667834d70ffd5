"""Numba's cache on disk, kept true to the source.

Numba notices only a change to a kernel's own file, and not to the routines and constants that it takes from others. So
the name of each cached function carries a digest of this folder's sources and of those in the folder above. A kernel
must take nothing from anywhere else.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.dispatcher import Dispatcher

from .notice import say_uncached
from .simd import OPTIONS

_FOLDER = Path(__file__).parent
_SOURCES = sorted([*_FOLDER.glob("*.py"), *_FOLDER.parent.glob("*.py")])
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def compiled(function: Callable[..., Any]) -> Dispatcher:
    """Compile a function on its first call, free of the GIL and of allocation, and cache it on disk if possible."""
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    try:
        dispatcher = numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # no cache folder is writable
        say_uncached()
        return numba.njit(**OPTIONS)(function)
    _remove_stale(dispatcher.stats.cache_path)
    return dispatcher


def is_compiled(dispatcher: Dispatcher) -> bool:
    """Whether a `compiled` function has machine code for any signature, in memory or on disk."""
    if dispatcher.signatures:
        return True
    folder = dispatcher.stats.cache_path
    return bool(folder) and any(Path(folder).glob(f"*.{dispatcher.py_func.__qualname__}-*.nbc"))


@cache
def _remove_stale(folder: str) -> None:
    """Delete what was cached from other sources, once for each folder."""
    for path in Path(folder).glob("*.nb[ic]"):
        if _DIGEST not in path.name:
            with suppress(OSError):
                path.unlink()
