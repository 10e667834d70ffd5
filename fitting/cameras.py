"""Photographs as a camera records them, with the noise that gpudeconv itself then estimates.

All odds and ranges were set by hand.
"""

from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import fft, ndimage

from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.estimation.calibration import Calibration, Request, calibrate
from gpudeconv.estimation.noise_shape import NoiseShape
from gpudeconv.estimation.periodogram import Analyser
from gpudeconv.estimation.sample import Sample
from gpudeconv.model.colour import OPPONENTS
from gpudeconv.model.observation import summarised
from gpudeconv.model.psfs import trimmed
from gpudeconv.model.tone import Tone

from .observations import CROP, Example
from .scenes import Random, log_uniform

SIDE = 160  # pixels, of an exposure
SRGB = Tone.of("srgb", np.array([True]), np.array([255.0]))
_LIGHT_WIDTH = 5.2  # pixels: the deviation of the local mean with which the noise grows
_LEAST_CONTRAST = 3  # of the brightness, for an exposure to be kept


class Exposure(NamedTuple):
    """One of a picture's opponent planes in units of its noise, and what was estimated for it."""

    layers: np.ndarray  # in half precision: the truth, the noise, the log of its variance, and each error's weight
    psf: np.ndarray
    contrast: float
    shape: NoiseShape

    def example(self, rng: Random) -> Example:
        """A random crop. It is blurred afresh, so that it is periodic, and keeps the noise that it had."""
        side = CROP[2]
        top, left = rng.integers(SIDE - side + 1, size=2)
        truth, noise, log_variance, weights = np.float32(self.layers[:, top : top + side, left : left + side])
        transfer = fft.rfftn(self.psf)
        observed = fft.irfftn(fft.rfftn(truth) * transfer, truth.shape) + noise
        return Example(truth, observed, transfer, self.contrast, self.shape, log_variance, weights / weights.mean())


def exposures(rng: Random, picture: np.ndarray, psf: np.ndarray) -> list[Exposure]:
    """The brightness of a part of an 8-bit colour picture, and sometimes a colour difference.

    Three in four are blurred in light and then encoded as sRGB. The others are blurred as they stand.
    """
    top = rng.integers(picture.shape[1] - SIDE + 1)
    left = rng.integers(picture.shape[2] - SIDE + 1)
    truth = 1.0 * np.rot90(picture[:, top : top + SIDE, left : left + SIDE], rng.integers(4), (1, 2))
    in_light = rng.random() < 0.75
    truth = SRGB.light(np, truth) * rng.uniform(0.4, 0.97) if in_light else 8 + 0.93 * truth
    centred_psf = fft.fftshift(psf)
    transfer = fft.rfftn(fft.ifftshift(np.pad(centred_psf, (SIDE - len(psf)) // 2)))
    blurred = fft.irfft2(fft.rfft2(truth) * transfer)
    recorded = _recorded(rng, blurred, in_light)

    # An error counts as it would show once it is encoded.
    slope = SRGB.slope(np, SRGB.encoded(np, (truth + blurred) / 2 + 1)) if in_light else np.ones(truth.shape)
    weights = (slope**-2).mean(0)

    truth = np.tensordot(OPPONENTS, truth, 1)
    recorded = np.tensordot(OPPONENTS, recorded, 1)
    noise = recorded - np.tensordot(OPPONENTS, blurred, 1)
    calibration = _calibration_of(recorded, centred_psf)
    brightness = ndimage.gaussian_filter(recorded[0], _LIGHT_WIDTH, mode="wrap")
    log_variance = np.log(calibration.noise_shape.at(brightness.reshape(1, -1))[0]).reshape(SIDE, SIDE)

    difference = rng.integers(1, 3)
    planes = [0, difference] if rng.random() < 0.3 else [0]
    kept = []
    for plane in planes:
        noise_std = calibration.noise_std[plane]
        if noise_std and calibration.contrast[0] > _LEAST_CONTRAST:
            centred = truth[plane] - truth[plane].mean()
            layers = np.float16([centred / noise_std, noise[plane] / noise_std, log_variance, weights])
            shape = NoiseShape._make(by_plane[plane] for by_plane in calibration.noise_shape)
            kept.append(Exposure(layers, psf, calibration.contrast[plane], shape))
    return kept


def _calibration_of(opponents: np.ndarray, centred_psf: np.ndarray) -> Calibration:
    """What the package measures of a photograph's brightness and colour differences."""
    backend = NumpyBackend(np.float32)
    sample = Sample.of(backend, summarised(backend, np.float32(opponents), None))
    analyser = Analyser(backend, trimmed(centred_psf), (SIDE, SIDE))
    return calibrate(backend, [analyser], sample, Request("fit"), Tone.linear(3), joined=True)


def _recorded(rng: Random, blurred: np.ndarray, in_light: bool) -> np.ndarray:
    """Red, green and blue planes with noise, rounded to 8 bits, and perhaps demosaiced, resampled or compressed."""
    photons_per_level = log_uniform(rng, 300, 20000) / 255
    noise = rng.normal(size=blurred.shape)
    if in_light:
        read_noise = rng.uniform(1, 6)
        noise *= np.sqrt(blurred.clip(0) * photons_per_level + read_noise**2) / photons_per_level
    else:
        noise *= log_uniform(rng, 0.7, 10)

    kind = rng.random()
    is_plain = kind >= 0.35
    if is_plain:
        noisy = blurred + noise
    elif kind < 0.2:
        noisy = demosaiced(blurred + noise, rng)
    else:  # resampled, under a PSF that was measured afterwards
        width = rng.uniform(0.45, 1)
        noisy = blurred + ndimage.gaussian_filter(noise, (0, width, width), mode="wrap")

    encoded = SRGB.encoded(np, noisy) if in_light else noisy
    values = encoded.round().clip(0, 255).astype(np.uint8)
    # Noise that would otherwise be plain is always compressed, since the first fit has covered that.
    if rng.random() < (1 if is_plain and not in_light else 0.5):
        values = _through_jpeg(rng, values)
    return SRGB.light(np, 1.0 * values) if in_light else 1.0 * values


def _through_jpeg(rng: Random, planes: np.ndarray) -> np.ndarray:
    quality = int(rng.integers(60, 97))
    subsampling = "420" if rng.random() < 0.7 else "444"
    pixels = np.ascontiguousarray(np.moveaxis(planes, 0, -1))
    compressed = imagecodecs.jpeg8_encode(pixels, level=quality, subsampling=subsampling)
    return np.moveaxis(imagecodecs.jpeg8_decode(compressed), -1, 0)


def demosaiced(planes: np.ndarray, rng: Random) -> np.ndarray:
    """Sampled by a Bayer mosaic and interpolated: bilinearly, or with green's detail lent to the other colours."""
    red, green, blue = planes
    red_sites, green_sites, blue_sites = np.zeros(planes.shape)
    red_sites[::2, ::2] = 1
    green_sites[::2, 1::2] = 1
    green_sites[1::2, ::2] = 1
    blue_sites[1::2, 1::2] = 1
    square = np.outer([1, 2, 1], [1, 2, 1]) / 4
    cross = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4

    green = ndimage.convolve(green * green_sites, cross, mode="wrap")
    lent = green if rng.random() < 0.5 else 0
    red = lent + ndimage.convolve((red - lent) * red_sites, square, mode="wrap")
    blue = lent + ndimage.convolve((blue - lent) * blue_sites, square, mode="wrap")
    return np.array([red, green, blue])
