"""Do local work locally: cut large planes down to the rows and columns that pass near some marked pixels.

What is left is again a rectangular array, so any code for whole planes runs on it. Lines that were far apart meet at
its *seams*, which lie a margin away from every mark.
"""

from collections.abc import Iterator
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Mask, Shape
from ..backends.protocol import Backend
from ..backends.terms import along
from .grid import bridge, outer_product


class _Thresholds(NamedTuple):
    """When an excerpt is worth making. All were set by hand."""

    least_pixels: int = 1 << 19  # in a plane
    most_share: float = 0.5  # of a plane's pixels
    lengths: int = 16  # that an excerpt may have along an axis, so that a device meets few shapes


_THRESHOLDS = _Thresholds()


def is_large(shape: Shape) -> bool:
    """Whether planes of this shape are worth looking for an excerpt of."""
    return prod(shape) >= _THRESHOLDS.least_pixels


class Excerpt(NamedTuple):
    """Some of the lines of planes."""

    lines: list[np.ndarray]  # the rising indices that are kept along each axis
    whole_shape: Shape

    @classmethod
    def around(cls, backend: Backend, marks: Mask, margins: Shape) -> "Excerpt | None":
        """The lines within `margins` of a mark in any plane; None if there is no mark, or too little would be saved."""
        shape = tuple(marks.shape[1:])
        profiles = _profiles(backend, backend.xp.amax(backend.asarray(marks), 0))
        marked = [np.flatnonzero(profile) for profile in backend.read(*profiles)]
        if not marked[0].size:
            return None
        excerpt = cls(list(map(_lines_near, marked, shape, margins)), shape)
        return excerpt if prod(excerpt.shape) <= _THRESHOLDS.most_share * prod(shape) else None

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.lines))

    def of(self, backend: Backend, planes: Array) -> Array:
        """A copy of the planes' pixels that lie on kept lines along every axis."""
        for axis, lines in enumerate(self.lines, 1):
            planes = backend.take(planes, lines, axis)
        return planes

    def in_place(self, backend: Backend, part: Array) -> Array:
        """Whole planes that hold an excerpt's values, and 0 on the lines that were left out."""
        for axis, (lines, length) in reversed(list(enumerate(zip(self.lines, self.whole_shape), 1))):
            sources = np.full(length, len(lines))
            sources[lines] = np.arange(len(lines))
            zeros = backend.zeros(tuple(part[along(axis, slice(1))].shape))
            part = backend.take(backend.xp.concatenate([part, zeros], axis), sources, axis)
        return part

    def bridge_seams(self, backend: Backend, part: Array, reaches: Shape) -> Array:
        """Overwrite what is within `reaches` of the seams with ramps. Return a plane that is 0 there, and else 1."""
        profiles = [np.ones(length) for length in self.shape]
        for axis, gap in self._gaps(reaches):
            bridge(backend, part, axis + 1, gap)
            profiles[axis][gap] = 0
        return outer_product(backend, profiles)

    def _gaps(self, reaches: Shape) -> Iterator[tuple[int, slice]]:
        for axis, (lines, reach) in enumerate(zip(self.lines, reaches)):
            for seam in (np.flatnonzero(np.diff(lines) > 1) + 1).tolist():
                yield axis, slice(seam - reach, seam + reach)


def _profiles(backend: Backend, plane: Array) -> list[Array]:
    """For each axis of one plane, the highest value at each place along it."""
    if plane.ndim == 1:
        return [plane]
    xp = backend.xp
    return [xp.amax(plane.reshape(len(plane), -1), 1), *_profiles(backend, xp.amax(plane, 0))]


def _lines_near(marked: np.ndarray, length: int, margin: int) -> np.ndarray:
    """The lines within a margin of those that are marked, and the next nearest that make up a round number."""
    places = np.arange(length)
    following = np.searchsorted(marked, places)
    neighbours = marked[np.clip([following - 1, following], 0, len(marked) - 1)]
    distances = abs(neighbours - places).min(0)
    step = ceil(length / _THRESHOLDS.lengths)
    count = step * ceil(np.count_nonzero(distances <= margin) / step)
    return np.sort(np.argsort(distances, kind="stable")[:count])
