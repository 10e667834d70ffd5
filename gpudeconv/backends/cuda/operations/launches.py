"""The ways to launch a kernel over a batch, and to put its arguments in the form that kernels take."""

from collections.abc import Iterator
from math import prod
from typing import cast

import cupy
from numpy.typing import DTypeLike

from ....arrays.types import Array
from ...operations.primitives import Device
from ...terms import Scalar
from ..device import CupyDevice, blocks_for
from ..loader import KernelArgument, launch
from ..sources import THREADS


class Launches(CupyDevice):
    """What every family of CUDA operations builds on."""

    def __init__(self, dtype: DTypeLike, device: Device = None) -> None:
        super().__init__(dtype, device)
        self._tables: dict[tuple[float, ...], Array] = {}

    # Launches

    def _launch(self, kernel: str, like: Array, blocks: int, shared_values: int, *arguments: KernelArgument) -> None:
        """Launch so many blocks for each plane of `like`, each with room for so many values in shared memory.

        A plane gets as many blocks however many planes there are, so that its sums are rounded alike in any batch.
        """
        planes = len(like)
        launch(kernel, self.dtype, self._device.id, planes * blocks, shared_values, planes, *arguments)

    def _launch_over(self, kernel: str, like: Array, *arguments: KernelArgument) -> None:
        """Launch a kernel that loops over as many values as `like` has, and needs no shared memory."""
        self._launch(kernel, like, blocks_for(plane_size(like)), 0, *arguments)

    def _launch_summing(self, kernel: str, partial_sums: Array, *arguments: KernelArgument) -> None:
        """Launch a kernel whose last argument, of shape (planes, blocks), takes each block's part of a sum."""
        self._launch(kernel, partial_sums, partial_sums.shape[1], THREADS, *arguments, partial_sums)

    def _summed_over(self, kernel: str, like: Array, *arguments: KernelArgument) -> Array:
        """Launch such a kernel over as many values as `like` has, and return each plane's sum."""
        partial_sums = self._partial_sums(1, like)
        self._launch_summing(kernel, partial_sums[0], *arguments)
        return self._total(partial_sums)

    def _partial_sums(self, kernels: int, like: Array) -> Array:
        return self.empty((kernels, len(like), blocks_for(plane_size(like))))

    def _total(self, partial_sums: Array) -> Array:
        kernels, planes, blocks = partial_sums.shape
        total = self.empty((planes,))
        self._launch("sum_partials", total, 1, THREADS, partial_sums, kernels, blocks, total)
        return total

    # Arguments

    def _scalars(self, *values: Scalar) -> Iterator[KernelArgument]:
        """Two arguments for each scalar: a value from the host, and an array that overrides it unless that is None."""
        for value in values:
            if isinstance(value, cupy.ndarray):
                yield from (0.0, self.asarray(value))
            else:
                yield from (float(cast(float, value)), None)

    def _optional(self, array: Array | None) -> Array | None:
        """An array as a kernel takes it, or None, which becomes a null pointer."""
        return None if array is None else self.asarray(array)

    def _with_pitch(self, array: Array | None) -> tuple[Array | None, int]:
        """The two arguments for an array that may be shared or absent."""
        return (None, 0) if array is None else (self.asarray(array), pitch_of(array))

    def _table(self, taps: tuple[float, ...]) -> Array:
        """A filter's taps on the device, to which they go only once."""
        if taps not in self._tables:
            self._tables[taps] = self.asarray(taps)
        return self._tables[taps]


def plane_size(array: Array) -> int:
    """How many values each plane has."""
    return prod(array.shape[1:])


def pitch_of(array: Array) -> int:
    """How many values lie from the start of one plane to that of the next, which is 0 if the array is shared."""
    return plane_size(array) if len(array) > 1 else 0


def padded_to(rank: int, values: tuple[int, ...], fill: int = 1) -> tuple[int, ...]:
    """A plane's shape, or its like, with leading entries added for a kernel that always takes `rank` axes."""
    return (*[fill] * (rank - len(values)), *values)
