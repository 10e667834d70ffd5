"""The Wiener filter and Richardson-Lucy, against scikit-image."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd

from ..marks import BORDERS_NEED_NOT_JOIN
from ..scenes import isnr, observe, relative_error

restoration = pytest.importorskip("skimage.restoration")
SKEWED = np.array([[0, 1, 2], [1, 6, 3], [2, 1, 0]]) / 16


def test_plain_richardson_lucy_is_scikit_images_away_from_the_borders(backend):
    observed, inner = observe((60, 64), SKEWED)[0].clip(1), np.s_[20:-20, 20:-20]
    ours = gd.deconvolve(observed, SKEWED, "richardson_lucy", iterations=10, tol=0, accelerate=False, backend=backend)
    assert relative_error(ours[inner], restoration.richardson_lucy(observed, SKEWED, 10, clip=False)[inner]) < 1e-5


def stars(sky):
    random, psf = np.random.default_rng(0), gd.psf.gaussian(1.5)
    truth = sky + ndimage.gaussian_filter(3000.0 * (random.random((64, 64)) < 0.01), 0.6)
    return ndimage.convolve(truth, psf) + random.normal(0, 2, truth.shape), truth, psf


@BORDERS_NEED_NOT_JOIN
def test_richardson_lucy_is_never_negative_and_keeps_the_light():
    observed, _, psf = stars(0)
    restored = gd.deconvolve(observed, psf, "richardson_lucy", boundary="periodic")
    assert observed.min() < 0 <= restored.min() + 1e-9
    assert restored.sum() == pytest.approx(observed.clip(0).sum(), rel=1e-3)


@pytest.mark.parametrize("sky", [200.0, 0.0, -50.0])
def test_a_background_is_a_floor_that_removes_the_dark_rings(sky):
    observed, truth, psf = stars(sky)
    restored = gd.deconvolve(observed, psf, "richardson_lucy", background=sky)
    assert restored.min() >= sky - 1e-6
    assert isnr(truth, observed, restored) > isnr(truth, observed, gd.deconvolve(observed, psf, "wiener")) + 3


def test_momentum_gets_further_in_as_many_iterations():
    observed, truth, psf = stars(0)
    fast, plain = (
        gd.deconvolve(observed, psf, "richardson_lucy", iterations=30, tol=0, accelerate=flag) for flag in (True, False)
    )
    assert isnr(truth, observed, fast) > isnr(truth, observed, plain) + 2


@pytest.mark.parametrize("std", [0.5, 5])
def test_automatic_stopping_is_near_the_best_count(std):
    psf = gd.psf.disk(3)
    observed, truth = observe((128, 128), psf, std)
    counted = [gd.deconvolve(observed, psf, "richardson_lucy", iterations=n, tol=0) for n in (3, 6, 10, 16, 25, 40, 70)]
    best = max(isnr(truth, observed, restored) for restored in counted)
    assert isnr(truth, observed, gd.deconvolve(observed, psf, "richardson_lucy")) > best - 0.7


@pytest.mark.parametrize("std", [0.5, 5])
def test_wiener_tunes_itself_as_well_as_a_search_against_the_truth(std):
    psf = gd.psf.disk(3)
    observed, truth = observe((200, 200), psf, std, "periodic")
    tuned = max(isnr(truth, observed, restoration.wiener(observed, psf, b, clip=False)) for b in np.logspace(-5, 0, 16))
    assert isnr(truth, observed, gd.deconvolve(observed, psf, "wiener", boundary="periodic")) > tuned - 0.2
