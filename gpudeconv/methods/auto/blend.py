"""A weighted mean of several restorations, with weights that a small fitted perceptron gives to each pixel.

The weights are positive and sum to 1, so a blend can choose among its candidates but cannot draw anything.
`fitting/fit_blends.py` fits the perceptrons.
"""

from collections.abc import Sequence

import numpy as np

from ...backends.terms import Array, BlendRule
from ..problem import Problem
from .fitted import constants, on_device


def blend(
    problem: Problem, name: str, candidates: Sequence[Array], guides: Sequence[Array], conditions: Sequence[Array]
) -> Array:
    """Candidates and guides are arrays of one shape. A condition is a host number for each plane, or for all."""
    backend, fitted = problem.backend, constants(name)
    rule = BlendRule(*(on_device(backend, name)[part] for part in BlendRule._fields))
    bias = fitted["first_bias"] + sum(map(np.multiply.outer, conditions, fitted["by_condition"]))
    return backend.blend([*candidates, *guides], rule._replace(first_bias=backend.asarray(bias)))
