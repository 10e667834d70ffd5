"""What the driver needs beside the standard executors."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any


class Inline(Executor):
    """Runs each call at once, in the caller's thread."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **keywords))
        return future


class Lanes(Executor):
    """A pool of threads that is made only if it is used, since most calls run inline."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._making = threading.Lock()
        self._pool: ThreadPoolExecutor | None = None

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        with self._making:
            self._pool = self._pool or ThreadPoolExecutor(self._count, "gpudeconv-lane")
        return self._pool.submit(function, *arguments, **keywords)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool:
            self._pool.shutdown(wait, cancel_futures=cancel_futures)


class Gate:
    """Lets calls run together only while their shares of the machine add up to no more than all of it."""

    def __init__(self) -> None:
        self._running: list[float] = []
        self._changed = threading.Condition()

    def __reduce__(self) -> tuple[Any, ...]:
        return Gate, ()  # it guards one process

    def call(self, share: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Wait until this share is free, or nothing else runs, and then call the function."""
        with self._changed:
            self._changed.wait_for(lambda: not self._running or sum(self._running) + share < 1.0001)
            self._running.append(share)
        try:
            return function(*arguments)
        finally:
            with self._changed:
                self._running.remove(share)
                self._changed.notify_all()
