"""What compact light is measured against: the level of no counts, the image's floor, the local sky and its noise."""

from math import pi, sqrt

import numpy as np

from ...arrays.types import Array
from ...caching import memoised
from ...model.blur import UniformBlur
from ...model.psfs import focal_plane
from ...model.snapping import snapped
from ..lucy_stacks import mean_at_half_size
from ..problem import Problem

NEAR, CLOSE, AROUND = 0.7, 1.5, 4.0  # widths of local means, in those of the PSF
FAINT = 0.25  # in deviations of the noise: the unit of what a blend sees, and the base's depth under the sky
_PEDESTAL = 6.0  # noise that does not grow is treated as photon noise on this many deviations
_LEAST_NOISE = 0.03  # in the darkest parts, as a share of the mean noise
_SKY_ROUNDS, _UNSEEN = 3, 1e-3  # the second is the weight of a pixel that was filled in
_SHARPENING = 1000.0  # the most by which a restoration may deepen a dip


class Noises:
    """On the host, in the image's units, with the table that `Levels` takes."""

    def __init__(self, problem: Problem) -> None:
        calibration = problem.calibration
        camera, noise = calibration.camera, calibration.noise_std
        # The camera's line is fitted to the finest scale, where noise that was resampled or compressed reads low.
        self.sensor = np.sqrt(camera.gain * (camera.mean - camera.zero))
        gain = camera.gain * np.maximum(np.minimum(noise, calibration.scene.clutter) / self.sensor, 1) ** 2
        self.dark = dark = np.maximum(np.sqrt(gain * (camera.dark - camera.zero)), _LEAST_NOISE * noise)
        self.growth = gain / noise
        zero = np.maximum(np.minimum(camera.zero, camera.lowest), camera.floor - _PEDESTAL * dark)
        photon = snapped(dark / np.sqrt(noise * np.maximum(camera.dark - zero, dark))) * 2 ** (-len(problem.shape) / 2)
        levels = zero, camera.floor, camera.dark, np.maximum(zero, camera.least)
        self.table = [*levels, self.growth, (dark / noise) ** 2, photon, (calibration.scene.clutter / noise).clip(1)]


class Levels:
    """On the device, in the problem's units."""

    def __init__(self, problem: Problem, table: Array, strength: float) -> None:
        self.problem, self.width = problem, width_of(problem.blur)
        self.zero, self.floor, self._darkest, self._least = problem.zero + table[:4] / problem.unit
        self._growth, self._least_variance, self.photon, self._clutter = table[4:]
        self.strength = strength

    def unit(self) -> Array:
        """A share of each pixel's noise, in which the blend sees light."""
        backend, light = self.problem.backend, self._small_mean(self._small(self.problem.observed), CLOSE)
        excess = backend.xp.clip(backend.rescale(light, -self._darkest, self._growth), 0, None)
        return self._large(backend.xp.sqrt(backend.rescale(excess, self._least_variance, self.strength * FAINT**2)))

    def mean(self, image: Array, widths: float) -> Array:
        return self.problem.backend.local_mean(image, widths * self.width, tuple((0, n) for n in self.problem.shape))

    def _small(self, image: Array) -> Array:
        """What is smooth is worked out at half the size, in a stack."""
        return self.problem.backend.halved(image) if image.ndim == 4 else image

    def _small_mean(self, small: Array, widths: float) -> Array:
        if small.ndim == 4:
            return mean_at_half_size(self.problem.backend, small, widths * self.width)
        return self.mean(small, widths)

    def _large(self, small: Array) -> Array:
        return self.problem.backend.doubled(small) if small.ndim == 4 else small

    def sky(self, image: Array, unit: Array) -> Array:
        """A local mean of what was seen. It starts as a geometric one, and then leaves out what stands above it."""
        backend, xp = self.problem.backend, self.problem.backend.xp
        image, unit = self._small(image), self._small(unit)
        weights = backend.rescale(self._small(self.problem.weights), _UNSEEN, 1.0)
        scale = 1 / self._small_mean(weights, AROUND)

        def mean(values: Array) -> Array:
            values = backend.multiply(values, weights)
            return backend.multiply(self._small_mean(values, AROUND), scale)

        sky = backend.rescale(
            xp.exp(mean(xp.log(xp.clip(backend.rescale(image, -self.zero, 1.0), 1, None)))), self.zero, 1.0
        )
        for _ in range(_SKY_ROUNDS):
            sky = xp.minimum(image, backend.combine(1.0, sky, 1 / FAINT, unit))
            sky = mean(sky)
        return self._large(sky)

    def base(self, sky: Array, estimate: Array, unit: Array) -> Array:
        """Just under the sky, so that no dark ring can form. It follows a source below the sky, which a mean keeps."""
        backend = self.problem.backend
        return backend.combine(1.0, backend.xp.minimum(sky, self.mean(estimate, NEAR)), -1.0, unit)

    def least(self, sky: Array, unit: Array) -> Array:
        """Nothing sinks under the sky by more than its clutter, or under no light, unless the image dips nearby."""
        backend, xp = self.problem.backend, self.problem.backend.xp
        seen = backend.combine(1.0, self.mean(self.problem.observed, NEAR), 1.0, unit)
        least = xp.clip(backend.combine(1.0, seen, 1 / FAINT - 1, unit, -1.0, sky), None, 0)
        least = self._large(self._small_mean(self._small(least), CLOSE))
        least = backend.combine(1.0, sky, -self._clutter / FAINT, unit, _SHARPENING, least)
        seen = xp.clip(backend.rescale(seen, -self.floor, _SHARPENING), None, 0)
        return xp.maximum(least, backend.rescale(seen, self._least, 1.0))


@memoised
def width_of(blur: UniformBlur) -> float:
    """The deviation of the Gaussian that is as concentrated as the PSF, or as a stack's plane of focus."""
    psf = blur.host_psf[focal_plane(blur.host_psf)] if blur.host_psf.ndim == 3 else blur.host_psf
    return max(float(snapped((np.sum(psf**2) / psf.sum() ** 2) ** (-1 / psf.ndim) / (2 * sqrt(pi)))), 1.0)
