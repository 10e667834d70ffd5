"""The settings of each stage of the natural prior, from the fitted constants and what was measured of each plane.

The settings, or their logarithms, are linear in a plane's *conditions* and its noise's *departures* from plain noise.
The host works them out as a `Schedule`. The device adds the noise that each stage's inverse passes into each band.
"""

from typing import NamedTuple

import numpy as np

from ...arrays.types import Array
from ...backends.block_dct import BLOCK_SIDE, dct_matrix
from ...backends.calls import ToDevice
from ...backends.terms import BlockRule
from ...caching import memoised
from ...estimation.noise_shape import NoiseShape
from ...model.blur import UniformBlur
from ...wavelets.block_dct import band_responses
from ...wavelets.packets import separable_sums
from ..problem import Problem
from .fitted import constants, on_device

NOISE_GRID = {1: 256, 2: 64, 3: 24}
"""By rank, the side of the coarse spectrum over which each band's noise is summed. It is that of the fit's crops."""
UNEVENNESS = 0.7
"""The power to which a block's noise counts, before a stage's fitted term is added. Set by hand."""

# The conditions are logarithms of ratios to these, and are kept within limits. All were set by hand.
_TYPICAL_CONTRAST = 30
_TYPICAL_ENERGY = 0.03
_LEAST_CONDITION = -3.5
_MOST_CONDITIONS = (1, 4.5, 3.5)

_LOGARITHMS = 4  # how many of a fitted schedule's settings, from the first, are stored as logarithms


class Stage(NamedTuple):
    """One stage's settings on the device, with a value for each plane."""

    flat_penalty: Array  # on the distance from the point ahead
    gradient_penalty: Array  # on that distance's gradient
    # The point ahead is the sum of the estimate, the one before it and its noisy form, with these factors.
    on_estimate: Array
    on_previous: Array
    on_noisy: Array  # minus the feedback
    feedback: Array  # the share of what the last shrinkage removed
    unevenness: Array  # the power to which each block's noise counts
    rule: BlockRule


class _Table(NamedTuple):
    """The settings of all stages, each ``[stages, planes]``. It is sent as one array, in this order. See `Stage`."""

    flat_penalty: Array
    gradient_penalty: Array
    fixed_variance: Array  # that every band is compared with, whatever its noise
    noise_factor: Array  # on the variance that the inverse passes into a band
    on_estimate: Array
    on_previous: Array
    on_noisy: Array
    feedback: Array
    unevenness: Array
    strength: Array


class Schedule(NamedTuple):
    """What the host works out for each plane. A part that would make no difference is None."""

    table: Array  # a `_Table` as one array
    least_variance: Array | None  # of a pixel's noise
    colour: Array | None  # the noise's white share, its coloured share and its width
    scale_by_band: Array | None  # a factor on each stage's scales
    bias_by_unit: Array | None  # a term in each stage's hidden biases


class _NoiseModel(NamedTuple):
    """What is needed to sum each band's noise."""

    blur: UniformBlur  # on the coarse spectrum
    band_responses: list[Array]  # along each axis
    dct: Array


# On the host


def stage_count(rank: int) -> int:
    """How many stages were fitted for images with so many axes."""
    return len(constants(f"auto_{rank}d")["schedule"])


def schedule_for(problem: Problem, strength: float, last: int = 0) -> Schedule:
    """The schedule of all the stages, or of only so many of the `last`."""
    fitted = {name: by_stage[-last:] for name, by_stage in constants(f"auto_{len(problem.shape)}d").items()}
    shape = problem.calibration.noise_shape
    is_uneven = problem.variance is not None
    if not is_uneven:
        shape = shape._replace(growth=np.zeros(len(shape.least)))
    conditions = conditions_of(problem.calibration.contrast / strength**0.5, problem.blur.energy)
    departures = departures_of(shape)

    # p is the plane, c the condition or departure, s the stage, and n the setting, band or hidden unit.
    settings = np.einsum("pc,scn->nsp", conditions, fitted["schedule"])
    settings += np.einsum("pc,scn->nsp", departures, fitted["schedule_by_shape"])
    scale_by_band = None
    bias_by_unit = None
    if departures.any():
        scale_by_band = ToDevice(np.exp(np.einsum("pc,scn->spn", departures, fitted["band_by_shape"])))
        bias_by_unit = ToDevice(np.einsum("pc,scn->spn", departures, fitted["first_by_shape"]))
    return Schedule(
        table=ToDevice(_table_of(settings, strength)),
        least_variance=ToDevice(shape.least) if is_uneven else None,
        colour=ToDevice([shape.white, shape.coloured, shape.width]) if shape.coloured.any() else None,
        scale_by_band=scale_by_band,
        bias_by_unit=bias_by_unit,
    )


def _table_of(settings: np.ndarray, strength: float) -> _Table:
    """From the settings in the form in which they are fitted, ``[settings, stages, planes]``."""
    flat_penalty, gradient_penalty, fixed_variance, noise_factor = np.exp(settings[:_LOGARITHMS])
    momentum, feedback, unevenness = settings[_LOGARITHMS:]
    return _Table(
        flat_penalty,
        gradient_penalty,
        fixed_variance,
        noise_factor,
        on_estimate=1 + momentum + feedback,
        on_previous=-momentum,
        on_noisy=-feedback,
        feedback=feedback,
        unevenness=UNEVENNESS + unevenness,
        strength=np.full_like(momentum, strength),
    )


def conditions_of(contrast: np.ndarray, psf_energy: np.ndarray | float) -> np.ndarray:
    """Each plane's conditions, along the last axis: 1, and the logarithms of its contrast and of the PSF's energy.

    The contrast is the image's deviation over the noise's.
    """
    conditions = np.empty((*np.shape(contrast), 3))
    conditions[..., 0] = 1
    conditions[..., 1] = np.log(contrast / _TYPICAL_CONTRAST)
    conditions[..., 2] = np.log(psf_energy / _TYPICAL_ENERGY)
    return np.minimum(np.maximum(conditions, _LEAST_CONDITION), _MOST_CONDITIONS)


def departures_of(shape: NoiseShape) -> np.ndarray:
    """Each plane's departures, along the last axis: how far its noise comes from compression, is coloured, and grows.

    All are 0 for plain noise.
    """
    coloured = 1 - shape.white
    growing = (1 - shape.least) * (shape.growth > 0)
    return np.array([shape.blocky, coloured, growing]).T


# On the device


def stages_of(problem: Problem, schedule: Schedule) -> list[Stage]:
    """Each stage's settings. They are worked out for all stages at once."""
    table = _Table(*schedule.table)
    rules = _rules(problem, schedule, table)
    by_stage = (
        table.flat_penalty,
        table.gradient_penalty,
        table.on_estimate,
        table.on_previous,
        table.on_noisy,
        table.feedback,
        table.unevenness,
    )
    return list(map(Stage._make, zip(*by_stage, rules)))


def _rules(problem: Problem, schedule: Schedule, table: _Table) -> list[BlockRule]:
    """Each stage's shrinkage, which compares each band with its variance."""
    stages = len(table.flat_penalty)
    every_stage = on_device(problem.backend, f"auto_{len(problem.shape)}d")
    fitted = {name: by_stage[-stages:] for name, by_stage in every_stage.items()}

    noise = _noise_by_band(problem, table, schedule.colour)
    variance = table.fixed_variance[..., None] + noise
    scale = fitted["band_factor"][:, None] / (table.strength[..., None] * variance)
    noise_share = noise / variance
    bias = fitted["first_bias"][:, None] + (noise_share[..., None] * fitted["first_by_noise"][:, None]).sum(2)
    if schedule.scale_by_band is not None:
        scale = scale * schedule.scale_by_band
        bias = bias + schedule.bias_by_unit

    dct = _noise_model(problem.blur).dct
    by_stage = scale, fitted["first"], bias, fitted["last"], fitted["last_bias"], fitted["direct"], fitted["window"]
    return [BlockRule(dct, *parts) for parts in zip(*by_stage)]


def _noise_by_band(problem: Problem, table: _Table, colour: Array | None) -> Array:
    """The variance that each stage's inverse passes into each band, times its factor: ``[stages, planes, bands]``."""
    backend = problem.backend
    model = _noise_model(problem.blur)
    stages = len(table.flat_penalty)
    power = model.blur.power
    if len(power) > 1:
        power = backend.xp.concatenate([power] * stages)
    roughness = model.blur.roughness

    def over_spectrum(by_stage_and_plane: Array) -> Array:
        return by_stage_and_plane.reshape((-1, *[1] * len(problem.shape)))

    flat_penalty = over_spectrum(table.flat_penalty)
    gradient_penalty = over_spectrum(table.gradient_penalty)
    passed = power / (power + flat_penalty + gradient_penalty * roughness) ** 2
    if colour is not None:
        white, coloured, width = [over_spectrum(backend.xp.concatenate([by_plane] * stages)) for by_plane in colour]
        passed = passed * (white + coloured * backend.xp.exp(-width * roughness))
    by_band = separable_sums(backend, passed, model.band_responses).reshape(*table.noise_factor.shape, -1)
    return table.noise_factor[..., None] * by_band


@memoised
def _noise_model(blur: UniformBlur) -> _NoiseModel:
    backend = blur.backend
    rank = len(blur.shape)
    responses = [backend.asarray(response) for response in band_responses(rank, NOISE_GRID[rank])]
    dct = backend.asarray(dct_matrix(BLOCK_SIDE[rank]))
    return _NoiseModel(blur.on((NOISE_GRID[rank],) * rank), responses, dct)
