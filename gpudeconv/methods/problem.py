"""What a method is given, and what it gives back."""

from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from ..backends.batches import join
from ..backends.protocol import Backend
from ..backends.terms import Array, DataTerm, Scalar, Shape, spread
from ..estimation.calibration import Calibration
from ..estimation.noise import SceneSpectrum
from ..model.blur import UniformBlur
from ..model.borders import MATCHED_FREQUENCY, fill
from ..model.grid import Grid
from ..model.observation import Observation
from ..model.trend import blurred_trend, sharp_trend, slopes_for


class Problem(NamedTuple):
    """A batch of planes on a periodic grid, each with zero mean and noise of deviation 1.

    Working in units of the noise makes results scale with the image.
    """

    observation: Observation  # its values and weights are on the grid; its summary stays in the image's units
    calibration: Calibration
    grid: Grid
    unit: Array  # the noise's deviation, in the image's units
    zero: Array  # where the image's own zero lies
    slopes: np.ndarray  # of the trend that was taken out of the values
    variance: Array | None  # of each pixel's noise on the grid, if that is uneven
    transformed: Array | None  # the values as `Blur.inverse` takes them, once the unseen ones have been filled
    earlier: Array | None = None  # the result of a method that ran before, in the image's units

    @classmethod
    def of(cls, observation: Observation, calibration: Calibration, grid: Grid) -> "Problem":
        """With each gap merely bridged."""
        backend, deviation = grid.blur.backend, observation.deviation
        observation = observation if observation.summary.missing.any() else observation._replace(weights=None)
        table = calibration.noise_std, calibration.relative_noise, observation.summary.deviation
        stated, share, read = backend.asarray(table)
        unit = stated + share * (deviation - read)  # the last term is 0, but carries an estimate's gradient
        image = backend.rescale(observation.values, -observation.mean, 1 / unit)
        weights = None if observation.weights is None else grid.weights(observation.weights)
        on_grid = Observation(grid.extend(image), weights, observation.mean, deviation, observation.summary)
        zero, slopes = -observation.mean / unit, 0 * observation.summary.jumps
        return cls(on_grid, calibration, grid, unit, zero, slopes, None, None)

    def with_noise(self, deviations: Array | None, light: Array, most: float) -> "Problem":
        """With each pixel's variance, as it was stated or as it grows with the light, both in the image's units.

        The method allows for it up to `most`. Beyond that, a stated variance lowers the weight.
        """
        backend, shape = self.backend, self.calibration.noise_shape
        if deviations is not None:
            variance = self.grid.extend(backend.rescale(deviations, 0.0, 1 / self.unit) ** 2)
            weights = self.weights * (most / backend.xp.clip(variance, most, None))
            summary = self.observation.summary._replace(holes=np.ones(self.planes, bool))
            observation = self.observation._replace(weights=weights, summary=summary)
            return self._replace(observation=observation, variance=backend.xp.clip(variance, None, most))
        if most == 1 or not shape.growth.all():
            return self
        shift, factor = backend.asarray([1 / shape.growth - shape.level, shape.growth])
        return self._replace(variance=self.grid.extend(backend.rescale(light, shift, factor)))

    def earlier_estimate(self) -> Array:
        return self.grid.extend(self.backend.rescale(self.earlier, -self.observation.mean, 1 / self.unit))

    def filled(self) -> "Problem":
        """With the unseen pixels at their most likely blurred values. It takes over this problem's array."""
        grid, (values, weights, *_), slopes = self.grid, self.observation, self.slopes
        weights = weights if self.observation.summary.holes.any() else None
        if weights is not None or grid.known_share < 1:
            jumps = self.observation.summary.jumps / self.calibration.noise_std[:, None]
            slopes = slopes_for(grid, jumps, self.spectrum._replace(floor=-inf).at(MATCHED_FREQUENCY))
            if slopes.any():
                values = grid.extend(self.image - blurred_trend(grid, slopes, self.image.shape[1:]))
            values = fill(grid, values, weights, self.spectrum.level, self.spectrum.at(MATCHED_FREQUENCY))
        observation = self.observation._replace(values=values)
        return self._replace(observation=observation, slopes=slopes, transformed=self.blur.transformed(values))

    @property
    def backend(self) -> Backend:
        return self.grid.blur.backend

    @property
    def blur(self) -> UniformBlur:
        return self.grid.blur

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    @property
    def planes(self) -> int:
        return len(self.slopes)

    @property
    def spectrum(self) -> SceneSpectrum:
        return self.calibration.spectrum

    @property
    def tuning(self) -> Any:
        """What the method settled on another tile or image, if it did."""
        return join(self.backend, list(self.calibration.tuning))

    @property
    def observed(self) -> Array:
        return self.observation.values

    @property
    def image(self) -> Array:
        return self.observed[self.grid.inside]

    @property
    def weights(self) -> Array:
        """On the grid, and perhaps shared."""
        return self.grid.weights() if self.observation.weights is None else self.observation.weights

    @property
    def data(self) -> DataTerm:
        return DataTerm(self.blur.transfer, self.transformed)

    @property
    def noisy_pixels(self) -> np.ndarray:
        """How many of the grid's pixels hold noise; filled ones hold none."""
        return (1 - self.observation.summary.missing) * self.grid.known_share * prod(self.shape)

    def each(self, values: Array) -> Array:
        """Host numbers, one for each plane or for all, shaped to broadcast over the planes on the device."""
        return spread(self.backend.asarray(np.broadcast_to(values, self.planes)), self.observed)

    def noise_to_signal(self, power: float = 1.0, factor: Scalar = 1.0) -> Array:
        """factor / S(f)^power on the half spectrum. By default, the regulariser of the Wiener filter."""
        return SceneSpectrum(*self.backend.asarray(self.spectrum)).inverse(self.blur, power, factor)

    def inverse(self, regulariser: Array, measure: bool = False) -> tuple[Array, Array]:
        """The image under the filter H* / (|H|² + regulariser), and on request that filter's squared magnitude."""
        return self.blur.inverse(self.transformed, regulariser, measure)

    def with_trend(self, estimate: Array) -> Array:
        return estimate + sharp_trend(self.grid, self.slopes, self.shape) if self.slopes.any() else estimate

    def in_image_units(self, estimate: Array, origin: Scalar = 0.0) -> Array:
        return self.backend.rescale(self.with_trend(estimate), origin - self.zero, self.unit)[self.grid.inside]


class Solution(NamedTuple):
    """An estimate on the problem's grid and in its units, and what the method settled for itself, for each plane."""

    estimate: Array
    iterations: np.ndarray | int = 0
    objective: Array | None = None  # after each iteration that any plane took
    tuning: Any = None  # a batched value on the host, which comes back as `Problem.tuning` in the other tiles
    noise_factor: np.ndarray | float = 1.0  # from a method that revises the noise's deviation
    origin: Scalar = 0.0  # the level from which the estimate is measured, so that a floor is kept without rounding
