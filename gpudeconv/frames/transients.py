"""Find what one frame shows and the others do not: a cosmic ray, a satellite's trail, or a passer-by."""

from itertools import pairwise
from math import pi
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Mask
from ..backends.protocol import Backend
from ..backends.terms import MeanOf, flat, spread


class Thresholds(NamedTuple):
    """All were set by hand. Lengths are deviations of Gaussian means, in pixels."""

    scales: tuple[float, ...] = (1.0, 3.5)  # at which the difference is looked at
    significance: float = 5.5  # in its deviations
    surroundings: float = 3.0  # in scales: the mean about which contrast is measured
    least_model_error: float = 0.1  # of that contrast: what PSFs and places that are nearly right may leave
    ranks: tuple[float, ...] = (0, 0.5, 0.8, 0.94, 0.985, 1)  # by contrast: in each span the usual error is measured
    usual: float = 0.75  # the quantile of the differences' sizes by which that is
    usual_in_deviations: float = 1.15  # that quantile of a normal variable's size
    most_sampled: int = 1 << 14  # pixels
    growth: float = 1.5  # by which what is found is widened, to take its faint rim
    rim: float = 0.05  # the share of a pixel's neighbours that makes it part of that


THRESHOLDS = Thresholds()


class Suspicion(NamedTuple):
    """How a frame departs from the others at each pixel."""

    departure: Array  # signed, in deviations of its noise, at the scale where that is most
    is_clear: Mask  # whether it is beyond doubt


def suspicion_of(
    backend: Backend,
    difference: Array,
    expected: Array,
    weights: Array,
    guessed: Array,
    noise: float,
    growth: np.ndarray,
    least_variance: np.ndarray,
) -> Suspicion:
    """From a frame's `difference` from what is `expected` of it.

    `noise` is the difference's deviation at the level 0.
    Its variance has a `growth` with the level, down to a `least_variance`. Channels are judged apart. What is expected
    rests on guesses by the share `guessed`.
    """
    xp = backend.xp
    rank = difference.ndim - 1
    whole = tuple((0, n) for n in difference.shape[1:])
    difference = backend.asarray(difference * weights)
    by_level, least = (spread(backend.asarray(values), difference) for values in (growth, least_variance))
    strongest = 0 * difference
    is_clear = strongest > 0
    for scale in THRESHOLDS.scales:
        departure = backend.local_mean(difference, scale, whole)
        level = backend.local_mean(expected, scale, whole) if growth.any() else expected
        around = backend.local_mean(expected, THRESHOLDS.surroundings * scale, whole)
        contrast = backend.local_mean(expected, 2 * scale, whole, around, MeanOf.MAGNITUDE)
        variance = xp.maximum(1 + by_level * level, least)
        white = noise * (4 * pi * scale**2) ** (-rank / 4)
        usual = _usual(backend, departure / xp.sqrt(variance), contrast, weights, white)
        deviation = xp.sqrt(usual**2 * variance + ((THRESHOLDS.least_model_error + guessed) * contrast) ** 2)
        # Photon counts have a longer tail, which Bernstein's inequality bounds.
        tail = THRESHOLDS.significance**2 / 3 * noise**2 * by_level * (2 * pi * scale**2) ** (-rank / 2)
        is_clear = is_clear | (abs(departure) > THRESHOLDS.significance * deviation + tail)
        strongest = xp.where(abs(departure) > white * abs(strongest), departure / white, strongest)
    return Suspicion(strongest, is_clear & (weights > 0))


def grown(backend: Backend, marks: Mask) -> Mask:
    """The marks with their rims, in every channel."""
    anywhere = backend.xp.amax(backend.asarray(marks), 0)[None]
    whole = tuple((0, n) for n in marks.shape[1:])
    return (backend.local_mean(backend.asarray(anywhere), THRESHOLDS.growth, whole) > THRESHOLDS.rim) | (anywhere > 0)


def _usual(backend: Backend, departure: Array, contrast: Array, weights: Array, white: float) -> Array:
    """The deviation of a departure at each pixel, as others of the same contrast show it. It is at least `white`."""
    stride = flat(departure).shape[1] // THRESHOLDS.most_sampled * 2 + 1
    samples = backend.read(*(flat(array)[:, ::stride] for array in (departure, contrast, weights)))
    curves = np.array([_curve(white, *channel) for channel in zip(*samples)])
    contrasts, deviations = curves.transpose(1, 2, 0)
    slopes = np.diff(deviations, axis=0) / (np.diff(contrasts, axis=0) + 1e-20)
    slopes = np.vstack([slopes, np.maximum(slopes[-1], deviations[-1] / (2 * contrasts[-1] + 1e-20))])

    usual = backend.rescale(0 * contrast, backend.asarray(deviations[0]), 1.0)
    for start, slope in zip(contrasts, np.diff(slopes, axis=0, prepend=0)):
        beyond = backend.xp.clip(backend.rescale(contrast, backend.asarray(-start), 1.0), 0, None)
        usual = backend.combine(1.0, usual, backend.asarray(slope), beyond)
    return usual


def _curve(white: float, departures: np.ndarray, contrasts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rising contrasts, and the deviation of the departures at each."""
    is_seen = weights > 0.5
    spans = len(THRESHOLDS.ranks) - 1
    if not is_seen.any():
        return np.array([np.arange(spans), np.full(spans, white)])
    order = np.argsort(contrasts[is_seen])
    ends = (np.array(THRESHOLDS.ranks) * len(order)).astype(int)
    members = [order[start : max(stop, start + 1)] for start, stop in pairwise(ends)]
    sizes = np.array([np.quantile(abs(departures[is_seen][span]), THRESHOLDS.usual) for span in members])
    deviations = np.maximum.accumulate(np.maximum(sizes / THRESHOLDS.usual_in_deviations, white))
    middles = np.array([np.median(contrasts[is_seen][span]) for span in members])
    return np.array([middles + np.arange(spans) * white / 100, deviations])
