"""Blur, borders and noise, against SciPy and dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.backends.terms import DataTerm, fast_length
from gpudeconv.model.borders import fill, fill_plans
from gpudeconv.model.grid import Grid, plan_axis

from ..scenes import LOPSIDED, blur_matrix, blur_on, isnr, observe, relative_error, scene

PLAIN = NumpyBackend(np.float64)


@given(st.lists(st.tuples(st.integers(1, 12), st.integers(1, 15)), min_size=1, max_size=3))
def test_blur_is_a_convolution_about_the_middle_index(sides):
    shape, psf_shape = zip(*sides)
    image = np.random.default_rng(0).normal(size=shape)
    psf = np.random.default_rng(1).random(psf_shape)
    axes = range(len(shape))
    origin = np.array(psf_shape) // 2
    wanted = sum(psf[index] * np.roll(image, index - origin, axes) for index in np.ndindex(psf_shape))
    assert relative_error(blur_on(PLAIN, psf, shape).forward(image[None]), wanted) < 1e-12


@pytest.mark.parametrize("shape", [(6, 7), (7, 6)])
def test_the_e_step_against_a_dense_matrix(backend, shape):
    ours = backend_class(backend)(np.float64)
    matrix = blur_matrix(LOPSIDED, shape)
    x, y = np.random.default_rng(0).normal(size=(2, 1, *shape))
    data = DataTerm(blur_on(ours, LOPSIDED, shape).transfer, ours.rfft(ours.asarray(y)))
    stepped, misfit = map(ours.to_host, ours.data_step(ours.asarray(x), data, 0.8, measure=True))
    residual = y.ravel() - matrix @ x.ravel()
    assert relative_error(stepped.ravel(), x.ravel() + 0.8 * matrix.T @ residual) < 1e-12
    assert misfit == pytest.approx([residual @ residual])


@pytest.mark.parametrize("shape", [(30,), (6, 7), (4, 5, 6)], ids=str)
def test_the_blurs_adjoint_and_inverse_against_a_dense_matrix(backend, shape):
    ours = backend_class(backend)(np.float64)
    random = np.random.default_rng(0)
    psf = random.random((3,) * len(shape))
    y = random.normal(size=(2, *shape))
    blur = blur_on(ours, psf, shape)
    matrix = blur_matrix(psf, shape)
    image = ours.asarray(y)
    back = y.reshape(2, -1) @ matrix
    assert relative_error(ours.to_host(blur.adjoint(image)).reshape(2, -1), back) < 1e-12
    inverse, _ = blur.inverse(blur.transformed(image), ours.zeros((2, *blur.power.shape[1:])) + 0.3)
    wanted = np.linalg.solve(matrix.T @ matrix + 0.3 * np.eye(len(matrix)), back.T).T
    assert relative_error(ours.to_host(inverse).reshape(2, -1), wanted) < 1e-12


def test_a_pixel_of_weight_w_is_filled_as_if_its_noise_had_the_variance_1_over_w(backend):
    ours = backend_class(backend)(np.float64)
    random = np.random.default_rng(0)
    shape = (6, 8)
    gradient_variance = 3.0
    image = 5 * random.normal(size=shape)
    weights = random.choice([0, 0.2, 0.7, 1], shape, p=[0.1, 0.1, 0.1, 0.7])
    grid = Grid(tuple(plan_axis(n, 4, "periodic", 1) for n in shape), blur_on(ours, LOPSIDED, shape))
    (plan,) = fill_plans(grid, np.zeros(1), holes=True)
    to_overwrite = ours.asarray(image[None].copy())
    filled = fill(grid, plan, to_overwrite, ours.asarray(weights[None]), ours.asarray([gradient_variance]))
    got = ours.to_host(filled).ravel()

    matrix = blur_matrix(LOPSIDED, shape)
    laplacian = blur_matrix(np.array([[0.0, -1, 0], [-1, 4, -1], [0, -1, 0]]), shape)
    w = weights.ravel()
    y = image.ravel()
    likeliest = np.linalg.solve(matrix.T * w @ matrix + laplacian / gradient_variance, matrix.T @ (w * y))
    assert relative_error(got, w * y + (1 - w) * (matrix @ likeliest)) < 1e-6


@given(st.integers(1, 5000))
def test_fast_lengths_are_scipys(least):
    assert fast_length(least) == fft.next_fast_len(least, real=True)


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("reflect", "symmetric")])
@pytest.mark.parametrize("shape", [(5, 7), (37, 150)])
def test_known_borders_are_numpys_padding(boundary, mode, shape):
    image = np.random.default_rng(0).normal(size=shape)
    axes = tuple(plan_axis(n, 4, boundary, 8) for n in shape)
    grid = Grid(axes, blur_on(PLAIN, LOPSIDED, tuple(axis.length for axis in axes)))
    assert all(n % 8 == 0 for n in grid.shape)
    places = [np.arange(-20, n + 20) % period for n, period in zip(shape, grid.shape)]
    around = grid.extend(image[None])[0][np.ix_(*places)]
    np.testing.assert_array_equal(around, np.pad(image, 20, mode))


@pytest.mark.parametrize("shape", [(90, 100), (330, 340), (200, 460)], ids=["whole grid", "strips", "unequal strips"])
def test_open_borders_come_close_to_knowing_the_surroundings(shape):
    psf = gd.psf.motion(11, 30)
    inner = (slice(20, -20),) * 2
    wider, truth = observe(tuple(n + 40 for n in shape), psf)
    informed = gd.deconvolve(wider, psf, "em", noise_std=1.0)
    ours = gd.deconvolve(wider[inner], psf, "em", noise_std=1.0)
    best = isnr(truth[inner], wider[inner], informed[inner])
    assert isnr(truth[inner], wider[inner], ours) > best - 1.5 > 3


@pytest.mark.parametrize("psf", [gd.psf.gaussian(1.6), LOPSIDED], ids=["symmetric", "lopsided"])
@pytest.mark.parametrize("shape", [(48, 40), (200, 210)])
def test_reflected_borders_restore_the_rim_too(psf, shape):
    observed, truth = observe(shape, psf, 1, "reflect")
    restored = gd.deconvolve(observed, psf, "boa", boundary="reflect")
    rim = np.ones(shape, bool)
    rim[4:-4, 4:-4] = False
    assert isnr(truth[rim], observed[rim], restored[rim]) > 1


def noise_of(image, psf, **options):
    return gd.Deconvolver(psf, "em", iterations=1, **options).run(image).noise_std


@pytest.mark.parametrize("std", [0.5, 3, 20])
@pytest.mark.parametrize(
    ("shape", "psf"),
    [
        ((300, 300), gd.psf.gaussian(1.6)),
        ((128, 100), gd.psf.disk(4)),
        ((6000,), gd.psf.gaussian(2, ndim=1)),
        ((32, 40, 40), gd.psf.gaussian((2, 1.2, 1.2))),
    ],
)
def test_the_noise_is_found(shape, psf, std, request):
    if (len(shape), std) == (3, 0.5):
        request.applymarker(pytest.mark.xfail(reason="in a small, clean volume the estimate is 13% high"))
    assert noise_of(observe(shape, psf, std)[0], psf) == pytest.approx(std, rel=0.1)


def test_a_flat_half_does_not_lower_the_estimate():
    psf = gd.psf.gaussian(1.6)
    truth = scene((256, 256))
    truth[:, :140] = 100
    image = ndimage.convolve(truth, psf)
    image[:, 128:] += np.random.default_rng(0).normal(0, 3, (256, 128))
    assert noise_of(image, psf) == pytest.approx(3, rel=0.2)


def test_error_in_the_psf_counts_as_noise_and_that_pays():
    true = gd.psf.motion(13, 20)
    claimed = true * np.random.default_rng(0).uniform(0.6, 1.4, true.shape)
    observed, truth = observe((256, 256), true, 0.3)
    fitted = gd.Deconvolver(claimed, "boa").run(observed)
    trusting = gd.deconvolve(observed, claimed, "boa", noise_std=0.3)
    assert fitted.noise_std > 0.6
    assert isnr(truth, observed, fitted.image) > isnr(truth, observed, trusting) + 1


def test_the_median_estimate_is_an_option():
    psf = gd.psf.gaussian(2)
    assert noise_of(observe((200, 200), psf, 4)[0], psf, noise_std="mad") == pytest.approx(4, rel=0.05)
