"""Morphology over 3 × 3 pixels, and the plain definition of the test for peaks that a blur cannot have made.

Planes have one or two axes, of at least 4 pixels. A step that would leave a plane is taken the other way.

A peak is false if it shows too much in the residual of a stop band. But one with light round it may be real, under a
PSF that is too wide. So it must show more, by up to half of its height. For a *point*, which falls steeply, that doubt
is a multiple of the light beside it. For any other peak it is a multiple of the slope under it.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeAlias

import numpy as np

from ..arrays.libraries import Namespace
from ..arrays.types import Array, Shape
from .terms import PeakRule, along, spread

# The test's thresholds, all set by hand. They are plain numbers so that the CPU kernel can compile them in, and
# `peaks.cu` repeats them.
SIGNIFICANCE = 6.0  # deviations of the residual that a false peak must exceed
POINT = 0.35  # share of its height under which a point has fallen two pixels away
HALO = 8.0  # doubt for each unit of light beside a point
SLOPE = 4.0  # doubt for each unit of slope under any other peak
LOPSIDED = 4.0  # a point's light falls on every side, so it counts only up to this many times its darkest side's
HALO_NOISE = 4  # deviations of the noise that are taken off the light beside a point
SLOPE_NOISE = 2  # deviations of the noise that are taken off the slope

_LEAST_LEVEL = 1e-30  # a root has no finite derivative at 0

Take: TypeAlias = Callable[[Array, np.ndarray, int], Array]
"""A gather along one axis, such as `Backend.take`."""


def shifted(xp: Namespace, x: Array, axis: int, step: int) -> Array:
    """Each pixel's neighbour `step` places along an axis, or as many the other way where that is outside."""
    length = x.shape[axis]
    if step > 0:
        parts = slice(step, length), slice(length - 2 * step, length - step)
    else:
        parts = slice(-step, -2 * step), slice(length + step)
    return xp.concatenate([x[along(axis, part)] for part in parts], axis)


def nearby(xp: Namespace, extreme: Callable[..., Array], x: Array, axes: Iterable[int] | None = None) -> Array:
    """The least or the greatest of each pixel and its neighbours, by a pairwise function such as `xp.maximum`."""
    if axes is None:
        axes = range(1, x.ndim)
    for axis in axes:
        if x.shape[axis] > 1:
            pairs = extreme(x[along(axis, slice(-1))], x[along(axis, slice(1, None))])
            inner = extreme(pairs[along(axis, slice(-1))], pairs[along(axis, slice(1, None))])
            x = xp.concatenate([pairs[along(axis, slice(1))], inner, pairs[along(axis, slice(-1, None))]], axis)
    return x


def by_pixel(take: Take, cells: Array, shape: Shape, side: int) -> Array:
    """Give each pixel the value of its cell. The last cell along an axis also serves the pixels that were left over."""
    for axis, length in reversed(list(enumerate(shape, 1))):
        cell_of_pixel = np.minimum(np.arange(length) // side, cells.shape[axis] - 1)
        cells = take(cells, cell_of_pixel, axis)
    return cells


def shot_noise(xp: Namespace, base: Array, rule: PeakRule) -> Array:
    """The deviation that photon noise may give to the departure of a pixel at the level `base`."""
    return xp.sqrt(xp.clip(base - spread(rule.zero, base), _LEAST_LEVEL, None)) * spread(rule.shot, base)


def cut_peaks(xp: Namespace, take: Take, values: Array, residual: Array, rule: PeakRule) -> Array:
    """The values, with each false peak and pit set to the level round it."""
    shape = tuple(values.shape[1:])
    factor = spread(rule.factor, values)
    departure = residual[:, *map(slice, shape)] * factor
    cell_noise = by_pixel(take, rule.noise, shape, rule.side) * factor
    sign = xp.sign(departure)
    # A true peak has photon noise too, but no more than if each step of the values were a photon.
    peak_shot = spread(xp.minimum(rule.shot, xp.sqrt(rule.least / 3)), values)

    result = values
    for way in (1.0, -1.0):  # a pit is a peak of the negated values
        relief = way * values
        size = departure * sign
        lowest = nearby(xp, xp.minimum, relief)
        base = nearby(xp, xp.maximum, lowest)
        height = relief - base
        noise = xp.maximum(xp.maximum(cell_noise, shot_noise(xp, way * base, rule)), peak_shot * xp.sqrt(height))

        halo = _light_beside(xp, relief, base)
        slope = lowest - nearby(xp, xp.minimum, lowest) - SLOPE_NOISE * noise
        ring = _highest_two_away(xp, relief) - base
        doubt = xp.where(ring < POINT * height, HALO * (halo - HALO_NOISE * noise), SLOPE * slope)
        doubt = xp.minimum(xp.clip(doubt, 0, None), height / 2)

        threshold = SIGNIFICANCE * noise + spread(rule.leak, height) * xp.maximum(height, ring / 2) + doubt
        is_sharp = (size > threshold) & (height > size / 2)
        is_false = is_sharp & (sign == way) & (height > spread(rule.least, relief))
        result = xp.where(is_false, way * base, result)
    return result


def _light_beside(xp: Namespace, relief: Array, base: Array) -> Array:
    """How far each pixel's two neighbours stand above the base on average, along the axis where that is least."""
    pairs = [(shifted(xp, relief, axis, -1), shifted(xp, relief, axis, 1)) for axis in range(1, relief.ndim)]
    light = reduce(xp.minimum, (before / 2 + after / 2 for before, after in pairs)) - base
    darkest_side = reduce(xp.minimum, (neighbour for pair in pairs for neighbour in pair)) - base
    return xp.minimum(light, LOPSIDED * darkest_side)


def _highest_two_away(xp: Namespace, relief: Array) -> Array:
    """The highest value on the edge of the 5 × 5 square round each pixel."""
    axes = range(1, relief.ndim)
    edges = []
    for axis in axes:
        edge = xp.maximum(shifted(xp, relief, axis, -2), shifted(xp, relief, axis, 2))
        for other_axis in set(axes) - {axis}:
            edge = reduce(xp.maximum, (shifted(xp, edge, other_axis, step) for step in (-2, -1, 1, 2)), edge)
        edges.append(edge)
    return reduce(xp.maximum, edges)
