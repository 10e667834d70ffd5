"""Generated observations for timing, beside the aerial photograph of `gpudeconv bench`."""

import numpy as np
from scipy import ndimage, signal

import gpudeconv as gd


def stack(shape=(64, 256, 256)):
    """Textured nuclei under a widefield microscope, in photon counts."""
    random = np.random.default_rng(0)
    blobs, texture = (ndimage.gaussian_filter(random.normal(size=shape), width) for width in (6, 1.5))
    specimen = (blobs > blobs.std()) * np.exp(0.3 * texture / texture.std())
    psf = gd.psf.widefield(1.4, 520, 80, 200, (31, 49, 49))
    return np.float32(random.poisson(300 * signal.fftconvolve(specimen, psf, "same").clip(0) + 2) + 100), psf
