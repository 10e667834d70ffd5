"""`gpudeconv restore --combine`."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

import gpudeconv as gd

from ..scenes import isnr, relative_error
from .bursts import PSF, burst, photograph, shot, sky

SHIFTS = [(0, 0), (1.5, -2.2), (-3, 0.4)]
FRAMES, TRUTH = burst(SHIFTS)
COMBINE = "--combine", "--psf", "gaussian:1.3"


@pytest.fixture(scope="module")
def expected():
    return gd.deconvolve(FRAMES, PSF, frame_axis=0)


def write_frames(folder, frames=FRAMES):
    Path(folder).mkdir(exist_ok=True, parents=True)
    for number, frame in enumerate(frames):
        tifffile.imwrite(f"{folder}/{number}<b>.tif", frame)


def test_files_make_one_image_with_a_report_and_are_not_done_twice(command, expected):
    write_frames("in")
    done = command("restore", "in", *COMBINE, "-o", "in/sum.tif", "--json", "--report", "page.html")
    record = json.loads(done.out)
    np.testing.assert_array_equal(tifffile.imread("in/sum.tif"), expected)
    np.testing.assert_allclose([frame["shift"] for frame in record["frames"]], SHIFTS, atol=0.1)
    assert "1<b>.tif: shift (1." in done.err
    assert record["light_kept"] == [pytest.approx(1, abs=0.005)]
    page = Path("page.html").read_text("utf-8")
    assert "<td>2&lt;b&gt;.tif</td>" in page
    assert "No preview" not in page
    assert json.loads(command("restore", "in", *COMBINE, "-o", "in/sum.tif", "--json").out)["status"] == "skipped"
    tifffile.imwrite("in/3.tif", FRAMES[0])
    assert "pass --overwrite" in command("restore", "in", *COMBINE, "-o", "in/sum.tif").err


def test_into_a_folder_each_folder_and_each_time_series_makes_one(command, expected):
    write_frames("in/a")
    write_frames("in/b", 2 * FRAMES)
    metadata = {"axes": "TYX", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2}
    tifffile.imwrite("in/a/series.ome.tif", FRAMES, metadata=metadata, photometric="minisblack")
    assert command("restore", "in", *COMBINE, "-o", "out/").code == 0
    assert sorted(path.name for path in Path("out").rglob("*.tif")) == ["0<b>.tif", "0<b>.tif", "series.ome.tif"]
    assert relative_error(tifffile.imread("out/b/0<b>.tif"), 2 * expected) < 1e-4
    with tifffile.TiffFile("out/a/series.ome.tif") as file:
        np.testing.assert_array_equal(file.asarray(), expected)
        assert 'PhysicalSizeX="0.2"' in file.ome_metadata


@pytest.mark.parametrize("psfs", [["cube.npy"], ["motion:9,0", "motion:9,60", "motion:9,120"]], ids=["cube", "each"])
def test_a_lone_cube_takes_a_psf_for_each_frame(command, psfs):
    kernels = [
        np.pad(psf, [((13 - n) // 2,) * 2 for n in psf.shape]) for psf in (gd.psf.motion(9, a) for a in (0, 60, 120))
    ]
    frames = [shot(photograph(), psf, std=2, seed=seed) for seed, psf in enumerate(kernels)]
    np.save("cube.npy", kernels)
    np.save("frames.npy", frames)
    flags = [part for psf in psfs for part in ("--psf", psf)]
    assert (
        command("restore", "frames.npy", "--combine", *flags, "-o", "out.npy", "--uncertainty", "--draws", 2).code == 0
    )
    assert relative_error(np.load("out.npy"), gd.deconvolve(frames, gd.psf.Batch(kernels), frame_axis=0)) < 1e-4
    assert np.load("out.deviation.npy").shape == TRUTH.shape


def test_pictures_keep_their_depth_and_alpha(command):
    noise = np.random.default_rng(0).normal(20, 6, (*FRAMES.shape, 3))
    pictures = (
        np.insert(burst(SHIFTS, 0)[0][..., None] * [0.9, 0.8, 0.6] + noise, 3, 200, -1)
        .round()
        .clip(0, 255)
        .astype(np.uint8)
    )
    for number, picture in enumerate(pictures):
        Path(f"{number}.png").write_bytes(imagecodecs.png_encode(picture))
    assert command("restore", "?.png", *COMBINE, "-o", "out/sum.png").code == 0
    result = imagecodecs.png_decode(Path("out/sum.png").read_bytes())
    assert (result[..., 3] == 200).all()
    assert (
        isnr(0.8 * TRUTH + 20, gd.deconvolve(pictures[0, ..., :3], PSF, channel_axis=-1)[..., 1], result[..., 1]) > 0.8
    )


def test_sky_coordinates_are_used_and_the_firsts_are_kept(command):
    fits = pytest.importorskip("astropy.io.fits")
    frames = np.random.default_rng(0).poisson([shot(sky(), PSF)] * 2).astype(np.int16)
    for number, way in enumerate((1, -1)):
        axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 64.5, "CRPIX2": 64.5}
        header = fits.Header(axes | {"CDELT1": -1e-4 * way, "CDELT2": 1e-4 * way})
        fits.writeto(f"{number}.fits", frames[number, ::way, ::way], header)
    record = json.loads(command("restore", "0.fits", "1.fits", *COMBINE, "-o", "sum.fits", "--json").out)
    assert [round(abs(frame["turn"])) for frame in record["frames"]] == [0, 180]
    assert fits.getheader("sum.fits")["CDELT2"] == 1e-4


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        (["in/0<b>.tif"], "nothing to combine it with"),
        (["in", "broken.tif"], "its frame broken.tif"),
        (["in", "colour.tif"], "its frame colour.tif: frames must have the same channels"),
        (["in", "--psf", "disk:2"], "2 PSFs for 3 frames"),
        (["in", "--freeze"], "drop --freeze"),
    ],
)
def test_what_cannot_be_combined_is_named(command, inputs, words):
    write_frames("in")
    Path("broken.tif").write_bytes(b"II*\0junk")
    tifffile.imwrite("colour.tif", np.moveaxis(FRAMES, 0, -1), photometric="rgb")
    done = command("restore", *inputs, *COMBINE, "-o", "out.tif")
    assert done.code
    assert words in done.err
    assert not Path("out.tif").exists()
