"""The orthonormal DCT-II of a `GROUP` of blocks in scratch. Sides of 4 and 8 are factored by their symmetries."""

from math import cos, pi

from .layers import GROUP, Four
from .simd import LANES, Flat, Vec, broadcast, inline, load, routine, splat, store

_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (cos(k * pi / 16) / 2 for k in range(1, 8))
_ROOT_TWO = 2**0.5


@inline
def _forward_four(a: Vec, b: Vec, c: Vec, d: Vec, scale: float) -> Four:
    """At a scale of 1, the even outputs of a transform of 8 from its folded inputs."""
    outer, inner, p, q = a + d, b + c, a - d, b - c
    flat, steep, gentle = scale * _C4, scale * _C2, scale * _C6
    return (outer + inner) * flat, p * steep + q * gentle, (outer - inner) * flat, p * gentle - q * steep


@inline
def _inverse_four(a: Vec, b: Vec, c: Vec, d: Vec, scale: float) -> Four:
    flat, steep, gentle = scale * _C4, scale * _C2, scale * _C6
    outer, inner, p, q = (a + c) * flat, (a - c) * flat, b * steep + d * gentle, b * gentle - d * steep
    return outer + p, inner + q, inner - q, outer - p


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
def _load_four(work: Flat, at: int) -> Four:
    return load(work, at), load(work, at + GROUP), load(work, at + 2 * GROUP), load(work, at + 3 * GROUP)


@inline
def _store_four(work: Flat, at: int, apart: int, values: Four) -> None:
    for k, value in enumerate(values):
        store(work, at + k * apart, value)


@inline
def _line_of_eight(work: Flat, at: int, to: int, apart: int, inverse: bool) -> None:
    a, b, c, d = _load_four(work, at)
    e, f, g, h = _load_four(work, at + 4 * GROUP)
    if inverse:
        p, q, r, s = _odd_four(b, d, f, h)
        a, b, c, d = _inverse_four(a, c, e, g, 1.0)
        _store_four(work, to, apart, (a + p, b + q, c + r, d + s))
        _store_four(work, to + 4 * apart, apart, (d - s, c - r, b - q, a - p))
    else:
        _store_four(work, to, 2 * apart, _forward_four(a + h, b + g, c + f, d + e, 1.0))
        _store_four(work, to + apart, 2 * apart, _odd_four(a - h, b - g, c - f, d - e))


@inline
def _line_of_four(work: Flat, at: int, to: int, apart: int, inverse: bool) -> None:
    a, b, c, d = _load_four(work, at)
    values = _inverse_four(a, b, c, d, _ROOT_TWO) if inverse else _forward_four(a, b, c, d, _ROOT_TWO)
    _store_four(work, to, apart, values)


@inline
def _any_line(work: Flat, at: int, to: int, apart: int, inverse: bool, side: int, dct: Flat) -> None:
    for o in range(side):
        total = splat(work, 0)
        for i in range(side):
            total += load(work, at + i * GROUP) * broadcast(dct, i * side + o if inverse else o * side + i)
        store(work, to + o * apart, total)


@routine
def transform(work: Flat, source: int, other: int, count: int, side: int, dct: Flat, inverse: bool) -> int:
    """Transform along the last axis and move that axis first, once for each axis; return where the result is."""
    done, apart = 1, count // side * GROUP
    while done < count:
        for part in range(0, GROUP, LANES):
            for line in range(0, apart, GROUP):
                at, to = source + line * side + part, other + line + part
                if side == 8:
                    _line_of_eight(work, at, to, apart, inverse)
                elif side == 4:
                    _line_of_four(work, at, to, apart, inverse)
                else:
                    _any_line(work, at, to, apart, inverse, side, dct)
        source, other, done = other, source, done * side
    return source
