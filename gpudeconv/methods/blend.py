"""A weighted mean of several restorations, with weights that a small fitted perceptron gives to each pixel.

The weights are positive and sum to 1, so a blend can choose among its candidates but cannot draw anything.
`fitting/fit_blends.py` fits the perceptrons.
"""

from collections.abc import Sequence

from ..backends.terms import Array, BlendRule
from ..observation.problem import Problem
from .fitted import constants


def blend(
    problem: Problem, name: str, candidates: Sequence[Array], guides: Sequence[Array], conditions: Sequence[float]
) -> Array:
    """Candidates and guides are arrays of one shape. Conditions are numbers that hold for all pixels."""
    backend, fitted = problem.backend, constants(name)
    rule = problem.grid.kept(name, lambda: BlendRule(*(backend.asarray(fitted[part]) for part in BlendRule._fields)))
    bias = backend.asarray(fitted["first_bias"] + conditions @ fitted["by_condition"])
    return backend.blend([*candidates, *guides], rule._replace(first_bias=bias))
