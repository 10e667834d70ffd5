"""Smooth the root of a positive image in one pass: `Backend.smooth_root`.

Each cell of 2 × 2 × 2 or 2 × 2 pixels works out the share of its Haar details that shrinkage takes, and gives that to
its corners to be subtracted. The details are sums that are not divided by the cell's size until the end, so the
threshold is scaled to suit. A task is one step along the first axis.

Scratch holds rows, with one wrapped value at each end: of the root, and of what cells give to their left and to their
right corners. A stack's also holds the one slice that is half done.
"""

import numpy as np

from ...arrays.types import Shape
from . import simd
from .batching import kernel
from .simd import LANES, Flat, Vec, inline, load, load_some, maximum, minimum, routine, splat, store, store_some
from .squares import give, received, square_at

_ROWS = 12  # before that slice: four of the root, and four of `give` for each of a cell's two slices


def scratch_size(shape: Shape) -> int:
    """The values of scratch that suffice for each kernel."""
    _, height, width = shape
    return (_ROWS + height) * _pitch.py_func(width)


@inline
def _pitch(width: int) -> int:
    return (width // LANES + 2) * LANES


@inline
def _clip(w: Vec, limit: Vec) -> Vec:
    return minimum(maximum(w, 0 - limit), limit)


@routine
def _load_root(x: Flat, row_at: int, width: int, work: Flat, at: int) -> None:
    """Put the root of a row in scratch, with one wrapped value at each end."""
    for i in range(0, width, LANES):
        simd.prefetch(x, row_at + 2 * width + i)
        store(work, at + 1 + i, simd.sqrt(load_some(x, row_at + i, width - i)))
    work[at] = work[at + width]
    work[at + width + 1] = work[at + 1]


@kernel
def smooth_stack(x: Flat, out: Flat, numbers: Flat, shape: Shape, work: Flat, start: int, stop: int) -> None:
    """Smooth a volume. The cells between a near slice and the far one after it finish the near, and begin the far."""
    depth, height, width = shape
    pitch = _pitch(width)
    t = splat(work, 8 * numbers[0])
    # The root's upper and lower row, each in both slices; and what is given to the near slice, and to the far one.
    upper = 0
    lower = 2 * pitch
    near = 4 * pitch
    far = 8 * pitch
    for z in range(start - 1, stop):
        for row in range(-2, height):  # the first two rounds only fill scratch
            upper, lower = lower, upper
            for k in range(2):
                _load_root(x, ((z + k) % depth * height + (row + 1) % height) * width, width, work, lower + k * pitch)
            for i in range(0, width + 1 if row > -2 else 0, LANES):
                near_sum, near_x, near_y, near_xy = square_at(work, upper + i, lower + i, 1)
                far_sum, far_x, far_y, far_xy = square_at(work, upper + pitch + i, lower + pitch + i, 1)
                # The cell's details, named for the axes along which they are differences.
                dz = near_sum - far_sum
                dx = near_x + far_x
                dxz = near_x - far_x
                dy = near_y + far_y
                dyz = near_y - far_y
                dxy = near_xy + far_xy
                dxyz = near_xy - far_xy
                # From here on, the part of each that is taken away.
                share = t / simd.sqrt(t * t + dz * dz + dx * dx + dy * dy)
                dz = share * dz
                dx = share * dx
                dy = share * dy
                dxz = _clip(dxz, t + t)
                dyz = _clip(dyz, t + t)
                dxyz = _clip(dxyz, t + t)
                dxy = _clip(dxy, t + t)
                give(work, near + i, pitch, dz, dx + dxz, dy + dyz, dxy + dxyz)
                give(work, far + i, pitch, 0 - dz, dx - dxz, dy - dyz, dxy - dxyz)
            for i in range(0, width if row >= 0 else 0, LANES):
                half_done = (_ROWS + row) * pitch + i
                if z >= start:
                    root = load(work, upper + i + 1)
                    root -= (1 / 64) * (load(work, half_done) + received(work, near + i, pitch, 1))
                    store_some(out, (z * height + row) * width + i, width - i, root * root)
                store(work, half_done, received(work, far + i, pitch, 1))


@kernel
def smooth_plane(x: Flat, out: Flat, numbers: Flat, shape: Shape, work: Flat, start: int, stop: int) -> None:
    """Smooth an image, whose middle axis has length 1."""
    height, _, width = shape
    pitch = _pitch(width)
    t = splat(work, 4 * numbers[0])
    zero = splat(work, 0)
    upper = 0
    lower = pitch
    corners = 2 * pitch
    _load_root(x, (start - 1) % height * width, width, work, lower)
    for row in range(start - 1, stop):
        upper, lower = lower, upper
        _load_root(x, (row + 1) % height * width, width, work, lower)
        for i in range(0, width + 1, LANES):
            _, dx, dy, dxy = square_at(work, upper + i, lower + i, 1)
            share = t / simd.sqrt(t * t + dx * dx + dy * dy)
            give(work, corners + i, pitch, zero, share * dx, share * dy, _clip(dxy, t + t))
        for i in range(0, width if row >= start else 0, LANES):
            root = load(work, upper + i + 1) - (1 / 16) * received(work, corners + i, pitch, 1)
            store_some(out, row * width + i, width - i, root * root)


@kernel
def smooth_signal(x: Flat, out: Flat, numbers: Flat, shape: Shape, work: Flat, start: int, stop: int) -> None:
    """Smooth a signal, which is the one task. Its cells are pairs."""
    _, _, width = shape
    taken = _pitch(width)
    t = splat(work, 2 * numbers[0])
    _load_root(x, np.intp(0), width, work, np.intp(0))
    for i in range(0, width + 1, LANES):
        dx = load(work, i) - load(work, i + 1)
        store(work, taken + i, dx * t / simd.sqrt(t * t + dx * dx))
    for i in range(0, width, LANES):
        root = load(work, i + 1) - (1 / 4) * (load(work, taken + i + 1) - load(work, taken + i))
        store_some(out, i, width - i, root * root)
