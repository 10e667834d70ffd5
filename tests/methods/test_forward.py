"""ForWaRD: its band noise, its relatives, and its paper's kind of 1-D example."""

import numpy as np
import pytest
import pywt
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.errors import ModelWarning
from gpudeconv.wavelets import packets
from gpudeconv.wavelets.frames import TRANSFORMS, frame_band_means, wavelet_frame

from ..marks import BORDERS_NEED_NOT_JOIN
from ..scenes import LOPSIDED, blur_on, isnr, matrix_of, observe, relative_error

PLAIN = NumpyBackend(np.float64)


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(
    ("shape", "psf"), [((32,), LOPSIDED[1]), ((8, 12), LOPSIDED), ((4, 4, 8), LOPSIDED.reshape(2, 2, 4))]
)
def test_band_noise_is_exact(shape, psf, transform):
    blur, frame = blur_on(PLAIN, psf, shape), wavelet_frame(shape, "db2", 2, transform)
    gain = blur.transfer.conj() / (blur.power + 0.01)
    variances = (matrix_of(lambda x: PLAIN.analyse(PLAIN.filter(x[None], gain), frame), shape) ** 2).sum(1)
    wanted = [band.mean() for band in frame.bands(variances[None])[:-1]]
    np.testing.assert_allclose(frame_band_means(PLAIN, abs(gain) ** 2, frame)[0], wanted, rtol=1e-9)


def test_the_mirror_basis_is_orthonormal_and_narrows_towards_nyquist():
    frame, tree = wavelet_frame((64,), "db4", 3, "orthogonal"), packets.mirror_tree(1, 3)
    leaves = lambda x: np.concatenate([band[0] for _, band in packets.decompose(PLAIN, x[None], tree, frame.bank_at)])  # noqa: E731
    matrix = matrix_of(leaves, (64,))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(64), atol=1e-9)
    nyquist = dict(packets.decompose(PLAIN, (-1.0) ** np.arange(64)[None], tree, frame.bank_at))[1, 0, 0]
    assert (nyquist.size, np.sum(nyquist**2)) == (8, pytest.approx(64))


def signal_example(psf, bsnr=40):
    truth = np.concatenate([pywt.data.demo_signal("Blocks", 512), pywt.data.demo_signal("HeaviSine", 512)])
    blurred = ndimage.convolve(truth, psf, mode="wrap")
    std = blurred.std() / 10 ** (bsnr / 20)
    observed = blurred + std * np.random.default_rng(0).normal(size=truth.shape)
    return lambda **options: isnr(
        truth, observed, gd.deconvolve(observed, psf, "forward", noise_std=std, boundary="periodic", **options)
    )


def test_under_a_box_blur_it_beats_both_of_its_halves():
    score = signal_example(gd.psf.box(8, ndim=1))
    assert score() > max(score(shrinkage="none"), score(alpha=0)) + 2


def test_at_alpha_zero_nothing_is_regularised_and_a_hopeless_inverse_is_named():
    psf = np.array([0.24999, 0.50002, 0.24999])  # 4e-5 at the highest frequency
    truth = np.random.default_rng(0).normal(size=64)
    options = {"boundary": "periodic", "shrinkage": "none", "alpha": 0, "outliers": False}
    observed = ndimage.convolve(truth, psf, mode="wrap")
    with pytest.warns(ModelWarning, match="mostly noise"):
        assert relative_error(gd.deconvolve(observed, psf, "forward", noise_std=0.01, **options), truth) < 1e-9


def test_by_scale_the_scaling_band_has_its_own_alpha():
    psf = gd.psf.box(5)
    plan = gd.Deconvolver(psf, "forward", per_scale=True, levels=3).freeze(observe((96, 96), psf, 6)[0])
    ((finest, _, coarsest, scaling),) = plan._frozen.estimates.settled.tuning[0]
    assert finest < coarsest < scaling <= 1


def test_wavelet_vaguelette_works_where_the_blur_has_no_zeros():
    score = signal_example(0.7 ** abs(np.arange(-30, 31.0)) * 0.3 / 1.7, bsnr=50)
    assert score(alpha=0) > score(shrinkage="none") > 3


def test_the_mirror_basis_helps_where_the_blur_fades_at_nyquist():
    score = signal_example(np.array([0.245, 0.51, 0.245]))
    assert score(alpha=0, basis="mirror", wavelet="db3") > score(alpha=0, wavelet="db3")


@BORDERS_NEED_NOT_JOIN
def test_fourier_only_is_the_wiener_filter_and_at_zero_the_inverse():
    psf = np.array([[0.1, 0.7, 0.2]])
    observed, truth = observe((40, 48), psf, 0, "periodic")
    options = {"noise_std": 2.0, "boundary": "periodic"}
    assert relative_error(gd.deconvolve(observed, psf, "forward", shrinkage="none", alpha=0, **options), truth) < 1e-5
    fourier_only = gd.deconvolve(observed, psf, "forward", shrinkage="none", **options)
    assert relative_error(fourier_only, gd.deconvolve(observed, psf, "wiener", **options)) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fourier": "tikhonov"},
        {"fourier": "wiener"},
        {"per_scale": True},
        {"shrinkage": "hard"},
        {"basis": "mirror"},
        {"transform": "orthogonal"},
        {"transform": "orthogonal", "per_scale": True, "wavelet": "db2"},
    ],
    ids=str,
)
def test_every_form_beats_the_wiener_filter(options):
    psf = gd.psf.box(5)
    observed, truth = observe((160, 160), psf, 1)
    linear = isnr(truth, observed, gd.deconvolve(observed, psf, "wiener"))
    assert isnr(truth, observed, gd.deconvolve(observed, psf, "forward", **options)) > linear
