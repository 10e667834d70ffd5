"""STED and two-photon models against published widths, and what is chosen for a model that leaves it open."""

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.cli.psf_argument import load_psf
from gpudeconv.model.field import Field
from gpudeconv.model.psfs import missed_haze
from gpudeconv.psf.depth import psf_in_depth
from gpudeconv.psf.microscopes import MODELS, microscope_of

from ..scenes import relative_error
from .test_psf_models import half_maximum_width


def widths(psf, pixel_size, z_step):
    """At half maximum, across and along the axis."""
    z, y, x = (side // 2 for side in psf.shape)
    return pixel_size * half_maximum_width(psf[z, y]), z_step * half_maximum_width(psf[:, y, x])


@pytest.mark.parametrize("na", [0.4, 0.7, 0.9, 1.1])
def test_two_photon_widths_are_those_of_zipfel_williams_and_webb(na):
    laser = 920
    index = 1.33
    lateral_radius = (0.320 / na if na <= 0.7 else 0.325 / na**0.91) * laser / np.sqrt(2)
    axial_radius = 0.532 * laser / np.sqrt(2) / (index - np.sqrt(index**2 - na**2))
    published = 2 * np.sqrt(np.log(2)) * np.array([lateral_radius, axial_radius])
    steps = published / 12
    psf = gd.psf.two_photon(na, 520, *steps, 25, excitation=laser, refractive_index=index)
    assert widths(psf, *steps) == pytest.approx(published, rel=0.05)


@pytest.mark.parametrize("unit", [1, 1e-3, 1e-9])
def test_an_infrared_wavelength_is_the_two_photon_lasers(unit):
    wanted = gd.psf.two_photon(1.0, 520, 150, 500, 9, excitation=800)
    assert relative_error(gd.psf.two_photon(1.0, 800 * unit, 150 * unit, 500 * unit, 9), wanted) < 0.005


def test_a_pinhole_narrows_the_two_photon_focus():
    whole, descanned = (gd.psf.two_photon(1.0, 520, 40, 100, 31, pinhole=pinhole) for pinhole in (None, 0.5))
    assert (np.array(widths(descanned, 40, 100)) < 0.8 * np.array(widths(whole, 40, 100))).all()


def sted_width(saturation):
    psf = gd.psf.sted(1.4, 670, 4, 100, (1, 1, 121), saturation=saturation, depletion=750, excitation=640)
    return 4 * half_maximum_width(psf[0, 0])


@pytest.mark.parametrize("saturation", [10, 30, 100])
def test_sted_width_is_that_of_westphal_and_hell(saturation):
    # Their law is for the standing wave's sine; a doughnut's hole is a little steeper.
    assert sted_width(saturation) == pytest.approx(0.45 * 750 / 1.4 / np.sqrt(1 + saturation), rel=0.13)


def test_sted_width_follows_harkes_law_with_one_steepness():
    confocal = sted_width(0)
    steepness_squared = (1 / sted_width(20) ** 2 - 1 / confocal**2) / 20
    for saturation in (2, 6, 60):
        published = confocal / np.sqrt(1 + confocal**2 * steepness_squared * saturation)
        assert sted_width(saturation) == pytest.approx(published, rel=0.04)


def test_sted_is_confocal_without_depletion_and_only_a_top_hat_shortens_it():
    optics = 1.4, 670, 20, 25, (41, 21, 21)
    confocal = gd.psf.confocal(*optics)
    assert relative_error(gd.psf.sted(*optics, saturation=0), confocal) < 1e-6
    _, confocal_length = widths(confocal, 20, 25)
    _, doughnut_length = widths(gd.psf.sted(*optics), 20, 25)
    _, top_hat_length = widths(gd.psf.sted(*optics, axial_share=1), 20, 25)
    assert doughnut_length == pytest.approx(confocal_length, rel=0.05)
    assert top_hat_length < 0.3 * confocal_length


@pytest.mark.parametrize(
    "text",
    [
        "sted:1.4,670,20,100,saturation=-1",
        "sted:1.4,670,20,100,axial_share=2",
        "sted:1.4,670,20,100,depletion=0.775",
        "two_photon:1,520,150,500,excitation=488",
        "two_photon:1,520,150,500,pinhole=50",
        "optics:saturation=-1",
        "optics:size=2.5",
    ],
)
def test_impossible_arguments_are_refused(text):
    with pytest.raises(ValueError, match=r"must be|not a length"):
        load_psf(text)


@pytest.mark.parametrize("model", MODELS.values())
@pytest.mark.parametrize(("na", "index"), [(0.3, 1.0), (0.95, 1.0), (1.2, 1.333), (1.25, 1.515)])
def test_the_immersion_follows_from_the_aperture(model, na, index):
    np.testing.assert_array_equal(model(na, 520, 100, 300, 5), model(na, 520, 100, 300, 5, refractive_index=index))


@pytest.mark.parametrize(
    "text",
    [
        "widefield:1.4,520,160,250",
        "widefield:0.3,520,650,2000",
        "spinning_disk:1.2,520,200,400",
        "confocal:1.4,520,120,150,pinhole=6",
        "light_sheet:1.1,520,300,300,thickness=9000",
        "sted:1.4,670,60,200",
        "two_photon:1,520,200,500",
    ],
)
def test_a_model_holds_the_haze_of_its_stack(text):
    assert missed_haze(load_psf(text, (48, 20, 20)), 48) < 0.05


def test_a_widefield_model_for_no_stack_reaches_past_a_nucleus():
    psf = gd.psf.widefield(1.4, 0.5, 0.2, 0.3)
    assert missed_haze(psf, 40) == 0  # 12 µm
    assert psf.shape[1] * 0.2 > 12


@pytest.mark.parametrize("kind", ["widefield", "confocal"])
def test_a_field_in_depth_is_the_model_at_every_slice(kind):
    optics = {"na": 1.3, "wavelength": 520, "pixel_size": 100, "z_step": 500, "sample_index": 1.33}
    shape = (13, 15, 15)
    field = psf_in_depth(microscope_of(kind, optics | {"depth": 3000}), 24, shape)
    assert len(field.psfs) <= 6
    for position in range(0, 24, 3):
        wanted = MODELS[kind](**optics, size=shape, depth=3000 + 500 * position)
        assert relative_error(field.at([position]), wanted) < 0.15


def test_a_slight_mismatch_needs_no_field():
    optics = {"na": 1.1, "wavelength": 520, "pixel_size": 100, "z_step": 300, "sample_index": 1.34}
    assert not isinstance(psf_in_depth(microscope_of("widefield", optics), 20, (9, 15, 15)), Field)
