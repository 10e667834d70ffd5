"""The blur by a field of PSFs: weigh the scene for each node, convolve with that node's PSF, and add.

In that order each point is spread by the interpolated PSF of the place where it is, so it keeps its flux.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.terms import Window, fast_length
from ..caching import memoised
from .blur import NEGLIGIBLE_LOBE, UniformBlur
from .field import Field, flat_psfs, hat_weights, unchecked
from .grid import Axis


class _Span(NamedTuple):
    """The pixels along one axis that a node bears on, with room for its PSF on both sides."""

    first: int
    weights: Array  # the node's, at each of them


class _Node(NamedTuple):
    """One of a field's PSFs, on the window that it bears on."""

    blur: UniformBlur
    weighted: Window  # of the scene
    plain: Window  # of the image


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
        backend = self.backend
        image = backend.zeros(tuple(scene.shape))
        for node in self._nodes():
            backend.add_window(image, node.blur.forward(backend.cut_window(scene, node.weighted)), node.plain)
        return image

    def adjoint(self, image: Array, rows: int | None = None) -> Array:
        backend = self.backend
        scene = backend.zeros(tuple(image.shape))
        for node in self._nodes():
            backend.add_window(scene, node.blur.adjoint(backend.cut_window(image, node.plain)), node.weighted)
        return scene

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

    @memoised
    def _nodes(self) -> list[_Node]:
        by_axis = [self._spans(axis) for axis in range(len(self.shape))]
        nodes = []
        for psf, spans in zip(flat_psfs(self.field), product(*by_axis)):
            plain = Window(tuple(span.first for span in spans), tuple(len(span.weights) for span in spans))
            weighted = plain._replace(profiles=tuple(span.weights for span in spans))
            nodes.append(_Node(UniformBlur(self.backend, self.backend.asarray(psf), psf, plain.shape), weighted, plain))
        return nodes

    def _spans(self, axis: int) -> list[_Span]:
        """The span of each node along one axis."""
        period = self.shape[axis]
        positions = self.field.positions[axis]
        if len(positions) == 1:
            return [_Span(0, self.backend.asarray(np.ones(period)))]
        # Half of what the grid adds to the image counts as lying before it.
        places = np.arange(period) - (period - self.axes[axis].seen) // 2
        return [self._span(axis, places, weights) for weights in hat_weights(positions, places)]

    def _span(self, axis: int, places: np.ndarray, weights: np.ndarray) -> _Span:
        """The span of a node that has these weights at these places. One that would wrap onto itself is the axis."""
        reach = self.host_psf.shape[axis] // 2
        used = np.flatnonzero(weights) if weights.any() else np.zeros(1, int)
        count = int(used[-1] - used[0]) + 1
        length = fast_length(count + 2 * reach, 2)
        if length >= len(places):
            return _Span(int(places[0]), self.backend.asarray(weights))
        padded = np.pad(weights[used[0] : used[-1] + 1], (reach, length - count - reach))
        return _Span(int(places[used[0]]) - reach, self.backend.asarray(padded))
