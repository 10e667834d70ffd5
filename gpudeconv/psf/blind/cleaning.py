"""From the noisy image of a point to a PSF."""

import numpy as np
from scipy import fft, ndimage

from ...backends.terms import fast_length
from ...model.blur import frequencies
from ...model.psfs import resized

_SCALES = 1.0, 2.0, 4.0  # deviations of the smoothings, in pixels
_SIGNIFICANT, _PEDESTAL = 3.0, 0.08  # deviations of a smoothed pixel; and the doubt in the level, over the noise
_BEAD_STEPS = 20


def denoised(psf: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each scale's detail is kept where it stands above the noise, so faint wings come out smooth and keep their light.

    What does not join up with the peak is not the point's.
    """
    impulse = resized(np.ones((1,) * psf.ndim), (25,) * psf.ndim)
    found, finer, spike, lit = np.zeros(psf.shape), psf, impulse, psf == psf.max()
    for scale in _SCALES:
        coarser, blob = (ndimage.gaussian_filter(own, scale, mode="nearest") for own in (psf, impulse))
        power = ndimage.gaussian_filter((finer - coarser) ** 2, scale, mode="nearest")
        found += (finer - coarser) * np.clip(1 - 2 * noise**2 * np.sum((spike - blob) ** 2) / (power + 1e-300), 0, 1)
        finer, spike = coarser, blob
        # Faint galaxies are not smoothed away as noise is. They show in how far the point's image falls below zero.
        clutter = np.sqrt(2 * np.mean(coarser.clip(None, 0) ** 2))
        lit |= coarser > _SIGNIFICANT * np.maximum(noise * np.sqrt(np.sum(blob**2)), clutter) + _PEDESTAL * noise
    regions = ndimage.label(lit)[0]
    return (found + finer).clip(0) * (regions == regions.flat[psf.argmax()])


def without_bead(psf: np.ndarray, diameters: np.ndarray) -> np.ndarray:
    """Undo the blur of a filled sphere by Richardson-Lucy. Its diameter is given in each axis's pixels."""
    shape = tuple(fast_length(n + int(own) + 2) for n, own in zip(psf.shape, diameters))
    x = np.pi * np.sqrt(sum((f * own) ** 2 for f, own in zip(frequencies(shape), diameters))) + 1e-3
    sphere, floor = (3 * (np.sin(x) - x * np.cos(x)) / x**3).astype(np.float32), 1e-3 * float(psf.max())

    def blurred(values: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(values) * sphere, shape)

    found = seen = resized(psf, shape).astype(np.float32)
    for _ in range(_BEAD_STEPS):
        found = found * blurred((seen + floor) / (blurred(found).clip(0) + floor)).clip(0)
    return resized(found, psf.shape)
