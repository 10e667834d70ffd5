"""Choose the scale at which an image is restored.

Pixels that are much finer than the blur hold no more detail, and a prior that works on them draws blocks and beads. So
they are joined into cells, as large as they can be while all that stands out of the noise is still well sampled.
"""

from math import gcd, lcm, log, prod

import numpy as np

from ...arrays.types import Shape
from ...backends.batches import by_class
from ...estimation.calibration import Calibration
from ...model.cells import in_cells
from ...model.psfs import transfer_envelopes
from ...model.snapping import snapped
from ..base import Solver
from ..planes import Planes

# All were set by hand.
_FAINTEST_DETAIL = 0.2  # in deviations of the noise: detail is lost where the blur brings the image's deviation to this
_LEAST_FALL = 0.1  # however noisy an image is, a frequency is kept until the blur brings it down to this share
_COARSER = 3  # a frequency's transfer is compared with that of waves so many times as long
_HEADROOM = 1.35  # the coarse grid's Nyquist frequency over the highest that is kept; a prior restores some beyond it
_PHOTOGRAPH_HEADROOM = 2.7  # the same for a photograph, whose sharp edges the prior restores far beyond it
_FEWEST_CELLS = 12  # along an axis
_CELLS_DIVIDE = 24  # pixels; so tiles can start where cells of any size do


def cells_for(solver: Solver, planes: Planes) -> list[Shape]:
    """The sides of each plane's cells, in pixels.

    An image that is sharper than its PSF allows keeps its pixels, and a photograph's channels all go by its brightness.
    Cells must fill the frame exactly if the image repeats past it.
    """
    calibration = planes.calibration
    fall = np.minimum(_FAINTEST_DETAIL / calibration.contrast, _LEAST_FALL)
    fall = np.where(planes.idle | (calibration.too_sharp > 0), 0.0, fall)[calibration.leaders]
    headroom = np.interp(calibration.compactness, [0, 1], [_PHOTOGRAPH_HEADROOM, _HEADROOM])
    shape = tuple(planes.observation.values.shape[1:])

    def sides_under(psf: int, fall: np.ndarray, headroom: np.ndarray) -> np.ndarray:
        by_axis = []
        for envelope, length in zip(solver.transfer_envelopes(psf), shape):
            most = np.minimum(1 / (headroom * _kept_share(envelope, fall)), length // _FEWEST_CELLS)
            filled = _CELLS_DIVIDE if solver.boundary == "open" else gcd(_CELLS_DIVIDE, length)
            by_axis.append([_largest_divisor(filled, side) for side in most.astype(int).clip(1).tolist()])
        return np.transpose(by_axis)

    return list(map(tuple, by_class(solver.backend, planes.psfs.tolist(), sides_under, fall, headroom).tolist()))


def common_multiple_of_cells(psf: np.ndarray) -> int:
    """A length that the sides of the cells divide, whatever the image under this PSF."""
    least_kept = min(_kept_share(envelope, np.array([_LEAST_FALL])).item() for envelope in transfer_envelopes(psf))
    most = max(int(1 / (_HEADROOM * least_kept)), 1)
    return lcm(*(side for side in range(1, most + 1) if _CELLS_DIVIDE % side == 0))


def _kept_share(envelope: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """For each plane, the share of an axis's frequencies below the first whose transfer has fallen so far.

    The fall is measured from a lower frequency, and not from 0. A widefield PSF dims all of a stack's detail, and the
    image's contrast already shows that.
    """
    frequencies = np.arange(len(envelope))
    is_kept = envelope >= fall[:, None] * envelope[frequencies // _COARSER]
    return np.logical_and.accumulate(is_kept, 1).sum(1) / frequencies[-1]


def coarsened(solver: Solver, planes: Planes, cell: Shape) -> Planes:
    """The planes as a camera with pixels the size of the cells would have recorded them."""
    observation = in_cells(solver.backend, planes.observation, cell)
    channels = in_cells(solver.backend, planes.channels, cell) if planes.calibration.joined.any() else observation
    calibration = _calibration_in_cells(planes.calibration, cell)
    return planes._replace(observation=observation, channels=channels, calibration=calibration)


def _calibration_in_cells(calibration: Calibration, cell: Shape) -> Calibration:
    """What would have been measured of the cells' means, in which the noise is weaker and the scene is finer."""
    pixels = prod(cell)
    log_side = log(pixels) / len(cell)
    noise = calibration.noise_std
    clutter = calibration.scene.clutter
    clutter = np.sqrt(clutter**2 - (1 - 1 / pixels) * np.minimum(clutter, noise) ** 2)
    scene_variance = np.maximum(calibration.contrast**2 - 1, 0)  # in variances of the noise
    shape = calibration.noise_shape
    return calibration._replace(
        noise_std=noise / pixels**0.5,
        relative_noise=calibration.relative_noise / pixels**0.5,
        contrast=snapped(np.sqrt(1 + pixels * scene_variance)),
        spectrum=calibration.spectrum.at_higher_frequencies(log_side),
        noise_shape=shape._replace(width=shape.width / pixels ** (2 / len(cell))),
        scene=calibration.scene._replace(clutter=clutter),
        camera=calibration.camera._replace(gain=calibration.camera.gain / pixels),
    )


def _largest_divisor(length: int, most: int) -> int:
    return next(side for side in range(most, 0, -1) if length % side == 0)
