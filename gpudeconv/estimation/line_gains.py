"""Find lines of a detector whose gains differ, so that their stripes grow with the light.

Each line is cut into a few *segments*. Their means, ``[segments, lines]``, are all that is read, and one segment's are
its *profile*. A line that reads y in place of x is modelled as x = y - offset - gain (y - ground), where the ground is
the level of the darkest parts. Those parts show the offsets, and the bright ones the gains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .sample import NORMAL_MEDIAN

_TINY = 1e-30  # keeps quotients finite


class GainThresholds(NamedTuple):
    """The thresholds of the test for gains, and the settings of their fit. All were set by hand."""

    ground_share: float = 0.05  # of the segments, that lie below the ground
    dark_share: float = 0.25  # of the segments: the darkest, which show the offsets
    bright_rank: float = 0.95  # share of the lines: one so far up in squared light is fully lit
    lit: float = 0.25  # of that line's squared light, from which a line shows its gain
    fewest_lines: int = 20  # from which a variance is taken
    margin: float = 4.0  # a factor on the variance of all else that a profile holds
    flatness: tuple[float, float] = (2.0, 8.0)  # the least and the most that is asked, over a white scene's
    few: int = 30  # lines: from so few a variance is a guess, and the margin is doubled
    faintest: float = 0.15  # of the noise's deviation: fainter stripes stay
    growth: float = 2.5  # the stripes' variance in bright parts over that in dark ones, from which they are gains
    largest_gain: float = 0.3  # in deviation: more is a scene's pattern
    precision: float = 0.02  # of a profile's stripes: they are not fitted more closely
    reach: int = 4  # lines either way, over which a profile's misfit is averaged to find the scene's edges
    rounds: int = 2  # of the fit; each but the first gives those edges less weight
    steps: int = 40  # of conjugate gradients, in each round


THRESHOLDS = GainThresholds()


class ProfileModel(NamedTuple):
    """What a blurred scene leaves in a profile. The arrays are on the half spectrum of twice its length."""

    scene: np.ndarray  # the power spectrum, but for its level
    is_strong: np.ndarray  # the frequencies that show that level
    wide_band: np.ndarray  # a filter that passes all the others
    passed: np.ndarray  # |H|²
    stop_band: np.ndarray  # a filter that passes where the scene is weakest
    white_share: float  # of a white profile's variance that the filter passes
    leak: float  # the white variance that a scene of level 1 passes for

    def level_of(self, profiles: np.ndarray) -> np.ndarray:
        """The level of the scene's spectrum in each profile."""
        strong = 1 + np.flatnonzero(self.is_strong[1:])
        power = abs(_spectrum(profiles)[..., strong]) ** 2 / (2 * profiles.shape[-1])
        return (power / self.scene[strong]).mean(-1)

    def is_flatter_than_blur(self, segments: np.ndarray) -> bool:
        """Whether what the segments share keeps its power into the stop band better than the blur lets any scene's.

        Print, bar codes, spectra and threads are as white as stripes are, until they are blurred.
        """
        stop_band, wide_band = (band / np.sqrt(np.mean(band**2)) for band in (self.stop_band, self.wide_band))
        even, odd = _spectrum(np.stack([segments[::2].mean(0), segments[1::2].mean(0)]))
        shared = (even * odd.conj()).real  # which holds no noise
        stopped, wide = (np.mean(shared * band**2) for band in (stop_band, wide_band))
        fall = np.mean(self.passed * stop_band**2) / (np.mean(self.passed * wide_band**2) + _TINY)
        margin = np.clip((fall + _TINY) ** -0.5, *THRESHOLDS.flatness)
        return bool(stopped > margin * fall * wide)


class LineErrors(NamedTuple):
    """What is to be taken off each line: its offset, and its gain times the light above the ground."""

    offsets: np.ndarray
    gains: np.ndarray
    ground: float


def line_errors(model: ProfileModel, segments: np.ndarray, noise: float, averaged: int) -> LineErrors | None:
    """The errors of one plane's lines, or None unless their stripes grow with the light.

    `noise` is the deviation of a pixel's noise, and a segment is the mean of `averaged` pixels.
    """
    levels = _running_mean(segments, 2)
    ground, darkness = np.quantile(levels, [THRESHOLDS.ground_share, THRESHOLDS.dark_share])
    light = np.maximum(levels - ground, 0)
    stopped = _filtered(segments, model.stop_band) / np.sqrt(model.white_share)

    squared_light = (light**2).sum(0)
    is_lit = squared_light > THRESHOLDS.lit * np.quantile(squared_light, THRESHOLDS.bright_rank)
    in_bright = _shared_variance(stopped, light * is_lit, THRESHOLDS.margin) - (THRESHOLDS.faintest * noise) ** 2
    if in_bright <= 0:
        return None
    bright_profile = np.average(segments, 0, (light**2).sum(1))
    in_bright -= THRESHOLDS.margin * model.leak * model.level_of(bright_profile) / is_lit.mean()
    in_dark = max(_shared_variance(stopped, levels <= darkness, margin=1.0), 0)
    if in_bright <= THRESHOLDS.growth * in_dark:
        return None
    bright_level = np.median(squared_light[is_lit] / light[:, is_lit].sum(0))
    gain_deviation = np.sqrt(in_bright - in_dark) / bright_level
    if gain_deviation > THRESHOLDS.largest_gain:
        return None

    light = segments - ground
    effects = np.stack([np.full_like(light, np.sqrt(in_dark)), gain_deviation * light])
    offsets, gains = _fitted(model, segments, effects, noise**2 / averaged)
    offsets = np.sqrt(in_dark) * (offsets - offsets.mean())
    gains = gain_deviation * gains
    gains -= np.average(gains, weights=np.maximum(light, 0).sum(0))  # so that the light is kept
    return LineErrors(offsets, gains, float(ground))


def _shared_variance(stopped: np.ndarray, weights: np.ndarray, margin: float) -> float:
    """The variance that even and odd segments share in the stop band, less `margin` times that by which they differ.

    It is taken from medians over the lines that have any weight, since a scene's sharp lines are few.
    """
    totals = weights.sum(0)
    counted = totals > 0
    lines = counted.sum()
    if lines < THRESHOLDS.fewest_lines:
        return 0.0
    weighted = (weights * stopped)[:, counted] / totals[counted]
    even = weighted[::2].sum(0)
    odd = weighted[1::2].sum(0)
    common, differing = (np.median(abs(np.array([even + odd, even - odd])), 1) / NORMAL_MEDIAN) ** 2
    return float(common - margin * (1 + THRESHOLDS.few / lines) * differing)


def _fitted(model: ProfileModel, segments: np.ndarray, effects: np.ndarray, noise_variance: float) -> np.ndarray:
    """The likeliest errors of each kind and line, which are standard normal beforehand.

    `effects` is what an error of 1 adds to each segment: ``[kinds, segments, lines]``. What is left of a profile is a
    blurred scene and noise. Neighbouring segments see much the same scene, so its power is taken with a margin.
    """
    stripe_variances = (effects**2).mean(2)
    floor = noise_variance + THRESHOLDS.precision**2 * stripe_variances.sum(0) + _TINY
    scenes = THRESHOLDS.margin * model.level_of(segments)[:, None] * model.scene
    whitening = 1 / np.sqrt(scenes + floor[:, None])
    whitening[:, 0] = 0  # a profile's mean says nothing
    preconditioner = 1 / (1 + (stripe_variances[..., None] * whitening**2).sum(1))
    weights = np.ones_like(segments)

    def back_projected(profiles: np.ndarray) -> np.ndarray:
        return (effects * _filtered(weights * _filtered(profiles, whitening), whitening)).sum(1)

    def stripes_of(errors: np.ndarray) -> np.ndarray:
        return (effects * errors[:, None]).sum(0)

    errors = np.zeros((len(effects), segments.shape[1]))
    for turn in range(THRESHOLDS.rounds):
        if turn:
            misfit = _filtered(segments - stripes_of(errors), whitening)
            weights = 1 / np.maximum(_running_mean(misfit**2, THRESHOLDS.reach), 1 / THRESHOLDS.margin)
        errors = _solved(
            lambda errors: errors + back_projected(stripes_of(errors)), back_projected(segments), errors, preconditioner
        )
    return errors


def _solved(
    apply: Callable[[np.ndarray], np.ndarray], target: np.ndarray, start: np.ndarray, preconditioner: np.ndarray
) -> np.ndarray:
    """Solve apply(x) = target by conjugate gradients, with a filter along the lines as the preconditioner."""
    solution = start
    residual = target - apply(start)
    direction = np.zeros_like(start)
    last_energy = 1.0
    for _ in range(THRESHOLDS.steps):
        preconditioned = _filtered(residual, preconditioner)
        energy = (residual * preconditioned).sum()
        direction = preconditioned + energy / (last_energy + _TINY) * direction
        applied = apply(direction)
        step = energy / ((direction * applied).sum() + _TINY)
        solution = solution + step * direction
        residual = residual - step * applied
        last_energy = energy
    return solution


def _spectrum(profiles: np.ndarray) -> np.ndarray:
    """The half spectrum of profiles that are joined to their mirror images."""
    return np.fft.rfft(np.concatenate([profiles, profiles[..., ::-1]], -1))


def _filtered(profiles: np.ndarray, response: np.ndarray) -> np.ndarray:
    return np.fft.irfft(_spectrum(profiles) * response)[..., : profiles.shape[-1]]


def _running_mean(profiles: np.ndarray, reach: int) -> np.ndarray:
    """The mean of each line and so many on either side."""
    window = 2 * reach + 1
    sums = np.cumsum(np.pad(profiles, ((0, 0), (reach + 1, reach)), "symmetric"), 1)
    return (sums[:, window:] - sums[:, :-window]) / window
