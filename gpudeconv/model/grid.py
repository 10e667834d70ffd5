"""Put an image on a periodic grid, so that every method can use the FFT whatever lies past the frame.

Along each axis the grid holds the image, then what is known to follow it, an unseen gap, and what is known to
precede it.
"""

from dataclasses import dataclass
from functools import reduce
from math import lcm, prod
from operator import mul

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import along, fast_length
from .blur import UniformBlur
from .psfs import is_mirror_symmetric

BOUNDARIES = ("open", "periodic", "reflect")
SPARE_GAP, _LEAST_SPARE_GAP = 20, 13
"""How much wider than the PSF a gap is, so that opposite borders can be joined smoothly. The narrower one costs about
0.01 dB, and serves small frames and stacks, for which the gap is much of the work."""


def workable_boundary(boundary: str, *psfs: np.ndarray) -> str:
    """A mirrored scene gives a mirrored image only under a symmetric PSF. Open borders assume nothing."""
    return "open" if boundary == "reflect" and not all(map(is_mirror_symmetric, psfs)) else boundary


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

    def weights(self) -> np.ndarray:
        profile = np.ones(self.length)
        profile[self.gap] = 0
        return profile


def plan_axis(
    seen: int, psf_side: int, boundary: str, multiple: int, exact: bool = False, margin: float | None = None,
    rank: int = 2,
) -> Axis:  # fmt: skip
    """Lay out one axis. Whole periods are used where they fit in the room that margins would take, or if `exact`."""
    spare = min(max(seen // 8 * (rank < 3), _LEAST_SPARE_GAP), SPARE_GAP) if boundary == "open" else SPARE_GAP
    gap = psf_side + spare if psf_side > 1 or seen > 1 else 0
    if boundary == "open":
        gap = gap if margin is None else min(gap, max(int(margin * psf_side), _LEAST_SPARE_GAP))
        return Axis(seen, fast_length(seen + gap, lcm(multiple, 2) if gap else multiple))
    known, mirrored = 2 * psf_side + 24, boundary == "reflect"
    with_margins = fast_length(seen + 2 * known + gap, lcm(multiple, 2))
    period = 2 * seen if mirrored else seen
    periods = lcm(period, multiple)
    if periods <= with_margins or (exact and periods == period):
        return Axis(seen, periods, periods - seen, mirrored)
    return Axis(seen, with_margins, known, mirrored)


@dataclass(frozen=True, eq=False)
class Grid:
    """The periodic grid for one image shape, and the blur on it."""

    axes: tuple[Axis, ...]
    blur: UniformBlur

    @property
    def shape(self) -> Shape:
        return self.blur.shape

    @property
    def inside(self) -> tuple[slice, ...]:
        """The index of the images in a batch on the grid."""
        return slice(None), *(slice(axis.seen) for axis in self.axes)

    @property
    def known_share(self) -> float:
        return prod(1 - (axis.gap.stop - axis.gap.start) / axis.length for axis in self.axes)

    def extend(self, image: Array) -> Array:
        """The image and its known continuation on the grid, with each gap bridged by a ramp."""
        if tuple(image.shape[1:]) == self.shape:
            return image
        backend = self.blur.backend
        extended = backend.empty((len(image), *self.shape))
        extended[self.inside] = image
        for index, axis in enumerate(self.axes, 1):
            done = extended[(*[slice(None)] * (index + 1), *self.inside[index + 1 :])]
            if axis.known:
                repeated = backend.take(done[along(index, slice(axis.seen))], axis.sources()[axis.seen :], index)
                done[along(index, slice(axis.seen, None))] = repeated
            if axis.has_gap:
                bridge(backend, done, index, axis.gap)
        return extended

    def weights(self, own: Array | None = None) -> Array:
        """An image's own weights on the grid, or else 1, and 0 in the gaps."""
        known = outer_product(self.blur.backend, [axis.weights() for axis in self.axes])
        return known if own is None else known * self.extend(own)


def bridge(backend: Backend, values: Array, axis: int, gap: slice) -> None:
    """Overwrite a gap with a smooth ramp between its two sides."""
    width = gap.stop - gap.start
    first, last = (values[along(axis, slice(i, i + 1))] for i in (gap.start - 1, gap.stop % values.shape[axis]))
    ramp = np.sin(np.pi / 2 * (np.arange(width) + 0.5) / width) ** 2
    ramp = backend.asarray(ramp.reshape(-1, *[1] * (values.ndim - 1 - axis)))
    values[along(axis, gap)] = first + (last - first) * ramp


def outer_product(backend: Backend, profiles: list[np.ndarray]) -> Array:
    """A shared plane from a profile along each axis."""
    return reduce(mul, (backend.asarray(profile[None]) for profile in np.ix_(*profiles)))
