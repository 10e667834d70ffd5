"""The plain definition of a blend whose weights a perceptron gives to each pixel."""

from collections.abc import Sequence
from math import prod
from operator import matmul
from typing import Any

from ..arrays.types import Array
from .terms import CANDIDATES, BlendRule, flat

_PARTS, _LEAST_PART = 64, 1 << 13  # the hidden layers are made a part at a time, which keeps them to a copy or two


def blend(xp: Any, fields: Sequence[Array], rule: BlendRule, product: Any) -> Array:
    shape, rows = tuple(fields[0].shape), [flat(field) for field in fields]
    size, rule = prod(shape[1:]), rule._replace(first_bias=rule.first_bias[:, None])
    step = max(-(-size // _PARTS), _LEAST_PART)
    parts = (xp.moveaxis(xp.stack([row[:, at : at + step] for row in rows], 1), 1, 2) for at in range(0, size, step))
    return xp.concatenate([blended(xp, pixels, features(xp, pixels), rule, product) for pixels in parts], 1).reshape(
        shape
    )


def features(xp: Any, pixels: Array) -> Array:
    """The last axis of `pixels` holds the fields."""
    unit, departures = pixels[..., -1:], pixels[..., 1:CANDIDATES] - pixels[..., :1]
    scaled = xp.concatenate([departures / unit, pixels[..., :-1] / unit, unit], -1)
    return xp.sign(scaled) * xp.log(1 + abs(scaled))


def blended(xp: Any, pixels: Array, features: Array, rule: BlendRule, product: Any = matmul) -> Array:
    hidden = xp.clip(product(features, rule.first) + rule.first_bias, 0, None)
    hidden = xp.clip(product(hidden, rule.second) + rule.second_bias, 0, None)
    weights = xp.exp(xp.clip(product(hidden, rule.last) + rule.last_bias, -20, 20))
    return (weights[..., :CANDIDATES] * pixels[..., :CANDIDATES]).sum(-1) / weights.sum(-1)
