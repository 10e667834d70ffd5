"""The frame, the thresholds and the starting images that the wavelet methods share."""

from dataclasses import dataclass

import numpy as np

from ..arrays.types import Array
from ..backends.calls import Later, ToDevice
from ..backends.terms import TINY, Frame, Rule, Shrinkage, spread
from ..wavelets.frames import TRANSFORMS, orthogonal_filters, wavelet_frame, white_noise_levels
from .base import Method, levels_option, option, strength_option, wavelet_option
from .problem import Problem

_SPARSE_FACTOR = 1.3


@dataclass(frozen=True)
class WaveletMethod(Method):
    """A method that works in one wavelet frame."""

    wavelet: str = wavelet_option("haar")
    levels: int = levels_option(4)
    transform: str = option("undecimated", str, "the kind of wavelet transform", choices=TRANSFORMS)
    strength: float = strength_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        orthogonal_filters(self.wavelet)

    def grid_multiple(self, rank: int) -> int:
        return 2**self.levels if self.transform == "orthogonal" else 1

    def band_count(self, rank: int) -> int:
        """The coefficients for each pixel."""
        return 1 if self.transform == "orthogonal" else 1 + self.levels * (2**rank - 1)

    def frame(self, problem: Problem) -> Frame:
        return wavelet_frame(problem.shape, self.wavelet, self.levels, self.transform)


def garrote_rule(problem: Problem, frame: Frame, variance: Array) -> Rule:
    """The parameter-free rule max(w² - 3 v, 0) / w, for white noise of the given variance in each plane."""
    deviations = np.sqrt(3 * np.broadcast_to(variance, problem.planes))
    return Rule(Shrinkage.GARROTE, ToDevice(np.outer(white_noise_levels(frame), deviations)))


def power_rule(problem: Problem, frame: Frame, power: float, weight: Array, tau: float | None = None) -> Rule:
    """The rule for a generalised Gaussian prior, whose spread in each band follows the scene's spectrum.

    With `tau` the prior is exp(-τ |θ|^p / 2) in every band, θ being in the image's units and of a wavelet of norm 1.
    """
    noise = white_noise_levels(frame)[:, None]
    if tau is None:
        by_level = np.sqrt([problem.spectrum.at(0.4 / 2**level) for level in range(len(frame.banks))])
        thresholds = weight / np.repeat(by_level, frame.details_per_level, 0) ** power
        thresholds *= (_SPARSE_FACTOR * noise) ** (2 - power) / power
    else:
        thresholds = weight * tau / 2 * problem.calibration.noise_std**power * noise ** (2 - power)
    if power == 2:
        return Rule(Shrinkage.LINEAR, ToDevice(2 * thresholds))
    kind = Shrinkage.SOFT if power == 1 else Shrinkage.CONCAVE_POWER if power < 1 else Shrinkage.CONVEX_POWER
    return Rule(kind, ToDevice(thresholds), power)


def white_start(problem: Problem, variance: float) -> Later:
    """The Wiener estimate under a prior of zero mean and this variance in the image's units, as the papers start."""
    ratio = 1 / np.clip(variance / problem.calibration.noise_std**2, TINY, 1 / TINY)
    return Later(_under_white_prior, problem.sent, ToDevice(ratio))


def _under_white_prior(problem: Problem, ratio: Array) -> Array:
    estimate, _ = problem.inverse(0 * problem.blur.power + spread(ratio, problem.observed))
    return problem.backend.rescale(estimate, problem.zero * (ratio / (1 + ratio)), 1.0)


def wiener_start(problem: Problem) -> Later:
    """A Wiener estimate that errs on the sharp side, since shrinkage removes noise faster than it regains detail.

    The noisier the data, the less noise the inverse adds, and so the less it is regularised.
    """
    level = problem.spectrum.level
    share = np.clip(level / 9 - 0.12, 0.2, 0.8) * np.exp(-0.3 * level)
    return Later(_inverted, problem.sent, ToDevice(share))


def _inverted(problem: Problem, share: Array) -> Array:
    return problem.inverse(problem.noise_to_signal(0.7, share))[0]
