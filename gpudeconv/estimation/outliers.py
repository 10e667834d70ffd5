"""Find what a blur cannot have made: pixels and tracks that are too sharp, stripes, and patches that do not fit.

The planes have one or two axes. The tests are local and need no calibration, so they come before any estimate.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToDevice, ToHost
from ..backends.peaks import SIGNIFICANCE, by_pixel, nearby, opened, shifted, shot_noise
from ..backends.protocol import Backend
from ..backends.terms import PeakRule, along, flat, spread
from ..model.conjugate_gradients import quietened
from ..model.grid import Grid
from ..model.snapping import snapped
from .sample import FLAT_BLOCK, lines_of
from .stop_band import StopBand, response
from .stripes import SHORTEST, Stripes

SMALLEST_SIDE = 8
_LEAK_MARGIN, _LEAST_LEAK = 1.5, 0.1  # for a PSF that is a little too wide, and points between pixel centres
_LEAST_STEPS = 6.5  # of a quantised image; fewer may be a few photons
_ROUNDS, _TRACK_STEPS = 5, 12
# Where outliers are common, a fainter peak is more likely to be one. From so many, and such a share, the bar falls.
_COMMON, _COMMON_SHARE, _LEAST_CAUTION = 8, 5e-5, 0.62
_TRACK_SHARE = 0.3  # of an outlier's height, what a pixel that goes on from it must have
_TRACK_LEAK = 0.1  # more than a lone outlier must show, so that a track stops at a star
_USUAL, _UNUSUAL = 0.95, 3.0  # the rank of the roughest cell that is ordinary; and how much rougher a misfit is
_CHANCE, _SHOT_MARGIN = 1.2, 2.0  # how rough noise alone makes a cell; and for light that fills only part of one
_MEAN_MAGNITUDE = (2 / np.pi) ** 0.5  # of a normal variable


class Inspection(NamedTuple):
    """One look at some planes."""

    cut: Array  # the values without their outliers
    residual: Array  # on the grid, over the scale
    scale: Array
    rule: PeakRule
    cuts: np.ndarray  # of the pixels that were cut
    noise: np.ndarray  # the typical deviation, if it were white
    relative_noise: np.ndarray  # over the scale
    cells: np.ndarray  # the residual's mean magnitude, less what a bright source may leak
    profiles: tuple[Any, ...]  # of the columns and of the rows, over the scale


class Inspector:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._backend, self._band = grid, grid.blur.backend, StopBand.of(grid.blur.host_psf)
        self._shape = tuple(axis.seen for axis in grid.axes)
        self._side = min(FLAT_BLOCK[len(self._shape)], *self._shape)
        shape, psf = self._shape, grid.blur.host_psf
        striped = range(2 if len(shape) == 2 and min(shape) >= SHORTEST else 0)
        self._stripes = [Stripes(self._backend, psf.sum(k), shape[1 - k], shape[k]) for k in striped]

    def look(
        self, values: Array, least: Array, weights: Array | None, known: Any = None, caution: Any = None
    ) -> Inspection:
        """No outlier is lower than `least`. Each plane's lowest value and its deviation may be `known`.

        `caution` is a factor on each plane's noise, on the host.
        """
        given = values, least, weights, known, None if caution is None else ToDevice(caution)
        return self._backend.replay(self.looked, *given)

    def looked(self, values: Array, least: Array, weights: Array, known: Any, caution: Array = None) -> Inspection:
        """The same within a replay."""
        backend, xp, band, side = self._backend, self._backend.xp, self._band, self._side
        zero, scale = known or (backend.lowest(values), backend.moments(values)[1])
        scale = xp.clip(scale, 1e-30, None)
        centred = backend.rescale(values, -zero, 1 / scale)
        profiles = tuple(own.profiles(*_halves(centred, axis)) for axis, own in enumerate(self._stripes, 1))
        light, centred = backend.pool_magnitudes(centred, self._shape, side), self._grid.extend(centred)
        residual = backend.filter(centred, response(self._grid.blur, band.penalty))
        del centred  # fresh pages cost as much as the work
        cells = backend.pool_magnitudes(residual, self._shape, side)
        noise = _median_nearby(backend, cells) / _MEAN_MAGNITUDE
        # Cells are too coarse to follow the noise of a spot. So what is rough in bright ones is taken for photon noise.
        typical, ground = _typical(backend, noise), _typical(backend, light)
        bright = xp.clip(light - spread(ground, light), 0, None)
        rough = xp.clip(cells / _MEAN_MAGNITUDE - spread(_CHANCE * typical, cells), 0, None)
        shot = backend.total(rough) / backend.total(xp.sqrt(bright + 1e-12))
        shot = shot * xp.sqrt(scale) * (_SHOT_MARGIN / band.share)
        zero = zero + ground * scale
        leak = max(_LEAK_MARGIN * band.leak, _LEAST_LEAK)
        noise = xp.maximum(noise, spread(typical, noise))
        noise = noise if caution is None else backend.rescale(noise, 0.0, caution)
        rule = PeakRule(noise, side, scale / band.share, leak, least, zero, shot)
        cut = backend.cut_peaks(values, residual, rule)
        cut = cut if weights is None else xp.where(weights > 0, cut, values)
        cells = xp.maximum(cells - leak * bright, spread(_MEAN_MAGNITUDE * typical, cells))
        noise = typical / band.share**0.5
        read: Any = map(ToHost, (backend.count(cut != values), noise * scale, noise, cells))
        return Inspection._make([cut, residual, scale, rule, *read, profiles])

    def mended(self, values: Array, weights: Array | None, seen: Inspection) -> tuple[Array, Inspection]:
        """From a first look, cut outliers until no more show, since each hides the lesser ones round it. Also returns
        the last look."""
        if not seen.cuts.any():
            return values, seen
        common = max(_COMMON, _COMMON_SHARE * prod(self._shape))
        caution = np.clip(1 - 0.25 * np.log(np.maximum(seen.cuts / common, 1)), _LEAST_CAUTION, 1)
        for _ in range(_ROUNDS):
            if not seen.cuts.any():
                break
            values = _with_tracks(self._backend, values, seen, weights)
            seen = self.look(values, seen.rule.least, weights, caution=caution)
        return values, seen

    def predicted(self, values: Array, outliers: Array, seen: Inspection) -> Array:
        """With each outlier at the value that the other pixels predict for it."""
        return self._backend.replay(self._predicted, values, outliers, seen.rule.zero, seen.scale)

    def _predicted(self, values: Array, outliers: Array, zero: Array, scale: Array) -> Array:
        backend, grid, free = self._backend, self._grid, self._backend.zeros((len(values), *self._grid.shape))
        free[grid.inside], stop_band = outliers, response(grid.blur, self._band.penalty)
        image = grid.extend(backend.rescale(values, -zero, 1 / scale))
        image = backend.rescale(quietened(backend, image, free, stop_band), zero / scale, scale)
        return backend.xp.where(outliers > 0, image[grid.inside], values)

    def stripes(self, seen: Inspection) -> Array | None:
        """The offsets of whole columns and rows."""
        noise = snapped(seen.relative_noise, 16)
        found = [own.offsets(mean, stopped, noise) for own, (mean, stopped) in zip(self._stripes, seen.profiles)]
        if all(own is None for own in found):
            return None
        offsets = (np.zeros((len(noise), n)) if own is None else own for own, n in zip(found, self._shape[::-1]))
        columns, rows = (self._backend.rescale(self._backend.asarray(own), 0.0, seen.scale) for own in offsets)
        return columns[:, None] + rows[:, :, None]

    def misfit(self, seen: Inspection) -> Array | None:
        """The residual of the few cells that have far more than the rest, which would otherwise pass for noise."""
        cells, backend = seen.cells, self._backend
        if (flat(cells).max(1) <= _UNUSUAL * flat(cells).min(1)).all():
            return None
        rank = int(_USUAL * (cells[0].size - 1))
        limit = spread(_UNUSUAL * np.partition(flat(cells), rank)[:, rank], cells)
        if not (cells > limit).any():
            return None
        share = nearby(np, np.maximum, np.round(8 - 8 * (limit / np.maximum(cells, limit + 1e-30)) ** 2) / 8)
        return backend.replay(self._share_of, seen.residual, seen.scale, ToDevice(share))

    def _share_of(self, residual: Array, scale: Array, share: Array) -> Array:
        share = by_pixel(self._backend.take, share * spread(scale, share), self._shape, self._side)
        return self._backend.multiply(residual[self._grid.inside], share)


def least_height(backend: Backend, values: Array) -> Array:
    """A few times the smallest step between neighbours."""
    if (lines := lines_of(backend, values)).shape[-1] < 2:
        return backend.zeros((len(values),))
    steps = flat(abs(lines[..., 1:] - lines[..., :-1]))
    smallest = backend.lowest(backend.xp.where(steps > 0, steps, np.inf))
    return _LEAST_STEPS * backend.xp.where(smallest < np.inf, smallest, 0)


def _typical(backend: Backend, cells: Array) -> Array:
    """A mean in which neither zeros nor a few wild values count for much."""
    roots = backend.xp.sqrt(cells + 1e-12)
    return (backend.total(roots) / backend.total(backend.xp.sqrt(roots))) ** 4


def _halves(planes: Array, axis: int) -> list[Array]:
    middle = planes.shape[axis] // 2
    return [planes[along(axis, part)].mean(axis) for part in (slice(middle), slice(middle, None))]


def _median_nearby(backend: Backend, cells: Array) -> Array:
    """Of three along each axis in turn, so that an outlier's own cell does not count."""
    xp = backend.xp
    for axis in range(1, cells.ndim):
        if cells.shape[axis] > 3:
            one, other = (shifted(xp, cells, axis, step) for step in (-1, 1))
            cells = xp.maximum(xp.minimum(one, other), xp.minimum(xp.maximum(one, other), cells))
    return cells


def _with_tracks(backend: Backend, values: Array, seen: Inspection, weights: Array | None) -> Array:
    """Also cut the thin, bright lines that lead on from an outlier. A track hides itself, by making its cells rough."""
    rule, noise, count = seen.rule, ToDevice(seen.noise), seen.cuts
    cut, base, seed, reach = backend.replay(_seeds, backend, values, weights, seen.cut, seen.residual, rule, noise)
    for _ in range(_TRACK_STEPS):
        before, (seed, count) = count, backend.replay(_grown, backend, seed, reach)
        if np.array_equal(count, before):
            break
    return backend.xp.where(seed > 0, base, cut)


def _seeds(
    backend: Backend, values: Array, weights: Array, cut: Array, residual: Array, rule: PeakRule, noise: Array
) -> tuple[Array, ...]:
    """The values without their outliers and without all thin lines; the outliers' heights; and where a track may go."""
    xp, base = backend.xp, opened(backend.xp, values)
    size = abs(values - cut)  # a far smaller one beside an outlier may be its echo, and waits for the next look
    cut = xp.where(size > _TRACK_SHARE * nearby(xp, xp.maximum, nearby(xp, xp.maximum, size)), cut, values)
    height, residual = values - base, residual[:, *map(slice, values.shape[1:])]
    least = xp.maximum(rule.least, SIGNIFICANCE * noise)
    clear = height > xp.maximum(SIGNIFICANCE * shot_noise(xp, base, rule), spread(least, height))
    clear = clear & (backend.rescale(residual, 0.0, rule.factor) > (rule.leak + _TRACK_LEAK) * height)
    reach = xp.where(clear if weights is None else clear & (weights > 0), height / _TRACK_SHARE, 0)
    return cut, base, xp.clip(values - cut, 0, None), reach


def _grown(backend: Backend, seed: Array, reach: Array) -> tuple[Array, ToHost]:
    near = nearby(backend.xp, backend.xp.maximum, seed)
    seed = backend.xp.where(reach > near, near, seed)
    return seed, ToHost(backend.count(seed > 0))
