"""Microscopes' own formats, against their makers' usual readers, and PSFs from what they state."""

import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile

import gpudeconv as gd
from gpudeconv import io
from gpudeconv.io.channels import TRANSMITTED, Channel, objective_named
from gpudeconv.io.picture import Picture, Request, whole

from ..scenes import observe

ome_types = pytest.importorskip("ome_types")

PACKAGES = {"nd2": "nd2", "czi": "pylibCZIrw", "lif": "liffile", "dv": "mrc", "ims": "h5py"}  # by the suffix they read


def read_by_its_library(path):
    suffix = path.suffix.removeprefix(".")
    if suffix not in PACKAGES:
        return tifffile.imread(path)
    library = pytest.importorskip(PACKAGES[suffix])
    if suffix == "czi":
        with pytest.importorskip("pylibCZIrw.czi").open_czi(str(path)) as file:
            lengths = [file.total_bounding_box[axis][1] for axis in "TCZ"]
            planes = [file.read(plane=dict(zip("TCZ", place))) for place in np.ndindex(*lengths)]
        return np.reshape(planes, (*lengths, *planes[0].shape))
    if suffix != "ims":
        return library.imread(str(path))
    with library.File(path) as file:
        return np.array([channel["Data"] for channel in file["DataSet/ResolutionLevel 0/TimePoint 0"].values()])


def write_unchanged(path, pictures):
    request = Request(pictures, [picture.values.dtype for picture in pictures], record="", notes=[])
    with io.writing(path, request) as targets:
        for picture, target in zip(pictures, targets):
            target[(slice(None),) * len(picture.axes)] = whole(picture.values)


@pytest.mark.parametrize(
    ("name", "axes", "pixel", "wavelength", "na"),
    [
        ("cluster.nd2", "TZCYX", 0.1678, 525, 0.95),
        ("example-zstack.nd2", "ZYX", 0.3234, 512, 0.75),
        ("CD_s_1_t_3_c_2_z_5.czi", "TCZYX", 0.0906, 568, 1.2),
        ("s_1_t_1_c_1_z_1.czi", "YX", 1.0833, None, 0.8),
        ("xt-scan-lsm980.czi", "TYX", 0.2072, 549.5, 0.8),
        ("toxo.dv", "CZYX", 0.1326, 525, 1.35),
        ("032113-18.lsm", "CYX", 1.0378, 497.5, 0.8),
        ("PtK2Cell.ims", "CZYX", 0.067, None, None),
        ("sweep.lif", "CYX", 0.1048, 550, 1.3),
        ("xz-example.lif", "TCYX", 0.1403, 517.0, 1.3),
    ],
)
def test_each_becomes_ome_tiff_with_its_pixels_and_optics(data, tmp_path, name, axes, pixel, wavelength, na):
    path = data / "microscopy/vendor" / name
    copy = tmp_path / "a.ome.tif"
    wanted = read_by_its_library(path)
    with io.reading(path) as contents:
        original = contents.pictures[0]
        write_unchanged(copy, contents.pictures)
    assert original.axes == axes
    np.testing.assert_array_equal(tifffile.imread(copy).squeeze(), wanted.squeeze())

    described = ome_types.from_tiff(copy)
    pixels = described.images[0].pixels
    assert pixels.physical_size_x == pytest.approx(pixel, rel=1e-3)
    assert pixels.channels[0].emission_wavelength == pytest.approx(wavelength, abs=0.1)
    assert [instrument.objectives[0].lens_na for instrument in described.instruments] == ([na] if na else [])

    with io.reading(copy) as contents:
        channel = contents.pictures[0].channels[0]
    for field in ("wavelength", "excitation", "na", "refractive_index"):
        assert getattr(channel, field) == pytest.approx(getattr(original.channels[0], field))


def test_the_command_models_a_real_confocal_and_names_what_is_missing(command, data):
    folder = data / "microscopy/vendor"
    done = command("restore", folder / "cluster.nd2", "--psf", "optics", "--method", "wiener", "-o", "out/", "--report")
    optics = "confocal, na=0.95, wavelength=525, pixel_size=167.8, z_step=500, refractive_index=1, pinhole=0.94"
    assert optics in done.err
    assert tifffile.imread("out/cluster.ome.tif").shape == (3, 10, 2, 31, 38)
    assert "No preview" not in Path("out/report.html").read_text()

    done = command("restore", folder / "toxo.dv", "--psf", "optics:size=9", "--method", "wiener", "-o", "out/")
    assert "refractive_index=1.515, size=9x9x9 (chosen: refractive_index as oil's" in done.err

    done = command("restore", folder / "032113-18.lsm", "--psf", "optics", "-o", "out/")
    assert done.code == 1
    assert "add pinhole=" in done.err


@pytest.mark.parametrize("planes", [1, 8])
def test_each_channel_gets_the_model_of_its_own_wavelength(command, planes):
    wavelengths = [450, 650]
    stack = np.stack([observe((planes, 24, 24), gd.psf.gaussian(2.5, 9, ndim=3), seed=seed)[0] for seed in (0, 1)])
    metadata = {"axes": "CZYX", "PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm", "PhysicalSizeZ": 0.3}
    metadata["Channel"] = {"EmissionWavelength": wavelengths, "AcquisitionMode": ["WideField"] * 2}
    tifffile.imwrite("a.ome.tif", stack, metadata=metadata)

    call = "restore", "a.ome.tif", "--method", "wiener", "-o", "b.ome.tif", "--psf"
    assert "add na=N" in command(*call, "optics").err
    assert "2 channels, but na has 3" in command(*call, "optics:na=1x1x1").err
    assert command(*call, "optics:kind=magic").code == 2
    assert command(*call, "optics:na=0.8,refractive_index=1", "--freeze").code == 0
    assert command(*call, "optics:na=0.9,refractive_index=1").code == 1  # other settings
    assert command(*call, "optics:na=0.9,refractive_index=1", "--overwrite").code == 0

    psf_shape = (2 * planes - 1, 47, 47)
    psfs = [
        gd.psf.widefield(0.9, wavelength, 100, 300, psf_shape, refractive_index=1).squeeze()
        for wavelength in wavelengths
    ]
    wanted = gd.deconvolve(stack.squeeze(), psfs, "wiener", channel_axis=0)
    np.testing.assert_allclose(tifffile.imread("b.ome.tif"), wanted, atol=0.02)


def test_positions_become_images_and_never_depth(tmp_path):
    values = np.arange(2 * 3 * 4 * 5, dtype="u2").reshape(2, 3, 4, 5)
    picture = Picture(values, "TPYX", spacing={"X": (0.5, "µm")}, name="<a & \0 b>", channels=[Channel('x"y')])
    write_unchanged(tmp_path / "a.tif", [picture])
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert [series.axes for series in file.series] == ["TYX"] * 3
        np.testing.assert_array_equal(file.series[2].asarray(), values[:, 2])
    assert ome_types.from_tiff(tmp_path / "a.tif").images[0].name == "<a & ? b>"


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("Plan-Apochromat 63x/1.40 Oil DIC", 1.515),
        ("C-Apochromat 40x/1.2 W Korr", 1.333),
        ("Plan 20x/0.8 M27", 1.0),
        ("Olympus 100X/1.35, U Plan Apo", None),
        ("LCI Plan 25x/0.8 Imm Korr", None),
    ],
)
def test_an_objectives_name_gives_its_immersion(name, index):
    assert objective_named(name).refractive_index == index


@pytest.mark.parametrize(
    "name",
    ["T PMT-T2", "ESID-T1", "ChD-T3", "TD", "BF", "Bright-field", "DIC N2", "Phase contrast", "Ph2", "Trans"],
)
def test_names_of_transmitted_light(name):
    assert Channel(name, "confocal").is_transmitted


@pytest.mark.parametrize(
    "name",
    [None, "Ch1-T1", "PMT 2", "TD Tomato", "S phase", "trans-Golgi", "pH 7", "Pol II", "DiA", "PH3"],
)
def test_names_of_dyes(name):
    assert not Channel(name, "confocal").is_transmitted


def test_transmitted_light_in_czi_and_deltavision(data, tmp_path):
    folder = data / "microscopy/vendor"
    with io.reading(folder / "s_1_t_1_c_1_z_1.czi") as contents:
        assert contents.pictures[0].channels[0].kind == TRANSMITTED
    stored = bytearray((folder / "toxo.dv").read_bytes())
    stored[200:202] = np.array(-50, "<i2").tobytes()  # the second channel's wavelength
    (tmp_path / "a.dv").write_bytes(stored)
    with io.reading(tmp_path / "a.dv") as contents:
        assert [channel.kind for channel in contents.pictures[0].channels] == ["widefield", TRANSMITTED]


@pytest.mark.parametrize(
    ("flags", "kind"),
    [
        (["brightfield", "diContrast", "camera"], TRANSMITTED),
        (["fluorescence", "laserScanConfocal", "transmitDetector"], TRANSMITTED),
        (["fluorescence", "laserScanConfocal", "multiphoton"], "two_photon"),
        (["fluorescence", "camera"], "widefield"),
    ],
)
def test_nikons_flags(flags, kind):
    assert pytest.importorskip("gpudeconv.io.nd2")._kind(flags) == kind


LEICA_SCANNER = """
<ATLConfocalSettingDefinition IsSTEDActive="0" NumericalAperture="1.4">
  <Spectro><MultiBand Channel="1" LeftWorld="500" RightWorld="540"/></Spectro>
</ATLConfocalSettingDefinition>
<LDM_Block_Sequential_List>
  <ATLConfocalSettingDefinition><DetectorList>
    <Detector Name="HyD 1" Channel="1" IsActive="1"/>
    <Detector Name="PMT 2" Channel="2" IsActive="0"/>
    <Detector Name="PMT Trans" Channel="100" IsActive="1"/>
  </DetectorList></ATLConfocalSettingDefinition>
  <ATLConfocalSettingDefinition IsSTEDActive="1">
    <DetectorList><Detector Name="HyD 1" Channel="1" IsActive="1"/></DetectorList>
    <Spectro><MultiBand Channel="1" LeftWorld="650" RightWorld="690"/></Spectro>
  </ATLConfocalSettingDefinition>
</LDM_Block_Sequential_List>"""
LEICA_CAMERA = """
<ATLCameraSettingDefinition><WideFieldChannelConfigurator>
  <WideFieldChannelInfo ContrastingMethodName="FLUO" EmissionWavelength="527"/>
  <WideFieldChannelInfo ContrastingMethodName="TL-PH" EmissionWavelength="0"/>
</WideFieldChannelConfigurator></ATLCameraSettingDefinition>"""


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        (LEICA_SCANNER, [("confocal", 520), (TRANSMITTED, None), ("sted", 670)]),
        (LEICA_CAMERA, [("widefield", 527), (TRANSMITTED, None)]),
    ],
    ids=["sequential scan", "camera"],
)
def test_leicas_settings(settings, wanted):
    image = SimpleNamespace(xml_element=ElementTree.fromstring(f"<Image>{settings}</Image>"), sizes={"C": len(wanted)})
    channels = pytest.importorskip("gpudeconv.io.lif")._channels(image)
    assert [(channel.kind, channel.wavelength) for channel in channels] == wanted


@pytest.mark.parametrize(("suffix", "package"), PACKAGES.items())
def test_a_damaged_file_or_a_missing_reader_is_named(command, monkeypatch, suffix, package):
    Path(f"a.{suffix}").write_bytes(bytes(range(256)) * 8)
    call = "restore", f"a.{suffix}", "--psf", "box:3", "-o", "out/"
    done = command(*call)
    assert done.code == 1
    assert f"error: a.{suffix}" in done.err

    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"gpudeconv.io.{suffix}")
    assert f"{package}, which is missing: pip install 'gpudeconv[microscopes]'" in command(*call).err
