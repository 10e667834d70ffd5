"""Gather the few cells that are rough in the stop band, so that costly tests need look at nothing else."""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend

_FEWEST_QUEUED = 64  # patches; a backend that queues gets this many times a power of 4, so that few graphs serve


class RoughCells(NamedTuple):
    """Some cells of frames of two axes, each as a patch with a margin. The last may be repeated, to fill up."""

    marks: np.ndarray  # [frames, *cells]: which they are
    frames: np.ndarray  # of each patch
    rows: np.ndarray  # [patches, side]: the pixels that it spans, which stop at the frame's border
    columns: np.ndarray

    @classmethod
    def of(cls, backend: Backend, marks: np.ndarray, shape: Shape, side: int, margin: int) -> "RoughCells":
        """The cells that `marks` has, at least one. They are `side` pixels wide, in frames of `shape`."""
        places = np.argwhere(marks)
        if backend.queues:
            count = _FEWEST_QUEUED
            while count < len(places):
                count *= 4
            places = np.pad(places, ((0, count - len(places)), (0, 0)), "edge")
        frames, *cells = places.T
        offsets = np.arange(-margin, side + margin)
        rows, columns = (np.clip(np.add.outer(side * at, offsets), 0, length - 1) for at, length in zip(cells, shape))
        return cls(marks, frames, rows, columns)

    def patches_of(self, backend: Backend, planes: Array) -> Array:
        """The patches of frames, which may have a margin after their last row and column."""
        _, height, width = planes.shape
        places = (self.frames[:, None, None] * height + self.rows[:, :, None]) * width + self.columns[:, None]
        return backend.take(planes.reshape(-1), places.ravel(), 0).reshape(places.shape)

    def by_cell(self, by_patch: np.ndarray) -> np.ndarray:
        """A number for each patch, at its cell; 0 at the other cells."""
        numbers = np.zeros(self.marks.shape)
        numbers[self.marks] = by_patch[: self.marks.sum()]
        return numbers
