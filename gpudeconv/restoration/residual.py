"""Measure the residual on the device: the image less its restoration blurred again, under a uniform PSF or a field.

Two things are counted. One is the pixels where it is larger than the noise allows. The other is the compact sources
that it leaves largely unexplained: no positive light under a PSF that is too wide, or turned, can look like them. Each
source is judged against its own contrast and the noise about it, and has one vote, so neither photon noise nor one
odd object decides.
"""

from math import pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..arrays.libraries import without_gradients
from ..arrays.types import Array, Mask
from ..backends.batches import members_by_class, select
from ..backends.calls import ToDevice, ToHost
from ..backends.peaks import shifted
from ..backends.protocol import Backend
from ..backends.terms import MeanOf, spread
from ..model.grid import Grid, outer_product
from ..model.observation import Observation
from ..model.psfs import focal_plane
from .operators import Operators
from .wide_target import core_size


class Thresholds(NamedTuple):
    """What makes a source, and a misfit. All are set by hand. A *scale* is half of the PSF's σ across the frame."""

    least_scale: float = 0.75  # pixels
    band: float = 4.0  # sources are looked for in the detail between one scale and so many
    window: float = 1.5  # in scales, the σ over which a source's contrast and its residual are averaged
    surroundings: float = 12.0  # likewise for the residual about it
    border: float = 4.0  # in scales; nearer to the frame's edge, the residual holds light from outside
    unseen: float = 0.02  # the share of a source's window that may be at the border, clipped or left out
    contrast: float = 7.0  # a source's least, over the residual of its surroundings
    # Its residual over its contrast, by rank. A PSF that is 50% too wide leaves 0.4, or 0.7 in a stack.
    misfit: tuple[float, ...] = (0.25, 0.25, 0.4)
    over_noise: float = 4.0  # that residual, over what white noise as strong as its finest detail would leave


THRESHOLDS = Thresholds()


class Counts(NamedTuple):
    """What the residual of each plane shows."""

    pixels: Any  # that are seen, and away from the borders
    beyond: Any  # those of them where the residual is beyond its bound
    sources: Any
    misfits: Any  # those of them that are largely unexplained


def counts_of(
    operators: Operators, observation: Observation, light: Array, bounds: np.ndarray, wanted: np.ndarray, at_once: int
) -> Counts:
    """Count in the residuals of the `wanted` planes, `at_once` of them at a time. The others' counts are 0."""
    backend = operators.backend
    plan = operators.plan
    table = np.zeros((len(Counts._fields), len(wanted)))
    unit = np.where(observation.summary.deviation > 0, observation.summary.deviation, 1.0)
    planes = np.flatnonzero(wanted)
    for psf, members in members_by_class(plan.psf_numbers(len(wanted))[planes].tolist()).items():
        grid = operators.exact_grid(psf, plan.method)
        scale = _scale_of(operators.host_psf(psf))
        for start in range(0, len(members), at_once):
            chosen = planes[members[start : start + at_once]]
            arrays = select(backend, (observation.values, light, observation.weights), chosen.tolist())
            in_units = ToDevice(1 / unit[chosen]), ToDevice(bounds[chosen] / unit[chosen])
            with without_gradients(light):
                table[:, chosen] = backend.replay(_counted, grid, scale, *arrays, *in_units)
    return Counts(*table)


def _scale_of(psf: np.ndarray) -> float:
    """Half the σ of the Gaussian whose core is as large as that of the PSF's focal plane, in pixels."""
    frame = psf[focal_plane(psf)] if psf.ndim == 3 else psf
    std = core_size(frame) ** (1 / frame.ndim) / sqrt(2 * pi)
    return max(round(2 * std) / 4, THRESHOLDS.least_scale)


def _counted(
    grid: Grid, scale: float, observed: Array, light: Array, weights: Array | None, factor: Array, bounds: Array
) -> ToHost:
    """A row for each field of `Counts`. The `factor` brings each plane to the units of its `bounds`."""
    backend = grid.blur.backend
    shape = tuple(observed.shape)
    seen = backend.zeros(shape) + _interior(backend, shape[1:], round(THRESHOLDS.border * scale))
    if weights is not None:
        seen = backend.multiply(seen, backend.asarray(weights >= 1))
    expected = backend.asarray(grid.blur.forward(grid.extend(light))[grid.inside])
    residual = backend.multiply(backend.combine(factor, observed, -factor, expected), seen)
    del expected
    beyond = backend.count(abs(residual) > spread(bounds, residual))
    sources, misfits = _sources(backend, scale, backend.rescale(observed, 0.0, factor), residual, seen)
    return ToHost(backend.xp.stack([backend.total(seen), beyond, backend.count(sources), backend.count(misfits)]))


def _interior(backend: Backend, shape: tuple[int, ...], border: int) -> Array:
    """One shared plane that is 0 near the borders, and 1 elsewhere. A border takes at most an eighth of an axis."""
    profiles = []
    for length in shape:
        from_ends = np.minimum(np.arange(length), np.arange(length)[::-1])
        profiles.append((from_ends >= min(border, length // 8)).astype(float))
    return outer_product(backend, profiles)


def _sources(backend: Backend, scale: float, image: Array, residual: Array, seen: Array) -> tuple[Mask, Mask]:
    """Mark the peak of each compact source in the image, and of each that the residual shows to be a misfit."""
    rank = image.ndim - 1
    whole = tuple((0, length) for length in image.shape[1:])

    def mean(values: Array, scales: float, kind: MeanOf = MeanOf.VALUE) -> Array:
        return backend.local_mean(values, scales * scale, whole, kind=kind)

    def in_band(values: Array) -> Array:
        return backend.combine(1.0, mean(values, 1), -1.0, mean(values, THRESHOLDS.band))

    detail = in_band(image)
    is_source = (detail > 0) & (detail >= backend.highest_nearby(detail))
    is_source = is_source & (mean(seen, THRESHOLDS.window) > 1 - THRESHOLDS.unseen)
    contrast = mean(detail, THRESHOLDS.window, MeanOf.MAGNITUDE)

    detail = in_band(residual)
    misfit = mean(detail, THRESHOLDS.window, MeanOf.MAGNITUDE)
    surroundings = mean(detail, THRESHOLDS.surroundings, MeanOf.ROOT)  # roots, so that the source itself counts little
    is_source = is_source & (contrast > THRESHOLDS.contrast * surroundings * surroundings)
    del detail, surroundings  # so that this needs less memory than the method did

    noise = _band_gain(scale, rank) * mean(_finest(backend, residual), THRESHOLDS.window, MeanOf.MAGNITUDE)
    is_misfit = (misfit > THRESHOLDS.misfit[rank - 1] * contrast) & (misfit > THRESHOLDS.over_noise * noise)
    return is_source, is_source & is_misfit


def _finest(backend: Backend, planes: Array) -> Array:
    """The second difference along each axis of a frame in turn, scaled so that it keeps the σ of white noise."""
    long_axes = [axis for axis in range(1, planes.ndim) if planes.shape[axis] > 2]
    for axis in long_axes[-2:]:
        neighbours = shifted(backend.xp, planes, axis, 1) + shifted(backend.xp, planes, axis, -1)
        planes = backend.combine(1 / sqrt(6), neighbours, -2 / sqrt(6), planes)
    return planes


def _band_gain(scale: float, rank: int) -> float:
    """The σ that white noise of σ 1 has in the band, which is the difference of two Gaussians."""

    def overlap(one: float, other: float) -> float:
        return float((2 * pi * scale**2 * (one**2 + other**2)) ** (-rank / 2))

    return sqrt(overlap(1, 1) - 2 * overlap(1, THRESHOLDS.band) + overlap(THRESHOLDS.band, THRESHOLDS.band))
