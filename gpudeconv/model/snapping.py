"""Estimates are rounded, so that they are locally constant and gradients that treat them so are exact."""

from typing import Any

import numpy as np

from ..backends.terms import Array


def rounded(logarithm: Array, steps: int = 128, xp: Any = np) -> Array:
    return xp.round(logarithm * steps) / steps


def snapped(values: Array, steps: int = 128, xp: Any = np) -> Array:
    """Positive numbers with their logarithms rounded."""
    return xp.exp(rounded(xp.log(xp.clip(values, 1e-30, None)), steps, xp))
