"""The papers' tables, and real photographs. These need the public test images."""

from itertools import product

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage, signal

import gpudeconv as gd

from ..marks import PSF_MAY_BE_CUT_OFF
from ..photometry import FRAMES, real_stars
from ..scenes import isnr, observe_scenario, standard_scenarios

WITHIN, INNER = 0.05, np.s_[15:-15, 15:-15]
DEFAULTS_ISNR = [
    ({"method": "em"}, [7.15, 5.30, 7.60, 2.80]),
    ({"method": "boa"}, [7.39, 5.33, 7.97, 2.60]),
    ({"method": "boa", "p": 0.7}, [7.23, 5.14, 7.84, 2.41]),
    ({"method": "forward"}, [7.25, 5.42, 7.63, 2.63]),
    ({"method": "cowpath"}, [6.72, 4.94, 7.32, 2.39]),
    ({"method": "igmm"}, [6.37, 4.78, 7.63, 2.43]),
    ({"method": "wiener"}, [5.39, 3.76, 6.21, 1.44]),
    ({"method": "richardson_lucy"}, [5.07, 3.43, 5.34, 1.50]),
]


def load(path):
    return np.asarray(Image.open(path), float)


@pytest.mark.parametrize(("options", "figures"), DEFAULTS_ISNR, ids=[str(options) for options, _ in DEFAULTS_ISNR])
def test_cameraman(data, options, figures):
    truth = load(data / "classic/cameraman256.png")
    for (psf, variance), floor in zip(standard_scenarios(), np.subtract(figures, WITHIN)):
        observed, std = observe_scenario(truth, psf, variance)
        assert (
            isnr(truth, observed, gd.deconvolve(observed, psf, noise_std=std, boundary="periodic", **options)) > floor
        )


def shaken(data, image, kernel):
    """A photograph, its measured PSF, and the sharp original moved to lie under it."""
    table = np.genfromtxt(data / "shake/alignment.csv", delimiter=",", names=True)
    (row,) = table[(table["image"] == image) & (table["kernel"] == kernel)]
    truth = ndimage.shift(load(data / f"shake/im{image}.png"), (row["dy"], row["dx"]), mode="nearest")
    return (
        load(data / f"shake/im{image}_kernel{kernel}_img.png"),
        np.load(data / f"kernels/levin{kernel}.npy")[::-1, ::-1],
        truth,
    )


@pytest.mark.parametrize("method", ["em", "boa"])
def test_real_camera_shake(data, method):
    observed, psf, truth = shaken(data, 1, 1)
    assert isnr(truth[INNER], observed[INNER], gd.deconvolve(observed, psf, method)[INNER]) > 8


def test_the_default_on_real_camera_shake(data):
    cases = [shaken(data, image, kernel) for image in range(1, 5) for kernel in range(1, 9)]
    errors = [np.mean((gd.deconvolve(np.float32(observed), psf) - truth)[INNER] ** 2) for observed, psf, truth in cases]
    print(score := np.mean(10 * np.log10(255**2 / np.array(errors))))
    assert score > 35.25


def test_the_default_on_the_six_standard_blurs(data):
    scenarios, scores = [*standard_scenarios(), (gd.psf.gaussian(1.6, 25), 4), (gd.psf.gaussian(0.4, 25), 64)], []
    for name, (psf, variance) in product(("cameraman256", "house256", "lena512", "barbara512"), scenarios):
        observed, std = observe_scenario(truth := load(data / f"classic/{name}.png"), psf, variance)
        scores.append(
            isnr(truth, observed, gd.deconvolve(np.float32(observed), psf, noise_std=std, boundary="periodic"))
        )
    print(score := np.mean(scores))
    assert score > 6.2


def test_the_default_with_open_borders(data):
    shakes, scores = [np.load(data / f"kernels/levin{number}.npy") for number in (1, 4)], []
    blurs = zip((gd.psf.gaussian(1.6, 13), gd.psf.disk(4, 11), *shakes), (2, 1, 2.55, 5))
    for name, (psf, std) in product(("peppers256", "boat512", "man512"), blurs):
        scene, margin = load(data / f"classic/{name}.png"), slice(len(psf) // 2, -(len(psf) // 2))
        observed = signal.fftconvolve(scene, psf, "valid")
        observed += std * np.random.default_rng(0).standard_normal(observed.shape)
        scores.append(isnr(scene[margin, margin], observed, gd.deconvolve(np.float32(observed), psf)))
    print(score := np.mean(scores))
    assert score > 7.05


def photon_scores(specimen, psf, peaks, frame=np.s_[...]):
    blurred = signal.fftconvolve(specimen, psf, "full")
    blurred = blurred[tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, specimen.shape))][frame].clip(0)
    for peak in peaks:
        scale = peak / blurred.max()
        observed = np.random.default_rng(0).poisson(blurred * scale + 2).astype(np.float32)
        yield isnr(specimen[frame] * scale + 2, observed, gd.deconvolve(observed, psf, gain=1.0))


@PSF_MAY_BE_CUT_OFF
def test_the_default_on_sparse_and_dense_specimens(data):
    bars, psf = (tifffile.imread(data / f"microscopy/bars3d/{name}.tif").astype(float) for name in ("actual", "kernel"))
    random, shape = np.random.default_rng(3), (48, 96, 96)
    texture, nuclei = ndimage.gaussian_filter(random.normal(size=shape), 1.5), np.zeros(shape)
    for _ in range(22):
        distances = (np.moveaxis(np.indices(shape), 0, -1) - random.uniform(0, shape)) / random.uniform(6, 13, 3)
        nuclei[(distances**2).sum(-1) < 1] = random.uniform(0.5, 1)
    nuclei = ndimage.gaussian_filter(nuclei * np.exp(0.3 * texture / texture.std()), 0.7)
    print(sparse := np.mean(list(photon_scores(bars, psf / psf.sum(), (5000, 500, 50)))))
    print(dense := np.mean(list(photon_scores(nuclei, psf / psf.sum(), (3000, 300, 30), np.s_[8:40, 16:80, 16:80]))))
    assert sparse > 18.2
    assert dense > 9.5


def test_the_default_on_stars():
    random, points, scores = np.random.default_rng(0), np.zeros((1024, 1024)), []
    brightness = 10 ** random.uniform(2, 4.5, 400)
    points[tuple(random.integers(0, 1024, (2, 400)))] = brightness
    scene = 100 + 16 * ndimage.gaussian_filter(points, 2)[::4, ::4]
    seeing = gd.psf.moffat(2 * np.sqrt(6 * (2**0.4 - 1)), 2.5, 25)
    for psf, std in ((seeing, 3), (gd.psf.gaussian(1.3, 13), 10), (gd.psf.disk(3, 9), 5)):
        observed, margin = signal.fftconvolve(scene, psf, "valid"), slice(len(psf) // 2, -(len(psf) // 2))
        observed += std * np.random.default_rng(0).standard_normal(observed.shape)
        scores.append(isnr(scene[margin, margin], observed, gd.deconvolve(np.float32(observed), psf)))
    print(score := np.mean(scores))
    assert score > 21.9


def test_the_default_on_hubbles_galaxies(data):
    fits, scores = pytest.importorskip("astropy.io.fits"), []
    scene = fits.getdata(data / "astronomy/frames/hst_abell2744_f105w.fits.gz").astype(float)
    for width, std in ((4, 0.002), (8, 0.002), (8, 0.02), (5, 0.05)):
        observed = signal.fftconvolve(scene, psf := gd.psf.moffat(width, 2.5, 41), "valid")
        observed += std * np.random.default_rng(0).standard_normal(observed.shape)
        images = np.stack([scene[20:-20, 20:-20], observed, gd.deconvolve(np.float32(observed), psf)])
        scores += [isnr(*images), isnr(*np.arcsinh(images / (3 * std)))]
    print(score := np.mean(scores))
    assert score > 13


PAIRS = ["axon_a", "axon_b", "axon_c", "dendrite", "live_a", "live_b", "bassoon", "homer"]
PAIRS += ["tubules_bright", "tubules_dim", "hsc_a", "hsc_b", "vlt"]


def unexplained(image, reference):
    """The share of a sharper instrument's variance that no gain and offset on the image account for."""
    side = len(image)
    margin = max(side // 14, 4)
    smoothed = ndimage.gaussian_filter(np.float64([image, reference]), 1.5 if side > 200 else 0.5, axes=(1, 2))
    return 1 - np.corrcoef(smoothed[:, margin:-margin, margin:-margin].reshape(2, -1))[0, 1] ** 2


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning")  # a measured PSF may not quite fit
def test_the_default_on_really_blurred_specimens_and_skies(data):
    scores = []
    for pair in (np.load(data / f"pairs/{name}.npz") for name in PAIRS):
        restored = gd.deconvolve(pair["image"], pair["psf"])
        scores.append(10 * np.log10(unexplained(pair["image"], pair["truth"]) / unexplained(restored, pair["truth"])))
    print(np.mean(scores), min(scores))
    assert np.mean(scores) > 3.15
    assert min(scores) > 0


@pytest.mark.parametrize("name", FRAMES)
def test_real_stars_keep_their_flux_and_place(data, name):
    pytest.importorskip("astropy")
    got, wanted = real_stars(data, name)
    assert np.median(got[:, 0] / wanted[:, 0]) == pytest.approx(1, abs=0.04)
    assert (got[:, 0] > 0.85 * wanted[:, 0]).all()
    assert np.median(np.hypot(*(got - wanted)[:, 1:].T)) < 0.12


AS_PUBLISHED = [  # within three deviations of a draw of the noise
    (
        {"method": "em", "alpha": 1, "strength": 2, "start_variance": 1000, "stop": "posterior", "iterations": 1000},
        2,
        7.57,
    ),
    *(
        (
            {"method": "boa", "accelerate": False, "start_variance": 1000, "tol": 0, "iterations": count},
            scenario,
            figure,
        )
        for scenario, (count, figure) in enumerate([(300, 7.46), (300, 5.24), (2000, 8.16)])
    ),
    ({"method": "boa", "accelerate": False, "start_variance": 1000, "tol": 0, "iterations": 160, "tau": 0.35}, 1, 5.24),
    ({"method": "forward", "fourier": "wiener", "alpha": 0.1}, 2, 7.3),
]


@pytest.mark.parametrize(("options", "scenario", "figure"), AS_PUBLISHED, ids=str)
def test_a_papers_own_settings_give_its_figure(data, options, scenario, figure):
    truth, (psf, variance) = load(data / "classic/cameraman256.png"), standard_scenarios()[scenario]
    observed, std = observe_scenario(truth, psf, variance)
    restored = gd.deconvolve(np.float32(observed), psf, noise_std=std, boundary="periodic", **options)
    assert isnr(truth, observed, restored) == pytest.approx(figure, abs=0.12)
