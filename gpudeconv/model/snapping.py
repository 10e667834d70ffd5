"""Estimates are rounded, so that they are locally constant and gradients that treat them so are exact."""

from typing import Any

import numpy as np

from ..arrays.types import Array


def rounded(logarithm: Array, steps: int = 128, xp: Any = np) -> Array:
    return (np.rint if xp is np else xp.round)(logarithm * steps) / steps


def snapped(values: Array, steps: int = 128, xp: Any = np) -> Array:
    """Positive numbers with their logarithms rounded."""
    positive = np.maximum(values, 1e-30) if xp is np else xp.clip(values, 1e-30, None)
    return xp.exp(rounded(xp.log(positive), steps, xp))


def ramp(values: Array) -> Array:
    """Host numbers held between 0 and 1, in a third of `numpy.clip`'s time."""
    return np.minimum(np.maximum(values, 0), 1)
