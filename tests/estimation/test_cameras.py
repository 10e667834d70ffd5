"""What cameras do to an image: clipping, tone curves, and noise that is not white or even."""

import io
import json

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageDraw, PngImagePlugin
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.io.photographs import has_linear_curve
from gpudeconv.model.tone import Tone

from ..scenes import ALL_METHODS, isnr, observe, relative_error, scene

DISK, GAUSSIAN = gd.psf.disk(3), gd.psf.gaussian(1.5)
SHAPES = [(3000,), (160, 176), (16, 48, 48)]


def to_light(values):
    return np.where(values <= 0.04045 * 255, values / 255 / 12.92, ((values / 255 + 0.055) / 1.055) ** 2.4)


def to_srgb(light):
    light = light.clip(0, 1)
    return 255 * np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def photographed(light, psf=DISK, well=6000):
    """An 8-bit picture, and the truth as it would be encoded."""
    blurred = ndimage.convolve(light, psf.reshape(psf.shape + (1,) * (light.ndim - psf.ndim)))
    return to_srgb(np.random.default_rng(0).poisson(well * blurred) / well).round().astype(np.uint8), to_srgb(light)


def compressed(pixels, quality):
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def lamps_on(dim):
    lit = dim.copy()
    for place in np.random.default_rng(0).integers(6, np.array(dim.shape) - 6, (3, dim.ndim)):
        lit[tuple(slice(at, at + 2) for at in place)] = 2000 * 4 ** (dim.ndim - 1)
    return lit


PICTURE, PICTURE_TRUTH = photographed(to_light(scene((256, 256))))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_clipped_lamps_stay_lit_and_leave_no_rings(shape):
    psf, dim = gd.psf.gaussian(1.5, 11, ndim=len(shape)), 20 + ndimage.gaussian_filter(scene(shape), 3) / 3
    lit = lamps_on(dim)
    observed = (ndimage.convolve(lit, psf) + noise(shape)).clip(None, 255)
    restored = gd.deconvolve(observed, psf)
    assert restored[lit > 255].min() > 255
    assert (restored - dim).min() > -0.15 * 255
    assert isnr(lit.clip(0, 255), observed, restored.clip(0, 255)) > 2.5


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("quality", [None, 85])
def test_under_any_method_and_after_jpeg_they_spoil_nothing_else(method, quality):
    dim = 20 + scene((128, 128)) / 2
    lit, plan = lamps_on(dim), gd.Deconvolver(DISK, method, gamma=1)
    far, scores = ~ndimage.binary_dilation(lit > 255, iterations=12), []
    for truth in (lit, dim):
        observed = (ndimage.convolve(truth, DISK) + 1.5 * noise(dim.shape)).clip(0, 255).round().astype(np.uint8)
        observed = compressed(observed, quality) if quality else observed
        scores.append(isnr(dim[far], observed[far], plan.run(observed).image[far]))
    assert scores[0] > scores[1] - (1.5 if quality else 1)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_crushed_blacks_are_a_bound(shape):
    psf = gd.psf.box(5, ndim=len(shape))
    observed, truth = (own - 70 for own in observe(shape, psf, 1))
    crushed = observed.clip(0)
    ours, ignored = (gd.deconvolve(crushed, psf, saturation=level).clip(0) for level in (None, np.inf))
    assert isnr(truth.clip(0), crushed, ours) > max(isnr(truth.clip(0), crushed, ignored) + 0.5, 2)


def test_the_curve_is_the_standards_and_is_undone_exactly():
    values = np.linspace(-5, 300, 200)[None]
    for gamma in (2.2, 0.5, "srgb"):
        tone = Tone.of(gamma, np.array([True]), np.array([255.0]))
        np.testing.assert_allclose(tone.encoded(np, tone.light(np, values)), values, atol=1e-4)
    np.testing.assert_allclose(tone.light(np, values), 255 * to_light(values.clip(-9, None)), rtol=1e-4)
    np.testing.assert_allclose(
        tone.slope(np, values)[0, 20:-1], np.gradient(255 * to_light(values[0]), values[0])[20:-1], 1e-3
    )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_stated_exponent_is_undone_and_put_back(shape):
    psf, truth = gd.psf.gaussian(1.3, 9, ndim=len(shape)), 5 + scene(shape)
    observed = ndimage.convolve(truth**2.2, psf) ** (1 / 2.2) + 0.7 * noise(shape)
    result = gd.Deconvolver(psf, gamma=2.2).run(observed)
    assert result.gamma == 2.2
    assert 0.5 < result.noise_std < 1.3
    assert isnr(truth, observed, result.image) > isnr(truth, observed, gd.deconvolve(observed, psf)) + 0.5


def test_a_cameras_picture_is_decoded_and_a_test_picture_is_not():
    made = (ndimage.convolve(PICTURE_TRUTH, DISK) + 1.5 * noise(PICTURE.shape)).clip(0, 255).round().astype(np.uint8)
    plan = gd.Deconvolver(DISK)
    result = plan.run(np.stack([PICTURE, made]))
    assert result.gamma == ["srgb", 1]
    np.testing.assert_array_equal(result.image[1], gd.deconvolve(made, DISK, gamma=1))
    scores = [isnr(PICTURE_TRUTH, PICTURE, own) for own in (result.image[0], gd.deconvolve(PICTURE, DISK, gamma=1))]
    assert scores[0] > scores[1] + 2
    assert plan.run(np.float32(PICTURE)).gamma == 1
    assert plan.freeze(PICTURE).run(made).gamma == "srgb"


def test_white_follows_the_type_and_a_stated_noise_is_in_the_images_units():
    plan = gd.Deconvolver(DISK, gamma="srgb", saturation=np.inf)
    wanted = plan.run(PICTURE).image
    for image, white in ((PICTURE / np.float32(255), 1), (257 * PICTURE.astype(np.uint16), 65535)):
        assert relative_error(plan.run(image).image * (255 / white), wanted) < 2e-3
    stated = gd.Deconvolver(DISK, noise_std=1.5).run(PICTURE)
    assert stated.noise_std == pytest.approx(1.5)
    assert isnr(PICTURE_TRUTH, PICTURE, stated.image) > isnr(PICTURE_TRUTH, PICTURE, wanted) - 0.5


def test_tiles_share_the_curve_the_clipping_and_the_noise():
    picture, truth = photographed(1.4 * to_light(scene((340, 350)))[..., None] * [1, 0.9, 0.7])
    whole, tiled = (gd.Deconvolver(DISK, channel_axis=-1, tile=tile).run(picture) for tile in (None, 176))
    assert whole.gamma == tiled.gamma == "srgb"
    scores = [isnr(truth, picture, own.image.clip(0, 255)) for own in (whole, tiled)]
    assert scores[0] > 5
    assert scores[1] == pytest.approx(scores[0], abs=0.1)


def test_every_backend_agrees_on_a_cameras_picture(other_backend):
    picture = photographed(to_light(lamps_on(scene((64, 64)))))[0]
    ours, plain = (gd.Deconvolver(DISK, backend=name).run(picture) for name in (other_backend, "numpy"))
    assert ours.gamma == plain.gamma
    assert relative_error(ours.image.clip(0, 255), plain.image.clip(0, 255)) < 2e-3


def test_what_a_file_states_settles_what_its_pixels_do_not(restore):
    exif, linear, small = Image.Exif(), PngImagePlugin.PngInfo(), Image.fromarray(PICTURE[:40, :40])
    exif[271] = "a maker"
    linear.add(b"gAMA", (100_000).to_bytes(4))
    small.save("camera.jpg", exif=exif, quality=95)
    small.save("unknown.jpg", quality=95)
    Image.fromarray(PICTURE).save("linear.png", pnginfo=linear)
    Image.fromarray(PICTURE).save("picture.png")
    for name, gamma in {"camera.jpg": "srgb", "unknown.jpg": 1, "linear.png": 1, "picture.png": "srgb"}.items():
        done = restore(name, "out/", "--json", psf="disk:3")
        assert json.loads(done.out)["gamma"] == [gamma]
        assert ("linear light" in done.err) == (gamma == "srgb")
    assert json.loads(restore("picture.png", "a.tif", "--json", "--gamma", "2").out)["gamma"] == [2]


def test_a_profiles_curve_is_read():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    start = profile.index(b"para") + 12
    assert not has_linear_curve(profile)
    assert has_linear_curve(profile[:start] + (65536).to_bytes(4) + profile[start + 4 :])
    assert not any(has_linear_curve(profile[:cut]) for cut in range(0, len(profile), 7))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_resampled_noise_is_not_read_low_or_amplified(shape):
    psf = gd.psf.gaussian(2.0, 13, ndim=len(shape))
    clean, truth = observe(shape, psf, 0)
    smooth = ndimage.gaussian_filter(noise(shape), 0.7, mode="wrap")
    observed = clean + 6 * smooth / smooth.std()
    result = gd.Deconvolver(psf).run(observed)
    assert result.noise_std > 6
    assert isnr(truth, observed, result.image) > 1.5


def test_compression_is_read_as_noise():
    clean, truth = observe((256, 256), GAUSSIAN, 0)
    observed = compressed(clean.round().astype(np.uint8), 50)
    result = gd.Deconvolver(GAUSSIAN, gamma=1).run(observed)
    assert result.noise_std > np.std(observed - clean)
    assert isnr(truth, observed, result.image) > 1.5


@pytest.mark.parametrize("shape", SHAPES[1:], ids=str)
@pytest.mark.parametrize("axis", [-1, -2])
def test_stripes_are_not_amplified(shape, axis):
    shape, psf = (*shape[:-2], 128, 128), gd.psf.gaussian(1.5, 9, ndim=len(shape))
    observed = observe(shape, psf, 1)[0]
    stripes = 3 * noise(128, 1).reshape(-1, *[1] * (-1 - axis))
    left = gd.deconvolve(observed + stripes, psf, "wiener") - gd.deconvolve(observed, psf, "wiener")
    assert left.std() < 1.5 * stripes.std()


def test_noise_that_grows_with_the_light_is_found():
    psf, truth = gd.psf.gaussian(1.5, 9), scene(SHAPES[1]) ** 2 / 30
    observed = np.float32(np.random.default_rng(0).poisson(ndimage.convolve(truth, psf)))
    result, dark = gd.Deconvolver(psf, scene="natural").run(observed), truth < np.median(truth) / 2
    even = gd.deconvolve(observed, psf, noise_std=result.noise_std, scene="natural")
    assert isnr(truth, observed, gd.deconvolve(observed, psf)) > isnr(truth, observed, result.image) - 0.25
    assert isnr(np.sqrt(truth), np.sqrt(observed), np.sqrt(result.image.clip(0))) > 0
    assert np.std((result.image - truth)[dark]) < np.std((even - truth)[dark])


@pytest.mark.parametrize(("shape", "method"), [*((shape, "auto") for shape in SHAPES), (SHAPES[1], "em")], ids=str)
def test_a_map_of_the_noise_beats_any_one_number(shape, method):
    psf = gd.psf.gaussian(1.3, 9, ndim=len(shape))
    (clean, truth), deviations = observe(shape, psf, 0), np.where(np.arange(shape[-1]) < shape[-1] // 2, 1.0, 16.0)
    observed = clean + deviations * noise(shape)
    mapped, *others = (
        isnr(truth, observed, gd.deconvolve(observed, psf, method, noise_std=own)) for own in (deviations, 8.0, 16.0)
    )
    assert mapped > max(others)


def test_a_map_serves_batches_colours_tiles_and_dask_and_may_mark_bad_pixels():
    da = pytest.importorskip("dask.array")
    observed = observe((200, 210), GAUSSIAN, 2)[0]
    deviations, wanted = np.full(observed.shape, 2.0), gd.deconvolve(observed, GAUSSIAN, noise_std=2)
    deviations[50:54, 60:64], observed[50:54, 60:64] = np.inf, 1e4
    run = gd.Deconvolver(GAUSSIAN, noise_std=deviations).run
    results = [*run(np.stack([observed] * 2)).image, run(da.from_array(observed, 100)).image.compute()]
    results += [gd.deconvolve(observed, GAUSSIAN, noise_std=deviations, tile=96)]
    results += [
        gd.deconvolve(np.dstack([observed] * 3), GAUSSIAN, "auto", noise_std=deviations * 3**0.5, channel_axis=2)[
            ..., 1
        ]
    ]
    assert all(relative_error(own, wanted) < 0.01 for own in results)
    assert run(observed).noise_std == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_std": np.ones((5, 5))}, "does not fit"),
        ({"noise_std": -np.ones((256, 256))}, "negative"),
        ({"noise_std": np.ones((256, 256)), "gain": 1.0}, "drop gain"),
        ({"noise_std": "map"}, "unknown noise estimator"),
        ({"gamma": "rec709"}, "srgb"),
        ({"gamma": 0}, "at least"),
        ({"outliers": "yes"}, "True or False"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gd.deconvolve(PICTURE, DISK, **options)


def test_the_command_takes_a_map_and_reports_outliers(restore, tmp_path):
    observed = observe((64, 64), GAUSSIAN, 2)[0]
    observed[30, 30] += 500
    np.save("a.npy", observed)
    np.save("sigma.npy", np.full((64, 64), 2.0))
    done = restore("a.npy", "out/", "--noise-std", "sigma.npy", "--json", "--report", psf="gaussian:1.5")
    assert (json.loads(done.out)["outliers"], json.loads(done.out)["noise_std"]) == (1, [pytest.approx(2)])
    assert "1 value was left out" in (tmp_path / "out/report.html").read_text()
    assert "1 skipped" in restore("a.npy", "out/", "--noise-std", "sigma.npy", psf="gaussian:1.5").err
    assert json.loads(restore("a.npy", "b.npy", "--no-outliers", "--json").out)["outliers"] == 0


@pytest.mark.parametrize(("name", "least"), [("kodim05", 5), ("kodim19", 6)])
def test_a_public_photograph_is_decoded_and_gains_by_it(data, name, least):
    light, psf = (
        1.25 * to_light(np.asarray(Image.open(data / f"colour/{name}.png"))),
        np.load(data / "kernels/levin2.npy"),
    )
    picture, truth = photographed(light, psf)
    ours, encoded = (gd.Deconvolver(psf, channel_axis=-1, gamma=gamma).run(picture) for gamma in (None, 1))
    assert ours.gamma == "srgb"
    scores = [isnr(truth, picture, own.image.clip(0, 255)) for own in (ours, encoded)]
    assert scores[0] > max(least, scores[1] + 2)


@pytest.mark.parametrize(
    ("frame", "psf"), [("eso085_4.fits", "eso085_4"), ("eso085_5.fits", "eso085_4"), ("sdss_r.fits.bz2", "sdss_r")]
)
def test_a_real_skys_noise_is_its_own_despite_hot_pixels_and_resampling(data, frame, psf):
    fits = pytest.importorskip("astropy.io.fits")
    sky, psf = (np.float32(fits.getdata(data / "astronomy/frames" / name)) for name in (frame, f"{psf}_psf.fits"))
    result, excess = gd.Deconvolver(psf).run(sky), sky - ndimage.median_filter(sky, 11)
    assert result.scene == "stars"
    assert 0.9 < result.noise_std / (np.median(abs(excess)) / 0.6745) < 1.3  # with an allowance for the PSF's error


def test_a_strip_too_narrow_to_inspect_is_still_unclipped():
    random, psf = np.random.default_rng(0), gd.psf.gaussian(2, ndim=1)[None]
    truth = 100 + 90 * ndimage.gaussian_filter(random.normal(size=(6, 400)), (0, 2))
    truth[:, 50::70] += 2500
    observed = (ndimage.convolve(truth, psf) + random.normal(size=truth.shape)).clip(None, 255)
    result, far = gd.Deconvolver(psf).run(observed), ~ndimage.binary_dilation(observed == 255, np.ones((1, 9)))
    assert result.noise_std == pytest.approx(1, rel=0.3)
    assert isnr(truth[far], observed[far], result.image[far]) > 5


def printed_page():
    page = Image.new("L", (300, 300), 255)
    for line in range(10):
        ImageDraw.Draw(page).text((20, 20 + 26 * line), f"Quick brown fox {line} jumps", fill=0, font_size=20)
    return np.asarray(page, float)


@pytest.mark.parametrize(("psf", "least"), [(gd.psf.motion(11, 30), 15), (gd.psf.disk(4), 11), (GAUSSIAN, 6)])
def test_white_paper_is_neither_lamps_nor_a_cameras_curve(psf, least):
    page = printed_page()
    observed = (ndimage.convolve(page, psf) + noise(page.shape)).round().clip(0, 255).astype(np.uint8)
    result = gd.Deconvolver(psf).run(observed)
    assert result.gamma == 1
    assert isnr(page, observed, result.image) > least


@pytest.mark.parametrize("psf", [gd.psf.motion(11, 30), gd.psf.disk(4)], ids=["motion", "disk"])
def test_a_scene_that_is_busier_where_it_is_bright_is_no_growing_noise(psf):
    light = 10 + ndimage.gaussian_filter(scene((256, 256)), 4)
    observed = ndimage.convolve(light * (1 + 0.1 * noise(light.shape, 1)), psf) + 0.3 * noise(light.shape)
    found = gd.Deconvolver(psf).freeze(observed)._frozen.estimates.calibration
    assert found.noise_shape.growth == found.compactness == 0


def test_a_fine_texture_under_a_shake_is_no_coloured_noise(data):
    psf, sharp = np.load(data / "kernels/levin1.npy"), Image.open(data / "fitting/gb82/flowers.png").convert("L")
    observed = ndimage.convolve(np.asarray(sharp, float), psf)[96:480, 96:480] + noise((384, 384))
    assert gd.Deconvolver(psf).run(observed).noise_std < 1.25
