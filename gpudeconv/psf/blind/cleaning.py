"""Turn the noisy image of a point, or of a bead, into a PSF."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...arrays.types import Array, Shape
from ...backends.numpy_backend import NumpyBackend
from ...backends.terms import LEAST_COUNT, Counts, fast_length
from ...model.blur import UniformBlur, frequencies
from ...model.lucy import LucyIteration
from ...model.psfs import resized


class _Denoising(NamedTuple):
    """What counts as a point's light, and what as noise. All are set by hand."""

    scales: tuple[float, ...] = (1.0, 2.0, 4.0)  # pixels: the deviations of the Gaussian smoothings
    impulse_side: int = 25  # pixels, of the array in which a smoothing's effect on noise is measured
    noise_margin: float = 2.0  # detail is dropped where its power is under this multiple of the noise's
    significant: float = 3.0  # deviations of a smoothed pixel, above which it is lit
    pedestal: float = 0.08  # the doubt in the background's level, in deviations of the noise


_DENOISING = _Denoising()

_BEAD_STEPS = 20  # set by hand
_BEAD_BACKGROUND = 1e-3  # of the peak, added to both image and model so that dark pixels stay calm; set by hand
_PEAK_COUNTS = 1e12  # the image's peak during the run, beside which `LEAST_COUNT` is far below rounding


def denoised(psf: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The image of a point without its noise, whose deviation is `noise`.

    Each scale's detail is kept where it stands above the noise, so faint wings come out smooth and keep their light.
    Light that does not join up with the peak is not the point's, and is dropped.
    """
    impulse = resized(np.ones((1,) * psf.ndim), (_DENOISING.impulse_side,) * psf.ndim)
    kept_detail = np.zeros(psf.shape)
    lit = psf == psf.max()
    finer = psf
    finer_kernel = impulse
    for scale in _DENOISING.scales:
        coarser = _smoothed(psf, scale)
        coarser_kernel = _smoothed(impulse, scale)
        detail = finer - coarser
        noise_power = _DENOISING.noise_margin * noise**2 * np.sum((finer_kernel - coarser_kernel) ** 2)
        kept_detail += detail * np.clip(1 - noise_power / (_smoothed(detail**2, scale) + 1e-300), 0, 1)
        lit |= _is_lit(coarser, coarser_kernel, noise)
        finer = coarser
        finer_kernel = coarser_kernel
    regions, _ = ndimage.label(lit)
    joins_peak = regions == regions.flat[psf.argmax()]
    return (kept_detail + finer).clip(0) * joins_peak


def _smoothed(values: np.ndarray, deviation: float) -> np.ndarray:
    return ndimage.gaussian_filter(values, deviation, mode="nearest")


def _is_lit(smoothed: np.ndarray, kernel: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Where an image that was smoothed by `kernel` stands clearly above zero."""
    smoothed_noise = noise * np.sqrt(np.sum(kernel**2))
    # Faint galaxies are not smoothed away as noise is. They show in how far the point's image falls below zero.
    clutter = np.sqrt(2 * np.mean(smoothed.clip(None, 0) ** 2))
    return smoothed > _DENOISING.significant * np.maximum(smoothed_noise, clutter) + _DENOISING.pedestal * noise


class _BeadBlur(UniformBlur):
    """The blur by a sphere. Its negative values are only the ringing of a band limit, so its light is cut off at 0."""

    def forward(self, scene: Array, rows: int | None = None) -> Array:
        return self.backend.xp.clip(super().forward(scene, rows), 0, None)

    @property
    def negative_part(self) -> None:
        return None


def without_bead(psf: np.ndarray, diameters: np.ndarray) -> np.ndarray:
    """Undo the blur of a filled sphere by Richardson-Lucy. Its diameter is given in each axis's pixels."""
    backend = NumpyBackend(np.float32)
    shape = tuple(fast_length(n + int(diameter) + 2) for n, diameter in zip(psf.shape, diameters))
    sphere = _sphere(shape, diameters)
    blur = _BeadBlur(backend, backend.asarray(sphere), sphere, shape)

    one_count = float(psf.max()) / _PEAK_COUNTS
    image = resized(psf, shape)[None] / one_count
    background = _BEAD_BACKGROUND * _PEAK_COUNTS
    ones = backend.asarray(np.ones(image.shape))
    counts = Counts(backend.asarray(image + background), ones, shape[0], None, background, ones)

    lucy = LucyIteration(blur, counts)
    start = backend.asarray(image.clip(LEAST_COUNT))
    state = [start, start]
    for _ in range(_BEAD_STEPS):
        lucy.step(state, momentum=0.0)
    estimate, _ = state
    return resized(estimate[0], psf.shape) * one_count * (psf > 0)


def _sphere(shape: Shape, diameters: np.ndarray) -> np.ndarray:
    """A filled sphere as a band-limited PSF on a periodic grid, made from its transfer function."""
    squared_cycles = sum((f * diameter) ** 2 for f, diameter in zip(frequencies(shape), diameters))
    phase = np.pi * np.sqrt(squared_cycles) + 1e-3  # the offset avoids 0 / 0 at the mean
    transfer = 3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3
    return fft.fftshift(fft.irfftn(transfer, shape))
