"""Noise that was interpolated, under a blur so mild that it leaves no band to the noise alone."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage

import gpudeconv as gd

from ..scenes import isnr, scene

SIDE = 192


def enlarged(image, factor, kernel):
    side = round(factor * SIDE)
    return np.asarray(Image.fromarray(np.float32(image)).resize((side, side), kernel), float)[:SIDE, :SIDE]


INTERPOLATIONS = {
    "linear shift": lambda image: ndimage.shift(image, 0.5, order=1, mode="nearest"),
    "shift along one axis": lambda image: ndimage.shift(image, (0, 0.5), order=1, mode="nearest"),
    "cubic shift": lambda image: ndimage.shift(image, (0.4, 0.5), order=3, mode="nearest"),
    "linear rotation": lambda image: ndimage.rotate(image, 7, reshape=False, order=1, mode="reflect"),
    "cubic enlargement": lambda image: enlarged(image, 2, Image.BICUBIC),
    "lanczos enlargement": lambda image: enlarged(image, 1.5, Image.LANCZOS),
}


def interpolated_noise(kind, std):
    noise = INTERPOLATIONS[kind](np.random.default_rng(0).normal(size=(SIDE, SIDE)))
    return std * noise / noise.std()


@pytest.mark.parametrize("width", [0.6, 1.0])
@pytest.mark.parametrize("kind", INTERPOLATIONS)
def test_interpolated_noise_is_measured_and_the_image_gains(kind, width):
    truth = ndimage.gaussian_filter(scene((SIDE, SIDE)), 0.5)
    psf = gd.psf.gaussian(width)
    observed = ndimage.convolve(truth, psf) + interpolated_noise(kind, 5)
    result = gd.Deconvolver(psf).run(observed)
    assert 4 < result.noise_std < 16
    assert isnr(truth, observed, result.image) > 0.5


def test_a_plane_with_such_noise_leaves_its_neighbour_alone():
    psf = gd.psf.gaussian(0.7)
    blurred = ndimage.convolve(scene((SIDE, SIDE)), psf)
    plain = blurred + np.random.default_rng(1).normal(0, 2, blurred.shape)
    together = gd.deconvolve(np.stack([blurred + interpolated_noise("cubic shift", 5), plain]), psf)
    np.testing.assert_allclose(together[1], gd.deconvolve(plain, psf), atol=1e-3)


@pytest.mark.parametrize("grain", [1.0, 1.5, 2.5])
def test_an_even_texture_is_not_taken_for_it(grain):
    random = np.random.default_rng(2)
    sand = 120 + 90 * ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), grain)
    psf = gd.psf.gaussian(0.6)
    observed = ndimage.convolve(sand, psf) + random.normal(size=sand.shape)
    assert gd.Deconvolver(psf).run(observed).noise_std < 1.5


@pytest.mark.parametrize(("size", "radius"), [(13, 2.5), (15, 3), (18, 3.5)])
def test_small_print_is_not_taken_for_interpolated_noise(size, radius):
    rng = np.random.default_rng(size)
    paper = Image.new("L", (280, 240), 225)
    for top in range(0, 240, int(1.4 * size)):
        line = "".join(rng.choice(list("etaoinshrdlucmfwyp   "), 60))
        ImageDraw.Draw(paper).text((0, top), line, 30, font_size=size)
    psf = gd.psf.disk(radius)
    observed = ndimage.convolve(np.float64(paper), psf) + rng.normal(0, 2, (240, 280))
    assert gd.Deconvolver(psf).run(observed).noise_std == pytest.approx(2, rel=0.25)
