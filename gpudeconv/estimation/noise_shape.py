"""How noise departs from being white and even, and the variance to restore with in view of that."""

from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..model.colour import leaders
from ..model.snapping import ramp, rounded, snapped
from .noise import Fit, fit_noise
from .noise_blocks import BlockModel, Blocks
from .periodogram import Periodogram

LEAST_VARIANCE = 0.01
"""Of a pixel, over its plane's."""
_QUIET_SHARE = 0.9  # of the quiet blocks' variance that is sure, so that they overrule the periodogram only with cause
_COMPRESSION_COST = 2.0  # its error lies at edges, and there it is larger than its mean
_FAINT_COLOUR, _REFUTED = 0.1, 3.0  # of the white variance, too little to check; and a loss in log likelihood
_UNEVEN_SKY = 1.8  # how much more variance than its quiet parts a sky may have; beyond that it is crowded


class NoiseShape(NamedTuple):
    """For each plane, relative to the variance that is assumed.

    At a level L the variance is max(1 + growth (L - level), least). Its spectrum is white + coloured exp(-width R),
    where R is the squared response of the gradient.
    """

    growth: Array
    level: Array
    least: Array
    white: Array
    coloured: Array
    width: Array
    blocky: Array  # from 0 to 1, how much of it compression accounts for

    def at(self, levels: np.ndarray) -> np.ndarray:
        return np.maximum(1 + self.growth[:, None] * (levels - self.level[:, None]), self.least[:, None])


class NoiseContext(NamedTuple):
    """What else is known of some planes."""

    deviation: np.ndarray  # the unit of each one's statistics
    fitted: bool  # whether the noise is to be estimated, and not only its growth
    joined: bool
    decoded: np.ndarray  # from a tone curve
    starry: np.ndarray  # from 0 to 1


def shaped_noise(
    backend: Backend,
    model: BlockModel,
    data: Periodogram,
    blocks: Blocks | None,
    joins: np.ndarray,
    fit: Fit,
    facts: NoiseContext,
) -> tuple[np.ndarray, NoiseShape, np.ndarray]:
    """The variance in the band that the blur passes, the noise's shape, and the deviation that is sure to be noise.

    The periodogram's `white` variance misses noise that is weak where the blur has left nothing else.
    """
    white = fit.variance
    planes, nothing = np.arange(len(white)), 0 * white
    shape = NoiseShape(nothing, nothing, 1 + nothing, 1 + nothing, *[nothing] * 3)
    first = leaders(len(white), facts.joined)
    if blocks is not None:
        growth, least = model.growth(blocks, facts.decoded[first])
        shape = shape._replace(growth=growth[first], least=np.maximum(least, LEAST_VARIANCE)[first])
    if blocks is None or not facts.fitted:
        return white, shape, nothing + inf
    relative, compressed = shape.at(blocks.levels[first]), _COMPRESSION_COST * model.blockiness(joins)
    floor, coloured, width, dimmed = model.quiet_noise(backend, blocks, relative, grainy=planes == first)
    coloured = np.minimum(coloured, data.room_for(model.widths[width]))
    if (claimed := coloured * model.in_band[width] > _FAINT_COLOUR * white).any():
        # Blocks are too small to see a shake's zeros, which coloured noise would fill and a fine texture does not.
        beside = coloured[:, None] / 2 * np.exp(-model.widths[width, None] * data.roughness)
        worse = (fit_noise(backend, data, claimed, beside=beside, start=fit.parameters).cost - fit.cost) * claimed
        coloured = coloured * rounded(ramp(1 - worse / _REFUTED), 8)
    coloured = coloured * model.in_band[width]
    # Were the growth true, the periodogram would show the white noise that it implies. Else it is a scene's texture.
    borne_out = np.where(facts.decoded, 1, np.minimum(2 * white / np.maximum(floor, 1e-30), 1) ** 2)
    implied, floor = floor + coloured, floor * np.where(facts.decoded, 1, np.minimum(dimmed, 1))
    if facts.starry.any():  # most of a sky is noise alone, and resampling leaves some parts of it quieter than others
        sky = np.minimum(model.sky_variance(blocks) / _QUIET_SHARE, _UNEVEN_SKY * (floor + coloured))
        floor = np.maximum(floor, (sky - coloured) * facts.starry * (_QUIET_SHARE * sky > 1.15 * white))
    if facts.joined:  # the colour differences show noise that the brightness's own grain may hide
        scale = (facts.deviation / facts.deviation[first]) ** 2
        both = (floor + coloured) * scale
        weaker = first + 1 + both.reshape(-1, 3)[:, 1:].argmin(1).repeat(3)
        source = np.where(both[weaker] > both[first], weaker, first)
        floor, coloured, width = (floor * scale)[source] / scale, (coloured * scale)[source] / scale, width[source]
    even: Array = np.maximum(_QUIET_SHARE * floor, compressed)
    even, sure = np.where(even > white, snapped(even, 32), white), snapped(_QUIET_SHARE * (floor + coloured), 32)
    variance: Array = np.where(sure > 1.1 * even, sure, even)
    of_camera = np.maximum(implied, floor + coloured) + compressed
    # The rest is the PSF's error, which lies at edges whether they are dark or bright.
    growing = rounded(np.minimum(of_camera / (_QUIET_SHARE * variance), 1) * borne_out, 8)[first]
    shape = shape._replace(
        growth=growing * shape.growth,
        least=1 - growing * (1 - shape.least),
        white=even / variance,
        coloured=(1 - even / variance) / model.in_band[width],
        width=model.widths[width],
        blocky=rounded(np.minimum(compressed / variance, 1), 8)[first],
    )
    return variance, shape, np.maximum(model.quiet_deviation(blocks, relative), np.sqrt(of_camera))
