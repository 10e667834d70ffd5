"""Copies between the host and the device, through pinned memory so that they overlap other streams' work."""

from collections import deque
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import cupy
import cupyx
import numpy as np

from ...arrays.libraries import NativeArray
from ...arrays.types import Array, Shape

_ALIGNMENT = 256  # bytes, as an allocation's
_MOST_UNDER_WAY = 16  # uploads; then the host waits for the oldest


def sent_as(values: np.ndarray, real_dtype: np.dtype) -> np.dtype:
    """The type in which host values go to the device: narrow integers as they are, and the rest as real numbers.

    The byte order is always the native one, since CuPy misreads big-endian data.
    """
    is_narrow = values.dtype.kind in "biu" and values.itemsize < real_dtype.itemsize
    return values.dtype.newbyteorder("=") if is_narrow else real_dtype


class Place(NamedTuple):
    """Where an array lies among the bytes of a parcel."""

    start: int
    stop: int
    dtype: np.dtype
    shape: Shape


class Parcel:
    """Device arrays that lie in one block, and so go up in one copy."""

    def __init__(self, shapes_and_types: Sequence[tuple[Shape, np.dtype]]) -> None:
        self.places: list[Place] = []
        stop = 0
        for shape, dtype in shapes_and_types:
            start = stop + -stop % _ALIGNMENT
            stop = start + prod(shape) * dtype.itemsize
            self.places.append(Place(start, stop, dtype, shape))
        self.block = cupy.empty((stop,), dtype=np.uint8)

    def parts(self) -> list[Array]:
        """The arrays, as views of the block."""
        return [self.block[place.start : place.stop].view(place.dtype).reshape(place.shape) for place in self.places]


class _Upload(NamedTuple):
    """A copy that has been queued."""

    event: cupy.cuda.Event  # which passes when the copy is done
    pinned: np.ndarray


class Uploads:
    """A ring of pinned buffers. Each is held until its event has passed, since the copy engine reads it later."""

    def __init__(self) -> None:
        self._under_way: deque[_Upload] = deque()

    def send(self, parcel: Parcel, values: Sequence[np.ndarray]) -> None:
        """Queue a copy of host arrays into a parcel. They may change as soon as this returns."""
        self._make_room()
        pinned = cupyx.empty_pinned(parcel.block.shape, dtype=np.uint8)
        with np.errstate(over="ignore"):  # as on every backend, what the precision cannot hold is infinite
            for place, array in zip(parcel.places, values):
                np.ndarray(place.shape, place.dtype, pinned, place.start)[...] = array
        parcel.block.set(pinned)
        self._under_way.append(_Upload(_recorded_event(), pinned))

    def _make_room(self) -> None:
        """Let go of the buffers that have been read, and wait for the oldest if the ring is still full."""
        while self._under_way and self._under_way[0].event.done:
            self._under_way.popleft()
        if len(self._under_way) >= _MOST_UNDER_WAY:
            self._under_way[0].event.synchronize()
            self._under_way.popleft()

    def finish(self) -> None:
        """Wait for every upload, and let go of its buffer."""
        for upload in self._under_way:
            if not upload.event.done:
                upload.event.synchronize()
        self._under_way.clear()

    __del__ = finish


class Download:
    """A small array on its way to the host, for which nobody waits until it is asked for."""

    _event: "cupy.cuda.Event | None" = None

    def __init__(self, array: NativeArray) -> None:
        self._pinned = cupyx.empty_pinned(array.shape, dtype=array.dtype)
        array.get(out=self._pinned, blocking=False)
        self._event = _recorded_event()

    def result(self) -> np.ndarray:
        """The array, once it has arrived."""
        self._finish()
        return self._pinned

    def _finish(self) -> None:
        if self._event is not None and not self._event.done:
            self._event.synchronize()

    __del__ = _finish  # or the copy engine could write to a buffer that has been handed out again


def downloaded(arrays: Sequence[NativeArray]) -> list[np.ndarray]:
    """Contiguous device arrays, copied to pinned memory with a single wait."""
    buffers = [cupyx.empty_pinned(array.shape, dtype=array.dtype) for array in arrays]
    return [array.get(out=buffer, blocking=buffer is buffers[-1]) for array, buffer in zip(arrays, buffers)]


def _recorded_event() -> cupy.cuda.Event:
    """An event that passes when all that is now queued on the current stream is done."""
    event = cupy.cuda.Event(disable_timing=True)
    event.record()
    return event
