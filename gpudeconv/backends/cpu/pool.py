"""Reusable memory for the CPU kernels, since fresh pages cost more than a kernel.

A large array is a view of an aligned block of bytes, which comes back here when the array dies. The oldest free blocks
are dropped first. An array may die on any thread and at any moment, so a block changes hands only by one atomic `pop`,
and loops run over a copy of the dictionary.
"""

import atexit
import weakref
from math import prod

import numpy as np

from ...arrays.types import Shape
from .threads import restorations

_CACHE_LINE = 64  # bytes
_SMALLEST_POOLED = 1 << 17  # bytes; the allocator itself reuses smaller blocks
_SPARE_BYTES = 12 << 20  # free blocks up to this total are always kept
_SPARE_BLOCKS = 5  # for each restoration; an iteration hands back only a few arrays before it takes the next

_free: dict[int, np.ndarray] = {}
"""The free blocks by their identity, oldest first."""
_lent: dict[int, tuple[weakref.ref[np.ndarray], np.ndarray]] = {}
"""For each block in use, a weak reference to the array that owns it, and the block; by the reference's identity."""

# glibc returns freed memory to the system unless it has seen a larger block freed, of at most 32 MiB. After this one,
# NumPy's temporaries no longer fault their pages in each time.
np.empty(30 << 20, np.uint8)
atexit.register(_lent.clear)  # so that nothing is called back while the interpreter is taken apart


def empty(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """An uninitialised array, from the pool if it is large."""
    size = prod(shape) * dtype.itemsize
    if size < _SMALLEST_POOLED:
        return np.empty(shape, dtype)
    block = _take_block(size)
    # Views keep `owner` alive, and not the block directly, because its base is not an array.
    owner = np.frombuffer(block.data, dtype, size // dtype.itemsize)
    reference = weakref.ref(owner, _give_back)
    _lent[id(reference)] = reference, block
    return owner.reshape(shape)


def scratch(rows: int, size: int, dtype: np.dtype) -> np.ndarray:
    """Aligned rows of at least `size` values. They are zeroed, since stray denormals in unused lanes would be slow."""
    size = -(-size // _CACHE_LINE) * _CACHE_LINE
    block = _aligned(np.zeros(rows * size * dtype.itemsize + _CACHE_LINE, np.uint8))
    return block.view(dtype).reshape(rows, size)


def clear() -> None:
    """Drop every free block."""
    _free.clear()


def trim(blocks: int) -> None:
    """Keep so many of the latest free blocks, and as many more as fit in the spare bytes."""
    held = 0
    for age, (key, block) in enumerate(reversed(_free.copy().items())):
        held += block.size
        if age >= blocks and held > _SPARE_BYTES:
            _free.pop(key, None)


def _aligned(block: np.ndarray) -> np.ndarray:
    """A view that starts on a cache line, and is shorter by one line."""
    start = -block.ctypes.data % _CACHE_LINE
    return block[start : start + block.size - _CACHE_LINE]


def _take_block(size: int) -> np.ndarray:
    """A free block of `size` bytes or up to a quarter more, or else a new one."""
    for key, block in reversed(_free.copy().items()):  # the latest is the likeliest to be in the cache
        if size <= block.size <= size * 5 // 4 and _free.pop(key, None) is not None:
            return block
    # Drop as much as is about to be allocated, so that what is kept does not add to the peak.
    held = sum(block.size for block in _free.copy().values())
    dropped = 0
    for key, block in _free.copy().items():
        if dropped < size and held - dropped > _SPARE_BYTES and _free.pop(key, None) is not None:
            dropped += block.size
    # A little more than was asked for, so that an image and its half spectrum can take turns in one block.
    return _aligned(np.empty(size + size // 32, np.uint8))


def _give_back(reference: weakref.ref[np.ndarray]) -> None:
    """Free the block of an array that has died."""
    _, block = _lent.pop(id(reference))
    _free[id(block)] = block
    spare_blocks = _SPARE_BLOCKS * restorations()
    if len(_free) > spare_blocks:
        trim(spare_blocks)
