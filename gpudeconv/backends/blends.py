"""The plain definition of a blend whose weights a perceptron gives to each pixel. `BlendRule` has the formula."""

from collections.abc import Callable, Sequence
from math import ceil, prod
from operator import matmul
from typing import TypeAlias

from ..arrays.libraries import Namespace
from ..arrays.types import Array
from .terms import CANDIDATES, BlendRule, flat

MatrixProduct: TypeAlias = Callable[[Array, Array], Array]

# The hidden layers are made for a part of the pixels at a time, which keeps them to the size of an image or two.
_MOST_PARTS = 64
_LEAST_PART = 1 << 13  # pixels

_LARGEST_LOGIT = 20  # keeps the softmax's exponentials finite


def blend(xp: Namespace, fields: Sequence[Array], rule: BlendRule, product: MatrixProduct) -> Array:
    """Blend the candidates among `fields`, which are batches of one shape."""
    shape = tuple(fields[0].shape)
    rows = [flat(field) for field in fields]
    rule = rule._replace(first_bias=rule.first_bias[:, None])

    size = prod(shape[1:])
    part_size = max(ceil(size / _MOST_PARTS), _LEAST_PART)
    parts = []
    for start in range(0, size, part_size):
        pixels = xp.stack([row[:, start : start + part_size] for row in rows], 1)
        pixels = xp.moveaxis(pixels, 1, 2)
        parts.append(blended(xp, pixels, features(xp, pixels), rule, product))
    return xp.concatenate(parts, 1).reshape(shape)


def features(xp: Namespace, pixels: Array) -> Array:
    """The perceptron's inputs at each pixel. The last axis of `pixels` holds the fields."""
    unit = pixels[..., -1:]
    departures = pixels[..., 1:CANDIDATES] - pixels[..., :1]
    scaled = xp.concatenate([departures / unit, pixels[..., :-1] / unit, unit], -1)
    return xp.sign(scaled) * xp.log(1 + abs(scaled))


def blended(xp: Namespace, pixels: Array, features: Array, rule: BlendRule, product: MatrixProduct = matmul) -> Array:
    """The mean of each pixel's candidates and zero, under the weights that its features decide."""
    hidden = xp.clip(product(features, rule.first) + rule.first_bias, 0, None)
    hidden = xp.clip(product(hidden, rule.second) + rule.second_bias, 0, None)
    weights = xp.exp(xp.clip(product(hidden, rule.last) + rule.last_bias, -_LARGEST_LOGIT, _LARGEST_LOGIT))
    return (weights[..., :CANDIDATES] * pixels[..., :CANDIDATES]).sum(-1) / weights.sum(-1)
