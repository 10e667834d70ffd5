"""Arrays that are seen through another arrangement. Those over a writable one can be written too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.types import Shape
from .arrays import as_slices
from .picture import Index


@dataclass
class Windowed:
    """Values from a function, which takes a slice for each axis."""

    shape: Shape
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], Any]

    def __getitem__(self, index: Index) -> np.ndarray:
        parts, shape = as_slices(index, self.shape)
        return np.asarray(self.read(tuple(parts))).reshape(shape)


@dataclass
class Stacked:
    """Like arrays, along a new first axis."""

    parts: Sequence[Any]

    @property
    def shape(self) -> Shape:
        return len(self.parts), *self.parts[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        (first, *rest), shape = as_slices(index, self.shape)
        return np.array([own[tuple(rest)] for own in self.parts[first]]).reshape(shape)

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        (first, *rest), _ = as_slices(index, self.shape)
        for own, part in zip(self.parts[first], values.reshape([own.stop - own.start for own in (first, *rest)])):
            own[tuple(rest)] = part


@dataclass
class Permuted:
    """An output in the picture's order of axes, which is stored in another."""

    stored: Any
    order: Sequence[int]  # the picture's axis for each stored one

    @property
    def shape(self) -> Shape:
        return tuple(self.stored.shape[axis] for axis in np.argsort(self.order))

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        parts, _ = as_slices(index, self.shape)
        values = values.reshape([own.stop - own.start for own in parts])
        self.stored[tuple(parts[axis] for axis in self.order)] = values.transpose(self.order)


def permuted(stored: Any, order: Sequence[int]) -> Any:
    return stored if list(order) == sorted(order) else Permuted(stored, order)


def order_of(axes: str, last: str) -> list[int]:
    """The other axes as they come, and then those with these letters."""
    return sorted(range(len(axes)), key=lambda axis: last.find(axes[axis]))


def recoloured(values: Any, axis: int, count: int, convert: Callable[[np.ndarray], np.ndarray]) -> Windowed:
    """With each pixel's samples turned into `count` others. `convert` has them last, and as floats."""

    def read(parts: tuple[slice, ...]) -> np.ndarray:
        samples = np.moveaxis(values[(*parts[:axis], slice(None), *parts[axis + 1 :])], axis, -1)
        colours = convert(samples.astype(np.float32))[..., parts[axis]]
        if values.dtype.kind != "f":
            colours = colours.round().clip(0, np.iinfo(values.dtype).max)
        return np.moveaxis(colours, -1, axis).astype(values.dtype)

    return Windowed((*values.shape[:axis], count, *values.shape[axis + 1 :]), values.dtype, read)


def spread_along(mask: Any, shape: Shape, places: Sequence[int]) -> Windowed:
    """True where a mask is 0, over an image in which it has the axes at `places`."""

    def read(parts: tuple[slice, ...]) -> np.ndarray:
        hidden = np.asarray(mask[tuple(parts[axis] for axis in places)]) == 0
        hidden = np.expand_dims(hidden, [axis for axis in range(len(shape)) if axis not in places])
        return np.broadcast_to(hidden, [own.stop - own.start for own in parts])

    return Windowed(shape, np.dtype(bool), read)


def by_frames(shape: Shape, dtype: np.dtype, leading: int, frame: Callable[[Shape], np.ndarray]) -> Windowed:
    """From a reader that gives whole frames, by their index along so many `leading` axes."""

    def read(parts: tuple[slice, ...]) -> np.ndarray:
        out = np.empty([own.stop - own.start for own in parts], dtype)
        for place in np.ndindex(out.shape[:leading]):
            whole = frame(tuple(own.start + k for own, k in zip(parts, place)))
            out[place] = whole.reshape(shape[leading:])[parts[leading:]]
        return out

    return Windowed(shape, dtype, read)
