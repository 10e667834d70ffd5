"""Morphology over 3 × 3 pixels, and the plain definition of the test for peaks that a blur cannot have made.

Planes have one or two axes, of at least 4 pixels. A step that would leave a plane is taken the other way.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ..arrays.types import Array
from .terms import PeakRule, along, spread

SIGNIFICANCE = 6.0  # in deviations of the residual
# A peak with light round it may be real under a PSF that is too wide. So it must show more in the residual, up to half
# of its own height: a factor on the light beside a point, or on the slope under anything else. A point is a peak that
# has fallen to a share of its height two pixels away.
SLOPE, HALO, POINT = 4.0, 8.0, 0.35
LOPSIDED = 4.0  # a point's light falls on every side: that beside it counts up to so many times its darkest side's


def shifted(xp: Any, x: Array, axis: int, step: int) -> Array:
    n = x.shape[axis]
    parts = (slice(step, n), slice(n - 2 * step, n - step)) if step > 0 else (slice(-step, -2 * step), slice(n + step))
    return xp.concatenate([x[along(axis, part)] for part in parts], axis)


def nearby(xp: Any, extreme: Callable[[Array, Array], Array], x: Array, axes: Any = None) -> Array:
    """The least or the greatest of each pixel and its neighbours."""
    for axis in range(1, x.ndim) if axes is None else axes:
        if x.shape[axis] > 1:
            x = extreme(x, extreme(shifted(xp, x, axis, -1), shifted(xp, x, axis, 1)))
    return x


def opened(xp: Any, x: Array) -> Array:
    """Without whatever is bright and under three pixels wide."""
    return nearby(xp, xp.maximum, nearby(xp, xp.minimum, x))


def by_pixel(take: Callable[..., Array], cells: Array, shape: tuple[int, ...], side: int) -> Array:
    """The last cell along an axis also serves the pixels that were left over."""
    for axis, n in reversed(list(enumerate(shape, 1))):
        cells = take(cells, np.minimum(np.arange(n) // side, cells.shape[axis] - 1), axis)
    return cells


def shot_noise(xp: Any, base: Array, rule: PeakRule) -> Array:
    return xp.sqrt(xp.clip(base - spread(rule.zero, base), 1e-30, None)) * spread(rule.shot, base)


def cut_peaks(xp: Any, take: Callable[..., Array], values: Array, residual: Array, rule: PeakRule) -> Array:
    axes, shape, factor = range(1, values.ndim), tuple(values.shape[1:]), spread(rule.factor, values)
    residual = residual[:, *map(slice, shape)] * factor
    cells, sign = by_pixel(take, rule.noise, shape, rule.side) * factor, xp.sign(residual)
    # A true peak has photon noise too, but no more than if each step of the values were a photon.
    result, own_shot = values, spread(xp.minimum(rule.shot, xp.sqrt(rule.least / 3)), values)
    for way in (1.0, -1.0):
        v, size = way * values, residual * sign
        lowest = nearby(xp, xp.minimum, v)
        base = nearby(xp, xp.maximum, lowest)
        beside = [(shifted(xp, v, axis, -1), shifted(xp, v, axis, 1)) for axis in axes]
        halo = reduce(xp.minimum, (one / 2 + other / 2 for one, other in beside)) - base
        halo = xp.minimum(halo, LOPSIDED * (reduce(xp.minimum, sum(beside, ())) - base))
        height = v - base
        noise = xp.maximum(xp.maximum(cells, shot_noise(xp, way * base, rule)), own_shot * xp.sqrt(height))
        slope = lowest - nearby(xp, xp.minimum, lowest) - 2 * noise
        ring = []
        for axis in axes:
            side = xp.maximum(shifted(xp, v, axis, -2), shifted(xp, v, axis, 2))
            for other in set(axes) - {axis}:
                side = reduce(xp.maximum, (shifted(xp, side, other, step) for step in (-2, -1, 1, 2)), side)
            ring.append(side)
        around = reduce(xp.maximum, ring) - base
        light = xp.where(around < POINT * height, HALO * (halo - 4 * noise), SLOPE * slope)
        doubt = xp.minimum(xp.clip(light, 0, None), height / 2)
        sharp = (size > SIGNIFICANCE * noise + rule.leak * xp.maximum(height, around / 2) + doubt) & (height > size / 2)
        result = xp.where(sharp & (sign == way) & (height > spread(rule.least, v)), way * base, result)
    return result
