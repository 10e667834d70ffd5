"""The blur by a field of PSFs: weigh the scene for each node, convolve with that node's PSF, and add.

In that order each point is spread by the interpolated PSF of the place where it is, so it keeps its flux.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.terms import along, fast_length
from ..caching import memoised
from .blur import NEGLIGIBLE_LOBE, UniformBlur, wrapped_run
from .field import Field, flat_psfs, hat_weights, unchecked
from .grid import Axis


class _Weighted(NamedTuple):
    """A run of pixels along one axis in which a node has weight."""

    in_window: slice
    on_grid: slice
    weights: Array  # shaped to broadcast


class _Window(NamedTuple):
    """The pixels along one axis that a node bears on, with room for its PSF on both sides."""

    pieces: list[tuple[slice, slice]]  # each piece's place in the window, and on the periodic grid
    weighted: list[_Weighted]  # likewise for its middle, where the node has weight; none if it has the whole axis
    length: int


@dataclass(frozen=True, eq=False)
class VaryingBlur(UniformBlur):
    """The blur by a field of PSFs.

    Only `forward` and `adjoint` vary from place to place. The PSF, the spectra and the inverse are those of the field's
    mean, so methods that need more than a rough inverse go node by node.
    """

    field: Field
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, like: UniformBlur, field: Field, axes: tuple[Axis, ...]) -> "VaryingBlur":
        """The blur by a field, on the backend and the grid of another blur."""
        mean = flat_psfs(field).mean(0)
        return cls(like.backend, like.backend.asarray(mean), mean, like.shape, field, axes)

    def forward(self, scene: Array, rows: int | None = None) -> Array:
        return self._applied(scene, (), adjoint=False)

    def adjoint(self, image: Array, rows: int | None = None) -> Array:
        return self._applied(image, (), adjoint=True)

    @property
    @memoised
    def negative_part(self) -> "VaryingBlur | None":
        psfs = self.field.psfs
        if -psfs.min() < NEGLIGIBLE_LOBE * psfs.max():
            return None
        return self._with_psfs(np.maximum(-psfs, 0))

    @memoised
    def _without_lobes(self) -> "VaryingBlur":
        psfs = self.field.psfs.clip(0)
        psf_axes = tuple(range(-len(self.shape), 0))
        return self._with_psfs(psfs / psfs.sum(psf_axes, keepdims=True))

    def _with_psfs(self, psfs: np.ndarray) -> "VaryingBlur":
        return self.of(self, unchecked(psfs, self.field.positions), self.axes)

    def _applied(self, planes: Array, node: Shape, adjoint: bool) -> Array:
        """Apply the blur, or its adjoint, for all the nodes whose index starts with `node`.

        The planes have been cut to that node's window along the leading axes. Each call cuts along one more, so that
        only one window is held beside the sums.
        """
        axis = len(node)
        if axis == len(self.shape):
            blur = self._at(node)
            return blur.adjoint(planes) if adjoint else blur.forward(planes)
        windows = self._windows(axis)
        if len(windows) == 1:
            return self._applied(planes, (*node, 0), adjoint)
        total = self.backend.zeros(tuple(planes.shape))
        for number, window in enumerate(windows):
            if adjoint:
                pieces = [planes[along(axis + 1, on_grid)] for _, on_grid in window.pieces]
                part = pieces[0] if len(pieces) == 1 else self.backend.xp.concatenate(pieces, axis + 1)
                part = self._applied(part, (*node, number), adjoint)
                for run in window.weighted:
                    total[along(axis + 1, run.on_grid)] += part[along(axis + 1, run.in_window)] * run.weights
            else:
                part = self.backend.zeros((*planes.shape[: axis + 1], window.length, *planes.shape[axis + 2 :]))
                for run in window.weighted:
                    part[along(axis + 1, run.in_window)] = planes[along(axis + 1, run.on_grid)] * run.weights
                part = self._applied(part, (*node, number), adjoint)
                for in_window, on_grid in window.pieces:
                    total[along(axis + 1, on_grid)] += part[along(axis + 1, in_window)]
        return total

    @memoised
    def _at(self, node: Shape) -> UniformBlur:
        """The blur by one node's PSF, on that node's window."""
        psf = self.field.psfs[node]
        shape = tuple(self._windows(axis)[number].length for axis, number in enumerate(node))
        return UniformBlur(self.backend, self.backend.asarray(psf), psf, shape)

    @memoised
    def _windows(self, axis: int) -> list[_Window]:
        """The window of each node along one axis."""
        period = self.shape[axis]
        positions = self.field.positions[axis]
        if len(positions) == 1:
            return [_Window([], [], period)]
        # Half of what the grid adds to the image counts as lying before it.
        places = np.arange(period) - (period - self.axes[axis].seen) // 2
        return [self._window(axis, places, weights) for weights in hat_weights(positions, places)]

    def _window(self, axis: int, places: np.ndarray, weights: np.ndarray) -> _Window:
        """The window of a node that has these weights at these places."""
        reach = self.host_psf.shape[axis] // 2
        used = np.flatnonzero(weights) if weights.any() else np.zeros(1, int)
        later_axes = len(self.shape) - 1 - axis
        weights = weights[used[0] : used[-1] + 1].reshape(-1, *[1] * later_axes)
        length = fast_length(len(weights) + 2 * reach, 2)
        first = int(places[used[0]])
        weighted = [
            _Weighted(slice(run.start + reach, run.stop + reach), on_grid, self.backend.asarray(weights[run]))
            for run, on_grid in wrapped_run(first, len(weights), self.shape[axis])
        ]
        return _Window(list(wrapped_run(first - reach, length, self.shape[axis])), weighted, length)
