"""What a method is given, and what it gives back."""

from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.batches import by_class, join
from ..backends.calls import ToDevice
from ..backends.protocol import Backend
from ..backends.terms import DataTerm, Scalar
from ..estimation.calibration import Calibration
from ..estimation.noise import SceneSpectrum
from ..model.blur import UniformBlur
from ..model.borders import MATCHED_FREQUENCY, FillPlan, fill, fill_plans, gradient_variance
from ..model.grid import Grid
from ..model.observation import Observation, Summary
from ..model.trend import blurred_trend, sharp_trend, slopes_for
from .planes import Settled


class Problem(NamedTuple):
    """A batch of planes on a periodic grid, each with zero mean and noise of deviation 1.

    Working in units of the noise makes results scale with the image. A method settles what it can on the host, and
    hands the problem as it is `sent` to the functions that work on the device.
    """

    grid: Grid
    observed: Array
    own_weights: Array | None
    unit: Array  # the noise's deviation, in the image's units
    zero: Array  # where the image's own zero lies
    variance: Array | None  # of each pixel's noise on the grid, if that is uneven
    transformed: Array | None  # the values as `Blur.inverse` takes them, once the unseen ones have been filled
    slopes: Array | None  # of the trend that was taken out of the values
    spectrum: SceneSpectrum
    calibration: Calibration  # this and the summary are on the host only
    summary: Summary  # in the image's units
    earlier: Array | None = None  # the result of a method that ran before, in the image's units
    settled: Settled | None = None  # what the method chose on another tile or image; on the host only

    @classmethod
    def of(
        cls, observation: Observation, calibration: Calibration, grid: Grid, light: Array, most: float, fills: bool
    ) -> "Problem":
        """Each pixel's variance is as it was stated, or as it grows with the `light`; the method allows for it up to
        `most`. If it `fills`, the unseen pixels get their most likely blurred values. Else each gap is merely bridged.
        """
        backend, summary = grid.blur.backend, observation.summary
        shape, spectrum = calibration.noise_shape, calibration.spectrum
        holes, slopes = observation.deviations is not None or bool(summary.holes.any()), None
        plans: list[Any] = [None] * len(summary.mean)
        if fills and (holes or grid.known_share < 1):
            detail = spectrum._replace(floor=-inf).at(MATCHED_FREQUENCY)
            slopes = slopes_for(grid, summary.jumps / calibration.noise_std[:, None], detail)
            plans = list(fill_plans(grid, spectrum.level, holes))
        grows = most != 1 and observation.deviations is None and bool(shape.growth.all())
        growth = (1 / shape.growth - shape.level, shape.growth) if grows else ()
        numbers = (
            calibration.noise_std,
            calibration.relative_noise,
            summary.deviation,
            gradient_variance(spectrum.at(MATCHED_FREQUENCY)),
        )
        weights = observation.weights if summary.missing.any() else None
        images = observation.values, weights, observation.deviations, light if grows else None

        def posed(plan: FillPlan | None, images: Any, moments: Any, numbers: Any, slopes: Any) -> Any:
            sent = ToDevice(numbers), None if slopes is None else ToDevice(slopes)
            return backend.replay(_posed, grid, (most, fills, plan), images, moments, *sent)

        on_grid = by_class(backend, plans, posed, images, observation[2:4], numbers + growth, slopes, pad=True)
        return cls._make([grid, *on_grid, slopes, spectrum, calibration, summary, None, None])

    @property
    def sent(self) -> "Problem":
        """As an argument for a replay, in which the slopes and the spectrum are on the device."""
        slopes, spectrum = None if self.slopes is None else ToDevice(self.slopes), ToDevice(self.spectrum)
        return tuple.__new__(Problem, [*self[:7], slopes, spectrum, None, None, self.earlier, None])

    @property
    def sent_data(self) -> "Problem":
        """The same with nothing but what `data` needs, so that a replay copies less."""
        return tuple.__new__(Problem, [self.grid, *[None] * 5, self.transformed, *[None] * 6])

    # On the host

    @property
    def planes(self) -> int:
        return len(self.unit)

    @property
    def tuning(self) -> Any:
        """What the method settled on another tile or image, if it did."""
        return None if self.settled is None else join(self.backend, list(self.settled.tuning))

    @property
    def settled_iterations(self) -> np.ndarray:
        """How many each plane took on another tile or image, or else 0."""
        return np.zeros(self.planes, int) if self.settled is None else self.settled.iterations

    @property
    def noisy_pixels(self) -> np.ndarray:
        """How many of the grid's pixels hold noise; filled ones hold none."""
        return (1 - self.summary.missing) * self.grid.known_share * prod(self.shape)

    # On either side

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
    def rows(self) -> int:
        """How far along the first axis anything is known. A widefield PSF leaves half of the grid's depth unseen."""
        depth = self.grid.axes[0]
        return depth.length if depth.known else depth.seen

    # On the device

    @property
    def image(self) -> Array:
        return self.observed[self.grid.inside]

    @property
    def weights(self) -> Array:
        """On the grid, and perhaps shared."""
        return self.grid.weights() if self.own_weights is None else self.own_weights

    @property
    def data(self) -> DataTerm:
        return DataTerm(self.blur.transfer, self.transformed)

    def misfit(self, estimate: Array) -> Array:
        """The weighted residual."""
        blurred = self.blur.forward(estimate, self.rows)
        return self.backend.multiply(self.backend.combine(1.0, self.observed, -1.0, blurred), self.weights)

    def earlier_estimate(self) -> Array:
        return self.grid.extend(self.backend.rescale(self.earlier, self.zero * self.unit, 1 / self.unit))

    def noise_to_signal(self, power: float = 1.0, factor: Scalar = 1.0) -> Array:
        """factor / S(f)^power on the half spectrum. By default, the regulariser of the Wiener filter."""
        return SceneSpectrum.inverse(self.blur, self.spectrum, power, factor)

    def inverse(self, regulariser: Array, measure: bool = False) -> tuple[Array, Array]:
        """The image under the filter H* / (|H|² + regulariser), and on request that filter's squared magnitude."""
        return self.blur.inverse(self.transformed, regulariser, measure)

    def with_trend(self, estimate: Array) -> Array:
        return estimate if self.slopes is None else estimate + sharp_trend(self.grid, self.slopes, self.shape)

    def in_image_units(self, estimate: Array, origin: Scalar = 0.0) -> Array:
        return self.backend.rescale(self.with_trend(estimate), origin - self.zero, self.unit)[self.grid.inside]


def _posed(grid: Grid, how: Any, images: Any, moments: Any, numbers: Array, slopes: Array) -> tuple[Array, ...]:
    """The arrays of a `Problem`."""
    backend, xp = grid.blur.backend, grid.blur.backend.xp
    (most, fills, plan), (values, weights, deviations, light), (mean, deviation) = how, images, moments
    stated, share, read, smoothness, *growth = numbers
    unit = stated + share * (deviation - read)  # the last term is 0, but carries an estimate's gradient
    values = backend.rescale(values, -mean, 1 / unit)
    values = grid.extend(values if slopes is None else values - blurred_trend(grid, slopes, values.shape[1:]))
    weights = None if weights is None else grid.weights(weights)
    variance = grid.extend(backend.rescale(light, *growth)) if growth else None
    if deviations is not None:  # beyond the most that the method allows for, a stated variance lowers the weight
        variance = grid.extend(backend.rescale(deviations, 0.0, 1 / unit) ** 2)
        weights = (grid.weights() if weights is None else weights) * (most / xp.clip(variance, most, None))
        variance = xp.clip(variance, None, most)
    if plan:
        values = fill(grid, plan, values, weights if plan.holes else None, smoothness)
    return values, weights, unit, -mean / unit, variance, grid.blur.transformed(values) if fills else None


class Solution(NamedTuple):
    """An estimate on the problem's grid and in its units, and what the method settled for itself, for each plane."""

    estimate: Array  # or a `Later` one
    iterations: np.ndarray | int = 0
    objective: np.ndarray | None = None  # after each iteration that any plane took
    tuning: Any = None  # a batched value on the host, which comes back as `Problem.tuning` in the other tiles
    noise_factor: np.ndarray | float = 1.0  # from a method that revises the noise's deviation
    origin: Scalar = 0.0  # the level from which the estimate is measured, so that a floor is kept without rounding
    swamped: np.ndarray | bool = False  # whether an inverse left more noise than there is contrast
