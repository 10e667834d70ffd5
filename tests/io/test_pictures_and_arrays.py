"""PNG, JPEG, NPY, FITS, Zarr and text, through the command, and read back by other libraries."""

import json
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

import gpudeconv as gd
from gpudeconv.cli.psf_argument import load_psf
from gpudeconv.io.casting import cast

from ..scenes import LOPSIDED
from .test_tiff_files import COLOUR, GREY, PSF, assert_restored


def test_sixteen_bit_colour_png_with_alpha(restore):
    image = np.dstack([COLOUR * 200, GREY + 1])
    Path("a.png").write_bytes(imagecodecs.png_encode(image))
    restore("a.png", "out.png")
    got = imagecodecs.png_decode(Path("out.png").read_bytes())
    np.testing.assert_array_equal(got[..., 3], image[..., 3], strict=True)
    np.testing.assert_allclose(
        got[..., :3], gd.deconvolve(image[..., :3], PSF, channel_axis=-1).clip(0, 65535), atol=0.51
    )


def test_overflow_is_clipped_and_counted(restore):
    Image.fromarray(image := GREY.astype(np.uint8)).save("a.png")
    wanted = gd.deconvolve(image, gd.psf.gaussian(1.5)).round()
    count = np.sum((wanted < 0) | (wanted > 255))
    assert count > 0
    assert f"{count} values were clipped" in restore("a.png", "out.png", psf="gaussian:1.5").err
    np.testing.assert_array_equal(Image.open("out.png"), wanted.clip(0, 255))


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
def test_casting_never_wraps(dtype):
    values, clipped = cast(np.array([-1e12, 2.6, np.nan, 1e12], np.float32), np.dtype(dtype))
    assert (values.tolist(), clipped) == ([np.iinfo(dtype).min, 3, 0, np.iinfo(dtype).max], 2)


@pytest.mark.parametrize("target", ["out.jpg", "out.png"])
def test_a_jpeg_is_turned_upright_and_keeps_its_profile(restore, target):
    profile, exif = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), Image.Exif()
    exif[274], exif[271] = 6, "Maker"
    Image.fromarray(COLOUR.astype(np.uint8)).save("a.JPG", exif=exif, icc_profile=profile, dpi=(200, 200), quality=98)
    restore("a.JPG", target, psf="gaussian:0.3")
    with Image.open(target) as image:
        assert (image.info["icc_profile"], dict(image.getexif()), round(image.info["dpi"][0])) == (
            profile,
            {271: "Maker"},
            200,
        )
        assert abs(np.asarray(image, float) - np.rot90(COLOUR, -1)).mean() < 4
    assert "1 skipped" in restore("a.JPG", target, psf="gaussian:0.3").err


def test_a_png_that_claims_an_absurd_size(command):
    data = bytearray(imagecodecs.png_encode(GREY))
    data[16:24] = struct.pack(">II", 900_000, 900_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    Path("a.png").write_bytes(data)
    assert "claims" in command("restore", "a.png", "--psf", "box:3", "-o", "out.png").err


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, lambda image: image.astype(">f4")])
def test_npy(restore, form):
    np.save("a.npy", form(GREY))
    restore("a.npy", "out.npy")
    assert_restored(np.load("out.npy"), GREY)


def test_npy_axes_in_doubt(command, restore):
    np.save("a.npy", COLOUR)
    assert "--axes YXC" in command("restore", "a.npy", "--psf", "box:3", "-o", "out.npy").err
    restore("a.npy", "out.tif", "--axes", "YXC")
    assert_restored(tifffile.imread("out.tif"), COLOUR, channel_axis=-1)
    np.save("turned.npy", GREY.T)
    np.save("psf.npy", LOPSIDED)
    restore("turned.npy", "out.npy", "--axes", "XY", psf="psf.npy")
    assert_restored(np.load("out.npy").T, GREY, LOPSIDED)


def test_floats_are_not_squeezed_into_a_png_unasked(command):
    np.save("a.npy", GREY / 255)
    assert "--dtype" in command("restore", "a.npy", "--psf", "box:3", "-o", "out.png").err


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_with_several_extensions(restore, name):
    fits = pytest.importorskip("astropy.io.fits")
    sky = fits.Header(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "CDELT1": -1e-4, "BUNIT": "Jy", "HISTORY": "flat"}
    )
    scaled = fits.ImageHDU(GREY * 0.5 + 1000, sky, "SCI")
    scaled.scale("int16", bscale=0.5, bzero=1000)
    scaled.data[3, 4], scaled.header["BLANK"] = -999, -999
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])])
    parts = [
        fits.PrimaryHDU(),
        scaled,
        fits.ImageHDU(GREY, name="ERR"),
        fits.CompImageHDU(GREY.astype(np.int16), sky, "DEEP"),
        table,
    ]
    fits.HDUList(parts).writeto(name)
    restore(name, "out/")
    blanked = np.float32(GREY * 0.5 + 1000)
    blanked[3, 4] = np.nan
    with fits.open("out/a.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_allclose(
            hdus["SCI"].data, gd.deconvolve(blanked, PSF, noise_std=np.where(GREY > 0, GREY, np.nan)), rtol=1e-5
        )
        assert_restored(hdus["DEEP"].data.astype(np.float32), GREY)
        np.testing.assert_array_equal(hdus["ERR"].data, GREY)
        assert list(hdus[4].data["flux"]) == [1.5, 2.5]
        for header in (hdus["SCI"].header, hdus["DEEP"].header):
            assert (header["CRVAL1"], header["BUNIT"], header["HISTORY"][0], "BSCALE" in header) == (
                83.6,
                "Jy",
                "flat",
                False,
            )
            assert json.loads(header["GPUDECON"])["input"]["name"] == name
    assert "1 skipped" in restore(name, "out/").err


def test_fits_from_another_format_as_unsigned_integers(restore):
    fits = pytest.importorskip("astropy.io.fits")
    np.save("é.npy", GREY + 40000)
    restore("é.npy", "out.fits", "--dtype", "uint16")
    np.testing.assert_array_equal(fits.getdata("out.fits"), gd.deconvolve(GREY + 40000, PSF).round())


def test_a_truncated_fits(command):
    pytest.importorskip("astropy.io.fits").writeto("a.fits", GREY)
    Path("a.fits").write_bytes(Path("a.fits").read_bytes()[:6000])
    done = command("restore", "a.fits", "--psf", "box:3", "-o", "out.fits")
    assert (done.code, "truncated" in done.err, Path("out.fits").exists()) == (1, True, False)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(restore, version):
    zarr = pytest.importorskip("zarr")
    axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space", "unit": "micrometer"} for n in "yx")]
    levels = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [1, 0.2 * 2**n, 0.2 * 2**n]}]}
        for n in (0, 1)
    ]
    described = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group, stack = (
        zarr.create_group("a.zarr", zarr_format=version, attributes={"ome": described} if version == 3 else described),
        np.stack([GREY, GREY[::-1]]),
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
    assert sorted(path.name for path in Path().iterdir()) == ["a.zarr", "again.zarr", "out.tif", "out.zarr"]


def test_a_plain_zarr_array_and_one_of_absurd_size(command, restore):
    zarr = pytest.importorskip("zarr")
    zarr.create_array("a.zarr", data=GREY, attributes={"note": "kept"})
    restore("a.zarr", "out.zarr")
    assert zarr.open("out.zarr", mode="r").attrs["note"] == "kept"
    assert_restored(zarr.open("out.zarr", mode="r")[:], GREY)
    zarr.create_array("huge.zarr", shape=(10**9, 10**9), chunks=(512, 512), dtype="u1")
    assert "space left" in command("restore", "huge.zarr", "--psf", "box:3", "-o", "no.zarr").err


@pytest.mark.parametrize(
    "text",
    [
        b"0.5,1,0\n2,4.5,1\n",
        b"# a comment\n 5e-1  1 0\n\n2 4.5 1 # another",
        b"\xef\xbb\xbf0,5;1;0;\r\n2;4,5;1;\r\n;;;\r\n",
        "0,5\t1\t0\n2\t4,5\t1".encode("utf-16"),
        b'PSF \xb5m\na,b,c\n"0.5", "1", "0"\n2, 4.5, 1',
        b",0,1,2\n0,0.5,1,0\n1,2,4.5,1\n",
        b"0,5 1 0\n2 4,5 1",
    ],
)
def test_a_psf_as_text(tmp_path, text):
    (tmp_path / "psf.csv").write_bytes(text)
    np.testing.assert_array_equal(load_psf(str(tmp_path / "psf.csv")), [[0.5, 1, 0], [2, 4.5, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n3", "line 2 has 1"),
        ("1,2\n3,x", "line 2 holds 'x'"),
        ("1,x\n3,4", "line 1 holds 'x'"),
        (",2\n3,4", "line 1 holds ''"),
        ("#N/A,2\n3,4", "line 1 holds '#N/A'"),
        ("", "no row"),
        ("0,1,2\n3,4,5", "column names"),
    ],
)
def test_a_flawed_table_is_refused(tmp_path, text, words):
    (tmp_path / "psf.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        load_psf(str(tmp_path / "psf.txt"))


def test_every_public_sample_restores(command, data):
    for package in ("astropy", "rasterio"):
        pytest.importorskip(package)
    done = command(
        "restore",
        data / "formats",
        data / "satellite",
        "--psf",
        "gaussian:0.8",
        "-o",
        "out",
        "--json",
        "--method",
        "wiener",
    )
    failures = {
        Path(record["input"]).name: record["error"]
        for record in map(json.loads, done.out.splitlines())
        if record["error"]
    }
    assert failures == {"blank.fits": "it has no valid pixel"}
    assert len(list(Path("out").iterdir())) == done.out.count("\n") - 1 > 30
