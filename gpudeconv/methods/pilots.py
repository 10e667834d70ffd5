"""COWPATH's pilots: restorations under a quadratic and an edge-preserving penalty on the gradient."""

from collections.abc import Iterable
from math import prod

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToHost
from ..backends.terms import Bank, Shrinkage, spread
from ..caching import memoised
from ..estimation.sample import Bins
from ..model.blur import UniformBlur
from ..model.snapping import rounded
from .problem import Problem

_MOST_FREQUENCIES = 70_000
_DIFFERENCE = Bank((0.0, 0.0), (-1.0, 1.0))
# In flat areas the edge-preserving penalty is this much stiffer than the quadratic one, and it turns linear at this
# share of the gradient's deviation under the quadratic prior.
_STIFFNESS, _KNEE = 6.0, 0.25
HALF_QUADRATIC_STEPS = 15


def likeliest_smoothness(problem: Problem) -> np.ndarray:
    """The μ of the penalty μ ‖∇x‖² under which each plane is most likely."""
    backend, (_, bins, signal) = problem.backend, _by_signal(problem.blur)
    power = bins.means(backend.replay(_binned_power, problem.sent_data)) / prod(problem.shape)
    # A smoother prior than this would take the image's own borders for noise.
    low, width = np.full((problem.planes, 1), -30.0), 30.0 if problem.grid.known_share < 1 else 40.0
    while width > 2e-3:  # bisect the likelihood's slope in log μ
        passed = signal * np.exp(-low - (width := width / 2))
        variance = passed + 1
        low += width * ((bins.counts * passed * (power - variance) / (variance * variance)).sum(1, keepdims=True) <= 0)
    return np.exp(rounded(low[:, 0] + width / 2, 32))


def _binned_power(problem: Problem) -> ToHost:
    backend, (lattice, bins, _) = problem.backend, _by_signal(problem.blur)
    return ToHost(bins.reduce(backend, backend.power(problem.data.observed[lattice])))


@memoised
def _by_signal(blur: UniformBlur) -> tuple[tuple[slice, ...], Bins, np.ndarray]:
    """A lattice of frequencies; bins of those that the prior gives a like power; and that power, for μ = 1."""
    stride = int(np.ceil((prod(blur.power.shape) / _MOST_FREQUENCIES) ** (1 / len(blur.shape))))
    lattice = slice(None), *[slice(None, None, stride)] * len(blur.shape)
    power, roughness = blur.backend.read(blur.power[lattice], blur.roughness[lattice])
    signal = np.maximum(power, 1e-20).ravel() / np.maximum(roughness, 1e-20).ravel()
    bins = Bins(np.arange(1, signal.size), np.round(16 * np.log(signal[1:])))
    return lattice, bins, bins.means_of_host(signal)


def quadratic(problem: Problem, smoothness: Array) -> tuple[Array, Array]:
    """The restoration, and the squared filter that colours its noise."""
    return problem.inverse(spread(smoothness, problem.transformed) * problem.blur.roughness, measure=True)


def half_quadratic(problem: Problem, smoothness: Array, steps: Iterable[int]) -> tuple[Array, Array]:
    """Geman and Yang's iteration for φ(t) = 2√(1 + t²) - 2, and the squared filter that its flat areas have."""
    backend, stiffness = problem.backend, spread(_STIFFNESS * smoothness, problem.transformed)
    smooth, flat_power = quadratic(problem, _STIFFNESS * smoothness)
    release = stiffness / (problem.blur.power + stiffness * problem.blur.roughness)
    (estimate, _), knee = quadratic(problem, smoothness), _KNEE / backend.xp.sqrt(2 * smoothness)
    for _ in steps:
        down, across = (_edge_pull(problem, estimate, axis, knee) for axis in (1, 2))
        estimate = backend.combine(1.0, smooth, 1.0, backend.filter(backend.combine(1.0, down, 1.0, across), release))
    return estimate, flat_power


def _edge_pull(problem: Problem, x: Array, axis: int, knee: Array) -> Array:
    """Dᵀ B, where B is the part of each difference that the penalty lets stand."""
    backend = problem.backend
    zero, difference = backend.split(x, axis, _DIFFERENCE)
    return backend.merge(zero, backend.shrink(difference, Shrinkage.HYPERBOLIC, knee), axis, _DIFFERENCE)
