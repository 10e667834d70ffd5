"""Generated skies: stars from lonely to crowded, among galaxies with cusps, nebulae and slopes."""

import numpy as np
from scipy import ndimage

from .scenes import Random, log_uniform, power_law_field


def star_field(rng: Random, shape) -> np.ndarray:
    """Stars between pixel centres, over up to five decades. Fluxes are in deviations of the noise."""
    count = 1 + int(log_uniform(rng, 1e-4, 6e-2 if len(shape) < 3 else 1e-3) * np.prod(shape))
    if count < 300 and rng.random() < 0.6:
        fluxes = 10 ** rng.uniform(rng.uniform(0.7, 2.3), rng.uniform(2.4, 5.5), count)
    else:
        fluxes = np.minimum(log_uniform(rng, 2, 50) * rng.random(count) ** -rng.uniform(0.8, 1.5), 1e6)
    if rng.random() < 0.2:  # a difference of two frames, or a map of polarisation
        fluxes *= np.where(rng.random(count) < rng.uniform(0.03, 0.5), -1, 1)
    fine = np.zeros([3 * n for n in shape])
    np.add.at(fine, tuple(rng.integers(0, fine.shape, (count, len(shape))).T), fluxes)
    fine = ndimage.gaussian_filter(fine, max(rng.uniform(-0.5, 2.2), 0))
    return fine.reshape([m for n in shape for m in (n, 3)]).sum(tuple(range(1, 2 * len(shape), 2)))


def galaxy(rng: Random, shape, size: float) -> np.ndarray:
    """A Sérsic profile with a peak of 1, mottled now and then. `size` holds half of its light."""
    rank = len(shape)
    turn = np.linalg.qr(rng.normal(size=(rank, rank)))[0] * np.linspace(1, rng.uniform(1, 3), rank)[:, None]
    places = np.indices(shape) - rng.uniform(0, shape).reshape(-1, *[1] * rank)
    radius = np.sqrt((np.tensordot(turn, places, 1) ** 2).sum(0) + rng.uniform(0.1, 1)) / size
    index = log_uniform(rng, 0.6, 5)
    mottle = (
        rng.uniform(0.1, 0.6) * power_law_field(rng, shape, rank + rng.uniform(0.3, 1.5)) if rng.random() < 0.3 else 0
    )
    profile = np.exp(mottle - (2 * index - 1 / 3) * radius ** (1 / index))
    return profile / profile.max()


def sky(rng: Random, shape) -> np.ndarray:
    """In deviations of the noise. Some have been resampled, or were seen through other optics first."""
    count, bright = rng.choice([0, 0, 0, 1, 3, 10, 10, 30]), log_uniform(rng, 10, 1e4)
    scene = star_field(rng, shape) * (1 if count < 10 or rng.random() < 0.5 else 0.05)
    for rank in range(1, count + 1):
        size = log_uniform(rng, 1.5, 40 / rank**0.5)
        scene = scene + galaxy(rng, shape, size) * bright * log_uniform(rng, 0.3, 3) * rank ** -rng.uniform(0.5, 1.8)
    if rng.random() < 0.25:
        texture = power_law_field(rng, shape, len(shape) + rng.uniform(0.7, 2.5))
        scene = scene + log_uniform(rng, 0.3, 50) * np.exp(rng.uniform(0.3, 1) * texture)
    if rng.random() < (0.7 if count > 1 else 0.2):
        core = ndimage.gaussian_filter(scene, width := rng.uniform(0.4, 1.4))
        scene = core + rng.uniform(0, 0.4) * ndimage.gaussian_filter(scene, 3 * width)
        grain = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(0, 0.8))
        scene += log_uniform(rng, 0.02, 1) * grain / grain.std() * (rng.random() < 0.6)
    return scene + np.linspace(0, rng.choice([0, 0, 3, 30]) * rng.normal(), shape[-1])
