"""Threads for the CPU kernels.

Numba's threading layers are each unsafe either after a fork or under concurrent callers, so the kernels release the
GIL and share plain helper threads, which a forked child starts afresh. Between kernels a helper stays awake for a
moment, since waking one takes as long as a small kernel does.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from threading import Lock, Thread, get_ident
from typing import Any

import numba
import numpy as np

from ...arrays.hardware import usable_cores
from . import boards
from .batching import Kernel
from .cache import compiled

THREADS = int(os.environ.get("NUMBA_NUM_THREADS") or usable_cores())
_VALUES_PER_THREAD = 20_000  # below this, moving data to another core's cache costs more than it saves
_LEAST_TASKS = 8  # in a range that is split off, since some kernels redo a task at the start of each range

_running: list[int] = []  # the thread of each restoration that is under way
_serve = compiled(boards.serve)


class _Helpers:
    """The helper threads, and as many boards, on which callers offer them work.

    A helper sleeps by waiting for a lock of its own, and is woken by the release of that lock. The two lists need no
    lock, since they change only by one atomic `pop` or `append`.
    """

    def __init__(self, count: int) -> None:
        table = boards.new_boards(count)
        words = table.reshape(-1)
        self.count = count
        self.free_boards = list(table)
        self.asleep = [Lock() for _ in range(count)]
        _serve.compile((numba.typeof(words),))
        for lock in self.asleep[:]:
            lock.acquire()
            Thread(target=self._help, args=(lock, words), name="gpudeconv", daemon=True).start()

    def _help(self, lock: Lock, words: np.ndarray) -> None:
        while lock.acquire():
            _serve(words)
            self.asleep.append(lock)

    def wake(self, wanted: int) -> None:
        """Wake helpers until `wanted` of them are awake, or all are."""
        while len(self.asleep) > max(self.count - wanted, 0):
            with suppress(IndexError):  # another caller woke the last one
                self.asleep.pop().release()


_helpers = cache(_Helpers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)
    os.register_at_fork(after_in_child=_running.clear)


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Count this thread as one that is restoring an image.

    Restorations that run side by side divide the threads, since one on each core needs no helper at all.
    """
    _running.append(get_ident())
    try:
        yield
    finally:
        with suppress(ValueError):  # a forked child has cleared the list
            _running.remove(get_ident())


def restorations() -> int:
    """How many threads are inside `sharing_cores`."""
    return len(set(_running))


def threads_for(values: int) -> int:
    """How many threads a kernel that touches so many values should use, counting the caller's."""
    return min(THREADS // (restorations() or 1), values // _VALUES_PER_THREAD) or 1


def in_parallel(kernel: Kernel, arguments: tuple[Any, ...], planes: int, tasks: int, values: int, count: int) -> None:
    """Do a kernel's `tasks` in each plane, which touch `values` numbers in all, on at most `count` threads.

    The caller does them all if no board is free.
    """
    helpers = _helpers(THREADS - 1) if count > 1 else None
    try:
        board = helpers.free_boards.pop() if helpers else None
    except IndexError:
        board = None
    # The kernel's last two arguments are the seats for helpers, and the caller's seat.
    if helpers is None or board is None:
        return kernel(arguments, tasks, _limits(planes * tasks, 1, 1), boards.new_boards(1)[0], 0, 0)
    try:
        if helpers.asleep:
            helpers.wake((count - 1) * (restorations() or 1))
        return kernel(arguments, tasks, _limits(planes * tasks, values, count), board, count - 1, 0)
    finally:
        helpers.free_boards.append(board)


@lru_cache(maxsize=1024)
def _limits(tasks: int, values: int, threads: int) -> np.ndarray:
    """The boundaries of the ranges into which the tasks are divided.

    Cores differ in speed, so each takes the next range when it is free. There is a range for each thread from three
    quarters of the tasks, then from three quarters of the rest, for as long as the ranges stay worth a claim.
    """
    least_round = threads * max(_LEAST_TASKS, _VALUES_PER_THREAD * tasks // values)
    limits = [0]
    while limits[-1] < tasks:
        start = limits[-1]
        remaining = tasks - start
        share = remaining * 3 // 4 if remaining >= 3 * least_round and threads > 1 else remaining
        limits += [start + share * part // threads for part in range(1, threads + 1)]
    return np.unique(np.array(limits, np.intp))
