"""Rasters through GDAL, and cloud-optimised outputs. GDAL reads each result back."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from gpudeconv import io
from gpudeconv.io.picture import whole

from .samples import COLOUR_BYTES, GREY, GREY_BYTES, STACK, assert_restored

rasterio = pytest.importorskip("rasterio")
gdal_copy = pytest.importorskip("rasterio.shutil").copy

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
LOSSLESS_JP2 = {"driver": "JP2OpenJPEG", "REVERSIBLE": "YES", "QUALITY": 100}
LARGE = np.tile(STACK[:3], (1, 3, 3))
RGB = np.tile(np.moveaxis(COLOUR_BYTES, -1, 0), (1, 3, 3))


def write(name, bands, after=None, **options):
    count, height, width = bands.shape
    profile = {"driver": "GTiff", "count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(name, "w", **profile | PLACE | options) as file:
        file.write(bands)
        if after:
            after(file)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vrt", {"driver": "VRT"}),
        ("a.ntf", {"driver": "NITF", "ICORDS": "N"}),
        ("a.img", {"driver": "ENVI", "INTERLEAVE": "BIL"}),
        ("a.dat", {"driver": "ENVI", "INTERLEAVE": "BIP"}),
        ("a", {"driver": "ENVI"}),
        ("a.jp2", LOSSLESS_JP2),
    ],
)
@pytest.mark.parametrize("bands", [1, 4, 6])
def test_each_format_gives_a_geotiff_of_all_its_bands(restore, name, options, bands):
    write("source.tif", STACK[:bands])
    gdal_copy("source.tif", name, **options)
    restore(name, "out/")
    with rasterio.open("out/a.tif") as result:
        assert result.crs.to_epsg() == 32633
        assert result.transform.almost_equals(PLACE["transform"], 0.1)
        assert "alpha" not in [each.name for each in result.colorinterp]
        assert_restored(result.read(), STACK[:bands])
    assert "1 skipped" in restore(name, "out/").err


def test_envi_keeps_its_wavelengths_and_its_nodata(restore):
    bands = STACK.astype("f4")
    bands[:, :, :10] = -9999
    write("a.img", bands, driver="ENVI", nodata=-9999)
    with open("a.hdr", "a") as header:
        header.write("wavelength units = nm\nwavelength = {450, 550, 650, 750, 850, 950}\nfwhm = {9, 9, 9, 9, 9, 9}\n")
    assert "passed over" not in restore(".", "../envi/", "--tile", "48").err
    with rasterio.open("../envi/a.tif") as result:
        assert result.tags(2)["wavelength"] == "550"
        assert "fwhm" in result.tags(ns="ENVI")
        assert (result.read_masks() == 0).sum() == 6 * 70 * 10


def test_a_vrt_is_done_again_when_its_source_changes(command, restore):
    write("source.tif", STACK[:1])
    gdal_copy("source.tif", "a.vrt", driver="VRT")
    restore("a.vrt", "b.tif")
    write("source.tif", STACK[1:2])
    assert "pass --overwrite" in command("restore", "a.vrt", "--psf", "gaussian:1.0", "-o", "b.tif").err
    assert "also an input" in command("restore", "a.vrt", "-o", "source.tif", "--overwrite").err


def test_jpeg_2000_without_gdal_has_alpha_only_where_it_says_so(tmp_path, monkeypatch):
    write(tmp_path / "bands.jp2", STACK[:4], **LOSSLESS_JP2)
    write(tmp_path / "many.jp2", STACK, **LOSSLESS_JP2)
    write(tmp_path / "alpha.jp2", STACK[:4], **LOSSLESS_JP2, ALPHA="YES")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    for name, count in (("bands", 4), ("many", 6), ("alpha", 4)):
        with io.reading(tmp_path / f"{name}.jp2") as contents:
            [picture] = contents.pictures
            assert picture.has_alpha == (name == "alpha")
            np.testing.assert_array_equal(np.moveaxis(whole(picture.values), -1, 0), STACK[:count])


def layout_of(name):
    with rasterio.open(name) as file:
        structure = file.tags(ns="IMAGE_STRUCTURE")
        return structure.get("LAYOUT"), structure.get("COMPRESSION"), file.block_shapes[0][0], file.overviews(1)


@pytest.mark.parametrize("compression", ["DEFLATE", "ZSTD", "LZW", "LERC"])
def test_a_cog_comes_back_as_one(restore, compression):
    bands = LARGE.copy()
    bands[:, :20] = 0
    write("a.tif", bands, driver="COG", compress=compression, blocksize=128, overview_count=4, nodata=0)
    done = restore("a.tif", "b.tif", "--json", "--report", "--uncertainty", "--draws", "2")
    assert layout_of("b.tif") == layout_of("b.deviation.tif") == layout_of("a.tif")
    with rasterio.open("b.tif") as result:
        assert result.crs.to_epsg() == 32633
        np.testing.assert_array_equal(result.read_masks() == 0, bands == 0)
        assert result.read(1, out_shape=(105, 135))[20:].mean() == pytest.approx(bands[0, 40:].mean(), rel=0.01)
    assert json.loads(done.out)["light_kept"] == pytest.approx([1, 1, 1], abs=0.01)
    assert "1 skipped" in restore("a.tif", "b.tif").err
    assert sorted(path.name for path in Path().iterdir()) == ["a.tif", "b.deviation.tif", "b.tif", "report.html"]


def test_flags_choose_the_layout(command, restore):
    write("plain.tif", LARGE, lambda file: file.write_mask(LARGE[0] > 30), interleave="band")
    restore("plain.tif", "same.tif")
    restore("plain.tif", "a.tif", "--compression", "zstd", "--block-size", "64", "--no-overviews")
    assert layout_of("a.tif") == ("COG", "ZSTD", 64, [])
    with rasterio.open("a.tif") as result, rasterio.open("same.tif") as same:
        np.testing.assert_array_equal(result.read(), same.read())
        np.testing.assert_array_equal(result.read_masks(1) > 0, LARGE[0] > 30)
    assert "second time" in restore("a.tif", "b.tif", "--no-cog").err
    assert layout_of("b.tif")[:2] == (None, None)

    np.save("stack.npy", np.stack([STACK, STACK]))
    for arguments, words in [
        (("plain.tif", "-o", "c.tif", "--compression", "jpeg"), "cannot hold 3 bands of float32"),
        (("plain.tif", "-o", "c.npy", "--cog"), "name the output .tif"),
        (("stack.npy", "-o", "c.tif", "--cog"), "bands of one plane"),
        (("plain.tif", "-o", "c.tif", "--block-size", "100"), "multiple of 16"),
        (("plain.tif", "-o", "c.tif", "--no-cog", "--overviews"), "drop --no-cog"),
    ]:
        assert words in command("restore", *arguments, "--psf", "box:3").err


def test_a_lossy_cog_stays_lossy_unless_it_is_unchanged(command, restore):
    write("a.tif", RGB, driver="COG", compress="JPEG", blocksize=128)
    restore("a.tif", "b.tif")
    assert "JPEG" in layout_of("b.tif")[1]
    noise = np.random.default_rng(0).integers(0, 256, (1, 150, 150), np.uint8)
    write("noise.tif", noise, driver="COG", compress="JPEG", quality=95, blocksize=128)
    assert "left as it is" in command("restore", "noise.tif", "-o", "c.tif").err
    np.testing.assert_array_equal(tifffile.imread("c.tif"), tifffile.imread("noise.tif"))


def test_without_gdal_a_cog_becomes_a_plain_geotiff(restore, monkeypatch):
    write("a.tif", LARGE, driver="COG", blocksize=128)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "overviews need a package that is missing" in restore("a.tif", "b.tif").err


@pytest.mark.parametrize("flags", [(), ("--cog",)])
def test_a_crs_that_geotiff_cannot_hold_goes_into_a_sidecar(restore, flags):
    crs = rasterio.CRS.from_proj4("+proj=eqearth +lon_0=11 +datum=WGS84")
    write("a.tif", STACK[:1], crs=crs)
    assert Path("a.tif.aux.xml").exists()
    restore("a.tif", "b.tif", *flags)
    with rasterio.open("b.tif") as result:
        assert result.crs == crs
        assert result.transform == PLACE["transform"]
    write("other.tif", STACK[:1])
    restore("other.tif", "b.tif", "--overwrite")
    with rasterio.open("b.tif") as result:
        assert result.crs.to_epsg() == 32633


@pytest.mark.parametrize(("name", "world"), [("b.png", "b.pgw"), ("b.jpg", "b.jgw")])
def test_a_picture_on_a_map_stays_there(restore, name, world):
    transform = rasterio.Affine(10, 1, 5e5, 2, -10, 4e6)
    write("a.png", GREY_BYTES[None], driver="PNG", transform=transform)
    assert "not kept" not in restore("a.png", name).err
    with rasterio.open(name) as result:
        assert result.crs.to_epsg() == 32633
    Path(f"{name}.aux.xml").unlink()
    assert Path(world).exists()
    with rasterio.open(name) as result:
        assert result.transform == transform


def test_a_prj_file_gives_the_crs(restore):
    tifffile.imwrite("a.tif", GREY)
    Path("a.tfw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    Path("a.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    restore("a.tif", "b.tif")
    with rasterio.open("b.tif") as result:
        assert result.crs.to_epsg() == 32633


@pytest.mark.parametrize("marker", [np.finfo("f8").min, np.finfo("f8").max, -3.4028234663852886e38, -9999.9])
@pytest.mark.parametrize("flags", [(), ("--dtype", "float32"), ("--cog",)])
def test_nodata_of_doubles_stays_missing(restore, marker, flags):
    bands = STACK[:1].astype("f8")
    bands[..., :20] = marker
    write("a.tif", bands, nodata=marker)
    restore("a.tif", "b.tif", *flags)
    with rasterio.open("b.tif") as result:
        assert result.dtypes[0] == ("float32" if "--dtype" in flags else "float64")
        np.testing.assert_array_equal(result.read_masks() == 0, bands == marker)


@pytest.mark.parametrize("name", ["a.tif", "a.vrt"])
def test_a_palettes_nodata_becomes_a_mask(restore, name):
    indices = (GREY_BYTES[None] // 20).clip(1, 12)
    indices[..., :20] = 255
    colours = {index: (255, 20 * index, 255 - 20 * index, 255) for index in range(13)} | {255: (0, 0, 0, 0)}
    write("a.tif", indices, lambda file: file.write_colormap(1, colours), nodata=255, photometric="palette")
    gdal_copy("a.tif", "a.vrt", driver="VRT")
    restore(name, "b.tif")
    with rasterio.open("b.tif") as result:
        np.testing.assert_array_equal(result.read_masks(1) == 0, indices[0] == 255)
        assert result.read(1)[:, 20:].mean() == pytest.approx(255, abs=1)
