"""What compact light is measured against: the level of no counts, the image's floor, the local sky and its noise."""

from math import pi, sqrt
from typing import NamedTuple

import numpy as np

from ...arrays.types import Array
from ...backends.terms import spread
from ...caching import memoised
from ...model.blur import UniformBlur
from ...model.psfs import focal_plane
from ...model.snapping import snapped
from ..lucy_stacks import mean_at_half_size
from ..problem import Problem

# The deviations of three sizes of local mean, in widths of the PSF. These and all that follow were set by hand.
NEAR = 0.7
CLOSE = 1.5
AROUND = 4.0

FAINT = 0.25
"""In deviations of the noise: the unit in which a blend sees light, and the depth of a run's base under the sky."""

_PEDESTAL = 6.0  # deviations; noise that does not grow is treated as photon noise on a pedestal so high
_LEAST_NOISE = 0.03  # in the darkest parts, as a share of the mean noise
_BEST_SNR = 200.0  # of a pixel, as a blend is shown it. It was fitted on no brighter stars, and would leave them wide
_SKY_ROUNDS = 3  # of leaving out what stands above the sky
_UNSEEN_WEIGHT = 1e-3  # in the sky's mean, of a pixel that was filled in
_SHARPENING = 1000.0  # the most by which a restoration may deepen a dip
_LEAST_DIP = 0.06  # in deviations of the noise: the local mean of a dip that may be a source; twice as much surely is


class LevelTable(NamedTuple):
    """What `Levels` needs from the host, with a value for each plane. It is sent as one array, in this order."""

    # In the image's units
    zero: np.ndarray  # the level of no counts
    floor: np.ndarray  # no true value is below it
    darkest: np.ndarray  # the level of the darkest parts
    least: np.ndarray  # the least value that a result may have
    # In units of the mean noise
    growth: np.ndarray  # of the variance with the level
    least_variance: np.ndarray  # that of the darkest parts
    photon: np.ndarray  # the root of a photon's light, by which a run's smoothing is scaled
    clutter: np.ndarray  # the usual deviation about a local median, and at least 1


_IN_IMAGE_UNITS = LevelTable._fields.index("growth")  # how many of the table's rows are


class Noises(NamedTuple):
    """How each plane's noise depends on its light. On the host, and in the image's units."""

    sensor: np.ndarray  # the deviation that the camera's line gives at the mean level
    dark: np.ndarray  # the deviation in the darkest parts
    growth: np.ndarray  # of the variance with the level, both in units of the mean noise

    @classmethod
    def of(cls, problem: Problem) -> "Noises":
        """The camera's line is fitted to the finest scale, where noise that was resampled or compressed reads low.

        So its gain is raised until it accounts for the plane's noise.
        """
        calibration = problem.calibration
        camera = calibration.camera
        noise = calibration.noise_std
        sensor = np.sqrt(camera.gain * (camera.mean - camera.zero))
        underestimate = np.maximum(np.minimum(noise, calibration.scene.clutter) / sensor, 1)
        gain = camera.gain * underestimate**2
        dark = np.maximum(np.sqrt(gain * (camera.dark - camera.zero)), _LEAST_NOISE * noise)
        return cls(sensor, dark, gain / noise)


def level_table(problem: Problem, noises: Noises) -> LevelTable:
    """Work out on the host what `Levels` needs."""
    calibration = problem.calibration
    camera = calibration.camera
    noise = calibration.noise_std
    zero = np.maximum(np.minimum(camera.zero, camera.lowest), camera.floor - _PEDESTAL * noises.dark)
    dark_light = np.maximum(camera.dark - zero, noises.dark)
    photon = snapped(noises.dark / np.sqrt(noise * dark_light))
    return LevelTable(
        zero=zero,
        floor=camera.floor,
        darkest=camera.dark,
        least=np.maximum(zero, camera.least),
        growth=noises.growth,
        least_variance=(noises.dark / noise) ** 2,
        photon=photon * 2 ** (-len(problem.shape) / 2),
        clutter=(calibration.scene.clutter / noise).clip(1),
    )


class Levels:
    """Makes the smooth images that compact light is measured against. On the device, and in the problem's units.

    It keeps none of them, since a run of Richardson-Lucy needs their room. In a stack they are worked out at half the
    size, and called *small* there. For a plane, a small image is the image itself.
    """

    def __init__(self, problem: Problem, table: Array, strength: float) -> None:
        """`table` is a `LevelTable` as one array on the device."""
        self.problem = problem
        self.strength = strength
        self.width = width_of(problem.blur)
        self.zero, self.floor, self._darkest, self._least = problem.zero + table[:_IN_IMAGE_UNITS] / problem.unit
        self._growth, self._least_variance, self.photon, self._clutter = table[_IN_IMAGE_UNITS:]

    def unit(self) -> Array:
        """The unit in which a blend sees light: the share `FAINT` of each pixel's noise, raised by the strength."""
        backend = self.problem.backend
        light = self._small_mean(self._small(self.problem.observed), CLOSE)
        light = backend.xp.clip(backend.rescale(light, -self._darkest, 1.0), 0, None)
        growth = backend.xp.maximum(backend.rescale(light, 0.0, _BEST_SNR**-2), spread(self._growth, light))
        added_variance = backend.multiply(light, growth)
        unit = backend.xp.sqrt(backend.rescale(added_variance, self._least_variance, self.strength * FAINT**2))
        return self._large(unit)

    def mean(self, image: Array, widths: float) -> Array:
        """The local mean whose deviation is so many widths of the PSF."""
        whole_grid = tuple((0, n) for n in self.problem.shape)
        return self.problem.backend.local_mean(image, widths * self.width, whole_grid)

    def wide_mean(self, image: Array, widths: float) -> Array:
        """A `mean` that is `CLOSE` or wider, so that in a stack it can be worked out small."""
        return self._large(self._small_mean(self._small(image), widths))

    def sky(self, image: Array, unit: Array) -> Array:
        """The local background: a mean of the seen pixels without what stands out of the noise above it.

        It starts as a geometric mean, which bright sources raise little.
        """
        backend = self.problem.backend
        if _is_stack(image):  # its first estimate rings round a bright bead, which would hollow out the sky
            image = self._small(backend.xp.maximum(image, spread(self.floor, image)))
        unit = self._small(unit)
        weights = backend.rescale(self._small(self.problem.weights), _UNSEEN_WEIGHT, 1.0)
        normaliser = 1 / self._small_mean(weights, AROUND)

        def weighted_mean(values: Array) -> Array:
            values = backend.multiply(values, weights)
            return backend.multiply(self._small_mean(values, AROUND), normaliser)

        sky = backend.xp.exp(weighted_mean(self._log_light(image)))
        sky = backend.rescale(sky, self.zero, 1.0)
        for _ in range(_SKY_ROUNDS):
            sky = backend.xp.minimum(image, backend.combine(1.0, sky, 1 / FAINT, unit))
            sky = weighted_mean(sky)
        return self._large(sky)

    def base(self, sky: Array, estimate: Array, unit: Array) -> Array:
        """What a run stays above. It is one unit under the sky, so that no dark ring can form.

        It follows the estimate's local mean down into a source that lies below the sky.
        """
        backend = self.problem.backend
        lower = backend.xp.minimum(sky, self.mean(estimate, NEAR))
        return backend.combine(1.0, lower, -1.0, unit)

    def least(self, sky: Array, unit: Array) -> Array:
        """The lower bound of the result: the sky less its clutter, and no less than no light.

        Both give way where the image itself dips nearby, by `_SHARPENING` times the dip.
        """
        backend = self.problem.backend
        xp = backend.xp
        nearby = backend.combine(1.0, self.mean(self.problem.observed, NEAR), 1.0, unit)
        # How far that lies under the sky, beyond one deviation of the noise in all.
        dip = xp.clip(backend.combine(1.0, nearby, 1 / FAINT - 1, unit, -1.0, sky), None, 0)
        dip = self.wide_mean(dip, CLOSE)
        by_sky = backend.combine(1.0, sky, -self._clutter / FAINT, unit, _SHARPENING, dip)
        dip = self.wide_mean(xp.clip(backend.rescale(nearby, -self.floor, _SHARPENING), None, 0), CLOSE)
        return xp.maximum(by_sky, backend.rescale(dip, self._least, 1.0))

    def hollowness(self, least: Array, sky: Array, unit: Array) -> Array:
        """From 0 to 1, how surely the image dips under the sky, by how far the bound `least` has given way."""
        backend = self.problem.backend
        given_way = backend.combine(1.0, sky, -self._clutter / FAINT, unit, -1.0, least)
        given_way /= unit
        least_way = _SHARPENING * _LEAST_DIP / FAINT
        return backend.xp.clip(backend.rescale(given_way, -least_way, 1 / least_way), 0, 1)

    def _log_light(self, image: Array) -> Array:
        """The logarithm of the height above no counts, which counts as at least one deviation of the noise."""
        backend = self.problem.backend
        light = backend.xp.clip(backend.rescale(image, -self.zero, 1.0), 1, None)
        return backend.xp.log(light)

    def _small(self, image: Array) -> Array:
        return self.problem.backend.halved(image) if _is_stack(image) else image

    def _small_mean(self, small: Array, widths: float) -> Array:
        if _is_stack(small):
            return mean_at_half_size(self.problem.backend, small, widths * self.width)
        return self.mean(small, widths)

    def _large(self, small: Array) -> Array:
        return self.problem.backend.doubled(small) if _is_stack(small) else small


def _is_stack(batch: Array) -> bool:
    return batch.ndim == 4


@memoised
def width_of(blur: UniformBlur) -> float:
    """The `psf_width` of a blur, and at least 1 pixel."""
    return max(float(snapped(psf_width(blur.host_psf))), 1.0)


def psf_width(psf: np.ndarray) -> float:
    """The deviation in pixels of the Gaussian that is as concentrated as a PSF, or as a 3-D one's plane of focus."""
    if psf.ndim == 3:
        psf = psf[focal_plane(psf)]
    energy = np.sum(psf**2) / psf.sum() ** 2
    return float(energy ** (-1 / psf.ndim) / (2 * sqrt(pi)))
