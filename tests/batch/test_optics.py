"""What the command makes of a microscope's files: models that fit each stack, and channels that are copied."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import gpudeconv as gd

from ..scenes import observe, relative_error

OPTICS = "optics:kind=widefield,na=1.3,wavelength=520,pixel_size=160"
QUICK = "--method", "wiener", "--json"


def blobs(shape, seed=0):
    return np.float32(observe(shape, gd.psf.gaussian(2.0, 9, ndim=len(shape)), seed=seed)[0])


def write_pages(name, stack):
    for page in stack:
        tifffile.imwrite(name, page, append=True, metadata=None)


def write_channels(name, values, axes="CYX", **attributes):
    metadata = {"axes": axes, "PhysicalSizeX": 0.16, "PhysicalSizeZ": 0.4, "Channel": attributes}
    tifffile.imwrite(name, values, metadata=metadata, photometric="minisblack")


@pytest.mark.parametrize("name", ["pages.tif", "array.npy", "imagej.tif"])
def test_a_z_step_makes_a_plain_stack_one_in_depth(restore, name):
    stack = blobs((6, 20, 24))
    write_pages("pages.tif", stack)
    np.save("array.npy", stack)
    description = "ImageJ=1.53\nimages=6\nunit=micron\nspacing=0.4\n"
    tifffile.imwrite("imagej.tif", stack, description=description, metadata=None)
    restore(name, "out.npy", *QUICK, psf=OPTICS if name == "imagej.tif" else f"{OPTICS},z_step=400")
    wanted = gd.deconvolve(stack, gd.psf.widefield(1.3, 520, 160, 400, (11, 39, 47)), "wiener")
    np.testing.assert_allclose(np.load("out.npy"), wanted, atol=0.02)


def test_without_a_z_step_or_a_stack_the_plane_of_focus_serves(restore):
    stack = blobs((5, 20, 24))
    write_pages("pages.tif", stack)
    np.save("plane.npy", stack[2])
    assert "add z_step=NM" in restore("pages.tif", "out.tif", *QUICK, psf=OPTICS).err
    restore("plane.npy", "out.npy", *QUICK, psf=f"{OPTICS},z_step=400")
    np.testing.assert_allclose(tifffile.imread("out.tif", key=2), np.load("out.npy"), atol=0.02)


def test_a_model_is_sized_for_each_file_and_its_choices_are_named(restore):
    Path("in").mkdir()
    stacks = [blobs((5, 16, 20)), blobs((9, 18, 16))]
    for number, stack in enumerate(stacks):
        np.save(f"in/{number}.npy", stack)
    done = restore("in", "out/", *QUICK, psf="widefield:0.9,520,200,500")
    for number, (stack, line) in enumerate(zip(stacks, done.out.splitlines(), strict=True)):
        size = [2 * side - 1 for side in stack.shape]
        [model] = json.loads(line)["psf_models"]
        assert (model["size"], model["refractive_index"]) == (size, 1)
        assert model["assumed"] == ["refractive_index", "size"]
        assert "size={}x{}x{} (chosen: refractive_index as air's".format(*size) in done.err
        wanted = gd.deconvolve(stack, gd.psf.widefield(0.9, 520, 200, 500, size, refractive_index=1), "wiener")
        np.testing.assert_allclose(np.load(f"out/{number}.npy"), wanted, atol=0.02)
    assert "2 skipped" in restore("in", "out/", *QUICK, psf="widefield:0.9,520,200,500").err


def test_a_samples_index_makes_the_psf_follow_the_depth(restore):
    random = np.random.default_rng(0)
    truth = np.zeros((20, 28, 28))
    truth[tuple(random.integers(3, side - 3, 14) for side in truth.shape)] = 2e5
    truth = ndimage.gaussian_filter(truth, 0.7)
    size = (27, 15, 15)
    psfs = [gd.psf.widefield(1.3, 520, 160, 500, size, sample_index=1.33, depth=1000 + 500 * z) for z in range(20)]
    lit_slices = np.eye(20)[:, :, None, None]
    blurred = sum(signal.fftconvolve(truth * lit, psf, "same") for lit, psf in zip(lit_slices, psfs))
    stack = np.float32(random.poisson(blurred.clip(0) + 5))
    np.save("in.npy", stack)
    optics = f"{OPTICS},z_step=500,size=27x15x15,sample_index=1.33,depth=1000"
    done = restore("in.npy", "out.npy", "--method", "richardson_lucy", "--iterations", 20, "--json", psf=optics)
    nodes = json.loads(done.out)["psf_models"][0]["nodes"]
    assert (nodes[0], nodes[-1]) == (0, 19)
    assert len(nodes) <= 6
    exact = gd.deconvolve(stack, gd.psf.Field(psfs, [range(20)]), "richardson_lucy", iterations=20)
    uniform = gd.deconvolve(stack, psfs[10], "richardson_lucy", iterations=20)
    assert relative_error(np.load("out.npy"), exact) < 0.5 * relative_error(uniform, exact)


@pytest.mark.parametrize(
    ("mode", "excitation", "kind"),
    [
        ("STED", 488, "sted"),
        ("MultiPhotonMicroscopy", 920, "two_photon"),
        ("MultiPhotonMicroscopy", 488, "two_photon"),
        ("LaserScanningConfocalMicroscopy", 920, "two_photon"),
        ("LaserScanningConfocalMicroscopy", 488, "confocal"),
    ],
)
def test_the_file_says_which_scanner_it_is_from(restore, mode, excitation, kind):
    plane = blobs((24, 24))
    write_channels(
        "a.ome.tif", plane, "YX", AcquisitionMode=mode, EmissionWavelength=520, ExcitationWavelength=excitation
    )
    pinhole = "" if kind == "two_photon" else ",pinhole=1"
    done = restore("a.ome.tif", "b.npy", *QUICK, psf=f"optics:na=1.1,pixel_size=60{pinhole}")
    [model] = json.loads(done.out)["psf_models"]
    laser = 920 if kind == "two_photon" else 488
    psf = getattr(gd.psf, kind)(1.1, 520, 60, 1, (1, *model["size"]), excitation=laser)[0]
    assert model["kind"] == kind
    np.testing.assert_allclose(np.load("b.npy"), gd.deconvolve(plane, psf, "wiener"), atol=0.02)


@pytest.mark.parametrize(
    ("psf", "flags"),
    [
        ("gaussian:1x1x1", ()),
        ("gaussian:1", ("--tile", 16)),
        ("gaussian:1", ("--freeze",)),
        ("confocal:1.3,520,160,400", ()),
        ("optics:kind=widefield,na=1.3,wavelength=450x600", ()),
    ],
)
def test_a_channel_of_transmitted_light_is_copied_and_the_others_do_not_see_it(restore, psf, flags):
    values = np.stack([blobs((4, 20, 36), seed) for seed in range(3)], 1)
    write_channels("all.ome.tif", values, "ZCYX", Name=["DAPI", "ESID-T2", "tdTomato"])
    write_channels("dyes.ome.tif", values[:, ::2], "ZCYX", Name=["DAPI", "tdTomato"])
    done = restore("all.ome.tif", "all-out.ome.tif", *QUICK, *flags, psf=psf)
    restore("dyes.ome.tif", "dyes-out.ome.tif", *QUICK, *flags, psf=psf)
    restored = tifffile.imread("all-out.ome.tif")
    np.testing.assert_array_equal(restored[:, 1], values[:, 1])
    np.testing.assert_array_equal(restored[:, ::2], tifffile.imread("dyes-out.ome.tif"))
    assert "ESID-T2 is transmitted light, so it was copied" in done.err
    assert json.loads(done.out)["copied_channels"] == [{"image": 0, "channel": 1, "name": "ESID-T2"}]


@pytest.mark.parametrize("model", ["gaussian:{}x1x1", "confocal:1.3,520,160,{}00"])
@pytest.mark.parametrize("numbers", [(1, 2, 3), (2, 3)], ids=["for all", "for the dyes"])
def test_a_copied_channel_may_have_a_psf_or_none(command, model, numbers):
    values = np.stack([blobs((4, 20, 20), seed) for seed in range(3)])
    write_channels("a.ome.tif", values, "CZYX", ContrastMethod=["DIC", "Fluorescence", "Fluorescence"])
    np.save("last.npy", values[2])
    psfs = [word for number in numbers for word in ("--psf", model.format(number))]
    assert command("restore", "a.ome.tif", "-o", "b.npy", *QUICK, *psfs).code == 0
    assert command("restore", "last.npy", "-o", "c.npy", *QUICK, *psfs[-2:], "--axes", "ZYX").code == 0
    np.testing.assert_array_equal(np.load("b.npy")[0], values[0])
    np.testing.assert_allclose(np.load("b.npy")[2], np.load("c.npy"), atol=0.02)


def test_bright_field_alone_is_restored_under_a_psf_but_has_no_optics(restore, command):
    plane = blobs((24, 24))
    write_channels("a.ome.tif", plane, "YX", AcquisitionMode="BrightField")
    restore("a.ome.tif", "asked.npy", *QUICK)
    np.testing.assert_allclose(np.load("asked.npy"), gd.deconvolve(plane, gd.psf.gaussian(1.0), "wiener"), atol=0.02)
    refused = command("restore", "a.ome.tif", "--psf", "optics", "-o", "refused.npy")
    assert refused.code != 0
    assert "wavelength" in refused.err


def test_a_bright_field_image_beside_a_fluorescent_one_is_copied(restore):
    planes = [blobs((24, 24), seed) for seed in (0, 1)]
    with tifffile.TiffWriter("a.ome.tif") as file:
        for plane, lighting in zip(planes, ("Transmitted", "Epifluorescence")):
            file.write(plane, metadata={"Channel": {"IlluminationType": lighting}})
    restore("a.ome.tif", "b.ome.tif", *QUICK, "--freeze")
    np.testing.assert_array_equal(tifffile.imread("b.ome.tif", series=0), planes[0])
    wanted = gd.deconvolve(planes[1], gd.psf.gaussian(1.0), "wiener")
    np.testing.assert_allclose(tifffile.imread("b.ome.tif", series=1), wanted, atol=0.02)


def test_a_real_confocals_transmitted_detector_is_copied(restore, data):
    path = data / "microscopy/vendor/032113-18.lsm"
    done = restore(path, "out/", *QUICK, "--report", psf="optics:pinhole=1")
    np.testing.assert_array_equal(tifffile.imread("out/032113-18.ome.tif")[2], tifffile.imread(path)[2])
    assert "T PMT-T2 is transmitted light" in done.err
    assert "No preview" not in Path("out/report.html").read_text()


def test_an_ome_zarrs_labels_name_its_transmitted_light(restore):
    zarr = pytest.importorskip("zarr")
    values = np.stack([blobs((24, 24), seed) for seed in (0, 1)])
    pyramid = {"version": "0.4", "axes": [{"name": name} for name in "cyx"], "datasets": [{"path": "0"}]}
    attributes = {"multiscales": [pyramid], "omero": {"channels": [{"label": "Brightfield"}, {"label": "GFP"}]}}
    zarr.create_group("a.zarr", zarr_format=2, attributes=attributes).create_array("0", data=values)
    restore("a.zarr", "b.zarr", *QUICK)
    restored = zarr.open_array("b.zarr/0")[:]
    np.testing.assert_array_equal(restored[0], values[0])
    np.testing.assert_allclose(restored[1], gd.deconvolve(values[1], gd.psf.gaussian(1.0), "wiener"), atol=0.02)
