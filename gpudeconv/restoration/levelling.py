"""The corrections of a detector's levels: values that it clipped, lines that it read unevenly, and a flickering lamp.

Like those in `corrections`, each returns what it was given, the same object, where there is nothing to correct.
"""

import numpy as np

from ..arrays.types import Array, Mask
from ..backends.protocol import Backend
from ..estimation.limits import Limits
from ..estimation.outliers import Inspection
from ..estimation.stop_band import StopBand, response
from ..estimation.stripes import StripeFinder
from ..model.clipping import Unclipped, unclipped
from ..model.observation import Observation
from ..model.snapping import snapped
from .operators import Operators
from .plan import Plan

_LOG_NOISE_STEPS = 8  # the noise's natural logarithm is rounded to 1/8, so that every backend takes the same unit


def with_cores_at_ceiling(
    backend: Backend, observation: Observation, recorded: Array, bad: Array | None, limits: Limits
) -> tuple[Observation, Array]:
    """Put the ceiling in place of the zeros that stand for saturation, in `recorded` and in its `observation`."""
    return observation, recorded


def flicker_places(plan: Plan) -> list[np.ndarray] | None:
    """For each axis, the indices of the sample that a stack's flicker is measured on; None if none is looked for."""
    return None


def with_flicker(plan: Plan, limits: Limits, sample: np.ndarray) -> Limits:
    """The limits of an item that is to be tiled, with its flicker, from what was read at its `flicker_places`."""
    return limits


def without_flicker(operators: Operators, observation: Observation, limits: Limits) -> tuple[Observation, Mask | None]:
    """Level the slices of stacks whose lamp flickered. With the marks."""
    return observation, None


def beyond_clipping(
    operators: Operators,
    psf: int,
    observation: Observation,
    signs: Array | None,
    noise: np.ndarray,
    inspection: Inspection | None,
) -> Unclipped | None:
    """Continue clipped areas past their level, and take out lamps that lie far above it. None if nothing is clipped.

    `signs` is 1 at the ceiling and -1 at the floor. `noise` is about each plane's deviation. The result is in the
    image's units, and its signs are 0 wherever a level proved to be data.
    """
    if signs is None:
        return None
    backend = operators.backend
    method = operators.plan.method
    blur = operators.uniform_grid(psf, method).blur
    unit = backend.asarray(snapped(noise, _LOG_NOISE_STEPS))
    result = unclipped(
        operators.exact_grid(psf, method),
        backend.rescale(observation.values, -observation.mean, 1 / unit),
        signs,
        observation.weights,
        observation.deviation / unit,
        response(blur, StopBand.of(blur.host_psf).penalty),
    )
    result = result._replace(image=backend.rescale(result.image, observation.mean / unit, unit))
    return result if result.lamps is None else result._replace(lamps=backend.rescale(result.lamps, 0.0, unit))


def without_stripes(
    backend: Backend, finders: list[StripeFinder], values: Array, weights: Array | None, inspection: Inspection
) -> tuple[Array, Mask | None]:
    """Take off the stripes of whole rows and columns, which an `inspection` of these values shows. With the marks."""
    noise = snapped(inspection.relative_noise, 16)
    by_axis = [finder.offsets(profiles, noise) for finder, profiles in zip(finders, inspection.profiles)]
    if all(offsets is None for offsets in by_axis):
        return values, None

    def on_device(offsets: np.ndarray | None, length: int) -> Array:
        if offsets is None:
            offsets = np.zeros((len(noise), length))
        return backend.rescale(backend.asarray(offsets), 0.0, inspection.scale)

    height, width = values.shape[-2:]
    of_columns, of_rows = by_axis
    offsets = (on_device(of_columns, width)[:, None] + on_device(of_rows, height)[:, :, None]).reshape(values.shape)
    return values - offsets, offsets != 0
