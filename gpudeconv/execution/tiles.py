"""Divide an image's work: overlapping windows that fit in memory, and how many planes go through together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import ceil, lcm, prod
from typing import NamedTuple

import numpy as np

from ..arrays.hardware import usable_cores
from ..arrays.memory import readable_size
from ..arrays.types import Shape
from ..backends import backend_class
from ..methods.base import Method
from ..model.grid import workable_boundary
from ..model.psfs import support
from ..restoration.plan import Plan

# A blur with zeros is undone from far away in a clean image. The second width is for when memory is short, and in
# 3-D a wider halo would cost more than the tile itself.
_PSFS_IN_HALO = {1: (12.0, 3.0), 2: (6.0, 2.0), 3: (0.75,)}
_LARGEST_USEFUL = 1 << 24  # pixels in a window; past this the halo costs nothing and the caches suffer
_BUFFERED_COPIES = 10  # of each channel of a window: being read, prepared and written
_FIELD_COPIES = 4  # of each node's window, which overlaps its neighbours by half: its spectra
_MOST_FEEDERS = 16
SHARE_OF_FREE = 0.6


class Span(NamedTuple):
    """A tile along one axis."""

    pixels: np.ndarray  # what its window reads
    core: slice  # what it writes, in the image
    kept: slice  # the same, in the window


Tile = tuple[Span, ...]


class TooLittleMemoryError(MemoryError):
    pass


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy raises a MemoryError, but cuFFT, cuBLAS and PyTorch raise RuntimeErrors."""
    if isinstance(error, MemoryError):
        return not isinstance(error, TooLittleMemoryError)
    signs = ("out of memory", "cufft_alloc_failed", "cublas_status_alloc_failed", "can't allocate memory")
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)


@dataclass(frozen=True)
class Budget:
    """What a restoration may use: a tile's side if the user chose one, and its bytes."""

    tile: int | None
    memory: int
    waste: float  # how many more temporaries the backend makes than a fused one
    group_pixels: int
    streams: int = 1  # how many large groups it pays to run at once, if they fit
    lanes: int = 1  # and how many small ones
    feeders: int = 2  # threads that read and write files

    @classmethod
    def here(cls, backend: str, device: object, tile: int | None, max_memory: int | None) -> "Budget":
        kind = backend_class(backend)
        allowed = max_memory or int(SHARE_OF_FREE * kind.free_memory(device))
        # A GPU restores an image in less time than a core takes to decode it.
        feeders = max(kind.streams + 1, min(usable_cores(), _MOST_FEEDERS) * kind.queues)
        return cls(tile, allowed, kind.waste, kind.group_pixels(device), kind.streams, kind.lanes(), feeders)


class Tiling(NamedTuple):
    tiles: list[Tile]  # none if each item is restored whole
    window: Shape
    channels: int
    at_once: int  # planes in each kernel
    lanes: int  # groups under way
    working: int  # bytes for each plane in a kernel
    buffered: int  # and for each item in a group

    @property
    def items(self) -> int:
        """The most items or tiles in a group."""
        return max(self.at_once // self.channels, 1)

    def memory(self, items: int) -> int:
        return self.working * min(self.at_once, items * self.channels) + self.buffered * items


def halos(plan: Plan, in_psfs: float) -> Shape:
    """How far past a tile its window reaches, so that the window's own borders no longer show in it."""
    cores = [psf.widest[support(psf.widest, 0.01)].shape for psf in plan.psfs]
    reach, multiple = plan.method.reach(len(plan.shape)), plan.method.grid_multiple(len(plan.shape))
    reach += 0 if plan.target_psf is None else max(plan.target_psf.shape) // 2
    return tuple(ceil((in_psfs * max(sides) + reach) / multiple) * multiple for sides in zip(*cores))


def tiling_for(plan: Plan, channels: int, itemsize: int, budget: Budget, chunks: Shape | None = None) -> Tiling:
    """Whether an item is tiled depends on it alone, and not on the others in its batch."""
    shape = plan.shape

    def alone(window: Shape, boundary: str) -> tuple[Tiling, int]:
        psf = plan.psfs[0].on_host.astype(np.float64, copy=False)
        grid = _grid_size(plan.method, window, psf.tobytes(), psf.shape, boundary)
        copies = budget.waste * plan.method.copies(len(shape)) + 3 * (len(plan.psfs) - 1)
        copies += _FIELD_COPIES * 2 ** len(shape) * sum(psf.field is not None for psf in plan.psfs)
        buffered = itemsize * _BUFFERED_COPIES * channels * prod(window)
        return Tiling([], window, channels, 1, 1, int(itemsize * copies * grid), buffered), grid

    if budget.tile is not None and max(shape) <= budget.tile:
        budget = replace(budget, tile=None)
    tiling, grid = alone(shape, plan.boundary)
    if budget.tile is not None or tiling.memory(1) > budget.memory:
        tiles = _tiles(
            shape, plan, budget, chunks or (1,) * len(shape), lambda window: alone(window, "open")[0].memory(1)
        )
        tiling, grid = alone(tuple(span.pixels.size for span in tiles[0]), "open")
        tiling = tiling._replace(tiles=tiles)
    lanes = budget.lanes if grid <= budget.group_pixels else budget.streams
    fitting = budget.memory // lanes // (tiling.working + tiling.buffered // channels)
    return tiling._replace(at_once=max(min(budget.group_pixels // grid, fitting), 1), lanes=lanes)


@lru_cache(maxsize=16)
def _grid_size(method: Method, window: Shape, values: bytes, shape: Shape, boundary: str) -> int:
    psf = np.frombuffer(values).reshape(shape)
    return prod(axis.length for axis in method.grid_axes(window, psf[support(psf)].shape, boundary))


def _tiles(shape: Shape, plan: Plan, budget: Budget, chunks: Shape, memory_for: Callable[[Shape], int]) -> list[Tile]:
    """The largest that fit. All their windows have one shape."""
    multiple = plan.method.grid_multiple(len(shape))
    boundary = workable_boundary(plan.boundary, *(psf.on_host for psf in plan.psfs))
    largest = min(budget.tile or round(_LARGEST_USEFUL ** (1 / len(shape))), max(shape))
    for halo in (halos(plan, in_psfs) for in_psfs in _PSFS_IN_HALO[len(shape)]):
        for side in _shrinking(largest, max(min(halo) // 2, multiple)):
            sides = [
                side if budget.tile else _even_side(n, side, lcm(chunk, multiple), multiple)
                for n, chunk in zip(shape, chunks)
            ]
            spans = [_spans(*own, multiple, boundary) for own in zip(shape, sides, halo)]
            needed = memory_for(tuple(along[0].pixels.size for along in spans))
            if needed <= budget.memory // (1 if side <= 4 * max(halo) or budget.tile else budget.streams):
                return list(product(*spans))
    raise TooLittleMemoryError(
        f"even the smallest tile needs {readable_size(needed)} with this PSF and method, "
        f"but {readable_size(budget.memory)} is allowed; raise max_memory, or crop the PSF"
    )


def _shrinking(side: int, least: int) -> Iterator[int]:
    yield side
    while side > least:
        yield (side := int(0.9 * side))


def _even_side(n: int, most: int, chunk: int, multiple: int) -> int:
    """Of about equal tiles, which are made of whole chunks if one fits."""
    step = chunk if chunk <= most else multiple
    return ceil(n / ceil(n / most) / step) * step


def _spans(n: int, side: int, halo: int, multiple: int, boundary: str) -> list[Span]:
    """Windows start on multiples of the method's grid, so each tile has its blocks where the whole image would."""
    side = ceil(min(side, n) / multiple) * multiple
    size = side + 2 * halo
    if boundary == "open":
        size += (n - size) % multiple
        if size >= n:
            return [Span(np.arange(n), slice(0, n), slice(0, n))]
    spans = []
    for start in range(0, n, side):
        first, stop = min(max(start - halo, 0), n - size) if boundary == "open" else start - halo, min(start + side, n)
        pixels = np.arange(first, first + size) % (2 * n if boundary == "reflect" else n)
        pixels = np.minimum(pixels, 2 * n - 1 - pixels)
        spans.append(Span(pixels, slice(start, stop), slice(start - first, stop - first)))
    return spans
