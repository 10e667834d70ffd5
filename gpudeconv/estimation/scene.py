"""What kind of scene a sample shows: whether its light comes in points, and whether its channels are a photograph's."""

from math import prod

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array, flat
from ..model.colour import by_item
from ..model.observation import Observation
from ..model.tone import Tone
from .sample import NORMAL_MEDIAN, blocks_of, finest_detail, lines_of, median_of_sorted

STARRY = 1.5
"""The `peakedness` above which a scene is taken for points on a sky.

The generated scenes of `fitting/fit_scene_rules.py` part at any limit, but real ones with bright clouds reach 0.9.
"""

_MEDIAN_BLOCK = {1: 32, 2: 8, 3: 4}  # in every second pixel
_PLAIN_BACKGROUND, _FEW_PEAKS = 2.0, 12  # its deviation over the noise's; and a count of blocks
_DARK_LINE, _FEW_DARK = 20, 0.05  # a block that reaches so much further down is a defect, if few blocks do
_LEAST_KURTOSIS = 20  # of what stands above the median; bright lines and letters have far less than points


def peak_statistics(backend: Backend, patches: Array, weights: Array | None) -> tuple[Array, Array]:
    """For `peakedness`: each block's reach from its median, and the noise in some. Values are of order 1."""

    def rows(x: Array) -> Array:
        blocks = blocks_of(backend, x, [_MEDIAN_BLOCK[rank]] * rank)
        return blocks.reshape(*blocks.shape[:2], -1)

    rank = patches.ndim - 2
    halved = ..., *[slice(None, None, 2)] * rank
    detail, factor = finest_detail(patches[:, :: patches.shape[1] // 2 + 1], stride=2)
    ordered = backend.sort(rows(patches[halved]))
    excess, size = ordered - median_of_sorted(ordered)[..., None], ordered.shape[-1]
    above, below = excess[..., size // 2 :] ** 2, excess[..., : size // 2] ** 2
    good = 1 + 0 * excess[..., 0] if weights is None else backend.xp.amin(rows(weights[halved]), 2)
    table = [good, excess[..., -1], *(own.sum(2) / size for own in (above, above * above, below))]
    return backend.xp.stack(table, 1), median_of_sorted(backend.sort(abs(rows(detail)))) / (NORMAL_MEDIAN * factor)


def peakedness(table: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the energy above local medians over that below them, and the deviation that the latter implies.

    An edge reaches both ways from the median, and a star only upwards.
    """

    def means(blocks: np.ndarray) -> np.ndarray:
        return ((table[:, 2:] * blocks[:, None]).sum(2) / np.maximum(blocks.sum(1), 1)[:, None]).T

    good = table[:, 0] > 0.5
    dark = good & (table[:, 4] > _DARK_LINE * np.maximum(table[:, 2], np.median(table[:, 4], 1, keepdims=True)))
    good &= ~(dark & (dark.mean(1, keepdims=True) < _FEW_DARK))
    count = good.sum(1)
    clutter = np.sqrt(2 * means(good)[2]) * (count >= _FEW_PEAKS)
    # On a busy background a few peaks prove nothing: they may be a photograph's lamps or hot pixels.
    busy, kept = clutter > _PLAIN_BACKGROUND * np.median(noise, 1), good.copy()
    np.put_along_axis(kept, np.argsort(np.where(good, table[:, 1], -1))[:, -_FEW_PEAKS:], False, 1)
    above, fourth, below = means(np.where(busy[:, None], kept, good))
    pointed = (count >= np.where(busy, 4, 1) * _FEW_PEAKS) & (fourth > _LEAST_KURTOSIS * above**2)
    return np.log(np.divide(above, np.maximum(below, 1e-9 * above), np.ones(len(table)), where=pointed)), clutter


def are_photographs(backend: Backend, observation: Observation, tone: Tone) -> np.ndarray:
    """For each three planes, whether they have like detail of like strength.

    Unrelated stains or bands fail this, and stay apart so that nothing leaks from one into another.
    """
    xp, summary, lines = backend.xp, observation.summary, lines_of(backend, observation.values)
    lines = tone.on(backend).encoded(xp, lines) if tone.is_curved.any() else lines
    lag = min(6, lines.shape[-1] // 2)
    scale = np.repeat(1 / np.maximum(by_item(summary.deviation).max(1), 1e-30), 3)
    lines = by_item(backend.rescale(lines, -observation.mean, backend.asarray(scale)))
    detail = (lines[..., lag:] - lines[..., : lines.shape[-1] - lag]).reshape(len(lines), 3, -1)
    products = (detail * detail).sum(2), (detail * xp.roll(detail, 1, 1)).sum(2)
    brightness = lines.sum(1).reshape(len(lines), prod(lines.shape[2:-1]), -1)
    weights = observation.weights
    in_any = backend.zeros((len(lines),)) if weights is None else flat(1 - xp.amin(by_item(weights), 1)).mean(1)
    energy, crossed, in_any, *peaks = backend.read(*products, in_any, *peak_statistics(backend, brightness, None))
    alike = (energy.max(1) < 9 * energy.min(1)) & (crossed > 0.5 * np.sqrt(energy * np.roll(energy, 1, 1))).all(1)
    # A mixture is bad wherever any channel is, and a star's colour differences are not light above a sky.
    return alike & (in_any - by_item(summary.missing).min(1) <= 0.02) & (peakedness(*peaks)[0] <= STARRY)
