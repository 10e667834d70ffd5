"""A telescope's diffraction, averaged over the area of each pixel."""

from collections.abc import Callable, Sequence
from math import ceil

import numpy as np

from ..arrays.types import Shape
from ..errors import UsageError
from ..model.psfs import normalised, offsets
from .models import Size, positive, shape_of

Pattern = Callable[[np.ndarray], np.ndarray]
"""The intensity at distances from the centre, in pixels."""

_FIRST_ZERO = 3.8317059702075125  # of the Bessel function J1
_AIRY_REACH = 8  # radii of the first dark ring, where no size is given; set by hand

# The nodes of Gauss's rule along each side of a pixel. Set by hand.
_BASE_NODES = 2
_NODES_PER_RING = 3
_MOST_NODES = 24


def airy(radius: float, size: Size | None = None, *, obscuration: float = 0.0) -> np.ndarray:
    """The 2-D diffraction pattern of a circular aperture.

    Parameters
    ----------
    radius : float
        The radius of the clear aperture's first dark ring, 1.22 λ/D, in pixels.
    size : int or sequence of int, optional
        The sides of the array. By default it reaches eight radii from the centre.
    obscuration : float
        The diameter of a central obstruction, as a share of the aperture's.

    Examples
    --------
    >>> airy(2.5).shape
    (41, 41)
    """
    from scipy.special import j1

    radius = positive("radius", radius)
    if not 0 <= obscuration < 1:
        raise UsageError(f"obscuration must be at least 0 and below 1, not {obscuration!r}")

    def intensity(distance: np.ndarray) -> np.ndarray:
        phase = np.maximum(distance * _FIRST_ZERO / radius, 1e-9)
        return ((j1(phase) - obscuration * j1(obscuration * phase)) / phase) ** 2

    [plane] = over_pixels([intensity], shape_of(size, [_AIRY_REACH * radius] * 2), radius)
    return normalised(plane)


def over_pixels(intensities: Sequence[Pattern], shape: Shape, ring_spacing: float) -> np.ndarray:
    """Average each radial pattern over each pixel of a plane, by Gauss's rule and up to a constant factor.

    Their rings are about `ring_spacing` pixels apart. The planes lie along the result's first axis.
    """
    rows, columns = offsets(shape)
    count = min(_BASE_NODES + ceil(_NODES_PER_RING / ring_spacing), _MOST_NODES)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    planes = np.zeros((len(intensities), *shape))
    for down, row_weight in zip(nodes / 2, weights):
        # A round pattern is worked out only once for each distance, which many pixels share.
        distances = np.array([np.hypot(rows + down, columns + across) for across in nodes / 2])
        distinct, places = np.unique(distances, return_inverse=True)
        places = places.reshape(distances.shape)
        for plane, intensity in zip(planes, intensities):
            samples = intensity(distinct)[places]
            plane += sum(row_weight * column_weight * sample for sample, column_weight in zip(samples, weights))
    return planes
