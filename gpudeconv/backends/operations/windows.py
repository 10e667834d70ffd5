"""Weighted windows of periodic planes."""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from operator import mul

from ...arrays.types import Array, Shape
from ..terms import Window, wrapped_run
from .primitives import Primitives


class Windows(Primitives):
    """Cutting a window out, and its adjoint."""

    def cut_window(self, x: Array, window: Window) -> Array:
        """A copy of a window of the planes, times its weights."""
        part = self.empty((len(x), *window.shape))
        for in_window, on_grid in _blocks(window, tuple(x.shape[1:])):
            part[:, *in_window] = x[:, *on_grid]
        return _weighted(part, window)

    def add_window(self, total: Array, part: Array, window: Window) -> None:
        """Add a window's values, times its weights, to the contiguous planes `total`."""
        part = _weighted(part, window)
        for in_window, on_grid in _blocks(window, tuple(total.shape[1:])):
            total[:, *on_grid] += part[:, *in_window]


def _blocks(window: Window, shape: Shape) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """The blocks into which the planes' borders cut a window: each one's place in the window, and in the planes."""
    for block in product(*map(wrapped_run, window.corner, window.shape, shape)):
        yield tuple(in_window for in_window, _ in block), tuple(on_grid for _, on_grid in block)


def _weighted(part: Array, window: Window) -> Array:
    if window.profiles is None:
        return part
    rank = len(window.shape)
    along_axes = (profile.reshape(-1, *[1] * (rank - 1 - axis)) for axis, profile in enumerate(window.profiles))
    return part * reduce(mul, along_axes)
