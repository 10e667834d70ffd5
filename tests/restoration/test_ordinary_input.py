"""What ordinary input gets, from every method."""

import gc
import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.errors import PsfWarning

from ..marks import BORDERS_NEED_NOT_JOIN
from ..scenes import ALL_METHODS, LOPSIDED, isnr, methods_for, observe, relative_error

PSF = gd.psf.gaussian(1.3)
OBSERVED, TRUTH = observe((64, 72), PSF, 1.5)


@pytest.fixture(params=ALL_METHODS)
def run(request):
    return lambda image, psf=PSF, **options: gd.deconvolve(image, psf, request.param, **options)


@pytest.mark.parametrize("shape", [(45, 45), (97, 101), (5, 7), (1, 9), (2, 2), (1, 1)], ids=str)
@pytest.mark.parametrize("boundary", ["open", "periodic", "reflect"])
def test_awkward_sizes(run, shape, boundary):
    observed, truth = observe(shape, PSF, 1, boundary)
    restored = run(observed, boundary=boundary)
    assert (restored.shape, restored.dtype) == (shape, np.float32)
    assert restored.flags.c_contiguous
    if min(shape) > 10:
        assert isnr(truth, observed, restored) > 1
    else:  # a handful of pixels cannot be relied on to improve, but must stay in proportion
        assert abs(restored - observed).max() <= 3 * np.ptp(observed)


@pytest.mark.parametrize(
    ("shape", "method"),
    [(shape, name) for shape in [(2000,), (24, 30, 34)] for name in methods_for(len(shape))],
    ids=str,
)
def test_signals_and_volumes_improve(shape, method):
    psf = gd.psf.gaussian(1.3, ndim=len(shape))
    observed, truth = observe(shape, psf, 1)
    assert isnr(truth, observed, gd.deconvolve(observed, psf, method)) > 1.5


@pytest.mark.parametrize("psf", [LOPSIDED, gd.psf.box(4), gd.psf.box((2, 5))], ids=["lopsided", "even", "mixed"])
def test_even_and_asymmetric_psfs_shift_nothing(run, psf):
    observed, truth = observe((72, 72), psf, 0.5)
    restored = run(observed, psf)
    errors = {shift: np.std((np.roll(restored, shift, (0, 1)) - truth)[2:-2, 2:-2]) for shift in np.ndindex(2, 2)}
    errors |= {shift: np.std((np.roll(truth, shift, (0, 1)) - restored)[2:-2, 2:-2]) for shift in np.ndindex(2, 2)}
    assert errors[0, 0] < 0.6 * min(error for shift, error in errors.items() if any(shift))
    assert isnr(truth, observed, restored) > 3


@pytest.mark.parametrize("factor", [1e-9, 37.0, -2.0])
def test_the_psf_is_normalised(run, factor):
    assert relative_error(run(OBSERVED, PSF * factor), run(OBSERVED)) < 1e-5


def test_a_small_psf_in_a_huge_array_is_trimmed(run):
    assert relative_error(run(OBSERVED, np.pad(PSF, (301, 300))), run(OBSERVED)) < 1e-5


@pytest.mark.parametrize("boundary", ["open", "periodic", "reflect"])
def test_a_psf_larger_than_the_image(run, boundary):
    psf = 1 / (1 + np.add.outer(np.arange(-25, 26) ** 2, np.arange(-25, 26) ** 2) / 2) ** 2
    observed, truth = observe((40, 44), psf / psf.sum(), 0.5, boundary)
    assert isnr(truth, observed, run(observed, psf, boundary=boundary)) > 2


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.fft.ifftshift(np.pad(PSF, 8)), "corner.*fftshift"),
        (np.pad(PSF, ((0, 24), (0, 0))), "off centre.*crop or roll"),
        (np.pad(PSF, 8) + 1e-3, "pedestal.*subtract"),
        (np.pad(PSF, 8) + np.random.default_rng(0).normal(1e-3, 3e-4, (29, 29)), "pedestal"),
    ],
)
def test_a_suspect_psf_warns(psf, words):
    with pytest.warns(PsfWarning, match=words):
        assert np.isfinite(gd.deconvolve(OBSERVED, psf)).all()


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.zeros((0, 3)), "empty"),
        (np.full((3, 3), np.nan), "not finite"),
        (np.array([[1, np.inf]]), "not finite"),
        (np.zeros((3, 3)), "sums to 0"),
        (np.array([[1.0, -1.0]]), "sums to 0"),
        (np.ones((2, 2, 2, 2)), "1, 2 or 3 axes"),
        (1.6, "1, 2 or 3 axes"),
        (np.ones((3, 3), complex), "real numbers"),
        ("gaussian", "real numbers"),
    ],
)
def test_an_impossible_psf_is_refused(psf, words):
    with pytest.raises(ValueError, match=words):
        gd.deconvolve(OBSERVED, psf)


@pytest.mark.parametrize("value", [0.0, 0.1, -3.0, 60000.0])
@pytest.mark.parametrize("noise_std", [None, 2.0])
def test_a_constant_comes_back_unchanged(backend, value, noise_std):
    image = np.full((9, 14), value, np.float32)
    restored = gd.deconvolve(image, PSF, backend=backend, noise_std=noise_std)
    np.testing.assert_array_equal(restored, image)
    assert not np.shares_memory(restored, image)


@pytest.mark.parametrize("noise_std", [None, 0, "mad"])
def test_noise_free_and_half_flat_images(run, noise_std):
    truth = TRUTH.copy()
    truth[:, :40] = 100
    observed = ndimage.convolve(truth, PSF, mode="nearest")
    assert isnr(truth, observed, run(observed, noise_std=noise_std)) > 2


def test_a_bright_edge_does_not_wrap_round(run):
    truth = np.tile(np.linspace(250, 5, 80), (60, 1))
    observed = truth + np.random.default_rng(0).normal(0, 0.5, truth.shape)
    error = abs(run(observed, gd.psf.disk(4)) - truth)
    assert error.max() < 4


def read_only(image):
    image = image.copy()
    image.flags.writeable = False
    return image


FORMS = {
    **{kind: lambda image, kind=kind: image.astype(kind) for kind in ("u1", "u2", "i2", "i8", "f2", ">f4", ">u2")},
    "read-only": read_only,
    "strided": lambda image: np.repeat(image, 2, 1)[:, ::2],
    "reversed": lambda image: image[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
}


@BORDERS_NEED_NOT_JOIN
def test_any_storage_is_as_clean_float32(backend):
    clean, options = OBSERVED[:16, :20].round().clip(0, 255), {"method": "em", "iterations": 1, "boundary": "periodic"}
    wanted = gd.deconvolve(clean, LOPSIDED, backend=backend, **options)
    for name, form in FORMS.items():
        restored = gd.deconvolve(image := form(clean), form(LOPSIDED * 25), backend=backend, **options)
        assert restored.dtype == np.float32
        assert relative_error(restored, wanted) < 1e-6, name
        np.testing.assert_array_equal(image, clean)


@pytest.mark.parametrize("kind", ["<f8", ">f8"])
def test_float64_stays_float64(run, kind):
    restored = run(OBSERVED.astype(kind))
    assert restored.dtype == np.float64
    assert relative_error(restored, run(OBSERVED)) < 1e-4


@pytest.mark.parametrize("offset", [-500, 60000])
def test_negative_and_large_values_are_kept(run, offset):
    restored = run(OBSERVED + offset) - offset
    assert restored.mean() == pytest.approx(TRUTH.mean(), abs=0.5)
    assert isnr(TRUTH, OBSERVED, restored) > 1.5


@pytest.mark.parametrize("factor", [1e-12, 3e-3, 1e12])
@pytest.mark.parametrize("noise_std", [None, 1.5])
def test_results_scale_with_the_image(run, factor, noise_std):
    scaled = run(OBSERVED * np.float32(factor), noise_std=noise_std and noise_std * factor)
    assert relative_error(scaled / factor, run(OBSERVED, noise_std=noise_std)) < 1e-4


def test_colour_without_channel_axis_is_refused():
    with pytest.raises(ValueError, match="channel_axis"):
        gd.deconvolve(np.stack([OBSERVED] * 3, -1), PSF)


def test_memory_is_flat_over_forty_shapes():
    plan, held = gd.Deconvolver(PSF, "boa", iterations=2, backend="numba"), []
    images = [observe((200 + n, 240 - n), PSF)[0] for n in range(40)]
    plan.run(images[0])
    tracemalloc.start()
    for image in images:
        plan.run(image)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(held[20:]) < 1.3 * max(held[:5])
