"""Decide whether a picture was blurred as light and then encoded, as by a camera, or blurred after it was encoded.

Encoding bends the blurred edges, which puts detail into the stop band. That detail can be predicted from the rest of
the picture, and is looked for: the detail that is found is regressed on the detail that is predicted. The slope is 0 if
the blur came last, and up to 1.4 if it came first.
"""

from enum import IntEnum
from functools import cache, reduce
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.batches import by_class
from ..backends.calls import ToHost
from ..model.blur import UniformBlur, gaussian_response
from .sample import blocks_of, gathered
from .stop_band import response

_WHITES = {"uint8": 255.0, "uint16": 65535.0}
_TINY = 1e-12  # keeps quotients finite


class ToneThresholds(NamedTuple):
    """The thresholds of the test for a tone curve.

    All but `toe` were set by hand, on 33 colour photographs under seven blurs.
    """

    # The windows that are examined
    sides: tuple[int, ...] = (48, 64, 80, 96, 128, 160, 192, 240, 256, 288)  # pixels: those that a window may have
    split: int = 320  # pixels: from this length, an axis has two windows
    largest_of_two: int = 192  # pixels along such an axis
    taper: int = 24  # pixels at each border of a window
    cell: int = 8  # pixels along the side of the cells in which detail is compared
    rim: int = 2  # cells at each border that are left out
    brightest: float = 0.98  # of white: a pixel at or above it may be clipped, and is left out
    whole_cell: float = 0.999  # the mean weight of a cell that counts
    # The prediction
    stop_penalty: float = 1e-3  # λ of the stop band in which the detail is looked for
    stop_fall: float = 1.5  # that band falls as exp(-this R) towards high frequencies, where JPEG keeps nothing
    denoising_penalty: float = 3e-3  # λ of the stop band that is taken off the picture before the prediction
    toe: float = 0.1  # of white: sRGB is about the root of the light, less this
    surround: float = 4.0  # pixels: the deviation of the Gaussian mean by which the prediction is toned down
    faint: float = 20 / 255**2  # in white²: cells with less power count alike
    # The verdict
    evident_in_colour: float = 0.4  # the slope from which a colour picture is taken to be encoded
    evident_in_grey: float = 0.8  # likewise; few grey pictures come straight from a camera
    evident_errors: float = 2  # standard errors by which the slope must also exceed 0
    confounded: float = 1.0  # in cells' worth of prediction: so little, a grey scene's lopsided edges can supply
    excluded: float = 0.25  # the slope below which a camera's picture is taken to be linear
    excluded_errors: float = 3  # standard errors by which it must be below that
    wiped: float = 1e-3  # added to the scatter then: JPEG wipes out faint detail, so its absence proves nothing


THRESHOLDS = ToneThresholds()


class Prior(IntEnum):
    """What the kind of data says of its tone curve."""

    LINEAR = 0
    PICTURE = 1  # sRGB if its pixels show it
    CAMERA = 2  # sRGB unless they rule it out


class Encoding(NamedTuple):
    """What is known of an image's tone curve before its pixels are looked at."""

    prior: Prior = Prior.LINEAR
    white: float | None = None  # None if only the values can tell

    @classmethod
    @cache
    def of(cls, dtype: object, prior: Prior | None = None) -> "Encoding":
        """For a data type of any array library. Without a `prior`, 8 bits are a picture and all else is linear."""
        name = getattr(dtype, "name", str(dtype)).rpartition(".")[2]
        if prior is None:
            prior = Prior.PICTURE if name == "uint8" else Prior.LINEAR
        return cls(prior, _WHITES.get(name))


class _Sums(NamedTuple):
    """The sums over cells that the regression needs, in the order of the last axis of `evidence_in`.

    In a cell, c is the weighted product of the found and the predicted detail, and p the weighted square of the
    predicted.
    """

    crossed: Array  # Σ c
    predicted: Array  # Σ p
    crossed_squared: Array  # Σ c²
    product: Array  # Σ c p
    predicted_squared: Array  # Σ p²


def can_judge(shape: Shape) -> bool:
    """Whether planes of this shape have two axes, and room for a window."""
    return len(shape) == 2 and min(shape) >= 2 * THRESHOLDS.taper


def window_places(shape: Shape) -> list[np.ndarray]:
    """For each axis, the indices of one or two windows about the middles of equal parts: ``[windows, side]``."""
    places = []
    for length in shape:
        count = 2 if length >= THRESHOLDS.split else 1
        room = length if count == 1 else min(length / 2 + THRESHOLDS.taper, THRESHOLDS.largest_of_two)
        side = max(allowed for allowed in THRESHOLDS.sides if allowed <= room)
        middles = (np.arange(count) + 0.5) * length / count
        starts = (middles - side / 2).clip(0, length - side).astype(np.intp)
        places.append(np.add.outer(starts, np.arange(side)))
    return places


def evidence_in(
    blurs: tuple[UniformBlur, ...], values: Array, weights: Array | None, signs: Array | None, white: Array
) -> ToHost:
    """Queue the sums that `is_encoded` judges, ``[planes, windows, 5]``, for a replay.

    The planes take the blurs in turn, each on a grid of a window's size. `signs` is nonzero on clipped pixels.
    """
    backend = blurs[0].backend
    sides = blurs[0].shape
    places = [indices.ravel() for indices in window_places(tuple(values.shape[1:]))]

    def windows_of(planes: Array) -> Array:
        return blocks_of(backend, gathered(backend, planes, places)[:, None], list(sides))

    def sums_under(blur: UniformBlur, windows: Array, seen: Array) -> Array:
        sums = _evidence(blur, windows.reshape(-1, *sides), seen.reshape(-1, *sides))
        return sums.reshape(len(windows), -1, len(_Sums._fields))

    windows = backend.rescale(windows_of(values), 0.0, 1 / white)
    window_weights = 1 if weights is None else windows_of(weights)
    seen = backend.asarray(windows < THRESHOLDS.brightest) * window_weights
    if signs is not None:
        seen = seen * (1 - abs(windows_of(signs)))
    return ToHost(by_class(backend, islice(cycle(blurs), len(windows)), sums_under, windows, seen))


def _evidence(blur: UniformBlur, windows: Array, seen: Array) -> Array:
    """A row of `_Sums` for each window. These are on the blur's grid with white at 1, and only `seen` pixels count."""
    backend = blur.backend
    stop_band = response(blur, THRESHOLDS.stop_penalty) ** 2 * backend.xp.exp(-THRESHOLDS.stop_fall * blur.roughness)
    found, predicted = _details(blur, windows, stop_band)

    def by_cell(pixels: Array) -> Array:
        inner = slice(THRESHOLDS.rim, -THRESHOLDS.rim)
        return backend.pool_magnitudes(pixels, blur.shape, THRESHOLDS.cell)[:, inner, inner]

    def power(detail: Array) -> Array:
        return by_cell(backend.multiply(detail, detail))

    found_power = power(found)
    predicted_power = power(predicted)
    summed_power = power(backend.combine(1.0, found, 1.0, predicted))
    is_whole = backend.asarray(by_cell(seen) > THRESHOLDS.whole_cell)
    weight = is_whole / (found_power + predicted_power + THRESHOLDS.faint * backend.average(stop_band))
    # Cells pool only magnitudes, so the signed product comes from the square of the sum.
    crossed = (summed_power - found_power - predicted_power) * weight / 2
    predicted_power = predicted_power * weight

    def total(cells: Array) -> Array:
        return backend.dot(cells, 1 + 0 * predicted_power)

    sums = _Sums(
        crossed=total(crossed),
        predicted=total(predicted_power),
        crossed_squared=backend.dot(crossed, crossed),
        product=backend.dot(crossed, predicted_power),
        predicted_squared=backend.dot(predicted_power, predicted_power),
    )
    return backend.xp.stack(list(sums), 1)


def _details(blur: UniformBlur, windows: Array, stop_band: Array) -> tuple[Array, Array]:
    """The detail that the windows have in the stop band, and the detail that encoding would have put there."""
    backend = blur.backend
    xp = backend.xp
    taper = backend.asarray(_taper(blur.shape)[None])

    def filtered(image: Array, band: Array) -> Array:
        mean, _ = backend.moments(image)
        return backend.filter(backend.multiply(backend.rescale(image, -mean, 1.0), taper), band)

    denoised = backend.combine(1.0, windows, -1.0, filtered(windows, response(blur, THRESHOLDS.denoising_penalty)))
    root = xp.clip(backend.rescale(denoised, THRESHOLDS.toe, 1.0), THRESHOLDS.toe, None)  # of the light
    found = filtered(windows, stop_band)
    root_detail = filtered(root, stop_band)
    light_detail = filtered(backend.multiply(root, root), stop_band)
    # In a dark place beside a bright one the prediction is mostly the bright one's, and so is toned down.
    surround = xp.maximum(backend.filter(root, gaussian_response(backend, blur.shape, THRESHOLDS.surround)), root)
    predicted = backend.combine(1.0, backend.multiply(root_detail, root), -0.5, light_detail) / surround
    return found, predicted


def _taper(shape: Shape) -> np.ndarray:
    """A window that is 1 in the middle, and falls as a squared sine at each border."""
    tapers = []
    for length in shape:
        places = np.arange(length)
        from_border = np.minimum(places, places[::-1]) + 0.5
        rise = np.minimum(from_border, THRESHOLDS.taper) / THRESHOLDS.taper
        tapers.append(np.sin(np.pi / 2 * rise) ** 2)
    return reduce(np.multiply, np.ix_(*tapers))


def is_encoded(sums: np.ndarray, prior: Prior, coloured: bool) -> np.ndarray:
    """Whether each item was encoded after its blur, from the evidence of all its planes: ``[items, windows, 5]``."""
    totals = _Sums(*(sums.sum(1).T + _TINY))
    slope = totals.crossed / totals.predicted
    scatter = abs(totals.crossed_squared - 2 * slope * totals.product + slope**2 * totals.predicted_squared)
    if prior == Prior.CAMERA:
        doubt = THRESHOLDS.excluded_errors * np.sqrt(scatter + THRESHOLDS.wiped) / totals.predicted
        return slope + doubt > THRESHOLDS.excluded
    doubt = THRESHOLDS.evident_errors * np.sqrt(scatter + _TINY) / totals.predicted
    if coloured:
        return slope > np.maximum(THRESHOLDS.evident_in_colour, doubt)
    # Under a smooth blur so little is predicted that the scene alone can give a slope.
    cautious_slope = totals.crossed / (totals.predicted + THRESHOLDS.confounded)
    return cautious_slope > np.maximum(THRESHOLDS.evident_in_grey, doubt)
