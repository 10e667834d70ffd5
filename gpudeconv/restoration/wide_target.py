"""Tell whether a target PSF would leave a result more blurred than the image was."""

import numpy as np

from ..model.field import flat_psfs
from .plan import Plan

_TOLERANCE = 1.05  # of a width, so that a round target of the PSF's own width passes; set by hand
_SLIGHT_LENGTH = 3  # pixels, a Gaussian's for a σ of 1.2. A streak may be restored to a spot that is this much wider


def wide_targets(plan: Plan) -> list[bool]:
    """For each of the plan's PSFs, whether the target is wider.

    A field is usually brought to the width of its worst part, so there the target must be wider than at every node.
    """
    target = plan.target_psf
    if target is None or plan.leaves_as_is:
        return [False]
    kernels = (flat_psfs(psf.field) if psf.field else [psf.on_host] for psf in plan.psfs)
    return [all(_is_wider(target, kernel) for kernel in of_psf) for of_psf in kernels]


def _is_wider(target: np.ndarray, psf: np.ndarray) -> bool:
    """Whether the target's core is larger than the PSF's, or is long and longer along one axis."""
    if core_size(target) > _TOLERANCE**psf.ndim * core_size(psf):
        return True
    for axis in range(psf.ndim):
        others = tuple(other for other in range(psf.ndim) if other != axis)
        if core_size(target.sum(others)) > max(_TOLERANCE * core_size(psf.sum(others)), _SLIGHT_LENGTH):
            return True
    return False


def core_size(psf: np.ndarray) -> float:
    """How many pixels the bright core covers: a box's own number, and √(2π) σ along each axis of a Gaussian.

    Unlike the variance it takes little notice of wings and haze, and unlike the width at half maximum it suits streaks.
    """
    power = (psf / abs(psf).max()) ** 2
    return float(power.sum() ** 2 / (power**2).sum())
