"""Whether a picture was blurred as light and then encoded, as by a camera, or blurred after it was encoded.

Encoding bends the blurred edges, which puts detail into the stop band. That detail can be predicted from the rest of
the picture, and is looked for.
"""

from enum import IntEnum
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.batches import by_class
from ..backends.calls import ToHost
from ..model.blur import UniformBlur, gaussian_response
from .sample import blocks_of, gathered
from .stop_band import response

_SPLIT, _TAPER, _CELL = 320, 24, 8  # in pixels; from the first, a side has two windows
_SIDES = (48, 64, 80, 96, 128, 160, 192, 240, 256, 288)  # of a single window
_STOPPED, _DENOISED = 1e-3, 3e-3  # the penalties of the two stop bands
_FALL = 1.5  # of the first towards high frequencies, where JPEG keeps nothing
_FAINT = 20 / 255**2  # a power below which cells count alike
_WIPED = 1e-3
_TOE = 0.1  # of white: sRGB is about the root of the light, less this
# The slope is 0 if the blur came last, and up to 1.4 if it came first. Few grey pictures come straight from a camera.
_EVIDENT, _EXCLUDED = {True: 0.4, False: 0.8}, 0.25
_CONFOUNDED = 1.0  # under a smooth blur so little is predicted that a scene's own lopsided edges can supply it


class Prior(IntEnum):
    """What the kind of data says of its tone curve."""

    LINEAR = 0
    PICTURE = 1  # sRGB if its pixels show it
    CAMERA = 2  # sRGB unless they rule it out


class Encoding(NamedTuple):
    prior: Prior = Prior.LINEAR
    white: float | None = None  # None if only the values can tell

    @classmethod
    @cache
    def of(cls, dtype: object, prior: Prior | None = None) -> "Encoding":
        white = {"uint8": 255.0, "uint16": 65535.0}.get(getattr(dtype, "name", str(dtype)).rpartition(".")[2])
        return cls(Prior(white == 255) if prior is None else prior, white)


def window_places(shape: Shape) -> list[np.ndarray]:
    """For each axis, the indices of a few windows about the middles of equal parts."""
    places = []
    for n in shape:
        count = 1 + (n >= _SPLIT)
        side = max(own for own in _SIDES if own <= (n if count == 1 else min(n / 2 + _TAPER, 192)))
        starts = ((np.arange(count) + 0.5) * n / count - side / 2).clip(0, n - side).astype(np.intp)
        places.append(np.add.outer(starts, np.arange(side)))
    return places


def can_judge(shape: Shape) -> bool:
    return len(shape) == 2 and min(shape) >= 2 * _TAPER


def evidence_in(blurs: tuple[UniformBlur, ...], values: Array, weights: Array, signs: Array, white: Array) -> ToHost:
    """For `is_encoded`, in each plane's windows. The planes take the blurs in turn."""
    backend, sides, places = blurs[0].backend, blurs[0].shape, window_places(tuple(values.shape[1:]))

    def windows(x: Array) -> Array:
        return blocks_of(backend, gathered(backend, x, [own.ravel() for own in places])[:, None], list(sides))

    def sums(psf: int, values: Array, seen: Array) -> Array:
        parts = (own.reshape(-1, *sides) for own in (values, seen))
        return _evidence(blurs[psf], *parts).reshape(len(values), -1, 5)

    values = backend.rescale(windows(values), 0.0, 1 / white)
    seen = backend.asarray(values < 0.98) * (1 if weights is None else windows(weights))
    seen = seen if signs is None else seen * (1 - abs(windows(signs)))
    return ToHost(by_class(backend, np.arange(len(values)) % len(blurs), sums, values, seen))


def _evidence(blur: UniformBlur, windows: Array, seen: Array) -> Array:
    """Sums for `is_encoded`, from square windows on the blur's grid whose white is 1. Only `seen` pixels count."""
    backend, xp, shape = blur.backend, blur.backend.xp, blur.shape
    ramps = [np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5, _TAPER) / _TAPER for n in shape]
    taper = backend.asarray(reduce(np.multiply, np.ix_(*(np.sin(np.pi / 2 * ramp) ** 2 for ramp in ramps)))[None])
    stop = response(blur, _STOPPED) ** 2 * xp.exp(-_FALL * blur.roughness)

    def tapered(x: Array) -> Array:
        return backend.multiply(backend.rescale(x, -backend.moments(x)[0], 1.0), taper)

    smooth = backend.combine(1.0, windows, -1.0, backend.filter(tapered(windows), response(blur, _DENOISED)))
    root = xp.clip(backend.rescale(smooth, _TOE, 1.0), _TOE, None)
    found, plain, light = (backend.filter(tapered(x), stop) for x in (windows, root, backend.multiply(root, root)))
    # In a dark place beside a bright one the prediction is mostly the bright one's, and so is toned down.
    around = xp.maximum(backend.filter(root, gaussian_response(backend, shape, 4.0)), root)
    predicted = backend.combine(1.0, backend.multiply(plain, root), -0.5, light) / around
    both = backend.combine(1.0, found, 1.0, predicted)
    squares = (backend.pool_magnitudes(backend.multiply(x, x), shape, _CELL) for x in (found, predicted, both))
    noise, own, summed, whole = (x[:, 2:-2, 2:-2] for x in (*squares, backend.pool_magnitudes(seen, shape, _CELL)))
    weight = backend.asarray(whole > 0.999) / (noise + own + _FAINT * backend.average(stop))
    crossed, own = (summed - noise - own) * weight / 2, own * weight
    pairs = (crossed, 1 + 0 * own), (own, 1 + 0 * own), (crossed, crossed), (crossed, own), (own, own)
    return xp.stack([backend.dot(*pair) for pair in pairs], 1)


def is_encoded(sums: np.ndarray, prior: Prior, coloured: bool) -> np.ndarray:
    """Regress what was found on what was predicted, over all of each item's evidence."""
    crossed, own, crossed_squared, product, own_squared = sums.sum(1).T + 1e-12
    slope = crossed / own
    scatter = abs(crossed_squared - 2 * slope * product + slope**2 * own_squared)
    if prior == Prior.CAMERA:  # JPEG wipes out faint detail, so its absence proves nothing
        return slope + 3 * np.sqrt(scatter + _WIPED) / own > _EXCLUDED
    slope = slope if coloured else crossed / (own + _CONFOUNDED)
    return slope > np.maximum(_EVIDENT[coloured], 2 * np.sqrt(scatter + 1e-12) / own)
