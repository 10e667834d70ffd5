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
from gpudeconv.errors import PsfWarning
from gpudeconv.estimation.tone import Encoding
from gpudeconv.model.psfs import resized
from gpudeconv.psf.blind import free_kernel
from gpudeconv.psf.blind.view import read_view
from gpudeconv.restoration.prepare import Block

from ..scenes import isnr, observe, relative_error, scene, seeing, sky


def error_of(found, true):
    """At the best shift."""
    found, true = (resized(own / own.sum(), np.maximum(found.shape, true.shape) + 8) for own in (found, true))
    start = np.subtract(ndimage.center_of_mass(true), ndimage.center_of_mass(found))
    return optimize.minimize(lambda shift: relative_error(ndimage.shift(found, shift), true), start, tol=1e-3).fun


def path(side):
    """A hook, along which the camera slows down."""
    psf, t = np.zeros((side, side)), np.linspace(0, 1, 400) ** 0.8
    places = side / 2 + side / 2.6 * np.array([np.sin(4 * t) * t, 2 * t - 1])
    np.add.at(psf, tuple(places.astype(int)), 1)
    return ndimage.gaussian_filter(psf, 0.5) / 400


def beads(psf_at, shape=(32, 96, 96), depths=(14, 18)):
    rng, stack = np.random.default_rng(0), np.zeros(shape)
    for number, (y, x) in enumerate(np.ndindex(3, 3)):
        z = depths[number % len(depths)]
        point = np.zeros(shape)
        point[z, 16 + 32 * y, 16 + 32 * x] = rng.uniform(1e5, 2e5)
        stack += signal.fftconvolve(point, ndimage.shift(psf_at(z), rng.uniform(-0.5, 0.5, 3)), "same")
    return np.uint16(rng.poisson(stack.clip(0) + 10) + 100)


def found(image, **options):
    return gd.Deconvolver(**options).run(image)


def test_shake_is_chosen_and_restores_nearly_as_the_true_kernel_does():
    seen, truth = observe((256, 256), true := path(21))
    result = found(seen)
    assert (result.psf_kind, result.psf_confidence > 0.8) == ("shake", True)
    assert error_of(result.psf, true) < 0.35
    assert max(abs(np.subtract(ndimage.center_of_mass(result.psf), np.array(result.psf.shape) // 2))) <= 0.5
    shift = np.subtract(ndimage.center_of_mass(true), 10) - np.subtract(
        ndimage.center_of_mass(result.psf), np.array(result.psf.shape) // 2
    )
    inner = np.s_[12:-12, 12:-12]
    assert isnr(truth[inner], seen[inner], ndimage.shift(result.image, -shift)[inner]) > 5


def test_a_long_shake_in_a_cameras_colours_with_clipped_lamps():
    light = (pywt.data.camera() / 255.0)[..., None] ** 2.2 * np.array([1.0, 0.8, 0.6])
    light[60::130, 60::130] += 2000
    blurred = signal.fftconvolve(light, (true := path(51))[..., None], "valid").clip(0, 1)
    picture = np.uint8((255 * blurred ** (1 / 2.2) + np.random.default_rng(0).normal(size=blurred.shape)).clip(0, 255))
    psf = gd.psf.estimate(picture, "shake", channel_axis=-1)
    assert error_of(*(ndimage.gaussian_filter(np.pad(own, 4), 1) for own in (psf, true))) < 0.35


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
    result = found(observe((300, 300), true)[0])
    assert result.psf_kind == "lens"
    assert error_of(result.psf, true) < most


def test_backends_find_the_same(other_backend):
    seen = observe((64, 64), gd.psf.disk(3))[0]
    for kind, most in (("lens", 0.01), ("shake", 0.1)):
        own, reference = (found(seen, psf=kind, method="wiener", backend=name).psf for name in (other_backend, "numpy"))
        assert error_of(own, reference) < most


@pytest.mark.parametrize("name", ["camera", "ascent", "aero", "noise", "flat", "tiny"])
def test_an_image_that_shows_no_blur_comes_back_as_it_is(name):
    rng = np.random.default_rng(0)
    made = {"noise": rng.random((128, 128)), "flat": np.ones((64, 64)), "tiny": rng.random((5, 70))}
    image = made[name] if name in made else getattr(pywt.data, name)().reshape(256, 2, 256, 2).mean((1, 3))
    with pytest.warns(PsfWarning, match="left as it is"):
        result = found(image)
    np.testing.assert_array_equal(result.image, image)
    assert (result.psf_kind, result.psf.shape) == ("none", (1, 1))


def test_a_sharp_pattern_is_not_taken_for_a_shake():
    image = np.kron(np.indices((12, 12)).sum(0) % 2, np.ones((16, 16))) + 0.01 * np.random.default_rng(0).random(
        (192, 192)
    )
    with warnings.catch_warnings(action="ignore"):
        assert relative_error(gd.deconvolve(image), image) < 0.05


def test_stars_are_chosen_and_combined():
    result = found(sky())
    assert result.psf_kind == "stars"
    assert error_of(result.psf, seeing(*np.mgrid[-15:16, -15:16])) < 0.05
    assert gd.psf.estimate(sky(), size=(9, 11)).shape == (9, 11)


def test_masked_stars_do_not_count():
    frame = np.hstack([sky(), sky(along=lambda x: 5, seed=1, count=150)])
    psf = gd.psf.estimate(frame, "stars", mask=np.arange(400) >= 200)
    assert error_of(psf, seeing(*np.mgrid[-15:16, -15:16])) < 0.05


def test_each_band_gets_its_own_stars():
    psfs = found(np.stack([sky(), sky(along=lambda x: 3.5)]), channel_axis=0, method="wiener").psf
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
    z, y, x = (np.arange(-22, 23) / 5 for _ in range(3))
    ball = sum(np.ix_((z / 1.5) ** 2, (y / 2.5) ** 2, (x / 2.5) ** 2)) <= 1
    stack = beads(lambda _: ndimage.convolve(true, ball.reshape([9, 5] * 3).sum((1, 3, 5)) / ball.sum()))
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
    sides = [np.clip(own, -0.5, 0.5) for own in (x * 0.99 + y * 0.14, y * 0.99 - x * 0.14)]
    true, fine = model(), model.func(5 * np.array(model.args[0]), *model.args[1:])
    image = signal.fftconvolve(1500 + 4000 * sides[0] * sides[1], fine, "valid")[::5, ::5]
    result = found(image + np.random.default_rng(0).normal(0, 10, image.shape), method="wiener")
    assert result.psf_kind == "edge"
    assert error_of(result.psf, true) < 0.13


@pytest.mark.parametrize("factors", [(0.8, 0.8), (1, 1), (1.25, 1.25), (1, 1.3)])
def test_refining_corrects_each_axis(factors):
    seen, truth = observe((300, 300), true := gd.psf.gaussian((1.5, 2.0)))
    result = found(seen, psf=gd.psf.gaussian(np.multiply(factors, (1.5, 2.0))), refine_psf=True)
    assert (result.psf_kind, error_of(result.psf, true) < 0.1) == ("refined", True)
    assert isnr(truth, seen, result.image) > isnr(truth, seen, gd.deconvolve(seen, true)) - 0.6


@pytest.mark.parametrize("z_step", [130, 270])
def test_refining_a_stack_of_points(z_step):
    true, given = (gd.psf.confocal(1.4, 520, 50, step, (21, 21, 21)) for step in (200, z_step))
    rng = np.random.default_rng(0)
    stack = rng.poisson(signal.fftconvolve(2e4 * (rng.random((52, 84, 84)) < 1e-3), true, "valid").clip(0) + 5)
    assert error_of(given, true) > 0.2
    assert error_of(found(stack, psf=given, refine_psf=True, method="wiener").psf, true) < 0.08


def test_refining_a_field_stretches_all_its_nodes():
    seen, wide = observe((200, 200), true := gd.psf.disk(4))[0], gd.psf.disk(4.8)
    field = found(seen, psf=gd.psf.Field([[wide, wide]], ([0], [0, 199])), refine_psf=True).psf
    assert error_of(field.at((0, 150)), true) < 0.1


def test_items_have_their_own_psfs_but_tiles_and_frozen_plans_share_one():
    trues = gd.psf.disk(3), gd.psf.disk(5)
    batch, plan = np.stack([observe((160, 160), own)[0] for own in trues]), gd.Deconvolver("lens")
    each, shares = plan.run(batch), []
    assert max(map(error_of, each.psf, trues)) < 0.1
    np.testing.assert_array_equal(each.image[1], gd.deconvolve(batch[1], each.psf[1]))
    tiled = found(batch, psf="lens", tile=80, progress=shares.append)
    np.testing.assert_array_equal(tiled.psf[1], each.psf[1])
    assert (relative_error(tiled.image, each.image) < 0.01, shares[-1]) == (True, pytest.approx(1))
    frozen = plan.freeze(batch).run(batch)
    np.testing.assert_array_equal(frozen.psf, each.psf[0])
    assert frozen.psf_kind == "lens"
    lazy = plan.run(pytest.importorskip("dask.array").from_array(batch, (1, 160, 160)))
    assert relative_error(lazy.image.compute(), each.image) < 1e-6


def test_a_huge_image_is_read_in_part_and_judged_by_its_best():
    seen, asked = observe((340, 340), true := gd.psf.disk(4))[0], []

    def read(places):
        asked.append(len(places[0]) * len(places[1]))
        busy = np.multiply.outer(places[0] > 90_000, places[1] < 1000)
        noise = np.random.default_rng(0).normal(100, 1, busy.shape)
        return Block(
            np.where(busy, np.pad(seen, 2000, "symmetric")[np.ix_(*(own % 4000 for own in places))], noise)[None, None]
        )

    view = read_view(read, (100_000, 100_000), Encoding(), None, None).best(704, 1)
    assert (asked[0] < 5e6, view.origins.tolist()) == (True, [[99_296, 0]])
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
    assert ("radius 3." in done.err or "radius 2.9" in done.err, done.err.count("confidence")) == (True, 2)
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
    assert ("found as stars" in done.out, done.err) == (True, "")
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
        assert (done.code, words in done.err) == (2, True)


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
    random, lags = np.random.default_rng(0), free_kernel.lags_for(shape)
    kernel, taps = random.random(shape, np.float32), random.normal(size=[2 * n - 1 for n in shape])
    taps, wrapped = taps + taps[::-1, ::-1], np.zeros([len(own) for own in lags])
    wrapped[np.ix_(*(np.arange(1 - n, n) for n in shape))] = taps
    got = free_kernel._filtered(kernel, np.float32(np.fft.rfft2(wrapped).real), wrapped.shape)
    np.testing.assert_allclose(got, signal.convolve2d(taps, kernel, "valid"), atol=1e-3)
