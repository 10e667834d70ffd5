"""Strips round a grid's gaps, in which the gaps can be filled for less work than on the whole grid.

A strip lies across one axis: it holds that axis's gap, and some context on each side. All strips are cut to one shape,
and turned so that they lie across their first axis. So they can go through each step together.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.terms import fast_length
from ..caching import memoised
from .grid import SPARE_GAP, Axis, Grid, bridge, outer_product

_EXTRA_CONTEXT = 8  # pixels, beside those that grow with the PSF; set by hand
_PIECE_COST = 256  # of handling one more piece of a strip, in pixels of its length; set by hand
_WIDTH_MULTIPLE = 16  # pixels


class _Window(NamedTuple):
    """One axis of a strip: context, a run of the grid, context again, and an unseen cut that makes it periodic."""

    run: slice  # of the grid
    context: int  # pixels on each side; 0 if the run is the whole axis
    length: int

    @property
    def core(self) -> slice:
        """Where the run lies in the window."""
        return slice(self.context, self.context + self.run.stop - self.run.start)

    @property
    def cut(self) -> slice:
        """Where the cut lies in the window."""
        return slice(self.core.stop + self.context, self.length)

    def rows(self, axis: Axis) -> np.ndarray:
        """The place on the grid of each of the window's pixels."""
        return (self.run.start - self.context + np.arange(self.length)) % axis.length

    def weights(self, axis: Axis) -> np.ndarray:
        """1 for each of the window's pixels that is known, and 0 in the grid's gap and in the cut."""
        return axis.weights()[self.rows(axis)] * (np.arange(self.length) < self.cut.start)


class _Strip(NamedTuple):
    """Where one strip lies on the grid."""

    across: int  # the axis whose gap it holds
    windows: tuple[_Window, ...]  # one for each of the grid's axes, in their order


@dataclass(frozen=True)
class StripLayout:
    """Where all the strips of a grid lie. That follows from its first three fields, by which layouts are compared."""

    axes: tuple[Axis, ...]
    psf_shape: Shape
    context_in_psfs: float
    shape: Shape = field(compare=False)  # of each strip
    strips: list[_Strip] = field(compare=False)


class Strips:
    """All the strips of a grid. In arrays they make an axis that follows the batch axis.

    `unseen` is 1 on the pixels to be filled. `power` and `roughness` are those of the blur, on each strip.
    """

    def __init__(self, grid: Grid, layout: StripLayout) -> None:
        self._axes = grid.axes
        self._strips = strips = layout.strips
        self._backend = grid.blur.backend
        stack = self._backend.xp.stack
        blurs = {strip.across: grid.blur.on(layout.shape, strip.across) for strip in strips}
        self.unseen: Array = stack([self._unseen_in(strip) for strip in strips], 1)
        self.power: Array = stack([blurs[strip.across].power for strip in strips], 1)
        self.roughness: Array = blurs[strips[0].across].roughness[:, None]

    def _unseen_in(self, strip: _Strip) -> Array:
        profiles = [window.weights(axis) for window, axis in zip(strip.windows, self._axes)]
        profiles.insert(0, profiles.pop(strip.across))
        return 1 - outer_product(self._backend, profiles)

    def cut_from(self, extended: Array) -> Array:
        """The strips of images on the grid, with each cut bridged by a ramp."""
        parts = [self._cut(strip, extended) for strip in self._strips]
        return self._backend.asarray(self._backend.xp.stack(parts, 1))

    def _cut(self, strip: _Strip, extended: Array) -> Array:
        part = extended
        for axis in _across_first(strip.across, len(self._axes)):  # which makes the smallest copy first
            window = strip.windows[axis]
            if window.context:
                part = self._backend.take(part, window.rows(self._axes[axis]), axis + 1)
                bridge(self._backend, part, axis + 1, window.cut)
        return self._backend.xp.moveaxis(part, strip.across + 1, 1)

    def put_back(self, filled: Array, extended: Array) -> Array:
        """Write the cores of filled strips into the images that they were cut from, and return those."""
        for number, strip in enumerate(self._strips):
            part = self._backend.xp.moveaxis(filled[:, number], 1, strip.across + 1)
            runs = [window.run for window in strip.windows]
            cores = [window.core for window in strip.windows]
            extended[:, *runs] = part[:, *cores]
        return extended


@memoised
def strips_of(grid: Grid, layout: StripLayout) -> Strips:
    return Strips(grid, layout)


@lru_cache(maxsize=256)
def strip_layout(axes: tuple[Axis, ...], psf_shape: Shape, context_in_psfs: float) -> StripLayout | None:
    """The strips round a grid's gaps, or None if they would add up to as much as the grid. It must have a gap."""
    layouts = [
        _AxisLayout(axis, psf_side, int(context_in_psfs * psf_side) + _EXTRA_CONTEXT)
        for axis, psf_side in zip(axes, psf_shape)
    ]
    rank = len(layouts)
    orders = [_across_first(across, rank) for across in range(rank) if layouts[across].gap_width]

    # Each axis of the common shape serves one of the grid's axes for each way that a strip can lie.
    crossed, *followed = ([layouts[axis] for axis in served] for served in zip(*orders))
    width = fast_length(max(layout.least_width for layout in crossed), _WIDTH_MULTIPLE)
    lengths = [_cheapest_length(served) for served in followed]
    shape = (width, *lengths)

    windows_by_gap = {}
    for across, *others in orders:
        windows = [layouts[axis].covering(length) for axis, length in zip(others, lengths)]
        windows.insert(across, [layouts[across].round_gap(width)])
        windows_by_gap[across] = windows
    count = sum(prod(map(len, windows)) for windows in windows_by_gap.values())
    if count * prod(shape) >= prod(axis.length for axis in axes):
        return None
    strips = [_Strip(across, chosen) for across, windows in windows_by_gap.items() for chosen in product(*windows)]
    return StripLayout(axes, psf_shape, context_in_psfs, shape, strips)


def _across_first(across: int, rank: int) -> list[int]:
    """The grid's axes in the order that a strip has them."""
    return [across, *(axis for axis in range(rank) if axis != across)]


class _AxisLayout(NamedTuple):
    """The windows that strips can have on one axis of the grid."""

    axis: Axis
    psf_side: int
    context: int  # pixels

    @property
    def gap_width(self) -> int:
        return self.axis.gap.stop - self.axis.gap.start

    @property
    def least_width(self) -> int:
        """The length that a window needs for the gap, its context, and a cut."""
        return self.gap_width + 2 * self.context + self.psf_side + SPARE_GAP

    def round_gap(self, length: int) -> _Window:
        """The window of a strip that lies across this axis."""
        return _Window(self.axis.gap, self.context, length)

    def covering(self, length: int) -> list[_Window]:
        """Windows of one length whose runs cover the whole axis, for strips that lie along it."""
        whole = self.axis.length
        if length == whole:
            return [_Window(slice(0, whole), 0, whole)]
        context = self.context + self.gap_width  # a piece must see past the gap at either end
        step = max(length - 2 * context - self.psf_side - SPARE_GAP, 1)
        return [_Window(slice(start, min(start + step, whole)), context, length) for start in range(0, whole, step)]


def _cheapest_length(layouts: list[_AxisLayout]) -> int:
    """Of several axes' lengths, the one whose windows cover all of those axes for the least work."""

    def work(length: int) -> int:
        return (length + _PIECE_COST) * sum(len(layout.covering(length)) for layout in layouts)

    return min((layout.axis.length for layout in layouts), key=work)
