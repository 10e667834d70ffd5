"""A target PSF that is wider than the PSF draws a warning."""

import json
import warnings

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.errors import ModelWarning, PsfWarning
from gpudeconv.options import Options
from gpudeconv.psf import gaussian
from gpudeconv.restoration.plan import Plan
from gpudeconv.restoration.wide_target import wide_targets

from ..scenes import observe

PSF = gaussian(1.5)
IMAGE = observe((64, 64), PSF)[0]
FIELD = gd.psf.Field([[gaussian(std, 15) for std in (1.0, 2.0)]], ([0], [0, 63]))
HAZY = gd.psf.widefield(1.4, 520, 100, 250, (15, 31, 31))  # 2.1 pixels wide at half maximum, and 2.2 slices deep


@pytest.mark.parametrize(
    ("psf", "target", "is_wider"),
    [
        (PSF, gaussian(1.7), True),
        (PSF, gaussian((0.6, 2.5)), True),
        (HAZY, gaussian((1.5, 1.5, 1.5)), True),
        (FIELD, gaussian(2.5), True),
        (gaussian(2, ndim=1), gaussian(3, ndim=1), True),
        (PSF, PSF, False),
        (HAZY, gaussian((0.7, 0.7, 0.7)), False),
        (FIELD, gaussian(2.0), False),
        (gd.psf.moffat(3.53), PSF, False),
        (gd.psf.motion(9, 0), gaussian(1.0), False),
        (gd.psf.motion(9, 45), gaussian(1.0), False),
    ],
)
def test_which_targets_are_wider(psf, target, is_wider):
    plan = Plan.of(Options.checked([psf], target_psf=target), (64,) * target.ndim)
    assert wide_targets(plan) == [is_wider]


@pytest.mark.parametrize("tile", [None, 48])
def test_the_warning_names_the_channel(tile):
    image = np.stack([observe((64, 64), gaussian(2.5))[0], IMAGE])
    options = {"channel_axis": 0, "noise_std": 1.0, "tile": tile}
    with pytest.warns(PsfWarning, match=r"target PSF is wider.*\(plane 1 of 2\)"):
        gd.deconvolve(image, [gaussian(2.5), PSF], "wiener", target_psf=gaussian(2), **options)


def test_it_hides_no_other_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        gd.deconvolve(IMAGE, PSF, "wiener", target_psf=gaussian(2), boundary="periodic")
    assert [warning.category for warning in caught] == [ModelWarning, PsfWarning]


def test_the_command_warns_too(restore):
    np.save("a.npy", IMAGE)
    done = restore("a.npy", "b.npy", "--target-psf", "gaussian:2", "--json", psf="gaussian:1.5")
    [warning] = json.loads(done.out)["warnings"]
    assert "target PSF is wider" in warning
    assert warning in done.err
