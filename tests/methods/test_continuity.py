"""The default has no cliffs: like images get like results, whatever their kind is called."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.terms import BLEND_SIZES, CANDIDATES, BlendRule

from ..photometry import SEEING, measured, sky_with_stars
from ..scenes import isnr, observe

SHAPE = 96, 96


def points(count, seed=0):
    random, image = np.random.default_rng(seed), np.zeros(SHAPE)
    image[tuple(random.integers(10, 86, (2, count)))] = 1
    return ndimage.gaussian_filter(image, 0.6)


@pytest.mark.parametrize("ground", ["photograph", "sky"])
def test_four_decades_of_brightness_show_no_jump(ground):
    """A switch between the two priors would move the result by all that separates them."""
    plain = observe(SHAPE, SEEING, 2)[0] if ground == "photograph" else np.random.default_rng(0).normal(100, 2, SHAPE)
    lamps, fluxes = ndimage.convolve(points(6), SEEING), np.geomspace(20, 2e5, 161)
    frames = np.float32(plain + fluxes[:, None, None] * lamps)
    result, natural = gd.Deconvolver(SEEING).run(frames), gd.deconvolve(frames, SEEING, scene="natural")

    def size(images):
        return np.linalg.norm(images, axis=(1, 2))

    steps, honest = size(np.diff(result.image, axis=0)), np.diff(fluxes) * np.linalg.norm(points(6))
    noise = 2 * np.sqrt(plain.size)
    assert (steps < 2.5 * honest + 0.15 * noise).all()
    assert size(result.image - natural)[0] == 0
    assert size(result.image - natural).max() > 20 * noise


@pytest.mark.parametrize("light", [300, 600, 1000, 2000, 5000])
def test_frames_of_a_still_specimen_do_not_flicker(light):
    random, psf, spots = np.random.default_rng(0), gd.psf.airy(4), points(25)
    cell = 10 + 60 * ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(random.normal(size=SHAPE), 5) > 0), 1)
    frames = random.poisson(ndimage.convolve(cell + light * spots, psf), (8, *SHAPE))
    peaks = gd.deconvolve(np.float32(frames), psf)[:, spots > 0.9 * spots.max()].mean(1)
    assert peaks.max() < 1.3 * peaks.min()


def test_sources_below_the_sky_keep_their_flux():
    observed, truth = sky_with_stars([2e3, 2e4, -2e3, 5e3, 600, -600], sky=0.0)
    np.testing.assert_allclose(measured(gd.deconvolve(observed, SEEING))[:, 0], measured(truth)[:, 0], rtol=0.15)


@pytest.mark.parametrize("width", [4, 8])
def test_a_galaxys_core_stays_a_cusp(width):
    psf, radius = gd.psf.moffat(width, 2.5, 41), np.hypot(*(np.indices((160, 160)) - 80.0))
    truth = 3e4 * np.exp(-7.67 * ((radius**2 + 1) / 400) ** 0.125)
    observed = np.float32(ndimage.convolve(truth, psf) + np.random.default_rng(0).normal(size=truth.shape))
    restored = gd.deconvolve(observed, psf)
    profile = ndimage.mean(restored, radius.round().astype(int), np.arange(12))
    assert (profile[1:] < 0.97 * profile[:-1]).all()
    assert isnr(truth, observed, restored) > isnr(truth, observed, gd.deconvolve(observed, psf, scene="natural")) - 0.5


def test_an_ordinary_photograph_takes_the_natural_prior_alone():
    observed = observe((200, 200), SEEING, 2)[0]
    ours, natural = (gd.Deconvolver(SEEING, scene=scene).run(observed) for scene in (None, "natural"))
    assert ours.iterations == natural.iterations
    np.testing.assert_array_equal(ours.image, natural.image)


@settings(max_examples=20)
@given(st.integers(0, 2**31), st.floats(0.01, 100), st.sampled_from(["numpy", "numba"]))
def test_no_weights_can_make_a_blend_draw(seed, size, name):
    random, backend = np.random.default_rng(seed), backend_class(name)(np.float64)
    fields = [*random.normal(0, 100, (19, 1, 50)), random.uniform(0.1, 2, (1, 50))]
    inputs, units, _, outputs = BLEND_SIZES
    shapes = (inputs, units), (1, units), (units, units), (units,), (units, outputs), (outputs,)
    blended = backend.blend(fields, BlendRule(*(random.normal(0, size, shape) for shape in shapes)))
    candidates = np.array([*fields[:CANDIDATES], 0 * fields[0]])
    assert ((candidates.min(0) - 1e-9 <= blended) & (blended <= candidates.max(0) + 1e-9)).all()
