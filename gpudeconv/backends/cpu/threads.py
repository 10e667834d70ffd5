"""Threads for the CPU kernels.

Numba's own threading layers are each unsafe either after a fork or under concurrent callers, so the kernels
release the GIL and share plain helper threads, which a forked child starts afresh. A queue wakes them in half the time
that `concurrent.futures` takes, and a restoration wakes them thousands of times.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import pairwise
from queue import SimpleQueue
from threading import Thread, get_ident
from typing import Any

import numba

THREADS: int = numba.config.NUMBA_NUM_THREADS
_VALUES_PER_THREAD = 50_000  # below this, waking a thread costs more than it saves
_LEAST_TASKS = 8  # some kernels redo a task at the start of each range
_running: list[int] = []  # the thread of each restoration that is under way


class _Job:
    """Calls that any thread may take. Only `waiting` refers to them, or a late helper would keep their arrays alive."""

    def __init__(self, calls: Iterable[Callable[[], Any]]) -> None:
        self.waiting = deque(enumerate(calls))
        self.outcomes: SimpleQueue[tuple[int, Any]] = SimpleQueue()

    def drain(self) -> None:
        while outcome := self._take():
            self.outcomes.put(outcome)

    def _take(self) -> tuple[int, Any] | None:
        try:
            index, call = self.waiting.popleft()
        except IndexError:
            return None
        try:
            return index, call()
        except Exception as error:
            return index, error


def _help(jobs: SimpleQueue[_Job]) -> None:
    while True:
        jobs.get().drain()


@cache
def _helpers(count: int) -> SimpleQueue[_Job]:
    jobs: SimpleQueue[_Job] = SimpleQueue()
    for _ in range(count):
        Thread(target=_help, args=(jobs,), name="gpudeconv", daemon=True).start()
    return jobs


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)
    os.register_at_fork(after_in_child=_running.clear)


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Restorations that run side by side divide the threads, since one on each core needs no waking at all."""
    _running.append(get_ident())
    try:
        yield
    finally:
        with suppress(ValueError):  # a forked child has forgotten
            _running.remove(get_ident())


def threads_for(values: int) -> int:
    return max(1, min(THREADS // max(len(set(_running)), 1), values // _VALUES_PER_THREAD))


def in_parallel(work: Callable[[int, int], Any], tasks: int, values: int) -> list[Any]:
    """Call ``work(start, stop)`` on ranges that share out `tasks`, which touch `values` numbers in all.

    Cores differ in speed, so each takes the next range when it is free.
    """
    count = max(1, min(threads_for(values), tasks))
    if count == 1:
        return [work(0, tasks)]
    job = _Job(partial(work, *limits) for limits in _ranges(tasks, values, count))
    results = [None] * len(job.waiting)
    for _ in range(count - 1):
        _helpers(THREADS - 1).put(job)
    job.drain()
    for index, result in [job.outcomes.get() for _ in results]:
        if isinstance(result, Exception):
            raise result
        results[index] = result
    return results


def _ranges(tasks: int, values: int, threads: int) -> Iterator[tuple[int, int]]:
    """A range for each thread from half of the tasks, then from half of the rest, while ranges stay worth a call."""
    least, start = threads * max(_LEAST_TASKS, 4 * _VALUES_PER_THREAD * tasks // values), 0
    while start < tasks:
        rest = tasks - start
        share = rest // 2 if rest >= 2 * least else rest
        yield from pairwise(start + share * part // threads for part in range(threads + 1))
        start += share
