"""Prepare windows on the host for the search for camera shake: even out their gradients, and shrink them."""

from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from ...model.blur import roughness_at_angles
from .filters import box_means


class _Thresholds(NamedTuple):
    """All were set by hand."""

    energy_smoothing: int = 4  # pixels: the side of the box under which the gradients' local energy is measured
    coarsening: int = 4  # the factor by which a smooth map is shrunk while it is worked out
    least_typical_energy: float = 1e-2  # of the mean, for an image that is mostly flat


_THRESHOLDS = _Thresholds()


def shrunk(planes: np.ndarray, factor: float, resampling: Image.Resampling) -> np.ndarray:
    """Each plane with its sides multiplied by a factor, in single precision."""
    _, height, width = planes.shape
    return _resampled(planes, round(height * factor), round(width * factor), resampling)


def _resampled(planes: np.ndarray, height: int, width: int, resampling: Image.Resampling) -> np.ndarray:
    images = (Image.fromarray(np.asarray(plane, np.float32)) for plane in planes)
    return np.array([image.resize((width, height), resampling) for image in images])


def with_even_gradients(
    planes: np.ndarray, seen: np.ndarray, typical_energy: float, neighbourhood: float, by_lamps: float
) -> np.ndarray:
    """Tone the gradients down where they are strong and near clipped lamps, or those few would decide the kernel.

    The factor on them is smooth, so the result is still nearly a blurred image. `Constants` explains the numbers.
    """
    down, across = np.gradient(box_means(planes, _THRESHOLDS.energy_smoothing), axis=(1, 2))
    energy = (down * down + across * across) * seen
    energy = _local_mean(energy, neighbourhood)
    median = np.median(energy[:, :: _THRESHOLDS.coarsening, :: _THRESHOLDS.coarsening])
    typical = typical_energy * median + _THRESHOLDS.least_typical_energy * energy.mean() + 1e-30
    factor = (1 + energy / typical) ** -0.5
    if not seen.all():
        factor = factor * seen / (1 + by_lamps * _local_mean(~seen, neighbourhood))

    def divergence_along(axis: int) -> np.ndarray:
        gradients = np.diff(planes, axis=axis, append=planes.take([-1], axis)) * factor
        return np.diff(gradients, axis=axis, prepend=np.float32(0))

    # The image with the nearest gradients solves Poisson's equation, which is diagonal in the cosine transform.
    spectrum = fft.dctn(divergence_along(1) + divergence_along(2), axes=(1, 2))
    angles = [np.pi / 2 * np.arange(length, dtype=np.float32) / length for length in planes.shape[1:]]
    roughness = roughness_at_angles(*np.ix_(*angles))
    return fft.idctn(spectrum / -np.where(roughness > 0, roughness, np.inf), axes=(1, 2))


def _local_mean(planes: np.ndarray, deviation: float) -> np.ndarray:
    """Each plane under a wide Gaussian, which is applied at a coarser scale."""
    _, height, width = planes.shape
    coarse = shrunk(planes, 1 / _THRESHOLDS.coarsening, Image.Resampling.BOX)
    coarse_deviation = deviation / _THRESHOLDS.coarsening
    coarse = ndimage.gaussian_filter(coarse, (0, coarse_deviation, coarse_deviation))
    return _resampled(coarse, height, width, Image.Resampling.BILINEAR)
