"""One image to restore, as the methods see it: on a periodic grid, with zero mean and noise of deviation 1."""

from collections.abc import Callable
from dataclasses import replace
from math import log
from typing import Any

import numpy as np

from ..backends.terms import Array, DataTerm, Scalar
from ..caching import cached_property
from .borders import Grid
from .noise import SceneSpectrum
from .snapping import snapped_values
from .survey import Calibration, Survey
from .trend import Trend

_LEAST_COVERAGE = 0.02  # a pixel that sends less of its light into the frame moves more slowly


class Problem:
    """Everything is computed on first use, so a method pays only for what it reads.

    Working in units of the noise makes results scale with the image, and leaves every threshold a host number.
    """

    def __init__(
        self, grid: Grid, host_psf: np.ndarray, image: Array, moments: tuple[Scalar, Scalar],
        survey: Survey | Calibration, bad: Array | None, clipped: Array | None,
    ) -> None:  # fmt: skip
        self.grid, self.blur, self.backend, self.shape = grid, grid.blur, grid.backend, grid.shape
        self.host_psf, self.survey, self.bad, self._clipped, self._raw = host_psf, survey, bad, clipped, image
        self.mean, deviation = moments
        self.unit: Scalar = survey.noise_std if survey.relative_noise is None else survey.relative_noise * deviation
        self.zero: Scalar = -self.mean / self.unit
        """Where the image's own zero lies in these units."""
        self.origin: Scalar = 0.0
        """The level from which the method's result is measured. A floor set here is kept without rounding."""
        self.trend: Trend | None = None
        """What was taken out of `observed`, once that has been read, and is put back into the result."""

    @property
    def spectrum(self) -> SceneSpectrum:
        return self.survey.spectrum

    def once(self, name: str, choose: Callable[[], Any]) -> Any:
        """A host value that a method derives from the image, and that all tiles must share."""
        if name not in self.survey.choices:
            self.survey.choices[name] = choose()
        return self.survey.choices[name]

    @cached_property
    def image(self) -> Array:
        """The image in these units, at its own size, with saturated pixels raised to their likely values."""
        image, xp = self.backend.rescale(self._raw, -self.mean, 1 / self.unit), self.backend.xp
        if self._clipped is None:
            return image
        unseen = self._clipped if self.bad is None else xp.maximum(self._clipped, self.bad)
        likely = self.grid.fill(image, self.spectrum, unseen)[self.grid.inside]
        return image + self._clipped * xp.clip(likely - image, 0, None)

    @cached_property
    def observed(self) -> Array:
        """The image on the grid, with its unseen pixels filled."""
        if self.bad is None and self.grid.known_share == 1:
            return self.grid.extend(self.image)
        self.trend = Trend.needed_by(self.image, self.grid, self.spectrum)
        image = self.image - self.trend.blurred(self.image.shape) if self.trend else self.image
        return self.grid.fill(image, self.spectrum, self.bad)

    @cached_property
    def data(self) -> DataTerm:
        return DataTerm(self.blur.transfer, self.backend.rfft(self.observed))

    @cached_property
    def seen(self) -> Array:
        """1 on the grid's known, good pixels."""
        return 1 - self.grid.unseen(self.bad)

    @cached_property
    def inverse_coverage(self) -> Array:
        """1 over the share of each pixel's light that reaches seen pixels."""
        return 1 / self.backend.xp.clip(self.backend.filter(self.seen, self.blur.adjoint), _LEAST_COVERAGE, None)

    def surrender_observed(self) -> Array:
        """`observed`, of which only the spectrum stays here."""
        _ = self.data
        return vars(self).pop("observed")

    def forget_image(self) -> None:
        """Free `image` until it is next read, if one pass makes it again."""
        if self._clipped is None:
            vars(self).pop("image", None)

    def forget_coverage(self) -> None:
        """Free what only Richardson-Lucy reads."""
        vars(self).pop("inverse_coverage", None)
        vars(self).pop("seen", None)
        vars(self.blur).pop("adjoint", None)
        self.backend.make_room()

    @cached_property
    def noisy_pixels(self) -> float:
        """How many of the grid's pixels hold noise; filled ones hold none."""
        good = 1.0 if self.bad is None else 1 - float(self.backend.to_host(self.bad.mean()))
        return good * self.grid.known_share * float(np.prod(self.shape))

    def noise_to_signal(self) -> Array:
        """1 / S(f) on the half spectrum: the regulariser of the Wiener filter."""
        return self.backend.xp.exp(-self.spectrum.log_at(self.backend.xp, self.blur.log_frequency))

    def regularised_inverse(self, regulariser: Array | float, measure: bool = False) -> tuple[Array, Array]:
        """The image under the gain H* / (|H|² + regulariser), and on request that gain's square."""
        if isinstance(regulariser, int | float):
            regulariser = self.backend.zeros(tuple(self.blur.transfer.shape)) + regulariser
        return self.backend.invert(self.data, self.blur.power, regulariser, self.shape, measure)

    def with_image(self, rest: Array) -> "Problem":
        """The problem, in the same units, that is left once a part of the image has been explained."""
        contrast = self.once("contrast", lambda: snapped_values(self.backend.to_host(self.backend.moments(rest)[1])))
        spectrum = replace(self.spectrum, level=self.spectrum.level + 2 * log(min(contrast / self.survey.contrast, 1)))
        known = replace(
            self.survey.frozen(),
            noise_std=1.0,
            contrast=max(contrast, 1.0),
            spectrum=spectrum.holding(contrast, self.shape),
        )
        problem = Problem(self.grid, self.host_psf, rest, (0.0, None), known, self.bad, None)
        problem.zero, problem.image = self.zero, rest
        return problem

    def with_residual(self, estimate: Array, share: float) -> Array:
        """An estimate from `observed`, with a share of what it leaves unexplained put back."""
        if "observed" not in vars(self):
            return estimate
        residual = self.backend.combine(1.0, self.observed, -1.0, self.backend.filter(estimate, self.blur.transfer))
        return self.backend.combine(1.0, estimate, share, residual)

    def in_image_units(self, estimate: Array) -> Array:
        """Crop an estimate, if it is on the grid, and undo the scaling."""
        if self.trend:
            estimate = estimate + self.trend.sharp(self.shape)
        return self.backend.rescale(estimate, self.origin - self.zero, self.unit)[self.grid.inside]
