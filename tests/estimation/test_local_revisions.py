"""The tests for stars give the same on patches round the cuts as on whole planes."""

import numpy as np
import pytest

from gpudeconv.backends import backend_class
from gpudeconv.estimation.stars import with_narrow_stars, with_wrapped_cores


@pytest.mark.parametrize("shape", [(900,), (90, 110), (8, 700)], ids=str)
def test_patches_agree_with_whole_planes_up_to_the_borders(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, *shape)) ** 3
    is_cut = rng.random(values.shape) < 0.002
    is_pit = np.roll(is_cut, 2, -1) & ~is_cut
    cut = values - is_cut + is_pit
    noise = rng.random((40, *[1] * len(shape)))

    def revised(name):
        backend = backend_class(name)(np.float64)
        return with_narrow_stars(backend, values, cut, noise, 0.05), with_wrapped_cores(backend, values, cut)

    for local, whole in zip(revised("numba"), revised("numpy")):
        assert (whole != cut).any()
        np.testing.assert_array_equal(local, whole)
