"""Reusable memory for the CPU kernels, since fresh pages cost more than a kernel.

Arrays are aligned, and their memory comes back here when they die. The oldest goes first. An array
may die on any thread and at any moment, so a block changes hands only by one atomic `pop`.
"""

import atexit
import weakref
from math import prod

import numpy as np

from ...arrays.types import Shape
from .threads import restorations

_CACHE_LINE = 64
_SMALLEST_POOLED = 1 << 17  # the allocator itself reuses smaller blocks
_SPARE_BYTES, _SPARE_BLOCKS = 12 << 20, 5  # an iteration hands back only a few arrays before it takes the next
_free: dict[int, np.ndarray] = {}
_lent: dict[int, tuple[weakref.ref[np.ndarray], np.ndarray]] = {}  # by the identity of the reference to each owner
# glibc returns freed memory to the system unless it has seen a larger block freed, of at most 32 MiB. After this one,
# NumPy's own temporaries no longer fault their pages in each time.
np.empty(30 << 20, np.uint8)
atexit.register(_lent.clear)  # so that nothing is called back while the interpreter is taken apart


def empty(shape: Shape, dtype: np.dtype) -> np.ndarray:
    size = prod(shape) * dtype.itemsize
    if size < _SMALLEST_POOLED:
        return np.empty(shape, dtype)
    block = _block(size)
    # Views keep `owner` alive, and not the block directly, because its base is not an array.
    owner = np.frombuffer(block.data, dtype, size // dtype.itemsize)
    reference = weakref.ref(owner, _give_back)
    _lent[id(reference)] = reference, block
    return owner.reshape(shape)


def scratch(rows: int, size: int, dtype: np.dtype) -> np.ndarray:
    """Zeroed, since stray denormals in unused lanes would be slow."""
    size = -(-size // _CACHE_LINE) * _CACHE_LINE
    return _aligned(np.zeros(rows * size * dtype.itemsize + _CACHE_LINE, np.uint8)).view(dtype).reshape(rows, size)


def clear() -> None:
    _free.clear()


def trim(blocks: int) -> None:
    """Keep the latest blocks, and as many more as fit in the spare bytes."""
    held = 0
    for age, (key, block) in enumerate(reversed(_free.copy().items())):
        held += block.size
        if age >= blocks and held > _SPARE_BYTES:
            _free.pop(key, None)


def _aligned(block: np.ndarray) -> np.ndarray:
    return block[-block.ctypes.data % _CACHE_LINE :][: block.size - _CACHE_LINE]


def _block(size: int) -> np.ndarray:
    for key, block in reversed(_free.copy().items()):  # the latest is the likeliest to be in the cache
        if size <= block.size <= size * 5 // 4 and _free.pop(key, None) is not None:
            return block
    held, dropped = sum(block.size for block in _free.copy().values()), 0
    for key, block in _free.copy().items():  # so that what is kept does not add to the peak
        if dropped < size and held - dropped > _SPARE_BYTES and _free.pop(key, None) is not None:
            dropped += block.size
    return _aligned(np.empty(size + size // 32, np.uint8))  # so that an image and its spectrum can take turns


def _give_back(reference: weakref.ref[np.ndarray]) -> None:
    block = _lent.pop(id(reference))[1]
    _free[id(block)] = block
    if len(_free) > (blocks := _SPARE_BLOCKS * restorations()):
        trim(blocks)
