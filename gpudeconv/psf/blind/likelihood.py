"""How well a PSF explains an image's power spectrum, by Whittle's likelihood.

The model is ``power = S (|H|² + ε²) + noise``. S is the scene's power, as `spectrum` describes it. H is the PSF's
response, and ε² is the share of the scene's power that leaks past it. The noise may fall a little with frequency.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...backends.fisher_scoring import Damping, Evaluation, Rules, minimise
from ...backends.protocol import Backend
from ...backends.terms import fast_length
from ...model.psfs import support
from .spectrum import Normal, Spectrum
from .view import View


class _Thresholds(NamedTuple):
    """The priors, the limits and the steps of the fit. All were set by hand."""

    log_noise: Normal = Normal(0.0, 30.0)  # over the mean power
    log_leak: Normal = Normal(-9.0, 2.0)  # of ε²
    noise_fall: Normal = Normal(0.0, 0.1)  # in the noise's log, for each unit of the frequency's roughness
    # Without these two limits, a sharp picture would pass for the leak or the noise of a very blurred one.
    most_log_leak: float = -6.0
    most_noise_fall: float = 0.3
    steepest: float = 2.3  # spreads of its prior by which a scene's slope may be off
    low_band: float = 0.7  # in log frequency: the lowest octave gives the first guess at the scene's level

    nudge: float = 0.003  # of a PSF's parameter, for the derivative by it
    longest_psf_step: float = 0.5  # in one of a PSF's parameters
    longest_step: float = 2.0  # in any other
    damping: Damping = Damping(first=1e-3, fall=5, rise=10, is_relative=True)
    negligible_gain: float = 0.05  # in log likelihood
    full_steps: int = 20  # of a fit in which the PSF is free

    evidence_steps: int = 10  # of a fit that weighs one PSF against none
    faint_light: float = 0.02  # the share of a PSF's light that does not count towards its size
    patch_over_psf: int = 3  # a patch's side for that fit, over the PSF's size
    patch_sides: tuple[int, int] = (64, 192)  # pixels: the least and the most for that side
    halved_from: float = 1.5  # patches: a shorter axis is not cut in two


_THRESHOLDS = _Thresholds()

# Where each parameter that is not the PSF's stands among the others. `_SCENE` holds the factors of `Spectrum.basis`.
_LOG_NOISE = 0
_LOG_LEAK = 1
_NOISE_FALL = 2
_SCENE = slice(3, None)
_LEVEL = 3
_SLOPE = 4
_SOFTNESS = -1

_GRAM_CHUNK = 128  # columns in a product that is too small to wake BLAS's threads
_FIXED = 1e12  # the information that stands for a parameter which cannot move
_MOST_LOG_POWER = 60  # this and the next keep single precision from overflowing
_MOST_LOG_RATIO = 30


class Family(NamedTuple):
    """PSFs that are made from a few parameters, each with a normal prior."""

    psf: Callable[[np.ndarray], np.ndarray]
    centre: Sequence[float] = ()
    spread: Sequence[float] = ()
    scene_may_be_soft: bool = False  # whether the scene may have any Gaussian blur besides

    @classmethod
    def of(cls, psf: np.ndarray, scene_may_be_soft: bool = False) -> "Family":
        """The family that holds one PSF alone."""
        return cls(lambda _: psf, scene_may_be_soft=scene_may_be_soft)


class Fit(NamedTuple):
    """One PSF of a family, with the scene and the noise that go with it."""

    cost: float  # minus the log of the posterior density
    family: Family
    parameters: np.ndarray  # the family's
    errors: np.ndarray  # their standard errors
    nuisance: np.ndarray  # the other parameters: those of the noise, the leak and the scene
    expected_slope: float  # the centre of the prior on the scene's slope

    @property
    def psf(self) -> np.ndarray:
        return self.family.psf(self.parameters)


def likeliest(fits: Iterable[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.cost)


def fit_scene(
    spectrum: Spectrum, family: Family, parameters: Sequence[float] = (), slope: float | None = None, steps: int = 3
) -> Fit:
    """Fit the scene and the noise under one PSF of a family. `slope` is the scene's expected one, if not natural."""
    slope = spectrum.natural_slope if slope is None else slope
    psf_parameters = np.array(parameters, float)
    transfer = spectrum.transfer(family.psf(psf_parameters))
    nuisance = np.array([prior.centre for prior in _nuisance_priors(spectrum)])
    nuisance[_LOG_NOISE] = spectrum.first_log_noise
    nuisance[_SLOPE] = slope
    log_frequency = spectrum.basis[_SLOPE - _SCENE.start]
    is_low = log_frequency < log_frequency.min() + _THRESHOLDS.low_band
    nuisance[_LEVEL] = np.mean((spectrum.log_power - nuisance[_SCENE] @ spectrum.basis - np.log(transfer))[is_low])
    return _Posterior(spectrum, family, slope, transfer).maximised(psf_parameters, nuisance, steps)


def fit_psf(spectrum: Spectrum, start: Fit) -> Fit:
    """Go on from a fit, with the family's parameters free too."""
    posterior = _Posterior(spectrum, start.family, start.expected_slope, fixed_transfer=None)
    return posterior.maximised(start.parameters, start.nuisance, _THRESHOLDS.full_steps)


def _nuisance_priors(spectrum: Spectrum) -> list[Normal]:
    return [_THRESHOLDS.log_noise, _THRESHOLDS.log_leak, _THRESHOLDS.noise_fall, *spectrum.priors]


class _Posterior:
    """The posterior density of a family's parameters and the nuisance parameters, which follow them in one vector.

    With a `fixed_transfer`, the family's parameters stay as they start.
    """

    def __init__(
        self, spectrum: Spectrum, family: Family, expected_slope: float, fixed_transfer: np.ndarray | None
    ) -> None:
        self._spectrum = spectrum
        self._family = family
        self._expected_slope = expected_slope
        self._fixed_transfer = fixed_transfer
        self._psf_part = slice(len(family.centre))
        self._nuisance_part = slice(len(family.centre), None)
        priors = _nuisance_priors(spectrum)
        self._centre = np.array([*family.centre, *(prior.centre for prior in priors)])
        self._spread = np.array([*family.spread, *(prior.spread for prior in priors)])
        self._centre[self._nuisance_part][_SLOPE] = expected_slope
        # The derivatives of the model's log by each parameter, at each frequency. Every step uses this one array.
        self._slopes = np.zeros((len(self._centre), spectrum.size), np.float32)

    def maximised(self, psf_parameters: np.ndarray, nuisance: np.ndarray, steps: int) -> Fit:
        """The fit after at most so many steps from these parameters."""
        lower, upper = self._bounds()
        longest_step = np.full(len(self._centre), _THRESHOLDS.longest_step)
        longest_step[self._psf_part] = _THRESHOLDS.longest_psf_step
        rules = Rules(_THRESHOLDS.damping, steps, _THRESHOLDS.negligible_gain, longest_step, lower, upper)
        start = np.append(psf_parameters, nuisance)
        minimum = minimise(lambda _, batch: self._evaluated(batch[0]), start[None], rules)
        covariance = np.linalg.inv(minimum.fisher[0] + np.diag(_FIXED * (lower == upper)))
        return Fit(
            cost=float(minimum.cost[0]),
            family=self._family,
            parameters=minimum.parameters[0, self._psf_part],
            errors=np.sqrt(abs(np.diag(covariance)))[self._psf_part],
            nuisance=minimum.parameters[0, self._nuisance_part],
            expected_slope=self._expected_slope,
        )

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most for each parameter. The family's have no bounds."""
        lower = np.full(len(self._centre), -np.inf)
        upper = np.full(len(self._centre), np.inf)
        least = lower[self._nuisance_part]
        most = upper[self._nuisance_part]
        most[_LOG_NOISE] = self._spectrum.most_log_noise
        most[_LOG_LEAK] = _THRESHOLDS.most_log_leak
        least[_NOISE_FALL] = 0
        most[_NOISE_FALL] = _THRESHOLDS.most_noise_fall
        slope_range = _THRESHOLDS.steepest * self._spread[self._nuisance_part][_SLOPE]
        least[_SLOPE] = self._expected_slope - slope_range
        most[_SLOPE] = self._expected_slope + slope_range
        least[_SOFTNESS] = self._centre[_SOFTNESS]
        if not self._family.scene_may_be_soft:
            most[_SOFTNESS] = self._centre[_SOFTNESS]
        return lower, upper

    def _transfer(self, psf_parameters: np.ndarray) -> np.ndarray:
        if self._fixed_transfer is not None:
            return self._fixed_transfer
        return self._spectrum.transfer(self._family.psf(psf_parameters))

    def _evaluated(self, parameters: np.ndarray) -> Evaluation:
        """Minus the log of the density, and its derivatives, as for a batch of one fit."""
        spectrum = self._spectrum
        psf_parameters = parameters[self._psf_part]
        nuisance = parameters[self._nuisance_part]
        transfer = self._transfer(psf_parameters)
        scene = np.exp(np.minimum(nuisance[_SCENE].astype(np.float32) @ spectrum.basis, _MOST_LOG_POWER))
        noise = np.exp(nuisance[_LOG_NOISE] + nuisance[_NOISE_FALL] * spectrum.smoothness)
        leaked = np.exp(nuisance[_LOG_LEAK]) * scene
        model = scene * transfer + leaked + noise
        log_ratio = spectrum.log_power - np.log(model)
        residual = np.expm1(np.minimum(log_ratio, _MOST_LOG_RATIO))
        from_centre = parameters - self._centre
        cost = spectrum.weight * np.sum(residual - log_ratio) + np.sum((from_centre / self._spread) ** 2) / 2

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            slopes = self._slopes
            if self._fixed_transfer is None:
                by_transfer = scene / model
                for number, nudge in enumerate(_THRESHOLDS.nudge * np.eye(len(psf_parameters))):
                    change = self._transfer(psf_parameters + nudge) - transfer
                    slopes[number] = change * by_transfer / _THRESHOLDS.nudge
            noise_share = noise / model
            by_nuisance = slopes[self._nuisance_part]
            by_nuisance[_LOG_NOISE] = noise_share
            by_nuisance[_LOG_LEAK] = leaked / model
            by_nuisance[_NOISE_FALL] = noise_share * spectrum.smoothness
            np.multiply(spectrum.basis, np.float32(1 - noise_share), out=by_nuisance[_SCENE])

            fisher = spectrum.weight * _gram(slopes) + np.diag(self._spread**-2.0)
            gradient = from_centre / self._spread**2 - spectrum.weight * np.einsum("kn,n", slopes, np.float32(residual))
            if self._fixed_transfer is not None:
                gradient[self._psf_part] = 0
            return gradient[None], fisher[None]

        return Evaluation(np.array([cost]), derivatives)


def _gram(rows: np.ndarray) -> np.ndarray:
    """``rows @ rows.T``, in products too small to wake BLAS's threads, which would then spin beside the kernels."""
    whole = rows.shape[1] // _GRAM_CHUNK * _GRAM_CHUNK
    chunks = rows[:, :whole].reshape(len(rows), -1, _GRAM_CHUNK).swapaxes(0, 1)
    rest = rows[:, whole:]
    return (chunks @ chunks.swapaxes(1, 2)).sum(0, np.float64) + rest @ rest.T


def evidence_for(backend: Backend, view: View, psfs: list[np.ndarray]) -> np.ndarray:
    """By how much each planar PSF is likelier than none, in log likelihood, as (PSFs, quarters of the view).

    A pattern that belongs to the scene is seldom in all the quarters. A small view has only halves, or is left whole.
    Each PSF is only the camera's path, so a lens may have blurred the scene too.
    """
    size = max(max(psf[support(psf, _THRESHOLDS.faint_light)].shape) for psf in psfs)
    side = fast_length(int(np.clip(_THRESHOLDS.patch_over_psf * size, *_THRESHOLDS.patch_sides)), 8)
    halves = [
        [slice(length // 2), slice(length // 2, length)]
        if length >= _THRESHOLDS.halved_from * side
        else [slice(length)]
        for length in view.shape
    ]
    families = [Family.of(np.ones((1, 1))), *(Family.of(psf, scene_may_be_soft=True) for psf in psfs)]
    costs = []
    for quarter in product(*halves):
        spectrum = Spectrum(backend, view.cropped(quarter), (side, side))
        costs.append([fit_scene(spectrum, family, steps=_THRESHOLDS.evidence_steps).cost for family in families])
    without_blur, *with_blur = np.transpose(costs)
    return without_blur - np.array(with_blur)
