"""TIFF and its dialects, through the command, and read back by other libraries."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ImageCms

import gpudeconv as gd
from gpudeconv import io

from ..scenes import observe, relative_error

PSF = gd.psf.gaussian(1.0)
GREY = observe((70, 90), PSF, 2)[0].round().clip(0, 255).astype(np.uint16)
COLOUR = np.stack([GREY, GREY // 2 + 40, 255 - GREY], -1)


def assert_restored(got, image, psf=PSF, **options):
    assert (got.shape, got.dtype) == (image.shape, np.float32)
    assert relative_error(got, gd.deconvolve(image, psf, **options)) < 1e-5


LAYOUTS = [
    {}, {"byteorder": ">"}, {"bigtiff": True}, {"tile": (32, 48)}, {"compression": "lzw", "rowsperstrip": 9},
    {"compression": "zlib", "predictor": True, "tile": (16, 16), "byteorder": ">"}, {"compression": "packbits"},
    {"compression": "zstd", "planarconfig": "separate", "rowsperstrip": 20}, {"planarconfig": "separate"},
]  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_any_window_of_any_layout(tmp_path, layout):
    stack = np.stack([COLOUR, COLOUR[::-1]])
    stack = np.moveaxis(stack, -1, 1) if "planarconfig" in layout else stack
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="rgb", **layout)
    random = np.random.default_rng(0)
    with io.reading(tmp_path / "a.tif") as contents:
        for _ in range(20):
            starts = random.integers(0, stack.shape)
            index = tuple(
                int(s) if random.random() < 0.3 else slice(s, random.integers(s, n) + 1)
                for s, n in zip(starts, stack.shape)
            )
            np.testing.assert_array_equal(contents.pictures[0].values[index], stack[index], strict=True)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("tile", [None, 32])
def test_colour_alpha_profile_and_resolution(restore, planar, tile):
    profile, alpha = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), GREY[::-1] + 1
    image = np.moveaxis(np.dstack([COLOUR, alpha]), -1, 0 if planar else -1)
    layout = {"planarconfig": "separate" if planar else "contig", "extrasamples": ["unassalpha"], "photometric": "rgb"}
    tifffile.imwrite(
        "ré sumé.TIF",
        image,
        iccprofile=profile,
        resolution=(300, 150),
        description="café".encode(),
        metadata=None,
        **layout,
    )
    restore("ré sumé.TIF", "out.tif", *(["--tile", tile] if tile else []))
    with tifffile.TiffFile("out.tif") as file:
        page, got = file.pages.first, np.moveaxis(file.asarray(), 0 if planar else -1, -1)
        assert (page.iccprofile, page.resolution, page.description, page.extrasamples) == (
            profile,
            (300, 150),
            "café",
            (2,),
        )
        record = json.loads(page.tags[37395].value)
    assert (record["method"], record["gpudeconv"], record["parameters"]["boundary"]) == ("auto", gd.__version__, "open")
    np.testing.assert_array_equal(got[..., 3], alpha)
    assert_restored(got[..., :3], COLOUR, channel_axis=-1, tile=tile)


def test_a_palette_becomes_colour(restore):
    colours = np.stack([np.arange(256), np.arange(256) // 2, 255 - np.arange(256)])
    tifffile.imwrite("a.tif", GREY.astype(np.uint8), colormap=(colours * 257).astype(np.uint16))
    restore("a.tif", "out.tif")
    assert_restored(tifffile.imread("out.tif"), colours.T[GREY], channel_axis=-1)


def hyperstack():
    return np.stack([GREY[n : n + 20, :24] for n in range(0, 48, 2)]).reshape(2, 6, 2, 20, 24)


@pytest.mark.parametrize("dialect", ["imagej", "ome"])
def test_a_hyperstack_is_restored_along_its_own_depth(restore, dialect):
    stack, psf = hyperstack(), gd.psf.gaussian((1, 0.8, 0.8))
    if dialect == "imagej":
        tifffile.imwrite(
            "a.tif",
            stack,
            imagej=True,
            resolution=(8, 8),
            metadata={"axes": "TZCYX", "spacing": 0.3, "unit": "um", "finterval": 2.5},
        )
    else:
        sizes = {"PhysicalSizeX": 0.125, "PhysicalSizeY": 0.125, "PhysicalSizeZ": 0.3, "TimeIncrement": 2.5}
        tifffile.imwrite(
            "a.tif",
            stack,
            ome=True,
            compression="zlib",
            metadata={"axes": "TZCYX", "Channel": {"Name": ["DAPI <µ>", "GFP"]}, **sizes},
        )
    restore("a.tif", "out.tif", psf="gaussian:1x0.8x0.8")
    with tifffile.TiffFile("out.tif") as file, io.reading(Path("out.tif")) as contents:
        assert (file.series[0].axes, file.series[0].kind) == ("TZCYX", dialect)
        assert_restored(file.asarray(), stack, psf, channel_axis=2)
        assert contents.pictures[0].spacing == {
            "X": (0.125, "µm"),
            "Y": (0.125, "µm"),
            "Z": (0.3, "µm"),
            "T": (2.5, "s"),
        }
        if dialect == "ome":
            assert tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"][0]["Name"] == "DAPI <µ>"


def test_time_is_not_taken_for_depth_unless_the_user_says_so(command, restore):
    stack = hyperstack()[0, :, 0]
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TYX"})
    refused = command("restore", "a.tif", "--psf", "gaussian:1x1x1", "-o", "out.tif")
    assert (refused.code, "--axes" in refused.err) == (1, True)
    restore("a.tif", "out.tif", "--axes", "zyx", psf="gaussian:1x1x1")
    assert_restored(tifffile.imread("out.tif"), stack, gd.psf.gaussian(1, ndim=3))


def test_every_image_of_an_ome_file_is_restored(restore):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for image in (GREY, GREY[:30, :40]):
            file.write(image)
    restore("a.ome.tif", "out.ome.tif")
    assert_restored(tifffile.imread("out.ome.tif", series=1), GREY[:30, :40])


@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_georeferencing_and_nodata(restore, dtype):
    rasterio = pytest.importorskip("rasterio")
    bands, transform = (
        np.moveaxis(COLOUR.clip(1, 255), -1, 0).astype(np.uint8),
        rasterio.Affine(30, 2, 5e5, 1, -30, 4e6),
    )
    bands[:, :20, :30] = 0
    with rasterio.open(
        "a.tif", "w", "GTiff", 90, 70, 3, "EPSG:32618", transform, "uint8", 0, compress="deflate", ENDIANNESS="BIG"
    ) as file:
        file.write(bands)
        file.units, file.scales, file.descriptions = ("W/m²",) * 3, (0.5,) * 3, ("r", "g", "b")
    restore("a.tif", "out.tif", "--dtype", dtype)
    with rasterio.open("out.tif") as file:
        assert (file.crs.to_epsg(), file.transform, file.nodata) == (32618, transform, 0)
        assert (file.units[0], file.scales[1], file.descriptions[2]) == ("W/m²", 0.5, "b")
        got = file.read()
    np.testing.assert_array_equal(got == 0, bands == 0)
    wanted = gd.deconvolve(np.where(bands == 0, np.nan, bands).astype(np.float32), PSF, channel_axis=0)
    np.testing.assert_allclose(
        got[bands > 0], wanted[bands > 0].clip(*((1, 255) if dtype == "uint8" else (None, np.inf))), atol=0.51
    )
    assert "coordinates were not kept" in restore("a.tif", "out.npy").err


def test_a_world_file_is_carried_into_the_output(restore):
    rasterio = pytest.importorskip("rasterio")
    tifffile.imwrite("a.tif", GREY)
    Path("a.tfw").write_text("2\n0\n0\n-2\n101\n499\n")
    restore("a.tif", "out.tif")
    with rasterio.open("out.tif") as file:
        assert file.transform == rasterio.Affine(2, 0, 100, 0, -2, 500)


@pytest.mark.parametrize("layout", [{}, {"compression": "zlib"}, {"metadata": None, "compression": "zlib"}], ids=str)
def test_a_truncated_stack_is_refused(command, layout):
    tifffile.imwrite("a.tif", np.stack([GREY] * 6), **layout)
    Path("a.tif").write_bytes((data := Path("a.tif").read_bytes())[: len(data) // 2])
    done = command("restore", "a.tif", "--psf", "box:3", "-o", "out/")
    assert (done.code, list(Path().glob("out/*"))) == (1, [])
    assert "truncated" in done.err


@pytest.mark.parametrize("layout", [{}, {"compression": "zlib"}, {"tile": (32, 32)}], ids=str)
def test_an_absurd_size_is_refused_at_once(command, layout):
    tifffile.imwrite("a.tif", GREY, metadata=None, **layout)
    with tifffile.TiffFile("a.tif") as file:
        places = [file.pages.first.tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    with open("a.tif", "r+b") as file:
        for place in places:
            file.seek(place)
            file.write(struct.pack("<I", 2_000_000))
    done = command("restore", "a.tif", "--psf", "box:3", "-o", "out.tif")
    assert (done.code, done.err.count("\n")) == (1, 1)
    assert "claims" in done.err
