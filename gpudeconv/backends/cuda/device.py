"""The `cupy` backend's hold on a GPU: its device, stream and memory, and the graphs that it has recorded."""

import gc
import os
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import cupy
import numpy as np

from ...arrays.memory import readable_size
from ...arrays.types import Array, Shape
from .. import backend_class, is_usable
from ..fused import FusedBackend
from ..noise_fits import Whittle
from ..protocol import GPU_GROUP_PIXELS
from ..terms import along
from .fourier import Fourier
from .graphs import Graphs
from .loader import launch
from .sources import THREADS, sources_digest
from .transfers import Uploads, sent_as

_MOST_BLOCKS = 4096  # fills any current GPU, and leaves few enough of a plane's partial sums for one block
_MOST_JOINED, _MOST_COPIED = 8, 12  # arrays, by CuPy without an upload, and by `copy_arrays`
_NO_COPY = (None, None, 0)
_probed_in: list[int] = []  # the process
devices_used: set[int] = set()
_spare_streams: defaultdict[int, list[Any]] = defaultdict(list)
"""By device. The pool keeps its free blocks apart for each stream, so those of a dropped one would lie idle."""


class _Capturable:
    """CuPy's functions, without the table of addresses that it uploads to join many arrays."""

    def __getattr__(self, name: str) -> Any:
        return getattr(cupy, name)

    def concatenate(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        while len(arrays) > _MOST_JOINED:
            arrays = [cupy.concatenate(arrays[k : k + _MOST_JOINED], axis) for k in range(0, len(arrays), _MOST_JOINED)]
        return cupy.concatenate(arrays, axis)

    def stack(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        return self.concatenate([array[along(axis, None)] for array in arrays], axis)


class CupyDevice(FusedBackend):
    xp = _Capturable()
    streams = 3  # one can upload and one download while a third computes
    queues = True

    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype)
        self._device = cupy.cuda.Device(self.placed(device))
        devices_used.add(self._device.id)
        self._stream: Any = None
        self._host = backend_class("numba" if is_usable("numba") else "numpy")(np.float64)
        self._fourier, self._uploads = Fourier(self.dtype), Uploads()
        self._graphs = Graphs(weakref.proxy(self), self._uploads, self._fourier)

    @classmethod
    def probe(cls) -> None:
        if _probed_in and _probed_in[0] != os.getpid():
            raise RuntimeError("CUDA cannot be used after a fork; start worker processes with the method 'spawn'")
        if not _probed_in:
            _probe(cls(np.float32))
            _probed_in.append(os.getpid())

    @classmethod
    def placed(cls, device: Any) -> int:
        """The current device belongs to a thread."""
        return cupy.cuda.Device().id if device is None else getattr(device, "id", device)

    @classmethod
    def release_shared(cls) -> None:
        """A pool empties only its part on the current device, and touching another would make a context there."""
        _spare_streams.clear()
        gc.collect()  # a grid and what is kept with it refer to each other
        for device in list(devices_used):
            with cupy.cuda.Device(device):
                cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()

    @classmethod
    def free_memory(cls, device: Any) -> int:
        with cupy.cuda.Device(cls.placed(device)) as chosen:
            return chosen.mem_info[0] + cupy.get_default_memory_pool().free_bytes()

    @classmethod
    def group_pixels(cls, device: Any) -> int:
        return GPU_GROUP_PIXELS

    @classmethod
    def devices(cls) -> int:
        return cupy.cuda.runtime.getDeviceCount()

    def device_name(self) -> str:
        return cupy.cuda.runtime.getDeviceProperties(self._device.id)["name"].decode()

    def described(self) -> str:
        runtime, memory = cupy.cuda.runtime, readable_size(self._device.mem_info[1])
        found = runtime.getDeviceProperties(self._device.id)
        model = f"{self.device_name()}, sm_{found['major']}{found['minor']}, {memory}"
        versions = f"CUDA driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
        return f"device {self._device.id} of {self.devices()}: {model}; {versions}"

    def identity(self) -> str:
        runtime = cupy.cuda.runtime
        versions = cupy.__version__, runtime.driverGetVersion(), runtime.runtimeGetVersion(), sources_digest()
        return f"{super().identity()} {versions}"

    def peak_memory(self, work: Callable[[], object]) -> int:
        """The pool keeps all that it takes, cuFFT's work areas too, so its growth is the peak."""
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

    def can_spare(self, size: int) -> bool:
        """The graphs may take one half of the room."""
        return 2 * size <= self._graphs.room

    def synchronise(self) -> None:
        with self.active():
            cupy.cuda.get_current_stream().synchronize()

    def release(self) -> None:
        """A plan's work area and a graph's pool must outlast the work that is queued."""
        self.synchronise()
        with self._device:
            self._graphs.clear()
            self._fourier.plans.clear()
            self._uploads.finish()
        if self._stream is not None:
            _spare_streams[self._device.id].append(self._stream)
            self._stream = None

    def fit_whittle(self, model: Whittle, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._host.fit_whittle(model, start)

    def fit_subsets(self, columns: np.ndarray, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._host.fit_subsets(columns, subsets)

    def asarray(self, values: Any) -> Array:
        if not isinstance(values, cupy.ndarray):
            values = np.asarray(values)
            values = self._graphs.constant(np.require(values, sent_as(values, self.dtype), ["C", "A"]))
        return cupy.asarray(values, dtype=self.dtype, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        self._graphs.note_wait()
        return array.get()

    def zeros(self, shape: Shape) -> Array:
        return cupy.zeros(shape, dtype=self.dtype)

    def empty(self, shape: Shape) -> Array:
        return cupy.empty(shape, dtype=self.dtype)

    def take(self, array: Array, indices: np.ndarray, axis: int) -> Array:
        return cupy.take(array, self._graphs.constant(indices), axis=axis)

    def copy_arrays(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        """Into contiguous arrays, with a single launch for up to a dozen."""
        pairs = []
        for source, target in zip(sources, targets):
            if source.dtype.kind == "c" and source.flags.c_contiguous:
                source, target = source.view(self.dtype), target.view(self.dtype)
            if source.dtype == self.dtype and source.flags.c_contiguous:
                pairs.append((source, target))
            else:
                target[...] = source
        for start in range(0, len(pairs), _MOST_COPIED):
            together = pairs[start : start + _MOST_COPIED]
            arguments = [part for source, target in together for part in (source, target, source.size)]
            arguments += _NO_COPY * (_MOST_COPIED - len(together))
            blocks = blocks_for(max(source.size for source, _ in together) // 16 + 1)
            launch("copy_arrays", self.dtype, self._device.id, len(together) * blocks, 0, len(together), *arguments)


def blocks_for(count: int) -> int:
    return min(-(-count // THREADS), _MOST_BLOCKS)


def _probe(backend: CupyDevice) -> None:
    """A device that answers proves neither NVRTC nor cuFFT, so use both."""
    ones = backend.asarray(np.ones((1, 4, 4)))
    if not np.allclose(backend.to_host(backend.filter(ones, backend.asarray(np.ones((1, 4, 3))))), 1):
        raise RuntimeError("a trial kernel gave a wrong result")
