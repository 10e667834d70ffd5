"""Find where a frame lies on the reference's grid, and whether it shows the same scene.

Each is first blurred by the other's PSF, which makes them alike. The peak of their correlation gives a rough shift.
Robust Gauss-Newton steps (Lucas and Kanade, 1981) then fit the shift and a small turn, on the whole of a binned image
and then on patches with ever smaller bins.
"""

from collections.abc import Callable, Iterator
from itertools import product
from math import ceil, cos, pi, prod, radians, sin
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..arrays.types import Shape
from ..estimation.sample import NORMAL_MEDIAN
from .frame import Frame
from .photometry import Photometry, photometry_of
from .placement import Box, Placement, middle_of
from .views import View, alike, view_of


class Thresholds(NamedTuple):
    """All were set by hand. Lengths are in cells unless their comment says otherwise, and tuples are by rank."""

    thumbnail: tuple[int, ...] = (4096, 256, 48)  # the longest side on which a whole frame is compared
    patch: tuple[int, ...] = (2048, 128, 40)  # the side of each patch at finer scales
    patches: tuple[int, ...] = (3, 3, 2)  # along each axis
    finer: int = 4  # the factor between scales
    smoothing: float = 1.0  # the deviation of a Gaussian
    coarse_smoothing: float = 3.0  # with which a fit begins, once one without it has failed
    background: float = 4.0  # the deviation of the mean that is taken off, in those of the smoothing
    sure: float = 0.9  # the `Photometry.agreement` from which no other start is tried
    significance: float = 5.0  # of the correlation's peak, in deviations of the rest
    clear: float = 2.0  # deviations of the noise: with so much detail, a fit can start without such a peak
    better: float = 0.05  # agreement that a later start must gain
    turns: tuple[float, ...] = (0, 3, -3, 6, -6)  # degrees, from which further fits start
    most_points: int = 16_000  # that are fitted
    steps: int = 12  # of the fit, at most
    settled: float = 0.005  # a step that moves no point further ends it
    model_error: float = 0.15  # of the detail nearby, which counts as noise
    empty: float = 1.3  # deviations of the noise: a place with less detail may show nothing
    weight_of_empty: float = 0.05
    outlying: float = 3.0  # in deviations: a residual of this size has half the weight
    evident_turn: float = 40.0  # χ² of the four parameters of a turn, a zoom and a shear, from which they count
    negligible_turn: float = 0.1  # pixels at the corners


THRESHOLDS = Thresholds()


class Match(NamedTuple):
    placement: Placement
    photometry: Photometry


class _Scale(NamedTuple):
    """The reference at one binning."""

    cell: Shape
    boxes: list[Box]  # in cells
    views: list[View]


class _Points(NamedTuple):
    """What is compared in one patch. Both images are band-passed."""

    places: np.ndarray  # in cells of the patch: [points, axes]
    origin: np.ndarray  # of the patch
    reference: np.ndarray
    slopes: np.ndarray  # of the reference: [points, axes]
    weights: np.ndarray
    detail: np.ndarray  # the reference's magnitude nearby
    spline: np.ndarray  # the frame's coefficients
    others: np.ndarray  # the frame's weights, and its slope along each axis


class Reference:
    """The frame that the others are laid on."""

    def __init__(self, frame: Frame) -> None:
        self._shape = frame.shape
        same = Placement.shift(np.zeros(len(frame.shape)))
        self._scales = [
            _Scale(cell, boxes, [view_of(frame, same, box, cell) for box in boxes])
            for cell, boxes in _layouts(frame.shape)
        ]
        self._frame = frame

    def match(self, frame: Frame, stated: Placement | None) -> Match | None:
        """Where a frame lies and how bright it is; or None if it shows something else. Its file may state its place."""
        stated = stated or Placement.shift(np.zeros(len(self._shape)))
        stated = stated.as_shift_over(self._shape, THRESHOLDS.negligible_turn)
        is_guessed = any(each.finding and each.finding.kind != "refined" for each in (self._frame, frame))
        cell, [box], [view] = self._scales[0]
        best = None
        for placement in self._attempts(frame, stated):
            if best and placement.distance_from(best.placement, self._shape) < max(cell) / 2:
                break
            other = view_of(frame, placement, box, cell)
            photometry = photometry_of(self._frame, view, frame, other, cell)
            if photometry is None and is_guessed:  # a wrong PSF is no reason to leave it out, since that is refitted
                photometry = photometry_of(self._frame, view, frame, other, cell, THRESHOLDS.coarse_smoothing)
                photometry = photometry and photometry._replace(agreement=0.0)
            if photometry and (best is None or photometry.agreement > best.photometry.agreement + THRESHOLDS.better):
                best = Match(placement, photometry)
            if best and best.photometry.agreement >= THRESHOLDS.sure:
                break
        if best is None or len(self._scales) == 1:
            return best
        placement = best.placement
        for scale in self._scales[1:]:
            placement = self._refined(frame, placement, scale, (THRESHOLDS.smoothing,))
        return best._replace(placement=placement)

    def _attempts(self, frame: Frame, stated: Placement) -> Iterator[Placement]:
        """Placements that were fitted to the thumbnails from ever less likely starts.

        If those do not correlate, the first starts as it was stated. It stays there if they are too noisy to fit.
        """
        thumbnails = self._scales[0]
        rough = self._roughly(frame, stated, _tamed) or self._roughly(frame, stated, _detail_of)
        if rough is None and not _shows_detail(thumbnails.views[0]):
            yield stated
        else:
            yield self._refined(frame, rough or stated, thumbnails, (THRESHOLDS.smoothing,))
        for turn in THRESHOLDS.turns if len(self._shape) > 1 else ():
            if turn:
                rough = self._roughly(frame, stated.after(self._turned(turn)), _tamed)
            if rough is not None:
                yield self._refined(frame, rough, thumbnails, (THRESHOLDS.coarse_smoothing, THRESHOLDS.smoothing))

    def _turned(self, degrees: float) -> Placement:
        matrix = np.eye(len(self._shape))
        if degrees:
            angle = radians(degrees)
            matrix[-2:, -2:] = [[cos(angle), -sin(angle)], [sin(angle), cos(angle)]]
        return Placement.about(middle_of(self._shape), matrix)

    def _roughly(self, frame: Frame, placement: Placement, features: Callable[[View], np.ndarray]) -> Placement | None:
        """The placement moved to where the thumbnails' features correlate best; or None if there is no clear peak."""
        cell, [box], [view] = self._scales[0]
        other = view_of(frame, placement, box, cell)
        one = features(view.under(other.psf, 1.0))
        two = features(other.under(view.psf, 1.0))
        overlap = signal.correlate(other.weights, view.weights, method="fft")
        is_tried = overlap > overlap.max() / 4
        if not is_tried.any():
            return None
        scores = signal.correlate(two, one, method="fft") / np.sqrt(np.maximum(overlap, 1))
        if not scores[is_tried].max() > THRESHOLDS.significance * np.median(abs(scores[is_tried])) / NORMAL_MEDIAN:
            return None
        peak = np.unravel_index(np.where(is_tried, scores, -np.inf).argmax(), scores.shape)
        return placement.as_read.after(Placement.shift((np.array(peak) - one.shape + 1) * cell))

    def _refined(self, frame: Frame, placement: Placement, scale: _Scale, smoothings: tuple[float, ...]) -> Placement:
        """Fit the placement at one scale. It becomes more than a shift only if the data call for that."""
        others = [view_of(frame, placement, box, scale.cell) for box in scale.boxes]
        sides = np.array(scale.cell)
        in_pixels = Placement(np.diag(sides).astype(float), (sides - 1) / 2)
        middle = in_pixels.inverse().of(middle_of(self._shape))
        change = Placement.shift(others[0].fraction)
        for smoothing in smoothings:
            budget = THRESHOLDS.most_points // len(others)
            patches = [_points(*patch, smoothing, budget) for patch in zip(scale.boxes, scale.views, others)]
            change, evidence = _fitted(patches, change, middle, smoothing, may_turn=len(sides) > 1)
        if evidence < THRESHOLDS.evident_turn and len(sides) > 1:
            change, _ = _fitted(patches, Placement.shift(change.of(middle) - middle), middle, smoothing, may_turn=False)
        change = in_pixels.after(change).after(in_pixels.inverse()).as_shift_over(self._shape, 1e-6)
        return placement.as_read.after(change).as_shift_over(self._shape, THRESHOLDS.negligible_turn)


def _layouts(shape: Shape) -> Iterator[tuple[Shape, list[Box]]]:
    """Each scale's cell, and its boxes in those cells. The first is the whole frame, and the last has single pixels."""
    rank = len(shape)
    longest = THRESHOLDS.thumbnail[rank - 1]
    cell = tuple(ceil(n / longest) for n in shape)
    yield cell, [tuple(range(n // side) for n, side in zip(shape, cell))]
    while max(cell) > 1:
        cell = tuple(max(side // THRESHOLDS.finer, 1) for side in cell)
        by_axis = []
        for cells in (n // side for n, side in zip(shape, cell)):
            side = min(THRESHOLDS.patch[rank - 1], cells)
            count = min(THRESHOLDS.patches[rank - 1], cells // side)
            starts = ((2 * number + 1) * cells // (2 * count) - side // 2 for number in range(count))
            by_axis.append([range(start, start + side) for start in starts])
        yield cell, list(product(*by_axis))


def _band_passed(view: View, deviation: float) -> np.ndarray:
    """The mean of the channels, less its local mean."""
    grey = view.values.mean(0)
    weights = view.weights + 1e-3
    return grey - ndimage.gaussian_filter(grey * weights, deviation, truncate=2.5) / ndimage.gaussian_filter(
        weights, deviation, truncate=2.5
    )


def _detail_of(view: View) -> np.ndarray:
    return _band_passed(view, 3.0) * view.weights


def _shows_detail(view: View) -> bool:
    """Whether its fine detail is on the whole well above its noise."""
    smooth = view.under(view.psf, THRESHOLDS.smoothing)
    return bool(np.sum(_detail_of(smooth) ** 2) > THRESHOLDS.clear**2 * smooth.noise.mean() * smooth.weights.sum())


def _tamed(view: View) -> np.ndarray:
    """Its fine detail, levelled wherever that stands out of the noise, so that no one bright thing decides.

    Levelling lowers the stars but not the troughs round them, so the mean that this leaves is taken off again.
    """
    detail = _detail_of(view)
    energy = ndimage.gaussian_filter(detail**2, 4.0, truncate=2.5)
    levelled = detail / np.sqrt(energy + 4 * view.noise.mean())
    return _band_passed(view._replace(values=levelled[None]), 6.0) * view.weights


def _points(box: Box, view: View, other: View, smoothing: float, most: int) -> _Points:
    """Make a patch of the reference and of the frame ready for the fit, at so many points at most."""
    one, two = alike(view, other, smoothing)
    reference = _band_passed(one, THRESHOLDS.background * smoothing)
    frame = _band_passed(two, THRESHOLDS.background * smoothing)
    stride = max(ceil((reference.size / most) ** (1 / reference.ndim)), int(smoothing))
    lattice = (slice(None, None, stride),) * reference.ndim
    places = np.indices(reference.shape)[:, *lattice].reshape(reference.ndim, -1).T
    detail = ndimage.uniform_filter(abs(reference), 5)[lattice].ravel()
    # An empty sky would add only its noise to the fit.
    noise = THRESHOLDS.empty**2 * one.noise.mean() / len(one.noise)
    is_scene = np.maximum(1 - noise / (detail**2 + 1e-20), THRESHOLDS.weight_of_empty)
    return _Points(
        places=places,
        origin=np.array([run.start for run in box]),
        reference=reference[lattice].ravel(),
        slopes=np.transpose([slope[lattice].ravel() for slope in _slopes(reference)]),
        weights=one.weights[lattice].ravel() * is_scene,
        detail=detail,
        spline=ndimage.spline_filter(frame, output=np.float32, mode="nearest"),
        others=np.array([two.weights, *_slopes(frame)]),
    )


def _slopes(image: np.ndarray) -> list[np.ndarray]:
    return [np.gradient(image, axis=axis) if n > 1 else 0 * image for axis, n in enumerate(image.shape)]


def _fitted(
    patches: list[_Points], change: Placement, middle: np.ndarray, smoothing: float, may_turn: bool
) -> tuple[Placement, float]:
    """The placement in cells under which the patches agree best, and the χ² of its departure from a shift."""
    rank = len(middle)
    from_middle = np.concatenate([patch.places + patch.origin - middle for patch in patches])
    reach = max(abs(from_middle[:, -2:]).max(), 1)
    reference, slopes, own_weights, detail = (
        np.concatenate([getattr(patch, name) for patch in patches])
        for name in ("reference", "slopes", "weights", "detail")
    )

    def by_parameter(slopes: np.ndarray) -> np.ndarray:
        """How the image changes with the shift, and with each entry of the matrix across the last two axes."""
        with_matrix = np.einsum("pi,pj->pij", slopes[:, -2:], from_middle[:, -2:] / reach).reshape(len(slopes), -1)
        return np.hstack([slopes, with_matrix]) if may_turn else slopes

    jacobian = by_parameter(slopes)
    weights = own_weights
    evidence = 0.0
    for _ in range(THRESHOLDS.steps):
        values, seen, *own_slopes = np.hstack([_sampled(patch, change) for patch in patches])
        is_seen = own_weights * seen
        if not (is_seen * reference * values).sum() > 0:
            break
        weights = np.minimum(weights, is_seen)
        gain = np.sqrt(np.sum(weights * reference**2) / (np.sum(weights * values**2) + 1e-20))
        residual = reference - gain * values
        usual = np.median(abs(residual[is_seen > 0])) / NORMAL_MEDIAN
        variance = usual**2 + (THRESHOLDS.model_error * detail) ** 2 + 1e-20
        weights = is_seen / (1 + residual**2 / (THRESHOLDS.outlying**2 * variance))
        weighted = jacobian * (weights / variance)[:, None]
        # The two images' noises are independent, so their slopes' product holds none. Each image's own would.
        curvature = np.einsum("pi,pj", weighted, by_parameter(gain * np.transpose(own_slopes)))
        with_noise = np.einsum("pi,pj", weighted, jacobian)
        inverse = np.linalg.pinv((curvature + curvature.T) / 2 + 0.05 * with_noise, 1e-6)
        step = inverse @ np.einsum("pi,p", weighted, residual)
        step *= min(1, smoothing / (abs(step).max() + 1e-20))
        matrix = change.matrix.copy()
        if may_turn:
            matrix[-2:, -2:] += step[rank:].reshape(2, 2) / reach
            departure = reach * (matrix - np.eye(rank))[-2:, -2:].ravel()
            covariance = (inverse @ with_noise @ inverse)[rank:, rank:] * _points_alike(patches[0], smoothing)
            evidence = float(departure @ np.linalg.pinv(covariance) @ departure)
        change = Placement(matrix, change.of(middle) + step[:rank] - matrix @ middle)
        if abs(step).max() < THRESHOLDS.settled * smoothing**2:
            break
    return change, evidence


def _points_alike(patch: _Points, smoothing: float) -> float:
    """About how many points share their noise, once it is smoothed and blurred."""
    density = len(patch.places) / prod(patch.spline.shape)
    return max(density * (4 * pi * (smoothing**2 + 1)) ** (patch.spline.ndim / 2), 1)


def _sampled(patch: _Points, change: Placement) -> np.ndarray:
    """A row each for the frame's values, its weights and its slopes, at a patch's points."""
    places = (change.of(patch.places + patch.origin) - patch.origin).T
    values = ndimage.map_coordinates(patch.spline, places, prefilter=False, mode="nearest")
    nearest = np.round(places).astype(int)
    is_inside = ((nearest >= 0) & (nearest < np.array(patch.spline.shape)[:, None])).all(0)
    flat = np.ravel_multi_index(tuple(nearest), patch.spline.shape, "clip")
    return np.vstack([values, patch.others.reshape(len(patch.others), -1)[:, flat] * is_inside])
