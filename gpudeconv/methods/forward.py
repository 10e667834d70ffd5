"""Neelamani, Choi and Baraniuk's ForWaRD: a little Fourier shrinkage, then wavelet shrinkage of what noise is left."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp

import numpy as np

from ..backends.terms import Array, Frame, Rule, Shrinkage
from ..errors import UsageError
from ..observation.problem import Problem
from ..observation.snapping import snapped_values
from ..wavelets import packets
from ..wavelets.frames import frame_band_means, orthogonal_filters, wavelet_frame
from .base import Monitor, option
from .wavelet_priors import WaveletMethod

_HARD_THRESHOLD = 3.0  # in deviations of a band's noise
_SPECTRUM_ITERATIONS = 10
_TIKHONOV_FREQUENCY = 0.3  # where the flat spectrum meets the fitted one
_LEAST_GAIN = 1e-6  # of |H|², below which even alpha = 0 gives up on a frequency
_SHARE_GAIN, _LEAST_ALPHA = 2.0, 0.05
_FIRST_ALPHA, _ALPHA_ROUNDS = 0.25, 2


@dataclass(frozen=True)
class Forward(WaveletMethod):
    name = "forward"
    fourier: str = option(
        "fitted", str, "the scene's spectrum in the Fourier step", choices=("fitted", "tikhonov", "wiener")
    )
    alpha: float | None = option(
        None, float, "the share of the Wiener filter's regularisation; 0 is wavelet-vaguelette"
    )
    per_scale: bool = option(False, bool, "choose alpha for each level")
    shrinkage: str = option("wiener", str, "the wavelet step; none is FoRD", choices=("wiener", "hard", "none"))
    basis: str = option("wavelet", str, "the tree of bands", choices=("wavelet", "mirror"))
    pilot_wavelet: str = option("db3", str, "the wavelet of the hard-thresholded pilot")

    def __post_init__(self) -> None:
        super().__post_init__()
        orthogonal_filters(self.pilot_wavelet)
        if self.per_scale and (self.alpha is not None or self.basis == "mirror" or self.shrinkage == "none"):
            raise UsageError(
                "per_scale chooses alpha for each wavelet level; drop alpha, basis='mirror' and shrinkage='none'"
            )

    def copies(self, rank: int) -> float:
        return 22 + self.band_count(rank) * (4 if self.per_scale or self.basis == "mirror" else 0.6 if rank < 3 else 1)

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        regulariser = self._regulariser(problem)
        if self.shrinkage == "none":
            return _Inverse(problem, regulariser, self.strength if self.alpha is None else self.alpha).image
        alphas = (
            [self.alpha]
            if self.alpha is not None
            else problem.once("alphas", lambda: self._balanced_alphas(problem, regulariser))
        )
        inverses = [_Inverse(problem, regulariser, alpha) for alpha in alphas]
        if self.shrinkage == "hard":
            return self._shrink(problem, inverses, self.wavelet, None)
        return self._shrink(problem, inverses, self.wavelet, self._shrink(problem, inverses, self.pilot_wavelet, None))

    def _regulariser(self, problem: Problem) -> Array | float:
        """σ² over the scene's spectrum."""
        if self.fourier == "tikhonov":
            return 1 / problem.spectrum.at(_TIKHONOV_FREQUENCY)
        if self.fourier == "fitted":
            return problem.noise_to_signal()
        fitted, gain = 1 / problem.noise_to_signal(), problem.blur.power
        scene, observed = fitted, problem.backend.power(problem.data.observed) / float(np.prod(problem.shape))
        for _ in range(_SPECTRUM_ITERATIONS):  # the Wiener estimate's own power, plus the variance of its error
            error = scene / (gain * scene + 1)
            scene = gain * error**2 * observed + error
        return 1 / (scene + fitted)  # the boost stands for what the blur's zeros hide

    def _balanced_alphas(self, problem: Problem, regulariser: Array | float) -> list[float]:
        """The paper's equation 13: alpha is the share of the signal's coefficients that stand above the noise."""
        backend, alphas = problem.backend, [_FIRST_ALPHA]
        # For a single alpha the finest levels decide, since they hold nearly all of the noise.
        frame = wavelet_frame(problem.shape, self.wavelet, self.levels if self.per_scale else 2, "undecimated")
        for _ in range(_ALPHA_ROUNDS if self.per_scale else 1):
            inverses = [_Inverse(problem, regulariser, alpha) for alpha in alphas]
            coefficients, deviations = _analysed(problem, inverses, frame)
            # The signal's coefficients are unknown. So count those past 2 deviations, less the 4.6% that noise alone
            # puts there, and allow for the ones between 1 and 2.
            sample = slice(None, None, 1 + 2 * (frame.band_slices[0].stop // 200_000))
            bands = (coefficients[part][sample] for part in frame.band_slices)
            passed = [backend.asarray(abs(band) > 2 * t).mean() for band, t in zip(bands, deviations)]
            shares = np.clip((backend.to_host(backend.xp.stack(passed)) - 0.0455) * _SHARE_GAIN, _LEAST_ALPHA, 1)
            groups = self.levels if self.per_scale else 1
            means = np.average(shares.reshape(groups, -1), 1, np.square(deviations).reshape(groups, -1))
            alphas = [exp(round(4 * np.log(mean)) / 4) for mean in means]
        return alphas

    def _shrink(self, problem: Problem, inverses: Sequence["_Inverse"], wavelet: str, pilot: Array | None) -> Array:
        """Hard thresholding, or with a pilot, Wiener shrinkage of each coefficient."""
        backend, frame = problem.backend, wavelet_frame(problem.shape, wavelet, self.levels, self.transform)
        kind = Shrinkage.HARD if pilot is None else Shrinkage.WIENER
        factor = self.strength**0.5 * (_HARD_THRESHOLD if pilot is None else 1.0)
        if self.basis == "mirror":
            return _shrink_mirror(problem, inverses[0], frame, kind, factor, pilot)
        if len(inverses) == 1:
            rule = Rule(kind, tuple(factor * t for t in inverses[0].deviations(frame)))
            return backend.shrink_wavelets(inverses[0].image, frame, rule, pilot)
        coefficients, deviations = _analysed(problem, inverses, frame)
        *bands, low = (coefficients[part] for part in frame.band_slices)
        guide = coefficients if pilot is None else backend.analyse(pilot, frame)
        bands = [
            backend.shrink(w, kind, factor * t, 1.0, guide[part])
            for w, t, part in zip(bands, deviations, frame.band_slices)
        ]
        return backend.synthesise(backend.xp.concatenate([*bands, low]), frame)


class _Inverse:
    """A regularised inverse of the image, and the squared gain that colours its noise."""

    def __init__(self, problem: Problem, regulariser: Array | float, alpha: float) -> None:
        self._backend = problem.backend
        regulariser = alpha * regulariser if alpha else _LEAST_GAIN
        self.image, self.power = problem.regularised_inverse(regulariser, measure=True)

    def deviations(self, frame: Frame) -> list[float]:
        return snapped_values(np.sqrt(frame_band_means(self._backend, self.power, frame)))


def _analysed(problem: Problem, inverses: Sequence[_Inverse], frame: Frame) -> tuple[Array, list[float]]:
    """Coefficients that take each level from its own inverse, if there are several, and their noise's deviations."""
    backend = problem.backend
    if len(inverses) == 1:
        return backend.analyse(inverses[0].image, frame), inverses[0].deviations(frame)
    bands, deviations = [], []
    for level, inverse in enumerate(inverses):
        coefficients = backend.analyse(inverse.image, frame)
        bands.append(backend.xp.concatenate([coefficients[part] for part in frame.band_slices[frame.of_level(level)]]))
        deviations += inverse.deviations(frame)[frame.of_level(level)]
    return backend.xp.concatenate([*bands, coefficients[frame.band_slices[-1]]]), deviations


def _shrink_mirror(
    problem: Problem, inverse: _Inverse, frame: Frame, kind: Shrinkage, factor: float, pilot: Array | None
) -> Array:
    backend, rank = problem.backend, len(problem.shape)
    tree = packets.mirror_tree(rank, len(frame.banks))
    nodes = packets.details_of(tree, rank)
    variances = packets.real_band_means(backend, inverse.power, problem.shape, nodes, frame.bank_at)
    leaves = dict(packets.decompose(backend, inverse.image, tree, frame.bank_at))
    guides = {} if pilot is None else dict(packets.decompose(backend, pilot, tree, frame.bank_at))
    for node, deviation in zip(nodes, snapped_values(np.sqrt(variances))):
        leaves[node] = backend.shrink(leaves[node], kind, factor * deviation, 1.0, guides.get(node))
    return packets.recompose(backend, leaves, rank, frame.bank_at)
