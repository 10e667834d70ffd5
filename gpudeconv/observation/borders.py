"""Put an image on a periodic grid, so that every method can use the FFT whatever lies past the frame.

Along each axis the grid holds the image, then what is known to follow it, an unseen gap, and what is known to
precede it. The gap, like any bad pixel, is filled with its most likely blurred values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from math import lcm, prod
from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import TINY, Array, Shape
from .blur import Blur
from .conjugate_gradients import descend
from .noise import SceneSpectrum
from .psf_checks import is_mirror_symmetric

BOUNDARIES = ("open", "periodic", "reflect")
_LEAST_GAP = 20
_LEAST_GRADIENT_VARIANCE = 1.0  # a smoother prior would take the image's own edges for noise
_MATCHED = 0.35  # the frequency at which the fill's gradient penalty meets the scene's spectrum


def workable_boundary(boundary: str, *psfs: np.ndarray) -> str:
    """A mirrored scene gives a mirrored image only under a symmetric PSF. Open borders assume nothing."""
    return "open" if boundary == "reflect" and not all(map(is_mirror_symmetric, psfs)) else boundary


def fast_length(least: int, multiple: int = 1) -> int:
    """The first multiple of `multiple` from `least` on with no prime factor above 5."""
    return next(n for n in count(-(-least // multiple) * multiple, multiple) if pow(30, 64, n) == 0)


@dataclass(frozen=True)
class Axis:
    seen: int
    length: int
    known: int = 0  # on each side of the image
    mirrored: bool = False

    @property
    def gap(self) -> slice:
        return slice(self.seen + self.known, self.length - self.known) if self.has_gap else slice(0, 0)

    @property
    def has_gap(self) -> bool:
        return self.length > self.seen + 2 * self.known

    def sources(self) -> np.ndarray:
        """The pixel that each place on the grid repeats; in the gap, the nearer end of what is known."""
        place = np.arange(self.length)
        place = np.where(2 * place < self.seen + self.length, place, place - self.length)
        place = np.clip(place, -self.known, self.seen + self.known - 1)
        if self.mirrored:
            place %= 2 * self.seen
            return np.minimum(place, 2 * self.seen - 1 - place)
        return place % self.seen


def plan_axis(
    seen: int, psf_side: int, boundary: str, multiple: int, exact: bool = False, margin: float | None = None
) -> Axis:
    """Lay out one axis. Whole periods are used where they fit in the room that margins would take, or if `exact`."""
    gap = psf_side + _LEAST_GAP if psf_side > 1 or seen > 1 else 0
    if boundary == "open":
        gap = gap if margin is None else min(gap, max(int(margin * psf_side), 2 * _LEAST_GAP // 3))
        return Axis(seen, fast_length(seen + gap, lcm(multiple, 2) if gap else multiple))
    known, mirrored = 2 * psf_side + 24, boundary == "reflect"
    with_margins = fast_length(seen + 2 * known + gap, lcm(multiple, 2))
    period = 2 * seen if mirrored else seen
    periods = lcm(period, multiple)
    if periods <= with_margins or (exact and periods == period):
        return Axis(seen, periods, periods - seen, mirrored)
    return Axis(seen, with_margins, known, mirrored)


class Grid:
    """The periodic grid for one image shape and PSF, with everything that can be computed once for it."""

    def __init__(self, backend: Backend, psf: Array, axes: tuple[Axis, ...]) -> None:
        self.backend, self.axes = backend, axes
        self.shape: Shape = tuple(axis.length for axis in axes)
        self.inside = tuple(slice(axis.seen) for axis in axes)
        self.blur = Blur(backend, psf, self.shape)
        self._kept: dict[str, Any] = {}
        self._strips: dict[float, list[_Strip] | None] = {}

    def kept(self, key: str, make: Callable[[], Any]) -> Any:
        """Something that a method derives from the PSF alone, made on first use."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @property
    def known_share(self) -> float:
        return prod(1 - (axis.gap.stop - axis.gap.start) / axis.length for axis in self.axes)

    def extend(self, image: Array) -> Array:
        """The image and its known continuation on the grid, with each gap bridged by a ramp."""
        if tuple(image.shape) == self.shape:
            return image
        backend = self.backend
        grid = backend.zeros(self.shape)
        grid[self.inside] = image
        for index, axis in enumerate(self.axes):
            before, after = (slice(None),) * index, self.inside[index + 1 :]
            if axis.known:
                repeated = backend.take(grid[(*before, slice(axis.seen), *after)], axis.sources()[axis.seen :], index)
                grid[(*before, slice(axis.seen, None), *after)] = repeated
            if axis.has_gap:
                self._bridge(grid, index, axis.gap, after)
        return grid

    def _bridge(self, grid: Array, axis: int, gap: slice, rest: tuple[slice, ...] = ()) -> None:
        before, width = (slice(None),) * axis, gap.stop - gap.start
        first, last = (grid[(*before, slice(i, i + 1), *rest)] for i in (gap.start - 1, gap.stop % grid.shape[axis]))
        ramp = np.sin(np.pi / 2 * (np.arange(width) + 0.5) / width) ** 2
        grid[(*before, gap, *rest)] = first + (last - first) * self._along(axis, ramp)

    def unseen(self, bad: Array | None = None) -> Array:
        """1 in the gaps and on bad pixels, 0 elsewhere."""
        seen = self._seen([_outside(axis.gap, axis.length) for axis in self.axes])
        return 1 - seen if bad is None else 1 - seen * (1 - self.extend(bad))

    def fill(self, image: Array, spectrum: SceneSpectrum, bad: Array | None = None) -> Array:
        """Extend an image, in units of its noise, and fill what is unseen."""
        grid = self.extend(image)
        # The cleaner the image, the further a seen pixel bears on an unseen one.
        context = 1.5 if spectrum.level < 8 else 4 if spectrum.level < 10 else 16
        steps = 10 if spectrum.level < 7 and bad is None else 20
        if context not in self._strips:
            self._strips[context] = self._plan_strips(context)
        if bad is not None or (strips := self._strips[context]) is None:
            return _most_likely(self.blur, grid, self.unseen(bad), spectrum, steps)
        for strip in strips:
            part = self.backend.take(grid, strip.rows, strip.axis)
            self._bridge(part, strip.axis, strip.cut)
            filled = _most_likely(strip.blur, part, strip.unseen, spectrum, steps)
            before = (slice(None),) * strip.axis
            grid[(*before, self.axes[strip.axis].gap)] = filled[(*before, strip.gap)]
        return grid

    def _plan_strips(self, context_in_psfs: float) -> "list[_Strip] | None":
        """One small problem for each gap; None if they add up to more than the whole grid."""
        strips: list[_Strip] = []
        seen = [_outside(axis.gap, axis.length) for axis in self.axes]
        for index, axis in enumerate(self.axes):
            if not axis.has_gap:
                continue
            # A strip is the gap and its context, and is itself made periodic by a second unseen gap.
            width, side = axis.gap.stop - axis.gap.start, self.blur.psf.shape[index]
            context = int(context_in_psfs * side) + 8
            length = fast_length(width + 2 * context + side + _LEAST_GAP, 16)
            if sum(strip.rows.size / self.shape[strip.axis] for strip in strips) + length / axis.length >= 1:
                return None
            rows = (axis.gap.start - context + np.arange(length)) % axis.length
            gap, cut = slice(context, context + width), slice(width + 2 * context, length)
            seen[index] = _outside(gap, length) * _outside(cut, length)
            blur = Blur(self.backend, self.blur.psf, tuple(part.size for part in seen))
            strips.append(_Strip(index, rows, gap, cut, blur, 1 - self._seen(seen)))
            seen[index] = np.ones(axis.length)
        return strips

    def _seen(self, profiles: list[np.ndarray]) -> Array:
        return prod(self._along(index, profile) for index, profile in enumerate(profiles))

    def _along(self, axis: int, values: np.ndarray) -> Array:
        return self.backend.asarray(values.reshape(-1, *[1] * (len(self.shape) - 1 - axis)))


@dataclass(frozen=True)
class _Strip:
    axis: int
    rows: np.ndarray
    gap: slice
    cut: slice
    blur: Blur
    unseen: Array


def _outside(part: slice, length: int) -> np.ndarray:
    profile = np.ones(length)
    profile[part] = 0
    return profile


def _most_likely(blur: Blur, y: Array, unseen: Array, spectrum: SceneSpectrum, steps: int) -> Array:
    """Minimise yᵀQy over the unseen pixels by conjugate gradients, Q being the inverse of y's covariance."""
    backend = blur.backend
    gradient_variance = max(spectrum.at(_MATCHED) * 4 * float(np.sin(np.pi * _MATCHED)) ** 2, _LEAST_GRADIENT_VARIANCE)
    penalty = (blur.roughness + TINY) * (1 / gradient_variance)
    precision = penalty / (blur.power + penalty)

    def apply(x: Array) -> Array:
        return backend.multiply(unseen, backend.filter(x, precision))

    return descend(backend, apply, y, -apply(y), steps)
