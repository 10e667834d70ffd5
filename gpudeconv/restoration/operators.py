"""The settings' PSFs on one backend and for one shape, with the grids and spectra that are made from them once."""

from math import prod

import numpy as np

from ..arrays.libraries import host_copy
from ..arrays.types import Array, Shape
from ..backends.exchange import bring_in
from ..backends.protocol import Backend
from ..backends.terms import fast_length
from ..caching import forget, memoised
from ..estimation.outliers import Inspector
from ..estimation.periodogram import Analyser
from ..methods.base import Method
from ..model.blur import UniformBlur
from ..model.field import Field, as_applied, each_psf, of_mean_power, within
from ..model.grid import Axis, Grid, plan_axis, workable_boundary
from ..model.psfs import focal_plane, missed_haze, trimmed
from ..model.varying_blur import VaryingBlur
from ..options import Settings
from .nodes import Node, nodes_of

_LARGE = 1_000_000
_MOST_MISSED_HAZE = 0.1  # from here on, generated specimens lose a decibel or more


class Blurs:
    """A `number` is that of a PSF."""

    def __init__(self, settings: Settings, backend: Backend, shape: Shape) -> None:
        self.settings, self.backend, self.shape = settings, backend, shape
        self._made: list[UniformBlur] = []

    def make_room(self) -> None:
        """Let go of the spectra, if they are large. That is for work beside which making them again costs little.

        A backend that queues may have recorded their addresses.
        """
        for blur in self._made:
            if prod(blur.shape) > _LARGE and not self.backend.queues:
                forget(blur)

    @memoised
    def widths(self) -> Shape:
        """The greatest of any PSF's."""
        return self.settings.psf_widths

    @memoised
    def is_cut(self, number: int) -> bool:
        psf = each_psf(field).mean(0) if (field := self.field(number)) else self.psf(number)[1]
        return missed_haze(psf, self.shape[0]) > _MOST_MISSED_HAZE

    @memoised
    def psf(self, number: int) -> tuple[Array, np.ndarray]:
        """On the device and on the host. Trimming one that is being learned would zero some of its gradient."""
        psf = self.settings.psfs[number]
        learned, host = getattr(psf, "requires_grad", False), host_copy(psf).astype(np.float64)
        host = host / host.sum() if learned else trimmed(host)
        return bring_in(self.backend, psf / psf.sum() if learned else host), host

    @memoised
    def analyser(self, number: int, patch: Shape) -> Analyser:
        field = self.field(number)
        return Analyser(self.backend, trimmed(of_mean_power(field)) if field else self.psf(number)[1], patch)

    @memoised
    def field(self, number: int) -> Field | None:
        """The nodes that bear on this shape."""
        field = self.settings.fields[number] if self.settings.fields else None
        return field and within(as_applied(field), (0,) * len(self.shape), self.shape)

    @memoised
    def nodes(self, number: int) -> list[Node]:
        return list(nodes_of(field, self.shape)) if (field := self.field(number)) else []

    @memoised
    def node_grid(self, number: int, place: int, method: Method) -> Grid:
        node = self.nodes(number)[place]
        axes = method.grid_axes(node.shape, (psf := node.psf).shape, "open")
        self._made.append(blur := UniformBlur(self.backend, self.backend.asarray(psf), psf, _lengths(axes)))
        return Grid(axes, blur)

    @memoised
    def exact_grid(self, number: int, method: Method) -> Grid:
        """With a field's own blur, where `grid` has its envelope's."""
        grid, field = self.grid(number, method), self.field(number)
        if field is None:
            return grid
        self._made.append(blur := VaryingBlur.of(grid.blur, field, grid.axes))
        return Grid(grid.axes, blur)

    @memoised
    def target(self) -> Grid | None:
        """Mirrored borders keep the light of an image that is blurred again."""
        if (psf := self.settings.target_psf) is None:
            return None
        mirrored = self.settings.boundary != "periodic"
        axes = tuple(
            Axis(n, fast_length(n + 2 * side, 2), side // 2, mirrored) for n, side in zip(self.shape, psf.shape)
        )
        return Grid(axes, UniformBlur(self.backend, self.backend.asarray(psf), psf, _lengths(axes)))

    @memoised
    def grid(self, number: int, method: Method) -> Grid:
        host, field = self.psf(number)[1], self.field(number)
        sides = host.shape if field is None else field.psfs.shape[host.ndim :]
        boundary = workable_boundary(self.settings.boundary, host)
        return self._grid_on(number, method.grid_axes(self.shape, sides, boundary))

    @memoised
    def inspector(self, number: int) -> Inspector:
        return Inspector(self._frame_grid(number))

    def _frame_grid(self, number: int) -> Grid:
        """For what a camera records at once: the image, or each slice of a stack under the PSF's sharpest plane.

        Its borders are open, or a wrong boundary would pass for outliers.
        """
        if len(self.shape) < 3 and self.settings.boundary == "open":
            return self.grid(number, self.settings.method)
        host = self.psf(number)[1]
        plane = trimmed(host[focal_plane(host)]) if host.ndim == 3 else host
        axes = tuple(plan_axis(n, side, "open", 1, margin=0.5) for n, side in zip(self.shape[-2:], plane.shape))
        return Grid(axes, UniformBlur(self.backend, self.backend.asarray(plane), plane, _lengths(axes)))

    @memoised
    def on(self, number: int, shape: Shape) -> UniformBlur:
        self._made.append(blur := UniformBlur(self.backend, *self.psf(number), shape))
        return blur

    @memoised
    def _grid_on(self, number: int, axes: tuple[Axis, ...]) -> Grid:
        return Grid(axes, self.on(number, _lengths(axes)))


def _lengths(axes: tuple[Axis, ...]) -> Shape:
    return tuple(axis.length for axis in axes)
