"""The noise that is drawn on the device, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from gpudeconv.backends import backend_class
from gpudeconv.model.chance import Seeds, normal, photon_noise, uniform

SHAPE = 301, 330


def drawn(name="numpy", streams=(0,), shape=SHAPE):
    backend = backend_class(name)(np.float32)
    seeds = Seeds.of(np.random.default_rng(0), np.array(streams), shape)
    with backend.active():
        return backend.to_host(backend.replay(uniform, backend, seeds, shape))


def test_normal_numbers_are_normal_and_white():
    noise = normal(drawn(streams=(0, 1, 0)))
    assert stats.kstest(noise[0].ravel(), "norm").statistic < 0.006
    assert abs(noise.var() - 1) < 0.015
    for values in (noise[0], noise[0] ** 2 - 1):
        correlation = np.fft.ifft2(abs(np.fft.fft2(values)) ** 2).real.ravel()
        assert abs(correlation[1:]).max() < 5.5 / np.sqrt(values.size) * correlation[0]
    assert abs(np.mean(noise[0] * noise[1])) < 0.015
    np.testing.assert_array_equal(noise[0], noise[2])


@pytest.mark.parametrize("mean", [0.02, 0.7, 4.9, 5.1, 300])
def test_photon_noise_has_poissons_moments(mean):
    chance = drawn()
    counts = mean + np.sqrt(mean) * photon_noise(backend_class("numpy")(np.float32), chance, mean + 0 * chance)
    np.testing.assert_allclose([counts.mean(), counts.var()], mean, rtol=0.05)
    np.testing.assert_allclose(stats.skew(counts.ravel()), mean**-0.5, rtol=0.05, atol=0.04)
    assert mean > 5 or abs(counts - counts.round()).max() < 1e-4


def test_every_backend_draws_the_same(other_backend):
    np.testing.assert_allclose(drawn(other_backend, shape=(7, 9, 11)), drawn(shape=(7, 9, 11)), atol=1e-6)
