"""Give back the peaks that the test for outliers cut, but whose surroundings show them to be stars.

Two kinds of star are as sharp as a hot pixel. One is undersampled, and narrower than the PSF says; yet it has light on
every side. The other is saturated, and its core has wrapped round to low values; there the pits are false, not the
peaks between them.
"""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.peaks import LOPSIDED, nearby, shifted
from ..backends.protocol import Backend


class StarThresholds(NamedTuple):
    """The thresholds of the tests for stars. All but the first were set by hand."""

    too_wide: float = 1.5  # the factor by which a PSF may be wider than the stars
    undersampled: float = 0.45  # of a star's peak: if its neighbours have more, the test for outliers spares it anyway
    halo_share: float = 0.33  # of the light that the narrowest star has beside it: a peak with so much is a star
    point: float = 0.7  # of its height: a star has less two pixels away, where a track goes on
    side_noise: float = 2.0  # deviations of the noise by which a star's darkest side may read low
    body_share: float = 0.1  # of a peak's height: how far a saturated star's body stands above its surroundings


THRESHOLDS = StarThresholds()

_REACH = 4  # pixels from a cut, that bear on either test


def least_halo(psf: np.ndarray) -> float | None:
    """The share of its height that an undersampled star has in the pixels beside it; None if no star is so narrow."""
    padded = np.pad(psf.clip(0), 1)
    peak = np.unravel_index(padded.argmax(), padded.shape)
    beside = np.mean([np.roll(padded, step, axis)[peak] for axis in range(psf.ndim) for step in (-1, 1)])
    narrowest = float(beside / padded.max()) ** (THRESHOLDS.too_wide**2)  # as for a Gaussian
    return THRESHOLDS.halo_share * narrowest if narrowest < THRESHOLDS.undersampled else None


def with_narrow_stars(backend: Backend, values: Array, cut: Array, noise: Array, halo: float) -> Array:
    """Undo each cut at or beside a peak that has the share `halo` of its height on all sides.

    `noise` is each pixel's deviation.
    """
    return backend.revised_at(cut < values, _REACH, partial(_with_narrow_stars, backend, halo), cut, values, noise)


def _with_narrow_stars(backend: Backend, halo: float, cut: Array, values: Array, noise: Array) -> Array:
    xp = backend.xp
    sides = _at_distance(backend, values, 1)
    ground = mean_of(_at_distance(backend, values, 2) + _at_distance(backend, values, 3))
    darkest = reduce(xp.minimum, sides) - ground + THRESHOLDS.side_noise * noise
    light = xp.minimum(mean_of(sides) - ground, LOPSIDED * darkest)
    is_peak = (values >= backend.highest_nearby(values)) & (values > ground)
    is_point = _highest_two_away(backend, values) - ground < THRESHOLDS.point * (values - ground)
    stars = backend.asarray(is_peak & is_point & (light > halo * (values - ground)))
    star_level = backend.highest_nearby(xp.where(stars > 0, values, -np.inf))
    return xp.where(values <= star_level, values, cut)


def with_wrapped_cores(backend: Backend, values: Array, cut: Array) -> Array:
    """Undo each cut of a peak that is near a false pit, and that stands on the body of a bright star."""
    return backend.revised_at(cut < values, _REACH, partial(_with_wrapped_cores, backend), cut, values)


def _with_wrapped_cores(backend: Backend, cut: Array, values: Array) -> Array:
    xp = backend.xp
    near_pit = backend.highest_nearby(backend.asarray(cut > values), 2) > 0
    body = mean_of(_at_distance(backend, values, 2)) - mean_of(_at_distance(backend, values, 4))
    return xp.where(near_pit & (body > THRESHOLDS.body_share * (values - cut)), values, cut)


def _highest_two_away(backend: Backend, values: Array) -> Array:
    """The highest value on the edge of the 5 × 5 square round each pixel."""
    xp = backend.xp
    axes = range(1, values.ndim)
    edges = []
    for axis in axes:
        ends = xp.maximum(shifted(xp, values, axis, -2), shifted(xp, values, axis, 2))
        across = [other for other in axes if other != axis]
        edges.append(nearby(xp, xp.maximum, nearby(xp, xp.maximum, ends, across), across))
    return reduce(xp.maximum, edges)


def _at_distance(backend: Backend, values: Array, distance: int) -> list[Array]:
    """The pixels that lie so far before and after each one, along each axis."""
    return [shifted(backend.xp, values, axis, step) for axis in range(1, values.ndim) for step in (-distance, distance)]


def mean_of(arrays: list[Array]) -> Array:
    """The mean of a few arrays, pixel by pixel."""
    return reduce(add, arrays) / len(arrays)
