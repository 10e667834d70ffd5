"""A plane that levels an image's opposite borders.

A smooth scene's prior cannot join a bright border to a dark one within the grid's gap, and would ring instead.
"""

from dataclasses import dataclass, replace
from math import copysign, sqrt

import numpy as np

from ..backends.terms import Array, Shape
from .borders import Grid
from .noise import SceneSpectrum
from .psf_models import offsets
from .snapping import snapped_values

_STEEPEST_JUMP = 20  # that the fill can manage, in deviations of the scene's finest detail


@dataclass(frozen=True)
class Trend:
    grid: Grid
    slopes: list[float]

    @classmethod
    def needed_by(cls, image: Array, grid: Grid, spectrum: SceneSpectrum) -> "Trend | None":
        slopes, limit = [], _STEEPEST_JUMP * sqrt(max(replace(spectrum, floor=-100).at(0.35), 1.0))
        for index, axis in enumerate(grid.axes):
            first, last = (image[(slice(None),) * index + (place,)].mean() for place in (0, -1))
            jump = float(grid.backend.to_host(last - first)) if axis.has_gap and not axis.known else 0.0
            slopes.append(copysign(snapped_values(abs(jump), 16), jump) / (axis.seen - 1) if abs(jump) > limit else 0.0)
        return cls(grid, slopes) if any(slopes) else None

    def sharp(self, shape: Shape) -> Array:
        return self._at(np.ix_(*(np.arange(n) - axis.seen / 2 for n, axis in zip(shape, self.grid.axes))))

    def blurred(self, shape: Shape) -> Array:
        """Blurring a plane only moves it, by the PSF's centre of mass."""
        psf = self.grid.blur.psf
        return self.sharp(shape) - (self._at(offsets(psf.shape)) * psf).sum()

    def _at(self, places: tuple[np.ndarray, ...]) -> Array:
        return self.grid.blur.sum_over_axes([slope * along for slope, along in zip(self.slopes, places)])
