"""Generated skies: stars from lonely to crowded, among galaxies with cusps, nebulae and slopes.

Light is in deviations of the noise. All odds and ranges were set by hand.
"""

import numpy as np
from scipy import ndimage

from gpudeconv.arrays.types import Shape

from .scenes import Random, log_uniform, power_law_field, random_rotation


def sky(rng: Random, shape: Shape, least_star: float) -> np.ndarray:
    """A whole sky, on a slope in half of the cases. `least_star` is the least deviation of a star, in pixels."""
    galaxies = rng.choice([0, 0, 0, 1, 3, 10, 10, 30])
    brightest = log_uniform(rng, 10, 1e4)
    scene = star_field(rng, shape, least_star)
    if galaxies >= 10 and rng.random() >= 0.5:  # a deep field
        scene = scene * 0.05
    for number in range(1, galaxies + 1):  # each is smaller and fainter, on average
        size = log_uniform(rng, 1.5, 40 / number**0.5)
        profile = galaxy(rng, shape, size)
        scene = scene + profile * brightest * log_uniform(rng, 0.3, 3) * number ** -rng.uniform(0.5, 1.8)
    if rng.random() < 0.25:
        scene = scene + _nebula(rng, shape)
    if rng.random() < (0.7 if galaxies > 1 else 0.2):
        scene = _softened(rng, scene)
    rise = rng.choice([0, 0, 3, 30]) * rng.normal()
    return scene + np.linspace(0, rise, shape[-1])


def star_field(rng: Random, shape: Shape, least_star: float) -> np.ndarray:
    """Stars between pixel centres, over up to five decades of flux. They are drawn at three times the size."""
    rank = len(shape)
    density = log_uniform(rng, 1e-4, 6e-2 if rank < 3 else 1e-3)
    count = 1 + int(density * np.prod(shape))
    fluxes = _fluxes(rng, count)
    fine = np.zeros([3 * n for n in shape])
    places = rng.integers(0, fine.shape, (count, rank))
    np.add.at(fine, tuple(places.T), fluxes)
    fine = ndimage.gaussian_filter(fine, max(rng.uniform(-0.5, 2.2), 3 * least_star))
    split = [length for n in shape for length in (n, 3)]
    return fine.reshape(split).sum(tuple(range(1, 2 * rank, 2)))


def _fluxes(rng: Random, count: int) -> np.ndarray:
    """Spread evenly over some decades, or by a power law."""
    if count < 300 and rng.random() < 0.6:
        fluxes = 10 ** rng.uniform(rng.uniform(0.7, 2.3), rng.uniform(2.4, 5.5), count)
    else:
        faintest = log_uniform(rng, 2, 50)
        fluxes = np.minimum(faintest * rng.random(count) ** -rng.uniform(0.8, 1.5), 1e6)
    if rng.random() < 0.2:  # a difference of two frames, or a map of polarisation
        is_negative = rng.random(count) < rng.uniform(0.03, 0.5)
        fluxes[is_negative] *= -1
    return fluxes


def galaxy(rng: Random, shape: Shape, size: float) -> np.ndarray:
    """A Sérsic profile with a peak of 1, mottled now and then. The radius `size` holds half of its light."""
    rank = len(shape)
    to_round = random_rotation(rng, rank) * np.linspace(1, rng.uniform(1, 3), rank)[:, None]
    offsets = np.indices(shape) - rng.uniform(0, shape).reshape(-1, *[1] * rank)
    core = rng.uniform(0.1, 1)  # pixels², which round off the cusp
    radius = np.sqrt((np.tensordot(to_round, offsets, 1) ** 2).sum(0) + core) / size
    index = log_uniform(rng, 0.6, 5)
    mottle = 0
    if rng.random() < 0.3:
        mottle = rng.uniform(0.1, 0.6) * power_law_field(rng, shape, rank + rng.uniform(0.3, 1.5))
    profile = np.exp(mottle - (2 * index - 1 / 3) * radius ** (1 / index))
    return profile / profile.max()


def _nebula(rng: Random, shape: Shape) -> np.ndarray:
    texture = power_law_field(rng, shape, len(shape) + rng.uniform(0.7, 2.5))
    return log_uniform(rng, 0.3, 50) * np.exp(rng.uniform(0.3, 1) * texture)


def _softened(rng: Random, scene: np.ndarray) -> np.ndarray:
    """As if it had been resampled, or recorded through other optics first, often with that recording's grain."""
    width = rng.uniform(0.4, 1.4)
    core = ndimage.gaussian_filter(scene, width)
    scene = core + rng.uniform(0, 0.4) * ndimage.gaussian_filter(scene, 3 * width)
    grain = ndimage.gaussian_filter(rng.normal(size=scene.shape), rng.uniform(0, 0.8))
    grain = log_uniform(rng, 0.02, 1) * grain / grain.std()
    return scene + grain if rng.random() < 0.6 else scene
