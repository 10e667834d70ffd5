"""What was done to an image reaches its caller, by every way that there is to call."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.errors import ModelWarning, OptionWarning, PsfWarning
from gpudeconv.methods.problem import Solution
from gpudeconv.methods.wiener import Wiener

from ..scenes import observe

PSF = gd.psf.gaussian(1.5)
CLEAN = observe((160, 192), PSF, 1)[0]
HOT = (20, 30), (75, 97), (140, 170)
CEILING = np.quantile(CLEAN, 0.95)


def with_hot_pixels(image):
    image = image.copy()
    image[tuple(zip(*HOT))] += 2000
    return image


def with_stripes(image):
    return image + np.random.default_rng(1).normal(0, 4, image.shape[-1])


def kinds_in(result):
    return {correction.kind: correction for correction in result.corrections}


def test_a_clean_image_has_nothing_to_report():
    result = gd.Deconvolver(PSF).run(CLEAN)
    assert (result.corrections, result.warnings) == ((), ())


@pytest.mark.parametrize("tile", [None, 64])
def test_each_pixel_is_counted_once_and_in_its_own_plane(tile):
    batch = np.stack([CLEAN, with_hot_pixels(CLEAN), CLEAN])
    result = gd.Deconvolver(PSF, "wiener", tile=tile).run(batch)
    assert result.corrections == (gd.Correction("outliers", 3, 3 / CLEAN.size, (1,)),)
    assert str(result.corrections[0]) == "3 values were left out as not fitting the blur"


@pytest.mark.parametrize("tile", [48, 64, 80])
def test_tiles_that_share_a_group_with_the_next_items_keep_their_own_planes(tile):
    """The hot pixel lies in each item's last tile."""
    batch = np.stack([CLEAN] * 5)
    batch[::2, -12, -12] += 2000
    [outliers] = gd.Deconvolver(PSF, "wiener", tile=tile).run(batch).corrections
    assert (outliers.planes, outliers.share) == ((0, 2, 4), 1 / CLEAN.size)


def test_a_collar_clipping_and_a_tone_curve_are_reported():
    framed = CLEAN + 100
    framed[:, :24] = 0
    assert kinds_in(gd.Deconvolver(PSF).run(framed))["collar"].count == 160 * 24
    clipping = kinds_in(gd.Deconvolver(PSF).run(np.minimum(CLEAN, CEILING)))["clipping"]
    assert clipping.share == pytest.approx(0.05, abs=0.002)
    assert kinds_in(gd.Deconvolver(PSF, gamma=2.2).run(CLEAN.clip(1)))["tone"].share == 1


@pytest.mark.parametrize("tile", [None, 96])
def test_stripes_are_reported_and_can_be_left(tile):
    striped = with_stripes(CLEAN)
    wanted = gd.deconvolve(CLEAN, PSF, noise_std=1)
    taken = gd.Deconvolver(PSF, noise_std=1, tile=tile).run(striped)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # they are more than the stated noise
        left = gd.Deconvolver(PSF, noise_std=1, tile=tile, stripes=False).run(striped)
    assert "stripes" in kinds_in(taken)
    assert "stripes" not in kinds_in(left)
    assert np.std(taken.image - wanted) < np.std(left.image - wanted) / 2


def test_a_warning_points_at_the_callers_line_every_time():
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        for _ in range(3):
            gd.deconvolve(CLEAN[:64, :64], PSF, boundary="periodic")
    assert [warning.filename for warning in shown] == [__file__] * 3


def test_the_result_holds_every_warning_whatever_the_filters():
    with warnings.catch_warnings(action="ignore"):
        result = gd.Deconvolver(refine_psf=True).run(np.zeros((64, 64)))
    with pytest.warns((OptionWarning, PsfWarning)) as shown:
        gd.deconvolve(np.zeros((64, 64)), refine_psf=True)
    assert result.warnings == tuple(str(warning.message) for warning in shown)
    assert len(result.warnings) == 2


def test_a_batchs_warning_names_its_planes():
    joining = ndimage.convolve(CLEAN[:64, :64], PSF, mode="wrap") + np.random.default_rng(0).normal(size=(64, 64))
    ramp = joining + 10 * np.arange(64)
    with pytest.warns(ModelWarning, match=r"opposite borders.* \(planes 1 and 3, of 4\)$"):
        gd.deconvolve(np.stack([joining, ramp, joining, ramp]), PSF, boundary="periodic")


def test_the_command_tells_the_same_in_its_notes_its_json_and_its_page(restore):
    damaged = with_hot_pixels(with_stripes(CLEAN))
    np.save("a.npy", damaged)
    done = restore("a.npy", "out/", "--json", "--report", psf="gaussian:1.5")
    record = json.loads(done.out)
    corrections = gd.Deconvolver(PSF).run(damaged).corrections
    assert [correction.kind for correction in corrections] == ["outliers", "stripes"]
    assert record["corrections"] == [{**vars(correction), "planes": [0]} for correction in corrections]
    assert (record["changed"], record["warnings"]) == (True, [])
    for sentence in map(str, corrections):
        assert sentence in record["notes"]
        assert sentence in done.err
        assert sentence in Path("out/report.html").read_text()


def test_a_run_that_leaves_stripes_is_not_taken_for_one_that_took_them_off(command, restore):
    np.save("a.npy", with_stripes(CLEAN))
    record = json.loads(restore("a.npy", "b.npy", "--json", "--no-stripes").out)
    assert "stripes" not in [correction["kind"] for correction in record["corrections"]]
    assert "pass --overwrite" in command("restore", "a.npy", "--psf", "gaussian:1.0", "-o", "b.npy").err


def test_the_json_says_that_an_image_was_left_as_it_is(command):
    np.save("flat.npy", np.full((64, 64), 7.0))
    record = json.loads(command("restore", "flat.npy", "-o", "out.npy", "--json").out)
    assert (record["status"], record["changed"]) == ("restored", False)
    assert "no PSF was found" in record["warnings"][0]


def test_a_file_that_diverges_fails_and_spoils_no_other(command, monkeypatch):
    def solve(self, problem, progress):
        is_odd = np.arange(problem.planes)[:, None, None] % 2 == 1
        return Solution(problem.observed + problem.backend.asarray(np.where(is_odd, np.nan, 0)))

    monkeypatch.setattr(Wiener, "solve", solve)
    Path("in").mkdir()
    np.save("in/one.npy", CLEAN[:40, :40])
    np.save("in/two.npy", np.stack([CLEAN[:48, :48]] * 2))
    done = command("restore", "in", "--psf", "gaussian:1.5", "--method", "wiener", "-o", "out", "--json")
    assert [json.loads(line)["status"] for line in done.out.splitlines()] == ["restored", "failed"]
    assert (done.code, [path.name for path in Path("out").iterdir()]) == (1, ["one.npy"])
    assert "diverged (plane 1 of 2)" in done.err
