"""The PSF from stars or beads.

Every peak is fitted by the PSF so far and taken off the image, so that neighbours do not spoil each other's wings. What
is left round the good ones then corrects the PSF. A field is the same fit, with a PSF at each node.

While it is fitted, a PSF has a peak of about 1, so a source's amplitude is about the height of its peak. A width is one
at half maximum.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays.types import Shape
from ...model.field import hat_weights
from ...model.psfs import offsets
from ..finding import UndeterminedError
from .peaks import SKY_SIDE, Peaks, deviation_about_zero, light_above_sky, sky_of, survey_points
from .variation import grid_for
from .view import View

_LANCZOS_REACH = 4  # pixels
_TAP_PLACES = np.arange(-_LANCZOS_REACH - 2, _LANCZOS_REACH + 3)  # with room for a shift of two pixels
_WINDOWS_APART = 1e6  # pixels: further than any two places in one window


class _Thresholds(NamedTuple):
    """Which points count, how much, and how far. All were set by hand."""

    rounds: int = 5
    plane_wings: float = 5.0  # widths out to which a PSF is followed in a plane
    stack_wings: float = 8.0  # and in a stack
    least_wings: float = 2  # and where a smaller size was asked for
    core: float = 1.2  # widths out to which a source's amplitude and place are fitted
    most_pixels: int = 12_000_000  # in all the cut-outs,
    fewest_sources: int = 8  # unless that allows fewer than these
    most_sources: int = 500
    least_noise_in_steps: float = 0.3  # of the step between the image's values
    least_noise_by_peak: float = 1e-5  # of the brightest value
    noise_values: int = 2000  # of a cut-out, that its scatter is measured from

    alike: float = 0.15  # how far a good point's log width may be from the typical one
    alike_in_field: float = 0.4  # the same, where the PSF varies
    apart: float = 2.0  # widths between a good point and any other
    least_seen: float = 0.8  # of a good point's core
    faintest: float = 8.0  # a good point's peak, over the scatter round it
    bright: float = 0.3  # of a peak: the light above this gives its first place
    most_shift: float = 1.5  # pixels between a source and its peak's pixel
    longest_move: float = 0.5  # pixels in one step
    first_sources: int = 25  # whose median is the first PSF
    faintest_first: float = 0.05  # one of those, over the brightest

    best: float = 0.003  # no point counts as known better than this share of its peak
    misfit_factor: float = 3  # a point has no weight from so many times the typical misfit,
    misfit_margin: float = 0.02  # plus this
    pull_by_noise: float = 3  # a pixel pulls on the PSF by at most so many deviations,
    pull_by_model: float = 0.05  # plus this share of the model and the typical misfit's
    least_claim: float = 1e-3  # of its amplitude: what a source explains anywhere in its cut-out
    least_cover_for_change: float = 0.3  # the least weight that a pixel of the PSF counts as seen with, for its change
    least_cover_for_noise: float = 0.1  # and for its noise
    slope_stiffness: float = 0.05  # against a field's slope, in points
    curvature_stiffness: float = 0.5  # against its curvature, in points
    sky_side: int = 3  # reaches of the PSF: the least side of a block of sky
    pedestal_from: float = 0.9  # of the reach: further out, a PSF holds only its pedestal


_THRESHOLDS = _Thresholds()


class Points(NamedTuple):
    """What a field of points shows."""

    psfs: np.ndarray  # (*nodes, *sides), before any cleaning
    noise: np.ndarray  # the deviation of each of their pixels
    used: int  # how many points count
    error: float  # of the PSF, as a share of it
    grid_needed: Shape | None = None  # the nodes along each axis, if the points' shape changes over a plane


@dataclass
class _Source:
    """A peak, and its fit so far."""

    place: np.ndarray  # its window and pixel
    cutout: tuple[int | slice, ...]  # its index in the padded windows
    shares: np.ndarray  # of each node's PSF in the one at this place
    is_good: bool  # whether it may correct the PSF. Any other is only taken off the image
    shift: np.ndarray  # from that pixel
    model: np.ndarray  # its light in the cut-out
    amplitude: float = 0.0

    @property
    def claim(self) -> np.ndarray:
        """How strongly it claims the residual at each pixel, where its cut-out overlaps another's."""
        return abs(self.model) + np.float32(_THRESHOLDS.least_claim * self.amplitude)


class _Votes(NamedTuple):
    """The sources that may correct the PSF in one round, and what each counts for."""

    sources: list[_Source]
    weights: np.ndarray  # they sum to 1
    noises: np.ndarray  # the scatter round each, over its amplitude
    typical_misfit: float


def fit_points(view: View, positions: list[np.ndarray], size: Shape | None) -> Points:
    """Measure the PSF at each node of a grid, whose `positions` are given along each axis. `size` is the PSF's."""
    above_sky = light_above_sky(view)
    peaks, widths = survey_points(view, above_sky)
    wings = _THRESHOLDS.plane_wings if len(widths) == 2 else _THRESHOLDS.stack_wings
    reach = np.minimum(np.ceil(wings * widths), np.array(view.shape) // 2).astype(int)
    if size is not None:
        least_reach = np.minimum(reach, _THRESHOLDS.least_wings * widths).astype(int)
        reach = np.maximum(np.array(size) // 2, least_reach)
    fit = _Fit(view, above_sky, widths, reach, positions)
    fit.start(peaks)
    points = fit.improve()
    for _ in range(_THRESHOLDS.rounds - 1):
        fit.level_sky()
        points = fit.improve()
    return points._replace(grid_needed=grid_for(view, above_sky, peaks, widths))


class _Fit:
    """The PSFs, the sources, and the residual that is left when those are taken off the windows.

    The residual is padded by the PSF's `reach`, so that every cut-out lies inside it.
    """

    def __init__(
        self, view: View, above_sky: np.ndarray, widths: np.ndarray, reach: np.ndarray, positions: list[np.ndarray]
    ) -> None:
        self._view = view
        self._widths = widths
        self._reach = reach
        self._positions = positions
        self._nodes = tuple(map(len, positions))
        self._sources: list[_Source] = []

        margins = [(0, 0), *((margin, margin) for margin in reach)]
        self._residual = np.pad(above_sky * view.seen, margins)
        self._seen = np.pad(view.seen, margins)
        self._unpadded = (slice(None), *(slice(margin, margin + length) for margin, length in zip(reach, view.shape)))
        core_reach = np.minimum(np.ceil(_THRESHOLDS.core * widths).astype(int), reach)
        self._core = tuple(map(slice, reach - core_reach, reach + core_reach + 1))  # within a cut-out

        least_noise = max(
            _THRESHOLDS.least_noise_in_steps * view.step, _THRESHOLDS.least_noise_by_peak * float(above_sky.max())
        )
        # A lone point fits itself and leaves no residual, so the noise is also measured between neighbouring pixels.
        self._noise = deviation_about_zero(np.diff(above_sky)[view.seen[..., 1:]] / 2**0.5, least_noise)

    def start(self, peaks: Peaks) -> None:
        """Take the first PSF from the likeliest points, and fit the peaks with it, the brightest first."""
        tolerance = _THRESHOLDS.alike_in_field if prod(self._nodes) > 1 else _THRESHOLDS.alike
        is_alike = (abs(np.log(peaks.widths / self._widths)) <= tolerance).all(1)
        candidates = [self._source_at(place, is_good) for place, is_good in zip(peaks.places, is_alike.tolist())]
        affordable = _THRESHOLDS.most_pixels // prod(2 * self._reach + 1)
        most = min(max(affordable, _THRESHOLDS.fewest_sources), _THRESHOLDS.most_sources)
        first = [source for source in candidates if source.is_good][: min(most, _THRESHOLDS.first_sources)]
        if not first:
            raise UndeterminedError("its peaks differ too much in shape to be points")
        self._psfs = np.repeat(self._median_of(first)[None], prod(self._nodes), 0)

        heights = [self._residual[source.cutout][self._core].max() for source in candidates]
        for source, height in zip(candidates, heights):
            if len(self._sources) == most:
                break
            # A peak that brighter ones explain is one of their rings.
            is_unexplained = self._residual[source.cutout][*self._reach] > height / 2
            if is_unexplained or source is first[0]:
                self._sources.append(source)
                self._refit(source)

        for source, distances in zip(self._sources, _distances(self._sources, self._widths)):
            if np.sum(distances < _THRESHOLDS.apart) > 1:
                source.is_good = False

    def _source_at(self, place: np.ndarray, is_good: bool) -> _Source:
        """A source that is not fitted yet. A good one starts at the centre of its brightest light."""
        window = place[0]
        pixel = place[1:]
        cutout = (window, *map(slice, pixel, pixel + 2 * self._reach + 1))
        by_axis = map(hat_weights, self._positions, self._view.origins[window] + pixel)
        shares = reduce(np.multiply.outer, by_axis).ravel()
        shift = np.zeros(len(pixel))
        if is_good:
            core = self._residual[cutout][self._core]
            bright = (core - _THRESHOLDS.bright * core.max()).clip(0)
            if bright.any():
                shift = ndimage.center_of_mass(bright) - np.array(core.shape) // 2
                shift = np.clip(shift, -_THRESHOLDS.most_shift, _THRESHOLDS.most_shift)
        return _Source(place, cutout, shares, is_good, shift, model=np.zeros((), np.float32))

    def _median_of(self, sources: list[_Source]) -> np.ndarray:
        """The median of some sources' centred cut-outs, each with a peak of 1."""
        cutouts = [_shifted(self._residual[source.cutout], -source.shift) for source in sources]
        faintest = _THRESHOLDS.faintest_first * cutouts[0].max()
        psf = np.median([cutout / cutout[self._core].max() for cutout in cutouts if cutout.max() > faintest], 0)
        if len(sources) == 1:
            return psf
        # In a regular array of beads the neighbours are in every cut-out, so the PSF stops half way to them.
        spacing = np.median(np.sort(_distances(sources, np.ones(psf.ndim)))[:, 1])
        radius = max(spacing / 2, _THRESHOLDS.apart * self._widths[-1])
        return psf * (np.hypot(*offsets(psf.shape)[-2:]) < radius)

    def _refit(self, source: _Source) -> None:
        """Take one step of Gauss and Newton in a source's amplitude and place, and bring the residual up to date."""
        residual = self._residual[source.cutout]
        seen = self._seen[source.cutout]
        residual += source.model
        is_near = source.shares > 0
        psf = np.einsum("n,n...", np.float32(source.shares[is_near]), self._psfs[is_near])

        if source.amplitude:
            core = source.model[self._core] / source.amplitude
        else:
            core = _shifted(psf[self._core], source.shift)
        terms = np.array([core, *_changes_by_shift(core)])[:, seen[self._core]]
        amplitude, *moments = np.linalg.lstsq(terms.T, residual[self._core][seen[self._core]], None)[0]
        if amplitude > 0:
            move = np.divide(moments, amplitude).clip(-_THRESHOLDS.longest_move, _THRESHOLDS.longest_move)
            source.shift = (source.shift + move).clip(-_THRESHOLDS.most_shift, _THRESHOLDS.most_shift)

        unit_model = _shifted(psf, source.shift) * seen
        core = unit_model[self._core]
        source.amplitude = max(float((core * residual[self._core]).sum() / ((core * core).sum() + 1e-30)), 0.0)
        source.model = source.amplitude * unit_model
        residual -= source.model

    def level_sky(self) -> None:
        """Take what sky is left off the residual. The first sky held some of the points' haze."""
        view = self._view
        residual = self._residual[self._unpadded]
        side = max(SKY_SIDE, _THRESHOLDS.sky_side * self._reach[-1])
        residual -= sky_of(residual, view.seen, side, view.step) * view.seen

    def improve(self) -> Points:
        """Fit every source again, and correct the PSFs by weighted least squares on the good ones' residuals."""
        for source in self._sources:
            self._refit(source)
        votes = self._votes()
        pulls, cover = self._pulls(votes)
        effective_count = 1 / np.sum(votes.weights**2)
        stiffness = _stiffness(self._nodes) / effective_count
        shares = np.array([source.shares for source in votes.sources])
        inverse = np.linalg.inv((shares.T * votes.weights) @ shares + stiffness)
        pulls = pulls / np.maximum(cover, _THRESHOLDS.least_cover_for_change) - _over_nodes(stiffness, self._psfs)
        self._psfs = self._psfs + np.float32(_over_nodes(inverse, pulls))

        noise = float(np.sqrt(np.sum((votes.weights * votes.noises) ** 2)))
        node_variances = np.diag(inverse)  # over that of one PSF from all the points
        by_cover = np.maximum(cover, _THRESHOLDS.least_cover_for_noise) ** -0.5
        core = self._psfs.mean(0)[self._core]
        error = np.hypot(votes.typical_misfit / np.sqrt(effective_count), noise / np.sqrt(np.mean(core**2)))
        shape = (*self._nodes, *self._psfs.shape[1:])
        return Points(
            psfs=self._without_pedestals().reshape(shape),
            noise=np.multiply.outer(noise * np.sqrt(node_variances), by_cover).reshape(shape),
            used=int(np.count_nonzero(votes.weights)),
            error=float(error * np.sqrt(np.mean(node_variances))),
        )

    def _votes(self) -> _Votes:
        """Weigh the good sources by their noise, and by Tukey's biweight of their misfit."""
        sources = [
            source
            for source in self._sources
            if source.is_good
            and source.amplitude
            and self._seen[source.cutout][self._core].mean() > _THRESHOLDS.least_seen
        ]
        noises, misfits = np.array([self._noise_and_misfit(source) for source in sources]).reshape(-1, 2).T
        is_clear = noises < 1 / _THRESHOLDS.faintest
        if not is_clear.any():
            raise UndeterminedError("no isolated, unsaturated point stands clear of the noise")
        weights = is_clear / (noises**2 + _THRESHOLDS.best**2)
        typical_misfit = float(np.quantile(misfits, 0.5, weights=np.sqrt(weights), method="inverted_cdf"))
        most_misfit = _THRESHOLDS.misfit_factor * typical_misfit + _THRESHOLDS.misfit_margin
        weights *= np.clip(1 - (misfits / most_misfit) ** 2, 0, None) ** 2
        return _Votes(sources, weights / weights.sum(), noises, typical_misfit)

    def _noise_and_misfit(self, source: _Source) -> tuple[float, float]:
        """The scatter round a source as a share of its peak, and how far its core departs from the PSF beyond that."""
        residual = self._residual[source.cutout]
        seen = self._seen[source.cutout]
        stride = residual.size // _THRESHOLDS.noise_values + 1
        noise = deviation_about_zero(residual[seen][::stride], self._noise)
        excess = np.sum(residual[self._core] ** 2) - noise**2 * seen[self._core].sum()
        return noise / source.amplitude, np.sqrt(max(excess, 0) / np.sum(source.model[self._core] ** 2))

    def _pulls(self, votes: _Votes) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum of the centred residuals at each node, and the weight with which each pixel was seen."""
        # Where cut-outs overlap, each source explains only its share.
        claims = np.full_like(self._residual, 1e-30)
        for source, weight in zip(votes.sources, votes.weights):
            if weight:
                claims[source.cutout] += source.claim

        pulls = np.zeros_like(self._psfs)
        cover = np.zeros(self._psfs.shape[1:], np.float32)
        for source, weight, noise in zip(votes.sources, votes.weights, votes.noises):
            if not weight:
                continue
            # A faint neighbour, a galaxy or a hot pixel pulls no harder than noise might.
            by_noise = _THRESHOLDS.pull_by_noise * noise * source.amplitude
            limit = by_noise + (_THRESHOLDS.pull_by_model + votes.typical_misfit) * abs(source.model)
            claimed = np.clip(self._residual[source.cutout], -limit, limit) * source.claim / claims[source.cutout]
            change = _shifted(claimed, -source.shift) * np.float32(weight / source.amplitude)
            cover += np.float32(weight) * self._seen[source.cutout]
            for node in np.flatnonzero(source.shares):
                pulls[node] += np.float32(source.shares[node]) * change
        return pulls, cover

    def _without_pedestals(self) -> np.ndarray:
        """The PSFs less the level that faint neighbours leave, which shows far from the point in its plane of focus."""
        is_far = np.hypot(*offsets(self._psfs.shape[-2:])) > _THRESHOLDS.pedestal_from * self._reach[-2:].max()
        near_focus = [slice(max(middle - 1, 0), middle + 2) for middle in self._reach[:-2]]
        pedestals = [np.median(psf[(*near_focus, is_far)]) if is_far.any() else 0.0 for psf in self._psfs]
        return (self._psfs.T - pedestals).T


def _shifted(values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Move an array by a fraction of a pixel or two along each axis, with Lanczos's kernel."""
    distances = np.add.outer(shift, _TAP_PLACES)
    angles = np.pi * distances + 1e-10  # which spares the case of 0 / 0
    taps = np.sin(angles) * np.sin(angles / _LANCZOS_REACH) / angles**2 * (abs(distances) < _LANCZOS_REACH)
    taps = (taps / taps.sum(1, keepdims=True)).astype(values.dtype)
    for axis, length in enumerate(values.shape):
        values = _along(taps[axis][_tap_numbers(length)], values, axis)
    return values


def _changes_by_shift(values: np.ndarray) -> list[np.ndarray]:
    """How an array changes as it moves along each axis."""
    return [_along(_difference_matrix(length), values, axis) for axis, length in enumerate(values.shape)]


def _along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply a matrix along one axis. For a cut-out, that is several times as fast as a filter."""
    if axis == values.ndim - 1:
        return values @ matrix.T
    return (matrix @ values.swapaxes(axis, -2)).swapaxes(axis, -2)


@lru_cache
def _difference_matrix(length: int) -> np.ndarray:
    return np.negative(np.gradient(np.eye(length, dtype=np.float32), axis=0))


@lru_cache
def _tap_numbers(length: int) -> np.ndarray:
    """Which of the `_TAP_PLACES` each entry of a filter's matrix holds. The outermost, which are 0, fill the rest."""
    places = np.arange(length)
    return np.clip(places - places[:, None] - _TAP_PLACES[0], 0, len(_TAP_PLACES) - 1)


def _distances(sources: list[_Source], units: np.ndarray) -> np.ndarray:
    """The distance between each pair of sources, with a unit of so many pixels along each axis."""
    places = np.array([source.place for source in sources]) / np.array([1 / _WINDOWS_APART, *units])
    return np.linalg.norm(places[:, None] - places, axis=2)


def _over_nodes(matrix: np.ndarray, psfs: np.ndarray) -> np.ndarray:
    """Apply a matrix along the first axis of the nodes' PSFs."""
    return np.einsum("mn,n...->m...", matrix, psfs)


def _stiffness(nodes: Shape) -> np.ndarray:
    """The matrix of a penalty on a field's differences, by which nodes with few points follow their neighbours."""
    count = prod(nodes)
    impulses = np.eye(count).reshape(count, *nodes)
    total = np.zeros((count, count))
    for axis in range(1, impulses.ndim):
        for order, weight in ((1, _THRESHOLDS.slope_stiffness), (2, _THRESHOLDS.curvature_stiffness)):
            differences = np.diff(impulses, order, axis).reshape(count, -1)
            total += weight * differences @ differences.T
    return total
