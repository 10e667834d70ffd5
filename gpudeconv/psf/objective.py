"""The image of a point under a microscope's objective, from scalar diffraction.

This is the Debye integral, with Gibson and Lanni's term for a specimen whose index differs from the immersion's. The
image is round in every plane, so it is worked out as profiles, (planes, radii), with the radii in pixels.
"""

from math import ceil, hypot, pi, sqrt
from typing import NamedTuple

import numpy as np

from ..arrays.types import Shape
from ..errors import UsageError
from ..model.psfs import normalised
from .models import Size, positive, shape_of
from .optics import over_pixels

DEPTHS_OF_FOCUS = 6.0  # that a widefield PSF reaches where no size is given; set by hand
_RAYLEIGH = 0.61  # the radius of the first dark ring, in wavelengths over the numerical aperture


class _Limits(NamedTuple):
    """What is taken for a mistake in the units, and how finely the integral is worked out. All were set by hand."""

    dark_ring: tuple[float, float] = (0.02, 200)  # pixels: the least and the most for its radius
    excitation: tuple[float, float] = (0.3, 3)  # the least and the most for its wavelength, over the emission's

    steepest_cone: float = 2  # the tangent of the widest cone of light that a default array holds
    rings: float = 3  # radii of the dark ring by which that array reaches beyond the cone
    radii_per_ring: int = 40
    longest_radial_step: float = 0.1  # pixels
    base_rays: int = 32  # nodes of Gauss's rule over the aperture, besides one for each two radians of phase
    most_rays: int = 1500
    focus_trials: int = 2001  # heights among which the brightest is looked for


_LIMITS = _Limits()


class Objective:
    """An objective and the sampling of its image, with the arguments of `widefield`.

    `others` are a microscope's further arguments, which are only checked.

    Attributes
    ----------
    dark_ring
        The radius of the first dark ring at the emitted wavelength, in pixels.
    depth_of_focus
        From the focus to the first dark point along the axis, in the wavelength's unit.
    """

    def __init__(
        self,
        na: float,
        wavelength: float,
        pixel_size: float,
        z_step: float,
        refractive_index: float,
        sample_index: float | None,
        depth: float,
        **others: float,
    ) -> None:
        sample_index = sample_index or refractive_index
        positives = {
            "na": na,
            "wavelength": wavelength,
            "pixel_size": pixel_size,
            "z_step": z_step,
            **others,
            "refractive_index": refractive_index,
            "sample_index": sample_index,
        }
        for name, value in positives.items():
            positive(name, value)
        if na >= refractive_index:
            raise UsageError(f"na must be below the immersion's refractive_index of {refractive_index:g}, not {na:g}")
        self.dark_ring = _RAYLEIGH * wavelength / na / pixel_size
        least, most = _LIMITS.dark_ring
        if not least < self.dark_ring < most or not 0 <= depth < np.inf:
            raise UsageError("wavelength, pixel_size, z_step and depth must be in one unit, and depth at least 0")
        least, most = _LIMITS.excitation
        if not least < others.get("excitation", wavelength) / wavelength < most:
            raise UsageError("excitation and wavelength must be in one unit")

        self._pixel_size = pixel_size
        self._z_step = z_step
        self._depth = depth
        self._immersion_index = refractive_index
        self._sample_index = sample_index
        self._aperture = min(na, sample_index) if depth else na  # steeper rays never leave the specimen
        rim_cosine = sqrt(refractive_index**2 - self._aperture**2)  # of the steepest ray, times the index
        self._rim_tangent = self._aperture / rim_cosine
        self.depth_of_focus = wavelength / (refractive_index - rim_cosine)

    def shape(self, size: Size | None, depths: float = DEPTHS_OF_FOCUS, widest_cone: float = np.inf) -> Shape:
        """The stack's shape. By default it reaches so many `depths` of focus, and holds their cone of light.

        The cone counts up to a radius of `widest_cone` pixels.
        """
        height = depths * self.depth_of_focus
        cone = height * min(self._rim_tangent, _LIMITS.steepest_cone) / self._pixel_size
        across = min(cone, widest_cone) + _LIMITS.rings * self.dark_ring
        return shape_of(size, [height / self._z_step, across, across])

    def heights(self, planes: int) -> np.ndarray:
        """Each plane's distance from the middle one, in the wavelength's unit."""
        return self._z_step * (np.arange(planes) - planes // 2)

    def radii(self, shape: Shape, beyond: float = 0.0) -> np.ndarray:
        """Evenly spaced radii from 0 to past the corners of a stack, and so many pixels `beyond`."""
        _, height, width = shape
        step = min(self.dark_ring / _LIMITS.radii_per_ring, _LIMITS.longest_radial_step)
        return np.arange(0, hypot(height, width) / 2 + 2 + beyond, step)

    def profiles(self, wavelength: float, planes: int, radii: np.ndarray) -> np.ndarray:
        """Each plane's intensity at each radius, about the brightest plane. A whole plane holds a light of 1."""
        from scipy.special import j0

        wavenumber = 2 * pi / wavelength
        reach = (radii[-1] + radii[1]) * self._pixel_size
        height = planes * self._z_step + 2 * self._depth
        phase_span = wavenumber * (self._aperture * reach + self._immersion_index * height)
        rays = min(_LIMITS.base_rays + ceil(phase_span / 2), _LIMITS.most_rays)
        nodes, weights = np.polynomial.legendre.leggauss(rays)
        # Each ray's sine and cosines are multiplied by the index. Refraction keeps that sine as it is.
        sines = self._aperture * (nodes + 1) / 2
        immersion_cosines = np.sqrt(np.maximum(self._immersion_index**2 - sines**2, 0))
        sample_cosines = np.sqrt(np.maximum(self._sample_index**2 - sines**2, 0))

        def pupil(heights: np.ndarray) -> np.ndarray:
            paths = heights[:, None] * immersion_cosines + self._depth * (sample_cosines - immersion_cosines)
            return weights * sines * np.exp(1j * wavenumber * paths)

        furthest = self._depth + self.depth_of_focus
        trials = np.linspace(-furthest, furthest, _LIMITS.focus_trials)
        brightest = trials[abs(pupil(trials).sum(1)).argmax()]
        radians_per_pixel = wavenumber * self._pixel_size
        amplitudes = pupil(brightest + self.heights(planes)) @ j0(radians_per_pixel * np.outer(sines, radii))
        return abs(amplitudes) ** 2 * radians_per_pixel**2 / (4 * pi)

    def sampled(self, profiles: np.ndarray, radii: np.ndarray, shape: Shape, detail: float = 1.0) -> np.ndarray:
        """The stack that holds the profiles' light in each pixel, with a sum of 1.

        Their finest `detail` is given in radii of the dark ring. A product of two patterns has finer than either.
        """

        def plane_of(profile: np.ndarray) -> np.ndarray:
            return over_pixels(lambda distance: np.interp(distance, radii, profile), shape[1:], detail * self.dark_ring)

        return normalised(np.array([plane_of(profile) for profile in profiles]))
