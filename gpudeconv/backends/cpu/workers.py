"""Threads and reusable memory for the CPU kernels.

Numba's own threading layers are each unsafe either after a fork or under concurrent callers, so the kernels
release the GIL and share a plain thread pool, which a forked child rebuilds.
"""

import os
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from math import prod
from typing import Any

import numba
import numpy as np

from ..terms import Shape

THREADS: int = numba.config.NUMBA_NUM_THREADS
_VALUES_PER_THREAD = 50_000  # below this, waking a thread costs more than it saves
_LEAST_TASKS = 8  # some kernels redo a task at the start of each range
_SMALLEST_POOLED = 1 << 17  # the allocator itself reuses smaller blocks
CACHE_LINE = 64
_executor: ThreadPoolExecutor


def _start_pool() -> None:
    global _executor
    _executor = ThreadPoolExecutor(max(THREADS - 1, 1), "gpudeconv")


_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


def threads_for(values: int) -> int:
    return max(1, min(THREADS, values // _VALUES_PER_THREAD))


def in_parallel(work: Callable[[int, int], Any], tasks: int, values: int) -> list[Any]:
    """Call ``work(start, stop)`` on ranges that share out `tasks`, which touch `values` numbers in all.

    Cores differ in speed, so each takes the next range when it is free. The ranges do not depend on who takes them,
    and so neither do the results.
    """
    count = max(1, min(threads_for(values), tasks))
    if count == 1:
        return [work(0, tasks)]
    # Only this queue refers to `work`, or a helper that is late would keep its arrays alive.
    waiting = deque(enumerate(partial(work, *limits) for limits in _ranges(tasks, values, count)))
    results = [None] * len(waiting)

    def drain() -> None:
        while True:
            try:
                index, call = waiting.popleft()
            except IndexError:
                return
            results[index] = call()

    helpers = [_executor.submit(drain) for _ in range(count - 1)]
    try:
        drain()
    finally:
        waiting.clear()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def _ranges(tasks: int, values: int, threads: int) -> Iterator[tuple[int, int]]:
    """A range for each thread from half of the tasks, then from half of the rest, while ranges stay worth a call."""
    least, start = threads * max(_LEAST_TASKS, 4 * _VALUES_PER_THREAD * tasks // values), 0
    while start < tasks:
        rest = tasks - start
        share = rest // 2 if rest >= 2 * least else rest
        yield from pairwise(start + share * part // threads for part in range(threads + 1))
        start += share


class Pool:
    """Aligned arrays whose memory comes back here when they die, since fresh pages cost as much as a kernel."""

    def __init__(self) -> None:
        self._free: defaultdict[int, list[np.ndarray]] = defaultdict(list)

    def empty(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        size = prod(shape) * dtype.itemsize
        if size < _SMALLEST_POOLED:
            return np.empty(shape, dtype)
        free = self._free[size]
        try:
            block = free.pop()
        except IndexError:
            block = np.empty(size + CACHE_LINE, np.uint8)
            block = block[-block.ctypes.data % CACHE_LINE :][:size]
        # Views keep `owner` alive, and not the block directly, because its base is not an array.
        owner = np.frombuffer(block.data, dtype)
        weakref.finalize(owner, _give_back, weakref.ref(self), block).atexit = False
        return owner.reshape(shape)

    def clear(self) -> None:
        self._free.clear()


def _give_back(reference: "weakref.ref[Pool]", block: np.ndarray) -> None:
    if (pool := reference()) is not None and block.size in pool._free:
        pool._free[block.size].append(block)
