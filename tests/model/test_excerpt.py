"""Work on an excerpt of large planes gives what work on the whole does."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.estimation.limits import census_of_part
from gpudeconv.model import excerpt
from gpudeconv.model.excerpt import Excerpt

from ..scenes import isnr, scene


@pytest.fixture
def excerpts(monkeypatch):
    """Let small planes count as large, and list the excerpts that are made."""
    made = []
    around = Excerpt.around

    def listed(*arguments):
        made.append(around(*arguments))
        return made[-1]

    monkeypatch.setattr(excerpt, "_THRESHOLDS", excerpt._THRESHOLDS._replace(least_pixels=0))
    monkeypatch.setattr(Excerpt, "around", listed)
    return made


def test_an_excerpt_goes_back_to_its_place(backend):
    kind = backend_class(backend)(np.float32)
    values = np.random.default_rng(0).random((2, 90, 120), np.float32) + 1
    marks = np.zeros(values.shape)
    marks[0, 1, 50] = marks[1, 60, 117] = 1
    with kind.active():
        cut = Excerpt.around(kind, kind.asarray(marks) > 0, (4, 6))
        back = kind.to_host(cut.in_place(kind, cut.of(kind, kind.asarray(values))))
        assert Excerpt.around(kind, kind.asarray(marks) > 1, (4, 6)) is None
    np.testing.assert_array_equal(back[back != 0], values[back != 0])
    assert back[:, ndimage.maximum_filter(marks.any(0), (9, 13))].all()
    assert np.mean(back != 0) < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_zeros_cast_the_same_votes(seed, excerpts, monkeypatch):
    rng = np.random.default_rng(seed)
    values = ndimage.gaussian_filter(rng.normal(0.1, 1, (2, 200, 240)), 1.5) + 1
    for row, column in rng.integers(-10, 215, (3, 2)):
        values[rng.integers(2), max(row, 0) : row + 11, max(column, 0) : column + rng.integers(11, 30)] = 0
    bad = rng.random(values.shape) < 0.01 if seed % 2 else None
    kind = backend_class("numpy")(np.float64)
    local = census_of_part(kind, values, bad, (4, 7))
    assert excerpts[0]
    monkeypatch.undo()
    whole = census_of_part(kind, values, bad, (4, 7))
    assert whole.votes.any()
    np.testing.assert_equal(tuple(local), tuple(whole))


def test_small_highlights_are_continued_as_on_the_whole(backend, excerpts, monkeypatch):
    truth = scene((320, 400)) * 0.7
    truth[40:52, 60:75] = truth[270:278, 380:] = 380
    psf = gd.psf.gaussian(1.3, 9)
    observed = np.random.default_rng(0).normal(ndimage.convolve(truth, psf), 1).clip(None, 250).astype(np.float32)
    local = gd.Deconvolver(psf, "wiener", backend=backend).run(observed)
    assert excerpts[0]
    monkeypatch.undo()
    whole = gd.Deconvolver(psf, "wiener", backend=backend).run(observed)
    assert "clipping" in [correction.kind for correction in local.corrections]
    assert local.corrections == whole.corrections
    assert isnr(truth, whole.image, local.image) == pytest.approx(0, abs=0.05)
