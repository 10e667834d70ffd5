"""Reusable memory for the CPU kernels, since fresh pages cost as much as a kernel."""

import weakref
from math import prod

import numpy as np

from ..terms import Shape

CACHE_LINE = 64
_SMALLEST_POOLED = 1 << 17  # the allocator itself reuses smaller blocks
_SPARE_BYTES, _SPARE_BLOCKS = 12 << 20, 3  # an iteration hands back only a few arrays before it takes the next


class Pool:
    """Aligned arrays whose memory comes back here when they die. Little is kept, and the oldest goes first.

    An array may die on any thread and at any moment, so a block changes hands only by one atomic `pop`.
    """

    def __init__(self) -> None:
        self._free: dict[int, np.ndarray] = {}

    def empty(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        size = prod(shape) * dtype.itemsize
        if size < _SMALLEST_POOLED:
            return np.empty(shape, dtype)
        block = self._block(size)
        # Views keep `owner` alive, and not the block directly, because its base is not an array.
        owner = np.frombuffer(block[:size].data, dtype)
        weakref.finalize(owner, _give_back, weakref.ref(self), block).atexit = False
        return owner.reshape(shape)

    def clear(self) -> None:
        self._free.clear()

    def _block(self, size: int) -> np.ndarray:
        for key, block in reversed(self._free.copy().items()):  # the latest is the likeliest to be in the cache
            if size <= block.size <= size * 9 // 8 and self._free.pop(key, None) is not None:
                return block
        self._trim(len(self._free) - 1)
        block = np.empty(size + CACHE_LINE, np.uint8)
        return block[-block.ctypes.data % CACHE_LINE :][:size]

    def _trim(self, blocks: int) -> None:
        """Keep the latest blocks, and as many more as fit in the spare bytes."""
        held = 0
        for age, (key, block) in enumerate(reversed(self._free.copy().items())):
            held += block.size
            if age >= blocks and held > _SPARE_BYTES:
                self._free.pop(key, None)


def _give_back(reference: "weakref.ref[Pool]", block: np.ndarray) -> None:
    if (pool := reference()) is not None:
        pool._free[id(block)] = block
        pool._trim(_SPARE_BLOCKS)
