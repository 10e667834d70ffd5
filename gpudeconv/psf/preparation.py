"""Turn the image of a star or a bead into a PSF."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import PsfWarning, UsageError, warn
from ..model.psfs import check_psf, normalised, resampled, rim, support
from .models import per_axis, shape_of

_MAD_TO_DEVIATION = 1.4826  # a normal variable's deviation, over the median of its magnitude


class _Thresholds(NamedTuple):
    """What counts as the source, and what as noise. All were set by hand."""

    smoothing: float = 1.5  # pixels: the deviation of the Gaussian that lifts faint wings above the noise
    significant: float = 2  # deviations of the smoothed noise, above which a pixel may be the source's
    margin: int = 2  # pixels that are kept round those
    core: float = 0.1  # of the peak: the light above this gives the centre
    trimmed_light: float = 1e-3  # the share that is dropped with the outskirts

    bright: float = 0.3  # of the peak: no ring of a PSF reaches it
    separate: float = 1.5  # a bright island so many of the peak's sizes away is another source

    clipped_share: float = 0.3  # of the rim: with more at its least value, the noise may have been clipped
    fewest_changes: int = 16  # along the rim, between that value and others
    bias_fade: float = 1.5  # times the bias that clipping adds: the light over which it falls by a factor of e


_THRESHOLDS = _Thresholds()


def prepare(
    measured: np.ndarray,
    *,
    psf_pixel_size: float | Sequence[float] | None = None,
    image_pixel_size: float | Sequence[float] | None = None,
    pedestal: float | None = None,
    centre: bool = True,
    trim: bool = True,
) -> np.ndarray:
    """Remove a measured PSF's pedestal, centre it, resample it to the image's pixels, trim it and normalise it.

    Parameters
    ----------
    measured : array
        One point source, with 1 to 3 axes. Several draw a warning; `estimate` combines those.
    psf_pixel_size, image_pixel_size : float or sequence of float, optional
        In one unit, for all axes or for each. Give both to resample; light is kept.
    pedestal : float, optional
        The background level. By default it is the median of the array's rim.
    centre : bool
        Move the centre of mass of the bright core to index ``n // 2``, to a fraction of a pixel.
    trim : bool
        Drop the outskirts that hold only noise, or less than 0.1% of the light.

    Examples
    --------
    >>> from gpudeconv.psf import gaussian
    >>> star = 100 + 5000 * np.pad(gaussian(4), ((0, 20), (9, 3)))
    >>> prepare(star, psf_pixel_size=0.3, image_pixel_size=0.6).shape
    (15, 15)
    """
    from scipy import ndimage

    psf = np.asarray(measured)
    check_psf(psf, suspicious=False)
    pixel_widths = _pixel_widths(psf_pixel_size, image_pixel_size, psf.ndim)

    psf = psf.astype(np.float64)
    edge = rim(psf)
    psf = psf - (np.median(edge) if pedestal is None else pedestal)
    if not psf.max() > 0:
        raise UsageError("no light is left in the PSF once its pedestal is removed; pass pedestal=0 if it has none")
    if _is_clipped_noise(edge):
        # Half of the noise is gone, so its scatter reads low, and its mean is above the pedestal.
        noise = np.sqrt(2 * np.mean((edge - edge.min()) ** 2))
        bias = rim(psf).mean()
    else:
        noise = _MAD_TO_DEVIATION * np.median(abs(np.diff(edge))) / 2**0.5 if edge.size > 1 else 0.0
        bias = 0.0

    smooth = ndimage.gaussian_filter(psf - bias, _THRESHOLDS.smoothing, mode="constant")
    sources = _count_sources(smooth)
    if sources > 1:
        warn(
            PsfWarning(
                f"the PSF holds {sources} or more separate sources. If it is a field of beads or stars, crop one, or "
                "combine them with gpudeconv.psf.estimate or 'gpudeconv psf --from'"
            )
        )
    if bias:  # clipping has added to the light only where the source is faint
        psf = psf - bias * np.exp(-smooth.clip(0) / (_THRESHOLDS.bias_fade * bias))
    if trim:
        psf = _source_alone(psf, smooth, noise)

    if centre:
        origin = ndimage.center_of_mass(np.clip(psf - _THRESHOLDS.core * psf.max(), 0, None))
    else:
        origin = np.array(psf.shape) // 2
    psf = np.clip(_resampled_about(psf, origin, pixel_widths), 0, None)
    if trim:
        psf = psf[support(psf, _THRESHOLDS.trimmed_light / psf.ndim)]
    return normalised(psf)


def _pixel_widths(
    psf_pixel_size: float | Sequence[float] | None, image_pixel_size: float | Sequence[float] | None, rank: int
) -> np.ndarray:
    """The width of the image's pixels along each axis, in the measured PSF's pixels."""
    if psf_pixel_size is None and image_pixel_size is None:
        return np.ones(rank)
    if psf_pixel_size is None or image_pixel_size is None:
        raise UsageError("to resample, give both psf_pixel_size and image_pixel_size")
    image_sizes = per_axis("image_pixel_size", image_pixel_size, rank)
    psf_sizes = per_axis("psf_pixel_size", psf_pixel_size, rank)
    return np.divide(image_sizes, psf_sizes)


def _is_clipped_noise(edge: np.ndarray) -> bool:
    """Whether many values are at the least one, scattered among the others."""
    is_least = edge == edge.min()
    share = is_least.mean()
    changes = np.count_nonzero(np.diff(is_least))
    half_of_chance = share * (1 - share) * edge.size  # values in a random order would change twice as often
    return bool(share > _THRESHOLDS.clipped_share and changes > max(_THRESHOLDS.fewest_changes, half_of_chance))


def _count_sources(smooth: np.ndarray) -> int:
    """Count the peak, and the bright islands that lie well beyond its size from it."""
    from scipy import ndimage

    if not smooth.max() > 0:
        return 0
    islands, _ = ndimage.label(smooth > _THRESHOLDS.bright * smooth.max())
    boxes = ndimage.find_objects(islands)
    middles = np.array([[(part.start + part.stop) / 2 for part in box] for box in boxes])
    peak = islands.flat[smooth.argmax()] - 1
    peak_sides = np.array([part.stop - part.start for part in boxes[peak]])
    is_separate = (abs(middles - middles[peak]) > _THRESHOLDS.separate * peak_sides).any(1)
    return 1 + int(is_separate.sum())


def _source_alone(psf: np.ndarray, smooth: np.ndarray, noise: float) -> np.ndarray:
    """Keep only the light that stands above the noise when it is smoothed, and joins up with the peak."""
    from scipy import ndimage

    pixels_averaged = 2 * np.sqrt(np.pi) * _THRESHOLDS.smoothing  # by the Gaussian, along each axis
    regions, _ = ndimage.label(smooth > _THRESHOLDS.significant * noise / pixels_averaged ** (psf.ndim / 2))
    peak_region = regions.flat[smooth.argmax()]
    if not peak_region:  # not even the peak stands out
        return psf
    return psf * ndimage.binary_dilation(regions == peak_region, iterations=_THRESHOLDS.margin)


def _resampled_about(psf: np.ndarray, origin: np.ndarray, pixel_widths: np.ndarray) -> np.ndarray:
    """All of a PSF in pixels of those widths, in an array of odd sides whose middle is at `origin`."""
    for axis, (middle, width) in enumerate(zip(origin, pixel_widths)):
        to_further_end = max(middle, psf.shape[axis] - 1 - middle) + 0.5
        reach = round(to_further_end / width - 0.5, 6)  # so that an error of rounding adds no pixel
        (side,) = shape_of(None, [reach])
        psf = resampled(psf, axis, middle, width, side)
    return psf
