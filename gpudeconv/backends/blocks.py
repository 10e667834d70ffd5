"""The plain definition of shrinkage in half-overlapping DCT blocks."""

from typing import TYPE_CHECKING

import numpy as np

from .terms import Array, BlockRule, Shape

if TYPE_CHECKING:
    from .protocol import Backend

LEVEL_FLOOR, LEAST_WEIGHT = 0.25, 0.01


def shrink_blocks(backend: "Backend", x: Array, rule: BlockRule, offset: Shape) -> Array:
    xp, rank, side = backend.xp, x.ndim, len(rule.window)
    w = _each_axis(backend, _gathered(backend, x, side, offset), rule.dct.T)
    flat = w.reshape(-1, side**rank)
    level = xp.log(flat * flat * rule.scale + LEVEL_FLOOR)
    logit = xp.clip(level @ rule.first + rule.first_bias, 0, None) @ rule.last + rule.last_bias + level * rule.direct
    gain = 1 / (1 + xp.exp(-xp.clip(logit, -40, 40)))
    weight = gain[:, :1] + LEAST_WEIGHT  # a block's mean is always kept, so its output says how far to trust the block
    kept = xp.concatenate([flat[:, :1], (flat * gain)[:, 1:]], 1) * weight
    pixels, weights = _each_axis(backend, kept.reshape(w.shape), rule.dct), weight.reshape(*w.shape[:rank], *[1] * rank)
    merged = _overlapped(backend, pixels, rule.window) / _overlapped(backend, weights, rule.window)
    return xp.roll(merged, tuple(offset), tuple(range(rank)))


def _gathered(backend: "Backend", x: Array, side: int, offset: Shape) -> Array:
    """The blocks, shaped as their places and then their pixels."""
    rank, shape = x.ndim, tuple(x.shape)
    for axis, (n, first) in enumerate(zip(shape, offset)):
        x = backend.take(x, (first + np.arange(0, n, side // 2)[:, None] + np.arange(side)).ravel() % n, axis)
    x = x.reshape([m for n in shape for m in (2 * n // side, side)])
    return backend.xp.moveaxis(x, tuple(range(1, 2 * rank, 2)), tuple(range(rank, 2 * rank)))


def _each_axis(backend: "Backend", blocks: Array, matrix: Array) -> Array:
    rank = blocks.ndim // 2
    for _ in range(rank):
        blocks = backend.xp.moveaxis((blocks.reshape(-1, len(matrix)) @ matrix).reshape(blocks.shape), -1, rank)
    return blocks


def _overlapped(backend: "Backend", blocks: Array, window: Array) -> Array:
    """Window the blocks and add them up: along each axis, a block's second half lies on the next one's first."""
    xp, rank, half = backend.xp, blocks.ndim // 2, len(window) // 2
    for axis in reversed(range(rank)):
        blocks = blocks * window
        blocks = xp.moveaxis(blocks[..., :half] + xp.roll(blocks[..., half:], 1, axis), -1, rank)
    shape = tuple(n * half for n in blocks.shape[:rank])
    return xp.moveaxis(blocks, tuple(range(rank, 2 * rank)), tuple(range(1, 2 * rank, 2))).reshape(shape)
