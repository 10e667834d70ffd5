"""The two variances of IGMM's mixture in each band, and the mixture that the device gets of them."""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import TINY, Frame, Mixture
from ..model.snapping import snapped
from ..wavelets.frames import frame_band_means
from .on_device import deferred
from .problem import Problem


class _Constants(NamedTuple):
    """How the variances are chosen. All are set by hand."""

    small: float = 0.15  # the small variance, over the one that the scene's spectrum gives the band
    large: float = 8.0  # the large variance, likewise
    least_ratio: int = 2  # of the large variance to the small one, unless both are stated
    high_pass: float = 0.3  # cycles per pixel, at a finest band's centre along an axis where it is high-pass
    low_pass: float = 0.08  # the same along an axis where it is low-pass
    assumed_large: int = 4  # coefficients that count as bearing out a level's variance, so that an empty one keeps it
    steps: int = 4  # to which a correction of the large variance is `snapped`, for each factor of e


_PRIOR = _Constants()

DATA_SHARE = 1 / 20
"""The share of the data's precision that counts in the preconditioner. The slowest errors are those that the blur
hides, on which only the prior pulls. Chosen on twelve of the fitting photographs, under nine blurs."""
TRIAL_DATA_SHARE = 1 / 4
"""The same for the first restoration, which starts further from the data. Chosen likewise."""


class Variances(NamedTuple):
    """The paper's σ₀² and σ₁², over the noise's variance, as [plane, detail band]."""

    small: np.ndarray
    large: np.ndarray


class LargeOnes(NamedTuple):
    """The coefficients of a restoration whose state is large, as [plane, detail band]."""

    energy: Array  # Σ θ²
    number: Array


def first_variances(
    problem: Problem, frame: Frame, stated_small: float | None, stated_large: float | None, strength: float
) -> Variances:
    """The variances as they were stated in the image's units, or else from the scene's spectrum.

    One that is not stated keeps clear of one that is.
    """
    fitted = np.stack([problem.spectrum.at(frequency) for frequency in _band_frequencies(frame)], 1)
    noise_variance = np.broadcast_to(problem.calibration.noise_std[:, None] ** 2, fitted.shape)

    def chosen(stated: float | None, factor: float) -> np.ndarray:
        return factor * fitted if stated is None else np.clip(stated / noise_variance, TINY, 1 / TINY)

    small = chosen(stated_small, _PRIOR.small)
    large = chosen(stated_large, _PRIOR.large)
    if stated_small is None:
        small = np.minimum(small, large / _PRIOR.least_ratio)
    if stated_large is None:
        large = np.maximum(large, _PRIOR.least_ratio * small)
    return Variances(small / strength, large / strength)


def _band_frequencies(frame: Frame) -> list[float]:
    """The centre of each detail band, in cycles per pixel."""
    finest = []
    for band in range(1, frame.details_per_level + 1):
        high_axes = band.bit_count()
        low_axes = frame.rank - high_axes
        finest.append(np.sqrt(high_axes * _PRIOR.high_pass**2 + low_axes * _PRIOR.low_pass**2))
    return [centre / 2**level for level in range(len(frame.banks)) for centre in finest]


def reestimated(frame: Frame, variances: Variances, large_ones: LargeOnes) -> Variances:
    """Scale each level's large variances to the mean square of its large coefficients."""

    def by_level(by_band: Array) -> np.ndarray:
        return by_band.reshape(len(by_band), len(frame.banks), -1).sum(2)

    energy = by_level(large_ones.energy / variances.large) + _PRIOR.assumed_large
    number = by_level(large_ones.number) + _PRIOR.assumed_large
    correction = np.repeat(snapped(energy / number, _PRIOR.steps), frame.details_per_level, 1)
    large = np.maximum(variances.large * correction, _PRIOR.least_ratio * variances.small)
    return Variances(variances.small, large)


def mixture_of(problem: Problem, frame: Frame, variances: Variances, data_share: float) -> Mixture:
    """The mixture at each coefficient, `deferred`. The scaling band has no prior."""
    small, large = variances
    return _mixture(problem, frame, data_share, np.array([1 / small, 1 / large, np.log(large / small)]))


@deferred(from_host=["table"])
def _mixture(problem: Problem, frame: Frame, data_share: float, table: Array) -> Mixture:
    backend = problem.backend
    small_precision, large_precision, log_ratio = table
    data_precision = data_share * snapped(frame_band_means(backend, problem.blur.power, frame), xp=backend.xp)
    return Mixture(
        _at_each_coefficient(backend, frame, small_precision, 0.0),
        _at_each_coefficient(backend, frame, large_precision, 0.0),
        _at_each_coefficient(backend, frame, log_ratio, 0.0),
        _at_each_coefficient(backend, frame, data_precision, data_share),
    )


def _at_each_coefficient(backend: Backend, frame: Frame, by_band: Array, in_scaling_band: float) -> Array:
    """Repeat values that are given as [plane, detail band] over the coefficients of their bands."""
    values = backend.empty((len(by_band), frame.size))
    *details, scaling_band = frame.band_slices
    for band, part in enumerate(details):
        values[:, part] = by_band[:, band, None]
    values[:, scaling_band] = in_scaling_band
    return values
