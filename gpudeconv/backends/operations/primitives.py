"""The few operations that each array library must supply, and from which all the others are defined."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ...arrays.libraries import Namespace
from ...arrays.types import Array, Shape

Device: TypeAlias = Any
"""A device as the backend's library names it, or None for the default one."""


class Primitives(ABC):
    """Making, moving, gathering and transforming arrays of one library and precision."""

    name: ClassVar[str]
    """The name by which a caller chooses this backend."""

    xp: Namespace
    """The array library, for functions that NumPy, CuPy and PyTorch all spell alike."""

    def __init__(self, dtype: DTypeLike, device: Device = None) -> None:
        self.dtype: np.dtype = np.dtype(dtype)

    @abstractmethod
    def asarray(self, values: Any) -> Array:
        """Host or native values as a contiguous real array of the working precision, on the device."""

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray:
        """Wait for the device and read an array."""

    @abstractmethod
    def zeros(self, shape: Shape) -> Array:
        """A new array of zeros. The shape includes the batch axis."""

    @abstractmethod
    def take(self, array: Array, indices: np.ndarray, axis: int) -> Array:
        """Gather along one axis by a vector of host indices."""

    @abstractmethod
    def rfft(self, image: Array) -> Array:
        """The unnormalised half spectrum of each plane."""

    @abstractmethod
    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        """The planes of this shape whose `rfft` is the spectrum."""

    def empty(self, shape: Shape) -> Array:
        """A new array that may hold anything. The shape includes the batch axis."""
        return self.zeros(shape)

    def product(self, x: Array, matrix: Array) -> Array:
        """The matrix product, in the full working precision."""
        return x @ matrix

    def sort(self, values: Array) -> Array:
        """Finite values, sorted along the last axis."""
        return self.xp.sort(values)

    def patches(self, x: Array, starts: Sequence[np.ndarray], sides: Sequence[int]) -> Array:
        """The boxes that begin at each combination of the axes' starts, as (planes, boxes, *sides)."""
        split_shape = [len(x)]
        for axis, (axis_starts, side) in enumerate(zip(starts, sides), 1):
            if len(axis_starts) > 1 or side < x.shape[axis]:
                x = self.take(x, np.add.outer(axis_starts, np.arange(side)).ravel(), axis)
            split_shape += [len(axis_starts), side]
        x = x.reshape(*split_shape)

        rank = len(sides)
        axes_within_a_box = tuple(range(2, 2 * rank + 1, 2))
        last_axes = tuple(range(-rank, 0))
        return self.xp.moveaxis(x, axes_within_a_box, last_axes).reshape(len(x), -1, *sides)

    def read(self, *arrays: Array) -> list[np.ndarray]:
        """Bring small arrays to the host in float64, with a single wait for the device."""
        joined = self.to_host(self.xp.concatenate([array.reshape(-1) for array in arrays])).astype(np.float64)
        limits = pairwise(accumulate((prod(array.shape) for array in arrays), initial=0))
        return [joined[start:stop].reshape(tuple(array.shape)) for array, (start, stop) in zip(arrays, limits)]
