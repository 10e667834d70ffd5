"""A plane that levels an image's opposite borders.

A smooth scene's prior cannot join a bright border to a dark one within the grid's gap, and would ring instead.
"""

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.terms import spread
from .grid import Grid
from .psfs import offsets
from .snapping import snapped

_STEEPEST_JUMP = 20  # that the fill can manage, in deviations of the scene's finest detail


def slopes_for(grid: Grid, jumps: np.ndarray, detail: np.ndarray) -> np.ndarray | None:
    """Each plane's slope along each axis, from the `jumps` between its borders and the power of its finest detail.

    None if no plane needs one.
    """
    is_open = np.array([axis.has_gap and not axis.known for axis in grid.axes])
    steep = is_open & (abs(jumps) > _STEEPEST_JUMP * np.sqrt(np.maximum(detail, 1.0))[:, None])
    if not steep.any():
        return None
    return steep * np.copysign(snapped(abs(jumps), 16), jumps) / [max(axis.seen - 1, 1) for axis in grid.axes]


def sharp_trend(grid: Grid, slopes: Array, shape: Shape) -> Array:
    return _at(grid, slopes, np.ix_(*(np.arange(n) - axis.seen / 2 for n, axis in zip(shape, grid.axes))))


def blurred_trend(grid: Grid, slopes: Array, shape: Shape) -> Array:
    """Blurring a plane only moves it, by the PSF's centre of mass."""
    psf, sharp = grid.blur.psf, sharp_trend(grid, slopes, shape)
    return sharp - spread(grid.blur.backend.dot(_at(grid, slopes, offsets(psf.shape)), psf[None]), sharp)


def _at(grid: Grid, slopes: Array, places: tuple[np.ndarray, ...]) -> Array:
    on_device = (grid.blur.backend.asarray(place[None]) for place in places)
    return sum(spread(slopes[:, axis], place) * place for axis, place in enumerate(on_device))
