"""The default method, far from where it was fitted, and in colour."""

from functools import partial

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.errors import PsfWarning
from gpudeconv.methods.auto import fitted as archives
from gpudeconv.methods.auto import schedule

from ..scenes import LOPSIDED, isnr, observe, relative_error, scene

PSFS = {"none": np.ones((1, 1)), "mild": gd.psf.gaussian(0.5), "severe": gd.psf.gaussian(5), "disk": gd.psf.disk(8),
        "streak": gd.psf.motion(35, 60)}  # fmt: skip


@pytest.mark.parametrize("psf", PSFS)
@pytest.mark.parametrize("std", [0.01, 1, 10, 60])
def test_never_worse_than_wiener(psf, std, request):
    if (psf, std) == ("none", 0.01):
        request.applymarker(pytest.mark.xfail(reason="with no blur and next to no noise, the error is 1.5% larger"))
    observed, truth = observe((160, 160), PSFS[psf], std)
    errors = {m: np.std(gd.deconvolve(observed, PSFS[psf], m, noise_std=std) - truth) for m in ("auto", "wiener")}
    assert errors["auto"] < 1.01 * errors["wiener"]


@pytest.mark.parametrize("ink", [1, -1], ids=["dark on light", "light on dark"])
def test_text_becomes_legible(ink):
    page = Image.new("L", (200, 120), 230)
    ImageDraw.Draw(page).multiline_text(
        (8, 5), "Sphinx of black\nquartz, judge\nmy vow: 0123", 20, ImageFont.load_default(24)
    )
    truth, psf = ink * np.asarray(page, float), gd.psf.disk(4)
    observed = ndimage.convolve(truth, psf) + np.random.default_rng(0).normal(size=truth.shape)
    ours, linear = (isnr(truth, observed, gd.deconvolve(observed, psf, method)) for method in ("auto", "wiener"))
    assert ours > linear + 3


def test_no_block_grid_shows():
    psf = gd.psf.gaussian(1.5)
    error = np.subtract(gd.deconvolve((pair := observe((336, 336), psf, 8))[0], psf), pair[1])
    for axis in (0, 1):
        steps = np.diff(np.clip(error, -10, 10), axis=axis) ** 2
        by_phase = [np.moveaxis(steps, axis, 0)[phase::4].mean() for phase in range(4)]
        assert max(by_phase) < 1.15 * min(by_phase)


def test_strength_trades_smoothness_for_sharpness():
    observed, truth = observe((128, 128), LOPSIDED, 4)
    sharp, usual, smooth = (gd.deconvolve(observed, LOPSIDED, strength=strength) for strength in (0.25, 1, 4))
    assert np.diff(sharp).std() > np.diff(usual).std() > np.diff(smooth).std()
    assert isnr(truth, observed, usual) > max(isnr(truth, observed, other) for other in (sharp, smooth))


def test_nonnegative_helps_on_a_black_ground(backend):
    truth, psf = np.clip(scene((48, 48)) - 120, 0, None), gd.psf.gaussian(1.5)
    observed = ndimage.convolve(truth, psf, mode="wrap") + np.random.default_rng(0).normal(0, 2, truth.shape)
    free, bounded = (
        gd.deconvolve(observed, psf, scene="natural", nonnegative=flag, boundary="periodic", backend=backend)
        for flag in (False, True)
    )
    assert free.min() < 0 <= bounded.min()
    assert gd.deconvolve(observed, psf, nonnegative=True, boundary="periodic", backend=backend).min() >= 0
    assert isnr(truth, observed, bounded) > isnr(truth, observed, free)


def colour_photograph(psfs, std):
    truth = pytest.importorskip("skimage.data").astronaut()[30:190, 140:300].astype(float)
    blurred = np.stack([ndimage.convolve(truth[..., c], psf) for c, psf in enumerate(psfs)], -1)
    return blurred + np.random.default_rng(0).normal(0, std, truth.shape), truth


def test_colours_are_joined_so_that_edges_get_no_fringes():
    psf = gd.psf.disk(3)
    observed, truth = colour_photograph([psf] * 3, 3)
    joined = gd.deconvolve(observed, psf, channel_axis=-1)
    apart = np.moveaxis(gd.deconvolve(np.moveaxis(observed, -1, 0), psf), 0, -1)
    fringes = [np.std(restored - truth, axis=-1).mean() for restored in (joined, apart)]
    assert fringes[0] < 0.75 * fringes[1]
    assert isnr(truth, observed, joined) > isnr(truth, observed, apart) + 0.5


def test_grey_stays_grey(backend):
    grey = np.repeat(observe((24, 24), LOPSIDED, 2, "periodic")[0][..., None], 3, -1)
    restored = gd.deconvolve(grey, LOPSIDED, channel_axis=-1, boundary="periodic", backend=backend)
    assert np.ptp(restored, axis=-1).max() < 1e-3


def test_unrelated_channels_stay_apart():
    plane = observe((64, 64), LOPSIDED, 2)[0]
    stack = np.stack([plane, plane.T[::-1], 0.01 * plane])
    np.testing.assert_array_equal(gd.deconvolve(stack, LOPSIDED, channel_axis=0), gd.deconvolve(stack, LOPSIDED))


def test_each_channel_may_have_its_own_psf():
    psfs = [gd.psf.gaussian(std, 17) for std in (2.0, 1.0, 1.5)]
    observed, truth = colour_photograph(psfs, 1)
    own = gd.deconvolve(observed, psfs, channel_axis=-1)
    np.testing.assert_array_equal(own[..., 1], gd.deconvolve(observed[..., 1], psfs[1]))
    np.testing.assert_array_equal(own, gd.deconvolve(observed, np.stack(psfs, -1), channel_axis=-1))
    assert isnr(truth, observed, own) > isnr(truth, observed, gd.deconvolve(observed, psfs[2], channel_axis=-1)) + 1
    with pytest.raises(ValueError, match="2 PSFs for 3 channels"):
        gd.deconvolve(observed, psfs[:2], channel_axis=-1)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_fitting_script_fits_what_the_package_runs(rank, monkeypatch, tmp_path):
    pytest.importorskip("torch")
    from fitting import fit_auto, observations, scenes

    monkeypatch.setattr(fit_auto, "SCORED_BATCHES", 1)
    side, psf = schedule.NOISE_GRID[rank], gd.psf.gaussian(1.0, ndim=rank)
    leaves = scenes.dead_leaves(np.random.default_rng(0), (24, 24, 24) if rank == 3 else (64, 64))
    random = np.random.default_rng(1)
    example = partial(observations.observe, random, leaves / leaves.std(), observations.random_psf(random, rank))
    model = fit_auto.fit(rank, fit_auto.Recipe(3, 16, 1, 30), example, tmp_path / "fitted.npz")
    assert set(np.load(tmp_path / "fitted.npz")) == set(archives.constants(f"auto_{rank}d"))
    fitted = {name: value.detach().double().numpy() for name, value in model.constants().items()}
    for module in (schedule, archives):
        monkeypatch.setattr(module, "constants", lambda _: fitted)

    observed = observe((side,) * rank, psf, 1, "periodic")[0]
    observed -= observed.mean()
    transfer = np.fft.rfftn(ndimage.convolve(np.pad(np.ones((1,) * rank), (0, side - 1)), psf, mode="wrap"))
    plain = example()._replace(observed=observed, transfer=transfer, contrast=observed.std())
    theirs = model(fit_auto.batch([plain]).inputs)
    assert (
        relative_error(
            gd.deconvolve(observed, psf, noise_std=1, boundary="periodic", scene="natural"), theirs[0].detach().numpy()
        )
        < 3e-4
    )


def test_an_image_that_is_sharper_than_its_psf_keeps_its_detail():
    sharp = scene((512, 512))[::2, ::2]
    with pytest.warns(PsfWarning, match="too wide"):
        restored = gd.deconvolve(sharp, gd.psf.gaussian(1.0))
    fine = [image - ndimage.uniform_filter(image, 3) for image in (sharp, restored)]
    grass = np.s_[190:, :]
    assert 0.9 < np.sum((fine[0] * fine[1])[grass]) / np.sum(fine[0][grass] ** 2) < 3
    assert np.diff(restored[:25, :60]).std() < 1.5 * np.diff(sharp[:25, :60]).std()  # the sky
