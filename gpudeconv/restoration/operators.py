"""A plan's PSFs on one backend, with the grids, blurs and detectors that are made from them once."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from math import prod

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.exchange import bring_in
from ..backends.numpy_backend import NumpyBackend
from ..backends.protocol import Backend
from ..backends.terms import fast_length
from ..caching import forget, memoised
from ..estimation.outliers import Inspector
from ..estimation.periodogram import Analyser
from ..methods.base import Method
from ..model.blur import JointBlur, UniformBlur
from ..model.cells import coarse_shape, psfs_in_cells
from ..model.field import Field, as_applied, flat_psfs, of_mean_power, unchecked, within
from ..model.grid import Axis, Grid, plan_axis, workable_boundary
from ..model.psf_record import Psf
from ..model.psfs import focal_plane, missed_haze, sides_at_borders, transfer_envelopes, trimmed
from ..model.varying_blur import VaryingBlur
from .nodes import Node, nodes_of
from .plan import Plan

_LARGE_GRID = 1_000_000  # pixels; a smaller one's spectra are not worth letting go of
_MOST_JOINT = 4  # grids or inspectors for planes under several PSFs that are kept, since their orders are countless
_MOST_EXCERPTS = 3  # grids for excerpts that are kept, since they have many shapes
_MOST_MISSED_HAZE = 0.1  # of a stack's light; from here on, generated specimens lose a decibel or more


class Operators:
    """Everything that depends on the plan and the backend, but not on the pixels. Each is made when first asked for.

    `psf` is always the number of one of the plan's PSFs.
    """

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.plan = plan
        self.backend = backend
        self._blurs: list[UniformBlur] = []
        self.joint_grid = lru_cache(_MOST_JOINT)(_joint_grid)
        self.joint_inspector = lru_cache(_MOST_JOINT)(Inspector.for_each_plane)
        self._open_grid = lru_cache(_MOST_EXCERPTS)(_open_grid)

    def make_room(self) -> None:
        """Free the cached spectra of large blurs. They are made again when they are next needed.

        Call it before work that needs much memory, and beside which remaking them costs little. A backend that queues
        keeps them, since its graphs may hold their addresses.
        """
        for blur in self._blurs:
            if prod(blur.shape) > _LARGE_GRID and not self.backend.queues:
                forget(blur)

    # The PSFs

    @memoised
    def host_psf(self, psf: int) -> np.ndarray:
        """The PSF on the host, trimmed and summing to 1. For a field it is the envelope.

        One that is being learned is not trimmed, since that would zero some of its gradient.
        """
        values = self.plan.psfs[psf].on_host.astype(np.float64)
        return values / values.sum() if self.plan.psfs[psf].is_learned else trimmed(values)

    @memoised
    def _device_psf(self, psf: int) -> Array:
        """The PSF on the device. One that is being learned is normalised as a tensor, so that gradients reach it."""
        kernel = self.plan.psfs[psf].kernel
        return bring_in(self.backend, kernel / kernel.sum() if self.plan.psfs[psf].is_learned else self.host_psf(psf))

    @memoised
    def field(self, psf: int) -> Field | None:
        """The part of the PSF's field that bears on the planes, or None if the PSF is uniform."""
        field = self.plan.psfs[psf].field
        return field and within(as_applied(field), (0,) * len(self.plan.shape), self.plan.shape)

    @memoised
    def is_cut_off(self, psf: int) -> bool:
        """Whether a 3-D PSF ends in depth before it has spread as far as the stack needs."""
        field = self.field(psf)
        mean_psf = flat_psfs(field).mean(0) if field else self.host_psf(psf)
        return missed_haze(mean_psf, self.plan.shape[0]) > _MOST_MISSED_HAZE

    @memoised
    def transfer_envelopes(self, psf: int) -> list[np.ndarray]:
        """For each axis, the most that the PSF passes beyond each frequency. For a field, that any of its PSFs does."""
        return transfer_envelopes(self.host_psf(psf))

    @memoised
    def in_cells(self, cell: Shape) -> "Operators":
        """The operators of the same planes with their pixels joined into cells."""
        numbers = self.plan.psf_numbers(len(self.plan.psfs)).tolist()
        psfs = {psf: self._psf_in_cells(psf, cell) for psf in set(numbers)}
        shape = coarse_shape(self.plan.shape, cell)
        return Operators(replace(self.plan, psfs=tuple(psfs[psf] for psf in numbers), shape=shape), self.backend)

    @memoised
    def for_other_psfs(self) -> list["Operators"]:
        """The operators of the same planes under each further PSF of a guess."""
        return [Operators(plan, self.backend) for plan in self.plan.for_other_psfs]

    def _psf_in_cells(self, psf: int, cell: Shape) -> Psf:
        if self.plan.psfs[psf].is_learned:
            return Psf(psfs_in_cells(self.backend, self._device_psf(psf)[None], cell)[0])
        host = NumpyBackend(np.float64)
        field = self.field(psf)
        if field is None:
            return Psf.of(psfs_in_cells(host, self.host_psf(psf)[None], cell)[0])
        psfs = psfs_in_cells(host, flat_psfs(field), cell)
        positions = [(places - (side - 1) / 2) / side for places, side in zip(field.positions, cell)]
        return Psf.of(unchecked(psfs.reshape(*map(len, positions), *psfs.shape[1:]), positions))

    # Blurs and grids

    @memoised
    def blur_on(self, psf: int, shape: Shape) -> UniformBlur:
        """The uniform blur on a periodic grid of any shape. For a field it is the envelope's."""
        return self._tracked(UniformBlur(self.backend, self._device_psf(psf), self.host_psf(psf), shape))

    @memoised
    def uniform_grid(self, psf: int, method: Method) -> Grid:
        """The grid that a method needs for the planes, with the uniform blur that `blur_on` gives."""
        field = self.field(psf)
        psf_shape = self.host_psf(psf).shape if field is None else field.psfs.shape[len(self.plan.shape) :]
        if field is None and method.fills_borders and self.plan.boundary == "open":
            psf_shape = sides_at_borders(self.host_psf(psf))
        if method.joins_channels and len(self.plan.options.psfs) > 1:
            psf_shape = tuple(map(max, zip(*(each.kernel.shape for each in self.plan.psfs))))
        boundary = workable_boundary(self.plan.boundary, self.host_psf(psf))
        return self._grid_with(psf, method.grid_axes(self.plan.shape, psf_shape, boundary))

    @memoised
    def exact_grid(self, psf: int, method: Method) -> Grid:
        """The same grid as `uniform_grid`, but with the varying blur if the PSF is a field."""
        grid = self.uniform_grid(psf, method)
        field = self.field(psf)
        return grid if field is None else Grid(grid.axes, self._tracked(VaryingBlur.of(grid.blur, field, grid.axes)))

    @memoised
    def kind_of(self, psf: int, method: Method) -> Hashable:
        """Equal for PSFs whose planes a method can solve together."""
        if self.field(psf) or len(self.plan.psfs) == 1:
            return psf
        grid = self.uniform_grid(psf, method)
        return grid.axes, method.blur_kind(grid.blur)

    def grid_for(self, psfs: Sequence[int], method: Method) -> Grid:
        """The `exact_grid` for planes under these PSFs in turn, which are of one kind."""
        return self.joint_grid(tuple(self.exact_grid(psf, method) for psf in psfs))

    def excerpt_grid(self, psf: int, shape: Shape) -> Grid:
        """A grid with open borders for an excerpt of the planes."""
        return self._open_grid(self.uniform_grid(psf, self.plan.method).blur, shape)

    @memoised
    def nodes(self, psf: int) -> list[Node]:
        """The windows of a field, for a method that needs a uniform blur."""
        field = self.field(psf)
        return list(nodes_of(field, self.plan.shape)) if field else []

    @memoised
    def node_grid(self, psf: int, number: int, method: Method) -> Grid:
        """The grid that a method needs for the window of one of the `nodes`, with that node's uniform blur."""
        node = self.nodes(psf)[number]
        psf_shape = tuple(map(max, zip(*(other.psf.shape for other in self.nodes(psf)))))
        grid = self._grid_under(node.psf, method.grid_axes(node.shape, psf_shape, "open"))
        self._tracked(grid.blur)
        return grid

    @memoised
    def target_grid(self) -> Grid | None:
        """The grid on which a result is blurred by the target PSF, or None if there is no target.

        Unless the boundary is periodic its borders are mirrored, so that no light is lost over them.
        """
        target = self.plan.target_psf
        if target is None:
            return None
        mirrored = self.plan.boundary != "periodic"
        sides = zip(self.plan.shape, target.shape)
        axes = tuple(Axis(n, fast_length(n + 2 * side, 2), side // 2, mirrored) for n, side in sides)
        return self._grid_under(target, axes)

    # Detectors

    @memoised
    def analyser(self, psf: int, patch_shape: Shape) -> Analyser:
        """The analyser that takes the periodogram of patches of this shape, from which the noise is fitted.

        For a field it uses the one PSF that gives a scene the same power spectrum.
        """
        field = self.field(psf)
        return Analyser(self.backend, trimmed(of_mean_power(field)) if field else self.host_psf(psf), patch_shape)

    @memoised
    def inspector(self, psf: int) -> Inspector:
        """The detector of outliers and stripes. It works on what a camera records at once: a plane, or a stack's slice.

        A slice is taken under the PSF's sharpest plane. Borders are open, or a wrong boundary would pass for outliers.
        """
        if len(self.plan.shape) < 3 and self.plan.boundary == "open":
            return Inspector(self.uniform_grid(psf, self.plan.method))
        kernel = self.host_psf(psf)
        if kernel.ndim == 3:
            kernel = trimmed(kernel[focal_plane(kernel)])
        sides = zip(self.plan.shape[-2:], kernel.shape)
        axes = tuple(plan_axis(n, side, "open", 1, margin=0.5) for n, side in sides)
        return Inspector(self._grid_under(kernel, axes))

    @memoised
    def _grid_with(self, psf: int, axes: tuple[Axis, ...]) -> Grid:
        """The grid with these axes under one of the plan's PSFs.

        It is memoised by the axes, so methods that need the same ones get the same object, and share its graphs.
        """
        return Grid(axes, self.blur_on(psf, _lengths(axes)))

    def _grid_under(self, kernel: np.ndarray, axes: tuple[Axis, ...]) -> Grid:
        """A new grid with these axes, under a kernel that need not be one of the plan's PSFs."""
        return Grid(axes, UniformBlur(self.backend, self.backend.asarray(kernel), kernel, _lengths(axes)))

    def _tracked(self, blur: UniformBlur) -> UniformBlur:
        """Remember a blur, so that `make_room` can free its spectra, and return it."""
        self._blurs.append(blur)
        return blur


def _joint_grid(grids: tuple[Grid, ...]) -> Grid:
    """The grid for planes that each have one of these, which differ only in their blurs."""
    first = grids[0]
    return first if len(set(grids)) == 1 else Grid(first.axes, JointBlur.of([grid.blur for grid in grids]))


def _open_grid(like: UniformBlur, shape: Shape) -> Grid:
    """A grid with open borders for planes of any shape, under the PSF of another blur."""
    axes = tuple(plan_axis(length, side, "open", 1) for length, side in zip(shape, like.host_psf.shape))
    return Grid(axes, UniformBlur(like.backend, like.psf, like.host_psf, _lengths(axes)))


def _lengths(axes: tuple[Axis, ...]) -> Shape:
    return tuple(axis.length for axis in axes)
