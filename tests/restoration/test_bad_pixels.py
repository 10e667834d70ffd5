"""Masks, NaN, masked arrays and saturation, for every method."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd

from ..marks import BORDERS_NEED_NOT_JOIN
from ..scenes import ALL_METHODS, isnr, observe, relative_error

PSF = gd.psf.gaussian(1.4)
OBSERVED, TRUTH = observe((96, 96), PSF, 1.5)
BAD = np.zeros(OBSERVED.shape, bool)
BAD[:, 70] = BAD[20, 20] = BAD[50, 3] = BAD[60:72, 25:40] = True


@pytest.mark.parametrize("method", ALL_METHODS)
def test_damage_stays_local(method):
    damaged = np.where(BAD, np.nan, OBSERVED)
    damaged[20, 20] = np.inf
    restored, clean = (gd.deconvolve(image, PSF, method) for image in (damaged, OBSERVED))
    np.testing.assert_array_equal(np.isnan(restored), BAD)
    distance = ndimage.distance_transform_edt(~BAD)
    near, far = (distance > 0) & (distance < 4), distance > 8
    assert np.std((restored - TRUTH)[far]) < 1.05 * np.std((clean - TRUTH)[far])
    assert np.std((restored - TRUTH)[near]) < 1.1 * np.std((OBSERVED - TRUTH)[near])


@BORDERS_NEED_NOT_JOIN
def test_every_way_of_marking_pixels_agrees_and_ignores_their_values(backend):
    image, bad, options = OBSERVED[48:80, 20:52], BAD[48:80, 20:52], {"boundary": "periodic", "backend": backend}
    by_mask = gd.deconvolve(np.where(bad, 1e9, image).astype(np.float32), PSF, mask=bad, **options)
    by_nan = gd.deconvolve(np.where(bad, np.nan, image), PSF, **options)
    masked = gd.deconvolve(np.ma.masked_array(image, bad), PSF, **options)
    assert np.isfinite(by_mask).all()
    np.testing.assert_array_equal(masked.mask, bad)
    np.testing.assert_array_equal(masked.data, by_mask)
    np.testing.assert_array_equal(by_nan[~bad], by_mask[~bad])
    assert relative_error(by_mask, gd.deconvolve(image, PSF, mask=bad, boundary="periodic", backend="numpy")) < 1e-4


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_scattered_bad_pixels_cost_little(share):
    bad = np.random.default_rng(0).random(OBSERVED.shape) < share
    result = gd.Deconvolver(PSF, mask=bad).run(OBSERVED)
    assert result.noise_std == pytest.approx(1.5, rel=0.3)
    assert isnr(TRUTH, OBSERVED, result.image) > isnr(TRUTH, OBSERVED, gd.deconvolve(OBSERVED, PSF)) - 1


def test_a_collar_of_nodata_leaves_no_halo():
    rows, columns = np.indices(OBSERVED.shape)
    collar = abs(rows - 48) + abs(columns - 48) > 50
    restored = gd.deconvolve(np.where(collar, 0, OBSERVED), PSF, mask=collar)
    edge = ~collar & ndimage.binary_dilation(collar, iterations=3)
    assert isnr(TRUTH[edge], OBSERVED[edge], restored[edge]) > 1
    assert abs(np.mean((restored - TRUTH)[edge])) < 1


def test_planes_with_nothing_or_one_value_left(backend):
    stack = np.full((2, 6, 8), np.nan, np.float32)
    stack[1, :3] = 7.3
    np.testing.assert_allclose(gd.deconvolve(stack, PSF, backend=backend), stack, rtol=1e-6)


def test_one_planes_mask_serves_every_channel():
    colour = np.stack([OBSERVED, OBSERVED.T], -1)
    restored = gd.deconvolve(colour, PSF, "wiener", mask=BAD, channel_axis=-1)
    np.testing.assert_array_equal(restored[..., 1], gd.deconvolve(OBSERVED.T, PSF, "wiener", mask=BAD))


@pytest.mark.parametrize("method", ALL_METHODS)
def test_saturated_highlights_do_not_ring(method):
    psf, truth = gd.psf.motion(11, 25), TRUTH.copy()
    truth[30:34, 30:34] = truth[70:75, 60:63] = 900
    blurred = ndimage.convolve(truth, psf, mode="wrap") + np.random.default_rng(0).normal(size=truth.shape)
    clipped, options = blurred.clip(None, 255), {"noise_std": 1, "boundary": "periodic"}
    found, told, ignored = (
        gd.deconvolve(clipped, psf, method, saturation=level, **options) for level in (None, 255, np.inf)
    )
    around = ~ndimage.binary_dilation(truth > 255, iterations=2)
    np.testing.assert_array_equal(found, told)
    assert np.std((found - truth)[around]) < np.std((ignored - truth)[around])


def test_white_paper_that_is_clipped_stays_white():
    truth = np.where(TRUTH > 100, 255.0, 30.0)
    observed = (ndimage.convolve(truth, PSF) + np.random.default_rng(0).normal(0, 2, truth.shape)).clip(0, 255).round()
    restored = gd.deconvolve(observed, PSF)
    assert np.median(restored[truth == 255]) == pytest.approx(255, abs=3)
    assert isnr(truth, observed, restored) > 4
