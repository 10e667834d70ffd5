"""The image of a point under a microscope's objective, from scalar diffraction.

This is the Debye integral, with Gibson and Lanni's term for a specimen whose index differs from the immersion's. The
image is round in every plane, so it is worked out as profiles, (planes, radii), with the radii in pixels.
"""

from dataclasses import dataclass
from functools import partial
from math import asin, ceil, hypot, pi, sqrt, tan
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays.types import Shape
from ..errors import UsageError
from ..model.psfs import normalised
from .models import positive
from .optics import over_pixels

Plate = Literal["clear", "vortex", "top_hat"]
"""What lies in the pupil: nothing, a turn of phase round the axis, or half a wave over the inner half of its area."""

_RAYLEIGH = 0.61  # the radius of the first dark ring, in wavelengths over the numerical aperture


class Immersion(NamedTuple):
    """A medium between the lens and the specimen."""

    name: str
    refractive_index: float
    highest_na: float  # of the usual objectives for it


_IMMERSIONS = (Immersion("air", 1.0, 0.95), Immersion("water", 1.333, 1.2), Immersion("oil", 1.515, np.inf))


def immersion_for(na: float) -> Immersion:
    """The usual medium of the lowest index that allows an aperture.

    If that is wrong, the PSF is too short along the axis. That leaves blur, where a long one would invent detail.
    """
    return next(immersion for immersion in _IMMERSIONS if na <= immersion.highest_na)


class _Limits(NamedTuple):
    """What is taken for a mistake in the units, and how finely the integral is worked out. All were set by hand."""

    dark_ring: tuple[float, float] = (0.02, 200)  # pixels: the least and the most for its radius
    laser: tuple[float, float] = (0.3, 3)  # the least and the most for its wavelength, over the emission's

    steepest_cone: float = 2  # the tangent of the widest cone of light that a default array holds
    rings: float = 3  # radii of the dark ring by which that array reaches beyond the cone
    telling_ray: float = 0.8  # of the aperture: steeper rays are so aberrated that their light is spread thin
    radii_per_ring: int = 40
    longest_radial_step: float = 0.1  # pixels
    base_rays: int = 32  # nodes of Gauss's rule over the aperture, besides one for each two radians of phase
    most_rays: int = 1500
    focus_trials: int = 2001  # heights among which the brightest is looked for


_LIMITS = _Limits()


@dataclass(frozen=True)
class Objective:
    """An objective, the specimen under it and the sampling of its image. `gpudeconv.psf.widefield` has the fields."""

    na: float
    wavelength: float
    pixel_size: float
    z_step: float
    refractive_index: float
    sample_index: float
    depth: float

    @classmethod
    def checked(
        cls,
        na: float,
        wavelength: float,
        pixel_size: float,
        z_step: float,
        refractive_index: float | None,
        sample_index: float | None,
        depth: float,
    ) -> "Objective":
        """From a caller's values. An index that is None follows from the aperture, or from the immersion's."""
        na = positive("na", na)
        if refractive_index is None:
            refractive_index = immersion_for(na).refractive_index
        objective = cls(
            na,
            positive("wavelength", wavelength),
            positive("pixel_size", pixel_size),
            positive("z_step", z_step),
            positive("refractive_index", refractive_index),
            positive("sample_index", sample_index or refractive_index),
            float(depth),
        )
        if na >= objective.refractive_index:
            raise UsageError(f"na must be below the immersion's refractive_index of {refractive_index:g}, not {na:g}")
        least, most = _LIMITS.dark_ring
        if not least < objective.dark_ring < most or not 0 <= depth < np.inf:
            raise UsageError("wavelength, pixel_size, z_step and depth must be in one unit, and depth at least 0")
        return objective

    def laser(self, name: str, wavelength: float | None, usual_ratio: float) -> float:
        """Check the wavelength of the laser of that name. None stands for `usual_ratio` times the emission's."""
        if wavelength is None:
            return usual_ratio * self.wavelength
        wavelength = positive(name, wavelength)
        least, most = _LIMITS.laser
        if not least < wavelength / self.wavelength < most:
            raise UsageError(f"{name} and wavelength must be in one unit")
        return wavelength

    @property
    def dark_ring(self) -> float:
        """The radius of the first dark ring at the emitted wavelength, in pixels."""
        return _RAYLEIGH * self.wavelength / self.na / self.pixel_size

    @property
    def depth_of_focus(self) -> float:
        """From the focus to the first dark point along the axis, in the wavelength's unit."""
        return self.wavelength / (self.refractive_index - self._rim_cosine)

    @property
    def rim_tangent(self) -> float:
        """How fast the cone of light widens, in the immersion."""
        return self._aperture / self._rim_cosine

    @property
    def focal_spread(self) -> float:
        """How far spherical aberration draws the focus out along the axis, in the wavelength's unit."""
        if not self.depth:
            return 0.0
        sine = _LIMITS.telling_ray * self._aperture
        steep = sqrt((self.refractive_index**2 - sine**2) / (self.sample_index**2 - sine**2))
        return self.depth * abs(steep - self.refractive_index / self.sample_index)

    @property
    def _aperture(self) -> float:
        """The numerical aperture that counts. Steeper rays never leave the specimen."""
        return min(self.na, self.sample_index) if self.depth else self.na

    @property
    def _rim_cosine(self) -> float:
        """Of the steepest ray, times the immersion's index."""
        return sqrt(self.refractive_index**2 - self._aperture**2)

    def radius_for(self, height: float, widest_cone: float = np.inf) -> float:
        """The radius in pixels that holds the light at a height above the focus, if its cone ends at `widest_cone`."""
        cone = height * min(self.rim_tangent, _LIMITS.steepest_cone) / self.pixel_size
        return min(cone, widest_cone) + _LIMITS.rings * self.dark_ring

    def height_where(self, share: float, radius: float) -> float:
        """The height above the focus at which only this share of a plane's light is within a radius, in pixels."""
        # The pupil is evenly lit, so the share of the light within an angle goes as the square of its sine.
        angle = asin(sqrt(share) * self._aperture / self.refractive_index)
        return radius * self.pixel_size / tan(angle)

    def heights(self, planes: int) -> np.ndarray:
        """Each plane's distance from the middle one, in the wavelength's unit."""
        return self.z_step * (np.arange(planes) - planes // 2)

    def radii(self, shape: Shape, beyond: float = 0.0, sharpening: float = 1.0) -> np.ndarray:
        """Evenly spaced radii from 0 to past the corners of a stack, and so many pixels `beyond`.

        They are fine enough for a pattern that is `sharpening` times narrower than diffraction allows.
        """
        _, height, width = shape
        step = min(self.dark_ring / sharpening / _LIMITS.radii_per_ring, _LIMITS.longest_radial_step)
        return np.arange(0, hypot(height, width) / 2 + 2 + beyond, step)

    def profiles(self, wavelength: float, planes: int, radii: np.ndarray, plate: Plate = "clear") -> np.ndarray:
        """Each plane's intensity at each radius, about the clear pupil's brightest plane. A plane's light is 1."""
        from scipy.special import j0, j1

        wavenumber = 2 * pi / wavelength
        reach = (radii[-1] + radii[1]) * self.pixel_size
        height = planes * self.z_step + 2 * self.depth
        phase_span = wavenumber * (self._aperture * reach + self.refractive_index * height)
        rays = min(_LIMITS.base_rays + ceil(phase_span / 2), _LIMITS.most_rays)
        nodes, weights = _top_hat_rule(rays) if plate == "top_hat" else np.polynomial.legendre.leggauss(rays)
        # Each ray's sine and cosines are multiplied by the index. Refraction keeps that sine as it is.
        sines = self._aperture * (nodes + 1) / 2
        immersion_cosines = np.sqrt(np.maximum(self.refractive_index**2 - sines**2, 0))
        sample_cosines = np.sqrt(np.maximum(self.sample_index**2 - sines**2, 0))

        def pupil(heights: np.ndarray, weights: np.ndarray) -> np.ndarray:
            paths = heights[:, None] * immersion_cosines + self.depth * (sample_cosines - immersion_cosines)
            return weights * sines * np.exp(1j * wavenumber * paths)

        furthest = self.depth + self.depth_of_focus
        trials = np.linspace(-furthest, furthest, _LIMITS.focus_trials)
        brightest = trials[abs(pupil(trials, abs(weights)).sum(1)).argmax()]
        radians_per_pixel = wavenumber * self.pixel_size
        bessel = j1 if plate == "vortex" else j0
        waves = bessel(radians_per_pixel * np.outer(sines, radii))
        amplitudes = pupil(brightest + self.heights(planes), weights) @ waves
        return abs(amplitudes) ** 2 * radians_per_pixel**2 / (4 * pi)

    def sampled(self, profiles: np.ndarray, radii: np.ndarray, shape: Shape, detail: float = 1.0) -> np.ndarray:
        """The stack that holds the profiles' light in each pixel, with a sum of 1.

        Their finest `detail` is given in radii of the dark ring. A product of two patterns has finer than either.
        """
        patterns: list[Any] = [partial(np.interp, xp=radii, fp=profile) for profile in profiles]
        return normalised(over_pixels(patterns, shape[1:], detail * self.dark_ring))


def _top_hat_rule(rays: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule from -1 to 1 for each zone of a top-hat plate, with negative weights for the inner one."""
    nodes, weights = np.polynomial.legendre.leggauss(rays)
    inner = sqrt(0.5)  # of the pupil's radius
    outer = 1 - inner
    inner_nodes = inner * (nodes + 1) - 1
    outer_nodes = 1 + outer * (nodes - 1)
    return np.append(inner_nodes, outer_nodes), np.append(-inner * weights, outer * weights)
