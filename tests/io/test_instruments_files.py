"""What telescopes' and microscopes' files say beside their pixels, and where they may not lead."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from gpudeconv import io
from gpudeconv.io.channels import objective_named
from gpudeconv.io.picture import whole

from .samples import COLOUR, COLOUR_BYTES, GREY, GREY_BYTES, STACK


def bad_pixels_in(name):
    with io.reading(Path(name)) as contents:
        [picture] = contents.pictures
        return whole(picture.bad)


@pytest.mark.parametrize("pipeline", ["rubin", "unnamed", "jwst"])
def test_only_the_flags_of_bad_pixels_mask(command, pipeline):
    fits = pytest.importorskip("astropy.io.fits")
    rng = np.random.default_rng(0)
    stars = np.zeros((128, 128))
    stars[*rng.integers(10, 118, (2, 12))] = 4000
    light = ndimage.gaussian_filter(stars, 1.5)
    is_bad = rng.random(stars.shape) < 0.005
    informs = rng.random(stars.shape) < 0.1 if pipeline == "jwst" else light > 0.5
    image = fits.ImageHDU(np.float32(light + rng.normal(0, 2, stars.shape) + 500 * is_bad))
    mask = fits.ImageHDU(np.int32(32 * informs + is_bad), fits.Header({"EXTTYPE": "MASK"}))
    if pipeline == "rubin":
        mask.header.update({"MP_BAD": 0, "HIERARCH MP_DETECTED": 5})
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"TELESCOP": pipeline})), image, mask]).writeto("a.fits")
    np.testing.assert_array_equal(bad_pixels_in("a.fits"), is_bad)


@pytest.mark.parametrize("bands", [2, 8])
def test_bands_last_ask_for_their_axes(command, restore, bands):
    values = np.moveaxis(np.resize(STACK, (bands, *GREY.shape)), 0, -1).astype("f4")
    tifffile.imwrite("a.tif", values)
    pytest.importorskip("astropy.io.fits").writeto("a.fits", values)
    for name in ("a.tif", "a.fits"):
        assert "--axes YXC" in command("restore", name, "--psf", "box:3", "-o", "out/").err
        restore(name, "out/", "--axes", "YXC")


@pytest.mark.parametrize("compression", [None, "zstd0:", "zstd1:PreProcess=HiLoByteUnpack"])
def test_czi_scenes_colours_and_mosaics(command, compression):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("a.czi", compression_options=compression) as file:
        for depth in range(2):
            file.write(STACK[depth], (100, 50), {"Z": depth}, scene=0)
            file.write(STACK[depth + 2], (195, 50), {"Z": depth}, scene=0)
            file.write(STACK[depth + 4], (120, 60), {"Z": depth}, scene=1)
    with io.reading(Path("a.czi")) as contents:
        mosaic, single = contents.pictures
        np.testing.assert_array_equal(whole(single.values), STACK[4:])
        np.testing.assert_array_equal(mosaic.values[1, 5:20, 95:150], STACK[3, 5:20, :55])
        assert np.flatnonzero(mosaic.bad[1, 7, 80:100]).tolist() == [10, 11, 12, 13, 14]
    with czi.create_czi("b.czi", compression_options=compression) as file:
        file.write(np.ascontiguousarray(COLOUR[..., ::-1]))
    if "HiLo" in (compression or ""):
        assert "decodes wrongly" in command("restore", "b.czi", "-o", "out/").err
        return
    with io.reading(Path("b.czi")) as contents:
        np.testing.assert_array_equal(whole(contents.pictures[0].values), COLOUR)


@pytest.mark.parametrize(("name", "seconds"), [("CD_s_1_t_3_c_2_z_5.czi", 60.075), ("cluster.nd2", 10.65)])
def test_a_time_step_comes_from_the_frames_times(data, name, seconds):
    pytest.importorskip("nd2" if name.endswith("nd2") else "pylibCZIrw")
    with io.reading(data / "microscopy/vendor" / name) as contents:
        assert contents.pictures[0].spacing["T"] == (pytest.approx(seconds, rel=0.02), "s")


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("40X/0.60 w/Corr. Collar", 1),
        ("20x/0.45 W.D. 7 w/o cover", 1),
        ("60X/1.20 W w/Corr", 1.333),
        ("63x/1.2 W Korr", 1.333),
    ],
)
def test_an_objectives_w_is_water_only_by_itself(name, index):
    assert objective_named(name).refractive_index == index


@pytest.mark.parametrize(("dtype", "flags"), [("u1", ()), ("u2", ()), ("u1", ("--dtype", "uint8"))])
def test_imagej_keeps_a_look_up_table_and_a_unit_with_a_micro_sign(restore, dtype, flags):
    ramp = np.arange(256, dtype="u2") * 256
    table = np.stack([ramp, ramp // 2, ramp[::-1]])
    metadata = {"axes": "ZYX", "unit": "XXm", "spacing": 0.3}
    tifffile.imwrite("a.tif", STACK.astype(dtype), imagej=True, colormap=table, resolution=(10, 10), metadata=metadata)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes().replace(b"unit=XXm", "unit=µm".encode()))
    assert "not kept" not in restore("a.tif", "b.tif", *flags).err
    with tifffile.TiffFile("b.tif") as file:
        np.testing.assert_array_equal(file.pages.first.colormap, table)
    with io.reading(Path("b.tif")) as contents:
        assert contents.pictures[0].spacing["Z"] == (0.3, "µm")
    assert "look-up table" in restore("a.tif", "b.npy").err


def test_imagejs_colours_reach_ome_and_its_labels_are_kept_or_named(restore):
    ramp = np.arange(256, dtype="u1")
    tables = [np.outer(colour, ramp).astype("u1") for colour in ([0, 1, 0], [1, 0, 1])]
    tifffile.imwrite("a.tif", STACK[:2], imagej=True, metadata={"axes": "CYX", "LUTs": tables})
    restore("a.tif", "b.ome.tif")
    channels = tifffile.xml2dict(tifffile.tiffcomment("b.ome.tif"))["OME"]["Image"]["Pixels"]["Channel"]
    assert [struct.pack(">i", channel["Color"]).hex() for channel in channels] == ["00ff00ff", "ff00ffff"]

    labels = ["control", "drug α"]
    tifffile.imwrite("c.tif", np.stack([COLOUR_BYTES] * 2), imagej=True, metadata={"axes": "TYXS", "Labels": labels})
    restore("c.tif", "d.tif")
    with tifffile.TiffFile("d.tif") as file:
        assert file.imagej_metadata["Labels"] == labels
    assert "labels" in restore("c.tif", "e.tif", "--dtype", "float32").err


def test_a_description_the_software_and_a_fine_resolution_are_kept_or_named(restore):
    options = {"resolution": (1e4 / 0.65,) * 2, "resolutionunit": "centimeter", "software": "SI.zoom = 2"}
    tifffile.imwrite("a.tif", STACK, description="Sample 17", metadata={"axes": "ZYX", "well": "B4"}, **options)
    restore("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert (file.pages.first.description, file.shaped_metadata[0]["well"]) == ("Sample 17", "B4")
        assert (file.series[0].axes, file.pages.first.software[-11:]) == ("ZYX", "SI.zoom = 2")
    restore("a.tif", "b.ome.tif")
    with io.reading(Path("b.ome.tif")) as contents:
        assert contents.pictures[0].spacing["X"] == (pytest.approx(0.65), "µm")
    assert "description, own tags, resolution were not kept" in restore("a.tif", "b.npy").err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('SizeT="1"', 'SizeT="100000000"', "100,000,000 planes"),
        *(
            ('PlaneCount="1"/>', f'PlaneCount="1"><UUID FileName="{name}">urn:uuid:1</UUID></TiffData>', "outside its")
            for name in ("../b.tif", "/b.tif", "C:\\b.tif")
        ),
    ],
)
def test_an_ome_header_cannot_lead_anywhere(command, old, new, words):
    tifffile.imwrite("a.ome.tif", GREY_BYTES)
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace(old, new))
    assert words in command("restore", "a.ome.tif", "--psf", "box:3", "-o", "out/").err


def test_a_stores_links_are_not_followed_out_of_it(command, restore):
    group = pytest.importorskip("zarr").create_group("a.zarr")
    group.create_array("image", data=GREY)
    Path(".git/annex/objects").mkdir(parents=True)
    Path(".git/annex/objects/notes").write_text("annexed")
    Path("a.zarr/notes").symlink_to("../.git/annex/objects/notes")
    restore("a.zarr", "b.zarr")
    assert Path("b.zarr/notes").read_text() == "annexed"
    Path("private").write_text("not the store's")
    Path("a.zarr/other").symlink_to("../private")
    assert "other is a link" in command("restore", "a.zarr", "--psf", "box:3", "-o", "c.zarr").err
    assert not list(Path().glob("*c.zarr"))


def test_large_shards_are_written_once_and_alike(restore, monkeypatch):
    zarr = pytest.importorskip("zarr")
    zarr.create_array("a.zarr", data=GREY, chunks=(16, 16), shards=(48, 64))
    restore("a.zarr", "b.zarr", "--tile", "32")
    monkeypatch.setattr("gpudeconv.io.zarr_output._LARGEST_DIRECT_SHARD", 0)
    restore("a.zarr", "c.zarr", "--tile", "32")
    assert zarr.open("c.zarr").shards == (48, 64)
    np.testing.assert_array_equal(zarr.open("c.zarr")[:], zarr.open("b.zarr")[:])
    assert not list(Path().glob(".gpudeconv*"))


def test_an_nd2_reads_alike_when_it_is_opened_anew_to_free_its_pages(data, monkeypatch):
    nd2 = pytest.importorskip("nd2")
    monkeypatch.setattr("gpudeconv.io.nd2._MOST_MAPPED_BYTES", 0)
    path = data / "microscopy/vendor/cluster.nd2"
    with io.reading(path) as contents:
        np.testing.assert_array_equal(whole(contents.pictures[0].values), nd2.imread(str(path)))


def test_a_large_compressed_image_is_decoded_once_and_leaves_nothing(tmp_path, monkeypatch):
    fits = pytest.importorskip("astropy.io.fits")
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(STACK)]).writeto(tmp_path / "a.fits.fz")
    monkeypatch.setattr("gpudeconv.io.fits._LARGEST_UNSPOOLED", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with io.reading(tmp_path / "a.fits.fz") as contents:
        np.testing.assert_array_equal(contents.pictures[0].values[1:4, 5:60, 7:30], STACK[1:4, 5:60, 7:30])
        assert len(list(tmp_path.glob("gpudeconv-*"))) == 1
    del contents
    assert not list(tmp_path.glob("gpudeconv-*"))
