"""PNG, JPEG and the other formats for pictures, through the command, and read back by other libraries."""

import os
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps, TiffImagePlugin

import gpudeconv as gd

from .samples import COLOUR, COLOUR_BYTES, GREY, GREY_BYTES, PSF, srgb_profile

TURNED_CLOCKWISE = 6  # EXIF's orientation of a picture that is to be displayed so


def test_sixteen_bit_colour_png_with_alpha(restore):
    image = np.dstack([COLOUR * 200, GREY + 1])
    Path("a.png").write_bytes(imagecodecs.png_encode(image))
    restore("a.png", "out.png")
    restored = imagecodecs.png_decode(Path("out.png").read_bytes())
    wanted = gd.deconvolve(image[..., :3], PSF, channel_axis=-1).clip(0, 65535)
    np.testing.assert_array_equal(restored[..., 3], image[..., 3], strict=True)
    np.testing.assert_allclose(restored[..., :3], wanted, atol=0.51)


def test_overflow_is_clipped_and_counted(restore):
    Image.fromarray(GREY_BYTES).save("a.png")
    wanted = gd.deconvolve(GREY_BYTES, gd.psf.gaussian(1.5)).round()
    count = np.sum((wanted < 0) | (wanted > 255))
    assert count > 0
    assert f"{count} values were clipped" in restore("a.png", "out.png", psf="gaussian:1.5").err
    np.testing.assert_array_equal(Image.open("out.png"), wanted.clip(0, 255))


def test_floats_are_not_squeezed_into_a_png_unasked(command):
    np.save("a.npy", GREY / 255)
    assert "--dtype" in command("restore", "a.npy", "--psf", "box:3", "-o", "out.png").err


def test_a_png_that_claims_an_absurd_size(command):
    data = bytearray(imagecodecs.png_encode(GREY))
    data[16:24] = struct.pack(">II", 900_000, 900_000)  # the width and height
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))  # the header's checksum
    Path("a.png").write_bytes(data)
    assert "claims" in command("restore", "a.png", "--psf", "box:3", "-o", "out.png").err


@pytest.mark.parametrize("target", ["out.jpg", "out.png"])
def test_a_jpeg_is_turned_upright_and_keeps_its_profile(restore, target):
    profile = srgb_profile()
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = TURNED_CLOCKWISE
    exif[ExifTags.Base.Make] = "Maker"
    Image.fromarray(COLOUR_BYTES).save("a.JPG", exif=exif, icc_profile=profile, dpi=(200, 200), quality=98)
    restore("a.JPG", target, psf="gaussian:0.3")
    with Image.open(target) as image:
        assert image.info["icc_profile"] == profile
        assert dict(image.getexif()) == {ExifTags.Base.Make: "Maker"}
        assert round(image.info["dpi"][0]) == 200
        assert abs(np.asarray(image, float) - np.rot90(COLOUR, -1)).mean() < 4
    assert "1 skipped" in restore("a.JPG", target, psf="gaussian:0.3").err


def test_a_jpegs_captions_and_comment_stay(restore):
    caption = b"Photoshop 3.0\0" + bytes(8)
    app13_segment = b"\xff\xed" + struct.pack(">H", len(caption) + 2) + caption
    Image.fromarray(COLOUR_BYTES).save("a.jpg", comment="mine", extra=app13_segment)
    restore("a.jpg", "b.jpg")
    assert {("APP13", caption), ("COM", b"mine")} <= set(Image.open("b.jpg").applist)
    assert "1 skipped" in restore("a.jpg", "b.jpg").err


@pytest.mark.parametrize("target", ["b.tif", "b.png", "b.jpg"])
@pytest.mark.parametrize("source", ["a.tif", "a.png", "a.jpg", "a.webp"])
def test_exif_xmp_and_orientation_pass_between_pictures(restore, source, target):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = TURNED_CLOCKWISE
    exif[ExifTags.Base.DateTime] = "2020:01:02 03:04:05"
    exif[ExifTags.Base.ExifOffset] = {int(ExifTags.Base.ExposureTime): 0.01}
    exif[ExifTags.Base.GPSInfo] = {int(ExifTags.GPS.GPSLatitudeRef): "N"}
    xmp = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><r Yaw="10"/></x:xmpmeta>'
    options = {"tiffinfo": {**exif, TiffImagePlugin.XMP: xmp}} if source == "a.tif" else {"exif": exif, "xmp": xmp}
    Image.fromarray(COLOUR_BYTES).save(source, **options)

    restore(source, target, "--dtype", "uint8", psf="gaussian:0.3")
    with Image.open(target) as result:
        kept = result.getexif()
        assert kept[ExifTags.Base.DateTime].startswith("2020")
        assert float(kept.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ExposureTime]) == 0.01
        assert kept.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"
        displayed = np.ravel(ImageOps.exif_transpose(result))
    assert np.corrcoef(displayed, np.rot90(COLOUR_BYTES, -1).ravel())[0, 1] > 0.98
    if source != "a.png":  # to which Pillow writes no XMP
        assert b'Yaw="10"' in Path(target).read_bytes()


def test_other_pictures_keep_their_values_and_get_a_format_that_is_written(restore):
    Path("in").mkdir()
    deep = COLOUR * 16
    Path("in/a.ppm").write_bytes(b"P6 # twelve bits\n90 70\n4095\n" + deep.astype(">u2").tobytes())
    Path("in/a.jp2").write_bytes(imagecodecs.jpeg2k_encode(deep, reversible=True, codecformat="jp2"))
    Path("in/b.pgm").write_text(f"P2 90 70 999\n{' '.join(map(str, GREY_BYTES.ravel()))}")
    for name in ("c.bmp", "c.png"):
        Image.fromarray(GREY_BYTES).save(f"in/{name}")
    Image.fromarray(GREY_BYTES).save("in/d.png", save_all=True, append_images=[Image.fromarray(GREY_BYTES[::-1])])
    Path("in/e.xyz").touch()

    said = restore("in", "out/", "--gamma", "1").err
    assert "first of its 2 frames" in said
    assert "of no image format: in/e.xyz" in said
    assert sorted(os.listdir("out")) == ["a.png", "a.tif", "b.png", "c.bmp.png", "c.png", "d.png"]
    wanted_colour = gd.deconvolve(deep, PSF, channel_axis=-1)
    wanted_grey = gd.deconvolve(GREY_BYTES, PSF, gamma=1)
    np.testing.assert_allclose(tifffile.imread("out/a.tif"), wanted_colour, atol=0.01)
    np.testing.assert_allclose(imagecodecs.imread("out/a.png"), wanted_colour.clip(0), atol=0.51)
    np.testing.assert_allclose(imagecodecs.imread("out/b.png"), wanted_grey.clip(0), atol=0.51)
