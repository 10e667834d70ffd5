"""Capture queued work as a CUDA graph, in memory that stays where it is for as long as the graph may run."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import cupy

T = TypeVar("T")

# Error codes, which are the same in CUDA's runtime and in its driver:
_FORBIDDEN_IN_CAPTURE = 900
_CAPTURE_INVALIDATED = 901


class InterruptedCaptureError(Exception):
    """Something outside the captured work spoilt it, as another thread's wait for the whole device does."""


class Recorder:
    """Captures graphs. They share one pool for their temporaries, so they must run one after another.

    A pool knows nothing of graphs. It hands out again what a graph still uses, so this one serves nothing else. And
    when the card is full it gives its free blocks back to the driver, though they are earlier graphs' temporaries. So
    every block that it ever took is also held here.
    """

    def __init__(self) -> None:
        self._blocks: list[cupy.cuda.Memory] = []
        self._pool = cupy.cuda.MemoryPool(partial(_kept_block, self._blocks))
        self._stream: cupy.cuda.Stream = None  # made for the first capture

    @property
    def nbytes(self) -> int:
        """The device memory that the graphs' temporaries hold."""
        return sum(block.size for block in self._blocks)

    def clear(self) -> None:
        """Give the memory back. Call this on the graphs' device, once they are gone.

        A pool that is merely dropped keeps the blocks that it split.
        """
        self._pool.free_all_blocks()
        self._blocks.clear()

    def captured(self, work: Callable[[], T]) -> tuple[cupy.cuda.Graph, T]:
        """The graph of all that `work` queues, and what it returns. Nothing runs."""
        if self._stream is None:
            self._stream = cupy.cuda.Stream(non_blocking=True)  # the default one cannot be captured
        with self._stream, cupy.cuda.using_allocator(self._pool.malloc):
            self._stream.begin_capture()
            try:
                result = work()
            except BaseException as error:
                self._ended(error)
                raise
            return self._ended(None), result

    def _ended(self, failure: BaseException | None) -> cupy.cuda.Graph:
        """End the capture and return its graph.

        It must be ended even after a failure, and only then does CUDA say whether it was invalidated. That is an
        interruption unless the work itself did something that is forbidden.
        """
        try:
            return self._stream.end_capture()
        except RuntimeError as error:
            if _status(error) == _CAPTURE_INVALIDATED and _status(failure) != _FORBIDDEN_IN_CAPTURE:
                raise InterruptedCaptureError from error
            raise


def _kept_block(blocks: list[cupy.cuda.Memory], size: int) -> cupy.cuda.MemoryPointer:
    """Allocate so many bytes for the pool, and hold them in `blocks` too."""
    block = cupy.cuda.Memory(size)
    blocks.append(block)
    return cupy.cuda.MemoryPointer(block, 0)


def _status(error: BaseException | None) -> int | None:
    """CUDA's code for an error, if it is one of CUDA's."""
    return getattr(error, "status", None)
