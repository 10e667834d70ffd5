"""Smooth the root of a positive image in one pass: each cell of 2 × 2 × 2 or 2 × 2 gives a share of its details back.

Scratch holds rows, with one wrapped value at each end: of the root, and of what cells give to their left and to their
right corners. A stack's also holds the one slice that is half done. A task is one step along the first axis.
"""

from ...arrays.types import Shape
from . import simd
from .batching import kernel
from .simd import LANES, Flat, Vec, inline, load, load_some, maximum, minimum, routine, splat, store, store_some

_ROWS = 12


def scratch_size(shape: Shape) -> int:
    return (_ROWS + shape[1]) * _pitch.py_func(shape[2])


@inline
def _pitch(width: int) -> int:
    return (width // LANES + 2) * LANES


@inline
def _hadamard(a: Vec, b: Vec, c: Vec, d: Vec) -> tuple[Vec, Vec, Vec, Vec]:
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@inline
def _square_at(work: Flat, upper: int, lower: int) -> tuple[Vec, Vec, Vec, Vec]:
    return _hadamard(load(work, upper), load(work, upper + 1), load(work, lower), load(work, lower + 1))


@inline
def _clip(w: Vec, t: Vec) -> Vec:
    return minimum(maximum(w, 0 - t), t)


@inline
def _give(work: Flat, at: int, pitch: int, a: Vec, b: Vec, c: Vec, d: Vec) -> None:
    """Two rows get all that the upper corners are given. The next two keep the lower ones' for the next cells."""
    a, b, c, d = _hadamard(a, b, c, d)
    store(work, at, load(work, at + 2 * pitch) + a)
    store(work, at + pitch, load(work, at + 3 * pitch) + b)
    store(work, at + 2 * pitch, c)
    store(work, at + 3 * pitch, d)


@inline
def _given(work: Flat, at: int, pitch: int) -> Vec:
    return load(work, at + 1) + load(work, at + pitch)


@routine
def _load_row(x: Flat, origin: int, width: int, work: Flat, at: int) -> None:
    for i in range(0, width, LANES):
        simd.prefetch(x, origin + 2 * width + i)
        store(work, at + 1 + i, simd.sqrt(load_some(x, origin + i, width - i)))
    work[at], work[at + width + 1] = work[at + width], work[at + 1]


@kernel
def smooth_stack(x: Flat, out: Flat, numbers: Flat, shape: Shape, work: Flat, start: int, stop: int) -> None:
    depth, height, width = shape
    pitch, t = _pitch(width), splat(work, 8 * numbers[0])
    upper, lower, near, far = 0, 2 * pitch, 4 * pitch, 8 * pitch
    for z in range(start - 1, stop):
        for row in range(-2, height):
            upper, lower = lower, upper
            for k in range(2):
                _load_row(x, ((z + k) % depth * height + (row + 1) % height) * width, width, work, lower + k * pitch)
            for i in range(0, width + 1 if row > -2 else 0, LANES):
                a, b, c, d = _square_at(work, upper + i, lower + i)
                e, f, g, h = _square_at(work, upper + pitch + i, lower + pitch + i)
                a, e, b, f, c, g, d = a - e, b + f, b - f, c + g, c - g, d + h, d - h
                share = t / simd.sqrt(t * t + a * a + e * e + f * f)
                a, e, f = share * a, share * e, share * f
                b, c, d, g = _clip(b, t + t), _clip(c, t + t), _clip(d, t + t), _clip(g, t + t)
                _give(work, near + i, pitch, a, e + b, f + c, g + d)
                _give(work, far + i, pitch, 0 - a, e - b, f - c, g - d)
            for i in range(0, width if row >= 0 else 0, LANES):
                half_done = (_ROWS + row) * pitch + i
                if z >= start:
                    root = load(work, upper + i + 1) - 0.015625 * (
                        load(work, half_done) + _given(work, near + i, pitch)
                    )
                    store_some(out, (z * height + row) * width + i, width - i, root * root)
                store(work, half_done, _given(work, far + i, pitch))


@kernel
def smooth_plane(x: Flat, out: Flat, numbers: Flat, shape: Shape, work: Flat, start: int, stop: int) -> None:
    """The middle axis has length 1. An axis of that length has no details, so this serves a signal too."""
    height, _, width = shape
    pitch, t = _pitch(width), splat(work, 4 * numbers[0])
    upper, lower, sums, zero = 0, pitch, 2 * pitch, splat(work, 0)
    _load_row(x, (start - 1) % height * width, width, work, lower)
    for row in range(start - 1, stop):
        upper, lower = lower, upper
        _load_row(x, (row + 1) % height * width, width, work, lower)
        for i in range(0, width + 1, LANES):
            _, across, down, both = _square_at(work, upper + i, lower + i)
            share = t / simd.sqrt(t * t + across * across + down * down)
            _give(work, sums + i, pitch, zero, share * across, share * down, _clip(both, t + t))
        for i in range(0, width if row >= start else 0, LANES):
            root = load(work, upper + i + 1) - 0.0625 * _given(work, sums + i, pitch)
            store_some(out, row * width + i, width - i, root * root)
