"""The PSF from stars or beads.

Every peak is fitted by the PSF so far and taken off the image, so that neighbours do not spoil each other's wings. What
is left round the good ones then corrects the PSF. A field is the same fit, with a PSF at each node.

While it is fitted, a PSF has a peak of about 1, so a source's amplitude is about the height of its peak. A width is one
at half maximum.
"""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from ...arrays.types import Shape
from ...backends.terms import spread
from ...model.field import hat_weights
from ...model.psfs import offsets
from ..finding import UndeterminedError
from .cutouts import add_at, as_rows, boxes_of, shifted, slopes_of
from .peaks import NO_POINTS, SKY_SIDE, Peaks, deviation_about_zero, deviations_of_rows, sky_of, survey_points
from .variation import grid_for
from .view import View

_WINDOWS_APART = 1e6  # pixels: further than any two places in one window
_BATCH_PIXELS = 1 << 17  # of the cut-outs that are worked on together, so that they stay in a core's cache
_RIDGE = 1e-12  # of a fit's trace, which lets one with too few pixels be solved


class _Thresholds(NamedTuple):
    """Which points count, how much, and how far. All were set by hand."""

    rounds: int = 5  # at most
    settled: float = 0.01  # a round is the last if it changes the PSF by less than this share of it,
    settled_in_noise: float = 0.5  # and than this share of its noise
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
    step_values: int = 100_000  # likewise, of the steps between neighbouring pixels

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


class _Sources(NamedTuple):
    """Peaks and their fits so far. Each array has a row for each, and is changed in place."""

    places: np.ndarray  # its window and pixel, which is also where its cut-out starts in the padded windows
    shares: np.ndarray  # of each node's PSF in the one at this place
    is_good: np.ndarray  # whether it may correct the PSF. Any other is only taken off the image
    shifts: np.ndarray  # from that pixel
    amplitudes: np.ndarray
    models: np.ndarray  # its light in the cut-out
    seen: np.ndarray  # which pixels of the cut-out are

    def at(self, rows: slice | np.ndarray) -> "_Sources":
        """Some of them. Those of a slice share their memory with these."""
        return _Sources._make(column[rows] for column in self)


class _Votes(NamedTuple):
    """The sources that may correct the PSF in one round, and what each counts for."""

    voters: np.ndarray  # their numbers
    weights: np.ndarray  # they sum to 1
    noises: np.ndarray  # the scatter round each, over its amplitude
    typical_misfit: float


def fit_points(view: View, above_sky: np.ndarray, positions: list[np.ndarray], size: Shape | None) -> Points:
    """Measure the PSF at each node of a grid, whose `positions` are given along each axis. `size` is the PSF's."""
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
        earlier = points
        points = fit.improve()
        if _is_settled(earlier, points):
            break
    return points._replace(grid_needed=grid_for(view, above_sky, peaks, widths))


def _is_settled(earlier: Points, points: Points) -> bool:
    """Whether a round has changed so little that more would not matter."""
    by_size = _THRESHOLDS.settled**2 * np.sum(points.psfs**2)
    by_noise = _THRESHOLDS.settled_in_noise**2 * np.sum(points.noise**2)
    return bool(np.sum((points.psfs - earlier.psfs) ** 2) < min(by_size, by_noise))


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
        self._shape = tuple((2 * reach + 1).tolist())  # of a cut-out
        self._batches: list[_Sources] = []  # the sources, in the order of their fits

        self._unpadded = (slice(None), *(slice(margin, margin + length) for margin, length in zip(reach, view.shape)))
        padded_shape = (len(above_sky), *(view.shape + 2 * reach))
        self._residual = np.zeros(padded_shape, np.float32)
        np.multiply(above_sky, view.seen, out=self._residual[self._unpadded])
        self._seen = np.zeros(padded_shape, bool)
        self._seen[self._unpadded] = view.seen
        self._claims = np.zeros(padded_shape, np.float32)
        self._residual_boxes = boxes_of(self._residual, self._shape)
        self._claim_boxes = boxes_of(self._claims, self._shape)
        self._core_reach = np.minimum(np.ceil(_THRESHOLDS.core * widths).astype(int), reach)
        self._core = tuple(map(slice, reach - self._core_reach, reach + self._core_reach + 1))  # within a cut-out

        least_noise = max(
            _THRESHOLDS.least_noise_in_steps * view.step, _THRESHOLDS.least_noise_by_peak * float(above_sky.max())
        )
        # A lone point fits itself and leaves no residual, so the noise is also measured between neighbouring pixels.
        self._noise = deviation_about_zero(_neighbour_steps(above_sky, view.seen) / 2**0.5, least_noise)

    def start(self, peaks: Peaks) -> None:
        """Take the first PSF from the likeliest points, and fit the peaks with it, the brightest first."""
        tolerance = _THRESHOLDS.alike_in_field if prod(self._nodes) > 1 else _THRESHOLDS.alike
        is_alike = (abs(np.log(peaks.widths / self._widths)) <= tolerance).all(1)
        affordable = _THRESHOLDS.most_pixels // prod(self._shape)
        most = min(max(affordable, _THRESHOLDS.fewest_sources), _THRESHOLDS.most_sources)
        first = np.flatnonzero(is_alike)[: min(most, _THRESHOLDS.first_sources)]
        if not len(first):
            raise UndeterminedError("its peaks differ too much in shape to be points")
        cores = self._residual_boxes[*peaks.places.T, *self._core]
        shifts = _centres_of(cores) * is_alike[:, None]
        self._psfs = np.repeat(self._median_of(peaks.places[first], shifts[first])[None], prod(self._nodes), 0)

        least_heights = as_rows(cores).max(1) / 2
        least_heights[first[0]] = -np.inf
        self._admit_in_turn(peaks.places, is_alike, shifts, least_heights, most)
        neighbours = np.sum(_distances(self._sources.places, self._widths) < _THRESHOLDS.apart, 1) - 1
        self._sources.is_good[neighbours > 0] = False

    def _admit_in_turn(
        self, places: np.ndarray, is_good: np.ndarray, shifts: np.ndarray, least_heights: np.ndarray, most: int
    ) -> None:
        """Make sources of at most so many peaks. One that brighter ones leave under its least height is their ring."""
        self._sources = _Sources(
            places=np.zeros((most, 1 + len(self._shape)), int),
            shares=np.zeros((most, len(self._psfs))),
            is_good=np.zeros(most, bool),
            shifts=np.zeros((most, len(self._shape))),
            amplitudes=np.zeros(most),
            models=np.zeros((most, *self._shape), np.float32),
            seen=np.zeros((most, *self._shape), bool),
        )
        count = 0
        waiting = np.arange(len(places))
        while len(waiting) and count < most:
            considered, waiting = np.split(waiting, [most - count])
            for turn in self._in_turns(places[considered]):
                numbers = considered[turn]
                numbers = numbers[self._residual_boxes[*places[numbers].T, *self._reach] > least_heights[numbers]]
                self._admit(slice(count, count + len(numbers)), places[numbers], is_good[numbers], shifts[numbers])
                count += len(numbers)
        self._sources = self._sources.at(slice(count))

    def _admit(self, rows: slice, places: np.ndarray, is_good: np.ndarray, shifts: np.ndarray) -> None:
        """Enter some peaks as a batch of sources, and take them off the residual."""
        if not len(places):
            return
        batch = self._sources.at(rows)
        batch.places[:] = places
        batch.shares[:] = self._shares_at(places)
        batch.is_good[:] = is_good
        batch.shifts[:] = shifts
        batch.seen[:] = boxes_of(self._seen, self._shape)[*places.T]
        self._refit(batch)
        self._batches.append(batch)

    def _shares_at(self, places: np.ndarray) -> np.ndarray:
        """The share of each node's PSF in the one at each place, as (places, nodes)."""
        pixels = self._view.origins[places[:, 0]] + places[:, 1:]
        shares = np.ones((len(places), 1))
        for positions, along_axis in zip(self._positions, pixels.T):
            shares = as_rows(shares[:, :, None] * hat_weights(positions, along_axis).T[:, None])
        return shares

    def _median_of(self, places: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The median of some sources' centred cut-outs, each with a peak of 1."""
        cutouts = shifted(self._residual_boxes[*places.T], -shifts)
        highest = as_rows(cutouts).max(1)
        cutouts = cutouts[highest > _THRESHOLDS.faintest_first * highest[0]]
        by_pixel = np.divide(as_rows(cutouts).T, as_rows(cutouts[:, *self._core]).max(1), order="C")
        by_pixel.sort()  # several times as fast as `np.median`
        psf = by_pixel[:, [(len(cutouts) - 1) // 2, len(cutouts) // 2]].mean(1).reshape(self._shape)
        if len(places) == 1:
            return psf
        # In a regular array of beads the neighbours are in every cut-out, so the PSF stops half way to them.
        spacing = np.median(np.sort(_distances(places, np.ones(psf.ndim)))[:, 1])
        radius = max(spacing / 2, _THRESHOLDS.apart * self._widths[-1])
        return psf * (np.hypot(*offsets(psf.shape)[-2:]) < radius)

    def _in_turns(self, places: np.ndarray) -> Iterator[np.ndarray]:
        """The numbers of peaks that can be fitted at once. Each follows all the earlier ones that reach its core."""
        is_near = np.tri(len(places), k=-1, dtype=bool)
        for coordinates, reach in zip(places.T, (0, *(self._reach + self._core_reach))):
            is_near &= abs(coordinates[:, None] - coordinates) <= reach
        later, earlier = np.nonzero(is_near)
        is_waiting = np.ones(len(places), bool)
        while is_waiting.any():
            is_ready = is_waiting.copy()
            is_ready[later[is_waiting[earlier]]] = False
            is_waiting &= ~is_ready
            yield from self._in_batches(np.flatnonzero(is_ready))

    def _in_batches(self, numbers: np.ndarray) -> list[np.ndarray]:
        size = max(_BATCH_PIXELS // prod(self._shape), 1)
        return [numbers[start : start + size] for start in range(0, len(numbers), size)]

    def _refit(self, batch: _Sources) -> None:
        """Take a step of Gauss and Newton in some sources' amplitudes and places, and bring the residual up to date."""
        psfs = self._psfs_for(batch.shares)
        cores = batch.models[:, *self._core]
        light = self._residual_boxes[*batch.places.T, *self._core] + cores
        is_new = batch.amplitudes == 0
        if is_new.any():
            cores = np.where(_by_source(is_new, cores), shifted(psfs[:, *self._core], batch.shifts), cores)
        shifts = batch.shifts + _moves(cores, light, batch.seen[:, *self._core])
        batch.shifts[:] = shifts.clip(-_THRESHOLDS.most_shift, _THRESHOLDS.most_shift)

        models = shifted(psfs, batch.shifts)
        models *= batch.seen
        cores = models[:, *self._core]
        batch.amplitudes[:] = (_sums(cores * light) / (_sums(cores * cores) + 1e-30)).clip(0)
        models *= _by_source(batch.amplitudes, models)
        add_at(self._residual, batch.places, np.subtract(batch.models, models, out=batch.models))
        batch.models[:] = models

    def _psfs_for(self, shares: np.ndarray) -> np.ndarray:
        """The PSF under each row of the nodes' shares, or the one that serves all."""
        if len(self._psfs) == 1:
            return self._psfs
        is_near = shares.any(0)
        return _over_nodes(shares[:, is_near].astype(np.float32), self._psfs[is_near])

    def level_sky(self) -> None:
        """Take what sky is left off the residual. The first sky held some of the points' haze."""
        view = self._view
        residual = self._residual[self._unpadded]
        side = max(SKY_SIDE, _THRESHOLDS.sky_side * self._reach[-1])
        residual -= sky_of(residual, view.seen, side, view.step)
        if not view.seen.all():
            residual *= view.seen

    def improve(self) -> Points:
        """Fit every source again, and correct the PSFs by weighted least squares on the good ones' residuals."""
        for batch in self._batches:
            self._refit(batch)
        votes = self._votes()
        pulls, cover = self._pulls(votes)
        effective_count = 1 / np.sum(votes.weights**2)
        stiffness = _stiffness(self._nodes) / effective_count
        shares = self._sources.shares[votes.voters]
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
        sources = self._sources
        seen_share = as_rows(sources.seen[:, *self._core]).mean(1)
        voters = np.flatnonzero(sources.is_good & (sources.amplitudes > 0) & (seen_share > _THRESHOLDS.least_seen))
        if not len(voters):
            raise UndeterminedError(NO_POINTS)
        noises, misfits = self._noises_and_misfits(voters)
        is_clear = noises < 1 / _THRESHOLDS.faintest
        if not is_clear.any():
            raise UndeterminedError(NO_POINTS)
        weights = is_clear / (noises**2 + _THRESHOLDS.best**2)
        typical_misfit = float(np.quantile(misfits, 0.5, weights=np.sqrt(weights), method="inverted_cdf"))
        most_misfit = _THRESHOLDS.misfit_factor * typical_misfit + _THRESHOLDS.misfit_margin
        weights *= np.clip(1 - (misfits / most_misfit) ** 2, 0, None) ** 2
        return _Votes(voters, weights / weights.sum(), noises, typical_misfit)

    def _noises_and_misfits(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scatter round each source as a share of its peak, and how far its core departs from the PSF beyond it."""
        places = self._sources.places[numbers]
        size = prod(self._shape)
        pixels = np.unravel_index(np.arange(0, size, size // _THRESHOLDS.noise_values + 1), self._shape)
        steps = np.ravel_multi_index((0, *pixels), self._residual.shape)
        sample = np.ravel_multi_index(tuple(places.T), self._residual.shape)[:, None] + steps
        noises = deviations_of_rows(self._residual.take(sample), self._seen.take(sample), self._noise)

        energies = _sums(self._residual_boxes[*places.T, *self._core] ** 2)
        excesses = energies - noises**2 * _sums(self._sources.seen[:, *self._core][numbers])
        misfits = np.sqrt(excesses.clip(0) / _sums(self._sources.models[:, *self._core][numbers] ** 2))
        return noises / self._sources.amplitudes[numbers], misfits

    def _pulls(self, votes: _Votes) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum of the centred residuals at each node, and the weight with which each pixel was seen."""
        batches = self._in_batches(np.flatnonzero(votes.weights))
        # Where cut-outs overlap, each source explains only its share.
        self._claims[self._unpadded] = 0
        for batch in batches:
            voters = self._sources.at(_as_index(votes.voters[batch]))
            add_at(self._claims, voters.places, _as_claims(abs(voters.models), voters.amplitudes))

        pulls = np.zeros_like(self._psfs)
        cover = np.zeros(self._shape, np.float32)
        for batch in batches:
            voters = self._sources.at(_as_index(votes.voters[batch]))
            weights = votes.weights[batch]
            changes = shifted(self._claimed(voters, votes.noises[batch], votes.typical_misfit), -voters.shifts)
            by_node = voters.shares.T * (weights / voters.amplitudes)
            for node in np.flatnonzero(by_node.any(1)):
                pulls[node] += _weighted_sum(by_node[node], changes)
            cover += _weighted_sum(weights, voters.seen)
        return pulls, cover

    def _claimed(self, voters: _Sources, noises: np.ndarray, typical_misfit: float) -> np.ndarray:
        """Some sources' shares of the residual. A faint neighbour or a hot pixel pulls no harder than noise might."""
        magnitudes = abs(voters.models)
        limits = (_THRESHOLDS.pull_by_model + typical_misfit) * magnitudes
        limits += _by_source(_THRESHOLDS.pull_by_noise * noises * voters.amplitudes, limits)
        claimed = self._residual_boxes[*voters.places.T]
        np.minimum(claimed, limits, out=claimed)
        np.maximum(claimed, np.negative(limits, out=limits), out=claimed)
        claimed *= _as_claims(magnitudes, voters.amplitudes)
        claimed /= self._claim_boxes[*voters.places.T]
        return claimed

    def _without_pedestals(self) -> np.ndarray:
        """The PSFs less the level that faint neighbours leave, which shows far from the point in its plane of focus."""
        is_far = np.hypot(*offsets(self._psfs.shape[-2:])) > _THRESHOLDS.pedestal_from * self._reach[-2:].max()
        near_focus = [slice(max(middle - 1, 0), middle + 2) for middle in self._reach[:-2]]
        pedestals = [np.median(psf[(*near_focus, is_far)]) if is_far.any() else 0.0 for psf in self._psfs]
        return (self._psfs.T - pedestals).T


def _neighbour_steps(windows: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The steps to the seen pixels from those before them in their rows, of which only a sample is taken if many."""
    width = windows.shape[-1]
    rows = slice(None, None, windows.size // _THRESHOLDS.step_values + 1)
    return np.diff(windows.reshape(-1, width)[rows])[seen.reshape(-1, width)[rows, 1:]]


def _centres_of(cores: np.ndarray) -> np.ndarray:
    """How far the centre of each core's brightest light is from its middle pixel, as (cores, axes)."""
    light = as_rows(cores)
    bright = (light - _THRESHOLDS.bright * light.max(1, keepdims=True)).clip(0)
    places = as_rows(np.array(np.broadcast_arrays(*offsets(cores.shape[1:])), float))
    centres = np.einsum("sp,ap->sa", bright, places) / (bright.sum(1, float, keepdims=True) + 1e-300)
    return centres.clip(-_THRESHOLDS.most_shift, _THRESHOLDS.most_shift)


def _moves(cores: np.ndarray, light: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The shift by which each model's core would best fit the light that is seen, to first order, as (cores, axes)."""
    rows = as_rows(cores)
    terms = np.concatenate([rows[:, None], slopes_of(cores)], 1, dtype=float) * as_rows(seen)[:, None]
    normal = terms @ terms.swapaxes(1, 2)
    normal += (_RIDGE * np.trace(normal, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(cores.ndim)
    factors = np.linalg.solve(normal, terms @ as_rows(light)[..., None])[..., 0]
    scales = factors[:, :1]
    moves = -factors[:, 1:] / np.where(scales > 0, scales, np.inf)
    return moves.clip(-_THRESHOLDS.longest_move, _THRESHOLDS.longest_move)


def _as_claims(magnitudes: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Turn the magnitudes of sources' models, in place, into how strongly they claim the residual at each pixel."""
    magnitudes += _by_source(_THRESHOLDS.least_claim * amplitudes + 1e-30, magnitudes)
    return magnitudes


def _as_index(numbers: np.ndarray) -> slice | np.ndarray:
    """Rising numbers as a slice if they have no gap, which spares a copy."""
    return slice(numbers[0], numbers[-1] + 1) if numbers[-1] - numbers[0] < len(numbers) else numbers


def _sums(cutouts: np.ndarray) -> np.ndarray:
    return as_rows(cutouts).sum(1)


def _weighted_sum(weights: np.ndarray, cutouts: np.ndarray) -> np.ndarray:
    return np.einsum("s,s...", weights.astype(np.float32), cutouts)


def _by_source(numbers: np.ndarray, cutouts: np.ndarray) -> np.ndarray:
    """A number for each source, in the type of their cut-outs and shaped to broadcast over them."""
    return np.asarray(spread(numbers.astype(cutouts.dtype), cutouts))


def _distances(places: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The distance between each pair of places, with a unit of so many pixels along each axis."""
    by_axis = (places / np.array([1 / _WINDOWS_APART, *units])).T
    return np.sqrt(sum((coordinates[:, None] - coordinates) ** 2 for coordinates in by_axis))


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
