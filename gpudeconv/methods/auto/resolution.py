"""Claim no more resolution for points than their PSF bears out.

A run gathers into one pixel whatever is no wider than the PSF. If the PSF does not quite fit, that takes in sources
that are truly wider, such as the core of a galaxy. So among points under such a PSF, nothing is left narrower than a
share of it.
"""

import numpy as np

from ...arrays.types import Array
from ...estimation.calibration import Calibration
from ...model.snapping import ramp, snapped
from .levels import Levels

_LEAST_WIDTH = 0.25  # in widths of the PSF; set by hand


def point_doubt(calibration: Calibration) -> np.ndarray:
    """From 0 to 1 for each plane: how surely it shows points, and a misfit of up to twice its quiet areas' noise."""
    return calibration.scene.starriness * ramp(snapped(calibration.excess) - 1)


def widened(levels: Levels, estimate: Array, doubt: Array) -> Array:
    """Spread each plane's light to the least width, as far as its `point_doubt` says. The light is kept."""
    return levels.problem.backend.combine(1 - doubt, estimate, doubt, levels.mean(estimate, _LEAST_WIDTH))
