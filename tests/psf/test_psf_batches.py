"""A PSF for each item."""

import pickle

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.methods import METHODS
from gpudeconv.restoration import pipeline

from ..scenes import observe, relative_error

PSFS = [gd.psf.gaussian(1.0), gd.psf.motion(7, 30), gd.psf.disk(3), gd.psf.gaussian(1.0)]
IMAGES = np.array([[observe((48, 56), psf)[0] * light for light in (1, 0.5)] for psf in PSFS])
KERNELS = np.array([np.pad(psf, (9 - len(psf)) // 2) for psf in PSFS])


@pytest.mark.parametrize("options", [{"channel_axis": 1}, {}, {"tile": 32}, {"method": "em"}, {"refine_psf": True}])
def test_a_batch_equals_a_loop(options):
    shares = []
    result = gd.Deconvolver(gd.psf.Batch(PSFS), progress=shares.append, **options).run(IMAGES)
    alone = options | ({"channel_axis": 0} if "channel_axis" in options else {})
    for restored, image, psf in zip(result.image, IMAGES, PSFS):
        assert relative_error(restored, gd.deconvolve(image, psf, **alone)) < 1e-6
    assert np.shape(result.noise_std) == (4, 2)
    assert shares[-1] == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_the_items_as_one_group(method, monkeypatch):
    groups = []
    restore = pipeline.restore
    monkeypatch.setattr(pipeline, "restore", lambda *arguments, **more: groups.append(1) or restore(*arguments, **more))
    together = gd.deconvolve(IMAGES[:, 0], gd.psf.Batch(PSFS), method, backend="numba")
    assert len(groups) == 1
    for restored, image, psf in zip(together, IMAGES[:, 0], PSFS):
        np.testing.assert_array_equal(restored, gd.deconvolve(image, psf, method, backend="numba"))


def test_damaged_photographs_under_psfs_of_many_sizes_equal_a_loop():
    psfs = [gd.psf.gaussian(1.2), gd.psf.gaussian(2.5), gd.psf.motion(9, 70), gd.psf.gaussian(1.3), gd.psf.disk(2)]
    grey = np.array([observe((60, 72), psf)[0] for psf in psfs])
    images = grey[..., None] * [1, 0.9, 0.7] + np.random.default_rng(0).normal(size=(*grey.shape, 3))
    images[0, 20, 30] = 3000
    images[2] = images[2].clip(None, 170)
    images[3, :, :9] = 0
    together = gd.deconvolve(images, gd.psf.Batch(psfs), channel_axis=-1)
    for restored, image, psf in zip(together, images, psfs):
        assert relative_error(restored, gd.deconvolve(image, psf, channel_axis=-1)) < 1e-9


def test_every_backend_takes_one(backend):
    plan = pickle.loads(pickle.dumps(gd.Deconvolver(gd.psf.Batch(KERNELS), "wiener", backend=backend)))
    result = plan.run(IMAGES.reshape(2, 2, 2, 48, 56)[:, :, 0])
    assert relative_error(result.image[1, 0], gd.deconvolve(IMAGES[2, 0], PSFS[2], "wiener")) < 1e-5
    np.testing.assert_allclose(result.psf, KERNELS)


def test_a_deviation_and_a_lazy_image_follow_each_psf():
    lazy = pytest.importorskip("dask.array").from_array(IMAGES[:, 0], chunks=(1, -1, -1))
    restored, deviation = gd.deconvolve(lazy, gd.psf.Batch(PSFS), "wiener", uncertainty=2)
    expected = gd.deconvolve(IMAGES[1, 0], PSFS[1], "wiener", uncertainty=2)
    np.testing.assert_allclose([restored[1].compute(), deviation[1].compute()], expected, rtol=1e-5)


def test_each_kernel_gets_its_own_gradient_and_a_noise_level_an_error():
    torch = pytest.importorskip("torch")
    kernels = torch.tensor(KERNELS, requires_grad=True)
    gd.deconvolve(torch.tensor(IMAGES), gd.psf.Batch(kernels[:, None]), "wiener")[2].square().mean().backward()
    assert (kernels.grad.abs().sum((1, 2)) > 0).tolist() == [False, False, True, False]
    with pytest.raises(ValueError, match="no gradient reaches noise_std"):
        gd.deconvolve(torch.tensor(IMAGES), PSFS[0], noise_std=torch.tensor(1.0, requires_grad=True))


@pytest.mark.parametrize(
    ("psfs", "words"),
    [([], "one or more"), (3, "one or more"), (PSFS[:3], "has 3 PSFs"), ([PSFS[0], np.ones(3)], "one rank")],
)
def test_a_wrong_batch_is_refused(psfs, words):
    with pytest.raises(ValueError, match=words):
        gd.deconvolve(IMAGES, gd.psf.Batch(psfs))


@pytest.mark.parametrize("kernels", [KERNELS, KERNELS[[0, 0, 0, 0]], 255 * KERNELS])
def test_bare_kernels_for_each_item_are_refused(kernels):
    with pytest.raises(ValueError, match=r"psf\.Batch\(kernels\)"):
        gd.deconvolve(IMAGES, kernels, channel_axis=1)


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.PsfWarning", "ignore::gpudeconv.errors.ModelWarning")
def test_a_stack_as_deep_as_its_psf_is_no_batch():
    stack = np.random.default_rng(0).random((9, 2, 24, 24))
    widefield = gd.psf.widefield(1.2, 520, 100, 250, (9, 21, 21))
    for psf in (
        gd.psf.gaussian(1.0, 9, ndim=3),
        widefield / widefield.sum((1, 2), keepdims=True),
        gd.psf.box((9, 3, 3)),
    ):
        restored = gd.deconvolve(stack, psf, "wiener", channel_axis=1)
        np.testing.assert_allclose(restored[:, 0], gd.deconvolve(stack[:, 0], psf, "wiener"), atol=1e-9)


def test_a_psf_of_one_slice_does_what_its_plane_does():
    expected = gd.deconvolve(IMAGES[[1, 1]], KERNELS[1], channel_axis=1)
    np.testing.assert_array_equal(gd.deconvolve(IMAGES[[1, 1]], KERNELS[1:2], channel_axis=1), expected)
