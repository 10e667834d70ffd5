"""Claim no more resolution for points than their light and their PSF bear out.

A run gathers into one pixel whatever is no wider than the PSF. For a faint point that claims a place which the noise
leaves open, and it makes a star of a chance peak. Under a PSF that does not quite fit, it takes in sources that are
truly wider, such as the core of a galaxy.
"""

from math import pi

import numpy as np

from ...arrays.types import Array
from ...estimation.calibration import Calibration
from ...model.snapping import ramp, rounded, snapped
from .levels import FAINT, Levels

# All were set by hand.
_LEAST_WIDTH = 0.25  # in widths of the PSF, under one that does not fit
_FAINT_WIDTH = 0.75  # likewise, for a faint point
_SURE_FLUX = 8.0  # in deviations of a point's flux: from so much it stays sharp, and at half as much it is wholly faint


def point_doubt(calibration: Calibration) -> np.ndarray:
    """From 0 to 1 for each plane: how surely it shows points, and a misfit of up to twice its quiet areas' noise.

    Noise that grows with the light gives such a misfit under a PSF that is right.
    """
    misfit = ramp(snapped(calibration.excess) - 1) * rounded(1 - calibration.noise_shape.growing)
    return calibration.scene.starriness * misfit


def widened(levels: Levels, estimate: Array, doubt: Array) -> Array:
    """Spread each plane's light to the least width, as far as its `point_doubt` says. The light is kept."""
    return levels.problem.backend.combine(1 - doubt, estimate, doubt, levels.mean(estimate, _LEAST_WIDTH))


def with_soft_faint_points(levels: Levels, estimate: Array, sky: Array, unit: Array, starriness: Array) -> Array:
    """Spread the light above the sky wherever it is too faint to be placed, as far as each plane shows points."""
    blur = levels.problem.blur
    backend = blur.backend
    light = backend.xp.clip(backend.combine(starriness, estimate, -starriness, sky), 0, None)
    # A point's flux is its local mean times this area, and has the noise's deviation over the root of the PSF's energy.
    area = (2 * pi * levels.width**2) ** (len(blur.shape) / 2)
    significance = levels.mean(backend.combine(1.0, estimate, -1.0, sky), 1.0)
    significance /= unit
    sureness = blur.by_plane((area * blur.energy**0.5 * FAINT / _SURE_FLUX).tolist())
    light = backend.multiply(light, backend.xp.clip(backend.rescale(significance, -1 / sureness, -2 * sureness), 0, 1))
    del significance
    return backend.combine(1.0, estimate, -1.0, light, 1.0, levels.mean(light, _FAINT_WIDTH))
