"""Weighted windows of periodic planes."""

from functools import reduce
from operator import mul

from ...arrays.types import Array
from ..terms import Window, wrapped_blocks
from .primitives import Primitives


class Windows(Primitives):
    """Cutting a window out, and its adjoint."""

    def cut_window(self, x: Array, window: Window) -> Array:
        """A copy of a window of the planes, times its weights."""
        part = self.empty((len(x), *window.shape))
        for in_window, on_grid in wrapped_blocks(window.corner, window.shape, tuple(x.shape[1:])):
            part[:, *in_window] = x[:, *on_grid]
        return _weighted(part, window)

    def add_window(self, total: Array, part: Array, window: Window) -> None:
        """Add a window's values, times its weights, to the contiguous planes `total`."""
        part = _weighted(part, window)
        for in_window, on_grid in wrapped_blocks(window.corner, window.shape, tuple(total.shape[1:])):
            total[:, *on_grid] += part[:, *in_window]


def _weighted(part: Array, window: Window) -> Array:
    if window.profiles is None:
        return part
    rank = len(window.shape)
    along_axes = (profile.reshape(-1, *[1] * (rank - 1 - axis)) for axis, profile in enumerate(window.profiles))
    return part * reduce(mul, along_axes)
