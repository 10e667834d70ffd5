"""Put an image on a periodic grid, so that every method can use the FFT whatever lies past the frame.

Along each axis the grid holds, in turn: the image, what is known to follow it, an unseen gap, and what is known to
precede it. Nothing is known past an open border. Past a periodic or reflecting one, the image repeats.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import lcm, prod
from operator import mul

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import along, fast_length
from ..caching import memoised
from .blur import UniformBlur
from .psfs import is_mirror_symmetric

BOUNDARIES = ("open", "periodic", "reflect")

SPARE_GAP = 20
"""How many pixels wider than the PSF a gap is, so that opposite borders can be joined smoothly."""
_LEAST_SPARE_GAP = 13
"""The same for small frames and for stacks, where the gap is much of the work. It costs about 0.01 dB."""
_SIDE_PER_SPARE_PIXEL = 8  # between those two, the spare gap grows with the frame; set by hand
_KNOWN_PSFS = 2  # PSF widths of known continuation on each side of the image; set by hand
_KNOWN_EXTRA = 24  # pixels more; set by hand


def workable_boundary(boundary: str, *psfs: np.ndarray) -> str:
    """The boundary to work with: the one asked for, or "open" if that is "reflect" and a PSF is not symmetric.

    A mirrored scene gives a mirrored image only under a symmetric PSF, while open borders assume nothing.
    """
    if boundary == "reflect" and not all(map(is_mirror_symmetric, psfs)):
        return "open"
    return boundary


@dataclass(frozen=True)
class Axis:
    """One axis of a grid, in pixels."""

    seen: int  # the image's length
    length: int  # the grid's
    known: int = 0  # how far the image's continuation is known, on each side
    mirrored: bool = False  # whether that continuation is a reflection, and not a repetition

    @property
    def gap(self) -> slice:
        """Where nothing is known. It may be empty."""
        return slice(self.seen + self.known, self.length - self.known) if self.has_gap else slice(0, 0)

    @property
    def has_gap(self) -> bool:
        return self.length > self.seen + 2 * self.known

    def sources(self) -> np.ndarray:
        """The pixel that each place on the grid repeats; in the gap, the nearer end of what is known."""
        place = np.arange(self.length)
        follows_image = 2 * place < self.seen + self.length
        place = np.where(follows_image, place, place - self.length)
        place = np.clip(place, -self.known, self.seen + self.known - 1)
        if self.mirrored:
            place %= 2 * self.seen
            return np.minimum(place, 2 * self.seen - 1 - place)
        return place % self.seen

    def weights(self) -> np.ndarray:
        """0 in the gap, and 1 elsewhere."""
        profile = np.ones(self.length)
        profile[self.gap] = 0
        return profile


def plan_axis(
    seen: int,
    psf_side: int,
    boundary: str,
    multiple: int,
    exact: bool = False,
    margin: float | None = None,
    rank: int = 2,
) -> Axis:
    """Lay out one axis of `seen` pixels, so that its length is a multiple of `multiple`.

    At open borders, `margin` limits the gap to so many PSF widths, and `rank` is the image's number of axes. At other
    borders, `exact` asks for a single period, however slow its FFT, if `multiple` allows that.
    """
    if boundary == "open":
        return _open_axis(seen, psf_side, multiple, margin, rank)
    return _repeating_axis(seen, psf_side, boundary == "reflect", multiple, exact)


def _open_axis(seen: int, psf_side: int, multiple: int, margin: float | None, rank: int) -> Axis:
    """The image and then a gap."""
    spare = _LEAST_SPARE_GAP
    if rank < 3:
        spare = min(max(seen // _SIDE_PER_SPARE_PIXEL, _LEAST_SPARE_GAP), SPARE_GAP)
    gap = _gap_width(seen, psf_side, spare)
    if margin is not None:
        gap = min(gap, max(int(margin * psf_side), _LEAST_SPARE_GAP))
    return Axis(seen, fast_length(seen + gap, lcm(multiple, 2) if gap else multiple))


def _repeating_axis(seen: int, psf_side: int, mirrored: bool, multiple: int, exact: bool) -> Axis:
    """Whole periods of the image if they take no more room, and else the image with known margins and a gap."""
    known = _KNOWN_PSFS * psf_side + _KNOWN_EXTRA
    with_margins = fast_length(seen + 2 * known + _gap_width(seen, psf_side, SPARE_GAP), lcm(multiple, 2))
    period = 2 * seen if mirrored else seen
    whole_periods = lcm(period, multiple)
    if whole_periods <= with_margins or (exact and whole_periods == period):
        return Axis(seen, whole_periods, whole_periods - seen, mirrored)
    return Axis(seen, with_margins, known, mirrored)


def _gap_width(seen: int, psf_side: int, spare: int) -> int:
    """The width that a gap needs. An axis of one pixel that is not blurred needs none."""
    return psf_side + spare if psf_side > 1 or seen > 1 else 0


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
        """The share of the grid's pixels that lie in no gap."""
        return prod(1 - (axis.gap.stop - axis.gap.start) / axis.length for axis in self.axes)

    def of_planes(self, planes: Sequence[int]) -> "Grid":
        """The grid under the blur of only some of the planes."""
        is_same = len(self.blur.members) == 1 or list(planes) == list(range(len(self.blur.members)))
        return self if is_same else self._of_planes(tuple(planes))

    @memoised
    def _of_planes(self, planes: tuple[int, ...]) -> "Grid":
        return Grid(self.axes, self.blur.of_planes(planes))

    def extend(self, image: Array) -> Array:
        """The image and its known continuation on the grid, with each gap bridged by a ramp.

        An image that already fills the grid is returned without a copy.
        """
        if tuple(image.shape[1:]) == self.shape:
            return image
        backend = self.blur.backend
        extended = backend.empty((len(image), *self.shape))
        extended[self.inside] = image
        for index, axis in enumerate(self.axes, 1):
            # A view of the whole grid up to this axis, and of only the image along the later ones.
            part = extended[(*[slice(None)] * (index + 1), *self.inside[index + 1 :])]
            if axis.known:
                repeated = backend.take(part[along(index, slice(axis.seen))], axis.sources()[axis.seen :], index)
                part[along(index, slice(axis.seen, None))] = repeated
            if axis.has_gap:
                bridge(backend, part, index, axis.gap)
        return extended

    def weights(self, image_weights: Array | None = None) -> Array:
        """The weights on the grid: 0 in the gaps, and elsewhere the image's. Without those, one shared plane of 1."""
        known = outer_product(self.blur.backend, [axis.weights() for axis in self.axes])
        return known if image_weights is None else known * self.extend(image_weights)


def bridge(backend: Backend, values: Array, axis: int, gap: slice) -> None:
    """Overwrite a gap along one axis of an array with a smooth ramp between the gap's two sides."""
    width = gap.stop - gap.start
    end = gap.stop % values.shape[axis]
    before = values[along(axis, slice(gap.start - 1, gap.start))]
    after = values[along(axis, slice(end, end + 1))]
    ramp = np.sin(np.pi / 2 * (np.arange(width) + 0.5) / width) ** 2
    later_axes = values.ndim - 1 - axis
    values[along(axis, gap)] = before + (after - before) * backend.asarray(ramp.reshape(-1, *[1] * later_axes))


def outer_product(backend: Backend, profiles: list[np.ndarray]) -> Array:
    """One shared plane on the device, which is the product of a profile along each axis."""
    return reduce(mul, (backend.asarray(profile[None]) for profile in np.ix_(*profiles)))
