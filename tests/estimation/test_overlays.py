"""Data bars, scale bars and text that were drawn on a picture after its blur."""

import io

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

import gpudeconv as gd

from ..scenes import isnr, observe

SHAPE = 144, 160
PSFS = {"gaussian": gd.psf.gaussian(1.5), "disk": gd.psf.disk(3), "motion": gd.psf.motion(9, 30)}


def write(pen, place, text, size, ink):
    pen.text(place, text, font=ImageFont.load_default(size), fill=ink)


def data_bar(pen, ground=20, ink=250):
    pen.rectangle((0, 120, 160, 144), fill=ground)
    write(pen, (4, 123), "5.00 kV  x20 000", 12, ink)
    pen.rectangle((110, 134, 150, 137), fill=ink)


DRAWINGS = {
    "data bar": data_bar,
    "black bar": lambda pen: data_bar(pen, 0, 255),
    "white bar": lambda pen: data_bar(pen, 255, 0),
    "scale bar": lambda pen: pen.rectangle((15, 120, 60, 124), fill=255),
    "time stamp": lambda pen: write(pen, (10, 100), "12:45:07 HL", 14, 255),
}


def drawn_on(image, draw):
    """The picture in 8 bits, the same with the drawing, and the pixels that the pen touched."""
    plain = image.round().clip(0, 255).astype(np.uint8)
    canvases = [Image.fromarray(pixels) for pixels in (plain, np.zeros_like(plain), np.full_like(plain, 255))]
    for canvas in canvases:
        draw(ImageDraw.Draw(canvas))
    drawn, on_black, on_white = map(np.array, canvases)
    return plain, drawn, (on_black > 63) | (on_white < 192)


def count_of(result):
    return sum(correction.count for correction in result.corrections if correction.kind == "overlay")


@pytest.mark.parametrize("drawing", DRAWINGS)
@pytest.mark.parametrize("blur", PSFS)
def test_it_comes_back_as_it_came_and_spoils_nothing(blur, drawing):
    observed, truth = observe(SHAPE, PSFS[blur], 1.5)
    plain, drawn, is_ink = drawn_on(observed, DRAWINGS[drawing])
    plan = gd.Deconvolver(PSFS[blur], gamma=1.0)
    result = plan.run(drawn)
    np.testing.assert_array_equal(result.image[is_ink], drawn[is_ink])
    assert is_ink.sum() <= count_of(result) <= ndimage.binary_dilation(is_ink, iterations=6).sum()

    near = ndimage.binary_dilation(is_ink, iterations=30) & ~ndimage.binary_dilation(is_ink, iterations=10)
    ours, masked = (
        isnr(truth[near], plain[near], image[near]) for image in (result.image, plan.run(plain, mask=is_ink).image)
    )
    assert ours > masked - 1


def test_it_can_be_turned_off():
    drawn = drawn_on(observe(SHAPE, PSFS["disk"], 1.5)[0], data_bar)[1]
    result = gd.Deconvolver(PSFS["disk"], outliers=False).run(drawn)
    assert count_of(result) == 0
    assert (result.image[122:] != drawn[122:]).mean() > 0.9


def test_a_bar_is_found_after_jpeg():
    file = io.BytesIO()
    Image.fromarray(drawn_on(observe(SHAPE, PSFS["disk"], 1.5)[0], data_bar)[1]).save(file, "jpeg", quality=88)
    compressed = np.array(Image.open(file))
    np.testing.assert_array_equal(gd.deconvolve(compressed, PSFS["disk"])[120:], compressed[120:])


def test_coloured_ink_comes_back_in_every_channel():
    channels = [observe(SHAPE, PSFS["disk"], 1.5, seed=seed)[0] for seed in range(3)]
    colour = np.stack(channels, -1) * (1, 0.9, 0.2)
    _, drawn, is_ink = drawn_on(colour, lambda pen: write(pen, (10, 100), "REC 12:45", 16, (255, 0, 10)))
    is_ink = is_ink.any(-1)
    np.testing.assert_array_equal(gd.deconvolve(drawn, PSFS["disk"], channel_axis=-1)[is_ink], drawn[is_ink])


def test_each_slice_of_a_stack_has_its_own():
    psf = gd.psf.gaussian((1.0, 1.5, 1.5))
    slices = [
        drawn_on(image, lambda pen, depth=depth: write(pen, (4, 4), f"z = {depth} HL", 13, 255))
        for depth, image in enumerate(0.6 * observe((6, 48, 72), psf, 2)[0])
    ]
    _, drawn, is_ink = map(np.array, zip(*slices))
    result = gd.deconvolve(drawn, psf, "wiener")
    np.testing.assert_array_equal(result[is_ink], drawn[is_ink])
    assert (result[:, 30:] != drawn[:, 30:]).mean() > 0.99


def test_every_backend_agrees_and_a_neighbour_in_a_batch_is_left_alone(other_backend):
    psf = gd.psf.gaussian(1.5, 9)
    plain, drawn, _ = (image[96:, :40] for image in drawn_on(observe(SHAPE, psf, 1.5)[0], data_bar))
    alone = [gd.Deconvolver(psf, "wiener", backend="numpy", gamma=1.0).run(image) for image in (plain, drawn)]
    batch = gd.Deconvolver(psf, "wiener", backend=other_backend, gamma=1.0).run(np.stack([plain, drawn]))
    assert [(c.count, c.planes) for c in batch.corrections if c.kind == "overlay"] == [(count_of(alone[1]), (1,))]
    np.testing.assert_allclose(batch.image, [result.image for result in alone], atol=0.1)


@pytest.mark.parametrize("drawing", ["data bar", "black bar", "time stamp"])
def test_tiles_agree_with_the_whole(drawing):
    observed, truth = observe(SHAPE, PSFS["gaussian"], 1.5)
    _, drawn, is_ink = drawn_on(observed, DRAWINGS[drawing])
    whole, tiled = (gd.deconvolve(drawn, PSFS["gaussian"], tile=tile) for tile in (None, 64))
    np.testing.assert_array_equal(tiled[is_ink], drawn[is_ink])
    assert isnr(truth[:90], drawn[:90], tiled[:90]) > isnr(truth[:90], drawn[:90], whole[:90]) - 0.1


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.PsfWarning", "ignore::gpudeconv.errors.ModelWarning")
@pytest.mark.parametrize(
    ("true", "stated"),
    [
        (gd.psf.gaussian(1.0), gd.psf.gaussian(1.5)),
        (gd.psf.disk(5), gd.psf.disk(5)),
        (gd.psf.disk(4), gd.psf.disk(6)),
        (gd.psf.motion(7, 0), gd.psf.motion(10, 0)),
        (np.ones((7, 7)) / 49, np.ones((7, 7)) / 49),
    ],
    ids=["gaussian too wide", "disk", "disk too wide", "motion too long", "box"],
)
def test_lamps_stars_and_a_wrong_psf_are_none(true, stated):
    random = np.random.default_rng(0)
    picture = observe(SHAPE, true, 1.5)[0]
    points = np.zeros(SHAPE)
    points[tuple(random.integers(8, 136, (2, 15)))] = 10 ** random.uniform(3, 6, 15)
    lamps = signal.fftconvolve(points, true, "same").clip(0)
    images = [picture, np.minimum(0.3 * picture + lamps, 255), random.poisson(lamps + 50)]
    assert count_of(gd.Deconvolver(stated, "wiener").run(np.float32(images))) == 0


@pytest.mark.filterwarnings("ignore::gpudeconv.errors.PsfWarning", "ignore::gpudeconv.errors.ModelWarning")
def test_a_bleeding_star_is_none():
    rows, columns = np.indices(SHAPE)
    star = 1e6 * (1 + ((rows - 70) ** 2 + (columns - 80) ** 2) / 6) ** -2.5
    image = np.random.default_rng(0).poisson(star + 100)
    image[35:105, 79:82] = 20_000
    assert count_of(gd.Deconvolver(gd.psf.moffat(2.8, 2.5), "wiener").run(np.float32(image.clip(0, 20_000)))) == 0
