import doctest

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv import deconvolver
from gpudeconv.observation import psf_models
from gpudeconv.observation.psf_checks import centroid_offset, check_psf

MODELS = [
    gd.psf.gaussian(0.4), gd.psf.gaussian(1.6), gd.psf.gaussian(3, 9), gd.psf.gaussian((2, 1, 1)), gd.psf.box(9),
    gd.psf.gaussian(2, 7, ndim=1), gd.psf.disk(0.3), gd.psf.disk(4.3), gd.psf.motion(1), gd.psf.motion(14.5, 37),
]  # fmt: skip


@pytest.mark.parametrize("psf", MODELS)
def test_models_are_centred_unit_and_raise_no_warning(psf):
    assert psf.sum() == pytest.approx(1)
    assert psf.min() >= 0
    np.testing.assert_allclose(centroid_offset(psf), 0, atol=1e-12)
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


@pytest.mark.parametrize(
    "make",
    [lambda: gd.psf.gaussian(0), lambda: gd.psf.gaussian(np.nan), lambda: gd.psf.gaussian(1e6), lambda: gd.psf.box(2.5),
     lambda: gd.psf.gaussian((1, 2), (3, 3, 3)), lambda: gd.psf.disk(-1), lambda: gd.psf.motion(5, np.inf)],
)  # fmt: skip
def test_impossible_models_are_refused(make):
    with pytest.raises(ValueError, match=r"must be|too large"):
        make()


@pytest.mark.parametrize("module", [psf_models, deconvolver])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
