"""The windows of an image that its PSF is found from, on the host."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...arrays.types import Shape
from ...backends.calls import ToDevice
from ...backends.numpy_backend import NumpyBackend
from ...backends.protocol import Backend
from ...estimation import tone as tones
from ...estimation.tone import Prior
from ...model.blur import UniformBlur
from ...model.cells import cell_means

_OVERSIZE = 1.25  # a lone window of up to so many times the side that was asked for is kept whole; set by hand
_EDGE_STEP = 4  # pixels over which a window's edges are measured; set by hand
_DIAGONAL = 0.7  # about 1 / √2, since a diagonal step is longer
_SECOND_DIFFERENCES_GAIN = 6  # the norm of [1, -2, 1] along both axes
_WINDOWS = "light", "seen", "encoded", "recorded"  # the fields of a `View` that hold pixels
_LOWER_MEAN = 0.475  # the mean of the smallest 70% of a standard normal variable's magnitudes


class ToneDoubt(NamedTuple):
    """What is needed to decide whether a picture is sRGB, where its caller has not said."""

    prior: Prior
    is_coloured: bool
    white: float  # in the units of `View.encoded`
    level: float  # the mean that was taken off `View.encoded`, in its units


class View(NamedTuple):
    """Windows of one shape, along the first axis, with a mean of about 0 and a deviation of about 1.

    Bad pixels hold a guess.
    """

    light: np.ndarray  # in linear light; while there is a `doubt`, as if the picture were sRGB
    seen: np.ndarray  # false where a pixel is bad or clipped
    encoded: np.ndarray  # the same windows before any tone curve was undone
    origins: np.ndarray  # (windows, axes): where each starts in the image
    step: float  # between the values that the image can hold; 0 for floats
    doubt: ToneDoubt | None = None
    recorded: np.ndarray | None = None  # `encoded` in the image's own units, with NaN for each bad pixel

    @classmethod
    def joined(cls, views: Sequence["View"]) -> "View":
        """The windows of several views of one shape, each in its own units, under the first's doubt."""
        if len(views) == 1:
            return views[0]
        names = *_WINDOWS, "origins"
        arrays: dict[str, Any] = {name: np.concatenate([getattr(view, name) for view in views]) for name in names}
        return views[0]._replace(step=max(view.step for view in views), **arrays)

    @property
    def shape(self) -> Shape:
        """That of one window."""
        return self.light.shape[1:]

    def decided(self, backend: Backend, psf: np.ndarray | None = None) -> "View":
        """Settle any doubt about the tone curve.

        With a rough PSF, the curve is undone only if the pixels show one. Without, it is undone if a camera made them.
        """
        if self.doubt is None:
            return self
        return self._replace(light=self.light if self.is_encoded(backend, psf) else self.encoded, doubt=None)

    def is_encoded(self, backend: Backend, psf: np.ndarray | None) -> bool:
        """Whether a doubt about the tone curve is settled for sRGB. False if there is no doubt."""
        doubt = self.doubt
        if doubt is None:
            return False
        if psf is not None and tones.can_judge(self.shape):
            return self._shows_tone_curve(backend, psf, doubt)
        return doubt.prior == Prior.CAMERA

    def _shows_tone_curve(self, backend: Backend, psf: np.ndarray, doubt: ToneDoubt) -> bool:
        """Whether the windows together look sRGB under that PSF."""
        sides = tuple(places.shape[1] for places in tones.window_places(self.shape))
        blur = UniformBlur(backend, backend.asarray(psf), psf, sides)
        white = np.full(len(self.seen), doubt.white)
        values = backend.asarray(self.encoded + doubt.level)
        seen = backend.asarray(self.seen)
        sums = backend.replay(tones.evidence_in, (blur,), values, seen, None, ToDevice(white))
        return tones.is_encoded(sums.reshape(1, -1, 5), doubt.prior, doubt.is_coloured)[0]

    def cropped(self, region: tuple[slice, ...]) -> "View":
        """The same region of every window."""
        starts = [part.start or 0 for part in region]
        return self._mapped(lambda windows: windows[:, *region])._replace(origins=self.origins + starts)

    def binned(self, side: int) -> "View":
        """Planar windows in larger pixels, which are the means of squares of so many a side."""
        host = NumpyBackend(np.float32)

        def means(windows: np.ndarray) -> np.ndarray:
            return np.asarray(cell_means(host, host.asarray(windows), (side, side)))

        return self._mapped(means)._replace(seen=means(self.seen) == 1, step=0.0)

    def _mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "View":
        """With a function applied to each of its arrays of windows."""
        names = (name for name in _WINDOWS if getattr(self, name) is not None)
        arrays: dict[str, Any] = {name: function(getattr(self, name)) for name in names}
        return self._replace(**arrays)

    def window(self, number: int) -> "View":
        """One of the windows alone."""
        chosen = slice(number, number + 1)
        return self._mapped(lambda windows: windows[chosen])._replace(origins=self.origins[chosen])

    def busiest(self, most: Shape) -> "View":
        """The one box, of at most that shape, whose light varies the most."""
        sides = list(map(min, self.shape, most))
        starts = [overlapping_starts(length, side) for length, side in zip(self.shape, sides)]
        boxes = [tuple(slice(at, at + side) for at, side in zip(corner, sides)) for corner in product(*starts)]
        parts = product(range(len(self.light)), boxes)
        number, box = max(parts, key=lambda part: self.light[part[0], *part[1]][..., ::2, ::2].std())
        return self.window(number).cropped(box)

    def best(self, side: int, count: int) -> "View":
        """The `count` parts of planar windows that have the most edges in every direction, and few bad pixels.

        They have at most `side` pixels a side, and do not overlap. Of smaller windows there are as many more as hold
        the same number of pixels.
        """
        if max(self.shape) <= _OVERSIZE * side and len(self.light) == 1:
            return self
        height, width = (min(length, side) for length in self.shape)
        tops = overlapping_starts(self.shape[0], height)
        lefts = overlapping_starts(self.shape[1], width)
        candidates = [
            _Part(window, top, left, height, width)
            for window, top, left in product(range(len(self.light)), tops, lefts)
        ]
        worths = np.array([_worth(part.of(self.light), part.of(self.seen)) for part in candidates])
        chosen: list[_Part] = []
        for number in np.argsort(-worths):
            if not any(candidates[number].overlaps(part) for part in chosen):
                chosen.append(candidates[number])
        chosen = chosen[: max(count * side**2 // (height * width), count) if max(self.shape) < side else count]
        origins = np.array([self.origins[part.window] + (part.top, part.left) for part in chosen])
        return self._mapped(lambda windows: np.array([part.of(windows) for part in chosen]))._replace(origins=origins)


class _Part(NamedTuple):
    """A rectangle in one of the windows."""

    window: int
    top: int
    left: int
    height: int
    width: int

    def of(self, windows: np.ndarray) -> np.ndarray:
        return windows[self.window, self.top : self.top + self.height, self.left : self.left + self.width]

    def overlaps(self, other: "_Part") -> bool:
        """Whether it shares a pixel with another of its size."""
        if self.window != other.window:
            return False
        return abs(self.top - other.top) < self.height and abs(self.left - other.left) < self.width


def overlapping_starts(length: int, side: int, most: int | None = None) -> np.ndarray:
    """Where patches start that span an axis and overlap by at least a half, or by less if there may be only `most`."""
    count = -(-2 * length // side) - 1
    return np.linspace(0, length - side, count if most is None else min(count, most)).astype(int)


def _worth(light: np.ndarray, seen: np.ndarray) -> float:
    """How much a window can tell of its blur: the size of its steps in their weakest direction, if it is mostly seen.

    The steps' roots are averaged, so that one lamp does not decide.
    """
    light = light[::_EDGE_STEP, ::_EDGE_STEP]
    seen = seen[::_EDGE_STEP, ::_EDGE_STEP]
    corner = light[:-1, :-1]
    right = light[:-1, 1:]
    below = light[1:, :-1]
    opposite = light[1:, 1:]
    by_direction = (right - corner, below - corner, _DIAGONAL * (opposite - corner), _DIAGONAL * (right - below))
    return min(np.mean(np.sqrt(abs(steps))) for steps in by_direction) * seen.mean() ** 4


def noise_of(planes: np.ndarray, seen: np.ndarray) -> float:
    """The noise's deviation, from the smallest 70% of the finest details."""
    details = abs(np.diff(np.diff(planes, 2, 1), 2, 2))[seen[:, 1:-1, 1:-1]]
    if not details.size:
        return 0.0
    last = details.size * 7 // 10
    smallest = np.partition(details, last)[: last + 1]
    return float(smallest.mean()) / _SECOND_DIFFERENCES_GAIN / _LOWER_MEAN
