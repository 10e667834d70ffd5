"""A frame that takes part, with all that merging needs to know of it."""

from typing import NamedTuple

import numpy as np

from .frame import Frame
from .photometry import Photometry
from .placement import Box, Placement, middle_of
from .views import Window, kernels_of, units_of, window_of


class Member(NamedTuple):
    frame: Frame
    placement: Placement
    photometry: Photometry
    kernels: list[np.ndarray]  # on the reference's grid: one, or one for each channel
    weight: float  # the reference's variance of the noise over its own, at equal exposure

    @classmethod
    def of(cls, frame: Frame, placement: Placement, photometry: Photometry, reference: Frame) -> "Member":
        has_noise = (frame.calibration.noise_std > 0) & (reference.calibration.noise_std > 0)
        ratios = (units_of(reference)[1] * photometry.exposure)[has_noise] / frame.noise[has_noise]
        weight = float(np.exp(2 * np.mean(np.log(ratios)))) if has_noise.any() else 1.0
        return cls(frame, placement, photometry, kernels_of(frame, placement), weight)

    @property
    def ceiling(self) -> np.ndarray:
        """The reference's light at which each of its channels is clipped, in the middle of the frame."""
        photometry = self.photometry
        background = photometry.background + photometry.slopes @ middle_of(self.frame.shape)
        return (self.frame.ceiling - background) / photometry.exposure

    def seen_from(self, grid: Placement) -> "Member":
        """The same on another grid, whose pixels lie on the reference's as `grid` says."""
        photometry = self.photometry
        return self._replace(
            placement=self.placement.after(grid),
            photometry=photometry._replace(
                background=photometry.background + photometry.slopes @ grid.offset,
                slopes=photometry.slopes @ grid.matrix,
            ),
            kernels=[grid.of_psf(kernel) for kernel in self.kernels],
        )

    def window(self, box: Box, reference: Frame) -> Window:
        """A box as the reference would have recorded it, from its mean and in deviations of its noise."""
        window = window_of(self.frame, self.placement, box)
        dtype = window.values.dtype
        mean, unit = units_of(reference)
        exposure = self.photometry.exposure
        scale = (1 / (exposure * unit)).astype(dtype).reshape(-1, *[1] * len(box))
        return window._replace(
            values=(window.values - self.photometry.background_in(box, -exposure * mean, dtype)) * scale
        )

    def noise_growth(self, reference: Frame) -> tuple[np.ndarray, np.ndarray]:
        """By channel, how its variance grows with the values of a `window`, and its least; both over its mean."""
        shape = self.frame.calibration.noise_shape
        return shape.growth * self.photometry.exposure * units_of(reference)[1], shape.least
