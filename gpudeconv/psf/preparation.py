"""Turn the image of a star or a bead into a PSF."""

from collections.abc import Sequence

import numpy as np

from ..errors import PsfWarning, UsageError, warn
from ..model.psfs import check_psf, normalised, resampled, rim, support
from .models import per_axis, shape_of

_TRIMMED_LIGHT = 1e-3
_BRIGHT = 0.3  # of the peak; no ring of a PSF reaches it
_MAD_TO_DEVIATION = 1.4826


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
    if (psf_pixel_size is None) != (image_pixel_size is None):
        raise UsageError("to resample, give both psf_pixel_size and image_pixel_size")
    wanted = per_axis("image_pixel_size", 1.0 if image_pixel_size is None else image_pixel_size, psf.ndim)
    widths = np.divide(wanted, per_axis("psf_pixel_size", 1.0 if psf_pixel_size is None else psf_pixel_size, psf.ndim))
    edge = rim(psf := psf.astype(np.float64))
    noise = _MAD_TO_DEVIATION * np.median(abs(np.diff(edge))) / 2**0.5 if edge.size > 1 else 0.0
    psf, bias = psf - (np.median(edge) if pedestal is None else pedestal), 0.0
    if _is_clipped_noise(edge):  # half of it is gone, so its scatter reads low, and its mean is above the pedestal
        noise, bias = np.sqrt(2 * np.mean((edge - edge.min()) ** 2)), rim(psf).mean()
    if not psf.max() > 0:
        raise UsageError("no light is left in the PSF once its pedestal is removed; pass pedestal=0 if it has none")
    # Smoothing lifts faint wings above the noise, and only the light that joins up with the peak is the source's.
    smooth = ndimage.gaussian_filter(psf - bias, 1.5, mode="constant")
    if smooth.max() > 0 and (count := _sources_in(smooth)) > 1:
        warn(
            PsfWarning(
                f"the PSF holds {count} or more separate sources. If it is a field of beads or stars, crop one, or "
                "combine them with gpudeconv.psf.estimate or 'gpudeconv psf --from'"
            )
        )
    regions, _ = ndimage.label(smooth > 2 * noise / (2 * np.sqrt(np.pi) * 1.5) ** (psf.ndim / 2))
    if bias:  # where the source is faint, clipping has added to it
        psf = psf - bias * np.exp(-smooth.clip(0) / (1.5 * bias))
    if trim and (source := regions.flat[smooth.argmax()]):
        psf = psf * ndimage.binary_dilation(regions == source, iterations=2)
    core = np.clip(psf - 0.1 * psf.max(), 0, None)
    origin = ndimage.center_of_mass(core) if centre else np.array(psf.shape) // 2
    for axis, (middle, width) in enumerate(zip(origin, widths)):
        (count,) = shape_of(None, [round((max(middle, psf.shape[axis] - 1 - middle) + 0.5) / width - 0.5, 6)])
        psf = resampled(psf, axis, middle, width, count)
    psf = np.clip(psf, 0, None)
    return normalised(psf[support(psf, _TRIMMED_LIGHT / psf.ndim)] if trim else psf)


def _is_clipped_noise(edge: np.ndarray) -> bool:
    """Whether many values are at the least one, scattered among the others."""
    floored = edge == edge.min()
    share, changes = floored.mean(), np.count_nonzero(np.diff(floored))
    return bool(share > 0.3 and changes > max(16, share * (1 - share) * edge.size))


def _sources_in(smooth: np.ndarray) -> int:
    """The peak, and the bright islands that lie several times its own size away."""
    from scipy import ndimage

    labels, _ = ndimage.label(smooth > _BRIGHT * smooth.max())
    boxes = np.array([[(part.start, part.stop) for part in box] for box in ndimage.find_objects(labels)])
    own = boxes[labels.flat[smooth.argmax()] - 1]
    return 1 + int(np.sum((abs(boxes.mean(2) - own.mean(1)) > 1.5 * np.ptp(own, axis=1)).any(1)))
