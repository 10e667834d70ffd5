"""The shrinkage rules on vectors, and the kernels that apply them to whole bands. A task is `CHUNK` values.

As in `Shrinkage`, w is a coefficient and t is its threshold. `backends.rules` has the plain definitions.
"""

import numpy as np

from ..terms import POWER_STEPS, TINY, Shrinkage
from . import simd
from .batching import kernel
from .pointwise import CHUNK, load_four
from .simd import (
    LANES,
    LN_2,
    Flat,
    Vec,
    inline,
    load,
    load_some,
    maximum,
    minimum,
    routine,
    splat,
    store,
    store_some,
    total,
)

# Kernels take the kind of rule as a plain integer.
_KEEP = int(Shrinkage.KEEP)
_SOFT = int(Shrinkage.SOFT)
_GARROTE = int(Shrinkage.GARROTE)
_HARD = int(Shrinkage.HARD)
_LINEAR = int(Shrinkage.LINEAR)
_CONVEX_POWER = int(Shrinkage.CONVEX_POWER)
_CONCAVE_POWER = int(Shrinkage.CONCAVE_POWER)
_WIENER = int(Shrinkage.WIENER)
_HYPERBOLIC = int(Shrinkage.HYPERBOLIC)

_LEAST_LOG2_SHARE = -58  # of a magnitude that the convex power keeps; well inside the range of `exp2`


@inline
def _raised(w: Vec, power: float) -> Vec:
    """|w|^power, kept finite at zero."""
    return simd.exp2(simd.log2(simd.magnitude(w) + TINY) * power)


@inline
def shrunk(kind: int, w: Vec, guide: Vec, t: Vec, power: float) -> Vec:
    """The coefficients under a rule: the vector form of `backends.rules.shrink`."""
    if kind == _GARROTE:
        return w - w * (t * t) / maximum(w * w, maximum(t * t, TINY))
    if kind == _HARD:
        return simd.if_greater(simd.magnitude(w), t, w, 0)
    if kind == _WIENER:
        return w * (guide * guide) / (guide * guide + (t * t + TINY))
    if kind == _LINEAR:
        return w / (1 + t)
    if kind == _HYPERBOLIC:
        return w - w * t / simd.sqrt(w * w + (t * t + TINY))
    if kind == _CONVEX_POWER:
        spread = _raised(guide, 2 - power)
        return w * spread / (spread + t * power)
    if kind == _CONCAVE_POWER:  # which is soft shrinkage by another threshold
        t = t * power * _raised(guide, power - 1)
    return w if kind == _KEEP else w - minimum(maximum(w, 0 - t), t)


@inline
def _penalty(kind: int, w: Vec, t: Vec, power: float) -> Vec:
    """The penalty that a rule minimises: the vector form of `backends.rules.penalty`."""
    if kind == _GARROTE:
        ratio = simd.magnitude(w) * (1 / (2 * t + TINY))
        root = simd.sqrt(ratio * ratio + 1)
        return t * t * (simd.log2(ratio + root) * LN_2 + ratio / (ratio + root))
    if kind == _SOFT:
        return t * simd.magnitude(w)
    if kind == _LINEAR:
        return 0.5 * t * w * w
    return splat(w, 0) if kind == _KEEP else t * simd.magnitude(w) * _raised(w, power - 1)


@kernel
def shrink(w: Flat, guide: Flat, out: Flat, numbers: Flat, kind: int, power: float, start: int, stop: int) -> None:
    """Apply a rule to one band. `numbers` holds the threshold."""
    t = splat(w, numbers[0])
    for i in range(start * CHUNK, min(stop * CHUNK, w.size), LANES):
        remaining = w.size - i
        result = shrunk(kind, load_some(w, i, remaining), load_some(guide, i, remaining), t, power)
        store_some(out, i, remaining, result)


@inline
def _shrink_each(kind: int, work: Flat, first: int, to_guide: int, count: int, t: Vec, power: float) -> None:
    for at in range(first, first + count, LANES):
        store(work, at, shrunk(kind, load(work, at), load(work, at + to_guide), t, power))


@routine
def shrink_run(work: Flat, at: int, to_guide: int, count: int, kind: int, threshold: float, power: float) -> None:
    """Shrink values in scratch, whose guides lie `to_guide` further on. The usual rules have loops of their own."""
    t = splat(work, threshold)
    if kind == _GARROTE:
        _shrink_each(np.intp(_GARROTE), work, at, to_guide, count, t, power)
    elif kind == _HARD:
        _shrink_each(np.intp(_HARD), work, at, to_guide, count, t, power)
    elif kind != _KEEP:
        _shrink_each(kind, work, at, to_guide, count, t, power)


@inline
def update_run(
    push: Flat,
    push_at: int,
    current: Flat,
    previous: Flat,
    at: int,
    count: int,
    momentum: float,
    kind: int,
    threshold: float,
    power: float,
) -> float:
    """Do `Backend.update_coefficients` for `count` coefficients from `at`, into `previous`. Returns their penalty."""
    t = splat(push, threshold)
    penalty = splat(push, 0)
    for i in range(0, count, LANES):
        remaining = count - i
        w = load_some(current, at + i, remaining)
        ahead = w + momentum * (w - load_some(previous, at + i, remaining))
        updated = shrunk(kind, ahead + load_some(push, push_at + i, remaining), ahead, t, power)
        store_some(previous, at + i, remaining, updated)
        penalty += _penalty(kind, updated, t, power)
    return total(penalty, LANES)


@kernel
def update(
    push: Flat,
    current: Flat,
    previous: Flat,
    penalties: Flat,
    band_at: int,
    numbers: Flat,
    kind: int,
    power: float,
    start: int,
    stop: int,
) -> None:
    """`update_run` over the band that starts at `band_at`. `push` holds that band alone."""
    momentum, threshold = numbers
    for at in range(start * CHUNK, stop * CHUNK, CHUNK):
        count = min(CHUNK, push.size - at)
        penalty = update_run(push, at, current, previous, band_at + at, count, momentum, kind, threshold, power)
        penalties[at // CHUNK] = penalty


@inline
def _half_factor(
    kind: int, real: Vec, imag: Vec, guide_real: Vec, guide_imag: Vec, t: Vec, cut: Vec, power: float
) -> Vec:
    """Half of `backends.rules.magnitude_factor`, for the complex coefficient (real + i imag) / √2."""
    size = simd.sqrt(0.5 * (real * real + imag * imag) + TINY)
    if kind == _CONCAVE_POWER:
        kept = size
        for _ in range(POWER_STEPS):
            kept = maximum(size - t * power * _raised(kept, power - 1), 0)
        return simd.if_greater(size, cut, 0.5 * kept / size, 0)
    if kind == _CONVEX_POWER:  # Newton's method on the logarithm of the share that is kept
        log_share = splat(size, 0)
        weight = t * power * _raised(size, power - 2)
        for _ in range(POWER_STEPS):
            share = simd.exp2(log_share)
            pull = weight * simd.exp2((power - 1) * log_share)
            step = simd.log2(share + pull) * (share + pull) / (share + (power - 1) * pull)
            log_share = maximum(log_share - step, _LEAST_LOG2_SHARE)
        return 0.5 * simd.exp2(log_share)
    if kind == _GARROTE:
        return 0.5 - 0.5 * (t * t) / maximum(size * size, t * t)
    guide_energy = 0.5 * (guide_real * guide_real + guide_imag * guide_imag) + TINY
    excess = maximum(guide_energy - cut * cut, 0)
    cleaned = excess * (excess / guide_energy)  # the square of the garrote
    return 0.5 * cleaned / (cleaned + (t * t + TINY))


@kernel
def shrink_complex(
    quad: tuple[Flat, ...],
    guide: tuple[Flat, ...],
    out: tuple[Flat, ...],
    kind: int,
    limits: Flat,
    power: float,
    start: int,
    stop: int,
) -> None:
    """Shrink the magnitudes of the complex bands ((a ∓ d) + i (b ± c)) / √2, and write the four real bands.

    `limits` holds the two thresholds and then the two cuts. The guide's bands are e, f, g and h.
    """
    out_a, out_b, out_c, out_d = out
    for i in range(start * CHUNK, min(stop * CHUNK, out_a.size), LANES):
        remaining = out_a.size - i
        a, b, c, d = load_four(quad, i, remaining)
        e, f, g, h = load_four(guide, i, remaining)
        plus = _half_factor(kind, a - d, b + c, e - h, f + g, splat(a, limits[0]), splat(a, limits[2]), power)
        minus = _half_factor(kind, a + d, b - c, e + h, f - g, splat(a, limits[1]), splat(a, limits[3]), power)
        store_some(out_a, i, remaining, minus * (a + d) + plus * (a - d))
        store_some(out_b, i, remaining, minus * (b - c) + plus * (b + c))
        store_some(out_c, i, remaining, plus * (b + c) - minus * (b - c))
        store_some(out_d, i, remaining, minus * (a + d) - plus * (a - d))
