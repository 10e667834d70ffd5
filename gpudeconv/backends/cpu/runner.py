"""What the `numba` backend needs for any kernel: memory, scratch, threads and arguments."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ...arrays.types import Array, Shape
from ..numpy_backend import NumpyBackend
from ..terms import Scalar
from . import pointwise, pool, threads

_MOST_LANES = 8  # more would only queue for the GIL


class Runner(NumpyBackend):
    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype)
        self._complex = np.result_type(self.dtype, np.complex64)
        self._scratch = self._absent = np.empty((1, 0), self.dtype)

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

    def empty(self, shape: Shape) -> Array:
        return pool.empty(shape, self.dtype)

    def patches(self, x: Array, starts: Sequence[np.ndarray], sides: Sequence[int]) -> Array:
        if prod(map(len, starts)) == 1:
            return super().patches(x, starts, sides)
        boxes = list(product(*([slice(at, at + side) for at in own.tolist()] for own, side in zip(starts, sides))))
        return np.stack([x[:, *box] for box in boxes], 1, out=pool.empty((len(x), len(boxes), *sides), x.dtype))

    def release(self) -> None:
        self._scratch = self._absent

    def _workers(self, array: Array) -> int:
        return threads.threads_for(array.size)

    def _rows(self, array: Array | None) -> np.ndarray:
        """The real numbers of each plane of a real or complex array, as a row."""
        if array is None:
            return self._absent
        if array.dtype.kind == "c":
            return np.ascontiguousarray(array, self._complex).reshape(len(array), -1).view(self.dtype)
        return np.ascontiguousarray(array, self.dtype).reshape(len(array), -1)

    def _all_rows(self, arrays: Sequence[Array | None], count: int) -> tuple[np.ndarray, ...]:
        """With absent ones to make up the count."""
        return *map(self._rows, arrays), *[self._absent] * (count - len(arrays))

    def _run(self, kernel: Any, like: Array, tasks: int, cost: float, *arguments: Any, scratch: int = 0) -> None:
        """Do `tasks` tasks in each plane of `like`. Each of its values counts `cost` times towards using a thread."""
        values = int(cost * like.size)
        count = min(threads.threads_for(values), len(like) * tasks)
        if scratch:
            if self._scratch.shape[1] < scratch or len(self._scratch) < count:
                self._scratch = pool.scratch(
                    max(count, len(self._scratch)), max(scratch, self._scratch.shape[1]), self.dtype
                )
            arguments = *arguments, self._scratch
        threads.in_parallel(kernel, arguments, len(like), tasks, values, count)

    def _each(self, kernel: Any, arrays: tuple[Array, ...], *others: Any) -> None:
        self._run(kernel, arrays[0], chunks_of(arrays[0]), 0.25, *map(self._rows, arrays), *others)

    def _map(self, kernel: Any, arrays: tuple[Array, ...], *others: Any) -> Array:
        out = self.empty(arrays[0].shape)
        self._each(kernel, (*arrays, out), *others)
        return out

    def _sum(self, kernel: Any, arrays: tuple[Array, ...], *others: Any) -> Array:
        """Each task leaves its own part, so that the sum is the same however the tasks are shared out."""
        self._each(kernel, arrays, sums := np.empty((len(arrays[0]), chunks_of(arrays[0]))), *others)
        return sums.sum(1).astype(self.dtype)


def chunks_of(x: Array) -> int:
    return -(-x.size // len(x) // pointwise.CHUNK)


def numbers_for(like: Array, *scalars: Scalar, least: int = 0) -> np.ndarray:
    """A row of the scalars for each plane, with zeros to make up the `least` length."""
    numbers = np.zeros((len(like), max(len(scalars), least)))
    for column, scalar in enumerate(scalars):
        numbers[:, column] = scalar
    return numbers
