"""Zarr stores, through the command, and read back by zarr and xarray."""

import os

import numpy as np
import pytest

import gpudeconv as gd

from .samples import GREY, PSF, assert_restored

zarr = pytest.importorskip("zarr")


def levels_with(*scales):
    """Describe the levels of an OME-Zarr pyramid, which are named 0, 1 and so on."""
    return [
        {"path": str(number), "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        for number, scale in enumerate(scales)
    ]


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(restore, version):
    axes = [
        {"name": "c", "type": "channel"},
        {"name": "y", "type": "space", "unit": "micrometer"},
        {"name": "x", "type": "space", "unit": "micrometer"},
    ]
    levels = levels_with([1, 0.2, 0.2], [1, 0.4, 0.4])
    described = {"multiscales": [{"axes": axes, "datasets": levels}]}
    stack = np.stack([GREY, GREY[::-1]])
    group = zarr.create_group(
        "a.zarr", zarr_format=version, attributes={"ome": described} if version == 3 else described
    )
    group.create_array("0", data=stack, chunks=(1, 32, 32))
    group.create_array("1", data=stack[:, ::2, ::2])

    restore("a.zarr", "out.zarr", "--method", "wiener")
    restore("a.zarr", "out.zarr", "--overwrite")
    result = zarr.open("out.zarr", mode="r")
    assert result.attrs.get("ome", result.attrs)["multiscales"] == [{"axes": axes, "datasets": levels}]
    np.testing.assert_allclose(result["1"][:], result["0"][:].reshape(2, 35, 2, 45, 2).mean((2, 4)), rtol=1e-6)
    assert_restored(result["0"][:], stack)

    restore("a.zarr", "out.tif")
    restore("out.tif", "again.zarr")
    assert zarr.open("again.zarr", mode="r").attrs["multiscales"][0]["datasets"] == levels[:1]
    assert sorted(os.listdir()) == ["a.zarr", "again.zarr", "out.tif", "out.zarr"]


def test_a_plain_zarr_array_and_one_of_absurd_size(command, restore):
    zarr.create_array("a.zarr", data=GREY, attributes={"note": "kept"})
    restore("a.zarr", "out.zarr")
    result = zarr.open("out.zarr", mode="r")
    assert result.attrs["note"] == "kept"
    assert_restored(result[:], GREY)

    zarr.create_array("huge.zarr", shape=(10**9, 10**9), chunks=(512, 512), dtype="u1")
    assert "space left" in command("restore", "huge.zarr", "--psf", "box:3", "-o", "no.zarr").err


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("version", "dtype"), [(2, "i2"), (3, "i2"), (3, "f4")])
def test_a_dataset_as_xarray_writes_it(restore, version, dtype):
    xarray = pytest.importorskip("xarray")
    values = np.where(np.arange(90) < 20, np.nan, np.float32(GREY))
    coordinates = {"lat": np.arange(70.0), "lon": np.arange(90.0), "area": (("lat", "lon"), GREY.astype(float))}
    dataset = xarray.Dataset({"light": (("lat", "lon"), values, {"units": "K"})}, coordinates, {"title": "kept"})
    dataset.to_zarr("a.zarr", zarr_format=version, encoding={"light": {"dtype": dtype, "_FillValue": -9999}})

    restore("a.zarr", "b.zarr")
    result = xarray.open_zarr("b.zarr").load()
    wanted = dataset.assign(light=dataset.light.copy(data=gd.deconvolve(np.float32(values), PSF)))
    xarray.testing.assert_allclose(result, wanted, atol=1e-3)
    assert result.title == "kept"
    assert result.light.units == "K"
    assert "1 skipped" in restore("a.zarr", "b.zarr").err


def test_a_sharded_plate_with_labels(restore):
    levels = levels_with([1.0, 1.0], [4.0, 4.0])
    described = {"multiscales": [{"axes": [{"name": "y"}, {"name": "x"}], "datasets": levels}]}
    plate = zarr.create_group("a.zarr", attributes={"ome": {"plate": {"wells": [{"path": "A/1"}, {"path": "A/2"}]}}})
    for well in ("A/1/0", "A/2/0"):
        image = plate.create_group(well, attributes={"ome": described})
        labels = image.create_group("labels", attributes={"ome": {"labels": ["cells"]}})
        cells = labels.create_group("cells", attributes={"ome": described | {"image-label": {}}})
        for group in (image, cells):
            group.create_array("0", data=GREY, chunks=(16, 16), shards=(96, 96))
            group.create_array("1", data=GREY[::4, ::4], chunks=(7, 7))

    restore("a.zarr", "b.zarr")
    result = zarr.open("b.zarr", mode="r")
    full = result["A/2/0/0"][:]
    small = result["A/2/0/1"][:]
    assert_restored(full, GREY)
    np.testing.assert_allclose(small[:17, :22], full[:68, :88].reshape(17, 4, 22, 4).mean((1, 3)), rtol=1e-5)
    assert small[-1, -1] == pytest.approx(full[68:, 88:].mean())
    np.testing.assert_array_equal(result["A/1/0/labels/cells/0"][:], GREY, strict=True)
    assert result["A/1/0/0"].shards == (96, 96)
    assert result.attrs["ome"] == plate.attrs["ome"]
