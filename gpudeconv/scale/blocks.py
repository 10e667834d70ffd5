"""Move blocks, shaped as channels and then the restored axes, out of and into an image that may be on disk."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backends.exchange import host_copy
from ..backends.terms import Shape
from ..observation.axes import Axes


class Block(NamedTuple):
    values: np.ndarray
    bad: np.ndarray | None


@dataclass(frozen=True)
class Source:
    values: Any
    axes: Axes
    bad: Any = None  # of the same shape

    def block(self, item: Shape, pixels: Sequence[np.ndarray]) -> Block:
        """An item's channels at the given indices along each restored axis."""
        bad = None if self.bad is None else self._gathered(self.bad, item, pixels)
        return Block(self._gathered(self.values, item, pixels), bad)

    def _gathered(self, array: Any, item: Shape, pixels: Sequence[np.ndarray]) -> np.ndarray:
        distinct, places = zip(*(np.unique(along, return_inverse=True) for along in pixels))
        runs = [np.split(along, np.flatnonzero(np.diff(along) > 1) + 1) for along in distinct]
        block = self._joined(array, item, runs, ())
        for axis, place in enumerate(places, 1):
            if not np.array_equal(place, np.arange(block.shape[axis])):
                block = block.take(place, axis)
        return block

    def _joined(self, array: Any, item: Shape, runs: list[list[np.ndarray]], window: tuple[slice, ...]) -> np.ndarray:
        axes = self.axes
        if len(window) == axes.rank:
            part = host_copy(array[axes.index(item, slice(axes.channels), window)])
            part = part.transpose(np.argsort(np.argsort(axes.block_axes)))
            return part[None] if axes.channel_axis is None else part
        parts = [
            self._joined(array, item, runs, (*window, slice(int(run[0]), int(run[-1]) + 1)))
            for run in runs[len(window)]
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, len(window) + 1)


def in_image_order(block: np.ndarray, axes: Axes) -> np.ndarray:
    return (block[0] if axes.channel_axis is None else block).transpose(np.argsort(axes.block_axes))
