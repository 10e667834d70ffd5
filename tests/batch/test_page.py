"""The HTML report says true things of a file and its result."""

import base64
import json
import re
from html import unescape
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import gpudeconv as gd
from gpudeconv import io
from gpudeconv.batch import comparison
from gpudeconv.batch.pixel_sizes import pixel_sizes

from ..scenes import scene

STDS = 1.6, 1.3, 1.3
NAMES = ["<script>GFP</script>", "DAPI & co"]
QUICK = "--method", "wiener", "--report"


def page():
    text = Path("out/report.html").read_text("utf-8")
    assert "No preview" not in text
    return text


def table(title):
    """Its rows, as the text of each cell. A cell's small print follows a bar."""
    rows = (
        re.search(f"{title}.*?</tr>(.*?)</table>", page(), re.DOTALL)[1].replace("<small>", "|").replace("</small>", "")
    )
    return [list(map(unescape, re.findall("<td>(.*?)</td>", row))) for row in rows.split("</tr>")[:-1]]


def panels(caption):
    """The aspect and the pixels of each picture whose caption starts so."""
    found = re.findall(f'<img alt="{caption}[^>]*aspect-ratio: ([\\d.]+)[^>]*base64,([^"]*)', page())
    return [(float(aspect), imagecodecs.png_decode(base64.b64decode(png))) for aspect, png in found]


def numbers(cell):
    return list(map(float, re.findall(r"-?[\d.]+(?:e[+-]\d+)?", cell)))


def write_stack():
    """Two channels of beads. The brightest bead of each lies at (9, 20, 40)."""
    truth = np.full((2, 20, 48, 64), 20.0)
    truth[:, 9, 20, 40] = 2e5, 1e5
    truth[:, [8, 10, 11], [10, 36, 34], [12, 20, 52]] = 5e4
    stack = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, (0, *STDS))).astype(np.uint16)
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    tifffile.imwrite("a.ome.tif", stack, metadata={"axes": "CZYX", "Channel": {"Name": NAMES}, **sizes})
    return stack


def test_a_stack_is_shown_and_measured_in_depth_and_to_scale(restore):
    stack = write_stack()
    restore("a.ome.tif", "out/", *QUICK, psf="gaussian:1.6x1.3x1.3")
    restored = tifffile.imread("out/a.ome.tif")
    assert "<script" not in page()
    for channel, (before, after) in enumerate(zip(panels("Before, xz at y = 20")[::2], panels("After, xz at")[::2])):
        assert before[0] == after[0] == pytest.approx(6.4 / 6.0, abs=1e-3)
        assert np.corrcoef(before[1].ravel(), stack[channel, :, 20].ravel())[0, 1] > 0.9
        assert np.corrcoef(after[1].ravel(), restored[channel, :, 20].ravel())[0, 1] > 0.7
    assert [pixels.shape for _, pixels in panels("After, along")] == [(48, 64), (20, 64)] * 2

    rows = table("Resolution, as")
    assert [row[:2] for row in rows] == [[name, axis] for name in NAMES for axis in "xyz"]
    for row, std, step in zip(rows, STDS[::-1] * 2, (0.1, 0.1, 0.3) * 2):
        assert numbers(row[2]) == pytest.approx([2.355 * std, 2.355 * std * step], rel=0.06)
        assert numbers(row[3])[0] < 0.8 * numbers(row[2])[0]
        assert row[2].endswith("µm")


def test_the_light_is_that_of_the_whole_files_however_they_are_cut_up(restore, monkeypatch):
    """The second run finds an output that has lost a quarter of one channel's light, and is read in many pieces."""
    image = np.float32(np.stack([scene((300, 280)), scene((300, 280))[::-1] + 1000], -1))
    image[5:9, 7:20] = np.nan
    np.save("a.npy", image)
    call = "a.npy", "out/", "--axes", "YXC", "--format", "zarr", "--tile", "128", *QUICK
    restore(*call)
    output = pytest.importorskip("zarr").open(next(Path("out").glob("*.zarr")), mode="r+")
    output[:150, :, 0] = 0
    monkeypatch.setattr(comparison, "_PIECE_VALUES", 5000)
    assert "1 skipped" in restore(*call).err
    totals = (np.nansum(values, (0, 1), float) for values in (image, output[:]))
    for row, before, after in zip(table("Total light kept"), *totals, strict=True):
        assert numbers(row[1]) == pytest.approx([100 * after / before], abs=0.06)
        assert numbers(row[3]) + numbers(row[4]) == pytest.approx([before, after], rel=1e-3)
    assert numbers(table("Total light kept")[0][1])[0] < 70


def test_a_pedestal_does_not_hide_lost_light(restore):
    """A hot pixel that holds half of the light above the pedestal is left out."""
    image = np.full((96, 96), 5000.0)
    image[30, 30] += 1e5
    image = ndimage.gaussian_filter(image, 2) + np.random.default_rng(0).normal(size=image.shape)
    image[70, 70] += 1e5
    np.save("a.npy", image)
    record = json.loads(restore("a.npy", "out/", *QUICK, "--json", psf="gaussian:2").out)
    assert record["light_kept"] == pytest.approx([np.load("out/a.npy").sum() / image.sum()], rel=1e-6)
    [row] = table("Total light kept")
    assert numbers(row[1]) + numbers(row[2]) == pytest.approx([99.8, 50], abs=2)
    assert "1 value was left out" in page()
    assert "Hard stretch" in page()


def test_the_residual_under_a_field_is_the_noise(restore):
    """Each point is spread by the PSF of its own place, which is far from that of the middle."""
    field = gd.psf.Field([[gd.psf.gaussian(std, 15) for std in (1.0, 2.2)]], ([0], [0, 95]))
    image = np.random.default_rng(0).normal(100, 1, (64, 96))
    for y, x in ((20, 12), (44, 84)):
        image[y - 7 : y + 8, x - 7 : x + 8] += 3000 * field.at((y, x))
    np.save("a.npy", image)
    field.save("field.npz")
    restore("a.npy", "out/", "--report", psf="field.npz")
    [(_, residual)] = panels("Residual")
    assert np.isin(residual, (0, 255)).sum() < 10
    assert "Residual, ±3" in page() or "Residual, ±4" in page()


@pytest.mark.parametrize("shape", [(500,), (3, 500)], ids=str)
def test_signals_are_drawn_as_curves(restore, shape):
    np.save("a.npy", ndimage.gaussian_filter1d(np.broadcast_to(scene((500,)), shape), 2))
    np.save("psf.npy", gd.psf.gaussian(2, ndim=1))
    restore("a.npy", "out/", *QUICK, psf="psf.npy")
    assert page().count("<svg") >= 3


def test_pixel_sizes_on_the_sky_and_on_the_map(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    turned = {"CD1_1": -3e-5, "CD1_2": 4e-5, "CD2_1": 4e-5, "CD2_2": 3e-5}
    for number, cards in enumerate([turned, {"CDELT1": -5e-5, "CDELT2": 5e-5}]):
        fits.writeto(tmp_path / f"{number}.fits", np.zeros((8, 8)), fits.Header({"CTYPE1": "RA---TAN", **cards}))
        with io.reading(tmp_path / f"{number}.fits") as contents:
            assert pixel_sizes(contents.pictures[0], {}) == dict.fromkeys("XY", (pytest.approx(0.18), "arcsec"))
    tags = [(33550, "d", 3, (30.0, 20.0, 0.0)), (34735, "H", 8, (1, 1, 0, 1, 3076, 0, 1, 9001))]
    tifffile.imwrite(tmp_path / "map.tif", np.zeros((8, 8), np.uint8), extratags=tags)
    with io.reading(tmp_path / "map.tif") as contents:
        assert pixel_sizes(contents.pictures[0], {}) == {"X": (30, "m"), "Y": (20, "m")}
