"""The file that `--uncertainty` writes beside an output."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpudeconv as gd

from ..scenes import observe

PSF = gd.psf.gaussian(1.0)
IMAGE = observe((40, 48), PSF, std=2)[0]
QUICK = "--method", "wiener", "--gamma", "1"


def deviation_of(image, **options):
    return gd.deconvolve(image, PSF, "wiener", gamma=1, **{"uncertainty": True, **options})[1]


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def read_zarr(path):
    return pytest.importorskip("zarr").open(path)[...]


@pytest.mark.parametrize(
    ("output", "beside", "read"),
    [
        ("b.tif", "b.deviation.tif", tifffile.imread),
        ("b.ome.tif", "b.deviation.ome.tif", tifffile.imread),
        ("b.png", "b.png.deviation.tif", tifffile.imread),
        ("b.jpg", "b.jpg.deviation.tif", tifffile.imread),
        ("b.npy", "b.deviation.npy", np.load),
        ("b.csv", "b.deviation.csv", lambda path: np.loadtxt(path, delimiter=",")),
        ("b.zarr", "b.deviation.zarr", read_zarr),
    ],
)
def test_each_format_gets_floats_beside_its_output(restore, output, beside, read):
    if output.endswith("zarr"):
        pytest.importorskip("zarr")
    np.save("a.npy", IMAGE)
    done = restore("a.npy", f"out/{output}", *QUICK, "--uncertainty", "--dtype", "uint8", "--json")
    assert (json.loads(done.out)["deviation"], names_in("out")) == (f"out/{beside}", sorted([output, beside]))
    np.testing.assert_allclose(read(f"out/{beside}"), deviation_of(IMAGE), rtol=1e-4)


def test_colours_and_alpha_keep_their_places(restore):
    colours = np.uint8(np.dstack([IMAGE, IMAGE[::-1], IMAGE[:, ::-1]]).clip(0, 255))
    Image.fromarray(np.dstack([colours, np.full(IMAGE.shape, 200, np.uint8)])).save("a.png")
    restore("a.png", "b.png", *QUICK, "--uncertainty", "--draws", "3")
    written = tifffile.imread("b.png.deviation.tif")
    np.testing.assert_allclose(written[..., :3], deviation_of(colours, channel_axis=-1, uncertainty=3), rtol=1e-3)
    assert (written[..., 3] == 200).all()


def test_a_maps_deviation_has_its_place_and_scale_but_no_offset(restore):
    rasterio = pytest.importorskip("rasterio")
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6), "nodata": -9999}
    values = IMAGE.copy()
    values[:3] = -9999
    with rasterio.open("a.tif", "w", "GTiff", 48, 40, 1, dtype="float32", **place) as file:
        file.write(values, 1)
        file.scales = [0.5]
        file.offsets = [273.0]
    restore("a.tif", "b.tif", *QUICK, "--uncertainty")
    with rasterio.open("b.deviation.tif") as file:
        assert (file.transform, file.scales, file.offsets) == (place["transform"], (0.5,), (0.0,))
        np.testing.assert_array_equal(file.read(1, masked=True).mask, values == -9999)


def test_a_stores_errors_are_copied_and_marked_as_the_inputs(restore):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("zarr")
    dims = "y", "x"
    variables = {
        "sst": (dims, IMAGE, {"ancillary_variables": "quality", "standard_name": "temperature"}),
        "sst_err": (dims, IMAGE / 50),
        "quality": (dims, np.int8(IMAGE > 100)),
    }
    xarray.Dataset(variables).to_zarr("a.zarr", zarr_format=2)
    assert "quality, sst_err" in restore("a.zarr", "b.zarr", *QUICK, "--uncertainty").err
    restored = xarray.open_zarr("b.zarr")
    assert "ancillary_variables" not in restored.sst.attrs
    for name in ("sst_err", "quality"):
        np.testing.assert_array_equal(restored[name], variables[name][1])
        assert "the input" in restored[name].attrs["describes"]
    deviation = xarray.open_zarr("b.deviation.zarr").sst
    assert deviation.attrs == {"standard_name": "temperature standard_error"}
    np.testing.assert_allclose(deviation, deviation_of(IMAGE), rtol=1e-4)


def test_a_deviation_is_added_to_a_finished_output_and_resumed(restore):
    np.save("a.npy", IMAGE)
    restore("a.npy", "out/", *QUICK)
    plain = np.load("out/a.npy")
    assert "skipped" not in restore("a.npy", "out/", *QUICK, "--uncertainty").err
    np.testing.assert_array_equal(np.load("out/a.npy"), plain)
    assert "1 skipped" in restore("a.npy", "out/", *QUICK, "--uncertainty").err
    assert "1 skipped" in restore("a.npy", "out/", *QUICK).err
    Path("out/a.deviation.npy").unlink()
    for draws in (8, 2):
        restore("a.npy", "out/", *QUICK, "--uncertainty", "--draws", draws)
        np.testing.assert_allclose(np.load("out/a.deviation.npy"), deviation_of(IMAGE, uncertainty=draws), rtol=1e-4)


def test_no_deviation_outlives_its_result_and_no_other_file_is_lost(command, restore):
    np.save("a.npy", IMAGE)
    restore("a.npy", "out/", *QUICK, "--uncertainty")
    restore("a.npy", "out/", *QUICK, "--overwrite", psf="gaussian:1.2")
    assert names_in("out") == ["a.npy"]

    np.save("b.deviation.npy", IMAGE)
    call = "--psf", "box:3", *QUICK, "--uncertainty"
    assert "b.deviation.npy exists" in command("restore", "a.npy", "-o", "b.npy", *call).err
    assert "is also an input" in command("restore", "b.deviation.npy", "-o", "b.npy", "--overwrite", *call).err
    restore("a.npy", "b.npy", *QUICK, "--overwrite")
    np.testing.assert_array_equal(np.load("b.deviation.npy"), IMAGE)
    assert "--draws is for" in command("restore", "a.npy", "-o", "c.npy", "--draws", "4").err


def test_neither_appears_if_the_deviation_cannot_be_completed(command, monkeypatch):
    def full_disk(path, *_, **__):
        if "deviation" in path.name:
            raise OSError("the disk is full")
        path.write_text("1\n")

    np.save("a.npy", IMAGE)
    monkeypatch.setattr(np, "savetxt", full_disk)
    done = command("restore", "a.npy", "--psf", "box:3", "-o", "out/b.txt", *QUICK, "--uncertainty")
    assert (done.code, "disk is full" in done.err, names_in("out")) == (1, True, [])
