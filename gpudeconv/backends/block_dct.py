"""Half-overlapping DCT blocks, and the plain definition of shrinkage in them."""

from functools import cache
from typing import Any

import numpy as np

from ..arrays.types import Array, Shape
from .terms import BlockRule

BLOCK_SIDE = {1: 16, 2: 8, 3: 4}
"""For each rank. Blocks start every half side."""
HIDDEN_UNITS = {1: 32, 2: 64, 3: 32}
LEVEL_FLOOR, LEAST_WEIGHT = 0.25, 0.01


@cache
def dct_matrix(side: int) -> np.ndarray:
    """The orthonormal DCT-II, one basis function in each row."""
    matrix = np.cos(np.pi * np.arange(side)[:, None] * (np.arange(side) + 0.5) / side) * np.sqrt(2 / side)
    matrix[0] /= np.sqrt(2)
    return matrix


def shrink_blocks(backend: Any, x: Array, rule: BlockRule, offset: Shape, precision: Array | None) -> Array:
    xp, take, product, rank, side = backend.xp, backend.take, backend.product, x.ndim - 1, len(rule.window)
    for axis, (n, first) in enumerate(zip(x.shape[1:], offset), 1):
        x = take(x, (first + np.arange(0, n, side // 2)[:, None] + np.arange(side)).ravel() % n, axis)
    x = x.reshape(len(x), *(m for n in x.shape[1:] for m in (n // side, side)))
    w = _each_axis(backend, xp.moveaxis(x, *_pixel_axes(rank)), rule.dct.T)  # the blocks' places, and then their pixels
    rows = w.reshape(len(w), -1, side**rank)
    scale = rule.scale[:, None] if precision is None else rule.scale[:, None] * precision.reshape(len(w), -1, 1)
    level = xp.log(rows * rows * scale + LEVEL_FLOOR)
    hidden = xp.clip(product(level, rule.first) + rule.first_bias[:, None], 0, None)
    factor = 1 / (1 + xp.exp(-xp.clip(product(hidden, rule.last) + rule.last_bias + level * rule.direct, -40, 40)))
    weight = factor[..., :1] + LEAST_WEIGHT  # a block's mean is always kept, so its output says how far to trust it
    kept = xp.concatenate([rows[..., :1], (rows * factor)[..., 1:]], 2) * weight
    pixels, weights = (
        _each_axis(backend, kept.reshape(w.shape), rule.dct),
        weight.reshape(*w.shape[:-rank], *[1] * rank),
    )
    merged = _overlapped(xp, pixels, rule.window) / _overlapped(xp, weights, rule.window)
    return xp.roll(merged, tuple(offset), tuple(range(1, rank + 1)))


def _pixel_axes(rank: int) -> tuple[Shape, Shape]:
    """Where the axes within a block lie in an image, and in an array of blocks."""
    return tuple(range(2, 2 * rank + 1, 2)), tuple(range(rank + 1, 2 * rank + 1))


def _each_axis(backend: Any, blocks: Array, matrix: Array) -> Array:
    rank = blocks.ndim // 2
    for _ in range(rank):
        lines = backend.product(blocks.reshape(len(blocks), -1, len(matrix)), matrix)
        blocks = backend.xp.moveaxis(lines.reshape(blocks.shape), -1, -rank)
    return blocks


def _overlapped(xp: Any, blocks: Array, window: Array) -> Array:
    """Window the blocks and add them up: along each axis, a block's second half lies on the next one's first."""
    rank, half = blocks.ndim // 2, len(window) // 2
    for axis in range(rank, 0, -1):
        blocks = blocks * window
        blocks = xp.moveaxis(blocks[..., :half] + xp.roll(blocks[..., half:], 1, axis), -1, -rank)
    shape = len(blocks), *(n * half for n in blocks.shape[1:-rank])
    return xp.moveaxis(blocks, *_pixel_axes(rank)[::-1]).reshape(shape)
