"""Move an image and its PSF to a grid of larger pixels, and a result back from it.

A *cell* is a box of pixels that becomes one pixel of the coarse grid. `cell` is its side along each axis. Pixels past
the last whole cell are left out, and get the result of the cell beside them.
"""

from math import prod

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.protocol import Backend
from ..backends.terms import along
from .observation import Observation

_UNDONE_VARIANCE = 1 / 6
"""In cells²: half of what a cell's mean (1/12) and a quadratic B-spline (1/4) add to a point's variance. Set by hand.

To undo all of it would bring out the cells' own pattern.
"""


def coarse_shape(shape: Shape, cell: Shape) -> Shape:
    """How many whole cells lie along each axis."""
    return tuple(length // side for length, side in zip(shape, cell))


def cell_means(backend: Backend, planes: Array, cell: Shape) -> Array:
    """The mean of each whole cell."""
    for axis, side in enumerate(cell, 1):
        if side > 1:
            whole = planes.shape[axis] // side * side
            first, *others = [planes[along(axis, slice(start, whole, side))] for start in range(side)]
            planes = sum(others, first)
    return backend.rescale(backend.asarray(planes), 0.0, 1 / prod(cell))


def in_cells(backend: Backend, observation: Observation, cell: Shape) -> Observation:
    """The observation that larger pixels would have made. It keeps its summary, which saves a wait for the device."""
    arrays = observation.values, observation.weights, observation.deviations
    values, weights, deviations = backend.replay(_in_cells, backend, *arrays, cell)
    return observation._replace(values=values, weights=weights, deviations=deviations, noisy=None, misfit=None)


def _in_cells(
    backend: Backend, values: Array, weights: Array | None, deviations: Array | None, cell: Shape
) -> tuple[Array, Array | None, Array | None]:
    if weights is not None:
        weights = cell_means(backend, weights, cell)
    if deviations is not None:
        deviations = backend.xp.sqrt(cell_means(backend, deviations * deviations, cell) / prod(cell))
    return cell_means(backend, values, cell), weights, deviations


def psfs_in_cells(backend: Backend, psfs: Array, cell: Shape) -> Array:
    """What an evenly lit cell sends into each other cell, for a batch of PSFs. Each keeps its sum and its origin."""
    for axis, side in enumerate(cell, 1):
        if side > 1:
            length = psfs.shape[axis]
            reach = -(-(length // 2) // side)
            lags = np.arange(1 - side, side)[:, None]
            places = length // 2 + side * np.arange(-reach, reach + 1) + lags
            shares = (1 - abs(lags) / side) * ((places >= 0) & (places < length))
            psfs = _weighted_sums(backend, psfs, axis, places.clip(0, length - 1), shares)
    return psfs


def in_pixels(backend: Backend, coarse: Array, cell: Shape, shape: Shape, is_periodic: bool) -> Array:
    """Smooth planes of the given shape with about these means in their cells.

    They hold the same light, and are nowhere darker than the darkest cell nearby, so a star gets no ring.
    """
    for axis, (side, length) in enumerate(zip(cell, shape), 1):
        if side > 1:
            coarse = _sharpened(backend, coarse, axis, is_periodic)
            position = (np.arange(length) + 0.5) / side
            offset = position % 1 - 0.5  # from the middle of the pixel's cell
            shares = np.array([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2])
            cells = position.astype(int) + np.array([[-1], [0], [1]])
            coarse = _weighted_sums(backend, coarse, axis, _within(cells, coarse.shape[axis], is_periodic), shares)
    return coarse


def interpolated(backend: Backend, coarse: Array, side: int, shape: Shape) -> Array:
    """Planes of the given shape that run linearly between the values at the middles of cells of that side."""
    for axis, length in enumerate(shape, 1):
        position = (np.arange(length) + 0.5) / side - 0.5
        cells = np.floor(position).astype(int) + np.array([[0], [1]])
        shares = np.array([1 - position % 1, position % 1])
        coarse = _weighted_sums(backend, coarse, axis, _within(cells, coarse.shape[axis], False), shares)
    return coarse


def _sharpened(backend: Backend, coarse: Array, axis: int, is_periodic: bool) -> Array:
    """Undo beforehand some of the blur that the spline will add along an axis, by moving light to brighter neighbours.

    A cell gives no more than would bring it down to its other neighbour, as in flux-corrected transport (Boris and
    Book, 1973).
    """
    xp = backend.xp
    length = coarse.shape[axis]

    def shifted(planes: Array, step: int) -> Array:
        return backend.take(planes, _within(np.arange(length) + step, length, is_periodic), axis)

    rise_after = shifted(coarse, 1) - coarse
    rise_before = shifted(coarse, -1) - coarse
    to_next = xp.clip(xp.minimum(_UNDONE_VARIANCE / 2 * rise_after, -rise_before), 0, None)
    to_previous = xp.clip(xp.minimum(_UNDONE_VARIANCE / 2 * rise_before, -rise_after), 0, None)
    # At an open border one rise is 0, so nothing is given there and the rolls carry no light round.
    return coarse - to_next - to_previous + xp.roll(to_next, 1, axis) + xp.roll(to_previous, -1, axis)


def _within(places: np.ndarray, length: int, is_periodic: bool) -> np.ndarray:
    return places % length if is_periodic else places.clip(0, length - 1)


def _weighted_sums(backend: Backend, planes: Array, axis: int, places: np.ndarray, shares: np.ndarray) -> Array:
    """Resample one axis. `places` and `shares` have a row for each term, and a column for each new position."""
    later_axes = [1] * (planes.ndim - 1 - axis)
    terms = (
        backend.take(planes, of_term, axis) * backend.asarray(share.reshape(-1, *later_axes))
        for of_term, share in zip(places, shares)
    )
    return sum(terms, next(terms))
