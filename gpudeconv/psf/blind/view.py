"""The bounded part of an image that its PSF is found from, on the host and in linear light."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np

from ...arrays.types import Shape
from ...backends.calls import ToDevice
from ...backends.numpy_backend import NumpyBackend
from ...backends.protocol import Backend
from ...estimation import tone as tones
from ...estimation.limits import collar_of, limits_of
from ...estimation.sample import blocks_of
from ...estimation.tone import Encoding, Prior
from ...model.blur import UniformBlur
from ...model.observation import observe
from ...model.tone import Tone, white_of
from ...restoration.prepare import Block
from ..finding import UndeterminedError

_WINDOWS = {1: [(1 << 14, 4)], 2: [(704, 3)] * 2, 3: [(160, 1), (256, 2), (256, 2)]}  # each axis's side and count
_NEAR_CLIPPING = 0.98  # of the range: a sensor bends before it clips
_NOISELESS = 1e-4  # of the deviation: so clean an image was drawn, and its plateau is the scene's
_LOWER_MEAN = 0.475  # of the smallest 70% of a normal variable's magnitudes


class _Doubt(NamedTuple):
    """Of a picture that may or may not be sRGB. Its white and its mean are in the units of `View.encoded`."""

    prior: Prior
    coloured: bool
    white: float
    level: float


class View(NamedTuple):
    """Windows of one shape. Bad pixels hold a guess."""

    light: np.ndarray
    seen: np.ndarray  # false where a pixel is bad or clipped
    encoded: np.ndarray  # the same before any tone curve was undone
    origins: np.ndarray  # of each window in the image
    step: float  # between the values that the image can hold
    doubt: _Doubt | None = None

    @property
    def shape(self) -> Shape:
        return self.light.shape[1:]

    def decided(self, backend: Backend, psf: np.ndarray | None = None) -> "View":
        """In light only if the pixels show a tone curve under a rough PSF, or without one if a camera made them."""
        if (doubt := self.doubt) is None:
            return self
        is_encoded = doubt.prior == Prior.CAMERA
        if psf is not None and tones.can_judge(self.shape):
            sides = tuple(own.shape[1] for own in tones.window_places(self.shape))
            blur, white = UniformBlur(backend, backend.asarray(psf), psf, sides), np.full(len(self.seen), doubt.white)
            values, seen = backend.asarray(self.encoded + doubt.level), backend.asarray(self.seen)
            sums = backend.replay(tones.evidence_in, (blur,), values, seen, None, ToDevice(white))
            is_encoded = tones.is_encoded(sums.reshape(1, -1, 5), doubt.prior, doubt.coloured)[0]
        return self._replace(light=self.light if is_encoded else self.encoded, doubt=None)

    def best(self, side: int, count: int) -> "View":
        """The planar windows of at most a side that have the most edges in every direction, and few bad pixels."""
        sides = [min(n, side) for n in self.shape]
        if max(self.shape) <= 1.25 * side and len(self.light) == 1:
            return self
        starts = [np.linspace(0, n - own, -(-2 * n // own) - 1).astype(int) for n, own in zip(self.shape, sides)]
        places = [(w, y, x) for w in range(len(self.light)) for y in starts[0] for x in starts[1]]
        parts = [(w, slice(y, y + sides[0]), slice(x, x + sides[1])) for w, y, x in places]
        chosen: list[int] = []
        for own in np.argsort([-_worth(self.light[part], self.seen[part]) for part in parts]).tolist():
            if all((abs(np.subtract(places[own], places[other])) >= (1, *sides)).any() for other in chosen):
                chosen.append(own)
        windows = (np.array([own[parts[k]] for k in chosen[:count]]) for own in self[:3])
        origins = np.array([self.origins[places[k][0]] + places[k][1:] for k in chosen[:count]])
        return View._make([*windows, origins, *self[4:]])


def _worth(light: np.ndarray, seen: np.ndarray) -> float:
    """Steps over four pixels, in their weakest direction. Their roots count, so that one lamp does not decide."""
    light, seen = light[::4, ::4], seen[::4, ::4]
    corner, right, below, across = light[:-1, :-1], light[:-1, 1:], light[1:, :-1], light[1:, 1:]
    steps = right - corner, below - corner, 0.7 * (across - corner), 0.7 * (right - below)
    return min(np.mean(np.sqrt(abs(own))) for own in steps) * seen.mean() ** 4


def noise_of(planes: np.ndarray, seen: np.ndarray) -> float:
    """Its deviation, from the smaller of the finest details."""
    detail = abs(np.diff(np.diff(planes, 2, 1), 2, 2))[seen[:, 1:-1, 1:-1]]
    smaller = np.partition(detail, count := detail.size * 7 // 10)[: count + 1] if detail.size else np.zeros(1)
    return float(smaller.mean()) / 6 / _LOWER_MEAN


def read_view(
    read: Callable[[list[np.ndarray]], Block], shape: Shape, encoding: Encoding, gamma: float | str | None,
    saturation: float | None,
) -> View:  # fmt: skip
    """The mean of an item's channels. `read` takes the indices along each axis."""
    spans = [(n, 1) if n <= side * count else (side, count) for n, (side, count) in zip(shape, _WINDOWS[len(shape)])]
    starts = [
        np.linspace(0, n - side, 3).astype(int)[1:2] if count == 1 else np.linspace(0, n - side, count).astype(int)
        for n, (side, count) in zip(shape, spans)
    ]
    block = read([np.add.outer(own, np.arange(side)).ravel() for own, (side, _) in zip(starts, spans)])
    backend, given = NumpyBackend(np.float32), block.values[0]
    with np.errstate(over="ignore"):
        values = backend.asarray(given)
    observation = observe(backend, values, None if block.bad is None else block.bad[0])[0]
    limits = limits_of(backend, observation, (3,) * len(shape), saturation, True)
    bad = np.zeros(values.shape, bool) if observation.weights is None else observation.weights == 0
    if limits.collar.any():
        observation = observe(backend, values, bad := bad | collar_of(backend, values, limits.collar)[1])[0]
    if not (live := observation.summary.deviation > 0).any():
        raise UndeterminedError("the image is flat")
    light, bad, ceiling = (
        observation.values[live],
        bad[live].any(0),
        limits.ceiling[live].reshape(-1, *[1] * len(shape)),
    )
    clipped = (light >= light.min() * (1 - _NEAR_CLIPPING) + ceiling * _NEAR_CLIPPING).any(0) & ~bad
    encoded, scale, level = _standardised(light)
    if (
        saturation is None
        and len(shape) == 2
        and clipped.any()
        and noise_of(encoded[None], ~clipped[None]) < _NOISELESS
    ):
        clipped[:] = False
    curve, doubt = gamma or ("srgb" if encoding.prior else 1), None
    if curve == 1:
        light = encoded
    else:
        white = white_of(curve, np.full(len(light), limits.peak.max()), encoding.white)
        light = _standardised(Tone.of(curve, white > 0, white).light(np, light))[0]
        doubt = None if gamma else _Doubt(encoding.prior, len(given) > 1, float(white[0]) / scale, level / scale)
    arrays = light, ~(bad | clipped), encoded
    windows = (blocks_of(backend, own[None, None], [side for side, _ in spans])[0] for own in arrays)
    origins = np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(prod(map(len, starts)), -1)
    return View._make([*windows, origins, (given.dtype.kind in "biu") / scale, doubt])


def _standardised(channels: np.ndarray) -> tuple[np.ndarray, float, float]:
    mean = channels.mean(0, np.float64)
    level, scale = float(mean.mean()), float(mean.std()) + 1e-300
    return ((mean - level) / scale).astype(np.float32), scale, level
