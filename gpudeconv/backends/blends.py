"""The plain definition of a blend whose weights a perceptron gives to each pixel."""

from collections.abc import Sequence
from math import prod
from typing import Any

from .terms import FAINT, Array, BlendRule, flat

_PARTS, _LEAST_PART = 32, 1 << 14  # the hidden layers are made a part at a time, which keeps them to a copy or two


def blend(xp: Any, fields: Sequence[Array], rule: BlendRule) -> Array:
    shape, rows = tuple(fields[0].shape), [flat(field) for field in fields]
    size, rule = prod(shape[1:]), rule._replace(first_bias=rule.first_bias[:, None])
    step = max(-(-size // _PARTS), _LEAST_PART)
    parts = (xp.moveaxis(xp.stack([row[:, at : at + step] for row in rows], 1), 1, 2) for at in range(0, size, step))
    return xp.concatenate([blend_pixels(xp, pixels, rule) for pixels in parts], 1).reshape(shape)


def blend_pixels(xp: Any, pixels: Array, rule: BlendRule) -> Array:
    """The last axis of `pixels` holds the fields."""
    pixels = xp.clip(pixels, 0, None)
    hidden = xp.clip(xp.log(pixels + FAINT) @ rule.first + rule.first_bias, 0, None)
    hidden = xp.clip(hidden @ rule.second + rule.second_bias, 0, None)
    weights = xp.exp(xp.clip(hidden @ rule.last + rule.last_bias, -20, 20))
    return (weights * pixels[..., : weights.shape[-1]]).sum(-1) / weights.sum(-1)
