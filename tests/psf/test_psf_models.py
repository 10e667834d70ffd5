"""PSFs from models, against textbook values and direct sums; and the preparation of measured ones."""

from itertools import product

import numpy as np
import pytest
from scipy import integrate, ndimage, signal, special

import gpudeconv as gd
from gpudeconv.errors import PsfWarning
from gpudeconv.model.psfs import centroid_offset, check_psf, resized, trimmed

from ..scenes import relative_error

MODELS = [
    gd.psf.gaussian(0.4),
    gd.psf.gaussian(1.6),
    gd.psf.gaussian(3, 9),
    gd.psf.gaussian((2, 1, 1)),
    gd.psf.box(9),
    gd.psf.gaussian(2, 7, ndim=1),
    gd.psf.disk(0.3),
    gd.psf.disk(4.3),
    gd.psf.motion(1),
    gd.psf.motion(14.5, 37),
    gd.psf.moffat(3),
    gd.psf.moffat(2, 1.2),
    gd.psf.airy(0.8),
    gd.psf.airy(3, obscuration=0.4),
    gd.psf.widefield(1.2, 0.5, 0.1, 0.3, (11, 41, 41)),
]


@pytest.mark.parametrize("psf", MODELS)
def test_models_are_centred_unit_and_raise_no_warning(psf):
    assert psf.sum() == pytest.approx(1)
    assert psf.min() >= 0
    np.testing.assert_allclose(centroid_offset(psf), 0, atol=1e-9)
    check_psf(psf)


def test_the_gaussian_is_scipys():
    impulse = np.pad([[1.0]], [(8, 8), (4, 4)])
    np.testing.assert_allclose(gd.psf.gaussian((2, 1)), ndimage.gaussian_filter(impulse, (2, 1), mode="constant"))


def test_the_disk_has_its_area():
    assert 1 / gd.psf.disk(6.5).max() == pytest.approx(np.pi * 6.5**2, rel=0.01)


@pytest.mark.parametrize("angle", [0, 30, 90, 135])
def test_motion_has_its_length_and_direction(angle):
    psf = gd.psf.motion(21, angle)
    rows, columns = np.indices(psf.shape).reshape(2, -1)
    variances, directions = np.linalg.eigh(np.cov(columns, -rows, aweights=psf.ravel(), ddof=0))
    assert np.sqrt(12 * variances[1]) == pytest.approx(21, rel=0.03)
    assert abs(directions[:, 1] @ [np.cos(np.radians(angle)), np.sin(np.radians(angle))]) > 0.9999


def test_the_airy_disk_holds_its_textbook_share_of_the_light():
    psf = gd.psf.airy(10, 401)
    inside = np.hypot(*np.indices(psf.shape) - 200) < 10
    assert psf[inside].sum() == pytest.approx(0.838 / 0.993, abs=0.003)  # the array holds 99.3% of the pattern


def test_widefield_is_the_airy_pattern_in_focus_and_a_sinc_along_the_axis():
    na = 0.2
    wavelength = 0.5
    pixel = 0.1
    step = 2.0
    psf = gd.psf.widefield(na, wavelength, pixel, step, (31, 61, 61), refractive_index=1.0)
    np.testing.assert_allclose(psf[15] / psf[15].sum(), gd.psf.airy(0.60983 * wavelength / na / pixel, 61), atol=3e-6)
    paraxial = np.sinc(na**2 * step * np.arange(-15, 16) / (2 * wavelength)) ** 2
    np.testing.assert_allclose(psf[:, 30, 30] / psf.max(), paraxial, atol=0.012)


def test_widefield_at_a_high_aperture_against_direct_integration():
    psf = gd.psf.widefield(1.4, 500, 5, 400, (3, 121, 121))
    wavenumber = 2 * np.pi / 500

    def intensity(height, radius):
        def ray(sine):
            phase = wavenumber * height * np.sqrt(1.515**2 - sine**2)
            return sine * special.j0(wavenumber * sine * radius) * np.exp(1j * phase)

        return abs(integrate.quad(ray, 0, 1.4, complex_func=True)[0]) ** 2

    assert psf[2, 60, 110] / psf.max() == pytest.approx(intensity(400, 250) / intensity(0, 0), rel=0.01)


def test_a_mismatched_specimen_skews_the_stack_but_keeps_it_centred():
    axial = gd.psf.widefield(1.3, 0.5, 0.1, 0.2, (21, 15, 15), sample_index=1.33, depth=8)[:, 7, 7]
    assert axial.argmax() == 10
    assert abs(axial - axial[::-1]).max() > 0.05 * axial.max()


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_preparing_recovers_a_noisy_off_centre_finely_sampled_psf(ndim):
    offsets = np.moveaxis(np.indices((60,) * ndim), 0, -1) - (21.3, 33.6, 28.0)[:ndim]
    star = 300 + 2e4 * np.exp(-(offsets**2).sum(-1) / 18) + np.random.default_rng(0).normal(0, 5, (60,) * ndim)
    psf = gd.psf.prepare(star, psf_pixel_size=1, image_pixel_size=2)
    wanted = gd.psf.gaussian(np.sqrt(9 + 3 / 12) / 2, psf.shape)  # pixels twice as wide add to the variance
    assert max(psf.shape) <= 15
    assert abs(psf - wanted).sum() < 0.01
    check_psf(psf)


def test_preparing_leaves_a_clean_psf_alone():
    psf = gd.psf.motion(9, 30)
    np.testing.assert_allclose(gd.psf.prepare(np.pad(psf, 4), trim=False), np.pad(psf, 4), atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gd.psf.gaussian(0),
        lambda: gd.psf.gaussian(np.nan),
        lambda: gd.psf.gaussian(1e6),
        lambda: gd.psf.box(2.5),
        lambda: gd.psf.gaussian((1, 2), (3, 3, 3)),
        lambda: gd.psf.disk(-1),
        lambda: gd.psf.motion(5, np.inf),
        lambda: gd.psf.moffat(3, 1),
        lambda: gd.psf.airy(2, obscuration=1),
        lambda: gd.psf.widefield(1.6, 500, 100, 200),
        lambda: gd.psf.widefield(1.4, 500, 0.1, 0.2),
    ],
)
def test_impossible_models_are_refused(make):
    with pytest.raises(ValueError, match=r"must be|too large"):
        make()


@pytest.mark.parametrize("psf", [[1.0], [1.0, 3.0], [1.0, 3.0, 2.0], [0.0, 0.0, 3.0, 1.0]], ids=str)
@pytest.mark.parametrize("parity", [0, 1])
def test_padding_about_the_origin_is_trimmed_away(psf, parity):
    before = (20 + parity) // 2 - len(psf) // 2
    padded = np.pad(psf, (before, 20 + parity - len(psf) - before))
    kept = trimmed(padded)
    assert kept[len(kept) // 2] == psf[len(psf) // 2] / sum(psf)
    assert len(kept) <= 3


def half_maximum_width(profile):
    """In samples, to a hundredth."""
    fine = np.interp(np.arange(0, len(profile) - 1, 0.01), np.arange(len(profile)), profile)
    return np.sum(fine > fine.max() / 2) / 100


@pytest.mark.parametrize(("pinhole", "across", "deep"), [(0.02, 0.37, 0.64), (12, 0.51, 0.88)])
def test_confocal_widths_are_the_textbook_ones_at_either_end(pinhole, across, deep):
    psf = gd.psf.confocal(0.9, 500, 25, 40, (61, 31, 31), pinhole=pinhole, excitation=500, refractive_index=1.33)
    assert 25 * half_maximum_width(psf[30, 15]) == pytest.approx(across * 500 / 0.9, rel=0.03)
    depth_of_focus = 500 / (1.33 - np.sqrt(1.33**2 - 0.9**2))
    assert 40 * half_maximum_width(psf[:, 15, 15]) == pytest.approx(deep * depth_of_focus, rel=0.03)


def test_pinholes_against_convolution_with_their_mask():
    emitted = gd.psf.widefield(1.2, 520, 25, 500, (9, 401, 401))
    excited = gd.psf.widefield(1.2, 488, 25, 500, (9, 401, 401))
    radius = 0.61 * 520 / 1.2 / 25
    middle = np.s_[:, 180:221, 180:221]
    hole = gd.psf.disk(radius, 401)
    holes = np.zeros(hole.shape)
    for row, column in product(range(-7, 8), repeat=2):  # of a hexagonal lattice
        place = np.round(200 + 6 * radius * np.array([row * np.sqrt(0.75), column + row / 2])).astype(int)
        if (abs(place - 200) <= 200).all():
            holes[*place] = 1
    scanned = (excited * signal.fftconvolve(emitted, hole[None], "same"))[middle]
    spun = (emitted * signal.fftconvolve(excited, signal.fftconvolve(holes, hole, "same")[None], "same"))[middle]
    optics = 1.2, 520, 25, 500, (9, 41, 41)
    assert relative_error(gd.psf.confocal(*optics, excitation=488), scanned / scanned.sum()) < 0.01
    model = gd.psf.spinning_disk(*optics, excitation=488, spacing=3)
    assert relative_error(model, spun / spun.sum()) < 0.03
    assert model[0].sum() == pytest.approx(spun[0].sum() / spun.sum(), rel=0.25)


def test_a_light_sheet_lights_each_plane_by_its_profile():
    psf = gd.psf.light_sheet(0.5, 520, 200, 100, (61, 81, 81), thickness=2500, refractive_index=1.33)
    assert 100 * half_maximum_width(psf.sum((1, 2))) == pytest.approx(2500, rel=0.02)


@pytest.mark.parametrize("model", [gd.psf.confocal, gd.psf.spinning_disk, gd.psf.light_sheet])
def test_microscopes_fit_their_default_arrays_and_refuse_mixed_units(model):
    psf = model(1.1, 520, 100, 250, refractive_index=1.33)
    check_psf(psf)
    assert max(psf[0].max(), psf[:, 0].max()) < 0.005 * psf.max()
    in_micrometres = "thickness" if model is gd.psf.light_sheet else "excitation"
    with pytest.raises(ValueError, match="one unit"):
        model(1.1, 520, 100, 250, **{in_micrometres: 0.488})


@pytest.mark.parametrize("ndim", [2, 3])
def test_preparing_cleans_a_bead_whose_negatives_were_clipped(ndim):
    true = gd.psf.gaussian(2.0, 31, ndim=ndim)
    bead = (true + np.random.default_rng(0).normal(0, true.max() / 30, true.shape)).clip(0)
    assert relative_error(resized(gd.psf.prepare(bead), true.shape), true) < 0.22


def test_preparing_warns_of_several_beads():
    with pytest.warns(PsfWarning, match="2 or more separate sources"):
        gd.psf.prepare(np.hstack([gd.psf.gaussian(1.5, 21), 0.6 * gd.psf.gaussian(1.5, 21)]))


@pytest.mark.parametrize("at_nyquist", [0.02, 0.2, (0.45, 0.15)])
def test_an_mtf_is_the_transfer_that_was_stated(command, at_nyquist):
    psf = gd.psf.mtf(at_nyquist)
    down, across = np.broadcast_to(at_nyquist, 2)
    expected = np.outer(down ** (4 * np.fft.fftfreq(64) ** 2), across ** (4 * np.fft.fftfreq(64) ** 2))
    assert abs(abs(np.fft.fft2(psf, (64, 64))) - expected).max() < 0.015
    assert f"MTF at Nyquist: {down:.3f}, {across:.3f}" in command("psf", f"mtf:{down}x{across}").out
    assert "0.2 for 20%" in command("psf", "mtf:20").err


def test_a_psf_in_nanometres_is_refused_at_once():
    with pytest.raises(ValueError, match="give its sizes in pixels"):
        gd.deconvolve(np.ones((64, 64)), gd.psf.gaussian(150))
