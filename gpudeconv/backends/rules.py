"""The plain definitions of the shrinkage rules and of the penalties that they minimise.

As in `Shrinkage`, w is a coefficient and t is a threshold. `xp` is the array library.
"""

from ..arrays.libraries import Namespace
from ..arrays.types import Array
from .terms import POWER_STEPS, TINY, Scalar, Shrinkage

_LEAST_LOG_FACTOR = -40  # keeps the exponentials in Newton's method from vanishing


def shrink(xp: Namespace, kind: Shrinkage, w: Array, guide: Array, t: Scalar, power: float) -> Array:
    """Apply one rule to the coefficients `w`."""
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


def penalty(xp: Namespace, kind: Shrinkage, w: Array, t: Scalar, power: float) -> Array:
    """Each coefficient's penalty P, such that the rule minimises (w - input)² / 2 + P(w), or a bound on it."""
    match kind:
        case Shrinkage.SOFT:
            return t * abs(w)
        case Shrinkage.GARROTE:
            half_ratio = abs(w) / (2 * t + TINY)
            input_over_t = half_ratio + xp.sqrt(half_ratio * half_ratio + 1)  # of the input that shrinks to w
            return t * t * (xp.log(input_over_t) + half_ratio / input_over_t)
        case Shrinkage.LINEAR:
            return t / 2 * w * w
        case Shrinkage.CONVEX_POWER | Shrinkage.CONCAVE_POWER:
            return t * abs(w) * (abs(w) + TINY) ** (power - 1)
    return 0 * w


def magnitude_factor(
    xp: Namespace, kind: Shrinkage, size: Array, guide: Array, t: Scalar, cut: Scalar, power: float
) -> Array:
    """The factor by which a rule scales complex coefficients of magnitude `size`.

    `cut` is the garrote threshold that cleans a guide, or the magnitude below which a concave penalty gives zero.
    """
    if kind == Shrinkage.CONCAVE_POWER:
        shrunk = size
        for _ in range(POWER_STEPS):
            shrunk = shrink(xp, kind, size, shrunk, t, power)
        return shrunk * (size > cut) / size
    if kind == Shrinkage.CONVEX_POWER:
        return _convex_power_factor(xp, size, t, power)
    clean_guide = shrink(xp, Shrinkage.GARROTE, guide, guide, cut, power)
    return shrink(xp, kind, size, clean_guide, t, power) / size


def _convex_power_factor(xp: Namespace, size: Array, t: Scalar, power: float) -> Array:
    """r / size, where the magnitude r minimises (r - size)² / 2 + t r^p.

    It comes from Newton's method on log(r + t p r^(p - 1)) = log size, which is convex in log r.
    """
    log_factor = 0 * size
    weight = t * power * (size + TINY) ** (power - 2)
    for _ in range(POWER_STEPS):
        factor = xp.exp(log_factor)
        pull = weight * xp.exp((power - 1) * log_factor)
        slope = (factor + (power - 1) * pull) / (factor + pull)
        log_factor = xp.clip(log_factor - xp.log(factor + pull) / slope, _LEAST_LOG_FACTOR, None)
    return xp.exp(log_factor)
