"""Generated skies: stars from lonely to crowded, over galaxies, nebulae and slopes."""

import numpy as np
from scipy import ndimage, signal

import gpudeconv as gd

from .observations import random_psf
from .scenes import Random, log_uniform, power_law_field
from .specimens import Case

SIDE = 160


def star_field(rng: Random) -> np.ndarray:
    """Stars between pixel centres, with fluxes in deviations of the noise."""
    count, fine = 1 + int(log_uniform(rng, 2e-4, 6e-2) * SIDE**2), np.zeros((4 * SIDE, 4 * SIDE))
    even = count < 400 and rng.random() < 0.6
    fluxes = (
        10 ** rng.uniform(1, rng.uniform(2.5, 5), count) if even else 10 * rng.random(count) ** -rng.uniform(0.8, 1.5)
    )
    np.add.at(fine, tuple(rng.integers(0, 4 * SIDE, (2, count))), np.minimum(fluxes, 1e6))
    fine = ndimage.gaussian_filter(fine, rng.uniform(0, 2.4))
    return fine.reshape(SIDE, 4, SIDE, 4).sum((1, 3))


def _galaxy(rng: Random) -> np.ndarray:
    """A Sérsic profile, mottled now and then."""
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0] * [[1], [rng.uniform(1, 2.5)]]
    places = np.indices((SIDE, SIDE)) - rng.uniform(10, SIDE - 10, (2, 1, 1))
    radius = np.sqrt((np.tensordot(turn, places, 1) ** 2).sum(0) + 1) / log_uniform(rng, 2.5, 40)
    index = log_uniform(rng, 0.6, 3)
    profile = np.exp(
        -2 * index * radius ** (1 / index) + rng.choice([0, 0.3]) * power_law_field(rng, radius.shape, 3.5)
    )
    return profile / profile.max() * log_uniform(rng, 3, 500)


def sky_case(seed: int) -> Case:
    """The truth is the stars alone."""
    rng = np.random.default_rng([seed, 0])
    stars = star_field(rng)
    rest = sum(_galaxy(rng) for _ in range(rng.choice([0, 0, 1, 2, 6]))) + rng.normal(0, 0.02) * np.arange(SIDE)
    if rng.random() < 0.3:
        rest = rest + log_uniform(rng, 0.3, 20) * np.exp(0.7 * power_law_field(rng, stars.shape, rng.uniform(3, 4.5)))
    width, kind = log_uniform(rng, 1.5, 6), rng.random()
    claimed = gd.psf.moffat(width, rng.uniform(1.8, 6), 25) if kind < 0.45 else gd.psf.airy(width, 25)
    claimed = claimed if kind < 0.6 else np.fft.fftshift(random_psf(rng, 2))[20:-19, 20:-19].clip(0)
    true = claimed
    if rng.random() < 0.45:
        mottle = np.exp(log_uniform(rng, 0.02, 0.3) * power_law_field(rng, claimed.shape, 2.5))
        true = claimed ** np.exp(rng.normal(0, 0.08)) * mottle
    blurred = signal.fftconvolve(stars + rest, true / true.sum(), "valid")
    sky_counts = log_uniform(rng, 10, 3000) if rng.random() < 0.55 else np.inf
    noise = np.sqrt(1 + blurred.clip(0) / np.sqrt(sky_counts)) * rng.normal(size=blurred.shape)
    return Case(np.float32(blurred + noise), claimed, np.float32(stars[12:-12, 12:-12]), None)
