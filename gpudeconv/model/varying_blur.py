"""The blur by a field of PSFs: weigh the scene for each node, convolve, and add.

In that order each point is spread by the interpolated PSF of its own place, so it keeps its flux.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.terms import along, fast_length
from ..caching import memoised
from .blur import UniformBlur
from .field import Field, each_psf, hat_weights, unchecked
from .grid import Axis


class _Window(NamedTuple):
    """A node's reach along one axis, with room for its PSF."""

    pieces: list[tuple[slice, slice]]  # of the periodic grid, each with its place in the window
    weights: Array | None  # None if this is the only node, and the window is the whole axis
    length: int


@dataclass(frozen=True, eq=False)
class VaryingBlur(UniformBlur):
    """Its PSF and spectra are those of the field's mean, and so is its inverse. Methods that need more than a rough
    inverse go node by node."""

    field: Field
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, like: UniformBlur, field: Field, axes: tuple[Axis, ...]) -> "VaryingBlur":
        mean = each_psf(field).mean(0)
        return cls(like.backend, like.backend.asarray(mean), mean, like.shape, field, axes)

    def forward(self, scene: Array, rows: int | None = None) -> Array:
        return self._applied(scene, (), adjoint=False)

    def adjoint(self, image: Array, rows: int | None = None) -> Array:
        return self._applied(image, (), adjoint=True)

    @property
    @memoised
    def negative_part(self) -> "VaryingBlur | None":
        psfs = self.field.psfs
        return None if -psfs.min() < 1e-6 * psfs.max() else self._with(np.maximum(-psfs, 0))

    @memoised
    def _without_lobes(self) -> "VaryingBlur":
        psfs = self.field.psfs.clip(0)
        return self._with(psfs / psfs.sum(tuple(range(-len(self.shape), 0)), keepdims=True))

    def _with(self, psfs: np.ndarray) -> "VaryingBlur":
        return self.of(self, unchecked(psfs, self.field.positions), self.axes)

    def _applied(self, x: Array, node: Shape, adjoint: bool) -> Array:
        """Cut along one axis at a time, so that only a window is held beside the sums."""
        if (axis := len(node)) == len(self.shape):
            return (self._at(node).adjoint if adjoint else self._at(node).forward)(x)
        if len(windows := self._windows(axis)) == 1:
            return self._applied(x, (*node, 0), adjoint)
        total = self.backend.zeros(tuple(x.shape))
        for number, (pieces, weights, _) in enumerate(windows):
            parts = [x[along(axis + 1, own)] for own, _ in pieces]
            part = parts[0] if len(parts) == 1 else self.backend.xp.concatenate(parts, axis + 1)
            part = self._applied(part if adjoint else part * weights, (*node, number), adjoint)
            part = part * weights if adjoint else part
            for own, place in pieces:
                total[along(axis + 1, own)] += part[along(axis + 1, place)]
        return total

    @memoised
    def _at(self, node: Shape) -> UniformBlur:
        psf, shape = self.field.psfs[node], tuple(self._windows(axis)[k].length for axis, k in enumerate(node))
        return UniformBlur(self.backend, self.backend.asarray(psf), psf, shape)

    @memoised
    def _windows(self, axis: int) -> list[_Window]:
        (seen, n), positions = (self.axes[axis].seen, self.shape[axis]), self.field.positions[axis]
        if len(positions) == 1:
            return [_Window([], None, n)]
        places, reach, windows = np.arange(n) - (n - seen) // 2, self.host_psf.shape[axis] // 2, []
        for weights in hat_weights(positions, places):
            used = np.flatnonzero(weights) if weights.any() else np.zeros(1, int)
            kept = weights[used[0] : used[-1] + 1]
            length = fast_length(len(kept) + 2 * reach, 2)
            kept = np.pad(kept, (reach, length - len(kept) - reach)).reshape(-1, *[1] * (len(self.shape) - 1 - axis))
            pieces = list(_pieces(int(places[used[0]]) - reach, length, n))
            windows.append(_Window(pieces, self.backend.asarray(kept), length))
        return windows


def _pieces(first: int, length: int, n: int) -> Iterator[tuple[slice, slice]]:
    done = 0
    while done < length:
        start = (first + done) % n
        count = min(length - done, n - start)
        yield slice(start, start + count), slice(done, done + count)
        done += count
