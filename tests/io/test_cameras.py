"""Cameras' own formats, pictures that stay viewable, and what a file's name or type would lose."""

import json
import struct
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from scipy import ndimage, signal

from gpudeconv import io
from gpudeconv.io.photographs import has_linear_curve
from gpudeconv.io.picture import whole

from ..scenes import isnr
from .samples import COLOUR, COLOUR_BYTES, GREY, GREY_BYTES, PSF, assert_in_own_depth, assert_restored, srgb_profile

DEEP = COLOUR * 257


def pixels_of(name):
    with io.reading(Path(name)) as contents:
        return whole(contents.pictures[0].values)


def exif_of(orientation=1):
    exif = Image.Exif()
    exif.update({274: orientation, 270: "Łódź".encode(), 271: "Maker", 33432: "José".encode(), 40094: b"k\0\0\0"})
    exif[34665] = {42036: "Objektiv ø52".encode()}
    return exif


def write_dng(name, light, orientation=1):
    """A grey scene behind a Bayer mosaic whose red and blue pass half as much as its green."""
    passed = np.tile([[0.5, 1], [1, 0.5]], (len(light) // 2, light.shape[1] // 2))
    xyz_to_srgb = 32405, -15371, -4985, -9693, 18760, 416, 556, -2040, 10572
    tags = [
        (271, "s", 0, "Maker"),
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, 256),
        (50717, "H", 1, 16383),
        (50721, "2i", 9, [part for number in xyz_to_srgb for part in (number, 10000)]),
        (50728, "2I", 3, (1, 2, 1, 1, 1, 2)),
    ]
    mosaic = np.uint16((256 + (16383 - 256) * light * passed).round())
    tifffile.imwrite(name, mosaic, photometric="cfa", extratags=tags, metadata=None)


def from_srgb(values):
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def test_raw_is_restored_in_linear_light_and_comes_back_viewable(restore):
    pytest.importorskip("rawpy")
    squares = np.kron(np.random.default_rng(0).uniform(0.02, 0.7, (10, 12)), np.ones((16, 16)))
    truth = ndimage.gaussian_filter(squares, 0.7)
    light = ndimage.gaussian_filter(truth, 2) + np.random.default_rng(0).normal(0, 0.001, truth.shape)
    write_dng("a.dng", light, orientation=6)
    record = json.loads(restore("a.dng", "out/", "--json", psf="gaussian:2").out)
    assert record["gamma"] == ["srgb"] * 3
    with tifffile.TiffFile("out/a.tif") as file:
        page = file.pages.first
        assert (page.dtype, page.photometric.name, page.tags["Make"].value) == ("uint16", "RGB", "Maker")
        assert "Orientation" not in page.tags
        assert not has_linear_curve(page.iccprofile)
        result = from_srgb(np.rot90(page.asarray()) / 65535)
    assert result.mean((0, 1)) == pytest.approx([truth.mean()] * 3, rel=0.01)
    assert isnr(truth, light, result[..., 1]) > 5


@pytest.mark.parametrize("bits", [8, 10])
def test_heic_comes_back_upright_in_its_depth(restore, bits):
    heif = pytest.importorskip("pillow_heif")
    pytest.importorskip("pi_heif")
    pixels = COLOUR_BYTES if bits == 8 else DEEP
    picture = heif.from_bytes("RGB" if bits == 8 else "RGB;16", pixels.shape[1::-1], pixels.tobytes())
    picture.save("a.heic", quality=-1, chroma=444, exif=exif_of(6).tobytes(), icc_profile=srgb_profile())
    upright = np.rot90(pixels, -1)
    assert abs(pixels_of("a.heic") / upright.max() - upright / upright.max()).mean() < 0.01
    restore("a.heic", "out/")
    assert imagecodecs.imread("out/a.png").dtype == pixels.dtype
    with Image.open("out/a.png") as result:
        assert result.getexif().get(274, 1) == 1
        assert result.getexif()[271] == "Maker"
        assert result.info["icc_profile"][36:40] == b"acsp"


@pytest.mark.parametrize(
    ("name", "bits"), [("avif", 8), ("avif", 10), ("avif", 12), *(("jxl", bits) for bits in (8, 10, 12, 14, 16))]
)
def test_avif_and_jpeg_xl_keep_white_white(restore, name, bits):
    stored = (COLOUR / 255 * (2**bits - 1)).round().astype("u1" if bits == 8 else "u2")
    encode = {"avif": imagecodecs.avif_encode, "jxl": imagecodecs.jpegxl_encode}[name]
    options = {"level": 100, "pixelformat": "YUV444"} if name == "avif" else {"lossless": True}
    Path(f"a.{name}").write_bytes(encode(stored, bitspersample=bits, **options))
    pixels = pixels_of(f"a.{name}")
    assert abs(pixels / np.iinfo(stored.dtype).max - COLOUR / 255).max() < 0.01
    restore(f"a.{name}", "out/", "--gamma", "1")
    assert_in_own_depth(imagecodecs.imread("out/a.png"), pixels, gamma=1)


@pytest.mark.parametrize(("suffix", "package"), [("dng", "rawpy"), ("heic", "pi_heif")])
def test_a_damaged_file_or_a_missing_reader_is_named(command, monkeypatch, suffix, package):
    pytest.importorskip(package)
    Path(f"a.{suffix}").write_bytes(bytes(range(256)) * 8)
    assert f"error: a.{suffix}" in command("restore", f"a.{suffix}", "-o", "out/").err
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, "gpudeconv.io.raw" if suffix == "dng" else "gpudeconv.io.heif")
    assert "pip install 'gpudeconv[cameras]'" in command("restore", f"a.{suffix}", "-o", "out/").err


@pytest.mark.parametrize("name", ["a.JPG", "a.png", "a.tif", "a.heic", "a.dng", "a.webp", "download"])
@pytest.mark.parametrize("content", ["PNG", "JPEG", "WEBP", "AVIF", "BMP", "PPM"])
def test_the_content_decides_where_the_suffix_lies(command, name, content):
    Image.fromarray(COLOUR_BYTES).save(name, content)
    np.testing.assert_array_equal(pixels_of(name), np.asarray(Image.open(name, formats=[content])))


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (COLOUR_BYTES, {}),
        (DEEP, {"photometric": "rgb"}),
        (GREY_BYTES, {"resolution": (600, 600), "resolutionunit": "inch"}),
    ],
)
def test_a_scan_comes_back_in_its_own_depth(restore, pixels, options):
    tifffile.imwrite("a.tif", pixels, **options)
    restore("a.tif", "b.tif", "--gamma", "1")
    assert_in_own_depth(tifffile.imread("b.tif"), pixels, gamma=1)
    Image.open("b.tif").load()


@pytest.mark.parametrize(
    ("target", "flags"), [("b.jpg", ()), ("b.jpg", ("--dtype", "uint8")), ("b.png", ("--dtype", "uint8"))]
)
def test_16_bits_are_scaled_for_8(restore, target, flags):
    tifffile.imwrite("a.tif", DEEP, photometric="rgb")
    done = restore("a.tif", target, "--json", "--report", "--uncertainty", "--draws", "2", *flags)
    assert "scaled to 8" in done.err
    assert np.mean(Image.open(target)) == pytest.approx(COLOUR.mean(), abs=1)
    assert json.loads(done.out)["light_kept"] == pytest.approx([1, 1, 1], abs=0.02)
    assert 0.1 < np.median(tifffile.imread(f"{target}.deviation.tif")) < 10


@pytest.mark.parametrize("dtype", ["f8", "i4", "u4"])
@pytest.mark.parametrize("suffix", ["npy", "tif", "fits"])
def test_a_measurement_keeps_its_digits(restore, dtype, suffix):
    if suffix == "fits":
        pytest.importorskip("astropy.io.fits").writeto("a.fits", GREY.astype(dtype) + 2**30)
    else:
        {"npy": np.save, "tif": tifffile.imwrite}[suffix](f"a.{suffix}", GREY.astype(dtype) + 2**30)
    restore(f"a.{suffix}", f"b.{suffix}")
    residual = signal.fftconvolve(pixels_of(f"b.{suffix}") - 2**30, PSF, "valid") - GREY[4:-4, 4:-4]
    assert residual.std() < 3


@pytest.mark.parametrize("orientation", [1, 6])
def test_a_jpeg_that_is_left_as_it_is_is_not_encoded_again(command, orientation):
    noise = np.random.default_rng(0).integers(0, 256, (64, 80), np.uint8)
    Image.fromarray(noise).save("a.jfif", "JPEG", quality=92, progressive=True, exif=exif_of(orientation))
    for source, target in (("a.jfif", "b.jpg"), ("b.jpg", "c.jpg")):
        assert "left as it is" in command("restore", source, "-o", target).err
        data = Path(target).read_bytes()
        assert data.count(b"gpudeconv {") == 1
        assert data.endswith(Path("a.jfif").read_bytes()[-3000:])
        np.testing.assert_array_equal(Image.open(target), Image.open("a.jfif"))
        assert "1 skipped" in command("restore", source, "-o", target).err


@pytest.mark.parametrize("orientation", [1, 8])
def test_accents_in_exif_pass_from_format_to_format(restore, orientation):
    Image.fromarray(COLOUR_BYTES).save("a.jpg", exif=exif_of(orientation))
    for source, target in (("a.jpg", "b.jpg"), ("a.jpg", "b.png"), ("a.jpg", "b.tif"), ("b.tif", "c.jpg")):
        restore(source, target)
        data = Path(target).read_bytes()
        assert all(text.encode() in data for text in ("José", "Objektiv ø52", *["Łódź"] * (source == "a.jpg")))
        assert Image.open(target).getexif()[40094] == b"k\0\0\0"


def test_each_png_chunk_is_kept_or_named(restore):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    data = bytes(imagecodecs.png_encode(GREY_BYTES))
    kept = chunk(b"laBs", b"sample 17") + chunk(b"oFFs", bytes(9))
    Path("a.png").write_bytes(data[:33] + kept + chunk(b"caBX", b"signed") + data[33:])
    assert "chunks caBX describe the old pixels" in restore("a.png", "b.png").err
    assert kept in Path("b.png").read_bytes()
    assert "chunks laBs, oFFs" in restore("a.png", "b.tif").err


def test_a_profile_is_linear_by_what_it_does_to_grey():
    assert has_linear_curve(imagecodecs.cms_profile("gray", gamma=1.0))
    assert not has_linear_curve(imagecodecs.cms_profile("gray", gamma=2.2))
    assert not has_linear_curve(ImageCms.ImageCmsProfile(ImageCms.createProfile("LAB")).tobytes())
    assert not has_linear_curve(b"damaged")


def write_xisf(name, pixels, compression=None, inside="", storage="Planar"):
    """As the specification's section 10 lays a block out."""
    planes = pixels.reshape(*pixels.shape[:2], -1)
    data = (np.moveaxis(planes, -1, 0) if storage == "Planar" else planes).tobytes()
    attributes = f'pixelStorage="{storage}" colorSpace="{"RGB" if pixels.ndim == 3 else "Gray"}"'
    if compression:
        attributes += f' compression="{compression}:{len(data)}{f":{pixels.itemsize}" * ("+sh" in compression)}"'
        if "+sh" in compression:
            data = b"".join(data[byte :: pixels.itemsize] for byte in range(pixels.itemsize))
        data = bytes(getattr(imagecodecs, f"{compression.removesuffix('+sh')}_encode")(data))
    height, width, count = planes.shape
    xml = (
        f'<xisf version="1.0" xmlns="http://www.pixinsight.com/xisf"><Image geometry="{width}:{height}:{count}" '
        f'sampleFormat="UInt16" location="attachment:4096:{len(data)}" {attributes}>{inside}</Image></xisf>'
    ).encode()
    Path(name).write_bytes((struct.pack("<8sI4x", b"XISF0100", len(xml)) + xml).ljust(4096, b"\0") + data)


@pytest.mark.parametrize("compression", [None, "zlib", "zlib+sh", "lz4+sh", "zstd"])
def test_xisf_becomes_fits_with_its_keywords(command, restore, compression):
    fits = pytest.importorskip("astropy.io.fits")
    cards = [("OBJECT", "'M 31 Ströme'", ""), ("EXPTIME", "300.", "s"), ("NAXIS1", "9", ""), ("HISTORY", "", "flat")]
    inside = "".join(f'<FITSKeyword name="{n}" value="{v}" comment="{c}"/>' for n, v, c in cards)
    write_xisf("a.xisf", GREY, compression, inside)
    restore("a.xisf", "out/")
    with fits.open("out/a.fits") as hdus:
        hdus.verify("exception")
        assert (hdus[0].header["OBJECT"], hdus[0].header["EXPTIME"]) == ("M 31 Str?me", 300)
        assert_restored(hdus[0].data.astype("f4"), GREY)
    write_xisf("b.xisf", COLOUR, compression, storage="Normal")
    np.testing.assert_array_equal(pixels_of("b.xisf"), COLOUR)
    write_xisf("c.xisf", COLOUR, compression)
    np.testing.assert_array_equal(np.moveaxis(pixels_of("c.xisf"), 0, -1), COLOUR)
    write_xisf("d.xisf", GREY, compression, '<ColorFilterArray pattern="RGGB" width="2" height="2"/>')
    assert "Bayer" in command("restore", "d.xisf", "-o", "out/").err


def test_a_picture_that_must_be_held_whole_is_refused_past_the_limit(command):
    Image.new("RGB", (3000, 3000)).save("a.png")
    tifffile.imwrite("b.tif", shape=(3000, 3000, 3), dtype="u1")
    for source, target in (("a.png", "c.tif"), ("b.tif", "c.jpg")):
        assert "--max-memory allows" in command("restore", source, "-o", target, "--max-memory", "80MiB").err
