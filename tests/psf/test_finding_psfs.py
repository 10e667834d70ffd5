"""PSFs that are found from the image, against the ones that made it."""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import pywt
import tifffile
from PIL import Image
from scipy import ndimage, optimize, signal

import gpudeconv as gd
from gpudeconv.backends.numpy_backend import NumpyBackend
from gpudeconv.errors import PsfWarning
from gpudeconv.estimation.tone import Encoding
from gpudeconv.model.psfs import resized
from gpudeconv.psf.blind import free_kernel
from gpudeconv.psf.blind.reading import read_view
from gpudeconv.restoration.prepare import Block

from ..scenes import isnr, observe, relative_error, scene, seeing, sky


def error_of(found, true):
    """The relative error of a PSF, at the best shift."""
    shape = np.maximum(found.shape, true.shape) + 8
    found = resized(found / found.sum(), shape)
    true = resized(true / true.sum(), shape)
    start = np.subtract(ndimage.center_of_mass(true), ndimage.center_of_mass(found))
    return optimize.minimize(lambda shift: relative_error(ndimage.shift(found, shift), true), start, tol=1e-3).fun


def offset_of(psf):
    """How far a PSF's centre of mass is from its origin, in pixels along each axis."""
    return np.subtract(ndimage.center_of_mass(psf), np.array(psf.shape) // 2)


def path(side):
    """A camera's path in the shape of a hook, along which the camera slows down."""
    progress = np.linspace(0, 1, 400) ** 0.8
    places = side / 2 + side / 2.6 * np.array([np.sin(4 * progress) * progress, 2 * progress - 1])
    psf = np.zeros((side, side))
    np.add.at(psf, tuple(places.astype(int)), 1)
    return ndimage.gaussian_filter(psf, 0.5) / 400


def beads(psf_at, shape=(32, 96, 96), depths=(14, 18)):
    """A noisy stack of nine beads, which take the depths in turn. `psf_at` gives the PSF at a depth."""
    rng = np.random.default_rng(0)
    stack = np.zeros(shape)
    for number, (row, column) in enumerate(np.ndindex(3, 3)):
        depth = depths[number % len(depths)]
        point = np.zeros(shape)
        point[depth, 16 + 32 * row, 16 + 32 * column] = rng.uniform(1e5, 2e5)
        stack += signal.fftconvolve(point, ndimage.shift(psf_at(depth), rng.uniform(-0.5, 0.5, 3)), "same")
    return np.uint16(rng.poisson(stack.clip(0) + 10) + 100)


def restore(image, **options):
    return gd.Deconvolver(**options).run(image)


def test_shake_is_chosen_and_restores_nearly_as_the_true_kernel_does():
    true = path(21)
    observed, truth = observe((256, 256), true)
    result = restore(observed)
    assert result.psf_kind == "shake"
    assert result.psf_confidence > 0.8
    assert error_of(result.psf, true) < 0.35
    assert max(abs(offset_of(result.psf))) <= 0.5
    shift = offset_of(true) - offset_of(result.psf)
    inner = np.s_[12:-12, 12:-12]
    assert isnr(truth[inner], observed[inner], ndimage.shift(result.image, -shift)[inner]) > 5


def test_a_long_shake_in_a_cameras_colours_with_clipped_lamps():
    light = (pywt.data.camera() / 255.0)[..., None] ** 2.2 * np.array([1.0, 0.8, 0.6])
    light[60::130, 60::130] += 2000
    true = path(51)
    blurred = signal.fftconvolve(light, true[..., None], "valid").clip(0, 1)
    picture = np.uint8((255 * blurred ** (1 / 2.2) + np.random.default_rng(0).normal(size=blurred.shape)).clip(0, 255))
    psf = gd.psf.estimate(picture, "shake", channel_axis=-1)
    smoothed = partial(ndimage.gaussian_filter, sigma=1)
    assert error_of(smoothed(np.pad(psf, 4)), smoothed(np.pad(true, 4))) < 0.35


@pytest.mark.parametrize(
    ("true", "most"),
    [
        (gd.psf.gaussian(1.8), 0.12),
        (gd.psf.gaussian((1.0, 2.5)), 0.15),
        (gd.psf.disk(4), 0.08),
        (gd.psf.disk(11), 0.08),
    ],
)
def test_lens_blur_is_chosen_and_measured(true, most):
    result = restore(observe((300, 300), true)[0])
    assert result.psf_kind == "lens"
    assert error_of(result.psf, true) < most


def test_backends_find_the_same(other_backend):
    observed = observe((64, 64), gd.psf.disk(3))[0]
    for kind, most in (("lens", 0.01), ("shake", 0.1)):
        psf = restore(observed, psf=kind, method="wiener", backend=other_backend).psf
        reference = restore(observed, psf=kind, method="wiener", backend="numpy").psf
        assert error_of(psf, reference) < most


@pytest.mark.parametrize("name", ["camera", "ascent", "aero", "noise", "flat", "tiny"])
def test_an_image_that_shows_no_blur_comes_back_as_it_is(name):
    rng = np.random.default_rng(0)
    made = {"noise": rng.random((128, 128)), "flat": np.ones((64, 64)), "tiny": rng.random((5, 70))}
    image = made[name] if name in made else getattr(pywt.data, name)().reshape(256, 2, 256, 2).mean((1, 3))
    with pytest.warns(PsfWarning, match="left as it is"):
        result = restore(image)
    np.testing.assert_array_equal(result.image, image)
    assert result.psf_kind == "none"
    assert result.psf.shape == (1, 1)


def test_a_sharp_pattern_is_not_taken_for_a_shake():
    chequers = np.kron(np.indices((12, 12)).sum(0) % 2, np.ones((16, 16)))
    image = chequers + 0.01 * np.random.default_rng(0).random(chequers.shape)
    with warnings.catch_warnings(action="ignore"):
        assert relative_error(gd.deconvolve(image), image) < 0.05


def test_stars_are_chosen_and_combined():
    result = restore(sky())
    assert result.psf_kind == "stars"
    assert error_of(result.psf, seeing(*np.mgrid[-15:16, -15:16])) < 0.05
    assert gd.psf.estimate(sky(), size=(9, 11)).shape == (9, 11)


def test_masked_stars_do_not_count():
    frame = np.hstack([sky(), sky(along=lambda x: 5, seed=1, count=150)])
    psf = gd.psf.estimate(frame, "stars", mask=np.arange(400) >= 200)
    assert error_of(psf, seeing(*np.mgrid[-15:16, -15:16])) < 0.05


def test_each_band_gets_its_own_stars():
    psfs = restore(np.stack([sky(), sky(along=lambda x: 3.5)]), channel_axis=0, method="wiener").psf
    for psf, along in zip(psfs, (2.6, 3.5), strict=True):
        assert error_of(psf, seeing(*np.mgrid[-15:16, -15:16], along)) < 0.05


def test_a_field_from_stars():
    field = gd.psf.estimate(sky(300, 150, lambda x: 2.2 + x / 250), grid=(2, 3))
    for x in (30, 150, 270):
        assert error_of(field.at((150, x)), seeing(*np.mgrid[-15:16, -15:16], 2.2 + x / 250)) < 0.06


def test_beads_with_their_haze():
    true = gd.psf.widefield(1.4, 520, 90, 200, (17, 29, 29), sample_index=1.35, depth=3000)
    assert error_of(gd.psf.estimate(beads(lambda z: true)), true) < 0.13  # they leave no sky clear of haze


def test_a_beads_own_size_is_taken_out():
    true = gd.psf.gaussian((2.0, 1.5, 1.5), 21)
    z, y, x = np.ogrid[-22:23, -22:23, -22:23]  # in fifths of a pixel
    fine_ball = (z / 5 / 1.5) ** 2 + (y / 5 / 2.5) ** 2 + (x / 5 / 2.5) ** 2 <= 1
    ball = fine_ball.reshape([9, 5] * 3).sum((1, 3, 5)) / fine_ball.sum()
    stack = beads(lambda _: ndimage.convolve(true, ball))
    assert error_of(gd.psf.estimate(stack, "beads"), true) > 0.25
    assert error_of(gd.psf.estimate(stack, "beads", bead_size=(3, 5, 5)), true) < 0.08


def test_a_field_in_depth():
    def psf_at(z):
        return gd.psf.gaussian((1.4 + z / 80, 1.2, 1.2), 17)

    field = gd.psf.estimate(beads(psf_at, (48, 96, 96), (8, 24, 40)), "beads", grid=(2, 1, 1))
    assert max(error_of(field.at((z, 0, 0)), psf_at(z)) for z in (8, 40)) < 0.05


@pytest.mark.parametrize(
    "model",
    [
        partial(gd.psf.gaussian, 0.8),
        partial(gd.psf.gaussian, (1.0, 1.4)),
        partial(gd.psf.disk, 3),
        partial(gd.psf.moffat, 2.5, 3),
    ],
)
def test_a_chequered_target_is_chosen_and_gives_its_blur(model):
    y, x = np.mgrid[-400:400, -400:400]
    target = 1500 + 4000 * np.clip(x * 0.99 + y * 0.14, -0.5, 0.5) * np.clip(y * 0.99 - x * 0.14, -0.5, 0.5)
    true = model()
    width, *other_arguments = model.args
    five_times_finer = model.func(5 * np.array(width), *other_arguments)
    image = signal.fftconvolve(target, five_times_finer, "valid")[::5, ::5]
    result = restore(image + np.random.default_rng(0).normal(0, 10, image.shape), method="wiener")
    assert result.psf_kind == "edge"
    assert error_of(result.psf, true) < 0.13


@pytest.mark.parametrize("factors", [(0.8, 0.8), (1, 1), (1.25, 1.25), (1, 1.3)])
def test_refining_corrects_each_axis(factors):
    true = gd.psf.gaussian((1.5, 2.0))
    observed, truth = observe((300, 300), true)
    result = restore(observed, psf=gd.psf.gaussian(np.multiply(factors, (1.5, 2.0))), refine_psf=True)
    assert result.psf_kind == "refined"
    assert error_of(result.psf, true) < 0.1
    assert isnr(truth, observed, result.image) > isnr(truth, observed, gd.deconvolve(observed, true)) - 0.6


@pytest.mark.parametrize("z_step", [130, 270])
def test_refining_a_stack_of_points(z_step):
    true = gd.psf.confocal(1.4, 520, 50, 200, (21, 21, 21))
    given = gd.psf.confocal(1.4, 520, 50, z_step, (21, 21, 21))
    rng = np.random.default_rng(0)
    stack = rng.poisson(signal.fftconvolve(2e4 * (rng.random((52, 84, 84)) < 1e-3), true, "valid").clip(0) + 5)
    assert error_of(given, true) > 0.2
    assert error_of(restore(stack, psf=given, refine_psf=True, method="wiener").psf, true) < 0.08


def test_refining_a_field_stretches_all_its_nodes():
    true = gd.psf.disk(4)
    wide = gd.psf.disk(4.8)
    observed, _ = observe((200, 200), true)
    field = restore(observed, psf=gd.psf.Field([[wide, wide]], ([0], [0, 199])), refine_psf=True).psf
    assert error_of(field.at((0, 150)), true) < 0.1


def test_items_have_their_own_psfs_but_tiles_and_frozen_plans_share_one():
    true_psfs = [gd.psf.disk(3), gd.psf.disk(5)]
    batch = np.stack([observe((160, 160), psf)[0] for psf in true_psfs])
    plan = gd.Deconvolver("lens")
    whole = plan.run(batch)
    assert max(map(error_of, whole.psf, true_psfs)) < 0.1
    np.testing.assert_array_equal(whole.image[1], gd.deconvolve(batch[1], "lens"))
    assert relative_error(whole.image[1], gd.deconvolve(batch[1], whole.psf[1])) < 0.01

    shares_done = []
    tiled = restore(batch, psf="lens", tile=80, progress=shares_done.append)
    np.testing.assert_array_equal(tiled.psf[1], whole.psf[1])
    assert relative_error(tiled.image, whole.image) < 0.01
    assert shares_done[-1] == pytest.approx(1)

    frozen = plan.freeze(batch).run(batch)
    np.testing.assert_array_equal(frozen.psf, whole.psf[0])
    assert frozen.psf_kind == "lens"

    lazy = plan.run(pytest.importorskip("dask.array").from_array(batch, (1, 160, 160)))
    assert relative_error(lazy.image.compute(), whole.image) < 1e-6


def test_a_huge_image_is_read_in_part_and_judged_by_its_best():
    true = gd.psf.disk(4)
    observed, _ = observe((340, 340), true)
    pixels_read = []

    def read(places):
        """Noise, but for a scene in the bottom left corner."""
        rows, columns = places
        pixels_read.append(len(rows) * len(columns))
        is_busy = np.multiply.outer(rows > 90_000, columns < 1000)
        busy = np.pad(observed, 2000, "symmetric")[np.ix_(rows % 4000, columns % 4000)]
        noise = np.random.default_rng(0).normal(100, 1, is_busy.shape)
        return Block(np.where(is_busy, busy, noise)[None, None])

    view = read_view(NumpyBackend(np.float32), read, (100_000, 100_000), Encoding(), None, None).best(704, 1)
    assert pixels_read[0] < 5e6
    assert view.origins.tolist() == [[99_296, 0]]
    assert error_of(gd.psf.estimate(view.light[0], "lens"), true) < 0.1


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (np.ones((64, 64)), {}, "flat"),
        (np.full((64, 64), np.nan), {"kind": "lens"}, "flat"),
        (np.random.default_rng(0).normal(size=(96, 96)), {"kind": "stars"}, "no isolated"),
        (np.random.default_rng(0).normal(size=(16, 48, 48)), {}, "name the kind"),
        (np.random.default_rng(0).normal(size=(96, 96)), {"kind": "edge"}, "no straight"),
        (scene((20, 20)), {"kind": "shake"}, "at least 48"),
        (scene((99,)), {}, "two or three axes"),
        (scene((64, 64)), {"kind": "motion"}, "choose from shake"),
        (scene((64, 64)), {"kind": "lens", "grid": (2, 2)}, "only stars and beads"),
        (scene((64, 64)), {"grid": (2, 2, 2)}, "each of 2 axes"),
        (scene((64, 64)), {"size": 0}, "at least 3"),
        (scene((64, 64)), {"bead_size": 2}, "for the kind 'beads'"),
        (np.ones((64, 64, 3)), {"kind": "lens"}, "channel_axis"),
    ],
)
def test_what_cannot_be_found_is_an_error(image, options, words):
    with pytest.raises(ValueError, match=words):
        gd.psf.estimate(image, **options)


def test_the_command_needs_no_psf(command):
    Path("in").mkdir()
    for name, radius in (("a", 3), ("b", 5)):
        Image.fromarray(np.uint8(observe((128, 128), gd.psf.disk(radius))[0].clip(0, 255))).save(f"in/{name}.png")
    done = command("restore", "in", "-o", "out/", "--json", "--report")
    assert [json.loads(line)["psf_kind"] for line in done.out.splitlines()] == [["lens"]] * 2
    assert "radius 3." in done.err or "radius 2.9" in done.err
    assert done.err.count("confidence") == 2
    assert Path("out/report.html").read_text().count("<figcaption>The PSF") == 2
    assert "2 skipped" in command("restore", "in", "-o", "out/", "--report").err
    assert command("restore", "in", "-o", "out/", "--psf", "shake").code == 1
    assert command("restore", "in", "-o", "one/", "--psf", "lens", "--freeze").err.count("was found as lens") == 1
    np.save("noise.npy", np.random.default_rng(0).random((64, 64)))
    assert "no PSF can be found as edge" in command("restore", "noise.npy", "-o", "x.npy", "--psf", "edge").err
    assert "left as it is" in command("restore", "noise.npy", "-o", "x.npy").err
    assert "multiplied by 0.8" in command("restore", "in/b.png", "-o", "x.png", "--psf", "disk:6", "--refine-psf").err
    assert command("restore", "in", "-o", "two/", "--psf", "lens", "--psf", "disk:3").code == 2


def test_the_psf_command_saves_and_draws_what_it_finds(command):
    tifffile.imwrite("sky.tif", sky())
    tifffile.imwrite("beads.tif", beads(lambda z: gd.psf.gaussian(1.5, ndim=3)))
    tifffile.imwrite("flat.tif", np.ones((64, 64)))
    done = command("psf", "--from", "sky.tif", "-o", "psf.npy", "--figure", "psf.png")
    assert "found as stars" in done.out
    assert done.err == ""
    np.testing.assert_allclose(np.load("psf.npy"), gd.psf.estimate(sky()), atol=1e-7)
    assert command("psf", "stars:grid=2x2", "--from", "sky.tif", "-o", "f.npz", "--figure", "psf.png").code == 0
    assert gd.psf.Field.load("f.npz").psfs.shape[:2] == (2, 2)
    assert "from 9 beads" in command("psf", "--from", "beads.tif").out
    assert "from 9 beads" in command("restore", "beads.tif", "--psf", "beads", "--method", "wiener", "-o", "b.tif").err
    for call, words in (
        (("--from", "flat.tif"), "flat"),
        (("stars",), "--from"),
        (("--from", "none.tif"), "cannot read"),
    ):
        done = command("psf", *call)
        assert done.code == 2
        assert words in done.err


def test_real_beads_and_a_real_target(data):
    field = tifffile.imread(data / "microscopy/beads/widefield_field.tif")[:, :256]
    psf = gd.psf.estimate(field)
    assert ndimage.label(psf.max(0) > 0.2 * psf.max())[1] == 1
    with pytest.warns(PsfWarning, match="field of beads"):
        gd.psf.prepare(field)
    line = gd.psf.estimate(tifffile.imread(data / "aerial/baotou_edge.tif")).sum(0)
    places = np.arange(len(line)) - len(line) // 2 + 0.5
    rise = np.interp([0.16, 0.84], np.cumsum(line), places)
    assert np.ptp(rise) / 2 == pytest.approx(1.1, abs=0.2)


@pytest.mark.parametrize("shape", [(7, 9), (13, 7), (41, 37)], ids=str)
def test_a_kernel_is_filtered_as_by_a_direct_convolution(shape):
    """Small ones go by matrices, and large ones by the FFT."""
    rng = np.random.default_rng(0)
    kernel = rng.random(shape, np.float32)
    taps = rng.normal(size=[2 * side - 1 for side in shape])
    taps = taps + taps[::-1, ::-1]
    wrapped = np.zeros([len(lags) for lags in free_kernel.lags_for(shape)])
    wrapped[np.ix_(*(np.arange(1 - side, side) for side in shape))] = taps
    got = free_kernel._filtered(kernel, np.float32(np.fft.rfft2(wrapped).real), wrapped.shape)
    np.testing.assert_allclose(got, signal.convolve2d(taps, kernel, "valid"), atol=1e-3)
