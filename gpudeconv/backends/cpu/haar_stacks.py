"""One level of undecimated Haar shrinkage in a stack, in a single pass that stores no band.

A *cell* is eight voxels that lie `gap` apart along each axis. Its transform is shrunk and given back to its corners.
Slices that are `gap` apart form a chain, and so do rows. The cells between a near slice and the far one after it finish
the near, and begin the far.

Scratch holds rows, each with `gap` wrapped values at both ends, and then the one slice that is half done.
"""

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ...arrays.types import Shape
from ..terms import Shrinkage
from .batching import kernel
from .filter_bank import extend, wrap
from .shrinkage import shrunk
from .simd import LANES, Flat, Vec, inline, load, load_some, routine, splat, store, store_some
from .squares import give, received, square_at

RULES = (Shrinkage.GARROTE, Shrinkage.SOFT, Shrinkage.HARD, Shrinkage.WIENER)
"""The rules that `shrink` takes. Only the last has a guide."""
_GARROTE, _SOFT, _HARD, _WIENER = map(int, RULES)

# The scratch rows. A set of four has the near and the far slice of the stack, and then of the guide.
_TWO_SETS = 8
_NEAR = _TWO_SETS  # the four rows of `give`
_FAR = _NEAR + 4
_COARSE = _FAR + 4
_HALF_DONE = _COARSE + 1

Eight: TypeAlias = tuple[Vec, ...]
"""A cell's coefficients, in the order of a `Frame`'s bands."""


def scratch_size(shape: Shape, gap: int) -> int:
    """The values of scratch that suffice for either kernel."""
    _, height, width = shape
    return (_HALF_DONE + height) * _pitch.py_func(width, gap)


@lru_cache(maxsize=64)
def chained_slices(depth: int, gap: int) -> np.ndarray:
    """The slices' numbers, chain by chain, as a row that all planes share."""
    return np.argsort(np.arange(depth) % gap, kind="stable")[None]


@inline
def _margin(gap: int) -> int:
    return (gap // LANES + 2) * LANES


@inline
def _pitch(width: int, gap: int) -> int:
    return (width // LANES + 2 * (gap // LANES) + 5) * LANES


@kernel
def lowpass(x: Flat, out: Flat, shape: Shape, gap: int, work: Flat, start: int, stop: int) -> None:
    """The mean of each cell. A task is one row."""
    depth, height, width = shape
    for task in range(start, stop):
        z = task // height
        near = z * height * width
        far = wrap(z + gap, depth) * height * width
        upper = (task - z * height) * width
        lower = wrap(task - z * height + gap, height) * width
        for i in range(0, width, LANES):
            in_near = load_some(x, near + upper + i, width - i) + load_some(x, near + lower + i, width - i)
            in_far = load_some(x, far + upper + i, width - i) + load_some(x, far + lower + i, width - i)
            store(work, i, 0.125 * (in_near + in_far))
        extend(work, np.intp(0), width, np.intp(0), gap)
        for i in range(0, width, LANES):
            store_some(out, task * width + i, width - i, load(work, i) + load(work, i + gap))


@routine
def _load_row(x: Flat, row_at: int, width: int, gap: int, factor: float, work: Flat, at: int) -> None:
    """Put a row in scratch, times a factor and with its wrapped ends."""
    for i in range(0, width, LANES):
        store(work, at + i, factor * load_some(x, row_at + i, width - i))
    extend(work, at, width, gap, gap)


@inline
def _cell_at(work: Flat, upper: int, lower: int, pitch: int, gap: int) -> Eight:
    """The transform of the cells between two rows of the near slice, and the two of the far one that follow them."""
    a, b, c, d = square_at(work, upper, lower, gap)
    e, f, g, h = square_at(work, upper + pitch, lower + pitch, gap)
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@inline
def _shrink_cells(
    kind: int, thresholds: Flat, has_coarse: bool, width: int, gap: int, work: Flat, upper: int, lower: int
) -> None:
    """Shrink a row of cells, from `gap` before the first voxel, and give them back. `kind` is a constant."""
    pitch = _pitch(width, gap)
    margin = _margin(gap)
    t = (
        splat(work, thresholds[0]),
        splat(work, thresholds[1]),
        splat(work, thresholds[2]),
        splat(work, thresholds[3]),
        splat(work, thresholds[4]),
        splat(work, thresholds[5]),
        splat(work, thresholds[6]),
    )
    for i in range((margin - gap) // LANES * LANES, margin + width, LANES):
        w = _cell_at(work, upper + i, lower + i, pitch, gap)
        guide = _cell_at(work, upper + 2 * pitch + i, lower + 2 * pitch + i, pitch, gap) if kind == _WIENER else w
        mean = load(work, _COARSE * pitch + i) if has_coarse else w[0]
        # The details are named for the axes along which they are differences.
        dx = shrunk(kind, w[1], guide[1], t[0], 1.0)
        dy = shrunk(kind, w[2], guide[2], t[1], 1.0)
        dxy = shrunk(kind, w[3], guide[3], t[2], 1.0)
        dz = shrunk(kind, w[4], guide[4], t[3], 1.0)
        dxz = shrunk(kind, w[5], guide[5], t[4], 1.0)
        dyz = shrunk(kind, w[6], guide[6], t[5], 1.0)
        dxyz = shrunk(kind, w[7], guide[7], t[6], 1.0)
        give(work, _NEAR * pitch + i, pitch, mean + dz, dx + dxz, dy + dyz, dxy + dxyz)
        give(work, _FAR * pitch + i, pitch, mean - dz, dx - dxz, dy - dyz, dxy - dxyz)


@routine
def _shrink_row(
    kind: int, thresholds: Flat, has_coarse: bool, width: int, gap: int, work: Flat, upper: int, lower: int
) -> None:
    """`_shrink_cells`, compiled for each of the `RULES`."""
    if kind == _GARROTE:
        _shrink_cells(np.intp(_GARROTE), thresholds, has_coarse, width, gap, work, upper, lower)
    elif kind == _SOFT:
        _shrink_cells(np.intp(_SOFT), thresholds, has_coarse, width, gap, work, upper, lower)
    elif kind == _HARD:
        _shrink_cells(np.intp(_HARD), thresholds, has_coarse, width, gap, work, upper, lower)
    else:
        _shrink_cells(np.intp(_WIENER), thresholds, has_coarse, width, gap, work, upper, lower)


@routine
def _shrink_slice(
    images: tuple[Flat, ...], kind: int, thresholds: Flat, shape: Shape, gap: int, z: int, writes: bool, work: Flat
) -> None:
    """Shrink the cells that start in slice z. If it `writes`, the slice before it in its chain was the last one."""
    x, guide, coarse, out = images
    depth, height, width = shape
    pitch = _pitch(width, gap)
    margin = _margin(gap)
    near_at = z * height * width
    far_at = wrap(z + gap, depth) * height * width
    upper = np.intp(0)
    lower = 4 * pitch
    for chain in range(min(gap, height)):
        for row in range(chain - 2 * gap, height, gap):  # the first two rounds only fill scratch
            upper, lower = lower, upper
            row_at = wrap(row + gap, height) * width
            for k, slice_at in enumerate((near_at, far_at)):
                _load_row(x, slice_at + row_at, width, gap, 0.125, work, lower + k * pitch + margin)
                if kind == _WIENER:
                    _load_row(guide, slice_at + row_at, width, gap, 0.125, work, lower + (2 + k) * pitch + margin)
            if row < chain - gap:
                continue
            if coarse.size:
                _load_row(coarse, near_at + wrap(row, height) * width, width, gap, 1.0, work, _COARSE * pitch + margin)
            _shrink_row(kind, thresholds, coarse.size > 0, width, gap, work, upper, lower)
            for i in range(0, width if row >= 0 else 0, LANES):
                half_done = (_HALF_DONE + row) * pitch + i
                if writes:
                    total = load(work, half_done) + received(work, _NEAR * pitch + margin - gap + i, pitch, gap)
                    store_some(out, near_at + row * width + i, width - i, 0.125 * total)
                store(work, half_done, received(work, _FAR * pitch + margin - gap + i, pitch, gap))


@kernel
def shrink(
    images: tuple[Flat, ...],
    kind: int,
    thresholds: Flat,
    shape: Shape,
    gap: int,
    slices: Flat,
    work: Flat,
    start: int,
    stop: int,
) -> None:
    """Shrink the seven details by their `thresholds`. A task is one of the `chained_slices`.

    The `images` are the stack, its guide, any band that is to replace its low-pass one, and the result.
    """
    depth, _, _ = shape
    for task in range(start, stop):
        z = slices[task]
        if task == start or slices[task - 1] + gap != z:
            _shrink_slice(images, kind, thresholds, shape, gap, wrap(z - gap, depth), np.bool_(False), work)
        _shrink_slice(images, kind, thresholds, shape, gap, z, np.bool_(True), work)
