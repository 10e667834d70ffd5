"""What the `numba` backend needs for any kernel: memory, scratch, threads and arguments.

These methods run hundreds of times in a restoration, so each further layer of calls would show in its time.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from ...arrays.types import Array, Shape
from ..numpy_backend import NumpyBackend
from . import pool, threads
from .batching import Kernel
from .pointwise import CHUNK

HostArray: TypeAlias = Any
"""An `Array` of this backend, which is always NumPy's, where NumPy's attributes or functions are needed."""

_MOST_LANES = 8  # small groups that run at once; more would only queue for the GIL


class Runner(NumpyBackend):
    """A NumPy backend whose arrays come from the pool, and which can run kernels."""

    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype)
        self._complex = np.result_type(self.dtype, np.complex64)
        self._absent = np.empty((1, 0), self.dtype)  # what a kernel gets in place of None
        self._scratch = self._absent  # a row for each thread, which grows as kernels need

    @classmethod
    def lanes(cls) -> int:
        return min(threads.THREADS, _MOST_LANES)

    @classmethod
    def release_shared(cls) -> None:
        pool.clear()

    @contextmanager
    def active(self) -> Iterator[None]:
        try:
            with threads.sharing_cores():
                yield
        finally:
            pool.trim(0)

    def empty(self, shape: Shape) -> HostArray:
        return pool.empty(shape, self.dtype)

    def patches(self, x: Array, starts: Sequence[np.ndarray], sides: Sequence[int]) -> Array:
        if prod(map(len, starts)) == 1:
            return super().patches(x, starts, sides)
        slices = [[slice(at, at + side) for at in axis_starts.tolist()] for axis_starts, side in zip(starts, sides)]
        boxes = list(product(*slices))
        out = pool.empty((len(x), len(boxes), *sides), x.dtype)
        return np.stack([x[:, *box] for box in boxes], 1, out=out)

    def release(self) -> None:
        self._scratch = self._absent

    def _workers(self, array: HostArray) -> int:
        return threads.threads_for(array.size)

    def _rows(self, array: HostArray | None) -> np.ndarray:
        """An array as a kernel takes it: the real numbers of each plane of a real or complex array, as a row."""
        if array is None:
            return self._absent
        if array.dtype.kind == "c":
            return np.ascontiguousarray(array, self._complex).reshape(len(array), -1).view(self.dtype)
        return np.ascontiguousarray(array, self.dtype).reshape(len(array), -1)

    def _padded_rows(self, arrays: Sequence[Array | None], count: int) -> tuple[np.ndarray, ...]:
        """The `_rows` of several arrays, with absent ones to make up the count."""
        padding = [self._absent] * (count - len(arrays))
        return *map(self._rows, arrays), *padding

    def _run(self, kernel: Kernel, like: HostArray, tasks: int, *arguments: Any, cost: float, scratch: int = 0) -> None:
        """Run a kernel for `tasks` tasks in each plane of `like`.

        Each value of `like` counts `cost` times towards using another thread. A kernel that has a `work` argument
        needs `scratch` values there.
        """
        values = int(cost * like.size)
        thread_count = min(threads.threads_for(values), len(like) * tasks)
        if scratch:
            rows, size = self._scratch.shape
            if size < scratch or rows < thread_count:
                self._scratch = pool.scratch(max(thread_count, rows), max(scratch, size), self.dtype)
            arguments = *arguments, self._scratch
        threads.in_parallel(kernel, arguments, len(like), tasks, values, thread_count)

    def _run_chunks(self, kernel: Kernel, arrays: tuple[HostArray, ...], *others: Any) -> None:
        """Run a kernel whose tasks are the chunks of the first array. It takes the arrays, and then the others."""
        like = arrays[0]
        self._run(kernel, like, chunks_of(like), *map(self._rows, arrays), *others, cost=0.25)

    def _map(self, kernel: Kernel, arrays: tuple[HostArray, ...], *others: Any) -> HostArray:
        """`_run_chunks` with a new array after the given ones, shaped like the first, which is returned."""
        out = self.empty(arrays[0].shape)
        self._run_chunks(kernel, (*arrays, out), *others)
        return out

    def _sum(self, kernel: Kernel, arrays: tuple[HostArray, ...], *others: Any) -> np.ndarray:
        """`_run_chunks` with room for a sum from each task after the arrays. Returns each plane's total.

        Since each task leaves its part, the total is the same however the tasks are shared out.
        """
        like = arrays[0]
        sums = np.empty((len(like), chunks_of(like)))
        self._run_chunks(kernel, arrays, sums, *others)
        return sums.sum(1).astype(self.dtype)


def chunks_of(x: HostArray) -> int:
    """How many chunks it takes to cover one plane."""
    return -(-x.size // len(x) // CHUNK)


def numbers_for(like: Array, *scalars: float | HostArray, least: int = 0) -> np.ndarray:
    """A float64 row of the scalars for each plane of `like`, with zeros to make up the `least` length."""
    numbers = np.zeros((len(like), max(len(scalars), least)))
    for column, scalar in enumerate(scalars):
        numbers[:, column] = scalar
    return numbers
