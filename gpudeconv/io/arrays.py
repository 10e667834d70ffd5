"""Arrays that stay on disk, and are read or written a window at a time."""

import errno
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Literal

import numpy as np

from ..arrays.memory import free_host_memory, readable_size
from ..arrays.types import Shape
from .picture import FileError, Index, Values

Window = tuple[slice, ...]
"""A slice for each axis, with its start and stop spelled out."""

BEST_RATIO_OF_ANY_CODEC = 1 << 17  # decoded bytes for each stored one, as `require_plausible` takes it; set by hand
_ALWAYS_PLAUSIBLE_BYTES = 1 << 20  # set by hand
WHOLE_COPIES = 5  # of a picture's bytes, while a codec for whole pictures works on it
_ALWAYS_ALLOWED_BYTES = 1 << 26  # which fit in what the manual allows beside any limit
_memory_limit: ContextVar[int | None] = ContextVar("memory_limit", default=None)
_MAPPED_BYTES = 1 << 24  # the most of a file to touch through one map; set by hand


def as_window(index: Index, shape: Shape) -> tuple[Window, Shape]:
    """Turn an index into a window. Also return the shape of what it selects, in which an integer leaves no axis."""
    window = []
    selected_shape = []
    for part, length in zip(index, shape, strict=True):
        if isinstance(part, slice):
            start, stop, _ = part.indices(length)
            window.append(slice(start, stop))
            selected_shape.append(stop - start)
        else:
            window.append(slice(part, part + 1))
    return tuple(window), tuple(selected_shape)


def shape_of(window: Iterable[slice]) -> Shape:
    """Return a window's length along each axis."""
    return tuple(part.stop - part.start for part in window)


def divide_up(count: int, size: int) -> int:
    """Count the pieces of `size` that it takes to cover `count`."""
    return -(-count // size)


@dataclass
class RawArray:
    """Contiguous values in a file. Mapped pages count as the process's memory, so only a few are mapped at once."""

    path: Path
    offset: int  # of the first value, in bytes
    shape: Shape
    dtype: np.dtype  # as stored; values are read in the machine's byte order
    order: Literal["C", "F"] = "C"

    @property
    def end(self) -> int:
        """The offset just past the last value, in bytes."""
        return self.offset + prod(self.shape) * self.dtype.itemsize

    def checked(self) -> "RawArray":
        """Return this array, or refuse a file that is too short to hold it."""
        size = self.path.stat().st_size
        if size < self.end:
            raise FileError(
                f"its header claims {readable_size(self.end)}, but it is truncated at {readable_size(size)}"
            )
        return self

    def reserved(self) -> "RawArray":
        """Claim the disk space now, and return this array. A write through a map cannot report a full disk."""
        with self.path.open("r+b") as file:
            file.truncate(max(self.end, self.path.stat().st_size))
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, self.end)
        return self

    def __getitem__(self, index: Index) -> np.ndarray:
        window, selected_shape = as_window(index, self.shape)
        values = np.empty(shape_of(window), self.dtype.newbyteorder("="))
        for in_file, in_window in self._pieces(window):
            values[in_window] = self._mapped("r")[in_file]
        return values.reshape(selected_shape)

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        window, _ = as_window(index, self.shape)
        values = values.reshape(shape_of(window))
        for in_file, in_window in self._pieces(window):
            self._mapped("r+")[in_file] = values[in_window]

    def _mapped(self, mode: Literal["r", "r+"]) -> np.ndarray:
        return np.memmap(self.path, self.dtype, mode, self.offset, self.shape, self.order)

    def _pieces(self, window: Window) -> Iterator[tuple[Window, Window]]:
        """Cut a window into pieces that each span about `_MAPPED_BYTES` of the file.

        The cuts run across the slowest axis along which the window is longer than 1. Each piece is given by its place
        in the file's array, and by its place in the window.
        """
        slowest_first = list(range(len(window)))
        if self.order == "F":
            slowest_first.reverse()
        lengths = shape_of(window)
        axis = next((axis for axis in slowest_first if lengths[axis] > 1), slowest_first[0])
        faster_axes = slowest_first[slowest_first.index(axis) + 1 :]
        stride = prod(self.shape[faster] for faster in faster_axes) * self.dtype.itemsize
        thickness = max(_MAPPED_BYTES // stride, 1)
        span = window[axis]
        for start in range(span.start, span.stop, thickness):
            in_file = (*window[:axis], slice(start, min(start + thickness, span.stop)), *window[axis + 1 :])
            skipped = start - span.start
            in_window = (slice(None),) * axis + (slice(skipped, skipped + thickness),)
            yield in_file, in_window


@dataclass
class Converted:
    """Values that pass through a function as they are read."""

    source: Values
    dtype: np.dtype  # of what `convert` returns
    convert: Callable[[np.ndarray], np.ndarray]

    @property
    def shape(self) -> Shape:
        return self.source.shape

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.convert(np.asarray(self.source[index]))


@dataclass
class Paletted:
    """Indices into a palette, read as their colours along a new last axis."""

    indices: Values
    colours: np.ndarray  # [index, RGB]

    @property
    def shape(self) -> Shape:
        return (*self.indices.shape, 3)

    @property
    def dtype(self) -> np.dtype:
        return self.colours.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        palette = self.colours[:, index[-1]]
        return palette[self.indices[index[:-1]].astype(np.intp)]


@contextmanager
def decoding_within(limit: int | None) -> Iterator[None]:
    """Refuse, in this thread and block, to decode whole what would take more than so many bytes."""
    token = _memory_limit.set(limit)
    try:
        yield
    finally:
        _memory_limit.reset(token)


def require_plausible(claimed: int, stored: int, best_ratio: int, copies: int = 1) -> None:
    """Refuse a piece that must be decoded whole if no compressor could have made it, or if it cannot fit in memory.

    `claimed` is its size in bytes once decoded, and `stored` the size of the data that it would be decoded from.
    """
    if claimed > best_ratio * stored + _ALWAYS_PLAUSIBLE_BYTES:
        raise FileError(f"its header claims {readable_size(claimed)} of pixels in {readable_size(stored)} of data")
    require_memory(copies * claimed)


def require_memory(needed: int) -> None:
    """Refuse to hold so many bytes at once, if they are not free or not allowed."""
    held = f"its format must be held whole, and {readable_size(needed)} is more than"
    if needed > free_host_memory():
        raise FileError(f"{held} the free memory")
    if needed > max(_memory_limit.get() or needed, _ALWAYS_ALLOWED_BYTES):
        raise FileError(f"{held} --max-memory allows; raise that, or use tiled TIFF")


def require_room(folder: Path, size: int) -> None:
    """Refuse to start an output of `size` bytes on a disk that has less space left."""
    free = shutil.disk_usage(folder).free
    if size > free:
        raise OSError(
            errno.ENOSPC,
            f"the output needs {readable_size(size)}, but its disk has {readable_size(free)} of space left",
        )
