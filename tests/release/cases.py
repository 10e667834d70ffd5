"""Small cases for every method and prior. They use the public interface alone, so that any version can run them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import gpudeconv as gd

from ..scenes import LOPSIDED, observe

GAUSSIAN = gd.psf.gaussian(1.3, 9)
METHODS = ("auto", "em", "boa", "forward", "cowpath", "igmm", "wiener", "richardson_lucy")
VARIANTS = {
    "auto nonnegative": {"nonnegative": True, "strength": 2},
    "em laplace": {"method": "em", "prior": "laplace", "wavelet": "db2"},
    "em orthogonal": {"method": "em", "transform": "orthogonal", "wavelet": "sym4", "levels": 2},
    "boa laplace": {"method": "boa", "prior": "laplace", "update_noise": True},
    "boa gaussian": {"method": "boa", "prior": "gaussian"},
    "boa concave": {"method": "boa", "p": 0.7},
    "boa convex": {"method": "boa", "p": 1.5, "accelerate": False},
    "forward by scale": {"method": "forward", "per_scale": True, "fourier": "wiener"},
    "forward mirror": {"method": "forward", "basis": "mirror", "fourier": "tikhonov", "shrinkage": "hard"},
    "cowpath jeffreys": {"method": "cowpath", "prior": "jeffreys"},
    "cowpath concave": {"method": "cowpath", "prior": "generalised_gaussian"},
    "cowpath half-quadratic": {"method": "cowpath", "pilot": "half_quadratic"},
    "igmm counted": {"method": "igmm", "large_share": 0.05, "spins": 2},
    "richardson_lucy floored": {"method": "richardson_lucy", "background": 3.0},
    "wiener median": {"method": "wiener", "noise_std": "mad"},
}


class Case(NamedTuple):
    observed: np.ndarray
    truth: np.ndarray
    psf: np.ndarray
    options: dict

    def run(self):
        return gd.Deconvolver(self.psf, backend="numba", **self.options).run(self.observed)


def photograph(shape, psf=GAUSSIAN, **options):
    return Case(*observe(shape, psf, 2, options.get("boundary", "open")), psf, options)


def spots(shape, **options):
    random, psf = np.random.default_rng(1), gd.psf.gaussian(1.5, 9, ndim=len(shape))
    truth = 50 + ndimage.gaussian_filter(3e4 * (random.random(shape) < 2e-3) * random.random(shape), 0.7)
    return Case(np.float32(random.poisson(ndimage.convolve(truth, psf))), truth, psf, options)


def damaged():
    case = photograph((160, 168))
    return case._replace(options={"mask": np.random.default_rng(2).random(case.truth.shape) < 0.03})


def clipped():
    case = photograph((160, 168))
    return case._replace(observed=case.observed.clip(None, 205))


def coloured():
    grey = photograph((168, 176)).truth
    truth = grey[..., None] * [1, 0.8, 0.6] + np.linspace(0, 30, 176)[:, None] * [1, -1, 0.5]
    blurred = signal.fftconvolve(truth, GAUSSIAN[..., None], "valid")
    observed = np.float32(blurred + np.random.default_rng(3).normal(0, 2, blurred.shape))
    return Case(observed, truth[4:-4, 4:-4], GAUSSIAN, {"channel_axis": -1})


CASES = {
    **{name: lambda name=name: photograph((160, 168), method=name) for name in METHODS},
    **{name: lambda own=own: photograph((64, 80), boundary="periodic", **own) for name, own in VARIANTS.items()},
    **{kind: lambda kind=kind: spots((160, 168), scene=kind) for kind in ("stars", "sparse", "mixed", "dense")},
    "stack": lambda: spots((16, 32, 32), gain=1.0),
    "signal": lambda: photograph((2000,), gd.psf.gaussian(2, ndim=1)),
    "volume": lambda: photograph((16, 24, 24), gd.psf.gaussian(1, 5, ndim=3), boundary="periodic"),
    "reflected": lambda: photograph((60, 50), boundary="reflect"),
    "wide": lambda: photograph((300, 500), LOPSIDED),
    "tiled": lambda: photograph((300, 290), tile=160),
    "damaged": damaged,
    "clipped": clipped,
    "coloured": coloured,
}
