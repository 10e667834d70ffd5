"""Round estimates to a fine grid, so that they are locally constant and gradients that treat them so are exact.

Each function takes a number or an array, and returns that kind. `xp` is the array's library.
"""

from typing import Any

import numpy as np

from ..arrays.types import Array

_LEAST_POSITIVE = 1e-30


def rounded(logarithm: Array | float, steps: int = 128, xp: Any = np) -> Any:
    """Numbers rounded to the nearest multiple of 1 / steps."""
    to_integer = xp.rint if xp is np else xp.round
    return to_integer(logarithm * steps) / steps


def snapped(values: Array | float, steps: int = 128, xp: Any = np) -> Any:
    """Positive numbers with their natural logarithms `rounded`."""
    positive = xp.maximum(values, _LEAST_POSITIVE) if xp is np else xp.clip(values, _LEAST_POSITIVE, None)
    return xp.exp(rounded(xp.log(positive), steps, xp))


def ramp(values: np.ndarray | float) -> Any:
    """Host numbers held between 0 and 1, in a third of `numpy.clip`'s time."""
    return np.minimum(np.maximum(values, 0), 1)
