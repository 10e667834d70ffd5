"""Recognise and measure noise that was interpolated, by a shift, a rotation or an enlargement of its image.

Interpolation all but empties the highest frequencies, which is where white noise is measured. Under a mild blur such
noise would then be read as none, and be sharpened as a texture. But it is flat up to a knee along each axis, and a
scene is not. So the quiet blocks' spectrum is fitted with noise under each of a few such filters, beside a blurred
scene. An even texture, such as sand, may fit that too, but it does not upset the periodogram's model as well.
"""

from itertools import combinations
from math import log
from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..caching import memoised
from ..model.snapping import ramp, rounded, snapped
from .noise_blocks import BlockModel
from .periodogram import Periodogram
from .quiet_noise import QuietSpectrum

_TINY = 1e-14  # keeps logarithms finite, as in the periodogram's fit


class _Filter(NamedTuple):
    """The power response of an interpolation along one axis, as that of a Butterworth filter over a floor."""

    knee: float  # in cycles a pixel
    order: float
    floor: float = 0.0

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        warped = np.tan(np.pi * abs(frequencies)) / np.tan(np.pi * self.knee)
        return self.floor + (1 - self.floor) / (1 + warped ** (2 * self.order))


_FILTERS = (
    _Filter(0.25, 1, floor=1.0),  # none
    _Filter(0.25, 1),  # a linear shift by half a pixel
    _Filter(0.25, 1, floor=0.12),  # by a third; or drizzling
    _Filter(0.25, 1, floor=0.35),  # by a fifth; or a linear rotation
    _Filter(0.4, 2),  # a cubic or Lanczos shift by half a pixel
    _Filter(0.4, 2, floor=0.3),  # by less; or a cubic rotation
    _Filter(0.32, 2),  # a cubic enlargement by a half
    _Filter(0.31, 4),  # a Lanczos one
    _Filter(0.22, 2.5),  # a cubic enlargement to twice the size
    _Filter(0.17, 1.5),  # a linear one
    _Filter(0.15, 4),  # an enlargement to three times the size
)

# The components whose sums are fitted. A measured PSF includes the interpolation, and a model does not.
_UNUSED = -1
_NOISE = 0  # under the filters
_WHITE = 1  # added afterwards, as by rounding
_FILTERED_SCENES = (2, 3)  # a smooth and a natural one
_SCENES = (4, 5)
_SUMS = np.array(
    [(_NOISE, _WHITE, _UNUSED, _UNUSED)]
    + [
        (_NOISE, _WHITE, *scenes)
        for smooth, natural in (_FILTERED_SCENES, _SCENES)
        for scenes in ((smooth, _UNUSED), (natural, _UNUSED), (smooth, natural))
    ]
)
_TEXTURE_WIDTHS = (0.9, 1.3, 1.9)  # in pixels: the deviations of Gaussians that smooth a white texture

# Without interpolation, white noise comes first, then the two scenes, and then each texture.
_PLAIN_SUMS = np.array(
    [(0, -1, -1), (0, 1, -1), (0, 2, -1), *((0, *pair) for pair in combinations(range(1, 3 + len(_TEXTURE_WIDTHS)), 2))]
    + [(0, 3 + texture, -1) for texture in range(len(_TEXTURE_WIDTHS))]
)


class ResamplingThresholds(NamedTuple):
    """When noise counts as interpolated, and how much of it there is.

    They were chosen for the best restorations of 2,000 crops of the fitting pictures, under eight blurs and 15 kinds of
    interpolation or none. A *cost* is a fit's χ², times the factors below. The log odds are a logistic regression on
    whether a crop gained, weighted by how much.
    """

    # Whether to look
    periodogram_misfit: float = 0.025  # its mean squared error in log power, beyond chance
    plain_misfit: float = 50.0  # in χ²: white noise and a scene that fit the blocks better need no other explanation
    least_gain: float = 1.1  # that χ² over the cost of the best filters

    # The fits
    pedestal: float = 0.02  # of the upper quartile of the powers: what is weaker is leakage, and is not fitted closely
    unfiltered_cost: float = 1.05  # a factor, for a scene that the filters have not touched
    hidden_share: float = 0.6  # of the blur's band: noise that fills less of it is much like a scene
    hidden_cost: float = 2.0  # is added to the factor, times the share by which it fills less
    temperature: float = 0.1  # a sum that costs more than the best by this share has e times less say

    # The log odds of interpolation: a constant, and a factor on the logarithm of each kind of evidence
    odds: float = 6.25  # raised by 0.3, since the belief runs from 0 to 1 as they do
    by_periodogram: float = 1.52  # its misfit
    by_blocks: float = 1.35  # the cost of white noise over that of the best filters
    by_band: float = 3.43  # the share of the blur's band that those filters fill
    by_spread: float = -0.76  # the loudest quiet block's power over the quietest one's
    faintest: float = 0.006  # of the image's deviation: fainter noise may be a noiseless scene's grain; whole at twice
    # The variance over its white part, from which the belief rises and at which it is whole; set by hand. Only rounding
    # adds white noise after an interpolation, so a texture on much of it, such as small print, is the scene's.
    over_white: tuple[float, float] = (9.0, 15.0)

    # The variance
    chance_spread: float = 3.0  # the ratio that chance gives the powers of the loudest and the quietest quiet block
    spread_power: float = 0.7  # a wider spread shows texture, and the variance is divided by this power of the excess
    most_above: float = 1.7  # a factor on the variance, for the PSF's error, beyond which the periodogram is overruled
    mild_frequency: float = 0.125  # in cycles a pixel
    mild_transfer: float = 0.2  # |H|² up to that frequency, under a blur so mild that its error matters little


THRESHOLDS = ResamplingThresholds()


class ResampledNoise(NamedTuple):
    """What the quiet blocks of each plane show of interpolated noise."""

    belief: np.ndarray  # from 0 to 1
    variance: np.ndarray  # of the white noise that stands for it, in units of the image's variance
    most: np.ndarray  # the highest variance that is credible with the PSF's error; infinite under a strong blur


class _Candidates(NamedTuple):
    """For each choice of a filter along every axis. The first choice is none."""

    components: np.ndarray  # their power in each coefficient that is fitted: [choices, components, coefficients]
    plain: np.ndarray  # the same of the components of `_PLAIN_SUMS`, without the choices
    in_band: np.ndarray  # the filters' mean power in the band that the blur passes
    cost_factors: np.ndarray  # [choices, sums]
    is_fitted: np.ndarray  # for each of a block's coefficients
    is_mild: bool  # whether the blur is


def misfit_of(data: Periodogram, cost: np.ndarray) -> np.ndarray:
    """Each plane's mean squared error in log power beyond chance, from the `cost` of a fit to its periodogram."""
    perfect_cost = (data.independent * (np.log(np.maximum(data.power, _TINY)) + 1)).sum(1)
    return (2 * (cost - perfect_cost) - data.power.shape[1]) / np.maximum(data.independent.sum(1), 1)


def resampled_noise(
    backend: Backend, model: BlockModel, quiet: QuietSpectrum, periodogram_misfit: np.ndarray, wanted: np.ndarray
) -> ResampledNoise:
    """Look for interpolated noise in the `wanted` planes. A stack's blocks are too small to show it."""
    wanted = wanted & (periodogram_misfit > THRESHOLDS.periodogram_misfit)
    log_odds = np.zeros(len(wanted))
    variance = np.zeros(len(wanted))
    later_white = np.zeros(len(wanted))
    if model.rank > 2 or not wanted.any():
        return ResampledNoise(np.zeros(len(wanted)), variance, most=np.full(len(wanted), np.inf))
    candidates = _candidates(model)
    upper_rank = 3 * quiet.powers.shape[1] // 4
    pedestal = THRESHOLDS.pedestal * np.partition(quiet.powers, upper_rank)[:, upper_rank]
    powers = quiet.powers[:, candidates.is_fitted] + pedestal[:, None]
    plain_misfit = backend.fit_subsets(candidates.plain / powers[:, None], _PLAIN_SUMS)[0].min(1)
    suspects = wanted & (plain_misfit > THRESHOLDS.plain_misfit * quiet.misfit_variance)

    for plane in np.flatnonzero(suspects):
        misfits, amounts = backend.fit_subsets(candidates.components[1:] / powers[plane], _SUMS)
        costs = misfits * candidates.cost_factors[1:]
        least_cost = costs.min()
        if not 0 < THRESHOLDS.least_gain * least_cost < plain_misfit[plane]:
            continue
        say = np.exp((1 - costs / least_cost) / THRESHOLDS.temperature)
        # The noise does most harm at low frequencies, so its level is taken halfway from its band's mean to its peak.
        filtered = amounts[..., _NOISE] * np.sqrt(candidates.in_band[1:, None])
        white = np.maximum(amounts[..., _WHITE] - pedestal[plane], 0)
        variance[plane] = np.average(np.where(say > 0, filtered + white, 0), weights=say)
        later_white[plane] = np.average(np.where(say > 0, white, 0), weights=say)
        log_odds[plane] = (
            THRESHOLDS.odds
            + THRESHOLDS.by_periodogram * log(periodogram_misfit[plane])
            + THRESHOLDS.by_blocks * log(plain_misfit[plane] / least_cost)
            + THRESHOLDS.by_band * log(candidates.in_band[1 + costs.min(1).argmin()])
            + THRESHOLDS.by_spread * quiet.log_spread[plane, 0]
        )

    excess_spread = np.maximum(quiet.log_spread[:, 0] - log(THRESHOLDS.chance_spread), 0)
    variance *= np.exp(-THRESHOLDS.spread_power * excess_spread)
    variance = snapped(variance, 32)
    most = variance * (THRESHOLDS.most_above if candidates.is_mild else np.inf)
    belief = ramp(log_odds) * ramp(np.sqrt(variance) / THRESHOLDS.faintest - 1)
    belief *= np.interp(variance / (later_white + _TINY), THRESHOLDS.over_white, (0, 1))
    return ResampledNoise(rounded(belief, 8), variance, most)


@memoised
def _candidates(model: BlockModel) -> _Candidates:
    """Work out what each component leaves in a block's coefficients, under each choice of filters."""
    responses = np.array([one.at(model.frequencies) for one in _FILTERS])
    transfer = model.scene_spectra.grainy
    flat = np.ones_like(transfer)
    noise, smooth, natural = (
        model.expected_under(responses, spectrum)
        for spectrum in (flat, model.scene_spectra.smooth, model.scene_spectra.natural)
    )
    components = np.stack(np.broadcast_arrays(noise, noise[0], smooth, natural, smooth[0], natural[0]), 1)

    in_band = transfer / transfer.sum()
    for _ in range(model.rank):
        in_band = np.tensordot(in_band, responses, (0, 1))
    in_band = in_band.ravel()
    by_choice = 1 + THRESHOLDS.hidden_cost * np.maximum(THRESHOLDS.hidden_share - in_band, 0)
    by_sum = np.where(np.isin(_SUMS, _SCENES).any(1), THRESHOLDS.unfiltered_cost, 1)
    cost_factors = np.outer(by_choice, by_sum)

    # Doubling the size makes pairs of like pixels, and the middle coefficient depends on where they start.
    is_fitted = (model.indices != model.side // 2).all(0)
    radius = np.sqrt(sum(along**2 for along in np.ix_(*[model.frequencies] * model.rank)))
    textures = [
        model.expected_under(responses[:1], transfer * np.exp(-((2 * np.pi * width * radius) ** 2)))[0]
        for width in _TEXTURE_WIDTHS
    ]
    plain = np.array([noise[0], smooth[0], natural[0], *textures])
    is_mild = bool(transfer[radius <= THRESHOLDS.mild_frequency].min() > THRESHOLDS.mild_transfer)
    return _Candidates(components[..., is_fitted], plain[:, is_fitted], in_band, cost_factors, is_fitted, is_mild)
