"""Sample data, made on the spot."""

from typing import Any

import numpy as np
import pywt
from scipy import ndimage, signal

from .. import psf


def photograph() -> list[tuple[Any, ...]]:
    """A defocused photograph. The sharp one is Lav Varshney's, under CC0."""
    blurred = signal.fftconvolve(pywt.data.camera().astype(np.float32), psf.disk(4), "valid")
    noisy = blurred + np.random.default_rng(0).normal(size=blurred.shape)
    return [(noisy.astype(np.float32), {"name": "defocused"}, "image")]


def stack() -> list[tuple[Any, ...]]:
    """Generated filaments and spots, under an oil lens."""
    rng = np.random.default_rng(0)
    shape = 24, 128, 128
    scale = {"scale": (0.25, 0.1, 0.1)}
    first = ndimage.gaussian_filter(rng.normal(size=shape), (3, 8, 8))
    second = ndimage.gaussian_filter(rng.normal(size=shape), (3, 8, 8))
    filaments = np.hypot(first, second) < 0.12 * first.std()  # two smooth fields are both 0 along curves
    spots = rng.random(shape) < 1e-4
    specimen = 4000.0 * filaments + 4e4 * spots
    blur = psf.widefield(1.4, 520, 100, 250, (47, 95, 95))
    counts = rng.poisson(signal.fftconvolve(specimen, blur, "same").clip(0) + 5).astype(np.uint16)
    return [
        (blur, {"name": "widefield PSF", "visible": False, **scale}, "image"),
        (counts, {"name": "filaments", "colormap": "green", **scale}, "image"),
    ]
