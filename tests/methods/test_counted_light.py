"""The default's result is in proportion to counted light, and shows no more than the data hold."""

import numpy as np
import pytest
from scipy import ndimage, signal

import gpudeconv as gd

from ..marks import PSF_MAY_BE_CUT_OFF
from ..photometry import aperture_fluxes, counted, spots_in_a_cell
from ..scenes import isnr, relative_error

pytestmark = PSF_MAY_BE_CUT_OFF

SHAPES = {1: (20_000,), 2: (160, 160), 3: (16, 48, 48)}
PSFS = {1: gd.psf.gaussian(2.0, ndim=1), 2: gd.psf.airy(3.5, 25), 3: gd.psf.gaussian((1.8, 1.3, 1.3))}
WIDEFIELD = gd.psf.widefield(1.3, 520, 90, 220, (31, 49, 49))


@pytest.mark.parametrize("photons", [0.02, 0.3, 5, 300, 1e5])
@pytest.mark.parametrize("rank", SHAPES)
def test_the_total_holds_at_any_exposure(rank, photons):
    random = np.random.default_rng([rank, round(100 * photons)])
    shape = SHAPES[rank]
    bodies = ndimage.gaussian_filter(random.normal(size=shape), 4)
    scene = 0.2 + (bodies > bodies.std()) + 40 * (random.random(shape) < 2e-3)
    observed = counted(random, photons * scene / scene.mean(), PSFS[rank])
    assert gd.deconvolve(observed, PSFS[rank]).sum(dtype=float) == pytest.approx(observed.sum(dtype=float), rel=0.04)


@pytest.mark.parametrize("ground", [1, 500], ids=["dark", "bright"])
@pytest.mark.parametrize("psf", [*PSFS.values(), WIDEFIELD], ids=["signal", "plane", "confocal", "widefield"])
def test_doubling_one_source_doubles_its_flux_and_leaves_the_others(psf, ground):
    shape = {1: (600,), 2: (96, 96), 3: (20, 64, 64)}[psf.ndim]
    places = [tuple([10, side, shape[-1] - side][-psf.ndim :]) for side in (shape[-1] * n // 4 for n in (1, 2, 3))]
    faint = 80 * np.sqrt((ground + 50) / np.sum(psf**2))  # about 80 times the noise of its flux
    fluxes = faint * np.array([1, 3, 10])
    measured = []
    for factors in ([1, 1, 1], [2, 1, 1], [1, 2, 1], [1, 1, 2]):
        points = np.zeros(shape)
        points[tuple(np.transpose(places))] = fluxes * factors
        observed = counted(np.random.default_rng(psf.ndim), ground + ndimage.gaussian_filter(points, 0.6), psf)
        measured.append(aperture_fluxes(gd.deconvolve(observed, psf), places))
    np.testing.assert_allclose(measured[0], fluxes, rtol=0.06)
    np.testing.assert_allclose(np.divide(measured[1:], measured[0]), 1 + np.eye(3), rtol=0.05)


@pytest.mark.parametrize("psf", [PSFS[2], WIDEFIELD], ids=["plane", "stack"])
def test_spots_in_a_cell_stay_in_proportion_over_two_decades(psf):
    photons = 2000 * 10 ** (psf.ndim - 2) * np.array([0.5, 5, 50])
    shares = [np.divide(*spots_in_a_cell(psf, light))[:, 0].mean() for light in photons]
    np.testing.assert_allclose(shares[1:], 1, atol=0.03)
    assert shares[0] == pytest.approx(1, abs=0.2 if psf.ndim == 3 else 0.1)


def test_a_lone_bead_in_a_wide_stack_gets_no_negative_light():
    truth = np.full((20, 128, 128), 20.0)
    truth[10, 64, 64] = 2e5
    restored = gd.deconvolve(counted(np.random.default_rng(0), truth, PSFS[3]), PSFS[3])
    assert restored.min() > 0
    assert aperture_fluxes(restored, [(10, 64, 64)]) == pytest.approx([2e5], rel=0.03)


def test_no_star_is_lost_under_a_psf_that_is_half_again_too_wide():
    random = np.random.default_rng(0)
    places = [(row, column) for row in range(16, 160, 21) for column in range(16, 160, 21)]
    fluxes = 10 ** random.uniform(3.3, 5, len(places))
    truth = np.full((160, 160), 200.0)
    truth[tuple(np.transpose(places))] += fluxes
    observed = counted(random, truth, gd.psf.moffat(2.4, 3.5))
    with pytest.warns(gd.errors.ModelWarning, match="does not fit this PSF"):
        result = gd.Deconvolver(gd.psf.moffat(3.6, 3.5)).run(observed)
    assert result.noise_std < 2 * np.sqrt(200)
    assert (aperture_fluxes(result.image, places) > 0.7 * fluxes).all()


def test_a_source_below_the_sky_is_not_erased_and_noise_gets_no_sharp_points():
    random = np.random.default_rng(0)
    psf = gd.psf.moffat(4, 2.5)
    truth = np.zeros((200, 200))
    truth[tuple(random.integers(10, 90, (2, 60)))] = 10 ** random.uniform(1.3, 3.5, 60)
    places = [(130, column) for column in range(30, 180, 35)]
    flux = -20 / np.sqrt(np.sum(psf**2))  # 20 times its noise
    truth[tuple(np.transpose(places))] = flux
    restored = gd.deconvolve(ndimage.convolve(truth, psf) + random.normal(size=truth.shape), psf)
    assert aperture_fluxes(restored, places).mean() == pytest.approx(flux, rel=0.2)
    assert restored[150:].max() < 2


@pytest.mark.parametrize("shape", [(4000,), (240, 240)], ids=str)
def test_fine_pixels_get_no_detail_that_the_blur_cannot_have_passed(shape):
    random = np.random.default_rng(0)
    psf = gd.psf.gaussian(6.0, ndim=len(shape))
    grain = ndimage.gaussian_filter(random.normal(size=shape), 5)
    truth = 20 * np.exp(grain / grain.std())
    observed = counted(random, truth, psf)
    restored = gd.deconvolve(observed, psf)
    frequencies, power = signal.welch(restored, nperseg=120)
    assert power[..., frequencies > 0.15].sum() < 2e-4 * power.sum()
    assert isnr(truth, observed, restored) > 4


def test_tiles_and_fields_have_their_cells_where_the_whole_has():
    random = np.random.default_rng(0)
    psf = gd.psf.gaussian(4.5)
    truth = ndimage.gaussian_filter(30 + 3e4 * (random.random((100, 1100)) < 5e-4), 2)
    observed = counted(random, truth, psf)
    whole = gd.deconvolve(observed, psf)
    tiled = gd.deconvolve(observed, psf, tile=130)
    assert not np.array_equal(tiled, whole)
    assert np.std(tiled - whole) < 0.1 * np.std(whole - truth)
    field = gd.psf.Field(np.array([[psf, psf]]), ([0], [0, 1099]))
    assert isnr(truth, observed, gd.deconvolve(observed, field)) > isnr(truth, observed, whole) - 0.3


@pytest.mark.parametrize("shape", [(60, 66), (24, 40, 44)], ids=str)
def test_backends_agree_in_cells(other_backend, shape):
    random = np.random.default_rng(0)
    psf = gd.psf.gaussian(3.5, 15, ndim=len(shape))
    observed = counted(random, 50 + 3e3 * (random.random(shape) < 1e-3), psf)
    ours, plain = (gd.deconvolve(observed, psf, backend=name) for name in (other_backend, "numpy"))
    assert relative_error(ours, plain) < 1e-4
