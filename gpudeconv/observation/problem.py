"""One image to restore, as the methods see it: on a periodic grid, with zero mean and noise of deviation 1."""

from dataclasses import replace
from functools import cached_property
from math import copysign, isclose, sqrt

import numpy as np

from ..backends.terms import Array, DataTerm, Scalar, Shape
from .borders import Grid
from .noise import Periodogram, SceneSpectrum, fit_noise, level_correction, median_deviation, periodogram, sample_lines, sample_patches, snapped_values
from .psf_models import offsets

NOISE_ESTIMATORS = ("fit", "mad")
_STEEPEST_JUMP = 20  # between opposite borders, in deviations of the scene's finest detail
# As shares of the image's deviation. Below the first, borders and rounding outweigh any noise that was measured;
# the second keeps a stated noise within float32's reach.
_LEAST_ESTIMATED_NOISE, _LEAST_STATED_NOISE = 5e-4, 1e-5


class Problem:
    """Everything is computed on first use, so a method pays only for what it reads.

    Working in units of the noise makes results scale with the image, and leaves every threshold a host number.
    """

    def __init__(
        self,
        grid: Grid,
        host_psf: np.ndarray,
        image: Array,
        moments: tuple[Scalar, Scalar],
        noise_std: float | str,
        bad: Array | None,
    ) -> None:
        self.grid, self.blur, self.backend, self.shape = grid, grid.blur, grid.backend, grid.shape
        self.bad, self.host_psf, self._raw = bad, host_psf, image
        self.mean, self._deviation = moments
        self._host_deviation = float(self.backend.to_host(self._deviation))
        self._fit: tuple[float, SceneSpectrum] | None = None
        if isinstance(noise_std, str) or noise_std == 0:
            self._noise_share = max(self._estimate(noise_std), _LEAST_ESTIMATED_NOISE)
        else:
            self._noise_share = max(noise_std / self._host_deviation, _LEAST_STATED_NOISE)
        stated = not isinstance(noise_std, str) and noise_std >= _LEAST_STATED_NOISE * self._host_deviation
        self.unit: Scalar = noise_std if stated else self._noise_share * self._deviation

    @property
    def noise_std(self) -> float:
        """In the image's own units."""
        return self.unit if isinstance(self.unit, float) else self._noise_share * self._host_deviation

    @property
    def contrast(self) -> float:
        """The image's deviation over the noise's."""
        return snapped_values(1 / self._noise_share)

    @property
    def fitted_variance(self) -> float:
        """The noise variance that the periodogram shows, whatever was stated."""
        return snapped_values(max(self._estimate("fit"), _LEAST_ESTIMATED_NOISE) / self._noise_share) ** 2

    @cached_property
    def image(self) -> Array:
        """The image in these units, at its own size."""
        return self.backend.rescale(self._raw, -self.mean, 1 / self.unit)

    @cached_property
    def observed(self) -> Array:
        """The image on the grid, with its unseen pixels filled."""
        if self.bad is None and self.grid.known_share == 1:
            return self.grid.extend(self.image)
        image = self.image if self._slopes is None else self.image - self.trend(self.image.shape, blurred=True)
        return self.grid.fill(image, self.spectrum, self.bad)

    @cached_property
    def _slopes(self) -> list[float] | None:
        """For each axis, the slope of a plane that levels opposite borders, if they differ too much for the fill.

        A smooth scene's prior cannot join a bright border to a dark one within the gap, and would ring instead.
        """
        slopes, scale = [], sqrt(max(replace(self.spectrum, floor=-100).at(0.35), 1.0))
        for index, axis in enumerate(self.grid.axes):
            first, last = (self.image[(slice(None),) * index + (place,)].mean() for place in (0, -1))
            jump = float(self.backend.to_host(last - first)) if axis.has_gap and not axis.known else 0.0
            steep = abs(jump) > _STEEPEST_JUMP * scale
            slopes.append(copysign(snapped_values(abs(jump), 16), jump) / (axis.seen - 1) if steep else 0.0)
        return slopes if any(slopes) else None

    def trend(self, shape: Shape, blurred: bool = False) -> Array | float:
        """The plane that `observed` has lost. Blurring a plane only moves it, by the PSF's centre of mass."""
        if self._slopes is None:
            return 0.0
        places = np.ix_(*(np.arange(n) - axis.seen / 2 for n, axis in zip(shape, self.grid.axes)))
        plane = self.blur.sum_over_axes([slope * along for slope, along in zip(self._slopes, places)])
        if not blurred:
            return plane
        moves = self.blur.sum_over_axes([slope * along for slope, along in zip(self._slopes, offsets(self.blur.psf.shape))])
        return plane - (moves * self.blur.psf).sum()

    @cached_property
    def data(self) -> DataTerm:
        return DataTerm(self.blur.transfer, self.backend.rfft(self.observed))

    @cached_property
    def noisy_pixels(self) -> float:
        """How many of the grid's pixels hold noise; filled ones hold none."""
        good = 1.0 if self.bad is None else 1 - float(self.backend.to_host(self.bad.mean()))
        return good * self.grid.known_share * float(np.prod(self.shape))

    @cached_property
    def spectrum(self) -> SceneSpectrum:
        variance = self._noise_share**2
        reusable = self._fit if self._fit and isclose(self._fit[0], variance) else None
        _, fitted = reusable or fit_noise(self._periodogram, variance)
        lines = sample_lines(self.backend, self._raw) / self._host_deviation
        level = fitted.level + level_correction(lines, self._patches, variance)
        return replace(fitted, level=level).holding(self.contrast, self.shape)

    def noise_to_signal(self) -> Array:
        """1 / S(f) on the half spectrum: the regulariser of the Wiener filter."""
        return self.backend.xp.exp(-self.spectrum.log_at(self.backend.xp, self.blur.log_frequency))

    def regularised_inverse(self, regulariser: Array | float) -> Array:
        """The gain H* / (|H|² + regulariser) on the half spectrum."""
        return self.blur.transfer.conj() * (1 / (self.blur.power + regulariser))

    def in_image_units(self, estimate: Array) -> Array:
        """Crop an estimate on the grid, and undo the scaling."""
        if vars(self).get("_slopes"):  # only a method that read `observed` has lost the plane
            estimate = estimate + self.trend(self.shape)
        return self.backend.rescale(estimate, self.mean / self.unit, self.unit)[self.grid.inside]

    def _estimate(self, estimator: str | float) -> float:
        if estimator == "fit":
            self._fit = fit_noise(self._periodogram)
            return sqrt(self._fit[0])
        return snapped_values(median_deviation(self._patches)) if estimator == "mad" else 0.0

    @cached_property
    def _patches(self) -> np.ndarray:
        patches = sample_patches(self.backend, self._raw)
        return (patches - float(self.backend.to_host(self.mean))) / self._host_deviation

    @cached_property
    def _periodogram(self) -> Periodogram:
        seen = None if self.bad is None else 1 - sample_patches(self.backend, self.bad)
        return periodogram(self._patches, seen, self.host_psf)
