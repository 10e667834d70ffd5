"""Several frames give a better image than any one of them."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.errors import ModelWarning

from ..scenes import ALL_METHODS, blur_matrix, isnr, scene
from .bursts import PSF, RIM, burst, photograph, shot, sky

SHIFTS = [(0, 0), (2.3, -4.6), (-5.5, 0.25), (0.8, 7.1)]
FRAMES, TRUTH = burst(SHIFTS)
SHAKES = [gd.psf.motion(9, angle) for angle in (0, 60, 120)]
SHAKEN = np.array([shot(photograph(), psf, std=2, seed=seed) for seed, psf in enumerate(SHAKES)])


def combined(frames, psf=PSF, **options):
    return gd.Deconvolver(psf, frame_axis=0, **options).run(frames)


def gain_over_first(result, frames=FRAMES, truth=TRUTH, psf=PSF, **options):
    return isnr(truth, gd.deconvolve(frames[0], psf, **options), result.image)


def test_shifts_are_found_to_a_part_of_a_pixel(backend):
    shares = []
    result = combined(FRAMES, backend=backend, progress=shares.append)
    np.testing.assert_allclose([frame.shift for frame in result.frames], SHIFTS, atol=0.08)
    np.testing.assert_allclose([frame.weight for frame in result.frames], 0.25, atol=0.03)
    np.testing.assert_allclose([frame.width for frame in result.frames], 2.355 * 1.3, rtol=0.05)
    assert result.noise_std == pytest.approx(3, rel=0.1)
    assert gain_over_first(result) > 1.2
    assert not result.corrections
    assert shares[-1] == pytest.approx(1)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_method_gains_from_different_shakes(method):
    together = gd.deconvolve(SHAKEN, gd.psf.Batch(SHAKES), method, frame_axis=0)
    assert min(isnr(TRUTH, gd.deconvolve(*pair, method), together) for pair in zip(SHAKEN, SHAKES)) > 1


def test_the_sum_holds_what_the_frames_do():
    """The bare inverse of the sum is the least-squares solution of the frames, by dense matrices."""
    psfs = [np.array([0.5, 0.1, 0.4]), gd.psf.box((5,)), np.array([0.1, 0.1, 0.7, 0.1, 0])]
    whole = scene((348,))
    frames = [shot(whole, psf, std=1, seed=seed) for seed, psf in enumerate(psfs)]
    ours = gd.deconvolve(frames, gd.psf.Batch(psfs), "forward", alpha=0, shrinkage="none", frame_axis=0, noise_std=1)
    stacked = np.vstack([blur_matrix(psf, (310,))[5:-5] for psf in psfs])
    exact = np.linalg.lstsq(stacked, np.concatenate(frames), rcond=1e-6)[0][5:-5]
    assert np.std((ours - exact)[20:-20]) < 0.25 * np.std((exact - shot(whole))[20:-20])


def test_turns_exposures_and_backgrounds_are_found():
    whole = photograph(128, 128)
    frames = [
        exposure * shot(whole, PSF, shift, turn) + background + np.random.default_rng(seed).normal(0, 4, (128, 128))
        for seed, (shift, turn, exposure, background) in enumerate(
            [(0, 0, 1, 0), ((3, 1), 2, 0.5, 20), ((-2, 4), -5, 2, np.linspace(0, 30, 128))]
        )
    ]
    result = combined(frames)
    np.testing.assert_allclose([frame.turn for frame in result.frames], [0, 2, -5], atol=0.1)
    np.testing.assert_allclose([frame.exposure for frame in result.frames], [1, 0.5, 2], rtol=0.02)
    np.testing.assert_allclose([frame.weight for frame in result.frames], np.array([1, 0.25, 4]) / 5.25, rtol=0.2)
    assert gain_over_first(result, frames, shot(whole)) > 0.8


@pytest.mark.parametrize("culprit", [0, 2])
def test_a_passer_by_is_left_out(culprit):
    whole = photograph()
    whole[50:90, 60:80] = 250
    frames = FRAMES.copy()
    frames[culprit] = shot(whole, PSF, SHIFTS[culprit], std=6, seed=9)
    result = combined(frames)
    assert isnr(TRUTH, gd.deconvolve(FRAMES[0], PSF), result.image) > 0.8
    assert [frame.left_out > 0.03 for frame in result.frames] == [number == culprit for number in range(4)]
    assert [correction.kind for correction in result.corrections] == ["outliers"]


@pytest.mark.parametrize("culprit", [0, 1])
def test_of_two_skies_the_one_with_a_trail_loses(culprit):
    whole = sky()
    trail = np.zeros_like(whole)
    trail[RIM + 70] = 300
    frames = [shot(whole + trail * (n == culprit), PSF, (0, 1.5 * n)) for n in range(2)]
    result = combined(np.random.default_rng(0).poisson(frames))
    assert abs(np.median(result.image[68:73] - shot(whole)[68:73], 1)).max() < 3


def test_a_sky_keeps_its_fluxes_under_several_seeings():
    whole = sky()
    psfs = [gd.psf.moffat(fwhm, size=25) for fwhm in (3, 4.5, 6)]
    frames = np.random.default_rng(0).poisson([shot(whole, psf, (n, -1.4 * n)) for n, psf in enumerate(psfs)])
    result = combined(frames, gd.psf.Batch(psfs))
    truth = shot(whole)
    assert gain_over_first(result, frames, truth, psfs[0]) > 0.3
    fluxes, expected = (ndimage.uniform_filter(image - 100, 7)[8:-8, 8:-8] for image in (result.image, truth))
    bright = (truth == ndimage.maximum_filter(truth, 11))[8:-8, 8:-8] & (expected > 40)
    assert np.median(fluxes[bright] / expected[bright]) == pytest.approx(1, abs=0.04)
    assert max(frame.left_out for frame in result.frames) < 0.002


def test_sparse_photons_are_no_transients():
    whole = photograph() / 600
    frames = np.random.default_rng(0).poisson(shot(whole, PSF), (8, 96, 112))
    result = combined(frames)
    assert [frame.left_out for frame in result.frames] == [0] * 8
    assert result.image.mean() == pytest.approx(frames.mean(), rel=0.03)
    assert gain_over_first(result, frames, shot(whole)) > 1.5


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("stranger", ["other", "blank", "missing", "noise"])
def test_a_frame_that_does_not_belong_is_left_out(place, stranger):
    frame = {
        "other": FRAMES[0, ::-1, ::-1],
        "blank": np.zeros_like(TRUTH),
        "missing": np.nan * TRUTH,
        "noise": np.random.default_rng(0).normal(50, 6, TRUTH.shape),
    }[stranger]
    with pytest.warns(ModelWarning, match=f"frame {place} was left out"):
        result = combined(np.insert(FRAMES, place, frame, 0))
    assert result.frames[place].weight == 0
    np.testing.assert_allclose(result.image, combined(FRAMES).image, atol=1e-2)


def test_other_frames_fill_what_one_lacks_or_clips():
    frames = FRAMES.copy()
    frames[0, 20:40, 30:60] = np.nan
    frames[1] = frames[1].clip(None, 150)
    mask = np.zeros(frames.shape, bool)
    mask[2, 50:70] = True
    frames[mask] = 1e4
    result = combined(frames, mask=mask)
    assert gain_over_first(result) > 0.8
    frames[:, 10:30, 80:105] = np.nan
    is_missing = np.isnan(combined(frames, mask=mask).image)
    assert 0 < is_missing.sum() < 20 * 25
    assert is_missing[20, 88]


def test_a_far_noisier_frame_does_no_harm():
    frames = [FRAMES[0], shot(photograph(), PSF, (1, 2), std=60, seed=5)]
    result = combined(frames)
    assert result.frames[1].weight < 0.02
    assert gain_over_first(result) > -0.05


def test_psfs_that_were_found_are_refitted():
    whole = scene((220, 220))
    psfs = [gd.psf.motion(length, angle) for length, angle in ((9, 10), (11, 70), (9, 130))]
    frames = [shot(whole, psf, std=1.5, seed=seed) for seed, psf in enumerate(psfs)]
    result = combined(frames, None)
    inner = np.s_[12:-12, 12:-12]
    assert min(isnr(shot(whole)[inner], gd.deconvolve(frame)[inner], result.image[inner]) for frame in frames) > 0.5
    assert result.psf_confidence > 0.5


@pytest.mark.parametrize("shape", [(600,), (28, 32, 36)], ids=str)
def test_every_rank_is_combined(shape):
    whole = scene(tuple(n + 16 for n in shape))
    psf = gd.psf.gaussian(1.2, 9, ndim=len(shape))
    shifts = np.outer([0, 1.4, -2.3, 0.6], [1, -1, 0.5][: len(shape)])
    frames = [shot(whole, psf, shift, std=10, seed=seed, rim=8) for seed, shift in enumerate(shifts)]
    result = combined(frames, psf)
    np.testing.assert_allclose([frame.shift for frame in result.frames], shifts, atol=0.2)
    assert gain_over_first(result, frames, shot(whole, rim=8), psf) > 0.5


def test_tiles_agree_with_the_whole():
    frames, truth = burst(SHIFTS[:3], whole=scene((348, 348)))
    whole, tiled = (combined(frames, tile=tile) for tile in (None, 128))
    assert isnr(truth, whole.image, tiled.image) == pytest.approx(0, abs=0.05)
    np.testing.assert_allclose([frame.shift for frame in tiled.frames], SHIFTS[:3], atol=0.05)


def test_a_field_serves_every_frame():
    field = gd.psf.Field([[gd.psf.gaussian(std, 11) for std in (1.25, 1.35)]], [[0], [0, 111]])
    assert gain_over_first(combined(FRAMES, field), psf=field) > 1.2


def test_colour_pictures_are_summed_in_light():
    light = (photograph()[..., None] / 255 * [0.9, 0.8, 0.6]) ** 2.2
    planes = [[shot(plane, PSF, shift) for plane in np.moveaxis(light, -1, 0)] for shift in SHIFTS]
    noise = np.random.default_rng(0).normal(0, 4, np.shape(planes))
    frames = (255 * np.clip(planes, 0, None) ** (1 / 2.2) + noise).round().clip(0, 255).astype(np.uint8)
    result = combined(frames, channel_axis=1, gamma=2.2)
    truth = TRUTH * np.reshape([0.9, 0.8, 0.6], (3, 1, 1))
    assert gain_over_first(result, frames, truth, channel_axis=0, gamma=2.2) > 0.7
