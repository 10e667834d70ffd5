"""With no PSF: what is blurred gains, and what is not stays as it is."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import pywt
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.errors import PsfWarning

from ..scenes import isnr, observe, relative_error
from .test_finding_psfs import error_of, offset_of, path

# Little gain draws a warning, and a control's wrong PSF may draw one.
pytestmark = pytest.mark.filterwarnings("ignore::gpudeconv.errors.PsfWarning", "ignore::gpudeconv.errors.ModelWarning")


def blurred(scene, psf):
    return signal.fftconvolve(np.pad(scene, [(side // 2,) * 2 for side in psf.shape], "reflect"), psf, "valid")


def in_bytes(light, noise_std=1.5):
    return np.uint8((light + np.random.default_rng(0).normal(0, noise_std, light.shape)).round().clip(0, 255))


def counts(light):
    return np.uint16(np.random.default_rng(0).poisson(light.clip(0)))


def page():
    paper = Image.new("L", (260, 200), 220)
    for line in range(8):
        words = "Sphinx of black quartz, judge my vow. How quickly daft zebras jump"[3 * line :]
        ImageDraw.Draw(paper).text((6, 6 + 24 * line), words, 30, ImageFont.load_default(17))
    return np.float64(paper)


def square_code():
    modules = np.random.default_rng(1).integers(2, size=(25, 25))
    return 215 - 180.0 * np.pad(np.kron(modules, np.ones((6, 6))), 20)


def bar_code():
    bars = np.repeat(np.arange(44) % 2, 3 * np.random.default_rng(5).integers(1, 4, 44))
    return 215 - 180.0 * np.pad(np.tile(bars, (100, 1)), 16)


def drawing():
    paper = Image.new("L", (200, 200), 240)
    pen = ImageDraw.Draw(paper)
    for step in range(10, 100, 18):
        pen.ellipse((step, step, 200 - step, 190), outline=20, width=2)
        pen.line((0, 2 * step, 200, step), 90)
    return np.float64(paper)


def cells(side=160):
    rng = np.random.default_rng(2)
    rows, columns = np.indices((side, side))
    places = (np.array(place) * 30 + 20 + rng.uniform(-6, 6, 2) for place in np.ndindex((side // 30,) * 2))
    return 20 + sum(rng.uniform(300, 900) * (5 - np.hypot(rows - y, columns - x)).clip(0, 1) for y, x in places)


def subject_before_a_ground(side=320):
    """A sharp disc of one photograph before a defocused other; its truth; and the distance from its middle."""
    distance = np.hypot(*(np.indices((side, side)) - side // 2))
    ground = 1.0 * pywt.data.aero()[:side, :side]
    subject = 1.0 * np.roll(pywt.data.camera(), (-40, -100), (0, 1))[:side, :side]
    image = in_bytes(np.where(distance < 56, subject, blurred(ground, gd.psf.disk(4))), 1)
    return image, np.where(distance < 56, subject, ground), distance


@pytest.mark.parametrize("scene", [page, square_code, bar_code, drawing])
def test_sharp_artwork_comes_back_untouched(scene):
    image = in_bytes(scene())
    with pytest.warns(PsfWarning, match="left as it is.*give its PSF"):
        np.testing.assert_array_equal(gd.deconvolve(image), image)


@pytest.mark.parametrize(("scene", "least"), [(page, 3), (square_code, 3), (bar_code, 0), (drawing, 1)])
def test_defocused_artwork_gains(scene, least):
    image = in_bytes(blurred(scene(), gd.psf.disk(3.5)))
    assert isnr(scene(), image, gd.deconvolve(image)) >= least


def test_a_sharp_subject_stays_and_its_ground_gains():
    image, truth, distance = subject_before_a_ground()
    result = gd.deconvolve(image)
    assert np.std((result - image)[distance < 48]) < 1.5
    ground = distance > 72
    assert isnr(truth[ground], image[ground], result[ground]) > 1


def test_tiles_of_a_guess_show_no_seams():
    image, truth, _ = subject_before_a_ground(512)
    # Under a PSF that fits only a part, the noise that is measured depends on where it is sampled.
    whole = gd.deconvolve(image, "lens", noise_std=4)
    tiled = gd.deconvolve(image, "lens", noise_std=4, tile=128)
    assert isnr(truth, image, tiled) == pytest.approx(isnr(truth, image, whole), abs=0.05)
    for difference in (tiled - whole, (tiled - whole).T):
        steps = np.diff(difference, axis=0).std(1)
        assert steps[127::128].max() < max(steps[np.arange(511) % 128 != 127].max(), 0.1)


def test_a_frozen_guess_does_not_harm_a_sharp_image():
    sharp = in_bytes(1.0 * pywt.data.camera()[100:300, 150:350])
    plan = gd.Deconvolver("lens").freeze(in_bytes(blurred(1.0 * sharp, gd.psf.disk(4))))
    assert np.std(plan.run(sharp).image - sharp) < 1


def test_masked_and_missing_pixels_under_a_guess():
    observed, truth = observe((128, 128), gd.psf.disk(3))
    mask = np.zeros(observed.shape, bool)
    mask[40:43, 50:53] = True
    observed[mask] = 1e9
    observed[90, 90] = np.nan
    result = gd.deconvolve(observed, "lens", mask=mask)
    assert np.argwhere(np.isnan(result)).tolist() == [[90, 90]]
    assert abs(result - truth)[mask].max() < 80


def test_the_deviation_is_that_of_the_input_where_it_was_kept():
    image, _, distance = subject_before_a_ground()
    _, deviation = gd.deconvolve(image, "lens", uncertainty=4, outliers=False)
    assert np.median(deviation[distance < 40]) > 0.5
    assert np.isfinite(deviation).all()


def test_two_depths_in_one_picture_each_get_their_disk():
    scene = np.hstack([pywt.data.camera()[60:400, 120:440], pywt.data.aero()[:340, :320]]) * 1.0
    halves = np.s_[20:-20, 20:290], np.s_[20:-20, 350:-20]
    depths = blurred(scene, gd.psf.disk(3)), blurred(scene, gd.psf.disk(6))
    image = in_bytes(np.where(np.arange(640) < 320, *depths), 1)
    for tile in (None, 200):
        result = gd.deconvolve(image, tile=tile)
        assert min(isnr(scene[half], image[half], result[half]) for half in halves) > 1.5


def test_shake_in_a_jpeg_is_found():
    true = path(25)
    image = imagecodecs.jpeg_decode(imagecodecs.jpeg_encode(in_bytes(observe((300, 300), true)[0]), 80))
    result = gd.Deconvolver().run(image)
    assert result.psf_kind == "shake"
    assert error_of(result.psf, true) < 0.5


@pytest.mark.parametrize("radius", [24, 58])
def test_wide_defocus_is_found(radius):
    scene = np.block([[pywt.data.aero(), pywt.data.camera()], [pywt.data.camera().T, pywt.data.ascent()]]) * 1.0
    image = in_bytes(blurred(scene[150:860, 150:860], gd.psf.disk(radius)), 0.7)
    assert error_of(gd.psf.estimate(image, "lens"), gd.psf.disk(radius)) < 0.2


def test_the_streaks_of_lamps_give_the_kernel():
    rng = np.random.default_rng(0)
    light = 0.02 * ndimage.gaussian_filter(pywt.data.aero()[:300, :300] / 255, 3)
    light[*rng.integers(25, 275, (2, 14))] += rng.uniform(10, 40, 14)
    true = path(33)
    image = in_bytes(255 * blurred(light, true).clip(0, 1) ** (1 / 2.2), 2)
    result = gd.Deconvolver(gamma=2.2).run(image)
    assert result.psf_kind == "shake"
    assert error_of(result.psf, true) < 0.35
    assert max(abs(offset_of(result.psf))) <= 0.5


def test_round_cells_are_not_taken_for_points():
    image = counts(blurred(cells(), gd.psf.gaussian(1.4)))
    result = gd.Deconvolver().run(image)
    assert result.psf_kind == "lens"
    assert isnr(cells(), image, result.image) > 2
    assert result.image.sum() == pytest.approx(image.sum(), rel=0.02)


@pytest.mark.parametrize("kind", [None, "stars"])
def test_ring_shaped_stars_give_their_ring(kind):
    rng = np.random.default_rng(3)
    radii = np.hypot(*np.mgrid[-14:15, -14:15])
    true = ndimage.gaussian_filter(1.0 * (abs(radii - 6.5) < 2), 0.9)
    stars = np.zeros((240, 240))
    stars[*rng.integers(15, 225, (2, 25))] = 10 ** rng.uniform(4, 5.5, 25)
    assert error_of(gd.psf.estimate(counts(blurred(stars, true / true.sum()) + 300), kind), true) < 0.1


def test_stars_under_coma_get_a_field_and_stay_single():
    rng = np.random.default_rng(0)
    rows, columns = np.indices((300, 300))
    light = np.full(rows.shape, 200.0)
    for y, x in 18 + 24 * np.array(list(np.ndindex(12, 12))) + rng.uniform(-2, 2, (144, 2)):
        for share in np.linspace(0, 1, 6):  # each zone of the mirror throws its light further out
            squared = (rows - y - share * (y - 150) / 36) ** 2 + (columns - x - share * (x - 150) / 36) ** 2
            light += 600 * np.exp(-squared / (2 * 1.3**2)) * (1.5 - share)
    result = gd.Deconvolver().run(counts(light))
    assert isinstance(result.psf, gd.psf.Field)
    smooth = ndimage.gaussian_filter(result.image, 0.7)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 200 + 0.1 * (smooth.max() - 200))
    assert 144 <= is_peak.sum() <= 150


def test_refining_leaves_a_right_psf_on_a_soft_specimen():
    psf = gd.psf.gaussian(2.0)
    specimen = ndimage.gaussian_filter(cells(), 1.5)
    image = counts(blurred(specimen, psf))
    refined = gd.deconvolve(image, psf, refine_psf=True)
    assert isnr(specimen, image, refined) > isnr(specimen, image, gd.deconvolve(image, psf)) - 1


def test_the_report_shows_where_and_the_runner_up(command):
    Image.fromarray(subject_before_a_ground()[0]).save("a.png")
    record = json.loads(command("restore", "a.png", "-o", "b.png", "--report", "r.html", "--json").out)
    [runner_up] = record["psf_runner_up"]
    text = Path("r.html").read_text()
    assert f"runner-up was {runner_up}" in text
    assert "The change, from none in black" in text


# Axes


def frames(deviation=1.5):
    return counts(np.array([blurred(cells(96) * light, gd.psf.gaussian(deviation)) for light in (0.1, 0.1, 0.3, 0.3)]))


def stack():
    """Hollow nuclei under a widefield microscope, and their truth."""
    rng = np.random.default_rng(0)
    voxels = np.moveaxis(np.indices((32, 80, 80)), 0, -1)
    distances = [np.linalg.norm((voxels - rng.uniform(0, (32, 80, 80))) / (5, 9, 9), axis=-1) for _ in range(14)]
    truth = 20 + ndimage.gaussian_filter(sum(1500.0 * (abs(distance - 0.8) < 0.2) for distance in distances), 0.6)
    inside = np.s_[6:-6, 8:-8, 8:-8]
    return counts(blurred(truth, gd.psf.widefield(1.3, 520, 90, 250, (15, 31, 31))))[inside], truth[inside]


def test_marked_frames_share_one_psf_and_unrelated_ones_do_not():
    series = np.array([frames(), frames(2.2)])
    result = gd.Deconvolver(axes="QTYX").run(series)
    assert all(np.array_equal(psf, result.psf[0]) for psf in result.psf[:4])
    assert error_of(result.psf[4], gd.psf.gaussian(2.2)) < error_of(result.psf[0], gd.psf.gaussian(2.2))
    peaks = result.image[0].max((1, 2))
    assert 2.3 < peaks[2:].mean() / peaks[:2].mean() < 3.9


def test_a_labelled_array_marks_its_own_axes():
    xarray = pytest.importorskip("xarray")
    labelled = xarray.DataArray(np.moveaxis(frames(), 0, 1), dims=("y", "time", "x"))
    np.testing.assert_array_equal(gd.deconvolve(labelled), gd.deconvolve(labelled.values, axes="YTX"))
    with pytest.raises(ValueError, match="no names"):
        gd.deconvolve(labelled, axes="YTX")


def test_a_marked_stack_is_restored_in_depth(command):
    image, truth = stack()
    result = gd.Deconvolver(axes="ZYX").run(image)
    assert result.psf.ndim == 3
    assert isnr(truth, image, result.image) > 1
    tifffile.imwrite("stack.tif", image, imagej=True, metadata={"axes": "ZYX"})
    assert "in depth" in command("restore", "stack.tif", "-o", "out.tif", "--dtype", "float32", "--report").err
    assert relative_error(tifffile.imread("out.tif"), result.image) < 1e-3
    assert "No preview" not in next(Path().glob("*.html")).read_text()


def test_a_stack_takes_the_optics_that_its_file_states(command):
    channel = {"EmissionWavelength": 520.0, "AcquisitionMode": "WideField"}
    spacing = {"PhysicalSizeX": 0.09, "PhysicalSizeY": 0.09, "PhysicalSizeZ": 0.25}
    tifffile.imwrite("plain.ome.tif", stack()[0], metadata={"axes": "ZYX", "Channel": channel, **spacing})
    lens = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.3"/></Instrument><Image'
    tifffile.tiffcomment("plain.ome.tif", tifffile.tiffcomment("plain.ome.tif").replace("<Image", lens, 1))
    record = json.loads(command("restore", "plain.ome.tif", "-o", "out.ome.tif", "--json").out)
    assert record["psf_kind"] == ["optics"]
    assert record["psf_models"][0]["na"] == 1.3


def test_axes_say_which_are_restored_under_a_given_psf():
    image = np.random.default_rng(0).random((20, 3, 24, 2))
    psfs = [gd.psf.gaussian(std) for std in (0.8, 1.0, 1.2)]
    got = gd.deconvolve(image, psfs, "wiener", axes="XCYT")
    expected = gd.deconvolve(image.transpose(3, 1, 2, 0), psfs, "wiener", channel_axis=1)
    np.testing.assert_allclose(got.transpose(3, 1, 2, 0), expected)


@pytest.mark.parametrize(
    ("axes", "psf", "words"),
    [
        ("zyx", None, "at most once"),
        ("YYX", None, "at most once"),
        (3, None, "at most once"),
        ("YX", None, "names 2 axes"),
        ("TCX", None, "needs the axes YX"),
        ("TYX", np.ones((3, 3, 3)), "needs the axes ZYX"),
    ],
)
def test_wrong_axes_are_refused(axes, psf, words):
    with pytest.raises(ValueError, match=words):
        gd.deconvolve(np.ones((8, 40, 40)), psf, axes=axes)
