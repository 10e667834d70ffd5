"""The orthonormal DCT-II of a line of vectors in scratch. Sides of 4 and 8 are factored by their symmetries.

The letters a to h are a line's samples or coefficients, in order. `dct` is the matrix for any other side, flat, with a
basis function in each row.
"""

from math import cos, pi
from typing import TypeAlias

from .simd import Flat, Four, Vec, broadcast, inline, load, splat, store

Line: TypeAlias = tuple[int, int, int]
"""Where a line's first half starts, where its second half starts, and the step within each."""

# The entries of the matrix for a side of 8.
_C1 = cos(1 * pi / 16) / 2
_C2 = cos(2 * pi / 16) / 2
_C3 = cos(3 * pi / 16) / 2
_C4 = cos(4 * pi / 16) / 2
_C5 = cos(5 * pi / 16) / 2
_C6 = cos(6 * pi / 16) / 2
_C7 = cos(7 * pi / 16) / 2
_ROOT_TWO = 2**0.5


@inline
def _forward_four(a: Vec, b: Vec, c: Vec, d: Vec, scale: float) -> Four:
    """At a scale of √2, the transform of 4. At 1, the even outputs of a transform of 8 from its folded inputs."""
    outer_sum = a + d
    inner_sum = b + c
    outer_difference = a - d
    inner_difference = b - c
    return (
        (outer_sum + inner_sum) * (scale * _C4),
        outer_difference * (scale * _C2) + inner_difference * (scale * _C6),
        (outer_sum - inner_sum) * (scale * _C4),
        outer_difference * (scale * _C6) - inner_difference * (scale * _C2),
    )


@inline
def _inverse_four(a: Vec, b: Vec, c: Vec, d: Vec, scale: float) -> Four:
    """The transpose of `_forward_four`."""
    outer_even = (a + c) * (scale * _C4)
    inner_even = (a - c) * (scale * _C4)
    outer_odd = b * (scale * _C2) + d * (scale * _C6)
    inner_odd = b * (scale * _C6) - d * (scale * _C2)
    return outer_even + outer_odd, inner_even + inner_odd, inner_even - inner_odd, outer_even - outer_odd


@inline
def _odd_four(a: Vec, b: Vec, c: Vec, d: Vec) -> Four:
    """The odd half of a transform of 8. Its matrix is symmetric, so it serves both ways."""
    return (
        a * _C1 + b * _C3 + c * _C5 + d * _C7,
        a * _C3 - b * _C7 - c * _C1 - d * _C5,
        a * _C5 - b * _C1 + c * _C7 + d * _C3,
        a * _C7 - b * _C5 + c * _C3 - d * _C1,
    )


@inline
def _load_two_pairs(work: Flat, first: int, second: int, step: int) -> Four:
    return load(work, first), load(work, first + step), load(work, second), load(work, second + step)


@inline
def sample_at(line: Line, k: int, side: int) -> int:
    """Where sample k of a line of `side` samples lies."""
    first, second, step = line
    return first + k * step if 2 * k < side else second + (k - side // 2) * step


@inline
def forward(work: Flat, line: Line, at: int, gap: int, side: int, dct: Flat) -> None:
    """Transform a line, and store its coefficients `gap` apart from `at`."""
    first, second, step = line
    if side == 8:
        a, b, c, d = _load_two_pairs(work, first, first + 2 * step, step)
        e, f, g, h = _load_two_pairs(work, second, second + 2 * step, step)
        for k, value in enumerate(_forward_four(a + h, b + g, c + f, d + e, 1.0)):
            store(work, at + 2 * k * gap, value)
        for k, value in enumerate(_odd_four(a - h, b - g, c - f, d - e)):
            store(work, at + (2 * k + 1) * gap, value)
    elif side == 4:
        a, b, c, d = _load_two_pairs(work, first, second, step)
        for k, value in enumerate(_forward_four(a, b, c, d, _ROOT_TWO)):
            store(work, at + k * gap, value)
    else:
        for k in range(side):
            total = splat(work, 0)
            for i in range(side):
                total += load(work, sample_at(line, i, side)) * broadcast(dct, k * side + i)
            store(work, at + k * gap, total)


@inline
def _store_windowed(work: Flat, at: int, value: Vec, window: Flat, k: int, adds: bool) -> None:
    """Store sample k under the window, or add it to what is there."""
    store(work, at, load(work, at) + value * broadcast(window, k) if adds else value * broadcast(window, k))


@inline
def inverse(work: Flat, at: int, gap: int, line: Line, side: int, dct: Flat, window: Flat, adds: bool) -> None:
    """Undo `forward`, and multiply by a window. If it `adds`, the result is added to the line's values."""
    first, second, step = line
    if side == 8:
        a, b, c, d = _load_two_pairs(work, at, at + 2 * gap, gap)
        e, f, g, h = _load_two_pairs(work, at + 4 * gap, at + 6 * gap, gap)
        even = _inverse_four(a, c, e, g, 1.0)
        odd = _odd_four(b, d, f, h)
        for k in range(4):
            _store_windowed(work, first + k * step, even[k] + odd[k], window, k, adds)
            _store_windowed(work, second + (3 - k) * step, even[k] - odd[k], window, 7 - k, adds)
    elif side == 4:
        a, b, c, d = _load_two_pairs(work, at, at + 2 * gap, gap)
        for k, value in enumerate(_inverse_four(a, b, c, d, _ROOT_TWO)):
            _store_windowed(work, sample_at(line, k, 4), value, window, k, adds)
    else:
        for k in range(side):
            total = splat(work, 0)
            for i in range(side):
                total += load(work, at + i * gap) * broadcast(dct, i * side + k)
            _store_windowed(work, sample_at(line, k, side), total, window, k, adds)
