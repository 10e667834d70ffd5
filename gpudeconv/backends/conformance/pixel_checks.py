"""Conformance checks of the operations on a pixel's neighbourhood: patches, means, layers, gradients and peaks."""

from collections.abc import Iterator
from itertools import pairwise
from math import ceil

import numpy as np

from ...arrays.types import Array, Shape
from ..protocol import Backend
from ..terms import (
    BLEND_FIELDS,
    BLEND_SIZES,
    BLEND_UNITS,
    BlendRule,
    Box,
    Layer,
    MeanOf,
    PeakRule,
    PowerCurve,
    Window,
    spread,
)
from .inputs import Draw

_LARGEST_CONVOLVED = 19  # pixels along each side of a layer's result


def patches(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Boxes of half the size, at the start, the middle and the end of each axis."""
    sides = [ceil(length / 2) for length in shape]
    starts = [np.array([0, (length - side) // 2, length - side]) for length, side in zip(shape, sides)]
    yield backend.patches(draw.planes(), starts, sides)


def windows(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """A weighted window across the borders, and a plain one that is larger than the planes."""
    corner = tuple(-(length // 3) for length in shape)
    sides = tuple(ceil(length / 2) for length in shape)
    larger = tuple(length + 3 for length in shape)
    for window in Window(corner, sides, tuple(map(draw.array, sides))), Window(corner, larger):
        total = draw.planes()
        yield backend.cut_window(total, window)
        backend.add_window(total, draw.planes(window.shape), window)
        yield total


def tones_and_extremes(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """A tone curve, and the extremes near each pixel and near a few."""
    yield backend.curved(draw.planes(), PowerCurve(*(0.1 + abs(draw.scalars()) for _ in PowerCurve._fields)))
    yield backend.highest_nearby(draw.planes())
    yield backend.lowest_nearby(draw.planes(), 2)

    def revised(x: Array, factor: Array) -> Array:
        return backend.highest_nearby(x * factor, 2)

    x = draw.planes()
    yield backend.revised_at(draw.planes() > 3, 2, revised, x, spread(draw.scalars(), x))


def blends(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Each kind of local mean, and a blend by a random perceptron."""
    layers = []
    for inputs, outputs in pairwise(BLEND_SIZES):
        layers += [0.3 * draw.array(inputs, outputs), 0.3 * draw.array(outputs)]
    fields = [draw.planes() for _ in range(BLEND_FIELDS - 1)]
    unit = 0.1 + draw.positive()

    for deviation, kind in zip((0.7, 1.5, 4.0), MeanOf):
        x = draw.planes()
        less = None if kind == MeanOf.VALUE else draw.planes()
        yield backend.local_mean(x, deviation, _box(shape, narrow_axis=kind % len(shape)), less, kind)

    rule = BlendRule(*layers)._replace(first_bias=draw.planes((BLEND_UNITS,)))
    yield backend.blend([*fields, unit], rule)


def convolutions(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Each kind of layer that the judge has, on a small plane."""
    height, width = (2 * min(length, _LARGEST_CONVOLVED) for length in (1, *shape)[-2:])
    x = draw.planes((height, width, 3))
    x = backend.convolved(x, Layer(draw.array(4, 4, 3, 32), draw.array(32), stride=2))
    yield x
    yield backend.convolved(x, Layer(0.1 * draw.array(3, 3, 32, 32), draw.array(32), dilation=2, keeps_input=True))
    yield backend.convolved(x, Layer(draw.array(1, 1, 32, 16), draw.array(16), is_rectified=False))


def _box(shape: Shape, narrow_axis: int) -> Box:
    """A box that has a small part of one axis, and most of each of the others."""
    box = [(0, length - length // 7) for length in shape]
    length = shape[narrow_axis]
    box[narrow_axis] = length // 3, length // 3 + 1 + length // 9
    return tuple(box)


def strong_gradients(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """The pull of strong gradients, in an image of whole numbers so that no rounding decides which are strong."""
    shape = (1, *shape)[-2:]
    yield backend.gradient_pull(backend.xp.round(3 * draw.planes(shape)), 20.5, 0.7, draw.planes(shape))
    thresholds = backend.xp.round(20 * draw.scalars()) + 0.5
    whole = backend.xp.round(3 * draw.planes(shape))
    yield backend.gradient_pull(whole, thresholds, draw.scalars(), draw.planes(shape))


def sharp_peaks(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """The test for outliers, on values with long tails and a residual that has a margin."""
    cell_side = 3
    shape = tuple(max(length, 4) for length in shape[-2:])
    values = draw.planes(shape) ** 5
    residual = draw.planes(tuple(length + 3 for length in shape))
    residual[:, *map(slice, shape)] = values * (1 + 0.3 * draw.planes(shape))

    noise = backend.pool_magnitudes(residual, shape, cell_side)
    yield noise
    rule = PeakRule(
        noise=0.02 * noise,
        side=cell_side,
        factor=0.8 + 0.1 * abs(draw.scalars()),
        leak=0.3,
        least=abs(draw.scalars()),
        zero=draw.scalars(),
        shot=0.3 * abs(draw.scalars()),
    )
    yield backend.cut_peaks(values, residual, rule)
    yield backend.cut_peaks(values, residual, rule._replace(leak=abs(draw.scalars())))
