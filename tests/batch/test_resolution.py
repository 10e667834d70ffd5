"""The report's measure of resolution, against images whose blur is known."""

import numpy as np
import pytest
from scipy import ndimage

from gpudeconv.batch.resolution import resolution

from ..scenes import scene

WIDTH = np.sqrt(8 * np.log(2))  # of a Gaussian at half maximum, in σ
OWN_WIDTH = 1.2  # of a sharp photograph's edges, which its pixels and its lens have already spread


def points(shape, stds, count=30):
    """Gaussian spots over two decades of flux, at random places between the pixels, on a background."""
    random = np.random.default_rng(0)
    image = np.full(shape, 50.0)
    for place, flux in zip(random.random((count, len(shape))) * shape, 10 ** random.uniform(3, 5, count)):
        for along, centre, std in zip(np.indices(shape, sparse=True), place, stds):
            flux = flux * np.exp(-0.5 * ((along - centre) / std) ** 2) / (np.sqrt(2 * np.pi) * std)
        image += flux
    return image


def counted(image):
    return np.random.default_rng(1).poisson(image).astype(float)


def sharpened(image, amount):
    return image + amount * (image - ndimage.gaussian_filter(image, 1))


@pytest.mark.parametrize(
    ("shape", "stds"),
    [((2000,), (2,)), ((200, 200), (1.2, 2)), ((400, 400), (7, 7)), ((32, 96, 96), (2.5, 1.3, 1.3))],
    ids=str,
)
def test_points_give_the_width_of_their_blur_along_each_axis(shape, stds):
    stds = np.array(stds)
    measured = resolution(counted(points(shape, stds)), points(shape, stds / 2))
    assert [widths.before for widths in measured] == pytest.approx(WIDTH * stds, rel=0.05)
    assert [widths.after for widths in measured] == pytest.approx(WIDTH * stds / 2, rel=0.05)


def test_points_that_are_restored_to_single_pixels_are_one_pixel_wide():
    truth = 10 + 3e4 * (np.random.default_rng(0).random((128, 128)) < 0.002)
    measured = resolution(counted(ndimage.gaussian_filter(truth, 1.5)), truth)
    assert [widths.after for widths in measured] == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("std", [1.5, 3])
def test_the_edges_of_a_photograph_give_its_blur(std):
    sharp = scene((512, 512))
    blurred = ndimage.gaussian_filter(sharp, std) + np.random.default_rng(0).normal(size=sharp.shape)
    for widths in resolution(blurred, ndimage.gaussian_filter(sharp, std / 1.5)):
        assert widths.before == pytest.approx(np.hypot(WIDTH * std, OWN_WIDTH), rel=0.15)
        assert widths.after == pytest.approx(np.hypot(WIDTH * std / 1.5, OWN_WIDTH), rel=0.15)


@pytest.mark.parametrize("amount", [0, 1, 8])
@pytest.mark.parametrize("clean", [points((256, 256), (2, 2)), ndimage.gaussian_filter(scene((256, 256)), 2) * 20])
def test_sharpened_noise_gains_no_resolution(clean, amount):
    noisy = counted(clean)
    for widths in resolution(noisy, clean + sharpened(noisy - clean, amount)):
        assert widths.after > 0.9 * widths.before if widths.after else amount > 0


def test_noise_alone_has_no_resolution():
    random = np.random.default_rng(0)
    white = random.normal(size=(192, 192))
    hot = white + 1000 * (random.random(white.shape) < 0.002)
    photons = random.poisson(0.02, white.shape).astype(float)
    for noise in (white, ndimage.gaussian_filter(white, 1.5), hot, photons, 0 * white, np.nan * white):
        assert resolution(noise, sharpened(noise, 8)) == [None, None]


def test_the_contours_of_rounded_values_are_no_edges():
    glow = 4 * np.exp(-(np.hypot(*np.indices((192, 192)) - 96.0) ** 2) / 5000)
    image = np.round(glow + points((192, 192), (2, 2), 6) / 10)
    assert [widths.before for widths in resolution(image, image)] == pytest.approx([2 * WIDTH] * 2, rel=0.1)


def test_clipped_stars_and_missing_pixels_are_passed_over():
    before = counted(points((256, 256), (2, 2))).clip(None, 800)
    before[100:120] = np.nan
    for widths in resolution(before, points((256, 256), (1, 1))):
        assert (widths.before, widths.after) == pytest.approx((2 * WIDTH, WIDTH), rel=0.05)
