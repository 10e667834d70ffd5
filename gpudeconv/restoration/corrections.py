"""The corrections that turn what a camera recorded into light that fits the blur. Each is one function.

Whole images, tiles, the survey of a tiled image and the search for a PSF all call these. Each returns what it was
given, the same object, where there is nothing to correct, and otherwise also marks the pixels that it changed.
"""

from math import prod
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Mask
from ..backends.calls import ToDevice
from ..backends.peaks import nearby
from ..backends.protocol import Backend
from ..estimation.limits import Limits, collar_of
from ..estimation.outliers import Inspection, Inspector
from ..estimation.overlays import overlays_in
from ..model.observation import Observation, Sums, observe, sums_of
from ..model.tone import Tone
from .levelling import with_cores_at_ceiling

_LETTER_REACH = 5  # pixels: no part of a letter or a scale bar is further from its edge; set by hand
_EDGE_REACH = 3  # pixels on each side of a picture's edge that interpolation may have touched; set by hand


class Corrected(NamedTuple):
    observation: Observation
    marks: Mask | None = None


def without_collar(
    backend: Backend, observation: Observation, recorded: Array, bad: Array | None, limits: Limits
) -> Corrected:
    """Leave out the zeros that only fill the frame, with their rim. `observation` is that of `recorded` and `bad`."""
    observation, recorded = with_cores_at_ceiling(backend, observation, recorded, bad, limits)
    if not limits.collar.any():
        return Corrected(observation)
    collar, with_rim = collar_of(backend, recorded, limits.collar)
    unseen = with_rim if bad is None else with_rim | (bad != 0)
    return Corrected(observe(backend, recorded, unseen)[0], collar)


def in_light(backend: Backend, observation: Observation, tone: Tone) -> Observation:
    """Undo the tone curve, in the values and in any map of their noise."""
    if not tone.is_curved.any():
        return observation
    arrays = observation.values, observation.weights, observation.deviations
    light, deviations, sums = backend.replay(_decoded, backend, *arrays, tone.sent)
    return sums.observation(light, observation.weights)._replace(deviations=deviations)


def light_of(backend: Backend, values: Array, tone: Tone) -> Array:
    """The light that the values encode. The curve's arrays are in the backend's library."""
    return backend.curved(values, tone.decoding(backend.xp))


def _decoded(
    backend: Backend, values: Array, weights: Array | None, deviations: Array | None, tone: Tone
) -> tuple[Array, Array | None, Sums]:
    light = light_of(backend, values, tone)
    if deviations is not None:
        deviations = deviations * tone.slope(backend.xp, values)
    return light, deviations, sums_of(backend, light, weights)


def as_frames(planes: Array) -> Array:
    """Planes as their camera recorded them: a stack's slices each on its own, and anything else as it is."""
    return planes.reshape(-1, *planes.shape[2:]) if planes.ndim == 4 else planes


class Mended(NamedTuple):
    values: Array  # with each outlier at what its neighbours predict
    marks: Array | None  # 1 at each outlier
    inspection: Inspection  # of the frames, after the last outlier was cut


def without_outliers(
    backend: Backend, inspector: Inspector, observation: Observation, least: Array | None, first: Inspection
) -> Mended:
    """Replace the pixels and tracks that are too sharp for the blur, given a `first` inspection of these very values.

    Stacks also need each one's `least` height of an outlier.
    """
    given = observation.values
    frames = as_frames(given)
    weights = None if observation.weights is None else as_frames(observation.weights)
    mended, inspection = inspector.mended(frames, weights, first, len(frames) // len(given))
    values = given if mended is frames else mended.reshape(given.shape)
    differs = None if mended is frames else values != given
    if len(frames) > len(given):
        values, differs = _without_defects(backend, inspector, observation, least, values, differs)
    if differs is None:
        return Mended(given, None, inspection)
    marks = backend.asarray(differs)
    predicted = inspector.predicted(as_frames(values), as_frames(marks), inspection)
    return Mended(predicted.reshape(given.shape), marks, inspection)


def overlay_of(inspector: Inspector, values: Array, inspection: Inspection, collar: Mask | None = None) -> Mask | None:
    """Mark what was drawn on the inspected planes after they were blurred. A picture's edge to a `collar` was not."""
    ignored = None if collar is None else _picture_edge(inspector.backend, as_frames(collar) != 0)
    overlay = overlays_in(inspector, as_frames(values), inspection, ignored)
    return None if overlay is None else overlay.reshape(values.shape)


def _picture_edge(backend: Backend, collar: Mask) -> Mask:
    """Where a collar meets a wide area that is none, and not mere letters that are written on it."""

    def grown(mask: Any, reach: int) -> Any:
        for _ in range(reach):
            mask = nearby(backend.xp, or_, mask)
        return mask

    picture = ~grown(collar, _LETTER_REACH)
    return grown(collar, _EDGE_REACH) & grown(picture, _LETTER_REACH + _EDGE_REACH)


def inspected(backend: Backend, inspector: Inspector, observation: Observation, least: Array | None) -> Inspection:
    """Take a first look at the planes' frames, given each plane's `least` height of an outlier."""
    assert least is not None
    frames = as_frames(observation.values)
    weights = None if observation.weights is None else as_frames(observation.weights)
    slices = prod(observation.values.shape[1:-2])
    if slices == 1:
        lowest_and_deviation = ToDevice(observation.summary.lowest), observation.deviation
        return inspector.look(frames, least, weights, lowest_and_deviation)
    return inspector.look(frames, backend.take(least, np.arange(len(least)).repeat(slices), 0), weights)


def _without_defects(
    backend: Backend,
    inspector: Inspector,
    observation: Observation,
    least: Array | None,
    values: Array,
    differs: Mask | None,
) -> tuple[Array, Mask | None]:
    """A camera's defect may be too faint to show in any one slice of a stack, and yet show in their mean."""
    assert least is not None
    mean = values.mean(1)
    weights = None if observation.weights is None else backend.xp.amin(observation.weights, 1)
    mended, _ = inspector.mended(mean, weights, inspector.look(mean, least, weights))
    if mended is mean:
        return values, differs
    return values + (mended - mean)[:, None], (values != observation.values) | (mended != mean)[:, None]
