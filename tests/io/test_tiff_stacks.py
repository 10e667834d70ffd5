"""Stacks in OME-TIFF, in ImageJ's dialect, in sets of files and in folders of slices."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpudeconv as gd
from gpudeconv import io
from gpudeconv.cli.psf_argument import load_psf

from .samples import GREY, STACK, assert_restored


def hyperstack():
    """Make an image with the axes TZCYX."""
    return np.stack([GREY[top : top + 20, :24] for top in range(0, 48, 2)]).reshape(2, 6, 2, 20, 24)


def ome_xml(uuid, inside):
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{uuid}">{inside}</OME>'


def image_xml(inside, planes=1, frames=1):
    """Describe an image whose planes are like `GREY`."""
    sizes = f'SizeX="90" SizeY="70" SizeZ="{planes}" SizeC="1" SizeT="{frames}" PhysicalSizeX="0.5"'
    layout = 'DimensionOrder="XYZCT" Type="uint16"'
    return f'<Image ID="Image:0"><Pixels ID="Pixels:0" {sizes} {layout}>{inside}</Pixels></Image>'


@pytest.mark.parametrize("dialect", ["imagej", "ome"])
def test_a_hyperstack_is_restored_along_its_own_depth(restore, dialect):
    stack = hyperstack()
    if dialect == "imagej":
        metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "um", "finterval": 2.5}
        tifffile.imwrite("a.tif", stack, imagej=True, resolution=(8, 8), metadata=metadata)
    else:
        sizes = {"PhysicalSizeX": 0.125, "PhysicalSizeY": 0.125, "PhysicalSizeZ": 0.3, "TimeIncrement": 2.5}
        metadata = {"axes": "TZCYX", "Channel": {"Name": ["DAPI <µ>", "GFP"]}, **sizes}
        tifffile.imwrite("a.tif", stack, ome=True, compression="zlib", metadata=metadata)
    restore("a.tif", "out.tif", psf="gaussian:1x0.8x0.8")
    with tifffile.TiffFile("out.tif") as file:
        assert file.series[0].axes == "TZCYX"
        assert file.series[0].kind == dialect
        assert_restored(file.asarray(), stack, gd.psf.gaussian((1, 0.8, 0.8)), channel_axis=2)
        if dialect == "ome":
            assert tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"][0]["Name"] == "DAPI <µ>"
    with io.reading(Path("out.tif")) as contents:
        spacing = contents.pictures[0].spacing
    assert spacing == {"X": (0.125, "µm"), "Y": (0.125, "µm"), "Z": (0.3, "µm"), "T": (2.5, "s")}


def test_time_is_not_taken_for_depth_unless_the_user_says_so(command, restore):
    stack = hyperstack()[0, :, 0]
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TYX"})
    refused = command("restore", "a.tif", "--psf", "gaussian:1x1x1", "-o", "out.tif")
    assert refused.code == 1
    assert "--axes" in refused.err
    restore("a.tif", "out.tif", "--axes", "zyx", psf="gaussian:1x1x1")
    assert_restored(tifffile.imread("out.tif"), stack, gd.psf.gaussian(1, ndim=3))


def test_every_image_of_an_ome_file_is_restored(restore):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for image in (GREY, GREY[:30, :40]):
            file.write(image)
    restore("a.ome.tif", "out.ome.tif")
    assert_restored(tifffile.imread("out.ome.tif", series=1), GREY[:30, :40])


def test_a_run_that_was_stopped_early(restore):
    recorded = '<TiffData IFD="0" PlaneCount="5"/><Plane TheZ="0" TheC="0" TheT="2"/>'
    xml = ome_xml(0, image_xml(recorded, planes=2, frames=9))
    tifffile.imwrite("a.ome.tif", STACK[:5], description=xml, metadata=None, photometric="minisblack")
    assert "only 2 of its 9" in restore("a.ome.tif", "b.ome.tif").err
    assert_restored(tifffile.imread("b.ome.tif"), STACK[:4].reshape(2, 2, 70, 90))


def write_set(folder, with_companion):
    """Write three planes to a file each. Each file describes them all, or else points to a companion that does."""
    whereabouts = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    description = image_xml(whereabouts, planes=3)
    folder.mkdir()
    if with_companion:
        (folder / "set.companion.ome").write_text(ome_xml(9, description))
        description = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/>'
    for z in range(3):
        tifffile.imwrite(folder / f"z{z}.ome.tif", STACK[z], description=ome_xml(z, description), metadata=None)


@pytest.mark.parametrize("companion", [False, True])
def test_a_set_of_files_is_restored_once(command, restore, companion):
    write_set(Path("in"), companion)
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
    wanted = gd.deconvolve(STACK, gd.psf.gaussian(1, ndim=3))
    for path in ("a.tif", "out/slices.ome.tif"):
        np.testing.assert_allclose(tifffile.imread(path), wanted, atol=1e-2)
    assert "No preview" not in Path("out/report.html").read_text()
    assert "1 skipped" in restore("slices", "out/", "--stack", psf="gaussian:1x1x1").err

    Image.fromarray(STACK[0, 1:]).save("slices/z20.png")  # a row short
    assert "its slice z20.png" in command("restore", "slices", "--stack", "--psf", "box:3", "-o", "b.tif").err


def test_imagej_units_and_axes_reach_ome_and_zarr(restore):
    zarr = pytest.importorskip("zarr")
    ome_types = pytest.importorskip("ome_types")
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "nm", "zunit": "micron", "finterval": 3, "tunit": "sec"}
    stack = np.stack([STACK, STACK[::-1]]).reshape(2, 3, 2, 70, 90)
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(0.01, 0.01), metadata=metadata)

    restore("a.tif", "b.ome.tif")
    pixels = ome_types.from_tiff("b.ome.tif").images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (100, "nm")
    assert (pixels.physical_size_z, pixels.physical_size_z_unit.value) == (0.3, "µm")
    assert pixels.time_increment_unit.value == "s"

    restore("a.tif", "b.zarr")
    group = zarr.open("b.zarr", mode="r")
    assert_restored(group["0"][:], stack.swapaxes(1, 2))
    level = group.attrs["multiscales"][0]["datasets"][0]
    assert level["coordinateTransformations"][0]["scale"] == [3, 1, 0.3, 100, 100]

    assert "pixel size was not kept" in restore("a.tif", "b.npy").err
