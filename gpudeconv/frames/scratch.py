"""Arrays on the disk, so that memory does not grow with the number of frames."""

import shutil
import tempfile
import weakref
from itertools import count
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ..arrays.types import Shape
from ..io.arrays import RawArray, require_room


class Scratch:
    """A temporary folder, which goes when it is closed or no longer used."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="gpudeconv-"))
        self._names = map(str, count())
        self.close = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def zeros(self, shape: Shape, dtype: DTypeLike) -> RawArray:
        array = RawArray(self._folder / next(self._names), 0, shape, np.dtype(dtype))
        require_room(self._folder, array.end)
        array.path.touch()
        return array.reserved()
