"""Where a frame lies on the reference's grid, and how to read it there."""

from collections.abc import Sequence
from itertools import product
from math import atan2, degrees
from typing import Literal, NamedTuple

import numpy as np

from ..arrays.types import Shape
from ..io.picture import Values
from ..model.psfs import normalised, offsets

Box = tuple[range, ...]
"""A run of pixels along each axis. It may reach past an image."""

_SPLINE_ORDER = 5  # which loses 0.3% of a wave of 4 pixels, where the third order loses 3%
_SPLINE_REACH = 6  # pixels


class Placement(NamedTuple):
    """The reference's pixel p lies at ``matrix @ p + offset`` in the frame."""

    matrix: np.ndarray
    offset: np.ndarray

    @classmethod
    def shift(cls, offset: Sequence[float] | np.ndarray) -> "Placement":
        return cls(np.eye(len(offset)), np.array(offset, float))

    @classmethod
    def about(cls, middle: np.ndarray, matrix: np.ndarray) -> "Placement":
        """The one with this matrix that leaves a point in its place."""
        return cls(matrix, middle - matrix @ middle)

    @property
    def is_shift(self) -> bool:
        """Whether the frame can be read by whole pixels, with only a `fraction` left over."""
        return np.array_equal(self.matrix, np.eye(len(self.offset)))

    @property
    def fraction(self) -> np.ndarray:
        """How far the scene lies from its place in the reference, in what `resampled` gives."""
        return self.offset - np.round(self.offset) if self.is_shift else np.zeros(len(self.offset))

    @property
    def as_read(self) -> "Placement":
        """Without its `fraction`."""
        return self._replace(offset=self.offset - self.fraction)

    @property
    def turn(self) -> float:
        """In degrees, by which the scene is turned anticlockwise in the frame, seen with its first row at the top."""
        if len(self.offset) < 2:
            return 0.0
        (down_down, down_across), (across_down, across_across) = self.matrix[-2:, -2:]
        return degrees(atan2(across_down - down_across, down_down + across_across))

    def of(self, places: np.ndarray) -> np.ndarray:
        """Where the reference's places lie in the frame. They are along the last axis."""
        return np.einsum("ij,...j", self.matrix, places) + self.offset

    def after(self, first: "Placement") -> "Placement":
        return Placement(self.matrix @ first.matrix, self.of(first.offset))

    def inverse(self) -> "Placement":
        matrix = np.linalg.inv(self.matrix)
        return Placement(matrix, -matrix @ self.offset)

    def as_shift_over(self, shape: Shape, negligible: float) -> "Placement":
        """A plain shift in its place, if that moves no pixel of a reference of this shape by more than `negligible`."""
        middle = middle_of(shape)
        shift = Placement.shift(self.of(middle) - middle)
        return shift if self.distance_from(shift, shape) <= negligible else self

    def distance_from(self, other: "Placement", shape: Shape) -> float:
        """The most by which two differ along an axis, for any pixel of a reference of this shape."""
        corners = _corners(tuple(map(range, shape)))
        return float(abs(self.of(corners) - other.of(corners)).max())

    def source_of(self, box: Box) -> Box:
        """What must be read of the frame for a box of the reference."""
        if self.is_shift:
            return tuple(range(run.start + step, run.stop + step) for run, step in zip(box, _whole(self.offset)))
        places = self.of(_corners(box))
        ends = zip(_whole(places.min(0) - _SPLINE_REACH), _whole(places.max(0) + _SPLINE_REACH + 1))
        return tuple(range(start, stop) for start, stop in ends)

    def resampled(self, planes: np.ndarray, box: Box, order: int = _SPLINE_ORDER) -> np.ndarray:
        """A box of the reference's grid, from planes that hold its `source_of`."""
        if self.is_shift:
            return planes
        from scipy import ndimage

        first = np.array([run.start for run in box], float)
        offset = self.of(first) - [run.start for run in self.source_of(box)]
        shape = tuple(map(len, box))
        return np.array(
            [ndimage.affine_transform(plane, self.matrix, offset, shape, None, order, "nearest") for plane in planes]
        )

    def of_psf(self, psf: np.ndarray) -> np.ndarray:
        """A frame's PSF on the reference's grid."""
        if abs(self.matrix - np.eye(psf.ndim)).max() * max(psf.shape) < 0.02:
            return psf
        from scipy import ndimage

        reach = np.ceil(abs(np.linalg.inv(self.matrix)) @ (np.array(psf.shape) // 2) - 0.02).astype(int)
        grid = np.stack(np.broadcast_arrays(*offsets(2 * reach + 1)), -1)
        places = np.moveaxis(np.einsum("ij,...j", self.matrix, grid) + np.array(psf.shape) // 2, -1, 0)
        turned = ndimage.map_coordinates(psf, places, order=3, mode="grid-constant")
        return normalised(turned if psf.min() < 0 else turned.clip(0))


def middle_of(shape: Shape) -> np.ndarray:
    return (np.array(shape) - 1) / 2


def cut_from(array: Values, box: Box, dtype: np.dtype, outside: Literal["constant", "edge"] = "constant") -> np.ndarray:
    """A box of each channel of an array on the disk. Past the array it is 0, or goes on as its "edge"."""
    channels, *shape = array.shape
    kept = [range(max(run.start, 0), min(run.stop, n)) for run, n in zip(box, shape)]
    if not all(kept):
        return np.zeros((channels, *map(len, box)), dtype)
    part = array[slice(None), *(slice(run.start, run.stop) for run in kept)].astype(dtype, copy=False)
    widths = [(inner.start - run.start, run.stop - inner.stop) for run, inner in zip(box, kept)]
    return np.pad(part, [(0, 0), *widths], outside) if np.any(widths) else part


def _corners(box: Box) -> np.ndarray:
    return np.array(list(product(*((run.start, run.stop - 1) for run in box))), float)


def _whole(values: np.ndarray) -> list[int]:
    return np.round(values).astype(int).tolist()
