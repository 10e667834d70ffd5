"""The frame, the thresholds and the starting images that the wavelet methods share."""

from dataclasses import dataclass

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToDevice
from ..backends.terms import TINY, Frame, Rule, Shrinkage, spread
from ..wavelets.frames import TRANSFORMS, orthogonal_filters, wavelet_frame, white_noise_levels
from .base import Method, levels_option, option, strength_option, wavelet_option
from .on_device import deferred
from .problem import Problem

_SPARSE_FACTOR = 1.3
"""A factor on a band's noise deviation in the thresholds of a prior that is sparser than a Gaussian. Set by hand."""
_FINEST_FREQUENCY = 0.4
"""Where the scene's spectrum is read for the finest level, in cycles per pixel. Set by hand."""
_START_POWER = 0.7
"""The power of the scene's spectrum in the regulariser of `wiener_start`, where Wiener's has 1. Set by hand."""


@dataclass(frozen=True)
class WaveletMethod(Method):
    """A method that works in one wavelet frame."""

    wavelet: str = wavelet_option("haar")
    levels: int = levels_option(4)
    transform: str = option("undecimated", str, "the kind of wavelet transform", choices=TRANSFORMS)
    strength: float = strength_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        orthogonal_filters(self.wavelet)  # refuses any other wavelet

    def grid_multiple(self, rank: int) -> int:
        return 2**self.levels if self.transform == "orthogonal" else 1

    def band_count(self, rank: int) -> int:
        """How many coefficients there are for each pixel."""
        return 1 if self.transform == "orthogonal" else 1 + self.levels * (2**rank - 1)

    def frame(self, problem: Problem) -> Frame:
        """The papers' W, on the problem's grid."""
        return wavelet_frame(problem.shape, self.wavelet, self.levels, self.transform)


# Shrinkage rules. Each is made on the host, to be passed to a function on the device.


def garrote_rule(problem: Problem, frame: Frame, variance: np.ndarray | float) -> Rule:
    """The parameter-free rule max(w² - 3 v, 0) / w, for white noise of the variance v in each plane."""
    thresholds = np.sqrt(3 * np.broadcast_to(variance, problem.planes))
    return Rule(Shrinkage.GARROTE, ToDevice(np.outer(white_noise_levels(frame), thresholds)))


def power_rule(
    problem: Problem, frame: Frame, power: float, weight: np.ndarray | float, tau: float | None = None
) -> Rule:
    """The rule for a generalised Gaussian prior, whose penalty is multiplied by each plane's `weight`.

    Without `tau`, the prior's spread in each band follows the scene's spectrum. With it, the prior is
    exp(-τ |θ|^p / 2) in every band, θ being in the image's units and of a wavelet of norm 1.
    """
    band_noise = white_noise_levels(frame)[:, None]
    if tau is None:
        levels = range(len(frame.banks))
        scene_deviations = np.sqrt([problem.spectrum.at(_FINEST_FREQUENCY / 2**level) for level in levels])
        thresholds = weight / np.repeat(scene_deviations, frame.details_per_level, 0) ** power
        thresholds *= (_SPARSE_FACTOR * band_noise) ** (2 - power) / power
    else:
        thresholds = weight * tau / 2 * problem.calibration.noise_std**power * band_noise ** (2 - power)

    if power == 2:
        return Rule(Shrinkage.LINEAR, ToDevice(2 * thresholds))
    if power == 1:
        return Rule(Shrinkage.SOFT, ToDevice(thresholds), power)
    kind = Shrinkage.CONCAVE_POWER if power < 1 else Shrinkage.CONVEX_POWER
    return Rule(kind, ToDevice(thresholds), power)


# Starting images. Each is `deferred`, so it is computed along with the first steps.


def first_estimate(problem: Problem, start_variance: float | None) -> Array:
    """The start that the option `start_variance` chooses."""
    return wiener_start(problem) if start_variance is None else white_start(problem, start_variance)


def white_start(problem: Problem, variance: float) -> Array:
    """The Wiener estimate under a prior of zero mean and this variance in the image's units, as the papers start."""
    noise_to_signal = 1 / np.clip(variance / problem.calibration.noise_std**2, TINY, 1 / TINY)
    return _under_white_prior(problem, noise_to_signal)


@deferred(from_host=["noise_to_signal"], whole_problem=True)
def _under_white_prior(problem: Problem, noise_to_signal: Array) -> Array:
    estimate, _ = problem.inverse(flat_regulariser(problem, noise_to_signal))
    # The filter pulls towards the problem's zero, which is the image's mean. The prior's mean is the image's zero.
    pull = noise_to_signal / (1 + noise_to_signal)
    return problem.backend.rescale(estimate, problem.zero * pull, 1.0)


def flat_regulariser(problem: Problem, noise_to_signal: Array) -> Array:
    """Each plane's value at every frequency of the half spectrum."""
    return 0 * problem.blur.power + spread(noise_to_signal, problem.observed)


def wiener_start(problem: Problem) -> Array:
    """A Wiener estimate that errs on the sharp side, since shrinkage removes noise faster than it regains detail.

    The noisier the data, the less noise the inverse adds, and so the less it is regularised. The curve that says how
    much less, over the logarithm of the scene's power, was set by hand.
    """
    log_power = problem.spectrum.level
    share = np.clip(log_power / 9 - 0.12, 0.2, 0.8) * np.exp(-0.3 * log_power)
    return _lightly_regularised(problem, share)


@deferred(from_host=["share"], whole_problem=True)
def _lightly_regularised(problem: Problem, share: Array) -> Array:
    estimate, _ = problem.inverse(problem.noise_to_signal(_START_POWER, share))
    return estimate
