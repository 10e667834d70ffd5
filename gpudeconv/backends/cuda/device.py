"""The `cupy` backend's hold on a GPU: its device, stream and memory, and the graphs that it has recorded."""

import gc
import os
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from math import ceil
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike

from ...arrays.libraries import NativeArray
from ...arrays.memory import readable_size
from ...arrays.types import Array, Shape
from .. import backend_class, is_usable
from ..fused import FusedBackend
from ..housekeeping import GPU_GROUP_PIXELS
from ..noise_fits import Whittle
from ..operations.primitives import Device
from ..terms import along
from .fourier import Fourier
from .graphs import Graphs
from .loader import KernelArgument, launch
from .sources import THREADS, sources_digest
from .transfers import Uploads, sent_as

_MOST_BLOCKS = 4096  # fills any current GPU, and leaves few enough of a plane's partial sums for one block
_MOST_JOINED = 8  # arrays that CuPy concatenates without an upload
_MOST_COPIED = 12  # arrays that the kernel `copy_arrays` takes
_COPIED_BY_A_THREAD = 16  # values
_NO_COPY = (None, None, 0)  # the arguments for a place in `copy_arrays` that is not used

devices_used: set[int] = set()
"""The devices on which a backend has been made in this process."""

_spare_streams: defaultdict[int, list[cupy.cuda.Stream]] = defaultdict(list)
"""Streams to use again, by device. The pool keeps free blocks apart for each, so a dropped one's would lie idle."""


class _Capturable:
    """CuPy's functions, fit for a graph's capture: many arrays are joined without an upload of their addresses."""

    def __getattr__(self, name: str) -> Any:
        return getattr(cupy, name)

    def concatenate(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        while len(arrays) > _MOST_JOINED:
            starts = range(0, len(arrays), _MOST_JOINED)
            arrays = [cupy.concatenate(arrays[start : start + _MOST_JOINED], axis) for start in starts]
        return cupy.concatenate(arrays, axis)

    def stack(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        axis %= arrays[0].ndim + 1
        return self.concatenate([array[along(axis, None)] for array in arrays], axis)


class CupyDevice(FusedBackend):
    """The housekeeping and the primitives of the `cupy` backend."""

    xp = _Capturable()
    streams = 3  # one can upload and one download while a third computes
    queues = True

    _probed_in_process: int | None = None

    def __init__(self, dtype: DTypeLike, device: Device = None) -> None:
        super().__init__(dtype)
        self._device = cupy.cuda.Device(self.resolve_device(device))
        devices_used.add(self._device.id)
        self._stream: cupy.cuda.Stream | None = None  # with None, work goes to the caller's current stream
        self._host_backend = backend_class("numba" if is_usable("numba") else "numpy")(np.float64)
        self._fourier = Fourier(self.dtype)
        self._uploads = Uploads()
        self._graphs = Graphs(weakref.proxy(self), self._uploads, self._fourier)

    # Housekeeping

    @classmethod
    def probe(cls) -> None:
        if CupyDevice._probed_in_process is None:
            _try_a_filter(cls(np.float32))
            CupyDevice._probed_in_process = os.getpid()
        elif CupyDevice._probed_in_process != os.getpid():
            raise RuntimeError("CUDA cannot be used after a fork; start worker processes with the method 'spawn'")

    @classmethod
    def resolve_device(cls, device: Device) -> int:
        """The device's number. None means the current device, which differs between threads."""
        if device is None:
            return cupy.cuda.Device().id
        return device.id if hasattr(device, "id") else device

    @classmethod
    def release_shared(cls) -> None:
        """Empty CuPy's pools on each device that was used.

        A pool empties only its part on the current device, and touching an unused device would make a context there.
        """
        _spare_streams.clear()
        gc.collect()  # a grid and what is kept with it refer to each other
        for device in list(devices_used):
            with cupy.cuda.Device(device):
                cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()

    @classmethod
    def free_memory(cls, device: Device) -> int:
        with cupy.cuda.Device(cls.resolve_device(device)) as chosen:
            free, _ = chosen.mem_info
            return free + cupy.get_default_memory_pool().free_bytes()

    @classmethod
    def group_pixels(cls, device: Device) -> int:
        return GPU_GROUP_PIXELS

    @classmethod
    def devices(cls) -> int:
        return cupy.cuda.runtime.getDeviceCount()

    def device_name(self) -> str:
        return cupy.cuda.runtime.getDeviceProperties(self._device.id)["name"].decode()

    def described(self) -> str:
        runtime = cupy.cuda.runtime
        _, memory = self._device.mem_info
        properties = runtime.getDeviceProperties(self._device.id)
        model = f"{self.device_name()}, sm_{properties['major']}{properties['minor']}, {readable_size(memory)}"
        versions = f"CUDA driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
        return f"device {self._device.id} of {self.devices()}: {model}; {versions}"

    def identity(self) -> str:
        runtime = cupy.cuda.runtime
        versions = cupy.__version__, runtime.driverGetVersion(), runtime.runtimeGetVersion(), sources_digest()
        return f"{super().identity()} {versions}"

    def peak_memory(self, work: Callable[[], object]) -> int:
        """The growth of CuPy's pool, which keeps all that it takes, cuFFT's work areas too."""
        self.release_shared()
        before = cupy.get_default_memory_pool().total_bytes()
        work()
        return cupy.get_default_memory_pool().total_bytes() - before

    def run_apart(self) -> None:
        try:
            self._stream = _spare_streams[self._device.id].pop()
        except IndexError:
            with self._device:
                self._stream = cupy.cuda.Stream(non_blocking=True)

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._device, self._stream or nullcontext():
            yield

    def replay(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._graphs.run(function, arguments)

    def allow_replays(self, room: int) -> None:
        self._graphs.room = room

    def forget_replays(self) -> None:
        if not self._graphs.is_empty:
            self.synchronise()  # their memory must outlast the work that is queued
        with self._device:
            self._graphs.clear()

    def can_spare(self, size: int) -> bool:
        """Whether so many bytes fit in the half of the room that the graphs leave."""
        return 2 * size <= self._graphs.room

    def synchronise(self) -> None:
        with self.active():
            cupy.cuda.get_current_stream().synchronize()

    def release(self) -> None:
        """Drop the graphs and plans. This waits first, since their memory must outlast the work that is queued."""
        self.synchronise()
        with self._device:
            self._graphs.clear()
            self._fourier.plans.clear()
            self._uploads.finish()
        if self._stream is not None:
            _spare_streams[self._device.id].append(self._stream)
            self._stream = None

    # Small fits, which stay on the host

    def fit_whittle(self, model: Whittle, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._host_backend.fit_whittle(model, start)

    def fit_subsets(self, columns: np.ndarray, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._host_backend.fit_subsets(columns, subsets)

    # Primitives

    def asarray(self, values: Any) -> Array:
        if not isinstance(values, cupy.ndarray):
            values = np.asarray(values)
            values = self._graphs.constant(np.require(values, sent_as(values, self.dtype), ["C", "A"]))
        return cupy.asarray(values, dtype=self.dtype, order="C")

    def to_host(self, array: NativeArray) -> np.ndarray:
        self._graphs.note_wait()
        return array.get()

    def zeros(self, shape: Shape) -> Array:
        return cupy.zeros(shape, dtype=self.dtype)

    def empty(self, shape: Shape) -> Array:
        return cupy.empty(shape, dtype=self.dtype)

    def take(self, array: Array, indices: np.ndarray, axis: int) -> Array:
        return cupy.take(array, self._graphs.constant(indices), axis=axis)

    def copy_arrays(self, sources: Sequence[NativeArray], targets: Sequence[NativeArray]) -> None:
        """Copy each source to its contiguous target, with a single launch for up to a dozen."""
        pairs = []
        for source, target in zip(sources, targets):
            if source.dtype.kind == "c" and source.flags.c_contiguous:
                source = source.view(self.dtype)
                target = target.view(self.dtype)
            if source.dtype == self.dtype and source.flags.c_contiguous:
                pairs.append((source, target))
            else:
                target[...] = source
        for start in range(0, len(pairs), _MOST_COPIED):
            self._copy_together(pairs[start : start + _MOST_COPIED])

    def _copy_together(self, pairs: Sequence[tuple[NativeArray, NativeArray]]) -> None:
        """Launch the kernel `copy_arrays`, which takes each (source, target) as a plane."""
        arguments: list[KernelArgument] = []
        for source, target in pairs:
            arguments += source, target, source.size
        arguments += _NO_COPY * (_MOST_COPIED - len(pairs))
        largest = max(source.size for source, _ in pairs)
        blocks = blocks_for(largest // _COPIED_BY_A_THREAD + 1)
        launch("copy_arrays", self.dtype, self._device.id, len(pairs) * blocks, 0, len(pairs), *arguments)


def blocks_for(count: int) -> int:
    """How many blocks a plane gets for so many values: enough for a thread each, up to a limit."""
    return min(ceil(count / THREADS), _MOST_BLOCKS)


def _try_a_filter(backend: CupyDevice) -> None:
    """Raise unless a small filter works. A device that answers proves neither NVRTC nor cuFFT, and this uses both."""
    ones = backend.asarray(np.ones((1, 4, 4)))
    all_pass = backend.asarray(np.ones((1, 4, 3)))
    if not np.allclose(backend.to_host(backend.filter(ones, all_pass)), 1):
        raise RuntimeError("a trial kernel gave a wrong result")
