"""Decide how noise departs from being white and even, and what variance to restore with in view of that.

The periodogram's white variance misses noise that is weak where the blur has left nothing else. So it is weighed here
against what small blocks show. Variances are in units of the image's.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..model.colour import leaders
from ..model.snapping import ramp, rounded, snapped
from .compression import compression_variance
from .noise import NoiseFit, fit_noise
from .noise_blocks import COLOUR_WIDTHS, BlockModel, Blocks
from .noise_growth import noise_growth
from .periodogram import Periodogram
from .quiet_noise import QuietNoise, quiet_deviation, quiet_noise, quiet_spectrum, sky_variance
from .resampled_noise import ResampledNoise, misfit_of, resampled_noise

LEAST_VARIANCE = 0.01
"""The least variance of a pixel's noise, over its plane's."""


class ShapeThresholds(NamedTuple):
    """When the blocks overrule the periodogram. All were set by hand."""

    sure_share: float = 0.9  # of the quiet blocks' variance, so that they overrule the periodogram only with cause
    compression_weight: float = 2.0  # on compression's variance: its error lies at edges, and there exceeds its mean
    mostly_compressed: float = 0.25  # of the variance: from so much compression, interpolation is not looked for
    faint_colour: float = 0.1  # of the white variance: less coloured noise is not worth checking
    checked_share: float = 0.5  # of the coloured noise, which the periodogram must be able to hold
    refuted: float = 3.0  # the loss in log likelihood at which none of the coloured noise is left
    colour_excess: float = 1.1  # the variance with coloured noise over that without, from which the colour counts
    white_margin: float = 2  # the blocks' white variance over the periodogram's, up to which growth is believed in full
    sky_excess: float = 1.15  # a sky's sure variance over the periodogram's, from which it counts
    uneven_sky: float = 1.8  # a sky's variance over that of its quiet parts, at most; beyond that it is crowded


THRESHOLDS = ShapeThresholds()


class NoiseShape(NamedTuple):
    """How each plane's noise varies with level and frequency, relative to the variance that is assumed.

    At a level L the variance is max(1 + growth (L - level), least). Its spectrum is white + coloured exp(-width R),
    where R is the squared response of the gradient.
    """

    growth: Array
    level: np.ndarray
    least: np.ndarray
    white: np.ndarray
    coloured: np.ndarray
    width: np.ndarray
    blocky: np.ndarray  # from 0 to 1, how much of it compression accounts for
    growing: Any = 0.0  # the share of the camera's own variance that grows with the light, whatever the PSF's error

    def at(self, levels: np.ndarray) -> np.ndarray:
        """The relative variance at some levels of each plane, ``[planes, levels]``."""
        return np.maximum(1 + self.growth[:, None] * (levels - self.level[:, None]), self.least[:, None])


class NoiseContext(NamedTuple):
    """What is known of some planes besides their noise."""

    deviation: np.ndarray  # the unit of each one's statistics
    fitted: bool  # whether the noise is to be estimated, and not only its growth
    joined: bool  # whether each three are a photograph's brightness and colour differences
    decoded: np.ndarray  # whether each was decoded from a tone curve
    starry: np.ndarray  # from 0 to 1, how surely each shows a sky


class ShapedNoise(NamedTuple):
    """What `shaped_noise` decides for each plane."""

    variance: np.ndarray  # in the band that the blur passes
    shape: NoiseShape
    quiet: np.ndarray  # the deviation that is sure to be noise; infinite if that was not estimated


class _BlockNoise(NamedTuple):
    """The noise that each plane's blocks show, in the band that the blur passes."""

    white: np.ndarray
    coloured: np.ndarray
    colour: np.ndarray  # its number in `COLOUR_WIDTHS`

    @property
    def total(self) -> np.ndarray:
        return self.white + self.coloured


def shaped_noise(
    backend: Backend,
    model: BlockModel,
    data: Periodogram,
    blocks: Blocks | None,
    joins: np.ndarray,
    fit: NoiseFit,
    facts: NoiseContext,
) -> ShapedNoise:
    """Combine the periodogram's `fit` with the `blocks`, and with the `joins` that `step_powers` measured.

    Without blocks, the noise is white and even. Colour differences take their brightness's growth.
    """
    planes = len(fit.variance)
    brightness = leaders(planes, facts.joined)
    shape = _white_and_even(planes)
    if blocks is not None:
        growth, least = noise_growth(blocks, facts.decoded[brightness])
        shape = shape._replace(growth=growth[brightness], least=np.maximum(least, LEAST_VARIANCE)[brightness])
        shape = shape._replace(growing=(1 - shape.least) * (shape.growth > 0))
    if blocks is None or not facts.fitted:
        return ShapedNoise(fit.variance, shape, quiet=np.full(planes, inf))

    relative = shape.at(blocks.levels[brightness])
    spectrum = quiet_spectrum(model, blocks, relative)
    is_brightness = np.arange(planes) == brightness
    quiet = quiet_noise(backend, model, blocks, spectrum, grainy=is_brightness)
    coloured = _confirmed_colour(backend, model, data, fit, quiet)
    dimming = np.where(facts.decoded, 1, np.minimum(quiet.relative, 1))
    noise = _BlockNoise(quiet.white * dimming, coloured, quiet.colour)
    if facts.starry.any():
        noise = _with_sky(noise, blocks, fit.variance, facts.starry)
    if facts.joined:
        noise = _with_colour_differences(noise, facts.deviation, brightness)

    compressed = THRESHOLDS.compression_weight * compression_variance(joins, model.step_sharpness)
    white, variance = _variances(fit.variance, noise, compressed)
    is_compressed = compressed >= THRESHOLDS.mostly_compressed * variance  # that too empties the high frequencies
    may_be_resampled = is_brightness & blocks.are_enough & ~is_compressed
    resampled = resampled_noise(backend, model, spectrum, misfit_of(data, fit.cost), may_be_resampled)
    white, variance = _with_resampling(white, variance, resampled)

    # Only the camera's part of the variance grows. The rest is the PSF's error, which lies at edges whether they are
    # dark or bright.
    of_camera = np.maximum(quiet.white + coloured, noise.total) + compressed
    of_camera = np.maximum(of_camera, resampled.belief * resampled.variance)
    camera_share = np.minimum(of_camera / (THRESHOLDS.sure_share * variance), 1)
    belief = _belief_in_growth(fit.variance, quiet.white, facts.decoded)
    growing = rounded(camera_share * belief, 8)[brightness]
    shape = shape._replace(
        growth=growing * shape.growth,
        least=1 - growing * (1 - shape.least),
        white=white / variance,
        coloured=(1 - white / variance) / model.in_band[noise.colour],
        width=COLOUR_WIDTHS[noise.colour],
        blocky=rounded(np.minimum(compressed / variance, 1), 8)[brightness],
        growing=shape.growing * belief[brightness],
    )
    return ShapedNoise(variance, shape, quiet=np.maximum(quiet_deviation(blocks, relative), np.sqrt(of_camera)))


def _white_and_even(planes: int) -> NoiseShape:
    zeros = np.zeros(planes)
    ones = np.ones(planes)
    return NoiseShape(
        growth=zeros, level=zeros, least=ones, white=ones, coloured=zeros, width=zeros, blocky=zeros, growing=zeros
    )


def _confirmed_colour(
    backend: Backend, model: BlockModel, data: Periodogram, fit: NoiseFit, quiet: QuietNoise
) -> np.ndarray:
    """As much of the blocks' coloured noise as the periodogram allows: its variance in the band that the blur passes.

    Blocks are too small to show a shake's zeros, which coloured noise would fill and a fine texture does not. So the
    periodogram is fitted again with such noise in it, and the worse it then fits, the less of the noise is kept.
    """
    widths = COLOUR_WIDTHS[quiet.colour]
    in_band = model.in_band[quiet.colour]
    coloured = np.minimum(quiet.coloured, data.room_for(widths))
    claimed = coloured * in_band > THRESHOLDS.faint_colour * fit.variance
    if claimed.any():
        in_bins = coloured[:, None] * THRESHOLDS.checked_share * np.exp(-widths[:, None] * data.roughness)
        refit = fit_noise(backend, data, claimed, beside=in_bins, start=fit.parameters)
        loss = (refit.cost - fit.cost) * claimed
        coloured = coloured * rounded(ramp(1 - loss / THRESHOLDS.refuted), 8)
    return coloured * in_band


def _belief_in_growth(fitted_white: np.ndarray, implied_white: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    """From 0 to 1, how far the periodogram bears the growth out.

    Were the growth true, the periodogram would show the white noise that it implies. Else it is a scene's texture.
    """
    shown = THRESHOLDS.white_margin * fitted_white / np.maximum(implied_white, 1e-30)
    return np.where(decoded, 1, np.minimum(shown, 1) ** 2)


def _with_sky(noise: _BlockNoise, blocks: Blocks, fitted_white: np.ndarray, starry: np.ndarray) -> _BlockNoise:
    """Raise the white noise of skies to that of their median block.

    Most of a sky is noise alone, and resampling leaves some parts of it quieter than others.
    """
    sky = np.minimum(sky_variance(blocks) / THRESHOLDS.sure_share, THRESHOLDS.uneven_sky * noise.total)
    counts = THRESHOLDS.sure_share * sky > THRESHOLDS.sky_excess * fitted_white
    return noise._replace(white=np.maximum(noise.white, (sky - noise.coloured) * starry * counts))


def _with_colour_differences(noise: _BlockNoise, deviation: np.ndarray, brightness: np.ndarray) -> _BlockNoise:
    """Give a photograph's three planes one noise: its brightness's, or its quieter colour difference's if that is more.

    The colour differences show noise that the brightness's grain may hide.
    """
    to_common_unit = (deviation / deviation[brightness]) ** 2
    total = noise.total * to_common_unit
    of_differences = total.reshape(-1, 3)[:, 1:]
    quieter = brightness + 1 + of_differences.argmin(1).repeat(3)
    source = np.where(total[quieter] > total[brightness], quieter, brightness)
    return _BlockNoise(
        white=(noise.white * to_common_unit)[source] / to_common_unit,
        coloured=(noise.coloured * to_common_unit)[source] / to_common_unit,
        colour=noise.colour[source],
    )


def _variances(fitted_white: np.ndarray, noise: _BlockNoise, compressed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The white part of the variance to restore with, and the whole. Each is the periodogram's unless overruled."""
    sure_white = np.maximum(THRESHOLDS.sure_share * noise.white, compressed)
    white = np.where(sure_white > fitted_white, snapped(sure_white, 32), fitted_white)
    sure_total = snapped(THRESHOLDS.sure_share * noise.total, 32)
    return white, np.where(sure_total > THRESHOLDS.colour_excess * white, sure_total, white)


def _with_resampling(
    white: np.ndarray, variance: np.ndarray, resampled: ResampledNoise
) -> tuple[np.ndarray, np.ndarray]:
    """The `_variances` of planes whose noise may have been interpolated.

    The periodogram's model has no place for such noise, and reads it either as none or as a large error in the PSF.
    """
    change = resampled.belief * (np.clip(variance, resampled.variance, resampled.most) - variance)
    return np.minimum(white + np.maximum(change, 0), variance + change), variance + change
