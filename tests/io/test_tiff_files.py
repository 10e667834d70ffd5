"""TIFF's layouts, colours and tags, through the command, and read back by other libraries."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpudeconv as gd
from gpudeconv import io

from .samples import COLOUR, COLOUR_BYTES, GREY, GREY_BYTES, assert_restored, srgb_profile

LAYOUTS = [
    {},
    {"byteorder": ">"},
    {"bigtiff": True},
    {"tile": (32, 48)},
    {"compression": "lzw", "rowsperstrip": 9},
    {"compression": "zlib", "predictor": True, "tile": (16, 16), "byteorder": ">"},
    {"compression": "packbits"},
    {"compression": "zstd", "planarconfig": "separate", "rowsperstrip": 20},
    {"planarconfig": "separate"},
]


def random_index(random, shape):
    """Draw an integer or a slice for each axis."""
    starts = random.integers(0, shape)
    return tuple(
        int(start) if random.random() < 0.3 else slice(start, random.integers(start, length) + 1)
        for start, length in zip(starts, shape)
    )


def likeness(first, second):
    """Correlate two pictures as Pillow displays them."""
    pixels = [np.ravel(Image.open(name).convert("RGB")) for name in (first, second)]
    return np.corrcoef(pixels)[0, 1]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_any_window_of_any_layout(tmp_path, layout):
    stack = np.stack([COLOUR, COLOUR[::-1]])
    if "planarconfig" in layout:
        stack = np.moveaxis(stack, -1, 1)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="rgb", **layout)
    random = np.random.default_rng(0)
    with io.reading(tmp_path / "a.tif") as contents:
        for _ in range(20):
            index = random_index(random, stack.shape)
            np.testing.assert_array_equal(contents.pictures[0].values[index], stack[index], strict=True)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("tile", [None, 32])
def test_colour_alpha_profile_and_resolution(restore, planar, tile):
    profile = srgb_profile()
    alpha = GREY[::-1] + 1
    sample_axis = 0 if planar else -1
    tifffile.imwrite(
        "ré sumé.TIF",
        np.moveaxis(np.dstack([COLOUR, alpha]), -1, sample_axis),
        photometric="rgb",
        planarconfig="separate" if planar else "contig",
        extrasamples=["unassalpha"],
        iccprofile=profile,
        resolution=(300, 150),
        description="café".encode(),
        metadata=None,
    )
    options = ["--tile", tile] if tile else []
    restore("ré sumé.TIF", "out.tif", "--dtype", "float32", *options)
    with tifffile.TiffFile("out.tif") as file:
        restored = np.moveaxis(file.asarray(), sample_axis, -1)
        page = file.pages.first
        assert page.iccprofile == profile
        assert page.resolution == (300, 150)
        assert page.description == "café"
        assert page.extrasamples == (tifffile.EXTRASAMPLE.UNASSALPHA,)
        record = json.loads(page.tags["ImageHistory"].value)
    assert record["method"] == "auto"
    assert record["gpudeconv"] == gd.__version__
    assert record["parameters"]["boundary"] == "open"
    np.testing.assert_array_equal(restored[..., 3], alpha)
    assert_restored(restored[..., :3], COLOUR, channel_axis=-1, tile=tile)


def test_a_palette_becomes_colour(restore):
    ramp = np.arange(256)
    colours = np.stack([ramp, ramp // 2, 255 - ramp])
    tifffile.imwrite("a.tif", GREY_BYTES, colormap=(colours * 257).astype(np.uint16))
    restore("a.tif", "out.tif", "--dtype", "float32")
    assert_restored(tifffile.imread("out.tif"), colours.T[GREY], channel_axis=-1)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_table_that_only_tints_leaves_the_counts(restore, dtype):
    shades_of_green = np.outer([0, 1, 0], np.linspace(0, 65535, np.iinfo(dtype).max + 1)).astype("u2")
    tifffile.imwrite("a.tif", GREY.astype(dtype), photometric="palette", colormap=shades_of_green)
    assert "look-up table" in restore("a.tif", "b.tif").err
    assert_restored(tifffile.imread("b.tif"), GREY)


@pytest.mark.parametrize("kind", ["miniswhite", "YCbCr", "CMYK"])
@pytest.mark.parametrize("target", ["b.png", "b.tif"])
def test_each_photometric_kind_looks_the_same_afterwards(restore, kind, target):
    if kind == "miniswhite":
        tifffile.imwrite("a.tif", GREY_BYTES, photometric=kind)
        Image.fromarray(255 - GREY_BYTES).save("displayed.png")
    else:
        Image.fromarray(COLOUR_BYTES).convert(kind).save("a.tif")
        Image.fromarray(COLOUR_BYTES).save("displayed.png")
    restore("a.tif", target, "--dtype", "uint8", psf="gaussian:0.3")
    assert likeness("displayed.png", target) > 0.99


def test_kinds_that_hold_no_light_are_refused(command):
    Image.merge("LAB", [Image.fromarray(GREY_BYTES)] * 3).save("lab.tif")
    tifffile.imwrite("raw.tif", GREY_BYTES, photometric="cfa")
    said = command("restore", "lab.tif", "raw.tif", "--psf", "box:3", "-o", "out/").err
    assert "CIELAB" in said
    assert "Bayer" in said


@pytest.mark.parametrize("order", "<>")
def test_vendors_tags_and_descriptions_are_kept_or_named(restore, order):
    private_code = 65000
    tags = [
        (34682, "s", 0, "[Scan]\r\nPixelWidth=1e-9\r\n", True),  # FEI's
        (private_code, "d", 2, (1.5, 2.5), True),
        (51123, "s", 0, '{"Camera": "A"}', True),  # Micro-Manager's
    ]
    tifffile.imwrite(
        "a.tif", GREY, byteorder=order, metadata={"pixel_um": 0.2}, datetime="2020:01:02 03:04:05", extratags=tags
    )
    assert "MicroManagerMetadata cannot be kept" in restore("a.tif", "b.tif").err
    with tifffile.TiffFile("b.tif") as file:
        assert file.fei_metadata["Scan"]["PixelWidth"] == 1e-9
        assert file.shaped_metadata[0]["pixel_um"] == 0.2
        assert file.pages.first.tags[private_code].value == (1.5, 2.5)
        assert file.pages.first.datetime.year == 2020


@pytest.mark.parametrize("layout", [{}, {"compression": "zlib"}, {"metadata": None, "compression": "zlib"}], ids=str)
def test_a_truncated_stack_is_refused(command, layout):
    tifffile.imwrite("a.tif", np.stack([GREY] * 6), **layout)
    data = Path("a.tif").read_bytes()
    Path("a.tif").write_bytes(data[: len(data) // 2])
    done = command("restore", "a.tif", "--psf", "box:3", "-o", "out/")
    assert done.code == 1
    assert "truncated" in done.err
    assert list(Path().glob("out/*")) == []


@pytest.mark.parametrize("layout", [{}, {"compression": "zlib"}, {"tile": (32, 32)}], ids=str)
def test_an_absurd_size_is_refused_at_once(command, layout):
    tifffile.imwrite("a.tif", GREY, metadata=None, **layout)
    with tifffile.TiffFile("a.tif") as file:
        offsets = [file.pages.first.tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    with open("a.tif", "r+b") as file:
        for offset in offsets:
            file.seek(offset)
            file.write(struct.pack("<I", 2_000_000))
    done = command("restore", "a.tif", "--psf", "box:3", "-o", "out.tif")
    assert done.code == 1
    assert done.err.count("\n") == 1
    assert "claims" in done.err
