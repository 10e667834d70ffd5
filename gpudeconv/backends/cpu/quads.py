"""Four neighbouring vectors at a time. Their sums do not wait for each other, and each filter tap serves all four."""

from .simd import LANES, Flat, Four, Vec, inline, load, load_some, splat, store, store_some

QUAD = 4 * LANES
"""The values in four vectors."""


@inline
def zeros(like: Flat) -> Four:
    zero = splat(like, 0)
    return zero, zero, zero, zero


@inline
def load_quad(x: Flat, at: int) -> Four:
    return load(x, at), load(x, at + LANES), load(x, at + 2 * LANES), load(x, at + 3 * LANES)


@inline
def store_quad(x: Flat, at: int, quad: Four) -> None:
    for k in range(4):
        store(x, at + k * LANES, quad[k])


@inline
def load_part(x: Flat, at: int, count: int) -> Four:
    """Load at most `count` values, and zero the rest."""
    if count >= QUAD:
        return load_quad(x, at)
    return (
        load_some(x, at, count),
        load_some(x, at + LANES, count - LANES),
        load_some(x, at + 2 * LANES, count - 2 * LANES),
        load_some(x, at + 3 * LANES, count - 3 * LANES),
    )


@inline
def store_part(x: Flat, at: int, count: int, quad: Four) -> None:
    """Store at most `count` values."""
    if count >= QUAD:
        store_quad(x, at, quad)
    else:
        for k in range(4):
            store_some(x, at + k * LANES, count - k * LANES, quad[k])


@inline
def plus(sums: Four, quad: Four, factor: Vec) -> Four:
    """sums + factor quad."""
    return (
        sums[0] + quad[0] * factor,
        sums[1] + quad[1] * factor,
        sums[2] + quad[2] * factor,
        sums[3] + quad[3] * factor,
    )
