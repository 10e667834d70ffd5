"""What a file holds is read and kept, or named. Files are written and read back by their usual libraries."""

import json
import os
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from scipy.io import savemat

import gpudeconv as gd
from gpudeconv.cli.psf_argument import load_psf
from gpudeconv.execution import driver

from ..scenes import LOPSIDED
from .test_tiff_files import COLOUR, GREY, PSF, assert_restored

BYTES, RGB = np.uint8(GREY), np.uint8(COLOUR)
STACK = np.stack([np.roll(GREY, 3 * k, 0) for k in range(6)]).astype(np.uint16)
OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'


def pixels_xml(inside, z=1, t=1):
    sizes = f'SizeX="90" SizeY="70" SizeZ="{z}" SizeC="1" SizeT="{t}" PhysicalSizeX="0.5"'
    sizes += ' DimensionOrder="XYZCT" Type="uint16"'
    return f'<Image ID="Image:0"><Pixels ID="Pixels:0" {sizes}>{inside}</Pixels></Image>'


def likeness(first, second):
    return np.corrcoef(*(np.ravel(Image.open(name).convert("RGB")) for name in (first, second)))[0, 1]


# TIFF


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_table_that_only_tints_leaves_the_counts(restore, dtype):
    table = np.outer([0, 1, 0], np.linspace(0, 65535, np.iinfo(dtype).max + 1)).astype("u2")
    tifffile.imwrite("a.tif", GREY.astype(dtype), photometric="palette", colormap=table)
    assert "look-up table" in restore("a.tif", "b.tif").err
    assert_restored(tifffile.imread("b.tif"), GREY)


@pytest.mark.parametrize("kind", ["miniswhite", "YCbCr", "CMYK"])
@pytest.mark.parametrize("target", ["b.png", "b.tif"])
def test_each_photometric_kind_looks_the_same_afterwards(restore, kind, target):
    if kind == "miniswhite":
        tifffile.imwrite("a.tif", BYTES, photometric=kind)
    else:
        Image.fromarray(RGB).convert(kind).save("a.tif")
    Image.fromarray(255 - BYTES if kind == "miniswhite" else RGB).save("seen.png")
    restore("a.tif", target, "--dtype", "uint8", psf="gaussian:0.3")
    assert likeness("seen.png", target) > 0.99


def test_kinds_that_hold_no_light_are_refused(command):
    Image.merge("LAB", [Image.fromarray(BYTES)] * 3).save("lab.tif")
    tifffile.imwrite("raw.tif", BYTES, photometric="cfa")
    said = command("restore", "lab.tif", "raw.tif", "--psf", "box:3", "-o", "out/").err
    assert ("CIELAB" in said, "Bayer" in said) == (True, True)


def test_a_run_that_was_stopped_early(restore):
    xml = OME.format(0, pixels_xml('<TiffData IFD="0" PlaneCount="5"/><Plane TheZ="0" TheC="0" TheT="2"/>', 2, 9))
    tifffile.imwrite("a.ome.tif", STACK[:5], description=xml, metadata=None, photometric="minisblack")
    assert "only 2 of its 9" in restore("a.ome.tif", "b.ome.tif").err
    assert_restored(tifffile.imread("b.ome.tif"), STACK[:4].reshape(2, 2, 70, 90))


@pytest.mark.parametrize("companion", [False, True])
def test_a_set_of_files_is_restored_once(command, restore, companion):
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    Path("in").mkdir()
    if companion:
        Path("in/set.companion.ome").write_text(OME.format(9, pixels_xml(planes, 3)))
    for z in range(3):
        inside = (
            '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/>' if companion else pixels_xml(planes, 3)
        )
        tifffile.imwrite(f"in/z{z}.ome.tif", STACK[z], description=OME.format(z, inside), metadata=None)
    restore("in", "out/")
    restore("in/z1.ome.tif", "one.ome.tif")
    (output,) = Path("out").iterdir()
    for path in (output, "one.ome.tif"):
        assert_restored(tifffile.imread(path), STACK[:3])
    os.utime("in/z2.ome.tif", (2e9, 2e9))
    assert "not from this input" in command("restore", "in", "--psf", "gaussian:1.0", "-o", "out/").err
    Path("in/z2.ome.tif").unlink()
    assert command("restore", "in", "--psf", "box:3", "-o", "again/").code == 1


def test_pages_written_one_by_one_and_a_folder_of_slices(command, restore):
    Path("slices").mkdir()
    with tifffile.TiffWriter("pages.tif") as file:
        for number, plane in enumerate(STACK):
            file.write(plane)
            Image.fromarray(plane).save(f"slices/z{3 * number}.png")  # so that z12 sorts before z3 as text
    np.testing.assert_array_equal(load_psf("pages.tif"), STACK)
    restore("pages.tif", "a.tif", psf="gaussian:1x1x1")
    restore("slices", "out/", "--stack", "--report", psf="gaussian:1x1x1")
    for path in ("a.tif", "out/slices.ome.tif"):
        np.testing.assert_allclose(tifffile.imread(path), gd.deconvolve(STACK, gd.psf.gaussian(1, ndim=3)), atol=1e-2)
    assert "No preview" not in Path("out/report.html").read_text()
    assert "1 skipped" in restore("slices", "out/", "--stack", psf="gaussian:1x1x1").err
    Image.fromarray(STACK[0, 1:]).save("slices/z20.png")
    assert "its slice z20.png" in command("restore", "slices", "--stack", "--psf", "box:3", "-o", "b.tif").err


def test_imagej_units_and_axes_reach_ome_and_zarr(restore):
    zarr, types = pytest.importorskip("zarr"), pytest.importorskip("ome_types")
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "nm", "zunit": "micron", "finterval": 3, "tunit": "sec"}
    stack = np.stack([STACK, STACK[::-1]]).reshape(2, 3, 2, 70, 90)
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(0.01, 0.01), metadata=metadata)
    restore("a.tif", "b.ome.tif")
    pixels = types.from_tiff("b.ome.tif").images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (100, "nm")
    assert (pixels.physical_size_z, pixels.physical_size_z_unit.value, pixels.time_increment_unit.value) == (
        0.3,
        "µm",
        "s",
    )
    restore("a.tif", "b.zarr")
    assert_restored((group := zarr.open("b.zarr", mode="r"))["0"][:], stack.swapaxes(1, 2))
    assert group.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"] == [
        3,
        1,
        0.3,
        100,
        100,
    ]
    assert "pixel size was not kept" in restore("a.tif", "b.npy").err


@pytest.mark.parametrize("order", "<>")
def test_vendors_tags_and_descriptions_are_kept_or_named(restore, order):
    tags = [
        (34682, "s", 0, "[Scan]\r\nPixelWidth=1e-9\r\n", True),
        (65000, "d", 2, (1.5, 2.5), True),
        (51123, "s", 0, '{"Camera": "A"}', True),
    ]
    tifffile.imwrite(
        "a.tif", GREY, byteorder=order, metadata={"pixel_um": 0.2}, datetime="2020:01:02 03:04:05", extratags=tags
    )
    assert "MicroManagerMetadata cannot be kept" in restore("a.tif", "b.tif").err
    with tifffile.TiffFile("b.tif") as file:
        assert (file.fei_metadata["Scan"]["PixelWidth"], file.shaped_metadata[0]["pixel_um"]) == (1e-9, 0.2)
        assert (file.pages.first.tags[65000].value, file.pages.first.datetime.year) == ((1.5, 2.5), 2020)


@pytest.mark.parametrize("target", ["b.tif", "b.png", "b.jpg"])
@pytest.mark.parametrize("source", ["a.tif", "a.png", "a.jpg", "a.webp"])
def test_exif_xmp_and_orientation_pass_between_pictures(restore, source, target):
    exif, xmp = Image.Exif(), b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><r Yaw="10"/></x:xmpmeta>'
    exif.update({274: 6, 306: "2020:01:02 03:04:05", 34665: {33434: 0.01}, 34853: {1: "N"}})
    options = {"tiffinfo": {**exif, 700: xmp}} if source == "a.tif" else {"exif": exif, "xmp": xmp}
    Image.fromarray(RGB).save(source, **options)
    restore(source, target, "--dtype", "uint8", psf="gaussian:0.3")
    with Image.open(target) as result:
        kept = result.getexif()
        assert (kept[306][:4], float(kept.get_ifd(34665)[33434]), kept.get_ifd(34853)[1]) == ("2020", 0.01, "N")
        assert np.corrcoef(np.ravel(ImageOps.exif_transpose(result)), np.rot90(RGB, -1).ravel())[0, 1] > 0.98
    assert source == "a.png" or b'Yaw="10"' in Path(target).read_bytes()


# Maps


def geotiff(name, values, after=lambda file: None, **options):
    rasterio = pytest.importorskip("rasterio")
    place = {"driver": "GTiff", "crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    with rasterio.open(
        name, "w", count=len(values), height=70, width=90, dtype=values.dtype, **place | options
    ) as file:
        file.write(values)
        after(file)
    return rasterio


@pytest.mark.parametrize("way", ["band", "sidecar", "alpha", "colour", "lerc"])
def test_every_kind_of_mask_stays_masked_and_out_of_the_scene(restore, way):
    rasterio = pytest.importorskip("rasterio")
    good, values = np.broadcast_to(np.arange(90) >= 20, (70, 90)), np.stack([BYTES.clip(1)] * 3)
    values, mask = values * good, np.uint8(255 * good)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=way == "band"):
        if way == "alpha":
            geotiff("a.tif", np.concatenate([values, mask[None]]), photometric="rgb", alpha="yes")
        elif way == "lerc":
            geotiff("a.tif", np.where(good, values, np.nan).astype("f4"), compress="lerc", nodata=np.nan)
        else:
            geotiff(
                "a.tif",
                values,
                lambda file: file.update_tags(NODATA_VALUES="0 0 0") if way == "colour" else file.write_mask(mask),
            )
    restore("a.tif", "b.tif", "--no-outliers", "--gamma", "1", "--method", "wiener")
    with rasterio.open("b.tif") as result:
        np.testing.assert_array_equal(result.read_masks(1), mask)
        wanted = gd.deconvolve(np.float32(values[0]), PSF, "wiener", mask=~good, outliers=False)
        np.testing.assert_allclose(result.read(1)[good], wanted[good], atol=0.01)


def test_sidecars_reach_a_geotiff_or_are_named(restore, monkeypatch):
    rpc = pytest.importorskip("rasterio.rpc").RPC(0, 1, 0, 1, [1] * 20, [2] * 20, 0, 1, 0, 1, [1] * 20, [3] * 20, 0, 1)

    def describe(file):
        file.scales, file.offsets, file.descriptions, file.rpcs = (1e-4,), (-0.1,), ("red",), rpc

    rasterio = geotiff("a.tif", STACK[:1], describe, PROFILE="BASELINE", TFW="YES", RPB="YES")
    geotiff("a.png", BYTES[None], driver="PNG", WORLDFILE="YES")
    for source in ("a.png", "a.tif"):
        restore(source, "b.tif", "--overwrite")
        with rasterio.open("b.tif") as result:
            assert (result.transform.c, result.crs.to_epsg()) == (5e5, 32633)
            kept = result.scales, result.offsets, result.descriptions, result.rpcs and result.rpcs.samp_num_coeff
    assert kept == ((1e-4,), (-0.1,), ("red",), [3] * 20)
    assert "map coordinates were not kept" in restore("a.png", "b.png").err
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "pip install rasterio" in restore("a.tif", "c.tif").err


# FITS


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("FLUX_VAR", 2), ("INVVAR", -2)])
def test_fits_flags_and_noise_are_used_and_copied(restore, name, power):
    fits = pytest.importorskip("astropy.io.fits")
    noise, flags, weights = (
        np.float32(1 + np.indices(GREY.shape)[0] / 30),
        np.zeros(GREY.shape, "i2"),
        np.ones(GREY.shape, "f4"),
    )
    flags[20:25, 30:40], weights[50:53] = 4, 0
    others = {name: noise**power, "DQ": flags, "WGT": weights, "SEGMAP": flags, "CALIBRATION": np.ones(90)}
    parts = (fits.ImageHDU(own, name=key) for key, own in others.items())
    fits.HDUList([fits.PrimaryHDU(np.float32(GREY) + 1e3 * flags), *parts]).writeto("a.fits")
    said = restore("a.fits", "b.fits").err
    assert all(words in said for words in ("DQ was used as a mask", f"{name} was used as the noise", "SEGMAP, CALIB"))
    wanted = gd.deconvolve(np.float32(GREY), PSF, mask=(flags != 0) | (weights == 0), noise_std=noise)
    np.testing.assert_allclose(fits.getdata("b.fits"), wanted, atol=0.02)
    assert all(np.array_equal(fits.getdata("b.fits", key), own) for key, own in others.items())


def test_fits_masks_of_the_other_sense_mosaics_psfs_and_colour(command, restore):
    fits = pytest.importorskip("astropy.io.fits")
    fits.HDUList([fits.PrimaryHDU(GREY), fits.ImageHDU(np.ones(GREY.shape), name="MASK")]).writeto("a.fits")
    assert "MASK was not used" in restore("a.fits", "b.fits").err
    fits.writeto("raw.fits", GREY, fits.Header({"BAYERPAT": "RGGB"}))
    assert "Bayer" in command("restore", "raw.fits", "--psf", "box:3", "-o", "c.fits").err
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(LOPSIDED, name="PSF")]).writeto("psf.fits")
    np.testing.assert_array_equal(load_psf("psf.fits"), LOPSIDED)
    Image.fromarray(RGB).save("a.png")
    restore("a.png", "rgb.fits", "--dtype", "uint16", "--gamma", "1", "--report")
    wanted = gd.deconvolve(RGB, PSF, channel_axis=-1, gamma=1).clip(0)
    np.testing.assert_allclose(fits.getdata("rgb.fits"), np.moveaxis(wanted, -1, 0), atol=0.51)


@pytest.mark.parametrize("name", ["a.fit.gz", "a.fts.bz2", "a.fits.xz", "a.fit.fz"])
def test_every_compressed_fits(restore, name):
    fits = pytest.importorskip("astropy.io.fits")
    part = fits.CompImageHDU if name.endswith("fz") else fits.ImageHDU
    fits.HDUList([fits.PrimaryHDU(), part(np.int16(GREY))]).writeto(name)
    restore(name, "out/")
    assert_restored(np.float32(fits.getdata(Path("out", name).with_suffix(""))), GREY)


# Zarr


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("version", "dtype"), [(2, "i2"), (3, "i2"), (3, "f4")])
def test_a_dataset_as_xarray_writes_it(restore, version, dtype):
    xarray = pytest.importorskip("xarray")
    values, places = (
        np.where(np.arange(90) < 20, np.nan, np.float32(GREY)),
        {"lat": np.arange(70.0), "lon": np.arange(90.0)},
    )
    places["area"] = ("lat", "lon"), GREY * 1.0
    dataset = xarray.Dataset({"light": (("lat", "lon"), values, {"units": "K"})}, places, {"title": "kept"})
    dataset.to_zarr("a.zarr", zarr_format=version, encoding={"light": {"dtype": dtype, "_FillValue": -9999}})
    restore("a.zarr", "b.zarr")
    wanted = dataset.assign(light=dataset.light.copy(data=gd.deconvolve(np.float32(values), PSF)))
    xarray.testing.assert_allclose(result := xarray.open_zarr("b.zarr").load(), wanted, atol=1e-3)
    assert (result.title, result.light.units) == ("kept", "K")
    assert "1 skipped" in restore("a.zarr", "b.zarr").err


def test_a_sharded_plate_with_labels(restore):
    zarr = pytest.importorskip("zarr")
    levels = [{"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [4.0**n] * 2}]} for n in (0, 1)]
    scales = {"multiscales": [{"axes": [{"name": "y"}, {"name": "x"}], "datasets": levels}]}
    plate = zarr.create_group("a.zarr", attributes={"ome": {"plate": {"wells": [{"path": "A/1"}, {"path": "A/2"}]}}})
    for well in ("A/1/0", "A/2/0"):
        image = plate.create_group(well, attributes={"ome": scales})
        labels = image.create_group("labels", attributes={"ome": {"labels": ["cells"]}})
        for group in (image, labels.create_group("cells", attributes={"ome": scales | {"image-label": {}}})):
            group.create_array("0", data=GREY, chunks=(16, 16), shards=(96, 96))
            group.create_array("1", data=GREY[::4, ::4], chunks=(7, 7))
    restore("a.zarr", "b.zarr")
    result = zarr.open("b.zarr", mode="r")
    assert_restored(full := result["A/2/0/0"][:], GREY)
    np.testing.assert_allclose(
        result["A/2/0/1"][:17, :22], full[:68, :88].reshape(17, 4, 22, 4).mean((1, 3)), rtol=1e-5
    )
    assert result["A/2/0/1"][-1, -1] == pytest.approx(full[68:, 88:].mean())
    np.testing.assert_array_equal(result["A/1/0/labels/cells/0"][:], GREY, strict=True)
    assert (result["A/1/0/0"].shards, result.attrs["ome"]) == ((96, 96), plate.attrs["ome"])


# Pictures and PSFs


def test_other_pictures_keep_their_values_and_get_a_format_that_is_written(restore):
    Path("in").mkdir()
    deep = np.uint16(COLOUR) * 16
    Path("in/a.ppm").write_bytes(b"P6 # twelve bits\n90 70\n4095\n" + deep.astype(">u2").tobytes())
    Path("in/a.jp2").write_bytes(imagecodecs.jpeg2k_encode(deep, reversible=True, codecformat="jp2"))
    Path("in/b.pgm").write_text(f"P2 90 70 999\n{' '.join(map(str, BYTES.ravel()))}")
    for name in ("c.bmp", "c.png"):
        Image.fromarray(BYTES).save(f"in/{name}")
    Image.fromarray(BYTES).save("in/d.png", save_all=True, append_images=[Image.fromarray(BYTES[::-1])])
    Path("in/e.xyz").touch()
    said = restore("in", "out/", "--gamma", "1").err
    assert ("first of its 2 frames" in said, "of no image format: in/e.xyz" in said) == (True, True)
    assert sorted(os.listdir("out")) == ["a.png", "a.tif", "b.png", "c.bmp.png", "c.png", "d.png"]
    wanted = gd.deconvolve(deep, PSF, channel_axis=-1)
    np.testing.assert_allclose(tifffile.imread("out/a.tif"), wanted, atol=0.01)
    np.testing.assert_allclose(imagecodecs.imread("out/a.png"), wanted.clip(0), atol=0.51)
    np.testing.assert_allclose(imagecodecs.imread("out/b.png"), gd.deconvolve(BYTES, PSF, gamma=1).clip(0), atol=0.51)


def test_a_jpegs_captions_and_comment_stay(restore):
    caption = b"Photoshop 3.0\0" + bytes(8)
    Image.fromarray(RGB).save(
        "a.jpg", comment="mine", extra=b"\xff\xed" + struct.pack(">H", len(caption) + 2) + caption
    )
    restore("a.jpg", "b.jpg")
    assert {("APP13", caption), ("COM", b"mine")} <= set(Image.open("b.jpg").applist)
    assert "1 skipped" in restore("a.jpg", "b.jpg").err


def test_psfs_in_files_of_variables(command):
    savemat("k.mat", {"kernel": LOPSIDED, "sigma": 2, "note": "text"})
    np.savez("k.npz", LOPSIDED)
    savemat("stack.mat", {"h": np.dstack([LOPSIDED, 2 * LOPSIDED])})
    with pytest.importorskip("h5py").File("new.mat", "w", userblock_size=512) as file:
        file["psf"], file["other"] = LOPSIDED.T, np.ones(5)
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    for name in ("k.mat", "k.npz", "new.mat"):
        np.testing.assert_array_equal(load_psf(name), LOPSIDED)
        assert command("psf", name, "-o", "same.npy").code == 0
    np.testing.assert_array_equal(load_psf("stack.mat")[1], 2 * LOPSIDED)
    assert "exists" in command("psf", "box:3", "-o", "same.npy").err
    np.savez("two.npz", a=LOPSIDED, b=LOPSIDED)
    assert "it has a, b" in command("psf", "two.npz").err


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("0,05\n0,9\n0,05\n", [0.05, 0.9, 0.05]),
        ("1,5\n12,25\n1,5\n", "decimal comma"),
        ('"V1" "V2" "V3"\n"1" 1 2 1\n"2" 2 4 2\n', [[1, 2, 1], [2, 4, 2]]),
        ('"","V1","V2"\n"1",1,2\n"2",2,4\n', [[1, 2], [2, 4]]),
        ("PSF, sigma = 1.5\n1 2 1\n2 4 2\n", [[1, 2, 1], [2, 4, 2]]),
        ("1 z 1\n2 4 2\n", "line 1 holds 'z'"),
    ],
)
def test_ambiguous_text(command, text, wanted):
    Path("k.csv").write_text(text)
    if isinstance(wanted, str):
        assert wanted in command("psf", "k.csv").err
    else:
        np.testing.assert_array_equal(load_psf("k.csv"), wanted)


# The run


def test_an_input_that_changes_gives_no_output(command, monkeypatch):
    def restore(*arguments, real=driver.Driver.restore):
        outcomes = real(*arguments)
        os.utime("a.npy", (2e9, 2e9))
        return outcomes

    np.save("a.npy", GREY)
    monkeypatch.setattr(driver.Driver, "restore", restore)
    done = command("restore", "a.npy", "--psf", "box:3", "-o", "out/")
    assert (done.code, "changed while" in done.err, os.listdir("out")) == (1, True, [])


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's file names and signals")
def test_odd_names_the_right_blame_and_sigterm(command, restore):
    Path("in").mkdir()
    for name in ("a" * 251 + ".tif", "new\nline [1] *.tif", os.fsdecode(b"\xff\xfe.tif"), "-dash.tif"):
        tifffile.imwrite(f"in/{name}", GREY)
    assert [json.loads(line)["status"] for line in restore("in", "out/", "--json").out.splitlines()] == ["restored"] * 4
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))
    Path("file").touch()
    assert (
        "cannot write file/under/b.tif"
        in command("restore", "in/-dash.tif", "--psf", "box:3", "-o", "file/under/b.tif").err
    )
    np.save("long.npy", np.tile(GREY, (300, 2, 2)))
    call = "restore", "long.npy", "--psf", "box:3", "--backend", "numpy", "-o", "cut/"
    process = subprocess.Popen([sys.executable, "-m", "gpudeconv", *call], stderr=subprocess.DEVNULL)
    while process.poll() is None and not list(Path("cut").glob(".*")):
        time.sleep(0.01)
    process.send_signal(signal.SIGTERM)
    assert (process.wait(120), os.listdir("cut")) == (128 + signal.SIGTERM, [])


def test_an_unwritable_kernel_cache_is_named_once():
    code = """if True:
        import numba.core.caching
        numba.core.caching.CacheImpl._locator_classes = []
        import gpudeconv.backends.cpu.backend"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr
    assert said.count("NUMBA_CACHE_DIR") == 1


@pytest.mark.parametrize("model", ["gaussian:1500", "airy:900", "widefield:1.4,520,2,5", "box:9000"])
def test_a_huge_model_is_refused_at_once(command, model):
    assert "67,108,864" in command("psf", model).err
