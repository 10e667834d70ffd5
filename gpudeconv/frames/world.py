"""Place one frame on another by the world coordinates that they state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays.types import Shape
from .placement import Placement

_SAMPLES = 5  # along each axis, to which a placement is fitted


def by_sky(first: Any, other: Any, shape: Shape) -> Placement | None:
    """From two of astropy's `WCS`, for a first frame of this shape. None unless both say where they point."""
    if len(shape) < 2 or not all(getattr(wcs, "has_celestial", False) for wcs in (first, other)):
        return None

    def in_other(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        across, down = other.celestial.world_to_pixel(first.celestial.pixel_to_world(columns, rows))
        return down, across

    return _fitted(in_other, shape)


def by_map(first: tuple[float, ...], other: tuple[float, ...], shape: Shape) -> Placement | None:
    """From GDAL's six numbers for two rasters in one coordinate system."""

    def matrix_of(transform: tuple[float, ...]) -> np.ndarray:
        return np.array([transform[:3], transform[3:], (1, 0, 0)])[[2, 0, 1]]

    def in_other(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from_corner = np.array([np.ones(len(rows)), columns + 0.5, rows + 0.5])
        _, across, down = np.linalg.solve(matrix_of(other), matrix_of(first) @ from_corner)
        return down - 0.5, across - 0.5

    return _fitted(in_other, shape) if len(shape) > 1 else None


def _fitted(in_other: Callable[..., tuple[np.ndarray, np.ndarray]], shape: Shape) -> Placement | None:
    """The placement that comes nearest to a mapping of the last two axes; or None if that is not defined."""
    rows, columns = (grid.ravel() for grid in np.meshgrid(*(np.linspace(0, n, _SAMPLES) for n in shape[-2:])))
    places = np.transpose(in_other(rows, columns))
    if not np.isfinite(places).all():
        return None
    fit = np.linalg.lstsq(np.column_stack([rows, columns, np.ones(len(rows))]), places, rcond=None)[0].T
    placement = Placement.shift(np.zeros(len(shape)))
    placement.matrix[-2:, -2:] = fit[:, :2]
    placement.offset[-2:] = fit[:, 2]
    return placement
