"""Print the limits by which `auto` recognises a scene: ``python -m fitting.fit_scene_rules stars|specimens``."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from scipy import signal

from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.estimation.scene import peak_statistics, peakedness
from gpudeconv.methods.auto import specimens

from .fit_blends import about_to_blend
from .observations import random_psf
from .scenes import dead_leaves, log_uniform, photographs
from .skies import sky_case
from .specimens import photon_case

LONG_RUN_COST = 0.5  # in dB


def stars(rng):
    """Taking a photograph for stars is counted as ten times the mistake of the reverse."""
    natural = [dead_leaves(rng, (192, 192)) for _ in range(30)] + photographs([])
    natural = [scene / scene.std() * log_uniform(rng, 4, 130) * rng.choice([-1, 1]) for scene in natural * 5]
    psfs = (np.fft.fftshift(random_psf(rng, 2))[20:-20, 20:-20] for _ in natural)
    blurred = [signal.fftconvolve(scene, psf, "valid") for scene, psf in zip(natural, psfs)]
    images = [x + rng.normal(size=x.shape) for x in blurred], [sky_case(seed).observed for seed in range(300)]
    scores = [
        np.array(
            [
                peakedness(*peak_statistics(NumpyBackend(float), np.float64(image[None, None]), None))[0][0]
                for image in kind
            ]
        )
        for kind in images
    ]
    limits = np.arange(0, 5, 0.1)
    best = limits[np.argmin([10 * np.mean(scores[0] > limit) + np.mean(scores[1] <= limit) for limit in limits])]
    print(
        f"STARRY = {best:.1f}: {np.mean(scores[0] > best):.1%} of photographs, {np.mean(scores[1] > best):.0%} of skies"
    )


def trial(seed):
    """One generated stack's signs, and the ISNR of the candidate that is typical of each kind."""
    observed, psf, truth, gain = photon_case(seed, 3)
    problem, _, candidates, _, conditions = about_to_blend(specimens, observed, psf, gain=gain, scene="sparse")
    runs = (problem.unit * run[problem.grid.inside] + problem.calibration.camera.floor for run in candidates[:3])
    errors = [np.mean((image - truth) ** 2) for image in (observed, *runs)]
    return *np.exp(np.hstack(conditions[:2])), *10 * np.log10(errors[0] / np.array(errors[1:]))


def specimen_kinds(_, count=240):
    """The blend drops a run that went too far, so a long one is chosen wherever it gains more than its time costs."""
    with ProcessPoolExecutor() as pool:
        fill, roughness, long, short, flat = np.array(list(pool.map(trial, range(count)))).T
    fills, worth = np.arange(0.04, 0.8, 0.02).round(2), np.maximum(long - np.maximum(short, flat), 0) - LONG_RUN_COST
    pairs = list(product(fills, np.geomspace(0.02, 1, 18).round(3)))
    smooth = max(pairs, key=lambda x: (flat - short)[(fill > x[0]) & (roughness < x[1])].sum())
    dense = (fill > smooth[0]) & (roughness < smooth[1])
    limits = max(pairs, key=lambda x: worth[~dense & (fill < x[0]) & (roughness > x[1])].sum()) + smooth
    sparse = ~dense & (fill < limits[0]) & (roughness > limits[1])
    print("SPARSE_FILL, SPARSE_ROUGHNESS, DENSE_FILL, DENSE_ROUGHNESS = {}, {}, {}, {}".format(*limits))
    print(f"{sparse.mean():.0%} of the stacks are sparse, and {dense.mean():.0%} dense")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"stars": stars, "specimens": specimen_kinds}[sys.argv[1]](np.random.default_rng(0))
