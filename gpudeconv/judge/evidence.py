"""What the judge is shown of a restoration: a few planes in units of the local contrast."""

from math import ceil, log2
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import ToDevice
from ..backends.protocol import Backend
from ..model.cells import cell_means
from ..model.psfs import core_widths, focal_plane

CELL = 8
"""The side of the square that gets one verdict, in the judge's pixels."""


class _Scales(NamedTuple):
    """The sizes at which the judge looks. They were set by hand, and its weights were fitted under them.

    Lengths are in the judge's pixels, which are the means of `binning_for` pixels a side.
    """

    widest_blur: float = 4.0  # the deviation of a PSF, at most
    rise_over_deviation: float = 3.3  # a Gaussian edge rises from 5% to 95% over so many deviations
    background: float = 4.0  # the deviation of the local mean that is taken off the image
    neighbourhood: float = 6.0  # the deviation of the local mean that gives the contrast
    margin: float = 4.0  # deviations that are mirrored round the planes for a local mean
    noise_share: float = 0.5  # of the noise's deviation, which is added to the contrast
    residual_gain: float = 6.0  # the residual is much smaller than the detail
    fine_gain: float = 4.0  # and so is the detail within one of the judge's pixels


_SCALES = _Scales()


class Exhibit(NamedTuple):
    """Grey planes of one shape, in the units in which they were recorded, with no bad pixel."""

    image: Array
    change: Array  # the restoration less the image
    residual: Array  # the image less the restoration blurred again
    noise_std: np.ndarray  # of each plane, on the host
    psf: np.ndarray  # on the host. If it has three axes, the planes are a stack's slices
    is_compact: bool = False  # whether they show a specimen or a sky. The network is not told


class Evidence(NamedTuple):
    """An exhibit as the network takes it."""

    features: Array  # (planes, rows, columns, FEATURES), in the judge's pixels, which fill whole cells
    squared_contrast: Array  # the mean in each cell, in the planes' `unit`
    squared_change: Array  # likewise
    unit: np.ndarray  # of each plane, on the host
    binning: int


def deviation_of(psf: np.ndarray) -> float:
    """The deviation of a PSF's core along its wider axis, in pixels. For a stack's, that of its plane of focus."""
    plane = psf[focal_plane(psf)] if psf.ndim == 3 else psf
    return max(core_widths(plane)) / _SCALES.rise_over_deviation


def binning_for(psf: np.ndarray) -> int:
    """How many pixels a side make one of the judge's under a PSF. It is a power of two."""
    return 1 << max(ceil(log2(deviation_of(psf) / _SCALES.widest_blur)), 0)


def in_whole_cells(backend: Backend, planes: Array, binning: int) -> Array:
    """Planes that are mirrored past their ends, to fill whole cells."""
    side = CELL * binning
    return _mirrored(backend, planes, 0, [-length % side for length in planes.shape[1:]])


def evidence_of(backend: Backend, exhibit: Exhibit) -> Evidence:
    """Compute the features. Each depends only on the pixels near it, so a tile gets those of the whole image."""
    binning = binning_for(exhibit.psf)
    unit = np.where(exhibit.noise_std > 0, exhibit.noise_std, 1.0)
    of_psf = deviation_of(exhibit.psf) / binning / _SCALES.widest_blur, exhibit.psf.ndim - 2.0
    planes = exhibit.image, exhibit.change, exhibit.residual
    features, squared_contrast, squared_change = backend.replay(
        _features, backend, planes, ToDevice(1 / unit), ToDevice(of_psf), binning
    )
    return Evidence(features, squared_contrast, squared_change, unit, binning)


def _features(
    backend: Backend, shown: tuple[Array, Array, Array], per_unit: Array, of_psf: Array, binning: int
) -> tuple[Array, Array, Array]:
    """The first three fields of `Evidence`, from those of an `Exhibit`. One recording serves all PSFs of a binning."""
    xp = backend.xp

    def in_units(planes: Array) -> Array:
        return backend.rescale(in_whole_cells(backend, planes, binning), 0.0, per_unit)

    def binned(planes: Array) -> Array:
        return cell_means(backend, planes, (binning, binning)) if binning > 1 else planes

    def finer_detail(planes: Array, means: Array) -> Array:
        """The mean size of the steps that binning hides."""
        if binning == 1:
            return backend.zeros(tuple(means.shape))
        count, rows, columns = means.shape
        by_pixel = planes.reshape(count, rows, binning, columns, binning)
        steps = by_pixel[:, :, 1::2, :, 1::2] + by_pixel[:, :, ::2, :, ::2]
        steps = steps - by_pixel[:, :, 1::2, :, ::2] - by_pixel[:, :, ::2, :, 1::2]
        return _SCALES.fine_gain * abs(steps).mean((2, 4))

    full_image, full_change, residual = map(in_units, shown)
    image = binned(full_image)
    change = binned(full_change)
    residual = binned(residual)
    detail = backend.combine(1.0, image, -1.0, mirrored_mean(backend, image, _SCALES.background))
    activity = backend.combine(1.0, abs(detail), 0.5, abs(change))
    contrast = mirrored_mean(backend, activity, _SCALES.neighbourhood) + _SCALES.noise_share

    per_contrast = 1 / contrast
    varying = [
        detail,
        backend.combine(1.0, detail, 1.0, change),
        change,
        _SCALES.residual_gain * residual,
        finer_detail(full_image, image),
        finer_detail(full_change, change),
    ]
    features = [_compressed(backend, backend.multiply(planes, per_contrast)) for planes in varying]
    features.append(xp.sqrt(per_contrast))
    features += [backend.zeros(tuple(contrast.shape)) + constant for constant in of_psf[:, None]]
    squared_contrast = cell_means(backend, backend.multiply(contrast, contrast), (CELL, CELL))
    squared_change = cell_means(backend, backend.multiply(full_change, full_change), (CELL * binning,) * 2)
    return xp.stack(features, -1), squared_contrast, squared_change


def _compressed(backend: Backend, values: Array) -> Array:
    """Small values as they are, and large ones by their root."""
    return values / backend.xp.sqrt(1 + abs(values))


def mirrored_mean(backend: Backend, planes: Array, deviation: float) -> Array:
    """A Gaussian local mean of planes that go on as their mirror images."""
    margin = ceil(_SCALES.margin * deviation)
    box = tuple((margin, margin + length) for length in planes.shape[1:])
    return backend.local_mean(_mirrored(backend, planes, margin, (margin, margin)), deviation, box)


def _mirrored(backend: Backend, planes: Array, before: int, after: Shape | list[int]) -> Array:
    """Planes that are continued by their mirror images: by `before` pixels at each start, and `after` at each end."""
    for axis, (length, extra) in enumerate(zip(planes.shape[1:], after), 1):
        if before or extra:
            planes = backend.take(planes, np.pad(np.arange(length), (before, extra), "symmetric"), axis)
    return planes
