"""Neelamani, Choi and Baraniuk's ForWaRD: a little Fourier shrinkage, then wavelet shrinkage of what noise is left."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import Later, ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import Frame, Rule, Shrinkage, spread
from ..errors import UsageError
from ..model.snapping import snapped
from ..wavelets import packets
from ..wavelets.frames import frame_band_means, orthogonal_filters, wavelet_frame
from .base import option
from .problem import Problem, Solution
from .progress import Progress
from .wavelet_priors import WaveletMethod

_HARD_THRESHOLD = 3.0  # in deviations of a band's noise
_SPECTRUM_ITERATIONS = 10
_TIKHONOV_FREQUENCY = 0.3  # where the flat spectrum meets the fitted one
_SHARE_FACTOR, _LEAST_ALPHA = 2.0, 0.05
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
    per_scale: bool = option(False, bool, "choose alpha for each level, and for the scaling band")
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

    def ignored(self) -> Iterator[tuple[str, str]]:
        if self.shrinkage == "none":
            yield from ((name, "under shrinkage='none'") for name in ("wavelet", "levels", "transform", "basis"))
            yield from [("strength", "beside alpha, under shrinkage='none'")] * (self.alpha is not None)
        if self.shrinkage != "wiener":
            yield "pilot_wavelet", "unless shrinkage='wiener'"
        if self.alpha == 0:
            yield "fourier", "at alpha=0"

    def grid_multiple(self, rank: int) -> int:
        return 1 if self.shrinkage == "none" else super().grid_multiple(rank)

    def copies(self, rank: int) -> float:
        return 22 + self.band_count(rank) * (4 if self.per_scale or self.basis == "mirror" else 0.6 if rank < 3 else 1)

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        flat = ToDevice(1 / problem.spectrum.at(_TIKHONOV_FREQUENCY)) if self.fourier == "tikhonov" else None
        regulariser: Any = Later(self._regulariser, problem.sent, flat)
        alphas = problem.tuning
        if self.alpha is not None or self.shrinkage == "none":
            alphas = np.full((problem.planes, 1), self.strength if self.alpha is None else self.alpha)
        if alphas is None:
            regulariser, alphas = self._balanced_alphas(problem, regulariser)
        estimate = Later(self._restored, problem.sent_data, regulariser, ToDevice(alphas.T) if alphas.all() else None)
        swamped = self.alpha == 0 and problem.blur.inverse_gain > problem.calibration.contrast
        return Solution(estimate, tuning=None if self.shrinkage == "none" else alphas, swamped=swamped)

    def _restored(self, problem: Problem, regulariser: Array, alphas: Array | None) -> Array:
        inverses = _inverses(problem, regulariser, alphas)
        if self.shrinkage == "none":
            return inverses[0].image
        pilot = None if self.shrinkage == "hard" else self._shrink(problem, inverses, self.pilot_wavelet, None)
        return self._shrink(problem, inverses, self.wavelet, pilot)

    def _regulariser(self, problem: Problem, flat: Array | None) -> Array:
        """σ² over the scene's spectrum."""
        if flat is not None:
            return 0 * problem.blur.power + spread(flat, problem.observed)
        if self.fourier == "fitted":
            return problem.noise_to_signal()
        power = problem.blur.power
        scene = observed = problem.backend.power(problem.data.observed) / float(np.prod(problem.shape))
        for _ in range(_SPECTRUM_ITERATIONS):  # each time, the power of the Wiener estimate under the last
            scene = power * (scene / (power * scene + 1)) ** 2 * observed
        return 1 / (scene + 1 / problem.noise_to_signal())  # the boost stands for what the blur's zeros hide

    def _balanced_alphas(self, problem: Problem, regulariser: Any) -> tuple[Array, np.ndarray]:
        """The paper's equation 13: alpha is the share of the signal's coefficients that stand above the noise."""
        alphas = np.full((problem.planes, 1), _FIRST_ALPHA)
        # For a single alpha the finest levels decide, since they hold nearly all of the noise.
        frame = wavelet_frame(problem.shape, self.wavelet, self.levels if self.per_scale else 2, "undecimated")
        for _ in range(_ALPHA_ROUNDS if self.per_scale else 1):
            given = problem.sent_data, regulariser, ToDevice(alphas.T), frame, self.per_scale
            regulariser, passed, deviations = problem.backend.replay(_passed, *given)
            # The signal's coefficients are unknown. So count those past 2 deviations, less the 4.6% that noise alone
            # puts there, and allow for the ones between 1 and 2.
            shares, variances = np.clip((passed - 0.0455) * _SHARE_FACTOR, _LEAST_ALPHA, 1), deviations**2
            firsts = np.arange(0, passed.shape[1], frame.details_per_level if self.per_scale else passed.shape[1])
            alphas = snapped(np.add.reduceat(shares * variances, firsts, 1) / np.add.reduceat(variances, firsts, 1), 4)
        return regulariser, alphas

    def _shrink(self, problem: Problem, inverses: Sequence["_Inverse"], wavelet: str, pilot: Array | None) -> Array:
        """Hard thresholding, or with a pilot, Wiener shrinkage of each coefficient."""
        backend, frame = problem.backend, wavelet_frame(problem.shape, wavelet, self.levels, self.transform)
        kind = Shrinkage.HARD if pilot is None else Shrinkage.WIENER
        factor = self.strength**0.5 * (_HARD_THRESHOLD if pilot is None else 1.0)
        if self.basis == "mirror":
            return _shrink_mirror(problem, inverses[0], frame, kind, factor, pilot)
        if len(inverses) == 1:
            rule = Rule(kind, backend.asarray((factor * inverses[0].deviations(backend, frame)).T))
            return backend.shrink_wavelets(inverses[0].image, frame, rule, pilot)
        coefficients, deviations = _analysed(problem, inverses, frame)
        guide = coefficients if pilot is None else backend.analyse(pilot, frame)
        bands = [
            backend.shrink(coefficients[:, part], kind, factor * t, 1.0, guide[:, part])
            for part, t in zip(frame.band_slices, deviations.T)
        ]
        return backend.synthesise(backend.xp.concatenate([*bands, coefficients[:, frame.band_slices[-1]]], 1), frame)


class _Inverse(NamedTuple):
    """A regularised inverse of the image, and the squared filter that colours its noise."""

    image: Array
    power: Array

    def deviations(self, backend: Backend, frame: Frame) -> Array:
        return snapped(frame_band_means(backend, self.power, frame), 64, backend.xp) ** 0.5


def _inverses(problem: Problem, regulariser: Array, alphas: Array | None) -> list[_Inverse]:
    """One for each row of alphas. Without any it is 1 / H, and 0 at the zeros of H."""
    if alphas is None:
        return [_Inverse(*problem.inverse(0 * regulariser + problem.blur.zeros, measure=True))]
    scaled = (problem.backend.rescale(regulariser, 0.0, alpha) for alpha in alphas)
    return [_Inverse(*problem.inverse(own, measure=True)) for own in scaled]


def _passed(problem: Problem, regulariser: Array, alphas: Array, frame: Frame, with_scaling: bool) -> tuple[Any, ...]:
    """The regulariser again, each band's share of coefficients past two deviations of its noise, and that deviation."""
    backend, inverses = problem.backend, _inverses(problem, regulariser, alphas)
    coefficients, deviations = _analysed(problem, inverses, frame)
    if with_scaling:
        scaling = packets.means_in(backend, frame, ((0,) * len(frame.banks),)).of(backend, inverses[-1].power)
        deviations = backend.xp.concatenate([deviations, snapped(scaling, 64, backend.xp) ** 0.5], 1)
    stride = 1 + 2 * (frame.band_slices[0].stop // 200_000)
    bands = coefficients.reshape(len(coefficients), len(frame.band_slices), -1)[:, : deviations.shape[1], ::stride]
    passes = abs(bands) > 2 * deviations[..., None]
    passed = backend.count(passes.reshape(-1, bands.shape[2])).reshape(len(bands), -1) / bands.shape[2]
    return regulariser, ToHost(passed), ToHost(deviations)


def _analysed(problem: Problem, inverses: Sequence[_Inverse], frame: Frame) -> tuple[Array, Array]:
    """Coefficients, and the details' noise. Of several inverses, each level has its own, then the scaling band."""
    backend = problem.backend
    if len(inverses) == 1:
        return backend.analyse(inverses[0].image, frame), inverses[0].deviations(backend, frame)
    bands, deviations = [], []
    for level, inverse in enumerate(inverses):
        coefficients, parts = backend.analyse(inverse.image, frame), frame.band_slices[frame.of_level(level)]
        bands.append(coefficients[:, parts[0].start : parts[-1].stop] + 0)  # a view would keep all the levels
        deviations.append(inverse.deviations(backend, frame)[:, frame.of_level(level)])
    return backend.xp.concatenate(bands, 1), backend.xp.concatenate(deviations[:-1], 1)


def _shrink_mirror(
    problem: Problem, inverse: _Inverse, frame: Frame, kind: Shrinkage, factor: float, pilot: Array | None
) -> Array:
    backend, tree = problem.backend, packets.mirror_tree(frame.rank, len(frame.banks))
    variances = snapped(packets.real_band_means(backend, frame, tree).of(backend, inverse.power), 64, backend.xp)
    leaves = dict(packets.decompose(backend, inverse.image, tree, frame.bank_at))
    guides = {} if pilot is None else dict(packets.decompose(backend, pilot, tree, frame.bank_at))
    for node, threshold in zip(packets.details_of(tree, frame.rank), backend.asarray((factor * variances**0.5).T)):
        leaves[node] = backend.shrink(leaves[node], kind, threshold, 1.0, guides.get(node))
    return packets.recompose(backend, leaves, frame.rank, frame.bank_at)
