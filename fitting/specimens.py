"""Generated specimens and photographs under photon noise, with the faults that real microscopes add."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import gpudeconv as gd

from .observations import random_psf
from .scenes import Random, dead_leaves, log_uniform, photographs, power_law_field


class Case(NamedTuple):
    observed: np.ndarray
    psf: np.ndarray
    truth: np.ndarray
    gain: float | str | None


def _filaments(rng: Random, shape, most: int = 25) -> np.ndarray:
    filaments, bend = np.zeros(shape), rng.choice([0, 0.05])
    for _ in range(rng.integers(most // 8, most)):
        heading = rng.normal(size=len(shape)) + np.cumsum(rng.normal(0, bend, (200, len(shape))), 0)
        path = rng.uniform(0, shape) + np.cumsum(0.4 * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0)
        np.add.at(filaments, tuple(path.astype(int).T % np.array(shape)[:, None]), 0.3)
    return filaments


def _bodies(rng: Random, shape, count: int, size: float, wall: float = np.inf) -> np.ndarray:
    """Ellipsoids, hollow if their wall is thin."""
    bodies, axes = np.zeros(shape), np.ogrid[tuple(map(slice, shape))]
    for _ in range(count):
        radii = size * rng.uniform(0.6, 1.4, len(shape))
        reach = np.sqrt(sum(((x - at) / radius) ** 2 for x, at, radius in zip(axes, rng.uniform(0, shape), radii)))
        bodies[(reach < 1) & (reach > 1 - wall / size)] = rng.uniform(0.4, 1)
    return bodies


def specimen(rng: Random, shape) -> np.ndarray:
    """Any mixture of spots, filaments, textured nuclei, vesicles, haze and rods, with soft or hard edges."""
    size = log_uniform(rng, 5, 20)
    count = 1 + int(log_uniform(rng, 0.05, 0.8) * np.prod(shape) / (4 * size ** len(shape)))
    grain = ndimage.gaussian_filter(power_law_field(rng, shape, rng.uniform(0, 3.5)), rng.uniform(0.7, 2.5))
    parts = [
        lambda: 30 * (rng.random(shape) < log_uniform(rng, 1e-4, 3e-3)) * rng.lognormal(0, 0.7, shape),
        lambda: 3 * _filaments(rng, shape),
        lambda: _bodies(rng, shape, count, size) * np.exp(rng.uniform(0.1, 0.5) * grain / grain.std()),
        lambda: 2 * _bodies(rng, shape, rng.integers(3, 30), rng.uniform(2, 7), rng.uniform(1, 3)),
        lambda: 0.1 * np.exp(power_law_field(rng, shape, 5)),
        lambda: 3.0 * ndimage.binary_dilation(_filaments(rng, shape, 8) > 0, iterations=rng.integers(1, 3)),
    ]
    chosen = rng.random(6) < np.multiply((0.5, 0.3, 0.5, 0.15, 0.25, 0.1), rng.integers(2))
    chosen[rng.choice([0, 1, 2, 2, 2, 3, 5])] = True
    mixture = sum(part() * log_uniform(rng, 0.2, 2) for part, used in zip(parts, chosen) if used)
    return ndimage.gaussian_filter(mixture, max(rng.uniform(-0.3, 1), 0)) + 1e-9


def _phantom(rng: Random, shape) -> np.ndarray:
    """A few thin things with edges as hard as the voxels allow, on nothing: threads, tubes and shells."""
    threads, layers = _filaments(rng, shape, rng.choice([8, 16, 32])) > 0, rng.integers(3)
    cores = ndimage.binary_dilation(threads, iterations=layers) if layers else threads
    tubes = ndimage.binary_dilation(cores) & ~cores
    shells = _bodies(rng, shape, rng.integers(5, 40), rng.uniform(1.5, 6), 1)
    return ndimage.gaussian_filter(1.0 * (threads, cores, tubes, shells)[rng.integers(4)], rng.uniform(0, 0.5)) + 1e-9


def _stack(rng: Random, flawed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pixel, na = log_uniform(rng, 0.05, 0.4), rng.uniform(1.0, 1.33)
    z_step, size = (
        pixel * rng.uniform(0.7, 2.8),
        [(15, 33, 33), (23, 47, 47), (24, 48, 48), (31, 63, 63)][rng.integers(4)],
    )
    true = claimed = gd.psf.widefield(na, 0.5, pixel, z_step, size)
    if flawed:
        true = gd.psf.widefield(
            na * rng.uniform(0.9, 1.1), 0.5, pixel, z_step, size, sample_index=1.48, depth=rng.uniform(0, 6)
        )
        true, claimed = (true, claimed) if rng.random() < 0.7 else (claimed, true)
        true = true ** rng.uniform(0.93, 1.12)
    if rng.random() < 0.15:  # a confocal pinhole
        true, claimed = true**2, claimed**2
    return specimen(rng, (40, 72, 72)), true, claimed


def _plane(rng: Random, flawed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kind, shape = rng.random(), (152, 152)
    if kind < 0.65:
        scene = specimen(rng, shape)
    else:
        scene = dead_leaves(rng, shape) if kind < 0.9 else photographs([])[rng.integers(7)][:152, -152:]
        scene = ((scene - scene.min()) / np.ptp(scene)) ** rng.uniform(1, 2.2)
    claimed = gd.psf.airy(log_uniform(rng, 1.5, 7), 31)
    claimed = claimed if rng.random() < 0.4 else np.fft.fftshift(random_psf(rng, 2))[17:-16, 17:-16]
    return scene, claimed.clip(0) ** (rng.uniform(0.85, 1.15) if flawed else 1), claimed


def photon_case(seed: int, rank: int, phantom: bool = False) -> Case:
    """Some specimens are alone in the frame, and the others go on past it."""
    rng = np.random.default_rng([seed, rank])
    scene, true, claimed = (_stack if rank == 3 else _plane)(rng, rng.random() < 0.25)
    scene = _phantom(rng, scene.shape) if phantom else scene
    frame = np.s_[8:-8, 12:-12, 12:-12][-rank:]
    if rng.random() < (0.7 if phantom else 0.4 if rank == 3 else 0.15):
        places = np.ogrid[tuple(slice(-1, 1, n * 1j) for n in scene.shape)]
        scene = scene * (ndimage.gaussian_filter(1.0 * (sum(x**2 for x in places) < rng.uniform(0.1, 0.4)), 0.7) + 1e-9)
    blurred = signal.fftconvolve(scene, true / true.sum(), "same")[frame].clip(0)
    peak = log_uniform(rng, 20, 20000)
    ground, scale = log_uniform(rng, 0.5, 5), peak / blurred.max()
    if rng.random() < 0.3:
        slope = np.linspace(-1, 1, blurred.shape[-1]) * rng.uniform(-0.4, 0.4)
        ground = peak * log_uniform(rng, 0.01, 0.3) * (1 + slope)
    offset, read_noise, gain = (100, rng.uniform(0, 4), "auto") if rng.random() < 0.3 else (0, 0, 1.0)
    observed = rng.poisson(scale * blurred + ground) + offset + read_noise * rng.normal(size=blurred.shape)
    return Case(np.float32(observed), claimed, np.float32(scale * scene[frame] + ground + offset), gain)
