"""What a method is given, and what it gives back."""

from math import prod
from typing import Any, NamedTuple, cast

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.batches import join
from ..backends.calls import ToDevice
from ..backends.protocol import Backend
from ..backends.terms import DataTerm, Scalar
from ..estimation.calibration import Calibration
from ..estimation.noise import SceneSpectrum
from ..model.blur import UniformBlur
from ..model.grid import Grid
from ..model.observation import Observation, Summary
from ..model.trend import sharp_trend
from .planes import Settled
from .posing import pose

_LEFT_OUT: Any = None
"""Takes the place of a field that is not sent to the device."""


class Problem(NamedTuple):
    """Find x from y = Hx + n, for a batch of planes on a periodic grid, each with zero mean and noise of deviation 1.

    Working in units of the noise makes results scale with the image, and drops σ from the papers' equations. A method
    decides what it can on the host, and hands the problem on to functions that work on the device; see `on_device`.
    """

    grid: Grid
    observed: Array  # y, on the grid
    pixel_weights: Array | None  # if they differ from the grid's; see `weights`
    unit: Array  # each plane's noise deviation, in the image's units
    zero: Array  # where each plane's zero lies, in the problem's units
    variance: Array | None  # of each pixel's noise on the grid, if that is uneven
    transformed: Array | None  # y as `Blur.inverse` takes it, if the unseen pixels have been filled
    slopes: Array | None  # of the trend that was taken out of the values
    spectrum: SceneSpectrum  # S(f), the scene's power over the noise's
    calibration: Calibration  # on the host only
    summary: Summary  # in the image's units; on the host only
    earlier: Array | None = None  # the result of a method that ran before, in the image's units
    settled: Settled | None = None  # what the method chose on another tile or image; on the host only

    @classmethod
    def of(
        cls,
        observation: Observation,
        calibration: Calibration,
        grid: Grid,
        light: Array,
        most_variance: float,
        fills: bool,
    ) -> "Problem":
        """The problem of restoring an observation on a grid. `pose` describes the last three arguments."""
        posed, slopes = pose(observation, calibration, grid, light, most_variance, fills)
        return cls(grid, *posed, slopes, calibration.spectrum, calibration, observation.summary)

    # As an argument of `Backend.replay`

    @property
    def sent(self) -> "Problem":
        """The problem without what is on the host only. Its slopes and its spectrum arrive on the device."""
        return self._replace(
            slopes=None if self.slopes is None else ToDevice(self.slopes),
            spectrum=ToDevice(self.spectrum),
            calibration=_LEFT_OUT,
            summary=_LEFT_OUT,
            settled=None,
        )

    @property
    def sent_data(self) -> "Problem":
        """The problem with nothing but what `data` and `inverse` need, so that a replay copies less."""
        return Problem(
            grid=self.grid,
            observed=_LEFT_OUT,
            pixel_weights=_LEFT_OUT,
            unit=_LEFT_OUT,
            zero=_LEFT_OUT,
            variance=_LEFT_OUT,
            transformed=self.transformed,
            slopes=_LEFT_OUT,
            spectrum=_LEFT_OUT,
            calibration=_LEFT_OUT,
            summary=_LEFT_OUT,
        )

    # On the host

    @property
    def planes(self) -> int:
        return len(self.unit)

    @property
    def tuning(self) -> Any:
        """The `Solution.tuning` that the method settled on another tile or image, or None."""
        return None if self.settled is None else join(self.backend, list(self.settled.tuning))

    @property
    def settled_iterations(self) -> np.ndarray:
        """How many iterations each plane took on another tile or image, or else 0."""
        return np.zeros(self.planes, int) if self.settled is None else self.settled.iterations

    @property
    def noisy_pixels(self) -> np.ndarray:
        """How many of the grid's pixels hold noise, in each plane. Filled ones hold none."""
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
        """The observed values without the grid's margin."""
        return self.observed[self.grid.inside]

    @property
    def weights(self) -> Array:
        """Each pixel's weight in the likelihood, on the grid. All planes may share one array."""
        return self.grid.weights() if self.pixel_weights is None else self.pixel_weights

    @property
    def data(self) -> DataTerm:
        """The half spectra of H and y, as `Backend.data_step` takes them."""
        return DataTerm(self.blur.transfer, _present(self.transformed))

    def misfit(self, estimate: Array) -> Array:
        """The weighted residual, weights (y - H estimate)."""
        blurred = self.blur.forward(estimate, self.rows)
        return self.backend.multiply(self.backend.combine(1.0, self.observed, -1.0, blurred), self.weights)

    def earlier_estimate(self) -> Array:
        """The `earlier` result, on the grid and in the problem's units."""
        return self.grid.extend(self.backend.rescale(_present(self.earlier), self.zero * self.unit, 1 / self.unit))

    def noise_to_signal(self, power: float = 1.0, factor: Scalar = 1.0) -> Array:
        """factor / S(f)^power on the half spectrum. By default, that is the regulariser of the Wiener filter."""
        curve = cast(Array, self.spectrum)  # once it is sent, the record is an array of its fields
        return SceneSpectrum.inverse(self.blur, curve, power, factor)

    def inverse(self, regulariser: Array, measure: bool = False) -> tuple[Array, Array]:
        """The image under the filter H* / (|H|² + regulariser), and on request that filter's squared magnitude."""
        return self.blur.inverse(_present(self.transformed), regulariser, measure)

    def with_trend(self, estimate: Array) -> Array:
        """An estimate with the trend that was taken out of the values put back."""
        return estimate if self.slopes is None else estimate + sharp_trend(self.grid, self.slopes, self.shape)

    def in_image_units(self, estimate: Array, origin: Scalar = 0.0) -> Array:
        """An estimate that is measured from `origin`, at the image's size and in its units."""
        return self.backend.rescale(self.with_trend(estimate), origin - self.zero, self.unit)[self.grid.inside]


def _present(array: Array | None) -> Array:
    """A field that only some problems have, where a step needs it."""
    if array is None:
        raise TypeError("this problem was posed or sent without an array that the method needs")
    return array


class Solution(NamedTuple):
    """An estimate on the problem's grid and in its units, and what the method settled for itself, for each plane."""

    estimate: Array  # or the stand-in that a `deferred` function gives
    iterations: np.ndarray | int = 0
    objective: np.ndarray | None = None  # [plane, iteration], after each iteration that any plane took
    tuning: Any = None  # a batched value on the host, which comes back as `Problem.tuning` in the other tiles
    noise_factor: np.ndarray | float = 1.0  # from a method that revises the noise's deviation
    origin: Scalar = 0.0  # the level from which the estimate is measured, so that a floor is kept without rounding
    swamped: np.ndarray | bool = False  # whether an inverse left more noise than there is contrast
