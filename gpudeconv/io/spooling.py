"""Decode an image once, into a temporary file, where each of its windows would decode much more than itself."""

import shutil
import tempfile
import weakref
from functools import cached_property
from pathlib import Path

import numpy as np

from .arrays import RawArray, as_window, require_room, shape_of
from .picture import Index, Values

_PIECE_BYTES = 1 << 24


class Spooled:
    """Values of two or more axes, which are copied to the disk when a part of a row is first read."""

    def __init__(self, source: Values) -> None:
        self._source = source
        self.shape = source.shape
        self.dtype = source.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        window, _ = as_window(index, self.shape)
        is_whole_rows = shape_of(window)[-1] == self.shape[-1]
        return self._source[index] if is_whole_rows else self._copy[index]

    @cached_property
    def _copy(self) -> RawArray:
        folder = Path(tempfile.mkdtemp(prefix="gpudeconv-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        copy = RawArray(folder / "pixels", 0, self.shape, self.dtype)
        require_room(folder, copy.end)
        copy.path.touch()
        copy.reserved()
        *outer, height, width = self.shape
        rows = max(_PIECE_BYTES // (width * self.dtype.itemsize), 1)
        for place in np.ndindex(*outer):
            for top in range(0, height, rows):
                piece = *place, slice(top, top + rows), slice(None)
                copy[piece] = self._source[piece]
        return copy
