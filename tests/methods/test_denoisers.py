"""A caller's own prior."""

import sys
from importlib.machinery import ModuleSpec
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import gpudeconv as gd

from ..scenes import isnr, observe

PSF = gd.psf.motion(7, 30)
OBSERVED, TRUTH = observe((72, 80), PSF, 2.0)
UNUSED_BY_DENOISERS = (
    "",
    ".datasets",
    ".datasets.folder",
    ".datasets.utils",
    ".transforms",
    ".transforms.functional",
    ".utils",
)


def total_variation(x, sigma):
    return np.array([denoise_tv_chambolle(item, 0.7 * level, channel_axis=0) for item, level in zip(x, sigma)])


def smoothing(x, sigma):
    return ndimage.gaussian_filter(x, (0, 0, *[0.7] * (x.ndim - 2)), mode="wrap")


def test_total_variation_beats_the_wiener_filter(backend):
    restored = gd.deconvolve(OBSERVED, PSF, denoiser=total_variation, backend=backend)
    assert isnr(TRUTH, OBSERVED, restored) > isnr(TRUTH, OBSERVED, gd.deconvolve(OBSERVED, PSF, "wiener"))


@pytest.mark.parametrize("psf", [PSF, [PSF, gd.psf.gaussian(3.0), PSF]], ids=["shared", "each"])
def test_it_sees_whole_items_from_0_to_1_and_a_falling_noise(psf):
    calls = []

    def watching(x, sigma):
        calls.append((x.shape[:2], np.median(x, (1, 2, 3)), sigma.copy()))
        return smoothing(x, sigma)

    items = np.array([[OBSERVED, 0.5 * OBSERVED, 0 * OBSERVED + 7]] * 2) * np.reshape([1, 1000], (2, 1, 1, 1))
    restored = gd.deconvolve(items, psf, denoiser=watching, channel_axis=1, noise_std="mad", backend="numpy")
    shapes, medians, levels = zip(*calls)
    assert set(shapes) == {(2, 3)}
    assert 0.1 < np.min(medians) < np.max(medians) < 0.9
    assert (np.diff(levels, axis=0) < 0).all()
    np.testing.assert_allclose(*np.transpose(levels), rtol=1e-4)
    np.testing.assert_array_equal(restored[:, 2], items[:, 2])


def test_outliers_tone_curves_and_tiles_still_work():
    damaged = OBSERVED.copy()
    damaged[30, 40] = 5000
    result = gd.Deconvolver(PSF, denoiser=total_variation, gamma=1.1).run(damaged)
    assert {correction.kind for correction in result.corrections} == {"outliers", "tone"}
    assert isnr(TRUTH, OBSERVED, result.image) > 4
    wide, truth = observe((64, 340), PSF, 2.0)
    whole, tiled = (gd.deconvolve(wide, PSF, denoiser=total_variation, tile=tile) for tile in (None, 96))
    assert isnr(truth, wide, tiled) == pytest.approx(isnr(truth, wide, whole), abs=0.05)


@pytest.mark.parametrize("shape", [(300,), (12, 20, 24)], ids=str)
def test_every_rank_takes_one(shape):
    psf = gd.psf.gaussian(1.2, 7, ndim=len(shape))
    observed, truth = observe(shape, psf)
    assert isnr(truth, observed, gd.deconvolve(observed, psf, denoiser=total_variation)) > 2


@pytest.mark.filterwarnings("ignore")
def test_deepinvs_plug_in_unchanged(monkeypatch):
    for unused in (f"torchvision{part}" for part in UNUSED_BY_DENOISERS):
        monkeypatch.setitem(sys.modules, unused, Mock(__spec__=ModuleSpec(unused, None), __version__="99"))
    models = pytest.importorskip("deepinv.models")
    torch = pytest.importorskip("torch")
    restored = gd.deconvolve(OBSERVED, PSF, denoiser=models.WaveletDenoiser(wv="haar"))
    assert isnr(TRUTH, OBSERVED, restored) > 2
    colour = torch.tensor(OBSERVED).expand(2, 3, -1, -1)
    restored = gd.deconvolve(colour, PSF, denoiser=models.TVDenoiser(n_it_max=20), channel_axis=1)
    assert isnr(TRUTH, OBSERVED, restored[1, 2].numpy()) > 2


def test_a_denoisers_weights_get_their_gradients():
    torch = pytest.importorskip("torch")
    share = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)

    def loss(share):
        def denoiser(x, sigma):
            return x + share * (x.roll(1, -1) + x.roll(-1, -1) - 2 * x)

        return (gd.deconvolve(torch.tensor(OBSERVED).double(), PSF, denoiser=denoiser) - torch.tensor(TRUTH)).norm()

    assert torch.autograd.gradcheck(loss, share)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"denoiser": lambda x, sigma: x[0]}, r"input's shape \(1, 1, \d+, \d+\), not the shape"),
        ({"denoiser": lambda x, sigma: None}, "not a NoneType"),
        ({"denoiser": lambda x, sigma: x * np.nan}, "not finite"),
        ({"denoiser": "tv"}, "must be a function"),
        ({"denoiser": smoothing, "method": "em"}, "drop method='em'"),
        ({"denoiser": smoothing, "gain": 1}, "drop gain, or the denoiser"),
    ],
)
def test_a_wrong_one_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        gd.deconvolve(OBSERVED, PSF, **options)
