"""Arrays that stay on disk, and are read or written a window at a time."""

import errno
import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays.memory import free_host_memory, readable_size
from ..arrays.types import Shape
from .picture import FileError, Index, Values

_MAPPED_BYTES = 1 << 24


def as_slices(index: Index, shape: Shape) -> tuple[list[slice], tuple[int, ...]]:
    """An index with its integers made slices and its bounds spelled out, and the shape of what it selects."""
    parts = [
        slice(*p.indices(n)[:2]) if isinstance(p, slice) else slice(p, p + 1) for p, n in zip(index, shape, strict=True)
    ]
    return parts, tuple(part.stop - part.start for part, given in zip(parts, index) if isinstance(given, slice))


@dataclass
class RawArray:
    """Contiguous values in a file. Mapped pages count as the process's memory, so only a few are mapped at once."""

    path: Path
    offset: int
    shape: Shape
    dtype: np.dtype
    order: Literal["C", "F"] = "C"

    @property
    def end(self) -> int:
        return self.offset + prod(self.shape) * self.dtype.itemsize

    def checked(self) -> "RawArray":
        if (size := self.path.stat().st_size) < self.end:
            raise FileError(
                f"its header claims {readable_size(self.end)}, but it is truncated at {readable_size(size)}"
            )
        return self

    def reserved(self) -> "RawArray":
        """Claim the disk space now: a write through a map cannot report that there is none."""
        with self.path.open("r+b") as file:
            file.truncate(max(self.end, self.path.stat().st_size))
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, self.end)
        return self

    def __getitem__(self, index: Index) -> np.ndarray:
        parts, shape = as_slices(index, self.shape)
        out = np.empty([part.stop - part.start for part in parts], self.dtype.newbyteorder("="))
        for inside, outside in self._pieces(parts):
            out[outside] = self._mapped("r")[inside]
        return out.reshape(shape)

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        parts, _ = as_slices(index, self.shape)
        values = values.reshape([part.stop - part.start for part in parts])
        for inside, outside in self._pieces(parts):
            self._mapped("r+")[inside] = values[outside]

    def _mapped(self, mode: Any) -> np.ndarray:
        return np.memmap(self.path, self.dtype, mode, self.offset, self.shape, self.order)

    def _pieces(self, parts: list[slice]) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        slowest_first = list(range(len(parts)))[:: 1 if self.order == "C" else -1]
        place = next((i for i, axis in enumerate(slowest_first) if parts[axis].stop - parts[axis].start > 1), 0)
        axis, pitch = (
            slowest_first[place],
            prod(self.shape[a] for a in slowest_first[place + 1 :]) * self.dtype.itemsize,
        )
        first, last, count = parts[axis].start, parts[axis].stop, max(_MAPPED_BYTES // pitch, 1)
        for start in range(first, last, count):
            inside = (*parts[:axis], slice(start, min(start + count, last)), *parts[axis + 1 :])
            yield inside, (*[slice(None)] * axis, slice(start - first, start - first + count))


@dataclass
class Converted:
    """Values that pass through a function as they are read."""

    source: Values
    dtype: np.dtype
    convert: Callable[[np.ndarray], np.ndarray]

    @property
    def shape(self) -> Shape:
        return self.source.shape

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.convert(np.asarray(self.source[index]))


@dataclass
class Paletted:
    """Indices seen as their colours, along a new last axis."""

    indices: Values
    colours: np.ndarray

    @property
    def shape(self) -> Shape:
        return (*self.indices.shape, 3)

    @property
    def dtype(self) -> np.dtype:
        return self.colours.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.colours[:, index[-1]][self.indices[index[:-1]].astype(np.intp)]


def require_plausible(claimed: int, stored: int, best_ratio: int) -> None:
    """Refuse a piece that must be decoded whole if no compressor could have made it, or if it cannot fit in memory."""
    if claimed > best_ratio * stored + (1 << 20):
        raise FileError(f"its header claims {readable_size(claimed)} of pixels in {readable_size(stored)} of data")
    if claimed > free_host_memory():
        raise FileError(f"it must be decoded whole, and {readable_size(claimed)} is more than the free memory")


def require_room(folder: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise OSError(
            errno.ENOSPC,
            f"the output needs {readable_size(size)}, but its disk has {readable_size(free)} of space left",
        )
