"""Neelamani, Choi and Baraniuk's ForWaRD: a little Fourier shrinkage, then wavelet shrinkage of what noise is left.

The numbers are those of the paper's equations.

1. Fourier shrinkage (4, 10): filter the image by H* / (|H|² + α σ² / S), where S is the scene's spectrum. With α = 1
   that is the Wiener filter, and with α = 0 the bare inverse. Equation 13 chooses α between them.
2. Wavelet shrinkage: the filter colours the noise, so each band has a different deviation. Hard thresholding in one
   wavelet gives a pilot, which guides the Wiener shrinkage of each coefficient in another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import Frame, Rule, Shrinkage
from ..errors import UsageError
from ..model.snapping import snapped
from ..wavelets import packets
from ..wavelets.frames import frame_band_means, orthogonal_filters, wavelet_frame
from .base import option
from .on_device import Outcome, deferred, replayed
from .problem import Problem, Solution
from .progress import Progress
from .wavelet_priors import WaveletMethod, flat_regulariser

_HARD_THRESHOLD = 3.0
"""In deviations of a band's noise."""
_SPECTRUM_ITERATIONS = 10
"""How often the scene's spectrum is estimated again under `fourier="wiener"`."""
_TIKHONOV_FREQUENCY = 0.3
"""Where the flat spectrum meets the fitted one, in cycles per pixel. Set by hand."""
_VARIANCE_STEPS = 64
"""A band's noise variance is `snapped` to so many steps for each factor of e."""


class _AlphaSearch(NamedTuple):
    """How equation 13 is solved for α. All but `noise_share` are set by hand."""

    first: float = 0.25  # the α under which coefficients are first counted
    least: float = 0.05  # α
    rounds: int = 2  # of counting, for an α at each level; a single α takes one
    levels: int = 2  # that decide a single α, since the finest hold nearly all of the noise
    threshold: int = 2  # noise deviations, past which a coefficient is counted
    noise_share: float = 0.0455  # of a normal distribution, past that threshold
    share_factor: float = 2.0  # allows for the signal's coefficients between 1 deviation and the threshold
    long_band: int = 200_000  # coefficients, from which on only a sample of a band is counted
    steps: int = 4  # to which α is `snapped`, for each factor of e


_SEARCH = _AlphaSearch()


class _Inverse(NamedTuple):
    """The result of the Fourier step."""

    image: Array
    noise_power: Array  # the filter's squared magnitude, which is the spectrum of the noise in the image

    def deviations(self, backend: Backend, frame: Frame) -> Array:
        """Of the noise in each detail band, as [plane, band]."""
        return _deviations(backend, frame_band_means(backend, self.noise_power, frame))


class _Census(NamedTuple):
    """What equation 13 needs of each band, as [plane, band]."""

    large_share: Array  # of its coefficients, past the threshold
    deviation: Array  # of its noise


@dataclass(frozen=True)
class Forward(WaveletMethod):
    """Invert the blur with a little regularisation, and remove the remaining noise in wavelets."""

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
        orthogonal_filters(self.pilot_wavelet)  # refuses any other wavelet
        if self.per_scale and (self.alpha is not None or self.basis == "mirror" or self.shrinkage == "none"):
            raise UsageError(
                "per_scale chooses alpha for each wavelet level; drop alpha, basis='mirror' and shrinkage='none'"
            )

    def ignored(self) -> Iterator[tuple[str, str]]:
        if self.shrinkage == "none":
            for name in ("wavelet", "levels", "transform", "basis"):
                yield name, "under shrinkage='none'"
            if self.alpha is not None:
                yield "strength", "beside alpha, under shrinkage='none'"
        if self.shrinkage != "wiener":
            yield "pilot_wavelet", "unless shrinkage='wiener'"
        if self.alpha == 0:
            yield "fourier", "at alpha=0"

    def grid_multiple(self, rank: int) -> int:
        return 1 if self.shrinkage == "none" else super().grid_multiple(rank)

    def copies(self, rank: int) -> float:
        if self.per_scale or self.basis == "mirror":
            return 22 + 4 * self.band_count(rank)
        return 22 + self.band_count(rank) * (0.6 if rank < 3 else 1)

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        flat_level = 1 / problem.spectrum.at(_TIKHONOV_FREQUENCY) if self.fourier == "tikhonov" else None
        noise_to_signal = self._noise_to_signal(problem, flat_level)
        alphas = self._known_alphas(problem)
        if alphas is None:
            noise_to_signal, alphas = self._balanced_alphas(problem, noise_to_signal)
        return Solution(
            self._restored(problem, noise_to_signal, alphas.T if alphas.all() else None),
            tuning=None if self.shrinkage == "none" else alphas,
            swamped=self.alpha == 0 and problem.blur.inverse_gain > problem.calibration.contrast,
        )

    @deferred(from_host=["alphas"])
    def _restored(self, problem: Problem, noise_to_signal: Array, alphas: Array | None) -> Array:
        """The paper's two steps."""
        inverses = _fourier_step(problem, noise_to_signal, alphas)
        if self.shrinkage == "none":
            (inverse,) = inverses
            return inverse.image
        pilot = None
        if self.shrinkage == "wiener":
            pilot = self._wavelet_step(problem, inverses, self.pilot_wavelet, None)
        return self._wavelet_step(problem, inverses, self.wavelet, pilot)

    @deferred(from_host=["flat_level"], whole_problem=True)
    def _noise_to_signal(self, problem: Problem, flat_level: Array | None) -> Array:
        """σ² / S on the half spectrum, for the S that the option `fourier` chooses."""
        if flat_level is not None:
            return flat_regulariser(problem, flat_level)
        if self.fourier == "fitted":
            return problem.noise_to_signal()
        blur_power = problem.blur.power
        periodogram = problem.backend.power(problem.data.observed) / float(prod(problem.shape))
        scene = periodogram
        for _ in range(_SPECTRUM_ITERATIONS):  # each time, the power of the Wiener estimate under the last spectrum
            scene = blur_power * (scene / (blur_power * scene + 1)) ** 2 * periodogram
        # The fitted spectrum is added to stand for what the blur's zeros hide.
        return 1 / (scene + 1 / problem.noise_to_signal())

    def _known_alphas(self, problem: Problem) -> np.ndarray | None:
        """The α that was stated, or chosen on another tile or image, as [plane, scale]."""
        if self.alpha is not None:
            return np.full((problem.planes, 1), self.alpha)
        if self.shrinkage == "none":
            return np.full((problem.planes, 1), self.strength)
        return problem.tuning

    def _balanced_alphas(self, problem: Problem, noise_to_signal: Array) -> tuple[Array, np.ndarray]:
        """Solve equation 13: α is the share of the signal's coefficients that stand above the noise.

        Returns σ² / S, so that it is computed only once, and α as [plane, scale].
        """
        levels = self.levels if self.per_scale else _SEARCH.levels
        frame = wavelet_frame(problem.shape, self.wavelet, levels, "undecimated")
        alphas = np.full((problem.planes, 1), _SEARCH.first)
        for _ in range(_SEARCH.rounds if self.per_scale else 1):
            noise_to_signal, census = _count_large(problem, noise_to_signal, alphas.T, frame, self.per_scale)
            # The signal's coefficients are unknown. So count the noisy ones, less what noise alone would give.
            shares = np.clip((census.large_share - _SEARCH.noise_share) * _SEARCH.share_factor, _SEARCH.least, 1)
            # Average over the bands that share an α, each by how much noise it holds.
            variances = census.deviation**2
            bands = shares.shape[1]
            first_bands = np.arange(0, bands, frame.details_per_level if self.per_scale else bands)
            means = np.add.reduceat(shares * variances, first_bands, 1) / np.add.reduceat(variances, first_bands, 1)
            alphas = snapped(means, _SEARCH.steps)
        return noise_to_signal, alphas

    def _wavelet_step(self, problem: Problem, inverses: Sequence[_Inverse], wavelet: str, pilot: Array | None) -> Array:
        """Hard thresholding, or with a pilot, Wiener shrinkage of each coefficient."""
        backend = problem.backend
        frame = wavelet_frame(problem.shape, wavelet, self.levels, self.transform)
        kind = Shrinkage.HARD if pilot is None else Shrinkage.WIENER
        factor = self.strength**0.5 * (_HARD_THRESHOLD if pilot is None else 1.0)  # from a deviation to a threshold
        if len(inverses) > 1:
            return _shrink_by_level(backend, inverses, frame, kind, factor, pilot)
        (inverse,) = inverses
        if self.basis == "mirror":
            return _shrink_in_mirror_basis(backend, inverse, frame, kind, factor, pilot)
        thresholds = backend.asarray((factor * inverse.deviations(backend, frame)).T)
        return backend.shrink_wavelets(inverse.image, frame, Rule(kind, thresholds), pilot)


def _fourier_step(problem: Problem, noise_to_signal: Array, alphas: Array | None) -> list[_Inverse]:
    """Equation 10, for each row of `alphas`. Without any, α is 0: the filter is 1 / H, and 0 at the zeros of H."""
    if alphas is None:
        return [_inverse(problem, 0 * noise_to_signal + problem.blur.zeros)]
    return [_inverse(problem, problem.backend.rescale(noise_to_signal, 0.0, alpha)) for alpha in alphas]


def _inverse(problem: Problem, regulariser: Array) -> _Inverse:
    return _Inverse(*problem.inverse(regulariser, measure=True))


def _deviations(backend: Backend, variances: Array) -> Array:
    return snapped(variances, _VARIANCE_STEPS, backend.xp) ** 0.5


@replayed(from_host=["alphas"])
def _count_large(
    problem: Problem, noise_to_signal: Array, alphas: Array, frame: Frame, with_scaling_band: bool
) -> Outcome[Array, _Census]:
    """Count each band's large coefficients after the Fourier step. σ² / S is handed back for the next use."""
    backend = problem.backend
    inverses = _fourier_step(problem, noise_to_signal, alphas)
    coefficients, deviations = _coefficients_and_noise(backend, inverses, frame)
    if with_scaling_band:
        all_low_pass = (0,) * len(frame.banks)
        variance = packets.band_means_of(backend, frame, (all_low_pass,)).of(backend, inverses[-1].noise_power)
        deviations = backend.xp.concatenate([deviations, _deviations(backend, variance)], 1)

    planes, bands = deviations.shape
    stride = 1 + 2 * (frame.band_slices[0].stop // _SEARCH.long_band)
    sample = coefficients.reshape(planes, len(frame.band_slices), -1)[:, :bands, ::stride]
    sample_size = sample.shape[2]
    is_large = abs(sample) > _SEARCH.threshold * deviations[..., None]
    large_share = backend.count(is_large.reshape(-1, sample_size)).reshape(planes, -1) / sample_size
    return Outcome(noise_to_signal, _Census(large_share, deviations))


def _coefficients_and_noise(backend: Backend, inverses: Sequence[_Inverse], frame: Frame) -> tuple[Array, Array]:
    """The coefficients, and the deviation of the noise in each detail band.

    If there are several inverses, there is one for each level, and a last one for the scaling band.
    """
    if len(inverses) == 1:
        (inverse,) = inverses
        return backend.analyse(inverse.image, frame), inverse.deviations(backend, frame)
    levels = []
    deviations = []
    for level, inverse in enumerate(inverses):
        bands = frame.of_level(level)
        parts = frame.band_slices[bands]
        coefficients = backend.analyse(inverse.image, frame)
        levels.append(coefficients[:, parts[0].start : parts[-1].stop] + 0)  # a view would keep all the levels
        deviations.append(inverse.deviations(backend, frame)[:, bands])
    return backend.xp.concatenate(levels, 1), backend.xp.concatenate(deviations[:-1], 1)


def _shrink_by_level(
    backend: Backend, inverses: Sequence[_Inverse], frame: Frame, kind: Shrinkage, factor: float, pilot: Array | None
) -> Array:
    """The wavelet step where there is an inverse for each level."""
    coefficients, deviations = _coefficients_and_noise(backend, inverses, frame)
    guide = coefficients if pilot is None else backend.analyse(pilot, frame)
    details = [
        backend.shrink(coefficients[:, band], kind, factor * deviation, 1.0, guide[:, band])
        for band, deviation in zip(frame.band_slices, deviations.T)
    ]
    scaling_band = coefficients[:, frame.band_slices[-1]]
    return backend.synthesise(backend.xp.concatenate([*details, scaling_band], 1), frame)


def _shrink_in_mirror_basis(
    backend: Backend, inverse: _Inverse, frame: Frame, kind: Shrinkage, factor: float, pilot: Array | None
) -> Array:
    """The wavelet step in packets that split the high frequencies as finely as the low ones."""
    tree = packets.mirror_tree(frame.rank, len(frame.banks))
    deviations = _deviations(backend, packets.real_band_means(backend, frame, tree).of(backend, inverse.noise_power))
    bands = dict(packets.decompose(backend, inverse.image, tree, frame.bank_at))
    guides = {} if pilot is None else dict(packets.decompose(backend, pilot, tree, frame.bank_at))
    thresholds = backend.asarray((factor * deviations).T)
    for node, threshold in zip(packets.details_of(tree, frame.rank), thresholds):
        bands[node] = backend.shrink(bands[node], kind, threshold, 1.0, guides.get(node))
    return packets.recompose(backend, bands, frame.rank, frame.bank_at)
