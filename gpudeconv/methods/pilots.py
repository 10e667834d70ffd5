"""COWPATH's pilots: restorations under a quadratic and an edge-preserving penalty on the gradient."""

from math import exp, prod, sqrt

import numpy as np

from ..backends.terms import Array, Bank, Shrinkage
from ..observation.problem import Problem
from ..observation.snapping import snapped
from .base import Monitor

_MOST_FREQUENCIES = 70_000
_DIFFERENCE = Bank((0.0, 0.0), (-1.0, 1.0))
# In flat areas the edge-preserving penalty is this much stiffer than the quadratic one, and it turns linear at this
# share of the gradient's deviation under the quadratic prior.
_STIFFNESS, _KNEE = 6.0, 0.25
_HALF_QUADRATIC_STEPS = 15


def likeliest_smoothness(problem: Problem) -> float:
    """The μ of the penalty μ ‖∇x‖² under which the image is most likely; from a lattice of frequencies if large."""
    backend, blur = problem.backend, problem.blur
    stride = int(np.ceil((prod(blur.power.shape) / _MOST_FREQUENCIES) ** (1 / len(problem.shape))))
    lattice = (slice(None, None, stride),) * len(problem.shape)
    observed, gain, roughness = (
        backend.to_host(values[lattice]).ravel()[1:] for values in (problem.data.observed, blur.power, blur.roughness)
    )
    power, signal = abs(observed.astype(complex)) ** 2 / prod(problem.shape), gain / roughness.astype(float)
    # A smoother prior than this would take the image's own borders for noise.
    low, high = -30.0, 0.0 if problem.grid.known_share < 1 else 10.0
    while high - low > 1e-4:  # bisect the likelihood's slope in log μ
        middle = (low + high) / 2
        variance = 1 + signal * exp(-middle)
        low, high = (low, middle) if np.sum((variance - 1) * (power - variance) / variance**2) > 0 else (middle, high)
    return exp(snapped(low, 32))


def quadratic(problem: Problem, smoothness: float) -> tuple[Array, Array]:
    """The restoration, and the squared gain that colours its noise."""
    return problem.regularised_inverse(smoothness * problem.blur.roughness, measure=True)


def half_quadratic(problem: Problem, smoothness: float, monitor: Monitor) -> tuple[Array, Array]:
    """Geman and Yang's iteration for φ(t) = 2√(1 + t²) - 2, and the squared gain that its flat areas have."""
    backend, stiffness, knee = problem.backend, _STIFFNESS * smoothness, _KNEE / sqrt(2 * smoothness)
    smooth, flat_gain = quadratic(problem, stiffness)
    release = stiffness / (problem.blur.power + stiffness * problem.blur.roughness)
    estimate, _ = quadratic(problem, smoothness)
    for _ in monitor.count(_HALF_QUADRATIC_STEPS):
        down, across = (_edge_pull(problem, estimate, axis, knee) for axis in (0, 1))
        estimate = backend.combine(1.0, smooth, 1.0, backend.filter(backend.combine(1.0, down, 1.0, across), release))
    return estimate, flat_gain


def _edge_pull(problem: Problem, x: Array, axis: int, knee: float) -> Array:
    """Dᵀ B, where B is the part of each difference that the penalty lets stand."""
    zero, difference = problem.backend.split(x, axis, _DIFFERENCE)
    return problem.backend.merge(
        zero, problem.backend.shrink(difference, Shrinkage.HYPERBOLIC, knee), axis, _DIFFERENCE
    )
