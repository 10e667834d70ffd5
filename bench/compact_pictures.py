"""The manual's pictures of a sky and a stack: ``python -m bench.compact_pictures NUCLEI.tif``.

The file is the nuclei channel of scikit-image's `cells3d`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from scipy import signal
from skimage import data

import gpudeconv as gd

TITLES = "observed", "Richardson-Lucy, 30 steps", "gpudeconv", "original"


def compared(truth, psf, frame, sky):
    """Under photon noise."""
    observed = np.float32(np.random.default_rng(0).poisson(signal.fftconvolve(truth, psf, "same")[frame].clip(0) + sky))
    lucy = gd.deconvolve(observed, psf, "richardson_lucy", iterations=30, tol=0)
    return [image - sky for image in (observed, lucy, gd.deconvolve(observed, psf), truth[frame] + sky)]


def save(name, images, low, high):
    height = 3 * images[0].shape[0] / images[0].shape[1] + 0.4
    figure, axes = plt.subplots(1, 4, figsize=(12, height), layout="constrained")
    for own, image, title in zip(axes, images, TITLES):
        own.imshow(image, "gray", vmin=low, vmax=high)
        own.set_title(title)
        own.axis("off")
    figure.savefig(f"docs/{name}.jpg", dpi=90, pil_kwargs={"quality": 88})


def main(nuclei):
    field = 2e4 * (data.hubble_deep_field()[260:540, 360:640].mean(-1) / 255) ** 2.2
    skies = compared(field - np.median(field), gd.psf.moffat(4, 3), np.s_[20:-20, 20:-20], 1000)
    save("sky", [np.arcsinh(image / 60) for image in skies], -1, 6)

    cells = np.float64(tifffile.imread(nuclei)[6:54, 40:200, 40:200])
    cells = (cells - np.percentile(cells, 5)).clip(0) / np.percentile(cells, 99.9) * 2000
    psf = gd.psf.widefield(1.0, 460, 260, 290, (95, 79, 79), refractive_index=1.515)
    stacks = compared(cells, psf, np.s_[:, 16:-16, 16:-16], 10)
    views = (np.vstack([own[26], np.full((2, 128), np.nan), own[:, 96]]) for own in stacks)
    save("stack", [own / np.nanpercentile(own, 99) for own in views], 0, 1.2)


if __name__ == "__main__":
    main(sys.argv[1])
