"""Generated observations for timing, of the kinds that people restore. Each takes a shape, so that it can be scaled."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.cli.throughput import aerial_case
from gpudeconv.model.tone import Tone

_SRGB = Tone.of("srgb", np.ones(1, bool), np.full(1, 255.0))


class Job(NamedTuple):
    """The arguments of a call of `deconvolve`."""

    image: np.ndarray
    psf: Any
    options: dict[str, Any] = {}  # noqa: RUF012

    def run(self) -> np.ndarray:
        return gd.deconvolve(self.image, self.psf, **self.options)


def photograph(shape):
    """Clean, grey and linear."""
    image, psf, _ = aerial_case(shape)
    return Job(image, psf)


def with_hot_pixels(shape):
    """One pixel in 10,000 is hot."""
    image, psf, _ = aerial_case(shape)
    image[np.random.default_rng(0).random(shape) < 1e-4] = 900
    return Job(image, psf)


def camera_picture(shape, exposure=1.0):
    """In 8-bit sRGB colour. An `exposure` above 1 clips its highlights."""
    _, psf, scene = aerial_case(shape)
    tints = np.array([1.0, 0.9, 0.75])[:, None, None]
    light = _SRGB.light(np, tints * np.stack([scene, np.roll(scene, 1, 0), np.roll(scene, 1, 1)]))
    blurred = ndimage.convolve(exposure * light, psf[None])
    encoded = _SRGB.encoded(np, np.random.default_rng(0).normal(blurred, 0.5))
    return Job(np.moveaxis(encoded.round().clip(0, 255).astype(np.uint8), 0, -1).copy(), psf, {"channel_axis": -1})


def _sources(shape, psf, share):
    """Points of many brightnesses in a share of the pixels, above a background, in photon counts."""
    random = np.random.default_rng(0)
    points = (random.random(shape) < share) * 10 ** random.uniform(2.5, 4.7, shape)
    return np.float32(random.poisson(200 + signal.fftconvolve(points, psf, "same").clip(0)))


def sky(shape):
    psf = gd.psf.moffat(3.5)
    return Job(_sources(shape, psf, 1e-3), psf)


def sky_under_a_field(shape):
    """The seeing grows by a third towards the corners."""
    psfs = [[gd.psf.moffat(3 + 0.5 * (y * y + x * x), size=25) for x in (-1, 0, 1)] for y in (-1, 0, 1)]
    field = gd.psf.Field(psfs, [np.linspace(0, length - 1, 3) for length in shape])
    return Job(_sources(shape, psfs[0][1], 1e-3), field)


def spectra(shape):
    """Each row is a spectrum of emission lines."""
    psf = gd.psf.gaussian((3.0,))
    return Job(_sources(shape, psf[None], 1e-2), psf)


def stack(shape):
    """Textured nuclei under a widefield microscope, in photon counts. The PSF reaches through all the slices."""
    random = np.random.default_rng(0)
    blobs, texture = (ndimage.gaussian_filter(random.normal(size=shape), width) for width in (6, 1.5))
    specimen = (blobs > blobs.std()) * np.exp(0.3 * texture / texture.std())
    psf = gd.psf.widefield(1.4, 520, 80, 200, (2 * shape[0] - 1, 63, 63))
    return Job(np.float32(random.poisson(300 * signal.fftconvolve(specimen, psf, "same").clip(0) + 2) + 100), psf)
