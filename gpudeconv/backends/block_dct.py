"""Half-overlapping DCT blocks, and the plain definition of shrinkage in them. `BlockRule` has the formula.

An array of blocks has the batch's axis, then an axis of blocks for each of a plane's, and then the axes within a block.
"""

from functools import cache

import numpy as np

from ..arrays.libraries import Namespace
from ..arrays.types import Array, Shape
from .operations.primitives import Primitives
from .terms import BlockRule

BLOCK_SIDE = {1: 16, 2: 8, 3: 4}
"""A block's side in pixels, for each rank of a plane. Blocks start every half side."""

HIDDEN_UNITS = {1: 32, 2: 64, 3: 32}
"""The size of the perceptron's hidden layer, for each rank."""

LEVEL_FLOOR = 0.25
"""What is added to a coefficient's scaled square before its logarithm is taken."""

LEAST_WEIGHT = 0.01
"""What is added to each block's weight, so that no pixel is left without any."""

_LARGEST_LOGIT = 40  # keeps the sigmoid's exponential finite


@cache
def dct_matrix(side: int) -> np.ndarray:
    """The orthonormal DCT-II, one basis function in each row."""
    matrix = np.cos(np.pi * np.arange(side)[:, None] * (np.arange(side) + 0.5) / side) * np.sqrt(2 / side)
    matrix[0] /= np.sqrt(2)
    return matrix


def shrink_blocks(backend: Primitives, x: Array, rule: BlockRule, offset: Shape, precision: Array | None) -> Array:
    """Cut planes into blocks, shrink their DCT coefficients, and average them where they overlap."""
    xp = backend.xp
    rank = x.ndim - 1
    side = len(rule.window)

    coefficients = _transformed(backend, _cut_into_blocks(backend, x, side, offset), rule.dct.T)
    blocks_shape = tuple(coefficients.shape)
    rows = coefficients.reshape(len(x), -1, side**rank)
    factors = _factors(backend, rows, rule, precision)

    # A block's mean is always kept, so the factor for that says instead how far to trust the block.
    weights = factors[..., :1] + LEAST_WEIGHT
    rows = xp.concatenate([rows[..., :1], (rows * factors)[..., 1:]], 2) * weights
    pixels = _transformed(backend, rows.reshape(blocks_shape), rule.dct)
    weights = weights.reshape(*blocks_shape[:-rank], *[1] * rank)

    merged = _overlapped(xp, pixels, rule.window) / _overlapped(xp, weights, rule.window)
    return xp.roll(merged, tuple(offset), tuple(range(1, rank + 1)))


def _cut_into_blocks(backend: Primitives, x: Array, side: int, offset: Shape) -> Array:
    """The array of the blocks of periodic planes that start every half side from `offset`."""
    rank = x.ndim - 1
    split_shape = [len(x)]
    for axis, (length, first) in enumerate(zip(x.shape[1:], offset), 1):
        starts = first + np.arange(0, length, side // 2)
        x = backend.take(x, (starts[:, None] + np.arange(side)).ravel() % length, axis)
        split_shape += [len(starts), side]
    return backend.xp.moveaxis(x.reshape(*split_shape), _pixel_axes_in_image(rank), _pixel_axes_in_blocks(rank))


def _factors(backend: Primitives, rows: Array, rule: BlockRule, precision: Array | None) -> Array:
    """The perceptron's factor for each coefficient. `rows` is (planes, blocks, coefficients of a block)."""
    xp = backend.xp
    scale = rule.scale[:, None]
    if precision is not None:
        scale = scale * precision.reshape(len(rows), -1, 1)
    levels = xp.log(rows * rows * scale + LEVEL_FLOOR)
    hidden = xp.clip(backend.product(levels, rule.first) + rule.first_bias[:, None], 0, None)
    logits = backend.product(hidden, rule.last) + rule.last_bias + levels * rule.direct
    logits = xp.clip(logits, -_LARGEST_LOGIT, _LARGEST_LOGIT)
    return 1 / (1 + xp.exp(-logits))


def _transformed(backend: Primitives, blocks: Array, matrix: Array) -> Array:
    """Blocks that have been multiplied by a matrix along each of their axes."""
    rank = blocks.ndim // 2
    for _ in range(rank):
        lines = backend.product(blocks.reshape(len(blocks), -1, len(matrix)), matrix)
        blocks = backend.xp.moveaxis(lines.reshape(blocks.shape), -1, -rank)
    return blocks


def _overlapped(xp: Namespace, blocks: Array, window: Array) -> Array:
    """Window the blocks and add them up: along each axis, a block's second half lies on the next one's first."""
    rank = blocks.ndim // 2
    half = len(window) // 2
    for axis in range(rank, 0, -1):
        blocks = blocks * window
        blocks = xp.moveaxis(blocks[..., :half] + xp.roll(blocks[..., half:], 1, axis), -1, -rank)
    shape = len(blocks), *(count * half for count in blocks.shape[1:-rank])
    return xp.moveaxis(blocks, _pixel_axes_in_blocks(rank), _pixel_axes_in_image(rank)).reshape(shape)


def _pixel_axes_in_image(rank: int) -> Shape:
    """The axes within a block, in an image that has each of its axes split into (blocks, pixels)."""
    return tuple(range(2, 2 * rank + 1, 2))


def _pixel_axes_in_blocks(rank: int) -> Shape:
    """The axes within a block, in an array of blocks."""
    return tuple(range(rank + 1, 2 * rank + 1))
