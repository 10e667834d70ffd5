"""The plain definitions of the shrinkage rules and of the penalties that they minimise."""

from typing import Any

from ..arrays.types import Array
from .terms import POWER_STEPS, TINY, Shrinkage


def shrink(xp: Any, kind: Shrinkage, w: Array, guide: Array, t: Array, power: float) -> Array:
    """Apply one rule to the coefficients `w`, using the array library `xp`."""
    match kind:
        case Shrinkage.SOFT:
            return w - xp.clip(w, -t, t)
        case Shrinkage.GARROTE:
            return w * (1 - t * t / xp.clip(w * w, xp.clip(t * t, TINY, None), None))
        case Shrinkage.HARD:
            return w * (abs(w) > t)
        case Shrinkage.LINEAR:
            return w / (1 + t)
        case Shrinkage.CONVEX_POWER:
            width = (abs(guide) + TINY) ** (2 - power)
            return w * width / (width + t * power)
        case Shrinkage.CONCAVE_POWER:
            cut = t * power * (abs(guide) + TINY) ** (power - 1)
            return xp.sign(w) * xp.clip(abs(w) - cut, 0, None)
        case Shrinkage.WIENER:
            return w * (guide * guide / (guide * guide + (t * t + TINY)))
        case Shrinkage.HYPERBOLIC:
            return w * (1 - t / xp.sqrt(w * w + (t * t + TINY)))
    return w


def penalty(xp: Any, kind: Shrinkage, w: Array, t: Array, power: float) -> Array:
    """Each coefficient's penalty P, such that the rule minimises (w - input)² / 2 + P(w), or a bound on it."""
    match kind:
        case Shrinkage.SOFT:
            return t * abs(w)
        case Shrinkage.GARROTE:
            u = abs(w) / (2 * t + TINY)
            grown = u + xp.sqrt(u * u + 1)
            return t * t * (xp.log(grown) + u / grown)
        case Shrinkage.LINEAR:
            return t / 2 * w * w
        case Shrinkage.CONVEX_POWER | Shrinkage.CONCAVE_POWER:
            return t * abs(w) * (abs(w) + TINY) ** (power - 1)
    return 0 * w


def magnitude_factor(xp: Any, kind: Shrinkage, size: Array, guide: Array, t: Array, cut: Array, power: float) -> Array:
    """The factor by which a rule scales complex coefficients of magnitude `size`.

    `cut` is the garrote threshold that cleans a guide, or the magnitude below which a concave penalty gives zero.
    """
    if kind == Shrinkage.CONCAVE_POWER:
        kept = size
        for _ in range(POWER_STEPS):
            kept = shrink(xp, kind, size, kept, t, power)
        return kept * (size > cut) / size
    if kind == Shrinkage.CONVEX_POWER:  # Newton's method on log(r + t p r^(p - 1)) = log size, which is convex in log r
        log_share, weight = 0 * size, t * power * (size + TINY) ** (power - 2)
        for _ in range(POWER_STEPS):
            share, pull = xp.exp(log_share), weight * xp.exp((power - 1) * log_share)
            slope = (share + (power - 1) * pull) / (share + pull)
            log_share = xp.clip(log_share - xp.log(share + pull) / slope, -40, None)
        return xp.exp(log_share)
    return shrink(xp, kind, size, shrink(xp, Shrinkage.GARROTE, guide, guide, cut, power), t, power) / size
