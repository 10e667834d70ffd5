"""`uncertainty=True`, against the scatter over independent exposures of one scene."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.errors import PsfWarning
from gpudeconv.methods import METHODS

from ..scenes import ALL_METHODS, observe, relative_error, scene

PSF = gd.psf.gaussian(1.5)
SHAPE = 96, 96
PHOTOGRAPH = ndimage.convolve(scene(SHAPE), PSF)
SMALL = observe((40, 48), PSF, std=2)[0]
RAMP = np.linspace(1, 5, SHAPE[1]) * np.ones(SHAPE)


def points(shape, count, brightest):
    sky = np.zeros(shape)
    sky.flat[np.random.default_rng(1).integers(sky.size, size=count)] = np.geomspace(brightest / 100, brightest, count)
    return sky


STARS = ndimage.convolve(points(SHAPE, 25, 1e5), PSF) + 50
DEEP_PSF = gd.psf.gaussian((1.6, 1.2, 1.2))
STACK = ndimage.convolve(scene((12, 28, 28)) / 10 - 3 + points((12, 28, 28), 10, 1e4), DEEP_PSF)


def read_noise(light, rng, std=2):
    return light + std * rng.normal(size=light.shape)


def encoded(rng):
    return 255 * (rng.poisson(4000 * ndimage.convolve((scene(SHAPE) / 255) ** 2.2 + 0.02, PSF)) / 4000) ** (1 / 2.2)


def in_colour(rng, channels_of_noise):
    return PHOTOGRAPH[..., None] * (1, 0.8, 0.7) + 2 * rng.normal(size=(*SHAPE, channels_of_noise))


def ratios(exposed, psf=PSF, exposures=12, **options):
    """The stated deviation over the one that is seen, in the quietest third of the pixels and in the busiest."""
    plan = gd.Deconvolver(psf, **options)
    images = [np.float32(exposed(np.random.default_rng(seed))) for seed in range(exposures + 1)]
    _, stated = gd.deconvolve(images[0], psf, uncertainty=True, **options)
    seen = np.std([plan.run(image).image for image in images[1:]], 0, ddof=1)
    busy = ndimage.gaussian_filter(seen, 2)
    thirds = busy < np.quantile(busy, 0.33), busy > np.quantile(busy, 0.67)
    return np.array([stated[third].mean() / seen[third].mean() for third in thirds])


CASES = {
    "a photograph": (partial(read_noise, PHOTOGRAPH), {}),
    "stars": (lambda rng: read_noise(rng.poisson(STARS), rng, 5), {}),
    "a counted stack": (lambda rng: rng.poisson(STACK), {"psf": DEEP_PSF}),
    "dim counts": (lambda rng: rng.poisson(PHOTOGRAPH / 400), {}),
    "a stated gain": (lambda rng: 3 * rng.poisson(PHOTOGRAPH), {"gain": 3}),
    "a stated noise": (partial(read_noise, PHOTOGRAPH), {"noise_std": 2}),
    "a map of the noise": (partial(read_noise, PHOTOGRAPH, std=RAMP), {"noise_std": RAMP}),
    "a tone curve": (encoded, {"gamma": 2.2}),
    "colours": (partial(in_colour, channels_of_noise=3), {"channel_axis": -1}),
    "colours that share their noise": (partial(in_colour, channels_of_noise=1), {"channel_axis": -1}),
    "resampled noise": (lambda rng: PHOTOGRAPH + ndimage.gaussian_filter(5 * rng.normal(size=SHAPE), 0.7), {}),
    "clipping": (lambda rng: read_noise(PHOTOGRAPH, rng).clip(None, 190), {}),
    "a PSF that is too wide": (partial(read_noise, PHOTOGRAPH, std=0.5), {"psf": gd.psf.gaussian(2.0)}),
    "a signal": (partial(read_noise, ndimage.gaussian_filter1d(scene((3000,)), 2)), {"psf": gd.psf.gaussian((2,))}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_the_scatter_between_exposures(case):
    exposed, options = CASES[case]
    stated_over_seen = ratios(exposed, **options)
    assert (stated_over_seen > 0.75).all() and (stated_over_seen < 1.33).all(), stated_over_seen


@pytest.mark.parametrize("method", [name for name in ALL_METHODS if name != "auto"])
def test_every_method_has_its_own(method):
    """Where a method stops is no part of the deviation, so the steps are fixed."""
    steps = {"iterations": 10, "tol": 0} if "tol" in METHODS[method].specs() else {}
    stated_over_seen = ratios(partial(read_noise, PHOTOGRAPH[:48, :48]), exposures=8, method=method, **steps)
    assert (stated_over_seen > 0.7).all() and (stated_over_seen < 1.4).all(), stated_over_seen


def test_an_image_that_is_left_as_it_is_scatters_by_its_noise():
    sharp = read_noise(scene((128, 128)), np.random.default_rng(0), 3)
    with pytest.warns(PsfWarning):
        restored, deviation = gd.deconvolve(sharp, uncertainty=True)
    np.testing.assert_array_equal(restored, sharp)
    assert np.sqrt(np.mean(deviation**2)) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"tile": 80}])
def test_it_repeats_and_leaves_the_result_as_it_is(options):
    image = observe((40, 220), PSF)[0]
    shares = []
    plan = gd.Deconvolver(PSF, "wiener", uncertainty=True, progress=shares.append, **options)
    result = plan.run(image)
    plain = gd.Deconvolver(PSF, "wiener", **options).run(image)
    assert (plain.deviation, result.deviation.dtype, shares[-1]) == (None, np.float32, pytest.approx(1))
    np.testing.assert_array_equal(result.image, plain.image)
    np.testing.assert_array_equal(result.deviation, plan.run(image).deviation)
    _, whole = gd.deconvolve(image, PSF, "wiener", uncertainty=True)
    assert result.deviation.mean() == pytest.approx(whole.mean(), rel=0.1)


def test_a_plane_does_not_depend_on_its_neighbours():
    rng = np.random.default_rng(0)
    with_hole = SMALL.copy()
    with_hole[5:9, 5:9] = np.nan
    planes = np.float32([SMALL, SMALL.clip(None, 150), rng.poisson(abs(SMALL) / 50), with_hole, 0 * SMALL + 7])
    _, together = gd.deconvolve(planes, PSF, uncertainty=3, backend="numba")
    for plane, deviation in zip(planes, together):
        np.testing.assert_allclose(deviation, gd.deconvolve(plane, PSF, uncertainty=3, backend="numba")[1], rtol=1e-4)
    np.testing.assert_array_equal(np.isnan(together), np.isnan(planes))
    assert together[-1].max() == 0


def test_each_channel_is_drawn_under_its_own_psf_and_each_part_under_a_field():
    narrow = gd.psf.gaussian(0.8, PSF.shape[0])
    pair = np.stack([SMALL, observe(SMALL.shape, narrow, std=2)[0]])
    _, together = gd.deconvolve(pair, [PSF, narrow], "wiener", channel_axis=0, uncertainty=True)
    for plane, psf, deviation in zip(pair, (PSF, narrow), together):
        assert deviation.mean() == pytest.approx(
            gd.deconvolve(plane, psf, "wiener", uncertainty=True)[1].mean(), rel=0.1
        )
    field = gd.psf.Field(np.array([[PSF, narrow]]), ([20], [0, 47]))
    share = np.linspace(0, 1, 48)
    blurred = ndimage.convolve(scene((40, 48)) * (1 - share), PSF) + ndimage.convolve(scene((40, 48)) * share, narrow)
    stated_over_seen = ratios(partial(read_noise, blurred), field, exposures=8, method="wiener")
    assert (stated_over_seen > 0.75).all() and (stated_over_seen < 1.33).all(), stated_over_seen


def test_every_backend_gives_the_same(other_backend):
    colours = np.float32(np.random.default_rng(0).poisson(abs(SMALL[:24, :32, None]) * (1, 0.8, 0.7))).clip(None, 150)
    for image, options in ((SMALL[:24, :32], {}), (colours, {"channel_axis": -1, "gamma": 2.0, "method": "wiener"})):
        _, wanted = gd.deconvolve(image, PSF, uncertainty=3, backend="numpy", **options)
        _, deviation = gd.deconvolve(image, PSF, uncertainty=3, backend=other_backend, **options)
        assert relative_error(deviation, wanted) < 0.02


def test_a_tensors_deviation_is_a_tensor_without_a_gradient():
    torch = pytest.importorskip("torch")
    image = torch.tensor(SMALL, dtype=torch.float64, requires_grad=True)
    restored, deviation = gd.deconvolve(image, PSF, "wiener", uncertainty=2)
    assert (restored.requires_grad, deviation.requires_grad, deviation.dtype) == (True, False, torch.float64)


def test_frozen_plans_and_dask_arrays():
    da = pytest.importorskip("dask.array")
    frames = np.stack([SMALL, SMALL[::-1]])
    plan = pickle.loads(pickle.dumps(gd.Deconvolver(PSF, "wiener", uncertainty=True).freeze(SMALL)))
    eager = plan.run(frames).deviation
    np.testing.assert_allclose(eager[0], gd.deconvolve(SMALL, PSF, "wiener", uncertainty=True)[1], rtol=1e-3)
    lazy = plan.run(da.from_array(frames, (1, -1, -1))).deviation
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), eager, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-20, 1e25])
def test_it_scales_with_the_image(scale):
    _, wanted = gd.deconvolve(SMALL, PSF, "wiener", uncertainty=2)
    assert (
        relative_error(np.float64(gd.deconvolve(SMALL * scale, PSF, "wiener", uncertainty=2)[1]) / scale, wanted) < 0.01
    )


def test_it_takes_smaller_tiles_than_the_result_to_stay_within_the_memory():
    bands = np.float32(np.random.default_rng(0).poisson(np.tile(PHOTOGRAPH, (6, 1, 4))))
    allowed = 15 << 20
    options = {"channel_axis": 0, "max_memory": allowed, "backend": "numpy"}
    plain = gd.deconvolve(bands, gd.psf.box(3), "wiener", **options)
    tracemalloc.start()
    try:
        restored, _ = gd.deconvolve(bands, gd.psf.box(3), "wiener", uncertainty=2, **options)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < allowed + 2 * bands.nbytes
    np.testing.assert_array_equal(restored, plain)


@pytest.mark.parametrize("value", [1, 0.5, "yes", None])
def test_a_wrong_value_is_refused(value):
    with pytest.raises(ValueError, match="uncertainty"):
        gd.Deconvolver(PSF, uncertainty=value)
