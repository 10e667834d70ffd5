"""What the driver needs beside the standard executors."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any


class Inline(Executor):
    """Runs each call at once, in the caller's thread."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **keywords))
        return future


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
