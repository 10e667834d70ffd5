"""Arrays that present others in a new arrangement, without reading them. Those over a writable one can be written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.types import Shape
from .arrays import Window, as_window, shape_of
from .picture import Index, Values, Writable


@dataclass
class Windowed:
    """Values that a function gives a window at a time."""

    shape: Shape
    dtype: np.dtype
    read: Callable[[Window], Any]

    def __getitem__(self, index: Index) -> np.ndarray:
        window, selected_shape = as_window(index, self.shape)
        return np.asarray(self.read(window)).reshape(selected_shape)


@dataclass
class Stacked:
    """Arrays of one shape and type, joined along a new first axis."""

    layers: Sequence[Any]  # `Values` if it is read, and `Writable` if it is written

    @property
    def shape(self) -> Shape:
        return len(self.layers), *self.layers[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.layers[0].dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        window, selected_shape = as_window(index, self.shape)
        return np.array([layer[window[1:]] for layer in self.layers[window[0]]]).reshape(selected_shape)

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        window, _ = as_window(index, self.shape)
        for layer, layer_values in zip(self.layers[window[0]], values.reshape(shape_of(window))):
            layer[window[1:]] = layer_values


@dataclass
class Selected:
    """Some of an array's places along one axis, such as some of its channels."""

    whole: Any  # `Values` if it is read, and `Writable` if it is written
    axis: int
    places: Sequence[int]

    @property
    def shape(self) -> Shape:
        return *self.whole.shape[: self.axis], len(self.places), *self.whole.shape[self.axis + 1 :]

    @property
    def dtype(self) -> np.dtype:
        return self.whole.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        window, selected_shape = as_window(index, self.shape)
        layers = [np.asarray(self.whole[part]) for part in self._in_whole(window)]
        return np.concatenate(layers, self.axis).reshape(selected_shape)

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        window, _ = as_window(index, self.shape)
        parts = self._in_whole(window)
        for part, layer in zip(parts, np.split(values.reshape(shape_of(window)), len(parts), self.axis)):
            self.whole[part] = layer

    def _in_whole(self, window: Window) -> list[Window]:
        """The window of the whole array for each place that a window of this one takes."""
        before = window[: self.axis]
        after = window[self.axis + 1 :]
        return [(*before, slice(place, place + 1), *after) for place in self.places[window[self.axis]]]


@dataclass
class Permuted:
    """An output that is filled in the picture's order of axes, and stored in another."""

    stored: Writable
    order: Sequence[int]  # the picture's axis for each stored one

    @property
    def shape(self) -> Shape:
        return tuple(self.stored.shape[axis] for axis in np.argsort(self.order))

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        window, _ = as_window(index, self.shape)
        stored_window = tuple(window[axis] for axis in self.order)
        self.stored[stored_window] = values.reshape(shape_of(window)).transpose(self.order)


def permuted(stored: Writable, order: Sequence[int]) -> Writable:
    """Wrap an output in `Permuted`, unless its axes are in the picture's order already."""
    return stored if list(order) == sorted(order) else Permuted(stored, order)


def order_of(axes: str, last: str) -> list[int]:
    """Order the axes so that those with the letters of `last` come last, as listed there. Others keep their order."""
    return sorted(range(len(axes)), key=lambda axis: last.find(axes[axis]))


def recoloured(values: Values, axis: int, count: int, convert: Callable[[np.ndarray], np.ndarray]) -> Windowed:
    """Turn each pixel's samples, which lie along `axis`, into `count` others of the same type.

    `convert` takes and returns floats, with the samples along the last axis.
    """

    def read(window: Window) -> np.ndarray:
        with_all_samples = (*window[:axis], slice(None), *window[axis + 1 :])
        samples = np.moveaxis(values[with_all_samples], axis, -1)
        colours = convert(samples.astype(np.float32))[..., window[axis]]
        if values.dtype.kind != "f":
            colours = colours.round().clip(0, np.iinfo(values.dtype).max)
        return np.moveaxis(colours, -1, axis).astype(values.dtype)

    shape = (*values.shape[:axis], count, *values.shape[axis + 1 :])
    return Windowed(shape, values.dtype, read)


def where_masked(mask: Values, shape: Shape, mask_axes: Sequence[int]) -> Windowed:
    """Flag the pixels of an image where `mask` is 0. The mask runs along `mask_axes`, and holds for all the others."""
    other_axes = [axis for axis in range(len(shape)) if axis not in mask_axes]

    def read(window: Window) -> np.ndarray:
        hidden = np.asarray(mask[tuple(window[axis] for axis in mask_axes)]) == 0
        return np.broadcast_to(np.expand_dims(hidden, other_axes), shape_of(window))

    return Windowed(shape, np.dtype(bool), read)


def by_frames(shape: Shape, dtype: np.dtype, leading: int, read_frame: Callable[[Shape], np.ndarray]) -> Windowed:
    """Read windows through a reader that only gives whole frames, by their index along the first `leading` axes."""

    def read(window: Window) -> np.ndarray:
        values = np.empty(shape_of(window), dtype)
        for place in np.ndindex(values.shape[:leading]):
            frame = read_frame(tuple(part.start + step for part, step in zip(window, place)))
            values[place] = frame.reshape(shape[leading:])[window[leading:]]
        return values

    return Windowed(shape, dtype, read)
