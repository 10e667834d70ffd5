"""On skies, spots and stacks, and under a field, the residual warns of a wrong model and is silent of a right one."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.errors import ModelWarning

from ..scenes import scene

MISFIT = "does not fit this PSF"
TOO_LOW = "more noise than was stated"


def points(shape, count, decades):
    random = np.random.default_rng(0)
    image = np.zeros(shape)
    image.flat[random.integers(0, image.size, count)] = 10 ** random.uniform(*decades, count)
    return image


def counted(light):
    return np.random.default_rng(1).poisson(light).astype(np.float32)


def said(image, psf, **options):
    """The text of the warnings."""
    with warnings.catch_warnings(action="ignore"):
        return " ".join(gd.Deconvolver(psf, **options).run(image).warnings)


CELL = 300.0 * (np.hypot(*np.indices((128, 128)) - 64.0) < 50)
SCENES = {  # the truth, and the σ of its blur
    "signal": (points((2000,), 30, (3, 5)) + 50, (2.0,)),
    "sky": (points((128, 128), 40, (3.3, 5)) + 200, (1.2, 1.8)),
    "spots on a cell": (points((128, 128), 30, (3.7, 4.7)) + CELL + 20, (1.3, 1.3)),
    "stack": (points((24, 48, 48), 20, (3.7, 5)) + 20, (1.8, 1.3, 1.3)),
}


def observed(name):
    truth, stds = SCENES[name]
    return counted(ndimage.gaussian_filter(truth, stds)), np.array(stds)


def gaussian(stds):
    return gd.psf.gaussian(tuple(stds), ndim=len(stds))


@pytest.mark.parametrize("name", SCENES)
def test_only_a_psf_that_is_plainly_too_wide_draws_a_warning(name):
    image, stds = observed(name)
    assert said(image, gaussian(stds)) == said(image, gaussian(1.05 * stds)) == ""
    assert MISFIT in said(image, gaussian(1.6 * stds))


@pytest.mark.parametrize("name", ["sky", "stack"])
def test_only_a_noise_that_is_stated_too_low_draws_a_warning(name):
    image, stds = observed(name)
    of_background = np.sqrt(SCENES[name][0].min())
    assert said(image, gaussian(stds), noise_std=of_background) == ""
    assert TOO_LOW in said(image, gaussian(stds), noise_std=of_background / 5)


def test_each_backend_names_the_plane_whose_psf_is_turned(backend):
    image, stds = observed("sky")
    image = image[:96, :96]
    with pytest.warns(ModelWarning, match=rf"{MISFIT}.*\(plane 1 of 2\)"):
        gd.deconvolve(np.stack([image, image.T]), gaussian(stds), backend=backend)


def test_tiles_warn_too():
    image, stds = observed("sky")
    assert said(image, gaussian(stds), tile=80) == ""
    assert MISFIT in said(image, gaussian(1.6 * stds), tile=80)


@pytest.mark.parametrize("background", [0.02, 1])
def test_the_scatter_of_a_few_photons_is_no_misfit(background):
    light = ndimage.gaussian_filter(points((160, 160), 60, (0.7, 2)) + background, 1.5)
    assert said(counted(light), gd.psf.gaussian(1.5)) == ""


@pytest.mark.parametrize("truth", [SCENES["sky"][0], 30 * scene((128, 128))], ids=["sky", "photograph"])
def test_a_field_is_checked_under_its_own_blur(truth):
    def field(factor):
        return gd.psf.Field([[gd.psf.gaussian(factor * std, 31) for std in (1.2, 2.0)]], ([0], [0, 127]))

    share = np.linspace(0, 1, 128)
    light = ndimage.gaussian_filter(truth * (1 - share), 1.2) + ndimage.gaussian_filter(truth * share, 2.0)
    image = light + np.random.default_rng(0).normal(0, 15, light.shape)
    assert said(image, field(1)) == said(image, field(1), noise_std=15.0) == ""
    assert TOO_LOW in said(image, field(1), noise_std=3.0)
    assert "PSF" in said(image, field(2))
