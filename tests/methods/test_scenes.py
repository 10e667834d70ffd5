"""The default on stars and fluorescence: recognition, photon noise, floors and measurements."""

import json
from unittest import mock

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.estimation.camera import fit_cameras
from gpudeconv.methods.auto import compact
from gpudeconv.methods.auto.fitted import constants

from ..marks import PSF_MAY_BE_CUT_OFF
from ..photometry import COLUMNS, PLACES, ROWS, SEEING, WIDEFIELD, measured, sky_with_stars, spots_under
from ..scenes import isnr, observe, relative_error

AWAY = np.min([np.hypot(ROWS - y, COLUMNS - x) for y, x in PLACES], 0) > 7


@pytest.mark.parametrize("flux", [1.2e3, 2e3, 2e4, 1e6])
def test_flux_and_position_survive(flux):
    observed, truth = sky_with_stars([flux])
    result = gd.Deconvolver(SEEING).run(observed)
    got, wanted = measured(result.image), measured(truth)
    assert result.scene == "stars"
    np.testing.assert_allclose(got[:, 0], wanted[:, 0], rtol=0.02)
    np.testing.assert_allclose(got[:, 1:], wanted[:, 1:], atol=0.1)


@pytest.mark.parametrize(
    "sky",
    [100.0, -40.0, 100 + 0.3 * COLUMNS, 100 + 60 * np.exp(-(np.hypot(ROWS - 80, COLUMNS - 110) ** 2) / 1800)],
    ids=["flat", "negative", "sloping", "galaxy"],
)
def test_the_floor_follows_the_sky_with_no_dark_rings_or_false_stars(sky):
    observed, truth = sky_with_stars([500, 5e3, 5e4], sky)
    restored = gd.deconvolve(observed, SEEING)
    assert (restored - sky).min() > -3
    assert (restored - sky)[AWAY].max() < 5
    assert isnr(truth, observed, restored) > isnr(truth, observed, gd.deconvolve(observed, SEEING, scene="natural")) + 3


@pytest.mark.parametrize("seed", [1, 6, 7])
def test_a_bright_star_does_not_make_stars_of_the_noise_beside_it(seed):
    restored = gd.deconvolve(sky_with_stars([500, 5e3, 5e4], seed=seed)[0], SEEING)
    assert restored[AWAY].max() < 102


def test_faint_stars_keep_their_flux_on_average():
    observed, truth = sky_with_stars([300])
    ratios = measured(gd.deconvolve(observed, SEEING, scene="stars"))[:, 0] / measured(truth)[:, 0]
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_an_empty_sky_gets_no_stars():
    assert abs(gd.deconvolve(sky_with_stars([0])[0], SEEING, scene="stars") - 100).max() < 1.5


def test_ratios_between_channels_hold():
    colour = np.stack([sky_with_stars([2e4 * share, 5e3], seed=n)[0] for n, share in enumerate((1, 0.5, 0.3))], -1)
    fluxes = [measured(plane)[::2, 0] for plane in np.moveaxis(gd.deconvolve(colour, SEEING, channel_axis=-1), -1, 0)]
    np.testing.assert_allclose(np.divide(fluxes[1:], fluxes[0]), [[0.5] * 13, [0.3] * 13], rtol=0.02)


def stack_of(kind, peak=1000, gain=1.0, offset=0.0, read_noise=0.0):
    random, shape = np.random.default_rng(1), (32, 64, 64)
    if kind == "spots":
        truth = ndimage.gaussian_filter(1.0 * (random.random(shape) < 2e-4), 0.7)
    else:
        truth = 1.0 * (ndimage.gaussian_filter(random.normal(size=shape), 4) > 0)
        truth = ndimage.gaussian_filter(truth + 200 * (kind == "both") * (random.random(shape) < 2e-4), 0.7)
    frame = np.s_[6:-6, 8:-8, 8:-8]
    blurred = signal.fftconvolve(truth, WIDEFIELD, "same")[frame].clip(0)
    scale = peak / blurred.max()
    observed = gain * random.poisson(scale * blurred + 2) + offset + read_noise * random.normal(size=blurred.shape)
    return np.float32(observed), gain * (scale * truth[frame] + 2) + offset


@pytest.mark.parametrize("kind", ["spots", "blobs"])
@pytest.mark.parametrize(
    ("camera", "gain"), [({}, 1.0), ({"gain": 3.0, "offset": 100.0, "read_noise": 2.0}, "auto"), ({}, None)]
)
@PSF_MAY_BE_CUT_OFF
def test_fluorescence_is_recognised_stays_positive_and_beats_the_natural_prior(kind, camera, gain):
    observed, truth = stack_of(kind, **camera)
    result = gd.Deconvolver(WIDEFIELD, gain=gain).run(observed)
    assert result.scene in (("sparse", "mixed") if kind == "spots" else ("mixed", "dense"))
    assert result.image.min() >= max(camera.get("offset", 0) - 10, 0)
    assert isnr(truth, observed, result.image) > isnr(
        truth, observed, gd.deconvolve(observed, WIDEFIELD, scene="natural")
    )


@PSF_MAY_BE_CUT_OFF
@pytest.mark.parametrize(
    "shortfall", [0.2, pytest.param(0, marks=pytest.mark.xfail(reason="true fluxes leave it 0.1 dB behind the best"))]
)
def test_a_mixed_specimen_beats_every_stopping_point_of_richardson_lucy(shortfall):
    observed, truth = stack_of("both")
    plain = (gd.deconvolve(observed, WIDEFIELD, "richardson_lucy", iterations=n, tol=0) for n in (10, 20, 40, 80))
    ours = isnr(truth, observed, gd.deconvolve(observed, WIDEFIELD, gain=1.0))
    assert ours > max(isnr(truth, observed, restored) for restored in plain) - shortfall


@pytest.mark.parametrize("psf", [WIDEFIELD, gd.psf.airy(3, 25)], ids=["stack", "plane"])
@pytest.mark.parametrize("photons", [1e5, 3e6])
@PSF_MAY_BE_CUT_OFF
def test_a_spots_flux_and_position_survive(psf, photons):
    got, wanted = spots_under(psf, photons)
    np.testing.assert_allclose(got[:, 0], wanted[:, 0], rtol=0.02)
    np.testing.assert_allclose(got[:, 1:], wanted[:, 1:], atol=0.1)


def test_a_gain_keeps_a_photograph_positive_and_costs_it_nothing():
    psf = gd.psf.gaussian(1.5)
    blurred, truth = observe((160, 160), psf, 0)
    observed = np.float32(np.random.default_rng(0).poisson(blurred))
    counted, plain = (gd.deconvolve(observed, psf, gain=gain) for gain in (1.0, None))
    assert counted.min() >= 0
    assert isnr(truth, observed, counted) > isnr(truth, observed, plain) - 0.1


def test_the_cameras_offset_and_read_noise_are_told_apart():
    counts = np.random.default_rng(0).poisson(np.tile(np.geomspace(1, 300, 768), (768, 1)))
    observed = 2.0 * counts + 100 + 3 * np.random.default_rng(1).normal(size=counts.shape)
    camera = gd.Deconvolver(SEEING, "auto", gain="auto", scene="natural").run(np.float32(observed)).camera
    assert camera == {
        "gain": pytest.approx(2, rel=0.05),
        "offset": pytest.approx(100, abs=2),
        "read_noise": pytest.approx(3, rel=0.25),
    }


@pytest.mark.parametrize(("name", "rank"), [("plane_2", 2), ("stack_1", 3)])
def test_the_fitting_script_fits_the_blend_that_the_package_runs(name, rank):
    pytest.importorskip("torch")
    from fitting import blend_examples, exposures, fit_blends

    random, picture = np.random.default_rng(0), observe((160, 160), SEEING, 0)[1]
    starts = [blend_examples.started(exposures.case(seed, rank, [picture])) for seed in range(3)]
    fitted = fit_blends.fit([blend_examples.example(random, start, name) for start in starts], 20, 0.25)
    assert {key: value.shape for key, value in fitted.items()} == {k: v.shape for k, v in constants(name).items()}
    assert all(np.isfinite(value).all() for value in fitted.values())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "rank"), [("plane_2", 2), ("stack_1", 3)])
def test_the_fitting_script_shows_a_blend_what_the_package_shows_it(name, rank):
    from fitting import blend_examples, exposures

    case = exposures.case(1, rank, [observe((160, 160), SEEING, 0)[1]])._replace(scene="sparse")
    with mock.patch.object(compact, "blend", wraps=compact.blend) as blend:
        gd.deconvolve(case.observed, case.psf, gain=case.gain, scene=case.scene, backend="numba")
    _, last_name, fields, bias, _ = blend.call_args.args
    shown = np.stack(fields, -1).reshape(-1, len(fields))
    example = blend_examples.example(np.random.default_rng(0), blend_examples.started(case), name)
    assert last_name == name
    assert {pixel.tobytes() for patch in example.fields for pixel in patch} <= {pixel.tobytes() for pixel in shown}
    fitted = constants(name)
    np.testing.assert_allclose(fitted["first_bias"] + example.conditions @ fitted["by_condition"], bias[0], atol=1e-5)


@pytest.mark.parametrize("kind", ["spots", "blobs"])
def test_the_gain_and_the_level_of_no_light_are_found(kind):
    observed, _ = stack_of(kind, 300, gain=3.0, offset=100.0, read_noise=3.0)
    light = fit_cameras(observed[None, None].astype(float), np.ones(1), "auto", None)
    assert light.gain == pytest.approx(3, rel=0.1)
    assert light.zero == pytest.approx(100 - 9 / 3, abs=0.1 * float(observed.mean() - 97))


def test_a_stated_gain_and_read_noise_are_taken_as_they_are():
    light = fit_cameras(stack_of("spots")[0][None, None].astype(float), np.ones(1), 2.0, np.full(1, 4.0))
    assert (light.gain, light.zero) == (2, -8)
    assert 0 <= light.floor <= 3


def test_one_star_makes_a_sky_but_a_hot_pixel_does_not():
    assert gd.Deconvolver(SEEING).run(sky_with_stars([1e4] + [0] * 24)[0]).scene == "stars"
    photograph = observe((200, 200), SEEING, 2)[0]
    photograph[100:102, 100:102] = 60000
    assert gd.Deconvolver(SEEING, noise_std=2).run(photograph).scene == "natural"


def test_photographs_are_natural_and_other_methods_refuse_a_gain():
    observed = observe((200, 200), SEEING, 2)[0]
    assert gd.Deconvolver(SEEING).run(observed).scene == "natural"
    assert gd.Deconvolver(SEEING, "wiener").run(observed).scene is None
    with pytest.raises(ValueError, match="photon noise"):
        gd.Deconvolver(SEEING, "em", gain=1.0)
    with pytest.raises(ValueError, match="gain"):
        gd.Deconvolver(SEEING, gain=-1)


@pytest.mark.parametrize("scene", ["stars", "dense"])
def test_backends_agree(other_backend, scene):
    observed, psf = sky_with_stars([2e3])[0][8:40, 8:48], gd.psf.gaussian(1.5, 7)
    ours, plain = (gd.deconvolve(observed, psf, scene=scene, backend=name) for name in (other_backend, "numpy"))
    assert relative_error(ours, plain) < 1e-4


@pytest.mark.parametrize("scene", ["stars", "sparse", "mixed", "dense"])
@pytest.mark.parametrize("shape", [(1, 9), (5, 7), (45, 45)])
@pytest.mark.parametrize("boundary", ["open", "periodic", "reflect"])
def test_any_scene_copes_with_ordinary_input(scene, shape, boundary):
    image = sky_with_stars([2e3])[0][: shape[0], : shape[1]] - 150
    image[0, 3] = np.nan
    restored, scaled = (gd.deconvolve(image * factor, SEEING, scene=scene, boundary=boundary) for factor in (1, 1e9))
    np.testing.assert_array_equal(np.isfinite(restored), np.isfinite(image))
    assert relative_error(np.nan_to_num(scaled) / 1e9, np.nan_to_num(restored)) < 1e-3


def test_tiles_and_frozen_plans_share_one_choice():
    observed, truth = sky_with_stars([500, 5e3, 5e4])
    observed, truth = (np.pad(image, ((0, 0), (0, 256)), constant_values=100) for image in (observed, truth))
    observed[:, 192:] += np.random.default_rng(1).normal(size=(192, 256))
    plan = gd.Deconvolver(SEEING)
    whole, tiled = plan.run(observed), gd.Deconvolver(SEEING, tile=128).run(observed)
    assert whole.scene == tiled.scene == plan.freeze(observed).run(observed[:, 200:]).scene == "stars"
    assert plan.run(observed[:, 200:]).scene == "natural"
    assert isnr(truth, observed, tiled.image) > isnr(truth, observed, whole.image) - 0.05


def test_the_command_takes_a_gain_and_a_scene(restore):
    tifffile.imwrite("a.tif", stack_of("spots")[0][:8, :24, :24])
    done = restore("a.tif", "out.tif", "--gain", "auto", "--scene", "dense", "--json", psf="gaussian:1x1x1")
    record = json.loads(done.out)
    assert (record["scene"], record["parameters"]["gain"]) == (["dense"], "auto")
    assert list(record["camera"][0]) == ["gain", "offset", "read_noise"]
