"""Counted light: no photon is an outlier, whatever the detector makes of it, and real outliers still are."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.estimation.photon_size import photon_sizes

SHAPES = [(3000,), (96, 104), (8, 40, 48)]
DETECTORS = {
    "whole": lambda counts, flat, random: counts,
    "flat-fielded": lambda counts, flat, random: 3.7 * counts / flat + 100,
    "pulses": lambda counts, flat, random: random.gamma(4.0 * counts, 5),
    "multiplied": lambda counts, flat, random: np.round(random.gamma(counts, 50) + random.normal(200, 3, counts.shape)),
}


def exposure(shape, mean, random):
    """Counts of a few cells on a dark ground, under a vignette; the vignette; and where it is dark."""
    field = ndimage.gaussian_filter(random.normal(size=shape), 5)
    light = ndimage.gaussian_filter(1.0 * (field > np.quantile(field, 0.8)), 1.5) + 0.02
    flat = (1 - 0.4 * np.linspace(-1, 1, shape[-1]) ** 2) * random.normal(1, 0.02, shape)
    return random.poisson(mean * light / light.mean() * flat), flat, light < 0.021


def outliers_in(image, **options):
    psf = gd.psf.gaussian(1.5, 9, ndim=image.ndim)
    result = gd.Deconvolver(psf, "wiener", **options).run(np.float32(image))
    return sum(correction.count for correction in result.corrections if correction.kind in ("outliers", "overlay"))


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning")
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_photons_stay_and_hot_pixels_go(shape, detector):
    for mean in (0.02, 0.3, 5):
        random = np.random.default_rng(0)
        counts, flat, is_dark = exposure(shape, mean, random)
        assert outliers_in(DETECTORS[detector](counts, flat, random)) == 0
        counts.flat[random.choice(np.flatnonzero(is_dark), 3, replace=False)] += 200
        assert outliers_in(DETECTORS[detector](counts, flat, random)) == 3


@pytest.mark.parametrize("mean", [0.02, 1, 50])
@pytest.mark.parametrize("shape", [(200, 200), (500, 600)], ids=["whole", "sampled"])
def test_the_size_is_the_gain_whatever_the_offset_and_a_few_outliers(shape, mean):
    random = np.random.default_rng(1)
    image = 1000 + 2.5 * exposure(shape, mean, random)[0]
    image.flat[random.choice(image.size, 10)] += 1e6
    assert photon_sizes(NumpyBackend(np.float32), np.float32(image[None]), None, 8, 1) == pytest.approx(2.5, rel=0.25)


def test_dense_hot_pixels_on_a_smooth_scene_are_not_taken_for_photons():
    random = np.random.default_rng(2)
    image = 100 + 3000 * ndimage.gaussian_filter(random.normal(size=(128, 128)), 6) + random.normal(0, 2, (128, 128))
    is_hot = random.random(image.shape) < 0.01
    assert outliers_in(image + 300 * is_hot) == pytest.approx(is_hot.sum(), rel=0.03)


def test_every_backend_measures_the_same_for_each_plane(other_backend):
    random = np.random.default_rng(3)
    planes = []
    for mean, gain in ((0.1, 1.0), (3, 40.0)):
        counts, flat, _ = exposure((40, 48), mean, random)
        counts[7, 9] += 300
        planes.append(gain * counts / flat)
    plan = gd.Deconvolver(gd.psf.gaussian(1.0), "wiener", backend=other_backend)
    assert plan.run(np.float32(planes)).outliers == 2
