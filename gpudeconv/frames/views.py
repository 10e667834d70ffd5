"""Read a frame on the reference's grid: as it is for merging, or binned and filtered for comparing."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..arrays.types import Shape
from ..backends.numpy_backend import NumpyBackend
from ..model.cells import cell_means, psfs_in_cells
from ..model.field import flat_psfs
from ..model.psfs import support, trimmed
from .frame import Flag, Frame
from .placement import Box, Placement, cut_from

_HOST = NumpyBackend(np.float32)
_STRIP_PIXELS = 1 << 20  # that are read at once for binning
_WHOLE = 0.98  # the least weight of a resampled pixel that counts as seen


class Window(NamedTuple):
    """A box of a frame's channels on the reference's grid, but for its placement's `fraction`."""

    values: np.ndarray  # finite
    weights: np.ndarray
    is_clipped: np.ndarray


def window_of(frame: Frame, placement: Placement, box: Box) -> Window:
    values, weights, is_clipped = _read(frame, placement.source_of(box))
    if placement.is_shift:
        return Window(values, weights, is_clipped)
    is_seen = placement.resampled((weights > 0).astype(np.float32), box, 1) > _WHOLE
    weights = placement.resampled(weights, box, 1) * is_seen
    if is_clipped.any():
        return Window(
            placement.resampled(values, box), weights, placement.resampled(is_clipped.astype(np.float32), box, 1) > 0
        )
    return Window(placement.resampled(values, box), weights, np.zeros(weights.shape, bool))


def _read(frame: Frame, box: Box) -> Window:
    """A box of the frame's own pixels. What is not light gets the value of the nearest pixel that is."""
    dtype = frame.values.dtype
    values = cut_from(frame.values, box, dtype, "edge")
    flags = cut_from(frame.flags, box, np.dtype(np.uint8), "edge")
    is_foreign = flags == Flag.AS_RECORDED
    for plane, missing in zip(values, is_foreign):
        if missing.all():
            plane[...] = 0
        elif missing.any():
            plane[...] = plane[tuple(ndimage.distance_transform_edt(missing, None, False, True))]
    weights = cut_from(frame.weights, box, dtype) * ~is_foreign
    return Window(values, weights, (flags == Flag.CLIPPED) & (weights > 0))


def kernels_of(frame: Frame, placement: Placement) -> list[np.ndarray]:
    """Its PSF, or that of each channel, on the reference's grid. A field stands for its mean."""
    means = (flat_psfs(psf.field).mean(0) if psf.field else psf.on_host for psf in frame.psfs)
    return [trimmed(placement.of_psf(trimmed(psf))) for psf in means]


class View(NamedTuple):
    """A box of a frame in cells of the reference's grid, for comparing with another frame."""

    values: np.ndarray  # by channel
    weights: np.ndarray  # alike for all channels; 0 where one is clipped
    psf: np.ndarray  # in cells
    noise: np.ndarray  # each channel's variance
    fraction: np.ndarray  # as the placement's, in cells

    def under(self, psf: np.ndarray, deviation: float) -> "View":
        """The view blurred by another frame's PSF, after which both are alike, and smoothed by a Gaussian."""
        kernel = ndimage.gaussian_filter(np.pad(psf[support(psf, 0.01)], int(3 * deviation + 0.5)), deviation)
        kernel = (kernel / kernel.sum()).astype(np.float32)
        weighted = np.concatenate([self.values * self.weights, self.weights[None]])
        full = signal.fftconvolve(weighted, kernel[None], axes=range(1, weighted.ndim))
        *sums, weights = full[:, *(slice(k // 2, k // 2 + n) for k, n in zip(kernel.shape, self.weights.shape))]
        values = np.array(sums) / np.maximum(weights, 0.05)
        # Where a share of the kernel is unseen, the two frames' blurs differ.
        weights = np.clip(10 * weights / np.quantile(weights, 0.9).clip(0.05) - 9, 0, 1)
        return self._replace(values=values, weights=weights, noise=self.noise * np.sum(kernel**2))


def alike(view: View, other: View, deviation: float) -> tuple[View, View]:
    """Two views that are about aligned, each `under` the other's PSF, and with only what both have seen."""
    weights = view.weights * other.weights
    return view._replace(weights=weights).under(other.psf, deviation), other._replace(weights=weights).under(
        view.psf, deviation
    )


def view_of(frame: Frame, placement: Placement, box: Box, cell: Shape) -> View:
    """The box counts cells. The values are measured from each channel's mean, in deviations of the frame's noise."""
    sides = np.array(cell)
    middles = Placement(np.diag(sides).astype(float), (sides - 1) / 2)
    if placement.is_shift:
        origin = np.round(placement.offset).astype(int)
        in_cells = Placement.shift(np.zeros(len(cell)))
    else:
        origin = np.zeros(len(cell), int)
        in_cells = middles.inverse().after(placement).after(middles)
    values, weights = _binned(frame, in_cells.source_of(box), cell, origin)
    values = in_cells.resampled(values, box, 3)
    weights = in_cells.resampled(weights[None], box, 1)[0]
    kernels = kernels_of(frame, placement)
    psf = psfs_in_cells(NumpyBackend(np.float64), kernels[len(kernels) // 2][None], cell)[0]
    return View(values, weights, psf, np.full(len(values), 1 / prod(cell)), placement.fraction / sides)


def units_of(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean and its noise's deviation, or 1 if it has none."""
    calibration = frame.calibration
    return calibration.noise_shape.level, np.where(calibration.noise_std > 0, calibration.noise_std, 1.0)


def _binned(frame: Frame, box: Box, cell: Shape, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means of a box of the frame's own cells, which start at the pixel `origin`, and their weights."""
    mean, noise = (by_channel.reshape(-1, *[1] * len(cell)) for by_channel in units_of(frame))
    rows = max(_STRIP_PIXELS // (prod(cell) * prod(map(len, box[1:]))), 1)
    sums: list[Any] = []
    totals: list[Any] = []
    for first in range(0, len(box[0]), rows):
        strip = box[0][first : first + rows], *box[1:]
        pixels = tuple(range(at + run.start * n, at + run.stop * n) for run, n, at in zip(strip, cell, origin.tolist()))
        is_usable = cut_from(frame.flags, pixels, np.dtype(bool)) == 0
        weights = (cut_from(frame.weights, pixels, np.dtype(np.float32)) * is_usable).min(0, keepdims=True)
        values = np.where(weights > 0, cut_from(frame.values, pixels, frame.values.dtype), mean)
        sums.append(cell_means(_HOST, ((values - mean) / noise).astype(np.float32) * weights, cell))
        totals.append(cell_means(_HOST, weights, cell))
    weights = np.concatenate(totals, 1)
    return np.concatenate(sums, 1) / np.maximum(weights, 1e-6), weights[0]
