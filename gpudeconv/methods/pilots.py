"""COWPATH's pilots: restorations under a quadratic and an edge-preserving penalty on the gradient.

Both are set by the smoothness μ of the quadratic penalty μ ‖∇x‖². Λ is the squared response of the gradient.
"""

from collections.abc import Iterable
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import by_class
from ..backends.terms import Bank, Shrinkage, spread
from ..caching import memoised
from ..estimation.sample import Bins
from ..model.blur import UniformBlur
from ..model.snapping import rounded
from .on_device import Outcome, replayed
from .problem import Problem

HALF_QUADRATIC_STEPS = 15
"""Set by hand."""
_STIFFNESS = 6.0
"""How much stiffer than the quadratic penalty the edge-preserving one is in flat areas. Set by hand."""
_KNEE = 0.25
"""Where that penalty turns linear, as a share of the gradient's deviation under the quadratic prior. Set by hand."""
_DIFFERENCE = Bank((0.0, 0.0), (-1.0, 1.0))
"""Its high-pass output is the step to the next pixel, and its low-pass output is zero."""
_LEAST_POWER = 1e-20
"""Keeps the logarithm of |H|² / Λ finite."""


class _SmoothnessSearch(NamedTuple):
    """How the likeliest μ is found. All are set by hand."""

    most_frequencies: int = 70_000  # that are looked at
    bin_steps: int = 16  # bins for each factor of e in the power that the prior expects
    lowest: float = -30.0  # log μ
    highest: float = 10.0  # log μ
    highest_with_margin: float = 0.0  # log μ; a smoother prior would take the image's borders for noise
    tolerance: float = 2e-3  # in log μ
    steps: int = 32  # to which μ is rounded, for each factor of e


_SEARCH = _SmoothnessSearch()


class _Binning(NamedTuple):
    """A sample of the frequencies, grouped by the power that the quadratic prior expects of the blurred scene."""

    lattice: tuple[slice, ...]  # picks the sample from a half spectrum
    bins: Bins
    signal: np.ndarray  # that power in each bin for μ = 1, which is |H|² / Λ


def likeliest_smoothness(problem: Problem) -> np.ndarray:
    """The μ under which each plane is most likely, when each frequency has the variance 1 + |H|² / (μ Λ)."""
    highest = _SEARCH.highest_with_margin if problem.grid.known_share < 1 else _SEARCH.highest
    return by_class(problem.backend, problem.blur.members, partial(_likeliest, highest), problem.data.observed)


def _likeliest(highest: float, blur: UniformBlur, spectra: Array) -> np.ndarray:
    """The same for the half spectra of images under one PSF. log μ is at most the `highest`."""
    binning = _binning(blur)
    power = binning.bins.means(np.asarray(_binned_power(blur, spectra).readings)) / prod(blur.shape)

    # Bisect on the likelihood's slope. The answer lies between `low` and `low + width`, in log μ.
    low = np.full((len(power), 1), _SEARCH.lowest)
    width = highest - _SEARCH.lowest
    while width > _SEARCH.tolerance:
        width /= 2
        signal = binning.signal * np.exp(-low - width)
        variance = signal + 1
        excess = binning.bins.counts * signal * (power - variance) / (variance * variance)
        is_too_rough = excess.sum(1, keepdims=True) <= 0
        low += np.where(is_too_rough, width, 0)
    return np.exp(rounded(low[:, 0] + width / 2, _SEARCH.steps))


@replayed()
def _binned_power(blur: UniformBlur, spectra: Array) -> Outcome[None, Array]:
    """Read the image's power, as `Bins.means` takes it."""
    backend = blur.backend
    binning = _binning(blur)
    return Outcome(None, binning.bins.reduce(backend, backend.power(spectra[binning.lattice])))


@memoised
def _binning(blur: UniformBlur) -> _Binning:
    rank = len(blur.shape)
    stride = int(np.ceil((prod(blur.power.shape) / _SEARCH.most_frequencies) ** (1 / rank)))
    lattice = (slice(None), *[slice(None, None, stride)] * rank)
    power, roughness = blur.backend.read(blur.power[lattice], blur.roughness[lattice])
    signal = np.maximum(power, _LEAST_POWER).ravel() / np.maximum(roughness, _LEAST_POWER).ravel()
    # The first frequency is the mean, of which the prior says nothing.
    bins = Bins(np.arange(1, signal.size), np.round(_SEARCH.bin_steps * np.log(signal[1:])))
    return _Binning(lattice, bins, bins.means_of_host(signal))


def quadratic(problem: Problem, smoothness: Array) -> tuple[Array, Array]:
    """The image under the filter H* / (|H|² + μ Λ), and that filter's squared magnitude, which colours its noise."""
    return problem.inverse(spread(smoothness, problem.data.observed) * problem.blur.roughness, measure=True)


def half_quadratic(problem: Problem, smoothness: Array, steps: Iterable[int]) -> tuple[Array, Array]:
    """The restoration under the penalty φ(t) = 2√(1 + t²) - 2, and the squared filter that its flat areas have.

    Geman and Yang's iteration starts from the quadratic pilot. With k the stiffness and D each axis's differences,

        x ← (H* y + k Σ Dᵀ B) / (|H|² + k Λ),

    where B is the part of each difference Dx that the penalty lets stand.
    """
    backend = problem.backend
    stiffness = spread(_STIFFNESS * smoothness, problem.data.observed)
    without_edges, noise_power = quadratic(problem, _STIFFNESS * smoothness)
    edge_response = stiffness / (problem.blur.power + stiffness * problem.blur.roughness)
    estimate, _ = quadratic(problem, smoothness)
    knee = _KNEE / backend.xp.sqrt(2 * smoothness)
    for _ in steps:
        estimate = backend.combine(1.0, without_edges, 1.0, _edges(problem, estimate, knee, edge_response))
    return estimate, noise_power


def _edges(problem: Problem, estimate: Array, knee: Array, response: Array) -> Array:
    """Σ Dᵀ B over both axes, filtered by a response."""
    backend = problem.backend
    down = _edge_pull(problem, estimate, 1, knee)
    across = _edge_pull(problem, estimate, 2, knee)
    return backend.filter(backend.combine(1.0, down, 1.0, across), response)


def _edge_pull(problem: Problem, estimate: Array, axis: int, knee: Array) -> Array:
    """Dᵀ B along one axis."""
    backend = problem.backend
    zero, difference = backend.split(estimate, axis, _DIFFERENCE)
    return backend.merge(zero, backend.shrink(difference, Shrinkage.HYPERBOLIC, knee), axis, _DIFFERENCE)
