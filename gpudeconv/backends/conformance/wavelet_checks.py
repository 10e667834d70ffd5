"""Conformance checks of filter banks, and of shrinkage in wavelet frames and DCT blocks."""

from collections.abc import Iterator
from math import ceil

from ...arrays.types import Array, Shape
from ..block_dct import BLOCK_SIDE, HIDDEN_UNITS, dct_matrix
from ..protocol import Backend
from ..terms import Bank, BlockRule, Frame, Rule, Shrinkage
from .inputs import PLANES, Draw, frames

_POWERS = {Shrinkage.CONVEX_POWER: 1.4, Shrinkage.CONCAVE_POWER: 0.7}
_PENALISED = (Shrinkage.SOFT, Shrinkage.GARROTE, Shrinkage.LINEAR, *_POWERS)
_BLOCK_OFFSET = {1: (6,), 2: (1, 3), 3: (0, 1, 1)}  # for each rank


def _rule(draw: Draw, bands: int, kind: Shrinkage) -> Rule:
    """A rule with random thresholds for so many bands."""
    return Rule(kind, 0.05 + 0.2 * abs(draw.array(bands, PLANES)), _POWERS.get(kind, 1.0))


def _detail_bands(frame: Frame) -> int:
    return len(frame.band_slices) - 1


def filter_banks(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Splits and merges along each axis with arbitrary filters, and analysis and synthesis in each frame."""
    dilated = Bank((0.2, -0.5, 0.9), (0.4, 0.1, -0.7), dilation=3, offset=-2)
    halving = Bank((0.2, -0.5, 0.9, 0.3), (0.4, 0.1, -0.7, 0.6), stride=2, offset=1)
    for axis, length in enumerate(shape, 1):
        banks = [dilated] if length % 2 else [dilated, halving]
        for bank in banks:
            low, high = backend.split(draw.planes(), axis, bank)
            yield low
            yield high
            yield backend.merge(high, low, axis, bank)
    for frame in frames(shape):
        yield backend.analyse(draw.planes(), frame)
        yield backend.synthesise(draw.planes((frame.size,)), frame)


def shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Every rule on one band, and shrinkage in each frame with and without a guide."""
    for kind in Shrinkage:
        yield backend.shrink(draw.planes(), kind, 0.3 + abs(draw.scalars()), _POWERS.get(kind, 1.0), draw.planes())
    for frame in frames(shape):
        bands = _detail_bands(frame)
        yield backend.shrink_wavelets(draw.planes(), frame, _rule(draw, bands, Shrinkage.GARROTE))
        yield backend.shrink_wavelets(draw.planes(), frame, _rule(draw, bands, Shrinkage.WIENER), draw.planes())


def coefficient_updates(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Updates under every penalty in Haar's frame, under one in the others, and a first update in place."""
    haar, *other_frames = frames(shape)
    cases = [(haar, kind) for kind in _PENALISED] + [(frame, Shrinkage.GARROTE) for frame in other_frames]
    for frame, kind in cases:
        current = draw.planes((frame.size,))
        previous = draw.planes((frame.size,))
        rule = _rule(draw, _detail_bands(frame), kind)
        momentum = draw.scalars()
        push = draw.planes()
        yield from backend.update_coefficients(current, previous, momentum, push, frame, rule, pushed=draw.planes())

    soft = rule._replace(kind=Shrinkage.SOFT)
    yield from backend.update_coefficients(current, current, 0.0, draw.planes(), frame, soft)


def complex_shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Shrinkage of complex bands: with a guide, and without one or any cut."""
    quad = [draw.planes() for _ in range(4)]
    guide = [draw.planes() for _ in range(4)]
    without_cuts = backend.asarray([[1], [1], [0], [0]])
    yield from backend.shrink_complex(quad, guide, _rule(draw, 4, Shrinkage.WIENER))
    for kind in (Shrinkage.GARROTE, *_POWERS):
        rule = _rule(draw, 4, kind)
        yield from backend.shrink_complex(quad, None, rule._replace(thresholds=rule.thresholds * without_cuts))


def block_shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Shrinkage in DCT blocks by a random perceptron, under even and uneven noise."""
    rank = len(shape)
    side = BLOCK_SIDE[rank]
    hidden = HIDDEN_UNITS[rank]
    coefficients = side**rank
    rule = BlockRule(
        first=0.2 * draw.array(coefficients, hidden),
        first_bias=draw.planes((hidden,)),
        last=0.2 * draw.array(hidden, coefficients),
        last_bias=draw.array(coefficients),
        direct=draw.array(coefficients),
        dct=backend.asarray(dct_matrix(side)),
        scale=draw.positive((coefficients,)),
        window=abs(draw.array(side)) + 0.1,
    )
    whole_shape = tuple(ceil(length / side) * side for length in shape)
    blocks = tuple(2 * length // side for length in whole_shape)
    for precision in (None, draw.positive(blocks)):
        yield backend.shrink_blocks(3 * draw.planes(whole_shape), rule, _BLOCK_OFFSET[rank], precision)
