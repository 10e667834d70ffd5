"""Pixels, tracks, collars and patches that the blur cannot have made."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.errors import ModelWarning

from ..scenes import ALL_METHODS, isnr, observe, relative_error, scene

SHAPES = [(1500,), (96, 112), (10, 40, 48)]
PSF = gd.psf.gaussian(1.5)
OBSERVED, TRUTH = observe((96, 112), PSF, 2)


def spiked(image, count=6, seed=0):
    """With hot and dead pixels, and where they are."""
    random, image = np.random.default_rng(seed), image.copy()
    places = random.choice(image.size, count, replace=False)
    image.flat[places] += random.choice([-1, 1], count) * 10 ** random.uniform(2.3, 5, count)
    return image, np.isin(np.arange(image.size), places).reshape(image.shape)


def star_field(std, seed=0):
    random, (rows, columns) = np.random.default_rng(seed), np.indices((128, 128))
    places, peaks = random.uniform(0, 128, (30, 2)), 10 ** random.uniform(2, 4.7, 30)
    stars = sum(a * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * std**2)) for a, (y, x) in zip(peaks, places))
    return np.float32(random.poisson(100 + stars))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_hot_and_dead_pixels_are_counted_and_are_as_if_masked(shape):
    psf = gd.psf.gaussian(1.5, 9, ndim=len(shape))
    observed, truth = observe(shape, psf, 2)
    (damaged, bad), plan = spiked(observed), gd.Deconvolver(psf)
    result, clean, masked = plan.run(damaged), plan.run(observed), plan.run(damaged, mask=bad)
    assert (result.outliers, clean.outliers, masked.outliers) == (6, 0, 0)
    assert result.noise_std == pytest.approx(clean.noise_std, rel=0.05)
    assert isnr(truth, observed, result.image) > isnr(truth, observed, masked.image) - 0.1


@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_method_leaves_them_out(method):
    ours, clean = (gd.deconvolve(image, PSF, method) for image in (spiked(OBSERVED)[0], OBSERVED))
    assert isnr(TRUTH, OBSERVED, ours) > isnr(TRUTH, OBSERVED, clean) - 0.2


def test_every_backend_agrees_on_a_damaged_image(other_backend):
    image = spiked(OBSERVED[:40, :48].clip(None, 200), 2)[0]
    image[:, :5] = 0
    ours, plain = (gd.Deconvolver(PSF, "wiener", backend=name).run(image) for name in (other_backend, "numpy"))
    assert ours.outliers == plain.outliers > 200
    assert relative_error(ours.image, plain.image) < 1e-3


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([1.0, 1e3, 1e25]))
def test_a_few_wild_pixels_change_little_far_from_them(seed, count, wildness):
    damaged, bad = spiked(OBSERVED, count, seed)
    change = gd.deconvolve(np.where(bad, wildness * damaged, OBSERVED), PSF) - gd.deconvolve(OBSERVED, PSF)
    far = ndimage.distance_transform_edt(~bad) > 10
    assert np.sqrt(np.mean(change[far] ** 2)) < 0.1


@pytest.mark.parametrize("angle", [0, 20, 45, 70])
def test_a_cosmic_ray_is_followed_along_its_track(angle):
    sky, (rows, columns) = star_field(1.5), np.indices((128, 128)) - 60.2
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    track = np.clip(1 - abs(rows * cosine - columns * sine), 0, 1) * (abs(rows * sine + columns * cosine) < 11)
    result, clean = (gd.Deconvolver(PSF).run(image) for image in (sky + 3000 * track, sky))
    assert 0.6 * np.count_nonzero(track) < result.outliers < 1.2 * np.count_nonzero(track)
    assert (result.image - clean.image)[ndimage.binary_dilation(track > 0)].sum() < 0.03 * 3000 * track.sum()


@pytest.mark.parametrize("height", [9, 300])
def test_a_defect_in_every_slice_is_found_even_if_no_slice_shows_it(height):
    psf = gd.psf.gaussian((1.0, 1.6, 1.6))
    observed = ndimage.gaussian_filter(scene((24, 40, 40)), 5) + np.random.default_rng(0).normal(0, 2, (24, 40, 40))
    observed[:, 17, 22] += height
    assert gd.Deconvolver(psf, "wiener").run(observed).outliers == 24


@pytest.mark.filterwarnings("ignore:the image does not fit this PSF")
@pytest.mark.parametrize(("true", "stated"), [(0.4, 0.4), (0.5, 0.5), (0.7, 0.7), (0.6, 0.9), (1.0, 1.5)])
def test_undersampled_stars_stay_even_under_a_psf_that_is_too_wide(true, stated):
    assert gd.Deconvolver(gd.psf.gaussian(stated), scene="stars").run(star_field(true)).outliers == 0


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.PsfWarning", "ignore::gpudeconv.errors.ModelWarning")
def test_stars_of_about_one_pixel_stay_beside_a_hot_pixel():
    """They are as sharp as it is, under a PSF that is half again as wide, but have light on every side."""
    random = np.random.default_rng(0)
    points = np.zeros((96, 96))
    points[12::24, 12::24] = 10 ** random.uniform(2, 3.5, (4, 4))
    sky = ndimage.convolve(points, np.outer([0.1, 0.8, 0.1], [0.1, 0.8, 0.1])) + random.normal(0, 5, (96, 96))
    sky[48, 48] += 5000
    assert gd.Deconvolver(gd.psf.gaussian(0.83), "wiener").run(sky).outliers == 1


def test_a_star_whose_core_wrapped_round_keeps_its_light():
    rows, columns = np.indices((64, 64))
    star = 2e5 * np.exp(-((rows - 30.3) ** 2 + (columns - 33.6) ** 2) / (2 * 1.5**2))
    recorded = np.random.default_rng(0).poisson(star + 500) % 65536
    restored = gd.deconvolve(np.float32(recorded), PSF, "wiener")
    assert (restored - 500)[15:45, 18:48].sum() > 0.95 * (recorded - 500)[15:45, 18:48].sum()


def test_single_photons_are_no_outliers():
    counts = np.random.default_rng(0).poisson(0.01 + ndimage.convolve(400.0 * (TRUTH > 225), PSF) / 100)
    assert gd.Deconvolver(PSF).run(2.3 * counts).outliers == 0


def test_turned_off_they_stay_but_still_move_no_estimate():
    damaged = OBSERVED.copy()
    damaged[40, 50] += 3000
    result = gd.Deconvolver(PSF, "wiener", outliers=False).run(damaged)
    assert result.outliers == 0
    assert result.image[40, 50] > 3000
    assert result.noise_std == pytest.approx(2, rel=0.1)


def test_a_bad_patch_or_line_does_not_move_the_noise():
    observed = observe((200, 200), PSF, 2)[0]
    observed[90:106, 100:116] = np.random.default_rng(0).uniform(0, 255, (16, 16))
    observed[:, 60] += 200
    assert gd.Deconvolver(PSF).run(observed).noise_std == pytest.approx(2, rel=0.15)


def test_very_many_draw_a_warning():
    salted = OBSERVED + 2000 * (np.arange(112) % 28 == 12)
    with pytest.warns(ModelWarning, match="were left out"):
        gd.deconvolve(salted, PSF, "wiener")


def collar_for(shape):
    *_, last = places = np.indices(shape)
    return (last < 5 + places[0] // (8 if len(shape) > 1 else 10**6)) | (places[0] >= shape[0] - 2)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_collar_of_zeros_is_unseen_and_comes_back_as_zeros(shape):
    psf = gd.psf.gaussian(1.5, 9, ndim=len(shape))
    (observed, truth), collar = observe(shape, psf, 2), collar_for(shape)
    result, masked = gd.Deconvolver(psf).run(observed * ~collar), gd.deconvolve(observed, psf, mask=collar)
    assert (result.image[collar] == 0).all()
    assert result.outliers == collar.sum()
    scores = [isnr(truth[~collar], observed[~collar], own[~collar]) for own in (result.image, masked)]
    assert scores[0] > scores[1] - 1


def test_a_collar_may_be_interpolated_or_lie_round_a_subtracted_sky():
    turned, truth = (ndimage.shift(own, (6.4, -3.5), order=1, mode="grid-constant") for own in (OBSERVED, TRUTH))
    inside = np.s_[7:, :-4]
    assert isnr(truth[inside], turned[inside], gd.deconvolve(turned, PSF)[inside]) > 2
    sky, collar = star_field(1.5) - 100.3, collar_for((128, 128))
    assert gd.Deconvolver(PSF).run(sky * ~collar).outliers == collar.sum()


@pytest.mark.parametrize("psf", [PSF, gd.psf.disk(3), gd.psf.motion(9, 30)], ids=["gaussian", "disk", "motion"])
@pytest.mark.parametrize("kind", ["shapes", "points"])
def test_a_black_ground_is_data(psf, kind):
    truth, random = np.zeros((96, 96)), np.random.default_rng(0)
    truth[20:50, 30:70] = truth[60:80, 15:40] = 200 * (kind == "shapes")
    truth[tuple(random.integers(10, 86, (2, 8)))] = 9000 * (kind == "points")
    observed = np.float32(random.poisson(ndimage.convolve(truth, psf)))
    result = gd.Deconvolver(psf).run(observed)
    assert result.outliers == 0
    np.testing.assert_allclose(result.image, gd.deconvolve(observed, psf, outliers=False, saturation=np.inf), 0, 0.01)
    assert isnr(truth, observed, result.image) > (15 if kind == "points" else 5)


def test_tiles_frozen_plans_and_dask_agree_with_the_whole():
    da = pytest.importorskip("dask.array")
    (observed, truth), collar = observe((300, 330), PSF, 2), collar_for((300, 330))
    damaged, plan = spiked(observed, 12)[0] * ~collar, gd.Deconvolver(PSF)
    whole, tiled = plan.run(damaged), gd.Deconvolver(PSF, tile=128).run(damaged)
    frozen = plan.freeze(observed).run(damaged)
    assert whole.outliers == tiled.outliers == frozen.outliers > collar.sum()
    assert tiled.noise_std == pytest.approx(whole.noise_std, rel=0.03)
    for image in (tiled.image, frozen.image, plan.run(da.from_array(damaged, 150)).image.compute()):
        assert (image[collar] == 0).all()
        assert np.std((image - truth)[~collar]) < 1.01 * np.std((whole.image - truth)[~collar])


def test_every_backend_finds_hot_spots(other_backend):
    psf = gd.psf.gaussian(1.6)
    image = observe((64, 72), psf, 2)[0]
    image[30:32, 40:42] += 300
    image[10:13, 15:18] += 300
    assert gd.Deconvolver(psf, "wiener", backend=other_backend).run(image).outliers == 13


@pytest.mark.parametrize("psf", [PSF, gd.psf.disk(3), gd.psf.motion(9, 30)], ids=["gaussian", "disk", "motion"])
def test_hot_and_dead_spots_of_four_and_nine_pixels_are_as_if_masked(psf):
    observed, truth = observe((96, 112), psf, 2)
    spots = np.zeros(observed.shape)
    spots[14:17, 22:25] = 900
    spots[71:73, 15:17] = 400
    spots[40:43, 95:98] = -300
    plan = gd.Deconvolver(psf, "wiener")
    result = plan.run(np.float32(observed + spots))
    assert result.outliers == 22
    assert isnr(truth, observed, result.image) > isnr(truth, observed, plan.run(observed, mask=spots != 0).image) - 0.1
