"""Print the tables of docs/methods.md: ``python -m bench.papers CAMERAMAN.png``, with the 256 × 256 image."""

import sys

import numpy as np
import pywt
from PIL import Image
from scipy import ndimage

import gpudeconv as gd
from tests.scenes import isnr, observe_scenario, standard_scenarios

ROWS = [
    ({"method": "em"}, "6.93, 4.88, 7.59, 2.94"),
    ({"method": "boa"}, "7.46, 5.24, 8.16, 2.84"),
    ({"method": "boa", "p": 0.7}, "7.39, 5.24, 7.98, –"),
    ({"method": "forward"}, "–, –, 7.3, –"),
    *(({"method": name}, "") for name in ("cowpath", "igmm", "wiener", "richardson_lucy", "auto")),
]
COWPATH_FORMS = [
    {"packets": "none"},
    {},
    {"pilot": "half_quadratic"},
    {"prior": "jeffreys"},
    {"prior": "generalised_gaussian"},
]


def label(options):
    return ", ".join(f"`{value}`" if name == "method" else f"`{name}={value!r}`" for name, value in options.items())


def cameraman_table(truth):
    print("| method | 1 | 2 | 3 | 4 | published |\n|---|---|---|---|---|---|")
    cases = [(psf, *observe_scenario(truth, psf, variance)) for psf, variance in standard_scenarios()]
    for options, published in ROWS:
        scores = [
            isnr(truth, y, gd.deconvolve(y, psf, noise_std=std, boundary="periodic", **options))
            for psf, y, std in cases
        ]
        print(f"| {label(options)} |", *(f"{score:.2f} |" for score in scores), f"{published} |")


def aerial_table():
    truth, psf = pywt.data.aero()[:256, :256].astype(float), gd.psf.gaussian(0.8)
    observed = ndimage.convolve(truth, psf) + np.random.default_rng(0).normal(0, 1.4, truth.shape)
    print("\n| form | SNR, dB |\n|---|---|")
    for options in ({"method": "wiener"}, *({"method": "cowpath", **form} for form in COWPATH_FORMS)):
        restored = gd.deconvolve(observed, psf, noise_std=1.4, boundary="reflect", **options)
        print(f"| {label(options)} | {10 * np.log10(truth.var() / np.mean((restored - truth) ** 2)):.2f} |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    cameraman_table(np.asarray(Image.open(sys.argv[1]).convert("L"), float))
    aerial_table()
