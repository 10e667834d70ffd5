"""Moving images and PSFs to a coarser grid, and results back."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.model.cells import cell_means, in_pixels, psfs_in_cells

HOST = NumpyBackend(np.float64)
CELLS = st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple)


def evenly_lit(coarse, cell):
    for axis, side in enumerate(cell):
        coarse = coarse.repeat(side, axis)
    return coarse


@settings(max_examples=25)
@given(CELLS, st.integers(1, 8), st.integers(0, 2**31))
def test_the_coarse_psf_blurs_cells_as_the_fine_one_blurs_their_pixels(cell, side, seed):
    random = np.random.default_rng(seed)
    psf, scene = random.random((side,) * len(cell)), random.random((9,) * len(cell))
    blurred = ndimage.convolve(evenly_lit(scene, cell), psf, mode="wrap")
    coarse = ndimage.convolve(scene, psfs_in_cells(HOST, psf[None], cell)[0], mode="wrap")
    np.testing.assert_allclose(cell_means(HOST, blurred[None], cell)[0], coarse)


@settings(max_examples=25)
@given(CELLS, st.booleans(), st.integers(0, 2**31))
def test_a_result_keeps_its_light_and_gets_no_dark_ring(cell, is_periodic, seed):
    coarse = np.random.default_rng(seed).random((2, *[6] * len(cell))) ** 20
    fine = in_pixels(HOST, coarse, cell, tuple(6 * side for side in cell), is_periodic)
    np.testing.assert_allclose(fine.reshape(2, -1).mean(1), coarse.reshape(2, -1).mean(1))
    assert fine.min() >= coarse.min() - 1e-15


@pytest.mark.parametrize("side", [2, 3, 5])
def test_a_smooth_scene_comes_back_in_its_place(side):
    length = 48 * side + 1
    scene = np.exp(-0.5 * ((np.arange(length) - 0.43 * length) / (3 * side)) ** 2)[None]
    fine = in_pixels(HOST, cell_means(HOST, scene, (side,)), (side,), (length,), False)
    np.testing.assert_allclose(fine, ndimage.gaussian_filter1d(scene, side / 6**0.5), atol=0.004)
