"""The plain definition of a blend whose weights a perceptron gives to each pixel."""

from collections.abc import Sequence
from math import prod
from typing import Any

from .terms import FAINT, Array, BlendRule

_PARTS, _LEAST_PART = 32, 1 << 14  # the hidden layers are made a part at a time, which keeps them to a copy or two


def blend(xp: Any, fields: Sequence[Array], rule: BlendRule) -> Array:
    shape, flat = tuple(fields[0].shape), [field.reshape(-1) for field in fields]
    step = max(-(-prod(shape) // _PARTS), _LEAST_PART)
    parts = (xp.stack([field[at : at + step] for field in flat]).T for at in range(0, prod(shape), step))
    return xp.concatenate([blend_pixels(xp, pixels, rule) for pixels in parts]).reshape(shape)


def blend_pixels(xp: Any, pixels: Array, rule: BlendRule) -> Array:
    """The last axis of `pixels` holds the fields."""
    pixels = xp.clip(pixels, 0, None)
    hidden = xp.clip(xp.log(pixels + FAINT) @ rule.first + rule.first_bias, 0, None)
    hidden = xp.clip(hidden @ rule.second + rule.second_bias, 0, None)
    weights = xp.exp(xp.clip(hidden @ rule.last + rule.last_bias, -20, 20))
    return (weights * pixels[..., : weights.shape[-1]]).sum(-1) / weights.sum(-1)
