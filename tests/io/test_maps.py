"""Georeferencing, masks and sidecar files, written and read back by GDAL."""

import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import gpudeconv as gd

from .samples import COLOUR, GREY, GREY_BYTES, PSF, STACK

rasterio = pytest.importorskip("rasterio")


def new_map(name, bands, **options):
    """Open a map for `bands` of [band, row, column]: a GeoTIFF in UTM zone 33N, unless the options say otherwise."""
    count, height, width = bands.shape
    defaults = {"driver": "GTiff", "crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    return rasterio.open(name, "w", count=count, height=height, width=width, dtype=bands.dtype, **defaults | options)


def write_map(name, bands, **options):
    with new_map(name, bands, **options) as file:
        file.write(bands)


@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_georeferencing_and_nodata(restore, dtype):
    bands = np.moveaxis(COLOUR.clip(1, 255), -1, 0).astype(np.uint8)
    bands[:, :20, :30] = 0
    missing = bands == 0
    transform = rasterio.Affine(30, 2, 5e5, 1, -30, 4e6)
    storage = {"compress": "deflate", "ENDIANNESS": "BIG"}
    with new_map("a.tif", bands, crs="EPSG:32618", transform=transform, nodata=0, **storage) as file:
        file.write(bands)
        file.units = ("W/m²",) * 3
        file.scales = (0.5,) * 3
        file.descriptions = ("r", "g", "b")

    restore("a.tif", "out.tif", "--dtype", dtype)
    with rasterio.open("out.tif") as file:
        assert file.crs.to_epsg() == 32618
        assert file.transform == transform
        assert file.nodata == 0
        assert file.units[0] == "W/m²"
        assert file.scales[1] == 0.5
        assert file.descriptions[2] == "b"
        restored = file.read()
    np.testing.assert_array_equal(restored == 0, missing)
    wanted = gd.deconvolve(np.where(missing, np.nan, bands).astype(np.float32), PSF, channel_axis=0)
    if dtype == "uint8":
        wanted = wanted.clip(1, 255)
    np.testing.assert_allclose(restored[~missing], wanted[~missing], atol=0.51)
    assert "coordinates were not kept" in restore("a.tif", "out.npy").err


def test_a_world_file_is_carried_into_the_output(restore):
    tifffile.imwrite("a.tif", GREY)
    Path("a.tfw").write_text("2\n0\n0\n-2\n101\n499\n")
    restore("a.tif", "out.tif")
    with rasterio.open("out.tif") as file:
        assert file.transform == rasterio.Affine(2, 0, 100, 0, -2, 500)


def write_masked_map(name, bands, mask, way):
    """Write a map that hides the pixels where `mask` is 0, in one of the ways that GDAL has."""
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=way == "band"):
        if way == "alpha":
            write_map(name, np.concatenate([bands, mask[None]]), photometric="rgb", alpha="yes")
        elif way == "lerc":
            write_map(name, np.where(mask, bands, np.nan).astype("f4"), compress="lerc", nodata=np.nan)
        else:
            with new_map(name, bands) as file:
                file.write(bands)
                if way == "colour":
                    file.update_tags(NODATA_VALUES="0 0 0")
                else:
                    file.write_mask(mask)


@pytest.mark.parametrize("way", ["band", "sidecar", "alpha", "colour", "lerc"])
def test_every_kind_of_mask_stays_masked_and_out_of_the_scene(restore, way):
    seen = np.broadcast_to(np.arange(90) >= 20, GREY.shape)
    bands = np.where(seen, np.stack([GREY_BYTES.clip(1)] * 3), 0)
    mask = np.where(seen, 255, 0).astype(np.uint8)
    write_masked_map("a.tif", bands, mask, way)
    restore("a.tif", "b.tif", "--no-outliers", "--gamma", "1", "--method", "wiener")
    wanted = gd.deconvolve(np.float32(bands[0]), PSF, "wiener", mask=~seen, outliers=False)
    with rasterio.open("b.tif") as result:
        np.testing.assert_array_equal(result.read_masks(1), mask)
        np.testing.assert_allclose(result.read(1)[seen], wanted[seen], atol=0.01)
    assert "1 skipped" in restore("a.tif", "b.tif", "--no-outliers", "--gamma", "1", "--method", "wiener").err


def test_sidecars_reach_a_geotiff_or_are_named(restore, monkeypatch):
    rpc = pytest.importorskip("rasterio.rpc").RPC(0, 1, 0, 1, [1] * 20, [2] * 20, 0, 1, 0, 1, [1] * 20, [3] * 20, 0, 1)
    with new_map("a.tif", STACK[:1], PROFILE="BASELINE", TFW="YES", RPB="YES") as file:  # all of it goes to sidecars
        file.write(STACK[:1])
        file.scales = (1e-4,)
        file.offsets = (-0.1,)
        file.descriptions = ("red",)
        file.rpcs = rpc
    write_map("a.png", GREY_BYTES[None], driver="PNG", WORLDFILE="YES")

    for source in ("a.png", "a.tif"):
        restore(source, "b.tif", "--overwrite")
        with rasterio.open("b.tif") as result:
            assert result.transform.c == 5e5
            assert result.crs.to_epsg() == 32633
    with rasterio.open("b.tif") as result:
        assert result.scales == (1e-4,)
        assert result.offsets == (-0.1,)
        assert result.descriptions == ("red",)
        assert result.rpcs.samp_num_coeff == [3] * 20

    assert "map coordinates were not kept" in restore("a.png", "b.npy").err
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "pip install 'gpudeconv[geo]'" in restore("a.tif", "c.tif").err
