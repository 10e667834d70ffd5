"""Calibrate an image that is too large to hold, from a sample that is read and reduced on the host."""

from dataclasses import replace

import numpy as np

from ..backends.batches import by_class, select
from ..backends.numpy_backend import NumpyBackend
from ..backends.terms import spread
from ..estimation.calibration import Calibration
from ..estimation.limits import Limits
from ..estimation.sample import Sample, blocks_of, patch_sides
from ..estimation.tone import Encoding
from ..model import colour
from ..model.observation import Observation, observe
from ..model.tone import Tone
from .calibrate import Estimates, joined_planes, measured, request_of
from .corrections import in_light, without_collar
from .operators import Operators
from .plan import Plan
from .prepare import Block, prepare


def survey(plan: Plan, dtype: np.dtype, encoding: Encoding, mosaic: Block, lines: Block, limits: Limits) -> Estimates:
    """From what was read at one item's `patch_places` and `line_places`. Each patch is prepared as an image."""
    backend = NumpyBackend(dtype)
    channels = mosaic.values.shape[1]
    sides = patch_sides(plan.shape)
    operators = Operators(replace(plan, shape=tuple(sides), boundary="open"), backend)
    patch_block = Block._make(None if array is None else _as_items(backend, array, sides) for array in mosaic)
    prepared = prepare(operators, patch_block, encoding, limits.for_patches(plan.shape), pooled=True)
    tone = select(backend, prepared.tone, range(channels))
    patches = prepared.observation
    across = _observed_lines(backend, lines, limits, tone, patches)
    joined = bool(joined_planes(operators, across, tone, channels).all())
    if joined:
        patches = colour.opponents(backend, patches)
        across = colour.opponents(backend, across)

    classes = [0] * channels if joined else range(channels)
    sample = Sample.of_parts(plan.shape, patches, across)

    def under(operators: Operators) -> Estimates:
        def of_channel(channel: int, psfs: np.ndarray, sample: Sample, tone: Tone) -> Calibration:
            return measured(operators, psfs, sample, tone, joined, request_of(plan))

        return Estimates.measured(
            by_class(backend, classes, of_channel, operators.plan.psf_numbers(channels), sample, tone)
        )

    return under(operators)._replace(others=tuple(map(under, operators.for_other_psfs())))


def _as_items(backend: NumpyBackend, mosaic: np.ndarray, sides: list[int]) -> np.ndarray:
    """The patches of a single item's mosaic, by patch and then channel."""
    return blocks_of(backend, mosaic[0][:, None], sides).swapaxes(0, 1)


def _observed_lines(
    backend: NumpyBackend, lines: Block, limits: Limits, tone: Tone, patches: Observation
) -> Observation:
    """Lines are too thin to find outliers in. So what lies outside the patches' range by as much again is left out."""
    recorded = backend.asarray(lines.values[0])
    bad = None if lines.bad is None else lines.bad[0]
    observation, _ = observe(backend, recorded, bad)
    observation = in_light(backend, without_collar(backend, observation, recorded, bad, limits).observation, tone)
    light = observation.values
    highest = patches.summary.highest.reshape(-1, len(light)).max(0)
    lowest = patches.summary.lowest.reshape(-1, len(light)).min(0)
    margin = np.where(highest > lowest, highest - lowest, np.inf)
    with np.errstate(invalid="ignore"):  # patches without a good pixel set no bound
        is_wild = (light > spread(highest + margin, light)) | (light < spread(lowest - margin, light))
    if not is_wild.any():
        return observation
    unseen = is_wild if observation.weights is None else is_wild | (observation.weights == 0)
    return observe(backend, light, unseen)[0]
