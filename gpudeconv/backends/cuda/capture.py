"""Capture queued work as a CUDA graph, in memory that stays where it is for as long as the graph may run."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import cupy

T = TypeVar("T")
_FORBIDDEN_IN_CAPTURE, _CAPTURE_INVALIDATED = 900, 901  # the same codes in CUDA's runtime and in its driver


class InterruptedCaptureError(Exception):
    """Something outside the captured work spoilt it, as another thread's wait for the whole device does."""


class Recorder:
    """Its graphs share one pool for their temporaries, so they must run one after another.

    A pool knows nothing of graphs. It hands out again what a graph still uses, so this one serves nothing else. And
    when the card is full it gives its free blocks back to the driver, though they are earlier graphs' temporaries. So
    every block that it ever took is also held here.
    """

    def __init__(self) -> None:
        self._blocks: list[Any] = []
        self._pool = cupy.cuda.MemoryPool(partial(_kept_block, self._blocks))
        self._stream: Any = None

    @property
    def nbytes(self) -> int:
        return sum(block.size for block in self._blocks)

    def clear(self) -> None:
        """On the graphs' device, once they are gone. A pool that is merely dropped keeps the blocks that it split."""
        self._pool.free_all_blocks()
        self._blocks.clear()

    def captured(self, work: Callable[[], T]) -> tuple[Any, T]:
        """The graph of all that `work` queues, and what it returns. Nothing runs."""
        self._stream = self._stream or cupy.cuda.Stream(non_blocking=True)  # the default one cannot be captured
        with self._stream, cupy.cuda.using_allocator(self._pool.malloc):
            self._stream.begin_capture()
            try:
                result = work()
            except BaseException as error:
                self._ended(error)
                raise
            return self._ended(None), result

    def _ended(self, failure: BaseException | None) -> Any:
        """A capture must be ended even after a failure. Only then does CUDA say whether it was invalidated."""
        try:
            return self._stream.end_capture()
        except RuntimeError as error:
            if _status(error) == _CAPTURE_INVALIDATED and _status(failure) != _FORBIDDEN_IN_CAPTURE:
                raise InterruptedCaptureError from error
            raise


def _kept_block(blocks: list[Any], size: int) -> Any:
    blocks.append(cupy.cuda.Memory(size))
    return cupy.cuda.MemoryPointer(blocks[-1], 0)


def _status(error: BaseException | None) -> int | None:
    return getattr(error, "status", None)
