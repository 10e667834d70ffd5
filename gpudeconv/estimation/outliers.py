"""Find what a blur cannot have made: pixels and tracks that are too sharp, stripes, and patches that do not fit.

The planes have one or two axes. The tests are local and need no calibration, so they come before any estimate. All
read the *residual*, which is what a plane holds in the PSF's stop band, and its mean magnitude in small *cells*.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import Later, ToDevice, ToHost
from ..backends.peaks import SIGNIFICANCE, by_pixel, nearby, shifted
from ..backends.protocol import Backend
from ..backends.terms import PeakRule, Scalar, flat, spread
from ..caching import memoised
from ..model.blur import JointBlur
from ..model.conjugate_gradients import quietened
from ..model.grid import Grid
from . import spots
from .photon_size import photon_sizes
from .rough_cells import RoughCells
from .sample import BLOCK_SIDE, lines_of
from .stars import least_halo, with_narrow_stars, with_wrapped_cores
from .stop_band import StopBand, response
from .stripes import Profiles, stripe_finders
from .tracks import FirstCut, without_tracks

SMALLEST_SIDE = 8
"""In pixels: a plane with a shorter side is not inspected."""

_MEAN_MAGNITUDE = (2 / np.pi) ** 0.5  # of a standard normal variable


class OutlierThresholds(NamedTuple):
    """The thresholds of the search for outliers. All were set by hand.

    The test of a single peak, with its threshold in deviations of the noise, is in `backends.peaks`.
    """

    least_steps: float = 6.5  # quantisation steps in an outlier's height; fewer may be a few photons
    photon_tail: float = 2.0  # photon sizes that are added to the noise. The tail of counts calls for 6 σ / 4 = 1.5
    negligible_photon: float = 0.05  # of the noise's deviation: a smaller photon size counts as 0
    leak_margin: float = 1.5  # a factor on what a blurred point leaks, for a PSF that is a little too wide
    least_leak: float = 0.1  # of a point's height, for points between pixel centres
    chance_roughness: float = 1.2  # in typical deviations: how rough noise alone makes a cell
    shot_margin: float = 2.0  # a factor on the photon noise, for light that fills only part of a cell
    rounds: int = 5  # the most times that outliers are cut and looked for again
    spot_rounds: int = 2  # the same for spots: the echoes of the highest pass for noise, and hide the rest
    # Where outliers are common, a fainter peak is more likely to be one, so the threshold is lowered.
    common: int = 8  # outliers in a plane, from which they are common
    common_share: float = 5e-5  # of a plane's pixels, if that is more
    caution_fall: float = 0.25  # of the threshold, for each factor of e by which there are more
    least_caution: float = 0.62  # of the threshold: it falls no further


class MisfitThresholds(NamedTuple):
    """The thresholds of the search for cells that do not fit the blur. All were set by hand."""

    usual_rank: float = 0.95  # share of the cells: the roughest that is ordinary
    unusual: float = 3.0  # a misfit's roughness over that cell's
    steps: int = 8  # the share of a cell's residual that is misfit is rounded to so many parts


THRESHOLDS = OutlierThresholds()
MISFIT_THRESHOLDS = MisfitThresholds()


class Inspection(NamedTuple):
    """What one look at some planes found."""

    cut: Array  # the values without their outliers
    residual: Array  # on the grid, over the scale
    scale: Array  # each plane's deviation
    rule: PeakRule  # by which the outliers were cut
    cuts: np.ndarray  # how many pixels were cut
    noise: np.ndarray  # the typical deviation of the noise, if it were white
    relative_noise: np.ndarray  # the same over the scale
    roughness: np.ndarray  # the residual's deviation in each cell, over its typical one
    roughest: np.ndarray  # the highest of those
    cells: np.ndarray  # the residual's mean magnitude, less what a bright source may leak
    profiles: tuple[Profiles, ...]  # of the columns and of the rows, over the scale; none if stripes cannot be judged


class _Noise(NamedTuple):
    """What a later look knows of each plane's noise, that the first did not."""

    photon_size: Array  # in the values' units
    relief: Array  # what is taken off an outlier's least height, since the photons' tail now covers it
    caution: Array  # a factor on the noise that is measured, and so on the threshold


class _Filtered(NamedTuple):
    """What is measured on planes once their lowest value is 0 and their deviation 1."""

    residual: Array
    light: Array  # the mean of each cell
    profiles: tuple[Profiles, ...]


class _Filters(NamedTuple):
    """What a look needs of each plane's `StopBand`, or of the one that all share."""

    share: Scalar
    root_of_share: Scalar
    leak: Scalar  # with a margin
    penalties: tuple[float, ...]
    of_profiles: tuple[Array, ...]  # the stop bands of each `StripeFinder`


class Inspector:
    """Looks for outliers, stripes and misfits in planes of one shape, under one PSF.

    One that is made by `for_each_plane` can only `look`.
    """

    def __init__(self, grid: Grid, members: Sequence["Inspector"] = ()) -> None:
        self.grid = grid
        self._members = tuple(members)
        self.backend = grid.blur.backend
        self.psf = grid.blur.host_psf
        self._band = StopBand.of(grid.blur.host_psf)
        self.shape = tuple(axis.seen for axis in grid.axes)
        self.cell_side = min(BLOCK_SIDE[len(self.shape)], *self.shape)
        self.stripe_finders = stripe_finders(self.backend, grid.blur.host_psf, self.shape)

    @classmethod
    def for_each_plane(cls, members: Sequence["Inspector"]) -> "Inspector":
        """The inspector that looks at each plane as one of these would. Their grids have the same axes."""
        blur = JointBlur.of([member.grid.blur for member in members])
        return members[0] if len(blur.members) == 1 else cls(Grid(members[0].grid.axes, blur), members)

    @property
    @memoised
    def _least_halo(self) -> float | None:
        return least_halo(self.psf)

    @property
    @memoised
    def _spills(self) -> tuple[tuple[int, float], ...]:
        return spots.spills_of(self.psf)

    @property
    @memoised
    def _filters(self) -> _Filters:
        members = self._members or (self,)
        bands = [member._band for member in members]
        by_plane = self.grid.blur.by_plane
        copies = 2 if self._members else 1
        by_axis = zip(*(member.stripe_finders for member in members))
        stop_bands = (np.repeat([finder.stop_band for finder in finders], copies, 0) for finders in by_axis)
        return _Filters(
            share=by_plane([band.share for band in bands]),
            root_of_share=by_plane([band.share**0.5 for band in bands]),
            leak=by_plane([max(THRESHOLDS.leak_margin * band.leak, THRESHOLDS.least_leak) for band in bands]),
            penalties=tuple(band.penalty for band in bands),
            of_profiles=tuple(map(self.backend.asarray, stop_bands)),
        )

    def look(
        self, values: Array, least: Array, weights: Array | None, known: tuple[Array, Array] | None = None
    ) -> Inspection:
        """Inspect some planes, for one wait.

        No outlier is lower than `least`. Each plane's lowest value and its deviation may be `known`.
        """
        return self.backend.replay(self.queue_inspection, values, least, weights, known)

    def queue_inspection(
        self,
        values: Array,
        least: Array,
        weights: Array | None,
        known: tuple[Array, Array] | None,
        noise: _Noise | None = None,
    ) -> Inspection:
        """Queue the work of `look`, for a function that is itself replayed."""
        backend = self.backend
        xp = backend.xp
        filters = self._filters
        if known is None:
            lowest = backend.lowest(values)
            _, scale = backend.moments(values)
        else:
            lowest, scale = known
        scale = xp.clip(scale, 1e-30, None)
        residual, light, profiles = self._filtered(values, lowest, scale)

        cells = backend.pool_magnitudes(residual, self.shape, self.cell_side)
        local_noise = _median_nearby(backend, cells) / _MEAN_MAGNITUDE
        typical_noise = _typical(backend, local_noise)
        local_noise = xp.maximum(local_noise, spread(typical_noise, local_noise))

        # Cells are too coarse to follow the noise of a spot. So what is rough in bright ones is taken for photon noise.
        ground = _typical(backend, light)
        bright = xp.clip(light - spread(ground, light), 0, None)
        rough = xp.clip(cells / _MEAN_MAGNITUDE - spread(THRESHOLDS.chance_roughness * typical_noise, cells), 0, None)
        shot = backend.total(rough) / backend.total(xp.sqrt(bright + 1e-12))
        shot = shot * xp.sqrt(scale) * (THRESHOLDS.shot_margin / filters.share)

        to_departure = scale / filters.share
        if noise is not None:
            photon = spread(noise.photon_size / to_departure, cells)
            photon_noise = xp.sqrt(photon * nearby(xp, xp.maximum, bright) * self._band.share + 1e-30)
            local_noise = xp.maximum(backend.rescale(local_noise, 0.0, noise.caution), photon_noise)
            local_noise = local_noise + THRESHOLDS.photon_tail * photon
            shot = xp.maximum(shot, THRESHOLDS.shot_margin * xp.sqrt(noise.photon_size))
            least = xp.clip(least - noise.relief, 0, None)
        ground_level = lowest + ground * scale
        rule = PeakRule(local_noise, self.cell_side, to_departure, filters.leak, least, ground_level, shot)
        cut = backend.cut_peaks(values, residual, rule)
        if noise is not None and self._least_halo is not None:
            pixel_noise = spread(typical_noise * scale / self._band.share**0.5, values)
            cut = with_narrow_stars(backend, values, cut, pixel_noise, self._least_halo)
        if weights is not None:
            cut = xp.where(weights > 0, cut, values)

        roughness = backend.rescale(cells, 0.0, 1 / (_MEAN_MAGNITUDE * typical_noise))
        cells = xp.maximum(cells - spread(filters.leak, cells) * bright, spread(_MEAN_MAGNITUDE * typical_noise, cells))
        white_noise = typical_noise / filters.root_of_share
        return Inspection(
            cut=cut,
            residual=residual,
            scale=scale,
            rule=rule,
            cuts=ToHost(backend.count(cut != values)),
            noise=ToHost(white_noise * scale),
            relative_noise=ToHost(white_noise),
            roughness=ToHost(roughness),
            roughest=ToHost(backend.highest(roughness)),
            cells=ToHost(cells),
            profiles=profiles,
        )

    def _filtered(self, values: Array, lowest: Array, scale: Array) -> _Filtered:
        """Measure all that needs a scaled copy of the planes. It is freed early, since fresh memory is slow."""
        backend = self.backend
        filters = self._filters
        scaled = backend.rescale(values, -lowest, 1 / scale)
        profiles = tuple(
            finder.profiles(scaled, bands) for finder, bands in zip(self.stripe_finders, filters.of_profiles)
        )
        light = backend.pool_magnitudes(scaled, self.shape, self.cell_side)
        scaled = self.grid.extend(scaled)
        residual = backend.filter(scaled, response(self.grid.blur, *filters.penalties))
        return _Filtered(residual, light, profiles)

    def mended(
        self, values: Array, weights: Array | None, inspection: Inspection, slices: int = 1
    ) -> tuple[Array, Inspection]:
        """Cut the outliers that a first inspection suspects, and return the values with the last inspection.

        The first takes the noise for Gaussian. Only if it cuts something is the size of a photon measured, over each
        run of `slices` planes. Each outlier hides the lesser ones round it, so the planes are inspected again until no
        more show. If there are none, the very same array comes back.
        """
        backend = self.backend
        least = inspection.rule.least
        spotless = self._without_spots(values, weights, inspection, np.zeros(len(values)))
        if not inspection.cuts.any() and spotless is values:
            return values, inspection
        photon_size = photon_sizes(backend, values, weights, self.cell_side, slices)
        photon_size = photon_size * (photon_size > THRESHOLDS.negligible_photon * inspection.noise)
        # A plane in which nothing was suspected must not lose a pixel because it shares a batch.
        relief = SIGNIFICANCE * THRESHOLDS.photon_tail * photon_size * (inspection.cuts > 0)

        def inspected(values: Array, caution: np.ndarray) -> Inspection:
            noise = _Noise(ToDevice(photon_size), ToDevice(relief), ToDevice(caution))
            return backend.replay(self.queue_inspection, values, least, weights, None, noise)

        usual_caution = np.ones(len(values))
        if spotless is not values:
            for _ in range(THRESHOLDS.spot_rounds):
                values = self._without_spots(values, weights, inspection, photon_size)
                inspection = inspected(values, usual_caution)
        elif photon_size.any() or self._least_halo is not None:
            inspection = inspected(values, usual_caution)
        caution = _caution(inspection.cuts, prod(self.shape))
        for _ in range(THRESHOLDS.rounds):
            if not inspection.cuts.any():
                break
            inspection = inspection._replace(cut=Later(with_wrapped_cores, backend, values, inspection.cut))
            values = without_tracks(backend, values, weights, _first_cut(inspection), inspection.cuts)
            inspection = inspected(values, caution)
        return values, inspection

    def _without_spots(
        self, values: Array, weights: Array | None, inspection: Inspection, photon_size: np.ndarray
    ) -> Array:
        """The values without their hot and dead spots; the very same array if they have none."""
        if not self._spills or not (inspection.roughest > spots.THRESHOLDS.rough).any():
            return values
        is_rough = inspection.roughness > spots.THRESHOLDS.rough
        cells = RoughCells.of(self.backend, is_rough, self.shape, self.cell_side, spots.MARGIN)
        least = spots.THRESHOLDS.least_height * (inspection.noise + photon_size)
        mended = spots.without_spots(self.backend, values, cells, least, self._spills)
        return mended if weights is None or mended is values else self.backend.xp.where(weights > 0, mended, values)

    def predicted(self, values: Array, outliers: Array, inspection: Inspection) -> Array:
        """The values with each outlier at what the other pixels predict for it. `outliers` is 1 at each, and else 0."""
        return self.backend.replay(self._predicted, values, outliers, inspection.rule.zero, inspection.scale)

    def _predicted(self, values: Array, outliers: Array, zero: Array, scale: Array) -> Array:
        """Choose the outliers' values so that the least is left in the stop band."""
        backend = self.backend
        grid = self.grid
        free = backend.zeros((len(values), *grid.shape))
        free[grid.inside] = outliers
        stop_band = response(grid.blur, self._band.penalty)
        image = grid.extend(backend.rescale(values, -zero, 1 / scale))
        image = backend.rescale(quietened(backend, image, free, stop_band), zero / scale, scale)
        return backend.xp.where(outliers > 0, image[grid.inside], values)

    def misfit(self, inspection: Inspection) -> Array | None:
        """The residual of the few cells that have far more than the rest, as an image; None if there are none.

        It would otherwise pass for noise.
        """
        cells = inspection.cells
        by_plane = cells.reshape(len(cells), -1)
        if (by_plane.max(1) <= MISFIT_THRESHOLDS.unusual * by_plane.min(1)).all():
            return None
        rank = int(MISFIT_THRESHOLDS.usual_rank * (by_plane.shape[1] - 1))
        limit = spread(MISFIT_THRESHOLDS.unusual * np.partition(by_plane, rank)[:, rank], cells)
        if not (cells > limit).any():
            return None
        allowed_power = (limit / np.maximum(cells, limit + 1e-30)) ** 2
        steps = MISFIT_THRESHOLDS.steps
        share = nearby(np, np.maximum, np.round(steps - steps * allowed_power) / steps)
        return self.backend.replay(self._share_of, inspection.residual, inspection.scale, ToDevice(share))

    def _share_of(self, residual: Array, scale: Array, share: Array) -> Array:
        """Each cell's `share` of the residual, in the values' units."""
        share = by_pixel(self.backend.take, share * spread(scale, share), self.shape, self.cell_side)
        return self.backend.multiply(residual[self.grid.inside], share)


def least_height(backend: Backend, values: Array) -> Array:
    """The least height of an outlier in each plane: a few times the smallest step between neighbours."""
    lines = lines_of(backend, values)
    if lines.shape[-1] < 2:
        return backend.zeros((len(values),))
    steps = flat(abs(lines[..., 1:] - lines[..., :-1]))
    smallest = backend.lowest(backend.xp.where(steps > 0, steps, np.inf))
    return THRESHOLDS.least_steps * backend.xp.where(smallest < np.inf, smallest, 0)


def _first_cut(inspection: Inspection) -> FirstCut:
    """What the search for tracks needs of an inspection, as an argument for a replay."""
    return FirstCut(inspection.cut, inspection.residual, inspection.rule, ToDevice(inspection.noise))


def _caution(outliers: np.ndarray, size: int) -> np.ndarray:
    """A factor on the threshold of each plane of `size` pixels, which is below 1 where `outliers` are common."""
    common = max(THRESHOLDS.common, THRESHOLDS.common_share * size)
    commonness = np.log(np.maximum(outliers / common, 1))
    return np.clip(1 - THRESHOLDS.caution_fall * commonness, THRESHOLDS.least_caution, 1)


def _typical(backend: Backend, cells: Array) -> Array:
    """A mean of each plane's cells in which neither zeros nor a few wild values count for much."""
    roots = backend.xp.sqrt(cells + 1e-12)
    return (backend.total(roots) / backend.total(backend.xp.sqrt(roots))) ** 4


def _median_nearby(backend: Backend, cells: Array) -> Array:
    """The median of three cells along each axis in turn, so that the cell that holds an outlier does not count."""
    xp = backend.xp
    for axis in range(1, cells.ndim):
        if cells.shape[axis] > 3:
            before = shifted(xp, cells, axis, -1)
            after = shifted(xp, cells, axis, 1)
            cells = xp.maximum(xp.minimum(before, after), xp.minimum(xp.maximum(before, after), cells))
    return cells
