"""The stand-in's devices, streams, events, memory and graphs, with CUDA's rules for them.

A stream's work is queued until the host waits for it. Until then no other stream may touch what it touches, a
download has not arrived, and an upload's source must stay as it is.
"""

import threading
import weakref
from collections import Counter, deque
from contextlib import contextmanager

import numpy as np

MULTIPROCESSORS = 132  # of an H100
NARROW = 4096
"""So many values behind each result make one of CuPy's own reductions take longer than its launch."""
counts = Counter()
limits = {"largest array": np.inf, "devices": 1, "memory": 8 << 30, "shortages": 0}
"""`shortages` is how many of the coming requests for a block, within captures, find the card full."""
OUT_OF_MEMORY, FORBIDDEN_IN_CAPTURE, CAPTURE_INVALIDATED = 2, 900, 901  # CUDA's codes
faults = []  # found where nothing can be raised, and raised by the next call
_one_at_a_time = threading.RLock()


class Fault(RuntimeError):
    """What CuPy refuses, or a GPU would get wrong in silence."""

    def __init__(self, message, status=None):
        super().__init__(message)
        self.status = status


class _Current(threading.local):
    def __init__(self):
        self.devices, self.streams, self.pool = [0], [], None


current = _Current()


class Device:
    mem_info = property(lambda self: (limits["memory"],) * 2)

    def __init__(self, device=None):
        self.id = current.devices[-1] if device is None else device
        assert 0 <= self.id < limits["devices"]

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        current.devices.append(self.id)
        return self

    def __exit__(self, *_):
        current.devices.pop()


class Stream:
    def __init__(self, non_blocking=False):
        counts["streams"] += non_blocking
        self._device, self._non_blocking, self._capture = current.devices[-1], non_blocking, None
        self._queued = self._done = 0
        self._after = {}  # how far along other streams its next work comes
        self._work = deque()

    def __enter__(self):
        if self._device != current.devices[-1]:
            raise Fault("a stream of another device")
        current.streams.append(self)
        return self

    def __exit__(self, *_):
        current.streams.pop()

    def synchronize(self):
        counts["synchronisations"] += 1
        self._finish(self._queued)

    def wait_event(self, event):
        self._after = {**self._after, event._stream: event._place}
        self._admit([], lambda: event._stream._run(event._place))

    def begin_capture(self):
        if not self._non_blocking:
            raise Fault("only a non-blocking stream can be captured")
        self._capture = Graph()
        _captures.add(self._capture)

    def end_capture(self):
        graph, self._capture = self._capture, None
        _captures.discard(graph)
        graph._refuse_if_spoilt()
        counts["graphs"] += 1
        return graph

    def _finish(self, place):
        refuse_in_capture("a wait", self)
        self._run(place)
        self._done = max(self._done, place)

    def _run(self, place):
        with _one_at_a_time:
            try:
                while self._work and self._work[0][0] <= place:
                    self._work.popleft()[1]()
            except BaseException:
                self._work.clear()
                raise

    def _admit(self, memories, work):
        self._queued += 1
        for memory in memories:
            other, place = memory.last or (self, 0)
            if other is not self and place > max(other._done, self._after.get(other, 0)):
                raise Fault("an array is in use on another stream, with no event between")
            memory.last = self, self._queued
        self._work.append((self._queued, work))


_default_streams = {}
_captures = set()  # under way, on any thread


def get_current_stream():
    if current.streams and current.streams[-1]._device == current.devices[-1]:
        return current.streams[-1]
    return _default_streams.get(current.devices[-1]) or _default_streams.setdefault(current.devices[-1], Stream())


def catch_up():
    """Let the current stream's work happen, as it may at any time, so that all of it has been counted."""
    (stream := get_current_stream())._run(stream._queued)


def wait_for_the_whole_device():
    """As some other thread of the program may. That spoils every capture that is under way."""
    for graph in list(_captures):
        graph._spoilt = True


def forget_queued_work():
    for stream in _default_streams.values():
        stream._work.clear()


class Event:
    def __init__(self, disable_timing=False):
        self._stream, self._place = None, 0

    done = property(lambda self: self._place <= self._stream._done)

    def record(self):
        self._stream = get_current_stream()
        self._place = self._stream._queued

    def synchronize(self):
        counts["synchronisations"] += 1
        self._stream._finish(self._place)


def refuse_in_capture(what, stream=None):
    if (graph := (stream or get_current_stream())._capture) is not None:
        graph._spoilt = True
        raise Fault(f"{what} is not allowed in a capture", FORBIDDEN_IN_CAPTURE)


class Memory:
    """A block from the driver, which lasts as long as anything refers to it."""

    def __init__(self, size):
        self.size = 0
        if get_current_stream()._capture is not None and limits["shortages"]:
            limits["shortages"] -= 1
            raise Fault("out of memory", OUT_OF_MEMORY)
        self.size = size
        counts["pooled bytes"] += size

    def __del__(self, counts=counts):
        counts["pooled bytes"] -= self.size


class MemoryPointer:
    def __init__(self, mem, offset):
        self.mem = mem


class MemoryPool:
    """Counts as it would grow. It knows nothing of graphs: nothing in it is safe from one captured in it."""

    def __init__(self, allocator=None):
        self._allocator = allocator or (lambda size: MemoryPointer(Memory(size), 0))
        self._live = self._size = 0
        self._blocks, self._held = [], {}

    def malloc(self, size):
        raise NotImplementedError("it only names the pool")

    def free_all_blocks(self):
        """The arrays that are alive count as lying in the latest blocks."""
        counts["pools emptied"] += 1
        while self._blocks and self._size - self._blocks[0].size >= self._live:
            self._size -= self._blocks.pop(0).size

    def free_bytes(self):
        return self._size - self._live

    def total_bytes(self):
        return self._size

    def _make_room(self, size):
        """Like CuPy's, it gives back its free blocks when the card is full, and tries twice more."""
        for _ in range(3):
            if (missing := self._live + size - self._size) <= 0:
                return
            try:
                self._blocks.append(self._allocator(missing).mem)
            except Fault:
                self.free_all_blocks()
            else:
                self._size += missing
                return
        raise MemoryError("Out of memory allocating")


default_pool = MemoryPool()


@contextmanager
def using_allocator(allocator):
    before, current.pool = current.pool, allocator.__self__
    try:
        yield
    finally:
        current.pool = before


class Record:
    """What is known of an allocation, even after it was freed."""

    def __init__(self, pool):
        self.device, self.stream, self.pool = current.devices[-1], get_current_stream(), weakref.ref(pool)
        self.blocks = [] if pool is default_pool else list(map(weakref.ref, pool._blocks))  # where it may lie
        self.last, self.is_freed = None, False

    def is_safe_for(self, graph):
        return not self.is_freed or (self.pool() in graph._pools and all(block() for block in self.blocks))


class Allocation:
    """Lives as long as the arrays or the plan that own it."""

    memory = None

    def __init__(self, values):
        pool = current.pool or default_pool
        with _one_at_a_time:
            pool._make_room(values.nbytes)
            pool._live += values.nbytes
        self.values, self.memory = values, Record(pool)
        pool._held[self.memory] = values
        counts["live bytes"] += values.nbytes

    def __del__(self, counts=counts):
        if (memory := self.memory) is None:
            return
        counts["live bytes"] -= self.values.nbytes
        memory.is_freed = True
        if pool := memory.pool():
            pool._live -= pool._held.pop(memory).nbytes
        other, place = memory.last or (memory.stream, 0)
        if pool is default_pool and other is not memory.stream and place > other._done:
            faults.append("an array was freed while another stream than its own still used it")


def spoil(values):
    values[...] = np.nan if values.dtype.kind in "fc" else 1


def spoil_in_turn(values):
    if (stream := get_current_stream())._capture is None:
        return stream._admit([], lambda: spoil(values))
    spoil(values)


def queue(allocations, work, kind="launches"):
    """`work` returns how many bytes it moved."""
    if faults:
        raise Fault(faults.pop())
    stream, memories = get_current_stream(), [own.memory for own in allocations]
    if any(memory.device != current.devices[-1] for memory in memories):
        raise Fault("an array of another device")
    if (graph := stream._capture) is not None:
        graph._refuse_if_spoilt()
        graph._work.append((work, kind))
        graph._memories.update(memories)
        graph._pools.update([current.pool] if current.pool else [])
        return
    stream._admit(memories, lambda: counts.update({"bytes moved": work()}))
    counts.update([kind, f"work on device {stream._device}"])


class Graph:
    def __init__(self):
        self._work, self._memories, self._pools, self._spoilt = [], set(), weakref.WeakSet(), False

    def _refuse_if_spoilt(self):
        if self._spoilt:
            raise Fault("the capture was invalidated", CAPTURE_INVALIDATED)

    def launch(self):
        refuse_in_capture("a graph's launch")
        if not all(memory.is_safe_for(self) for memory in self._memories):
            raise Fault("a graph uses a buffer or a plan that was freed")
        if any(memory.device != current.devices[-1] for memory in self._memories):
            raise Fault("a graph of another device")
        exposed, steps = [own for pool in self._pools for own in pool._held.values()], self._work

        def replay():
            for values in exposed:
                spoil(values)
            for work, kind in steps:
                counts.update({f"replayed {kind}": 1, "replayed bytes moved": work()})

        get_current_stream()._admit(self._memories, replay)
        counts["graph launches"] += 1


class _Pinned(np.ndarray):
    def __del__(self, counts=counts):
        counts["pinned bytes"] -= self.nbytes


def empty_pinned(shape, dtype):
    block = _Pinned(shape, dtype)
    counts.update({"pinned buffers": 1, "pinned bytes": block.nbytes})
    counts["pinned pool bytes"] = max(counts["pinned pool bytes"], counts["pinned bytes"])
    return np.ndarray(shape, dtype, block)


def empty_pinned_pool():
    counts["pinned pool bytes"] = counts["pinned bytes"]


def is_pinned(values):
    while values is not None and not isinstance(values, _Pinned):
        values = getattr(values, "base", None)
    return values is not None


def upload(allocation, target, source):
    """From pinned memory, which the copy engine reads at any time until the host has waited for it."""
    refuse_in_capture("an upload")
    if not is_pinned(source):
        raise Fault("an asynchronous upload needs pinned memory")
    sample = slice(None, None, source.size // 1024 + 1)
    sent, alive = source.reshape(-1)[sample].tobytes(), weakref.ref(source)

    def work():
        if alive() is None or alive().reshape(-1)[sample].tobytes() != sent:
            raise Fault("a pinned buffer was freed or refilled before its upload had finished")
        target[...] = alive()
        return 0

    queue([allocation], work, "uploads")
    counts["bytes uploaded"] += source.nbytes


def download(allocation, source, target, blocking):
    refuse_in_capture("a download")
    if not (blocking or is_pinned(target)):
        raise Fault("an asynchronous download needs pinned memory")
    queue([allocation], lambda: np.copyto(target, source) or 0, "downloads")
    counts["bytes downloaded"] += target.nbytes
    counts["pageable bytes downloaded"] += 0 if is_pinned(target) else target.nbytes
    stream = get_current_stream()
    spoil(target)
    if blocking:
        counts["host reads"] += 1
        stream._finish(stream._queued)
    return target
