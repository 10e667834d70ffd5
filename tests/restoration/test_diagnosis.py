"""Input that does not fit the model gets a finite result, and one warning with the likely cause."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.errors import ModelWarning
from gpudeconv.methods.problem import Solution
from gpudeconv.methods.wiener import Wiener
from gpudeconv.model.psfs import missed_haze

from ..scenes import ALL_METHODS, isnr, methods_for, observe, scene

PSF = gd.psf.gaussian(1.6)
OBSERVED = observe((192, 192), PSF, 2)[0]
OPTICS = {"na": 1.4, "wavelength": 520, "pixel_size": 100, "z_step": 250}


@pytest.mark.parametrize(
    ("image", "psf", "options", "cause"),
    [
        (OBSERVED, gd.psf.gaussian(2.4), {}, "does not fit this PSF"),
        (observe((192, 192), gd.psf.motion(13, 30), 1)[0], gd.psf.motion(17, 30), {}, "does not fit this PSF"),
        (OBSERVED, PSF, {"noise_std": 0.3}, "more noise than was stated"),
        (OBSERVED, PSF, {"noise_std": 0.3, "method": "em", "tile": 96}, "more noise than was stated"),
        (OBSERVED, PSF, {"boundary": "periodic"}, "borders do not join"),
        (np.where(np.eye(192) > 0, np.float32(-3e38), OBSERVED), PSF, {}, "too large"),
    ],
)
def test_one_warning_names_the_cause(image, psf, options, cause):
    with pytest.warns(ModelWarning, match=cause) as caught:
        restored = gd.deconvolve(np.stack([image, image]), psf, backend="numba", **options)
    assert len(caught) == 1
    assert np.isfinite(restored).all()


def test_a_frozen_plan_and_a_dask_array_warn_too():
    with pytest.warns(ModelWarning, match="or frozen"):
        gd.Deconvolver(PSF).freeze(OBSERVED).run(observe((192, 192), PSF, 10)[0])
    lazy = gd.deconvolve(pytest.importorskip("dask.array").from_array(OBSERVED), PSF, noise_std=0.3)
    with pytest.warns(ModelWarning, match="was stated"):
        lazy.compute(scheduler="synchronous")


def test_a_plane_that_diverges_comes_back_as_it_was(backend, monkeypatch):
    def solve(self, problem, progress):
        return Solution(problem.observed + problem.backend.asarray([[[0]], [[np.nan]]]))

    monkeypatch.setattr(Wiener, "solve", solve)
    stack = np.stack([OBSERVED[:24, :24], OBSERVED[24:48, :24]])
    with pytest.warns(ModelWarning, match="diverged"):
        restored = gd.deconvolve(stack, PSF, "wiener", backend=backend)
    np.testing.assert_array_equal(restored[1], stack[1])
    np.testing.assert_allclose(restored[0], stack[0], rtol=1e-4)


@st.composite
def finite_calls(draw):
    shape = draw(st.sampled_from([(1,), (70,), (9, 8), (1, 40), (34, 50), (2, 9, 12), (6, 10, 10)]))
    sparse = draw(arrays(np.float32, shape, elements=st.floats(allow_nan=False, allow_infinity=False, width=32)))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    ground = draw(st.sampled_from([0, 1e-30, 1, 1e4, 1e35])) * random.random(shape)
    psf = random.random((3,) * len(shape)) - draw(st.sampled_from([0, 0.15]))
    method = draw(st.sampled_from(["auto"] * 4 + methods_for(len(shape))))
    options = {"gamma": draw(st.sampled_from([None, None, 2.2, "srgb"])), "outliers": draw(st.booleans())}
    return (
        np.where(random.random(shape) < draw(st.sampled_from([0.02, 1])), sparse, np.float32(ground)),
        psf,
        method,
        options,
    )


@settings(max_examples=60)
@given(finite_calls())
def test_no_finite_input_gives_a_result_that_is_not(call):
    image, psf, method, options = call
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert np.isfinite(gd.deconvolve(image, psf, method, **options)).all()


@pytest.mark.parametrize("options", [{}, {"scene": "sparse"}, {"method": "richardson_lucy"}], ids=str)
@pytest.mark.parametrize("shape", [(2000,), (96, 96), (20, 32, 32)], ids=str)
def test_points_under_a_psf_with_negative_lobes(shape, options):
    line, random = np.sinc(np.arange(-5, 6) / 3) * np.hanning(13)[1:-1], np.random.default_rng(0)
    psf = np.prod(np.meshgrid(*[line / line.sum()] * len(shape)), 0)
    truth = 200 + 1e4 * 3 ** len(shape) * (random.random(shape) < 3e-3)
    observed = ndimage.convolve(truth, psf) + random.normal(0, 5, shape)
    assert isnr(truth, observed, gd.deconvolve(observed, psf, **options)) > 0.5


def fluorescence(shape):
    truth = ndimage.gaussian_filter(scene(shape), 0.6)
    blurred = ndimage.convolve(truth, gd.psf.widefield(**OPTICS, size=(15, 15, 15)))
    return np.float32(np.random.default_rng(0).poisson(blurred)), truth


@pytest.mark.parametrize("method", ["auto", "em", "wiener"])
@pytest.mark.parametrize("slices", [1, 2])
def test_a_thin_stack_gets_no_worse_and_a_note(slices, method):
    observed, truth = (own[8 : 8 + slices] for own in fluorescence((16, 48, 48)))
    with pytest.warns(ModelWarning, match="too few slices"):
        restored = gd.deconvolve(observed, gd.psf.widefield(**OPTICS, size=(15, 15, 15)), method)
    assert isnr(truth, observed, restored) > 0
    assert restored.mean() == pytest.approx(observed.mean(), rel=0.02)


@pytest.mark.parametrize("size", [(3, 15, 15), (9, 33, 33)])
def test_so_does_a_psf_that_is_cut_off_in_depth(size):
    observed, truth = fluorescence((16, 40, 40))
    with pytest.warns(ModelWarning, match="cut off in depth"):
        restored = gd.deconvolve(observed, gd.psf.widefield(**OPTICS, size=size))
    assert isnr(truth, observed, restored) > 0


def test_the_haze_that_a_psf_misses_is_what_a_deeper_one_holds():
    deep, stack = gd.psf.widefield(0.8, 520, 200, 500, (23, 101, 101)), np.ones((12, 1, 1))
    whole, near = (signal.convolve(stack, own.sum((1, 2), keepdims=True), "same").sum() for own in (deep, deep[8:-8]))
    assert missed_haze(deep[8:-8], 12) == pytest.approx(1 - near / whole, abs=0.02)
    assert missed_haze(deep, 12) == 0
    for ending in (deep[2:-2] ** 2, gd.psf.gaussian(1, 5, ndim=3), np.ones((3, 3, 3))):  # the first is confocal
        assert missed_haze(ending, 40) < 0.1


@pytest.mark.parametrize("method", ALL_METHODS[:2])
@pytest.mark.parametrize("shape", [(300,), (40, 48)], ids=str)
def test_a_last_axis_of_one_is_passed_over(shape, method, restore):
    psf = gd.psf.gaussian(1.0, ndim=len(shape))
    observed, bad = observe(shape, psf)[0], np.random.default_rng(0).random(shape) < 0.02
    wanted = gd.deconvolve(observed, psf, method, mask=bad)[..., None]
    for mask in (bad, bad[..., None]):
        np.testing.assert_array_equal(gd.deconvolve(observed[..., None], psf, method, mask=mask), wanted)
    np.save("a.npy", observed[..., None])
    np.save("psf.npy", psf)
    restore("a.npy", "b.npy", "--method", method, psf="psf.npy")
    np.testing.assert_array_equal(np.load("b.npy")[..., 0], gd.deconvolve(observed, psf, method))
