"""Print the limits by which `auto` recognises a scene: ``python -m fitting.fit_scene_rules stars|specimens``."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from types import SimpleNamespace
from unittest import mock

import numpy as np
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.methods import specimens
from gpudeconv.observation.light import peakedness

from .observations import random_psf
from .scenes import dead_leaves, log_uniform, photographs, power_law_field

SPARSE = SimpleNamespace(kind="sparse")


def star_field(rng):
    points = (rng.random((256, 256)) < log_uniform(rng, 3e-4, 1e-2)) * 10 ** rng.uniform(
        1, rng.uniform(2.5, 4.5), (256, 256)
    )
    return ndimage.gaussian_filter(points, 0.5) + log_uniform(rng, 0.1, 10) * power_law_field(rng, (256, 256), 3.5)


def stars(rng):
    """Taking a photograph for stars is counted as ten times the mistake of the reverse."""
    natural = [dead_leaves(rng, (192, 192)) for _ in range(30)] + photographs(None)
    natural = [scene / scene.std() * log_uniform(rng, 4, 130) * rng.choice([-1, 1]) for scene in natural * 5]
    scores = []
    for scenes in (natural, [star_field(rng) for _ in range(150)]):
        blurred = (
            signal.fftconvolve(scene, np.fft.fftshift(random_psf(rng, 2))[20:-20, 20:-20], "valid") for scene in scenes
        )
        scores.append(np.array([peakedness((image + rng.normal(size=image.shape))[None])[0] for image in blurred]))
    limits = np.arange(0, 5, 0.1)
    best = limits[np.argmin([10 * np.mean(scores[0] > limit) + np.mean(scores[1] <= limit) for limit in limits])]
    print(
        f"STARRY = {best:.1f}: {np.mean(scores[0] > best):.1%} of photographs, {np.mean(scores[1] > best):.0%} of skies"
    )


def specimen(rng, shape):
    """Any mixture of spots, filaments, nuclei and haze."""
    spots = (rng.random(shape) < log_uniform(rng, 1e-4, 3e-3)) * rng.lognormal(0, 0.5, shape)
    filaments, nuclei, voxels = np.zeros(shape), np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(rng.integers(3, 25)):
        heading = rng.normal(size=3) + np.cumsum(rng.normal(0, 0.05, (200, 3)), 0)
        path = rng.uniform(0, shape) + np.cumsum(0.4 * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0)
        np.add.at(filaments, tuple(path.astype(int).T % np.array(shape)[:, None]), 0.3)
    for _ in range(rng.integers(2, 40)):
        nuclei[(((voxels - rng.uniform(0, shape)) / rng.uniform(4, 12, 3)) ** 2).sum(-1) < 1] = rng.uniform(0.4, 1)
    parts = [
        spots * 10,
        filaments * 3,
        nuclei * np.exp(0.3 * power_law_field(rng, shape, 3)),
        0.1 * np.exp(power_law_field(rng, shape, 5)),
    ]
    chosen = rng.random(4) < np.multiply((0.4, 0.4, 0.4, 0.2), rng.integers(2))
    chosen[rng.integers(3)] |= not chosen[:3].any()
    return ndimage.gaussian_filter(
        sum(part * log_uniform(rng, 0.2, 2) for part, used in zip(parts, chosen) if used), rng.uniform(0.5, 1)
    )


def trial(seed):
    """One generated stack's signs, and its ISNR as each kind. Half are alone in the frame, and half go on past it."""
    rng, signs, signs_of = np.random.default_rng(seed), [], specimens.signs_of
    pixel, na = log_uniform(rng, 0.05, 0.35), rng.uniform(1.1, 1.4)
    psf = gd.psf.widefield(na, 0.5, pixel, pixel * rng.uniform(0.7, 2.5), (24, 48, 48))
    truth, frame = specimen(rng, (40, 72, 72)), np.s_[8:-8, 12:-12, 12:-12]
    if seed % 2:
        truth *= np.pad(np.ones((16, 36, 36)), [(12, 12), (18, 18), (18, 18)]) + 1e-9
    blurred = ndimage.shift(signal.fftconvolve(truth, psf, "same"), -1, order=0)[frame].clip(0)
    scale, ground = log_uniform(rng, 30, 5000) / blurred.max(), log_uniform(rng, 0.5, 5)
    observed, truth = rng.poisson(scale * blurred + ground).astype(np.float32), scale * truth[frame] + ground
    with mock.patch.object(specimens, "signs_of", lambda *given: signs.append(signs_of(*given)) or SPARSE):
        results = [gd.deconvolve(observed, psf, gain=1.0, scene=scene) for scene in (None, "mixed", "dense")]
    errors = np.mean((np.array([observed, *results]) - truth) ** 2, (1, 2, 3))
    return *signs[0], *10 * np.log10(errors[0] / errors[1:])


def specimen_kinds(_, count=64):
    with ProcessPoolExecutor() as pool:
        table = np.array(list(pool.map(trial, range(count))))
    print(table[table[:, 0].argsort()].round(3))
    (fill, gain, roughness), scores, fills = table.T[:3], table.T[3:], np.arange(0.04, 0.7, 0.02).round(2)

    def chosen(limits):
        sparse, dense = (fill < limits[0]) & (gain > limits[1]), (fill > limits[2]) & (roughness < limits[3])
        return np.choose(np.where(dense, 2, ~sparse), scores)

    # One ruined stack matters more than several that fall a little short, so the shortfall is squared.
    candidates = product(fills, (-1, 0, 0.003, 0.01, 0.03), fills, np.geomspace(0.02, 1, 18).round(3))
    best = min(candidates, key=lambda limits: np.mean((scores.max(0) - chosen(limits)) ** 2))
    print("SPARSE_FILL, SPARSE_GAIN, DENSE_FILL, DENSE_ROUGHNESS = {}, {}, {}, {}".format(*best))
    print(f"mean ISNR {chosen(best).mean():.2f} dB, of {scores.max(0).mean():.2f}; each kind alone {scores.mean(1)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    np.set_printoptions(suppress=True)
    {"stars": stars, "specimens": specimen_kinds}[sys.argv[1]](np.random.default_rng(0))
