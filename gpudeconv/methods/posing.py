"""Make the arrays of a `Problem`: scale an observation to its noise, lay it on a grid, and fill what was not seen."""

from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import by_class
from ..backends.calls import ToDevice
from ..estimation.calibration import Calibration
from ..model.borders import MATCHED_FREQUENCY, FillPlan, fill, fill_plans, gradient_variance
from ..model.grid import Grid
from ..model.observation import Observation
from ..model.trend import blurred_trend, slopes_for


class Posed(NamedTuple):
    """The arrays on the device. `Problem` describes each under the same name."""

    observed: Array
    pixel_weights: Array | None
    unit: Array
    zero: Array
    variance: Array | None
    transformed: Array | None


class _Recorded(NamedTuple):
    """What is on the device already, in the image's units and at its size."""

    values: Array
    weights: Array | None  # if any pixel is missing
    deviations: Array | None  # of each pixel's noise, if they were stated
    light: Array | None  # if the noise grows with it
    mean: Array  # of each plane
    deviation: Array  # of each plane


class _Measured(NamedTuple):
    """What the host knows of each plane. It goes to the device as the rows of one array."""

    noise_std: Array
    relative_noise: Array  # the noise's deviation over the plane's
    deviation: Array  # of the plane, as the host read it
    gradient_variance: Array  # of the scene, which sets how smooth the fill is
    light_offset: Array | None = None  # a pixel's relative variance is (light + light_offset) growth
    growth: Array | None = None


class _Needs(NamedTuple):
    """What the method asks for. See `pose`."""

    most_variance: float
    fills: bool


def pose(
    observation: Observation, calibration: Calibration, grid: Grid, light: Array, most_variance: float, fills: bool
) -> tuple[Posed, np.ndarray | None]:
    """The arrays of a problem, and the slopes of the trend that was taken out of its values, if any was.

    Each pixel's variance is as it was stated, or as it grows with the `light`. The method allows for up to
    `most_variance` times the plane's. If it `fills`, the unseen pixels get their most likely blurred values. Otherwise
    each gap is merely bridged.
    """
    backend = grid.blur.backend
    summary = observation.summary
    spectrum = calibration.spectrum
    is_stated = observation.deviations is not None
    has_holes = is_stated or bool(summary.holes.any())

    slopes = None
    plans: list[FillPlan | None] = [None] * len(summary.mean)
    if fills and (has_holes or grid.known_share < 1):
        detail = spectrum._replace(floor=-inf).at(MATCHED_FREQUENCY)
        slopes = slopes_for(grid, summary.jumps / calibration.noise_std[:, None], detail)
        plans = list(fill_plans(grid, spectrum.level, has_holes))

    noise_grows = most_variance != 1 and not is_stated and all(calibration.noise_shape.growth)
    recorded = _Recorded(
        values=observation.values,
        weights=observation.weights if summary.missing.any() else None,
        deviations=observation.deviations,
        light=light if noise_grows else None,
        mean=observation.mean,
        deviation=observation.deviation,
    )
    measured = _measured(observation, calibration, noise_grows)
    needs = _Needs(most_variance, fills)

    def posed_alike(
        plan: FillPlan | None, planes: np.ndarray, recorded: _Recorded, measured: _Measured, slopes: Array | None
    ) -> Posed:
        rows = ToDevice([row for row in measured if row is not None])
        sent_slopes = None if slopes is None else ToDevice(slopes)
        return backend.replay(_on_grid, grid.of_planes(planes.tolist()), needs, plan, recorded, rows, sent_slopes)

    return by_class(backend, plans, posed_alike, np.arange(len(plans)), recorded, measured, slopes, pad=True), slopes


def _measured(observation: Observation, calibration: Calibration, noise_grows: bool) -> _Measured:
    noise_shape = calibration.noise_shape
    return _Measured(
        noise_std=calibration.noise_std,
        relative_noise=calibration.relative_noise,
        deviation=observation.summary.deviation,
        gradient_variance=gradient_variance(calibration.spectrum.at(MATCHED_FREQUENCY)),
        light_offset=1 / noise_shape.growth - noise_shape.level if noise_grows else None,
        growth=noise_shape.growth if noise_grows else None,
    )


def _on_grid(
    grid: Grid, needs: _Needs, plan: FillPlan | None, recorded: _Recorded, rows: Array, slopes: Array | None
) -> Posed:
    """The device's part of `pose`, for planes that are filled by the same plan."""
    backend = grid.blur.backend
    measured = _Measured(*rows)
    # The last term is 0, but it carries the gradient of an estimated noise level.
    unit = measured.noise_std + measured.relative_noise * (recorded.deviation - measured.deviation)

    values = backend.rescale(recorded.values, -recorded.mean, 1 / unit)
    values = grid.extend(values if slopes is None else values - blurred_trend(grid, slopes, values.shape[1:]))
    weights = None if recorded.weights is None else grid.weights(recorded.weights)

    variance = None
    if recorded.light is not None:
        assert measured.light_offset is not None
        assert measured.growth is not None
        variance = grid.extend(backend.rescale(recorded.light, measured.light_offset, measured.growth))
    if recorded.deviations is not None:
        # Beyond the most that the method allows for, a stated variance lowers the pixel's weight instead.
        most = needs.most_variance
        variance = grid.extend(backend.rescale(recorded.deviations, 0.0, 1 / unit) ** 2)
        weights = (grid.weights() if weights is None else weights) * (most / backend.xp.clip(variance, most, None))
        variance = backend.xp.clip(variance, None, most)

    if plan:
        values = fill(grid, plan, values, weights if plan.holes else None, measured.gradient_variance)
    zero = -recorded.mean / unit
    transformed = grid.blur.transformed(values) if needs.fills else None
    return Posed(values, weights, unit, zero, variance, transformed)
