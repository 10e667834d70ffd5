"""A linear trend that levels an image's opposite borders. It is taken off before a restoration, and added after.

A smooth scene's prior cannot join a bright border to a dark one within the grid's gap, and would ring instead.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.terms import spread
from .grid import Grid
from .psfs import offsets
from .snapping import snapped

_STEEPEST_JUMP = 20  # that the fill can manage, in deviations of the scene's finest detail; set by hand
_JUMP_STEPS = 16  # to which a jump is `snapped`


def slopes_for(grid: Grid, jumps: np.ndarray, detail: np.ndarray) -> np.ndarray | None:
    """The slope of each plane's trend along each axis, or None if no plane needs one.

    `jumps` are those between opposite borders, as [planes, axes], and `detail` is the power of each plane's finest
    detail. Both are in units of the noise.
    """
    is_open = np.array([axis.has_gap and not axis.known for axis in grid.axes])
    steepest = _STEEPEST_JUMP * np.sqrt(np.maximum(detail, 1.0))
    is_steep = is_open & (abs(jumps) > steepest[:, None])
    if not is_steep.any():
        return None
    distances = [max(axis.seen - 1, 1) for axis in grid.axes]
    return is_steep * np.copysign(snapped(abs(jumps), _JUMP_STEPS), jumps) / distances


def sharp_trend(grid: Grid, slopes: Array, shape: Shape) -> Array:
    """The trend on the first `shape` pixels of the grid. It is 0 in the middle of the image."""
    places = [np.arange(n) - axis.seen / 2 for n, axis in zip(shape, grid.axes)]
    return _trend_at(grid, slopes, np.ix_(*places))


def blurred_trend(grid: Grid, slopes: Array, shape: Shape) -> Array:
    """The blur of the `sharp_trend`, which only moves it by the PSF's centre of mass."""
    kernels = grid.blur.kernels
    sharp = sharp_trend(grid, slopes, shape)
    at_centre_of_mass = grid.blur.backend.dot(_trend_at(grid, slopes, offsets(kernels.shape[1:])), kernels)
    return sharp - spread(at_centre_of_mass, sharp)


def _trend_at(grid: Grid, slopes: Array, places: Sequence[np.ndarray]) -> Array:
    """Σ slope × place over the axes, for places that are shaped to broadcast."""
    on_device = (grid.blur.backend.asarray(place[None]) for place in places)
    return reduce(add, (spread(slopes[:, axis], place) * place for axis, place in enumerate(on_device)))
