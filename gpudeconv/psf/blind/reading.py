"""Read the bounded part of an image that its PSF is found from, and bring it to linear light."""

from collections.abc import Callable
from math import inf, prod
from typing import NamedTuple

import numpy as np

from ...arrays.types import Shape
from ...backends.numpy_backend import NumpyBackend
from ...backends.protocol import Backend
from ...estimation.limits import Limits, limits_of
from ...estimation.sample import blocks_of
from ...estimation.tone import Encoding
from ...model.observation import Observation, observe
from ...model.tone import Tone, white_of
from ...restoration.corrections import light_of, without_collar
from ...restoration.prepare import Block
from ..finding import UndeterminedError
from .view import ToneDoubt, View, noise_of


class _Span(NamedTuple):
    """The windows along one axis."""

    side: int  # pixels
    number: int

    def starts(self, length: int) -> np.ndarray:
        """Where they start. Several reach from end to end, and a lone one is in the middle."""
        if self.number == 1:
            return np.array([(length - self.side) // 2])
        return np.linspace(0, length - self.side, self.number).astype(int)


# The most that is read along each axis, by the image's rank. Set by hand.
_SPANS = {
    1: [_Span(1 << 14, 4)],
    2: [_Span(704, 3), _Span(704, 3)],
    3: [_Span(160, 1), _Span(256, 2), _Span(256, 2)],
}


class _Memory(NamedTuple):
    """The bytes that the search takes, as measured on a colour picture, a sky and a stack of beads."""

    reading: int = 46  # for each value of an item, while it is read
    holding: int = 60  # for each pixel of the view
    trying: int = 220  # for each pixel that PSFs are tried on,
    most_tried: int = 1_100_000  # of which there are at most so many
    least_side: int = 64  # pixels: a window shrinks no further


_MEMORY = _Memory()


class _Clipping(NamedTuple):
    """Which pixels count as clipped. Both were set by hand."""

    near_ceiling: float = 0.98  # of the range: a sensor bends before it clips
    noiseless: float = 1e-4  # of the image's deviation: so clean an image was drawn, and its plateau is the scene's


_CLIPPING = _Clipping()


class _Standardised(NamedTuple):
    """An image as ``level + scale * values``, where the values have a mean of 0 and a deviation of 1."""

    values: np.ndarray
    scale: float
    level: float


def pixels_within(memory: float, channels: int, items: int) -> float:
    """How many pixels of each of some items a search can look at in so many bytes."""
    for_all_tried = memory / (_MEMORY.holding + _MEMORY.trying)
    for_some_tried = (memory - _MEMORY.trying * _MEMORY.most_tried) / _MEMORY.holding
    return min(max(for_all_tried, for_some_tried) / items, memory / (_MEMORY.reading * channels))


def _spans_for(shape: Shape, most_pixels: float) -> list[_Span]:
    """The usual windows; or fewer, and then a smaller one, if those have too many pixels."""
    spans = [
        _Span(length, 1) if length <= most.side * most.number else most
        for length, most in zip(shape, _SPANS[len(shape)])
    ]
    while prod(lengths := [side * number for side, number in spans]) > most_pixels:
        axis = int(np.argmax(lengths))
        side, number = spans[axis]
        if number == 1 and side <= _MEMORY.least_side:
            break
        spans[axis] = _Span(side, number - 1) if number > 1 else _Span(side * 9 // 10, 1)
    return spans


def read_view(
    backend: Backend,
    read: Callable[[list[np.ndarray]], Block],
    shape: Shape,
    encoding: Encoding,
    gamma: float | str | None,
    saturation: float | None,
    most_pixels: float = inf,
) -> View:
    """Read windows from one item of the given shape, and take the mean of its channels.

    `read` takes the indices that are wanted along each axis, so the windows come side by side as one mosaic. They
    stay on the host, so a backend that queues its work for a device is not used.
    """
    spans = _spans_for(shape, most_pixels)
    starts = [span.starts(length) for span, length in zip(spans, shape)]
    block = read([np.add.outer(firsts, np.arange(span.side)).ravel() for firsts, span in zip(starts, spans)])

    if backend.queues:
        backend = NumpyBackend(np.float32)
    observation, limits = _observed(backend, block, saturation)
    is_varying = observation.summary.deviation > 0
    if not is_varying.any():
        raise UndeterminedError("the image is flat")
    channels = np.asarray(observation.values if is_varying.all() else observation.values[is_varying])
    grey = _mean_of(channels)
    encoded = _standardised(backend, grey)

    bad = np.zeros(channels.shape[1:], bool)
    if observation.weights is not None:
        bad |= (observation.weights[is_varying] == 0).any(0)
    clipped = _near_ceiling(channels, limits.ceiling[is_varying]) & ~bad
    if saturation is None and _is_drawn_plateau(encoded.values, clipped):
        clipped[:] = False

    light = encoded.values
    doubt = None
    curve = gamma or ("srgb" if encoding.prior else 1)
    if curve != 1:
        white = white_of(curve, np.full(len(channels), limits.peak.max()), encoding.white)
        tone = Tone.of(curve, white > 0, white)
        light = _standardised(backend, _mean_of(np.asarray(light_of(backend, channels, tone)))).values
        if not gamma:
            doubt = ToneDoubt(
                prior=encoding.prior,
                is_coloured=block.values.shape[1] > 1,
                white=float(white[0]) / encoded.scale,
                level=encoded.level / encoded.scale,
            )

    def as_windows(mosaic: np.ndarray) -> np.ndarray:
        return np.asarray(blocks_of(backend, mosaic[None, None], [span.side for span in spans])[0])

    holds_whole_numbers = block.values.dtype.kind in "biu"
    return View(
        light=as_windows(light),
        seen=as_windows(~(bad | clipped)),
        encoded=as_windows(encoded.values),
        origins=np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, len(shape)),
        step=1 / encoded.scale if holds_whole_numbers else 0.0,
        doubt=doubt,
        recorded=as_windows(np.where(bad, np.float32(np.nan), grey) if bad.any() else grey),
    )


def _observed(backend: Backend, block: Block, saturation: float | None) -> tuple[Observation, Limits]:
    """The first item's channels without their bad pixels or any collar, and the limits of their values."""
    with np.errstate(over="ignore"):
        recorded = backend.asarray(block.values[0])
    bad = None if block.bad is None else block.bad[0]
    observation, _ = observe(backend, recorded, bad)
    limits = limits_of(backend, observation, (3,) * (recorded.ndim - 1), saturation, True)
    return without_collar(backend, observation, recorded, bad, limits).observation, limits


def _near_ceiling(channels: np.ndarray, ceilings: np.ndarray) -> np.ndarray:
    """The pixels at which any channel is at its ceiling, or nearly."""
    if np.isposinf(ceilings).all():
        return np.zeros(channels.shape[1:], bool)
    ceilings = np.expand_dims(ceilings, tuple(range(1, channels.ndim)))
    thresholds = channels.min() * (1 - _CLIPPING.near_ceiling) + ceilings * _CLIPPING.near_ceiling
    return np.asarray((channels >= thresholds.astype(channels.dtype)).any(0))


def _is_drawn_plateau(image: np.ndarray, clipped: np.ndarray) -> bool:
    """Whether a plane seems clipped, but has too little noise to have come from a sensor."""
    if image.ndim != 2 or not clipped.any():
        return False
    return noise_of(image[None], ~clipped[None]) < _CLIPPING.noiseless


def _mean_of(channels: np.ndarray) -> np.ndarray:
    return channels[0] if len(channels) == 1 else channels.mean(0)


def _standardised(backend: Backend, image: np.ndarray) -> _Standardised:
    """An image in single precision, less its mean and over its deviation."""
    values = np.asarray(backend.asarray(image))
    level, deviation = (moment.item() for moment in backend.read(*backend.moments(values[None])))
    scale = max(deviation, float(np.finfo(np.float32).tiny))
    standardised = values - level
    standardised /= scale
    return _Standardised(standardised, scale, level)
