"""Measure a frame's exposure and background against the reference, and tell whether it shows the same scene."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays.types import Shape
from ..estimation.sample import NORMAL_MEDIAN
from .frame import Frame
from .placement import Box
from .views import View, alike, units_of


class Thresholds(NamedTuple):
    """All were set by hand."""

    smoothing: float = 1.5  # cells
    background: float = 6.0  # cells: the deviation of the mean above which light counts as detail
    clear: float = 6.0  # deviations of the noise, from which detail is the scene's
    outlying: float = 4.0  # deviations, at which a point loses much of its weight in a fit
    faint: float = 0.5  # of an equal exposure: a frame is only known to show nothing if it is surely fainter
    fewest_points: int = 12  # with such detail, for an exposure to be measured
    tolerance: float = 0.5  # of the detail: a frame agrees where it differs by less, beside the noise
    agreeing: float = 0.6  # the least share of the points with detail at which a frame that belongs agrees
    least_overlap: float = 0.1  # of the reference's good pixels
    rounds: int = 4  # of reweighting in a robust fit
    model_error: float = 0.03  # of the detail, which counts as noise
    noise_doubt: float = 0.3  # the share by which the noise's variance may be misjudged
    evident: float = 2.5  # standard errors by which an exposure must differ from the reference's


THRESHOLDS = Thresholds()


class Photometry(NamedTuple):
    """A frame's light is ``exposure × the reference's + background + slopes · place``, in each channel."""

    exposure: np.ndarray
    background: np.ndarray
    slopes: np.ndarray  # [channels, axes], for a pixel of the reference
    agreement: float = 1.0  # the share of the reference's detail that the frame shows too

    @classmethod
    def of_reference(cls, channels: int, rank: int) -> "Photometry":
        return cls(np.ones(channels), np.zeros(channels), np.zeros((channels, rank)))

    def background_in(self, box: Box, less: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """By channel, `less` a level for each."""
        spread = -1, *[1] * len(box)
        terms = [slope.reshape(spread) * place for slope, place in zip(self.slopes.T, np.ix_(*map(np.array, box)))]
        terms[0] = terms[0] + (self.background - less).reshape(spread)
        return reduce(add, (term.astype(dtype) for term in terms))


def photometry_of(
    reference: Frame, view: View, frame: Frame, other: View, cell: Shape, coarseness: float = 1.0
) -> Photometry | None:
    """From the two frames' thumbnails on one grid. None if the frame does not belong.

    They are compared at lengths that are multiplied by `coarseness`.
    """
    background = coarseness * THRESHOLDS.background
    one, two = alike(view, other, coarseness * THRESHOLDS.smoothing)
    if other.fraction.any():
        two = two._replace(
            values=np.array([ndimage.shift(each, -other.fraction, mode="nearest") for each in two.values])
        )
    weights = one.weights
    if not np.sum(view.weights * other.weights) > THRESHOLDS.least_overlap * view.weights.sum() or not weights.any():
        return None
    is_used = weights > weights.max() / 2
    coverage = ndimage.gaussian_filter(weights, background, truncate=2.5)[is_used]

    def detail_of(plane: np.ndarray) -> np.ndarray:
        mean = ndimage.gaussian_filter(plane * weights, background, truncate=2.5)
        return plane[is_used] - mean[is_used] / coverage

    mean, unit = units_of(reference)
    own_mean, own_unit = units_of(frame)
    places = (np.argwhere(is_used) + 0.5) * cell - 0.5
    exposures = []
    planes = []
    votes = []
    for channel, (of_reference, of_frame) in enumerate(zip(one.values, two.values)):
        if_equal = unit[channel] / own_unit[channel]
        details = detail_of(of_reference), detail_of(of_frame)
        noises = one.noise[channel], two.noise[channel]
        independent = one.noise[channel] / view.noise[channel]
        gain, agrees = _gain(*details, *noises, independent, if_equal)
        if not agrees.size:  # the reference shows nothing clearly, but the frame may
            inverse, agrees = _gain(details[1], details[0], noises[1], noises[0], independent, 1 / if_equal)
            gain = 1 / inverse
        exposures.append(gain / if_equal)
        planes.append(own_unit[channel] * _plane_through(places, (of_frame - gain * of_reference)[is_used]))
        votes.append(agrees)
    agrees = np.concatenate(votes)
    agreement = float(agrees.mean()) if agrees.size else 1.0
    if agreement < THRESHOLDS.agreeing:
        return None
    exposure = np.array(exposures)
    fitted = np.array(planes)
    return Photometry(exposure, own_mean - exposure * mean + fitted[:, 0], fitted[:, 1:], agreement)


def _gain(
    reference: np.ndarray, frame: np.ndarray, noise: float, own_noise: float, independent: float, if_equal: float
) -> tuple[float, np.ndarray]:
    """The factor from the reference's detail to the frame's, and whether that holds at each point that has any.

    The noises are variances, and only the share `independent` of the points has noise of its own. The factor is that
    of equal exposures, `if_equal`, unless the data show another.
    """
    is_clear = abs(reference) > max(THRESHOLDS.clear * noise**0.5, float(np.median(abs(reference))))
    if is_clear.sum() < THRESHOLDS.fewest_points:
        return if_equal, np.zeros(0, bool)
    gain = float(np.median(frame[is_clear] / reference[is_clear]))
    for _ in range(THRESHOLDS.rounds):
        usual = own_noise + gain**2 * noise
        variance = usual + (THRESHOLDS.model_error * gain * reference) ** 2
        weights = 1 / (1 + (frame - gain * reference) ** 2 / (THRESHOLDS.outlying**2 * variance)) ** 2
        energy = np.sum(weights * reference**2)
        signal = max(energy - noise * weights.sum(), energy / 4)
        gain = float(np.sum(weights * reference * frame) / signal)
    scatter = np.sum((weights * reference * (frame - gain * reference)) ** 2)
    error = np.sqrt(max(scatter, usual * energy) / independent) / signal + THRESHOLDS.noise_doubt * abs(gain) * (
        energy / signal - 1
    )
    if not gain > THRESHOLDS.evident * error:
        shows_nothing = gain + THRESHOLDS.evident * error < THRESHOLDS.faint * if_equal
        return if_equal, np.zeros(is_clear.sum() if shows_nothing else 0, bool)
    allowed = THRESHOLDS.tolerance * gain * abs(reference) + 2 * np.sqrt(usual)
    agrees = (abs(frame - gain * reference) < allowed)[is_clear]
    return gain if abs(gain - if_equal) > THRESHOLDS.evident * error else if_equal, agrees


def _plane_through(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The level at the origin and the slopes of a robust fit."""
    middle = places.mean(0)
    terms = np.column_stack([np.ones(len(places)), places - middle])
    residual = values - np.median(values)
    for _ in range(THRESHOLDS.rounds):
        usual = np.median(abs(residual)) / NORMAL_MEDIAN + np.mean(abs(residual)) / 2 + 1e-20
        weighted = terms / (1 + (residual / (THRESHOLDS.outlying * usual)) ** 2)[:, None]
        fit = np.linalg.pinv(np.einsum("pi,pj", weighted, terms), 1e-12) @ np.einsum("pi,p", weighted, values)
        residual = values - np.einsum("pi,i", terms, fit)
    return np.array([fit[0] - fit[1:] @ middle, *fit[1:]])
