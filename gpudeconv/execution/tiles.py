"""Divide an image's work: into overlapping windows that fit in memory, and into planes that go through together."""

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
from ..judge.evidence import CELL, binning_for
from ..judge.network import REACH
from ..methods.base import Method
from ..model.grid import workable_boundary
from ..model.psfs import support
from ..restoration.plan import Plan

# A halo's width in PSFs, by rank. A blur with zeros is undone from far away in a clean image. The second width is for
# when memory is short. In 3-D a wider halo would cost more than the tile itself.
_PSFS_IN_HALO = {1: (12.0, 3.0), 2: (6.0, 2.0), 3: (0.75, 0.4)}
_PSF_TAILS = 0.01  # the share of a PSF that is not counted in its width
_LARGEST_USEFUL = 1 << 24  # pixels in a window; past this the halo costs nothing and the caches suffer
_BUFFERED_COPIES = 13  # of each channel of a window: being read, prepared with and without an overlay, and written
_DRAWN_COPIES = 18  # likewise, for a deviation: the expected image, its noise, a draw and the sums
_GUESS_COPIES = 5  # likewise, for each PSF of a guess: its observation, light, result and weights
_JUDGED_COPIES = 32  # of a window, while the judge looks at it
_PSF_COPIES = 3  # of the grid, for the spectra of each further PSF
_FIELD_COPIES = 4  # of each node's window, which overlaps its neighbours by half: its spectra
_MOST_FEEDERS = 16
SHARE_OF_FREE = 0.6  # of the memory, which the work may take by default


class Span(NamedTuple):
    """A tile along one axis."""

    pixels: np.ndarray  # what its window reads
    core: slice  # what it writes, in the image
    kept: slice  # the same, in the window


Tile = tuple[Span, ...]


class TooLittleMemoryError(MemoryError):
    """Not even the smallest tile fits, so it is no use to try again."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether smaller work might succeed. CuPy raises a MemoryError; cuFFT, cuBLAS and PyTorch, RuntimeErrors."""
    if isinstance(error, MemoryError):
        return not isinstance(error, TooLittleMemoryError)
    signs = ("out of memory", "cufft_alloc_failed", "cublas_status_alloc_failed", "can't allocate memory")
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)


@dataclass(frozen=True)
class Budget:
    """What a restoration may use."""

    tile: int | None  # its side, if the user chose one
    memory: int  # bytes
    memory_factor: float  # how many more temporaries the backend makes than a fused one
    group_pixels: int  # the most that it pays to put through a kernel together
    streams: int = 1  # how many large groups it pays to run at once, if they fit
    lanes: int = 1  # and how many small ones
    feeders: int = 2  # threads that read and write files

    @classmethod
    def here(cls, backend: str, device: object, tile: int | None, max_memory: int | None) -> "Budget":
        """For a backend in this process."""
        kind = backend_class(backend)
        allowed = max_memory or int(SHARE_OF_FREE * kind.free_memory(device))
        feeders = kind.streams + 1
        if kind.queues:  # a GPU restores an image in less time than a core takes to decode it
            feeders = max(feeders, min(usable_cores(), _MOST_FEEDERS))
        return cls(tile, allowed, kind.memory_factor, kind.group_pixels(device), kind.streams, kind.lanes(), feeders)


class Tiling(NamedTuple):
    """How the items of one shape are cut up and grouped."""

    tiles: list[Tile]  # none if each item is restored whole
    window: Shape
    channels: int
    grid_pixels: int  # of a window, with the method's margins
    working: int  # bytes for each plane in a kernel
    buffered: int  # and for each item in a group
    at_once: int = 1  # planes in each kernel
    lanes: int = 1  # groups under way

    @property
    def items(self) -> int:
        """The most items or tiles in a group."""
        return max(self.at_once // self.channels, 1)

    def memory(self, items: int) -> int:
        """The bytes that a group of so many needs."""
        return self.working * min(self.at_once, items * self.channels) + self.buffered * items


def tiling_for(
    plan: Plan, channels: int, itemsize: int, budget: Budget, chunks: Shape | None = None, has_draws: bool = False
) -> Tiling:
    """Whether an item is tiled depends on it alone, and not on the others in its batch.

    Tiles are made of whole `chunks` where they can be.
    """
    rank = len(plan.shape)
    psf = plan.psfs[0].on_host.astype(np.float64, copy=False)
    copies = budget.memory_factor * plan.method.copies(rank) + _PSF_COPIES * (len(plan.psfs) - 1)
    for field in filter(None, (each.field for each in plan.psfs)):
        copies += _FIELD_COPIES * 2 ** sum(len(nodes) > 1 for nodes in field.positions)
    if plan.method.joins_channels:
        copies *= channels
    buffered_copies = _BUFFERED_COPIES + (_DRAWN_COPIES if has_draws else 0)
    if plan.options.is_guess:
        copies = max(copies, budget.memory_factor * _JUDGED_COPIES)
        buffered_copies += _GUESS_COPIES * (1 + len(plan.options.other_psfs))

    def of_one(window: Shape, boundary: str = "open") -> Tiling:
        grid_pixels = _grid_pixels(plan.method, window, psf.tobytes(), psf.shape, boundary)
        buffered = itemsize * buffered_copies * channels * prod(window)
        return Tiling([], window, channels, grid_pixels, int(itemsize * copies * grid_pixels), buffered)

    if budget.tile is not None and max(plan.shape) <= budget.tile:
        budget = replace(budget, tile=None)
    tiling = of_one(plan.shape, plan.boundary)
    if budget.tile is not None or tiling.memory(1) > budget.memory:
        tiles = _largest_tiles(plan, budget, chunks or (1,) * rank, lambda window: of_one(window).memory(1))
        tiling = of_one(tuple(span.pixels.size for span in tiles[0]))._replace(tiles=tiles)
    lanes = budget.lanes if tiling.grid_pixels <= budget.group_pixels else budget.streams
    fitting = budget.memory // lanes // (tiling.working + tiling.buffered // channels)
    if fitting < channels:  # all of an item's channels are buffered, however few go through at once
        fitting = (budget.memory // lanes - tiling.buffered) // tiling.working
    paying = budget.group_pixels // tiling.grid_pixels
    return tiling._replace(at_once=max(min(paying, fitting), 1), lanes=lanes)


@lru_cache(maxsize=16)
def _grid_pixels(method: Method, window: Shape, psf_values: bytes, psf_shape: Shape, boundary: str) -> int:
    psf = np.frombuffer(psf_values).reshape(psf_shape)
    return prod(axis.length for axis in method.grid_axes(window, psf[support(psf)].shape, boundary))


def _largest_tiles(plan: Plan, budget: Budget, chunks: Shape, memory_for: Callable[[Shape], int]) -> list[Tile]:
    """The largest tiles that fit. All their windows have one shape."""
    shape = plan.shape
    psfs = *plan.psfs, *plan.options.other_psfs
    multiple = lcm(*(plan.method.tile_multiple(psf.on_host) for psf in psfs), CELL * _binning_of(plan) or 1)
    boundary = workable_boundary(plan.boundary, *(psf.on_host for psf in plan.psfs))
    largest = min(budget.tile or round(_LARGEST_USEFUL ** (1 / len(shape))), max(shape))
    for in_psfs in _PSFS_IN_HALO[len(shape)]:
        halos = _halos(plan, in_psfs, multiple)
        for side in _shrinking(largest, max(min(halos) // 2, multiple)):
            spans = []
            for length, chunk, halo in zip(shape, chunks, halos):
                along = side if budget.tile else _even_side(length, side, lcm(chunk, multiple), multiple)
                spans.append(_spans(length, along, halo, multiple, boundary))
            needed = memory_for(tuple(of_axis[0].pixels.size for of_axis in spans))
            # A tile that would be mostly halo is not made smaller for the sake of a second stream.
            streams = 1 if side <= 4 * max(halos) or budget.tile else budget.streams
            if needed <= budget.memory // streams:
                return list(product(*spans))
    raise TooLittleMemoryError(
        f"even the smallest tile needs {readable_size(needed)} with this PSF and method, "
        f"but {readable_size(budget.memory)} is allowed; raise max_memory, or crop the PSF"
    )


def _halos(plan: Plan, in_psfs: float, multiple: int) -> Shape:
    """How far past a tile its window reaches along each axis, so that the window's own borders do not show in it."""
    rank = len(plan.shape)
    widest = [psf.widest for psf in (*plan.psfs, *plan.options.other_psfs)]
    cores = [psf[support(psf, _PSF_TAILS)].shape for psf in widest]
    reach = plan.method.reach(rank)
    if plan.target_psf is not None:
        reach += max(plan.target_psf.shape) // 2
    judged = REACH * _binning_of(plan)
    halos = (max(in_psfs * max(sides), judged) + reach for sides in zip(*cores))
    return tuple(ceil(halo / multiple) * multiple for halo in halos)


def _binning_of(plan: Plan) -> int:
    """The side of the judge's largest pixels, or 0 if it is not asked."""
    if not plan.options.is_guess:
        return 0
    return max(binning_for(psf.widest) for psf in (*plan.psfs, *plan.options.other_psfs))


def _shrinking(side: int, least: int) -> Iterator[int]:
    yield side
    while side > least:
        side = int(0.9 * side)
        yield side


def _even_side(length: int, most: int, chunk: int, multiple: int) -> int:
    """The side of about equal tiles, which are made of whole chunks if one fits."""
    step = chunk if chunk <= most else multiple
    count = ceil(length / most)
    return ceil(length / count / step) * step


def _spans(length: int, side: int, halo: int, multiple: int, boundary: str) -> list[Span]:
    """Cut an axis. Windows start on multiples of the method's `tile_multiple`.

    With open borders a window stays inside the image. With others it reads on, wrapped round or mirrored.
    """
    side = ceil(min(side, length) / multiple) * multiple
    window = side + 2 * halo
    if boundary == "open":
        window += (length - window) % multiple
        if window >= length:
            return [Span(np.arange(length), slice(0, length), slice(0, length))]
    period = 2 * length if boundary == "reflect" else length
    spans = []
    for start in range(0, length, side):
        stop = min(start + side, length)
        first = min(max(start - halo, 0), length - window) if boundary == "open" else start - halo
        pixels = np.arange(first, first + window) % period
        mirrored = np.minimum(pixels, 2 * length - 1 - pixels)
        spans.append(Span(mirrored, slice(start, stop), slice(start - first, stop - first)))
    return spans
