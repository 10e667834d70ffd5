"""Estimates are made on the host and rounded, which keeps them apart from the gradient of a restoration."""

from typing import Any

import numpy as np


def snapped(value: float, steps: int = 128) -> float:
    """Round a logarithm, so that an estimate is locally constant and gradients that treat it so are exact."""
    return round(value * steps) / steps


def snapped_values(values: Any, steps: int = 128) -> Any:
    """Positive numbers with their logarithms rounded likewise, as floats or lists of them."""
    return np.exp(np.round(np.log(np.maximum(np.asarray(values, float), 1e-30)) * steps) / steps).tolist()
