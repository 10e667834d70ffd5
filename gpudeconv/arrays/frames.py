"""Take a caller's frames out of a list, or from along an axis of any kind of array."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Integral
from operator import and_
from typing import Any

import numpy as np

from ..errors import UsageError
from .containers import Container, Unpacked, is_labelled
from .libraries import as_array


@dataclass(frozen=True)
class Frames:
    """Several images of one scene. A list stands for a first axis, and its frames may differ in size."""

    _images: Container  # or a list of them
    axis: int
    ndim: int  # with that axis

    @classmethod
    def of(cls, images: Any, frame_axis: Any) -> "Frames":
        if isinstance(images, list | tuple) and images and frame_axis == 0:
            return cls(images, 0, 1 + np.ndim(images[0]))
        images = images if hasattr(images, "ndim") else as_array(images, "image")
        if is_labelled(images) and frame_axis in images.dims:
            frame_axis = images.dims.index(frame_axis)
        is_number = isinstance(frame_axis, Integral) and not isinstance(frame_axis, bool)
        if not (is_number and -images.ndim <= frame_axis < images.ndim):
            raise UsageError(f"frame_axis={frame_axis!r} is not an axis of an image of shape {tuple(images.shape)}")
        if not images.shape[frame_axis]:
            raise UsageError(f"there are no frames: the image's shape is {tuple(images.shape)}")
        return cls(images, frame_axis % images.ndim, images.ndim)

    def __len__(self) -> int:
        return len(self._images) if isinstance(self._images, list | tuple) else self._images.shape[self.axis]

    def __getitem__(self, number: int) -> Container:
        if isinstance(self._images, list | tuple):
            return self._images[number]
        if is_labelled(self._images):
            return self._images.isel({self._images.dims[self.axis]: number}, drop=True)
        return self._images[(slice(None),) * self.axis + (number,)]

    def part_of(self, values: Any, number: int, what: str) -> Any:
        """One frame's part of a mask or a map. One without the frames' axis serves every frame."""
        if is_labelled(values) and is_labelled(self._images):
            return values.isel({self._images.dims[self.axis]: number}, drop=True, missing_dims="ignore")
        if values is None:
            return None
        values = values if hasattr(values, "ndim") else as_array(values, what)
        if values.ndim == 1 and self.ndim > 2 and len(values) == len(self):
            return values[number : number + 1]
        if values.ndim < self.ndim:
            return values
        if values.shape[self.axis] not in (1, len(self)):
            raise UsageError(f"a {what} of shape {tuple(values.shape)} does not fit {len(self)} frames")
        return values[(slice(None),) * self.axis + (number % values.shape[self.axis],)]

    def channel_axis(self, of_all: Any) -> Any:
        """A caller's `channel_axis`, as it is counted in one frame."""
        if not (isinstance(of_all, Integral) and -self.ndim <= int(of_all) < self.ndim):
            return of_all
        axis = int(of_all) % self.ndim
        if axis == self.axis:
            raise UsageError(f"frame_axis and channel_axis are both the axis {axis}")
        return axis - (axis > self.axis)

    def letters(self, of_all: str | None) -> str | None:
        """Likewise its letters."""
        if of_all is not None and len(of_all) != self.ndim:
            raise UsageError(
                f"axes={of_all!r} names {len(of_all)} axes, but the frames have {self.ndim} with their own"
            )
        return of_all and of_all[: self.axis] + of_all[self.axis + 1 :]


def masked_in_all(frames: Sequence[Unpacked]) -> np.ndarray | None:
    """Where the first frame's container masks a pixel, and so does every other's; or None if the first has no mask."""
    masks = [np.ma.getmaskarray(frame.values) if np.ma.isMaskedArray(frame.values) else frame.bad for frame in frames]
    if not isinstance(masks[0], np.ndarray):
        return None
    first: np.ndarray = masks[0] != 0
    return reduce(and_, (mask != 0 if getattr(mask, "shape", None) == first.shape else False for mask in masks), first)
