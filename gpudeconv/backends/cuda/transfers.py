"""Copies between the host and the device, through pinned memory so that they overlap other streams' work."""

from collections import deque
from collections.abc import Sequence
from math import prod
from typing import Any

import cupy
import cupyx
import numpy as np

from ...arrays.types import Array

_ALIGNMENT = 256  # as an allocation's
_RING = 16  # uploads under way; then the host waits for the oldest


def sent_as(values: np.ndarray, real: np.dtype) -> np.dtype:
    """Narrow integers go up as they are. CuPy misreads big-endian data."""
    narrow = values.dtype.kind in "biu" and values.itemsize < real.itemsize
    return values.dtype.newbyteorder("=") if narrow else real


class Parcel:
    """Device arrays that lie in one block, and so go up in one copy."""

    def __init__(self, like: Sequence[tuple[tuple[int, ...], np.dtype]]) -> None:
        self.places, end = [], 0
        for shape, dtype in like:
            start = -(-end // _ALIGNMENT) * _ALIGNMENT
            end = start + prod(shape) * dtype.itemsize
            self.places.append((slice(start, end), dtype, shape))
        self.block = cupy.empty((end,), dtype=np.uint8)

    def parts(self) -> list[Array]:
        return [self.block[part].view(dtype).reshape(shape) for part, dtype, shape in self.places]


class Uploads:
    """A ring of pinned buffers. Each is held until its event has passed, since the copy engine reads it later."""

    def __init__(self) -> None:
        self._under_way: deque[tuple[Any, np.ndarray]] = deque()

    def send(self, parcel: Parcel, values: Sequence[np.ndarray]) -> None:
        while self._under_way and self._under_way[0][0].done:
            self._under_way.popleft()
        if len(self._under_way) >= _RING:
            self._under_way[0][0].synchronize()
            self._under_way.popleft()
        pinned = cupyx.empty_pinned(parcel.block.shape, dtype=np.uint8)
        with np.errstate(over="ignore"):  # as on every backend, what the precision cannot hold is infinite
            for (part, dtype, shape), own in zip(parcel.places, values):
                np.ndarray(shape, dtype, pinned, part.start)[...] = own
        parcel.block.set(pinned)
        (event := cupy.cuda.Event(disable_timing=True)).record()
        self._under_way.append((event, pinned))

    def finish(self) -> None:
        for event, _ in self._under_way:
            if not event.done:
                event.synchronize()
        self._under_way.clear()

    __del__ = finish


class Download:
    """A small array on its way to the host, for which nobody waits until it is asked for."""

    _event: Any = None

    def __init__(self, array: Array) -> None:
        self._pinned = cupyx.empty_pinned(array.shape, dtype=array.dtype)
        array.get(out=self._pinned, blocking=False)
        self._event = cupy.cuda.Event(disable_timing=True)
        self._event.record()

    def result(self) -> np.ndarray:
        self._finish()
        return self._pinned

    def _finish(self) -> None:
        if self._event is not None and not self._event.done:
            self._event.synchronize()

    __del__ = _finish  # or the copy engine could write to a buffer that has been handed out again


def downloaded(arrays: Sequence[Array]) -> list[np.ndarray]:
    """Contiguous arrays in pinned memory, for one wait."""
    buffers = [cupyx.empty_pinned(array.shape, dtype=array.dtype) for array in arrays]
    return [array.get(out=out, blocking=out is buffers[-1]) for array, out in zip(arrays, buffers)]
