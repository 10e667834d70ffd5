"""What is estimated once for a whole image, however it is then cut up."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import hypot, isclose, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..backends.terms import Shape
from ..caching import cached_property
from .light import Light, fit_light, peakedness
from .noise import SceneSpectrum, fit_noise
from .patch_statistics import median_deviation
from .periodogram import Periodogram, level_correction, periodogram, quiet_deviation
from .snapping import snapped_values

NOISE_ESTIMATORS = ("fit", "mad")
# As shares of the image's deviation. Below the first, borders and rounding outweigh any noise that was measured;
# the second keeps a stated noise within float32's reach.
_LEAST_ESTIMATED_NOISE, _LEAST_STATED_NOISE = 5e-4, 1e-5
_FAINT, _UNEVEN = 0.05, 5.0
_FEW_PIXELS = 50  # from so few, an estimate is a guess, and too low a one does the harm


class Sample(NamedTuple):
    """Parts of an image on the host, with bad pixels bridged."""

    patches: np.ndarray
    seen: np.ndarray | None  # 1 on the patches' good pixels
    lines: np.ndarray


@dataclass(frozen=True)
class Calibration:
    """A survey's findings, to be used as they are for tiles of the image or for other images."""

    noise_std: float
    contrast: float
    spectrum: SceneSpectrum
    fitted_variance: float
    unexplained: float
    light: Light
    counts_photons: bool
    peakedness: float
    clutter: float
    choices: dict[str, Any] = field(default_factory=dict)  # what the method chose, by name
    relative_noise = None

    def frozen(self) -> "Calibration":
        return replace(self, choices=dict(self.choices))


class Survey:
    """The same findings as a `Calibration`, each worked out on first use."""

    def __init__(
        self, psf: np.ndarray, shape: Shape, deviation: float, sample: Callable[[], Sample], noise_std: float | str,
        least_noise_std: float = 0.0, gain: float | str | None = None,
    ) -> None:  # fmt: skip
        self._psf, self._shape, self._deviation, self._draw = psf, shape, deviation, sample
        self.choices: dict[str, Any] = {}
        self.relative_noise: float | None = None
        """The noise over the image's deviation, unless the noise was stated."""
        self.counts_photons, self._gain = gain is not None, gain
        self._read_noise = None if isinstance(noise_std, str) else noise_std
        noise_std = noise_std if gain is None else "fit"  # beside a gain, what is stated is only the read noise
        self._estimated = noise_std == "fit"
        if isinstance(noise_std, str):
            found = sqrt(self._fit[0]) if self._estimated else self._median_share()
            found *= hypot(1, _FEW_PIXELS / prod(shape))
            self.relative_noise = max(found, _LEAST_ESTIMATED_NOISE, snapped_values(least_noise_std / deviation))
        elif noise_std < _LEAST_STATED_NOISE * deviation:
            self.relative_noise = _LEAST_STATED_NOISE if noise_std else _LEAST_ESTIMATED_NOISE
        self.noise_std = float(noise_std) if self.relative_noise is None else self.relative_noise * deviation
        self.contrast: float = snapped_values(deviation / self.noise_std)
        """The image's deviation over the noise's."""

    @cached_property
    def spectrum(self) -> SceneSpectrum:
        variance = (self.noise_std / self._deviation) ** 2
        reusable = self._estimated and isclose(self._fit[0], variance, rel_tol=0.01)
        _, fitted = self._fit if reusable else fit_noise(self._periodogram, variance)
        level = fitted.level + level_correction(self._sample.lines, self._sample.patches, self.noise_std**2)
        return replace(fitted, level=level).holding(self.contrast, self._shape)

    @property
    def fitted_variance(self) -> float:
        """The noise variance that the periodogram shows, in units of the one that is assumed."""
        return snapped_values(max(self._fit[0], _LEAST_ESTIMATED_NOISE**2) * (self._deviation / self.noise_std) ** 2)

    @cached_property
    def unexplained(self) -> float:
        """From 0 to 1, how surely the fitted noise is really detail that is too fine for the PSF to have passed.

        A sensor's noise is in the quiet areas too, and the noise that a slightly wrong PSF stands for is faint.
        """
        share = sqrt(self._fit[0]) if self._estimated else 0.0
        if share <= _FAINT:
            return 0.0
        unevenness = share / max(quiet_deviation(self._sample.patches, self._sample.seen) / self._deviation, 1e-9)
        return round(8 * min(share / _FAINT - 1, max(unevenness / _UNEVEN - 1, 0), 1)) / 8

    @cached_property
    def light(self) -> Light:
        return fit_light(self._good_patches, self.noise_std, self._gain, self._read_noise)

    @property
    def peakedness(self) -> float:
        return self._peaks[0]

    @property
    def clutter(self) -> float:
        """The deviation of the background about its local median, noise and all."""
        return self._peaks[1]

    @cached_property
    def _peaks(self) -> tuple[float, float]:
        return peakedness(self._good_patches)

    @cached_property
    def _good_patches(self) -> np.ndarray:
        patches, seen, _ = self._sample
        return patches if seen is None else np.where(seen > 0.5, patches, np.nan)

    @cached_property
    def _sample(self) -> Sample:
        return self._draw()

    def frozen(self) -> Calibration:
        return Calibration(
            self.noise_std,
            self.contrast,
            self.spectrum,
            self.fitted_variance,
            self.unexplained,
            self.light,
            self.counts_photons,
            self.peakedness,
            self.clutter,
            dict(self.choices),
        )

    def _median_share(self) -> float:
        return snapped_values(median_deviation(self._sample.patches) / self._deviation)

    @cached_property
    def _periodogram(self) -> Periodogram:
        found = periodogram(self._sample.patches, self._sample.seen, self._psf)
        return replace(found, power=found.power / self._deviation**2)

    @cached_property
    def _fit(self) -> tuple[float, SceneSpectrum]:
        return fit_noise(self._periodogram)
