"""Give the light back after a blend, which keeps it only on average: to each source, and then to each region."""

from collections.abc import Iterable

from ...arrays.types import Array
from ..problem import Problem
from ...backends.terms import TINY
from .levels import AROUND, FAINT, Levels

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


def matched(levels: Levels, estimate: Array, least: Array) -> Array:
    """Hold an estimate above `least`, and scale its light so that it gives as much as was counted in every region.

    This is a step of Richardson-Lucy on local means, so its factor is smooth, draws nothing, and keeps the total.
    """
    problem = levels.problem
    backend = problem.backend
    xp = backend.xp
    estimate = xp.maximum(estimate, least)
    light = backend.rescale(backend.combine(1.0, estimate, -1.0, least), 1e-3, 1.0)
    light = xp.minimum(light, 2 * levels.mean(light, AROUND))
    seen_light = backend.multiply(abs(problem.blur.forward(light, problem.rows)), problem.weights)
    shortfall = levels.mean(problem.misfit(estimate), AROUND) / (levels.mean(seen_light, AROUND) + 1e-4)
    return backend.combine(1.0, estimate, 1.0, backend.multiply(light, xp.clip(shortfall, -1, 1)))
