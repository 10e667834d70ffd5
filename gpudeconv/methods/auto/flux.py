"""Give each source its flux again after a blend, which keeps light only on average."""

from collections.abc import Iterable

from ...arrays.types import Array
from ..problem import Problem
from .levels import FAINT

REFIT_STEPS = 3  # set by hand


def refitted(problem: Problem, estimate: Array, sky: Array, unit: Array, steps: Iterable[int]) -> Array:
    """Fit the flux of each source to the image, whether it lies above the sky or below it.

    Each pixel moves in proportion to how far it stands out of the noise, so the steps can add no new source.
    """
    for _ in steps:
        estimate = problem.backend.combine(1.0, estimate, 1.0, _change(problem, estimate, sky, unit))
    return estimate


def _change(problem: Problem, estimate: Array, sky: Array, unit: Array) -> Array:
    """h Hᵀ(r / (H h + σ)), where h is the height out of the noise, r the residual and σ the noise's deviation."""
    backend = problem.backend
    height = abs(backend.combine(1.0, estimate, -1.0, sky))
    height = backend.xp.clip(backend.combine(1.0, height, -1 / FAINT, unit), 0, None)
    ratio = problem.misfit(estimate) / abs(_blurred_with_noise(problem, height, unit))
    return backend.multiply(problem.blur.adjoint(ratio, problem.rows), height)


def _blurred_with_noise(problem: Problem, height: Array, unit: Array) -> Array:
    """H h + σ. A PSF's negative lobes count as positive here, or a step could be of any length."""
    backend = problem.backend
    blur = problem.blur
    total = backend.combine(1.0, blur.forward(height, problem.rows), 1 / FAINT, unit)
    if blur.negative_part:
        total = backend.combine(1.0, total, 2.0, blur.negative_part.forward(height, problem.rows))
    return total
