"""Cut an image into overlapping windows that fit in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from ..backends.exchange import host_copy
from ..backends.terms import Shape
from ..memory import readable_size
from ..observation.borders import plan_axis, workable_boundary
from ..observation.psf_checks import support
from ..settings import Settings

# A blur with zeros is undone from far away in a clean image. The second width is for when memory is short, and in
# 3-D a wider halo would cost more than the tile itself.
_PSFS_IN_HALO = {1: (12.0, 3.0), 2: (6.0, 2.0), 3: (0.75,)}
_LARGEST_USEFUL = 1 << 24  # pixels in a window; past this the halo costs nothing and the caches suffer
_BUFFERED_COPIES = 7  # of each channel of a window, between being read and being written


class Span(NamedTuple):
    """A tile along one axis."""

    pixels: np.ndarray  # what its window reads
    core: slice  # what it writes, in the image
    kept: slice  # the same, in the window


Tile = tuple[Span, ...]


class TooLittleMemoryError(MemoryError):
    pass


@dataclass(frozen=True)
class Budget:
    """What a restoration may use: a tile's side if the user chose one, and its bytes."""

    tile: int | None
    memory: int
    waste: float = 1.0  # how many more temporaries the backend makes than a fused one
    lanes: int = 1  # how many tiles should fit at once, if they can


def halos(settings: Settings, in_psfs: float) -> Shape:
    """How far past a tile its window reaches, so that the window's own borders no longer show in it."""
    cores = [psf[support(psf, 0.01)].shape for psf in map(host_copy, settings.psfs)]
    reach, multiple = settings.method.reach(settings.rank), settings.method.grid_multiple(settings.rank)
    return tuple(ceil((in_psfs * max(sides) + reach) / multiple) * multiple for sides in zip(*cores))


def memory_for(window: Shape, settings: Settings, channels: int, itemsize: int, waste: float, whole: bool) -> int:
    method, rank, psf = settings.method, settings.rank, host_copy(settings.psfs[0])
    boundary = settings.boundary if whole else "open"
    exact = boundary == "periodic" or method.mirrors_whole
    grid = [
        plan_axis(n, k, boundary, method.grid_multiple(rank), exact).length
        for n, k in zip(window, psf[support(psf)].shape)
    ]
    working = waste * method.copies(rank) + 3 * (len(settings.psfs) - 1)
    return int(itemsize * (working * prod(grid) + _BUFFERED_COPIES * channels * prod(window)))


def plan_tiles(shape: Shape, settings: Settings, budget: Budget, channels: int, itemsize: int) -> list[Tile] | None:
    """The tiles of an image, or None if it is restored whole. All their windows have one shape."""
    if budget.tile is not None and max(shape) <= budget.tile:
        budget = replace(budget, tile=None)
    if budget.tile is None and memory_for(shape, settings, channels, itemsize, budget.waste, True) <= budget.memory:
        return None
    multiple = settings.method.grid_multiple(len(shape))
    boundary = workable_boundary(settings.boundary, *map(host_copy, settings.psfs))
    largest = min(budget.tile or round(_LARGEST_USEFUL ** (1 / len(shape))), max(shape))
    for halo in (halos(settings, in_psfs) for in_psfs in _PSFS_IN_HALO[len(shape)]):
        for side in _shrinking(largest, max(min(halo) // 2, multiple)):
            spans = [_spans(n, side, reach, multiple, boundary, budget.tile is None) for n, reach in zip(shape, halo)]
            window = tuple(along[0].pixels.size for along in spans)
            needed = memory_for(window, settings, channels, itemsize, budget.waste, False)
            if needed <= budget.memory // (1 if side <= 4 * max(halo) or budget.tile else budget.lanes):
                return list(product(*spans))
    raise TooLittleMemoryError(
        f"even the smallest tile needs {readable_size(needed)} with this PSF and method, "
        f"but {readable_size(budget.memory)} is allowed; raise max_memory, or crop the PSF"
    )


def _shrinking(side: int, least: int) -> Iterator[int]:
    yield side
    while side > least:
        yield (side := int(0.9 * side))


def _spans(n: int, side: int, halo: int, multiple: int, boundary: str, even: bool) -> list[Span]:
    """Windows start on multiples of the method's grid, so each tile has its blocks where the whole image would."""
    side = ceil((n / ceil(n / side) if even else min(side, n)) / multiple) * multiple
    size = side + 2 * halo
    if boundary == "open":
        size += (n - size) % multiple
        if size >= n:
            return [Span(np.arange(n), slice(0, n), slice(0, n))]
    spans = []
    for start in range(0, n, side):
        first, stop = min(max(start - halo, 0), n - size) if boundary == "open" else start - halo, min(start + side, n)
        pixels = np.arange(first, first + size) % (2 * n if boundary == "reflect" else n)
        spans.append(
            Span(np.minimum(pixels, 2 * n - 1 - pixels), slice(start, stop), slice(start - first, stop - first))
        )
    return spans
