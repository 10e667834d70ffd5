"""The frame, the thresholds and the starting image that EM and BOA share."""

from dataclasses import dataclass
from math import exp

import numpy as np

from ..backends.terms import Array, Frame, Rule, Shrinkage
from ..observation.problem import Problem
from ..wavelets.frames import TRANSFORMS, orthogonal_filters, wavelet_frame, white_noise_levels
from .base import Method, levels_option, option, strength_option, wavelet_option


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


def garrote_rule(frame: Frame, variance: float) -> Rule:
    """The parameter-free rule max(w² - 3 v, 0) / w, for white noise of the given variance in the image."""
    return Rule(Shrinkage.GARROTE, tuple((np.sqrt(3 * variance) * white_noise_levels(frame)).tolist()))


def power_rule(problem: Problem, frame: Frame, power: float, weight: float) -> Rule:
    """The rule for a generalised Gaussian prior, whose spread in each band follows the scene's spectrum."""
    levels = np.repeat(np.arange(len(frame.banks)), frame.details_per_level)
    spread = np.sqrt([problem.spectrum.at(0.4 / 2**level) for level in levels])
    if power == 2:
        return Rule(Shrinkage.LINEAR, tuple((weight / spread**2).tolist()))
    kind = Shrinkage.SOFT if power == 1 else Shrinkage.CONCAVE_POWER if power < 1 else Shrinkage.CONVEX_POWER
    thresholds = weight * _SPARSE_GAIN ** (2 - power) / power * white_noise_levels(frame) ** (2 - power) / spread**power
    return Rule(kind, tuple(thresholds.tolist()), power)


_SPARSE_GAIN = 1.3


def wiener_start(problem: Problem) -> Array:
    """A Wiener estimate that errs on the sharp side, since shrinkage removes noise faster than it regains detail.

    The noisier the data, the less noise the inverse adds, and so the less it is regularised.
    """
    level = problem.spectrum.level
    share = min(max(level / 9 - 0.12, 0.2), 0.8)
    regulariser = share * exp(-0.3 * level) * problem.noise_to_signal() ** 0.7
    return problem.regularised_inverse(regulariser)[0]
