"""Saturation that is not one value, stripes that are gains, and a lamp that flickers; and what only looks like them."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import fftconvolve

import gpudeconv as gd

from ..scenes import isnr, relative_error

SIDE = 128
ROWS, COLUMNS = np.indices((SIDE, SIDE))
SEEING = gd.psf.moffat(3.5, 2.5)
GAUSSIAN = gd.psf.gaussian(1.5, 11)
CONFOCAL = gd.psf.gaussian((1.5, 1.2, 1.2), 9)
SKY = 200
FULL_WELL = 30_000
BRIGHT = (np.array([30, 64, 100]), np.array([90, 30, 80]))
BRIGHT_FLUXES = np.array([1.2e6, 2e6, 3e6])


def kinds(result):
    return {correction.kind for correction in result.corrections}


def starlight():
    points = np.zeros((SIDE, SIDE))
    points[8::16, 8::16] = 8000
    points[BRIGHT] = BRIGHT_FLUXES
    return SKY + fftconvolve(points, SEEING, "same").clip(0)


def saturated(how):
    random = np.random.default_rng(0)
    vignetting = 1 - 0.2 * ((ROWS - 64) ** 2 + (COLUMNS - 64) ** 2) / 90**2
    flat = vignetting * random.normal(1, 0.01, ROWS.shape) if how == "flat field" else 1
    counts = random.poisson(starlight() * flat)
    if how == "zeros":
        return np.where(counts >= FULL_WELL, 0, counts).astype(np.uint16)
    dark = random.normal(0, 8, ROWS.shape) if how == "dark frame" else 0
    return np.float32(np.minimum(counts, FULL_WELL) / flat - dark)


@pytest.mark.parametrize(
    ("how", "tile"), [("flat field", None), ("dark frame", None), ("zeros", None), ("flat field", 80), ("zeros", 80)]
)
def test_saturated_stars_get_their_light_back(how, tile):
    result = gd.Deconvolver(SEEING, tile=tile).run(saturated(how))
    assert "clipping" in kinds(result)
    assert "collar" not in kinds(result)
    fluxes = 81 * ndimage.uniform_filter(result.image - SKY, 9)[BRIGHT]
    np.testing.assert_allclose(fluxes, BRIGHT_FLUXES, rtol=0.3)  # the brightest was recorded with under half


def test_a_cold_pixel_digs_no_moat_round_saturated_stars():
    sky = 3000
    frame = np.minimum(np.random.default_rng(0).poisson(starlight() + sky), FULL_WELL).astype(np.float32)
    frame[2:7, 2:7] -= 0.8 * sky * np.outer(*[np.hanning(7)[1:-1]] * 2)
    restored = ndimage.uniform_filter(gd.deconvolve(frame, SEEING), 3)
    assert ndimage.minimum_filter(restored, 13)[BRIGHT].min() > SKY + sky - 5 * sky**0.5


def test_stars_and_level_discs_that_are_not_saturated_are_left_alone():
    discs = 20_000.0 * (np.hypot(ROWS % 64 - 32, COLUMNS % 64 - 32) < 7)
    frames = np.random.default_rng(0).poisson([starlight(), SKY + ndimage.convolve(discs, SEEING)])
    assert not gd.Deconvolver(SEEING, "wiener").run(frames).corrections


@pytest.mark.parametrize("shape", [(3000,), (96, 96), (12, 48, 56)], ids=str)
def test_dim_counts_are_neither_clipped_nor_a_collar(shape):
    random = np.random.default_rng(0)
    light = ndimage.gaussian_filter(random.normal(size=shape), 3, mode="wrap")
    light = np.exp(0.7 * light / light.std())
    counts = np.array([random.poisson(mean * light / light.mean()) for mean in (0.02, 0.1, 0.5, 1.5, 3, 6)])
    flat_fielded = counts / random.normal(1, 0.02, shape)
    plan = gd.Deconvolver(gd.psf.gaussian(1.5, 9, ndim=len(shape)), "wiener")
    assert not kinds(plan.run(np.concatenate([counts, flat_fielded]))) - {"outliers"}


def striped_disc(radius=45):
    """A bright disc on a dark sky, whose rows differ in gain; the same with even gains; and the truth."""
    random = np.random.default_rng(2)
    truth = 300 + 15_000.0 * (np.hypot(ROWS - 64, COLUMNS - 70) < radius)
    blurred = ndimage.convolve(truth, GAUSSIAN)
    noise = random.normal(0, 20, truth.shape)
    return blurred * random.normal(1, 0.02, (SIDE, 1)) + noise, blurred + noise, truth


@pytest.mark.parametrize("radius", [45, 24])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning")
def test_gains_are_levelled_and_the_dark_ground_gets_no_stripes(radius, turned):
    striped, even, _ = striped_disc(radius)
    plan = gd.Deconvolver(GAUSSIAN)
    result = plan.run(striped.T if turned else striped)
    left = (result.image.T if turned else result.image) - plan.run(even).image
    assert "stripes" in kinds(result)
    assert left[45:84, :10].mean(1).std() < 2 * (striped - even)[45:84, :10].std()
    unlevelled = gd.deconvolve(striped, GAUSSIAN, stripes=False) - plan.run(even).image
    assert left[50:78, 60:80].std() < 0.8 * unlevelled[50:78, 60:80].std()
    assert result.image.sum() == pytest.approx(striped.sum(), rel=2e-3)


@pytest.mark.parametrize("psf", [gd.psf.gaussian(0.8), gd.psf.disk(2), gd.psf.motion(7, 0), SEEING], ids=range(4))
def test_bar_codes_gratings_and_spectra_are_no_stripes(psf):
    random = np.random.default_rng(0)
    disc = np.hypot(ROWS - 64, COLUMNS - 64) < 48
    bars = (random.random((SIDE, 1)) < 0.5) * np.ones(SIDE)
    spectrum = random.lognormal(size=(SIDE, 1)) / 5 * np.exp(-(((COLUMNS - 64) / 16) ** 2))
    scenes = [bars, bars * disc, (ROWS % 4 == 0) * disc, spectrum]
    images = random.poisson([ndimage.convolve(2e4 * scene + 50, psf) for scene in scenes])
    assert "stripes" not in kinds(gd.Deconvolver(psf, "wiener", noise_std=100).run(images))


def test_tiles_level_the_gains_as_the_whole_does():
    striped, _, truth = striped_disc()
    whole, tiled = (isnr(truth, striped, gd.deconvolve(striped, GAUSSIAN, tile=tile)) for tile in (None, 64))
    assert whole > 3
    assert tiled > whole - 0.5


def specimen(depth_profile=1.0):
    """The blurred light of a textured specimen."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(24, 40, 40)), 2)
    return ndimage.convolve(400 * np.exp(0.4 * texture / texture.std()) * depth_profile, CONFOCAL)


def flickering(offset):
    random = np.random.default_rng(1)
    return np.float32(random.poisson(specimen() * random.normal(1, 0.04, (24, 1, 1))) + offset)


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_flickering_lamp_is_levelled_and_the_light_is_kept(offset):
    stack = flickering(offset)
    steady = np.random.default_rng(1).poisson(specimen()) + offset
    plan = gd.Deconvolver(CONFOCAL, "wiener", noise_std=20)
    result = plan.run(stack)
    left = gd.Deconvolver(CONFOCAL, "wiener", noise_std=20, stripes=False).run(stack)
    assert kinds(result) == {"flicker"}
    assert not left.corrections
    wanted = plan.run(steady).image
    assert np.std(result.image - wanted) < 0.7 * np.std(left.image - wanted)
    assert result.image.mean() - offset == pytest.approx(stack.mean() - offset, rel=5e-3)


DEPTHS = np.arange(24)[:, None, None]


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning")
def test_true_changes_with_depth_and_time_series_are_not_flicker():
    profiles = [np.exp(-DEPTHS / 8), 1 + 0.5 * np.sin(0.8 * DEPTHS), 1 + 2.0 * (DEPTHS > 9), 1 + 5.0 * (DEPTHS == 9)]
    stacks = np.random.default_rng(0).poisson([specimen(profile) for profile in profiles])
    assert "flicker" not in kinds(gd.Deconvolver(CONFOCAL, "wiener").run(stacks))
    assert "flicker" not in kinds(gd.Deconvolver(CONFOCAL.sum(0), "wiener").run(flickering(0)))


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.ModelWarning", "ignore::gpudeconv.errors.PsfWarning")
def test_thin_layers_under_a_psf_that_ends_abruptly_are_neither_flicker_nor_stripes():
    psf = gd.psf.widefield(1.4, 500, 100, 100, (15, 33, 33))
    psf[7] *= 0.75
    layers = np.zeros((32, 48, 48))
    for step, depth in enumerate((8, 9, 11, 13, 14, 16, 18, 19, 21)):
        layers[depth, 8 + 4 * step, 12:36] = 1e5
    stack = np.random.default_rng(0).poisson(fftconvolve(layers, psf, "same").clip(0) + 2)
    assert not kinds(gd.Deconvolver(psf, "wiener").run(stack))


def test_tiles_and_dask_share_the_flicker_of_the_whole_stack():
    da = pytest.importorskip("dask.array")
    stack = flickering(100)

    def levelled_by(image, **options):
        """What levelling adds to the mean of each slice."""
        plans = (gd.Deconvolver(CONFOCAL, "wiener", noise_std=100, stripes=on, **options) for on in (True, False))
        levelled, left = (np.asarray(plan.run(image).image).mean((1, 2)) for plan in plans)
        return levelled - left

    whole = levelled_by(stack)
    assert relative_error(levelled_by(stack, tile=20), whole) < 0.1
    assert relative_error(levelled_by(da.from_array(stack, (24, 20, 40))), whole) < 0.1


@pytest.mark.parametrize("name", ["flat field", "zeros", "gains", "flicker"])
def test_every_backend_levels_alike(other_backend, name):
    if name == "flicker":
        image, psf = flickering(100)[:12, :16, :16], CONFOCAL
    elif name == "gains":
        image, psf = striped_disc()[0][32:96, :64], GAUSSIAN
    else:
        image, psf = saturated(name)[44:84, 10:50], gd.psf.moffat(3.5, 2.5, 15)
    ours, plain = (gd.Deconvolver(psf, "wiener", backend=backend).run(image) for backend in (other_backend, "numpy"))
    assert kinds(ours) == kinds(plain) != set()
    assert relative_error(ours.image, plain.image) < 5e-3
