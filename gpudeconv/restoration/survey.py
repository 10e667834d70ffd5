"""Calibrate an image that is too large to hold, from a sample that is read and reduced on the host."""

from dataclasses import replace

import numpy as np

from ..arrays.types import Shape
from ..backends.batches import by_class
from ..backends.numpy_backend import NumpyBackend
from ..backends.terms import spread
from ..estimation.calibration import Calibration
from ..estimation.limits import Limits
from ..estimation.sample import Sample, blocks_of, patch_sides
from ..estimation.tone import Encoding
from ..model import colour
from ..model.observation import Observation, observe
from ..model.tone import Tone
from ..options import Settings
from .pipeline import Pipeline
from .prepare import Block


def survey(
    settings: Settings, dtype: np.dtype, encoding: Encoding, shape: Shape, mosaic: Block, lines: Block, limits: Limits
) -> Calibration:
    """From what was read at one item's `patch_places` and `line_places`. Each patch is prepared as an image."""
    backend, sides, channels = NumpyBackend(dtype), patch_sides(shape), mosaic.values.shape[1]
    pipeline = Pipeline(replace(settings, boundary="open"), backend, tuple(sides), encoding)
    patches = Block(
        *(own if own is None else blocks_of(backend, own[0][:, None], sides).swapaxes(0, 1) for own in mosaic)
    )
    repeated = Limits(*(np.tile(own, len(patches.values)) for own in limits))
    parts, tone = pipeline.preprocessor.prepare(patches, repeated, None, at_once=1, pooled=True)[:2]
    tone = Tone(*(own[:channels] for own in tone))
    across = _lines_in_light(backend, lines, limits, tone, parts)
    if joined := bool(pipeline.joins(across, tone, channels, None).all()):
        parts, across = (colour.opponents(backend, own) for own in (parts, across))

    def calibrated(channel: int, sample: Sample, tone: Tone) -> Calibration:
        return pipeline.calibrated(channel % len(settings.psfs), sample, tone, joined)

    kinds = [0] * channels if joined else range(channels)
    return by_class(backend, kinds, calibrated, Sample.of_parts(shape, parts, across), tone)


def _lines_in_light(
    backend: NumpyBackend, lines: Block, limits: Limits, tone: Tone, patches: Observation
) -> Observation:
    """Lines are too thin to find outliers in. So what lies outside the patches' range by as much again is left out."""
    values = backend.asarray(lines.values[0])
    bad = (values == 0) & spread(limits.collar, values) | ~np.isfinite(values)
    bad |= False if lines.bad is None else lines.bad[0]
    light = np.where(bad, 0, values)
    light = backend.asarray(tone.light(np, light)) if tone.is_curved.any() else light
    ends = patches.summary.ends[:, :3:2].reshape(-1, len(values), 2).max(0)
    span = ends.sum(1, keepdims=True)
    above, below = np.where(span > 0, ends + span, np.inf).T
    return observe(backend, light, bad | (light > spread(above, light)) | (-light > spread(below, light)))[0]
