"""The ways in which frames can be given."""

import tempfile

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.arrays.memory import traced_peak

from ..scenes import isnr, relative_error
from .bursts import PSF, burst, shot, sky

FRAMES, TRUTH = burst([(0, 0), (1.5, -2.2), (-3, 0.4)])


@pytest.fixture(scope="module")
def expected():
    return gd.deconvolve(FRAMES, PSF, frame_axis=0)


def test_the_axis_may_be_anywhere_beside_a_batch(expected):
    np.testing.assert_array_equal(gd.deconvolve(np.moveaxis(FRAMES, 0, -1), PSF, frame_axis=-1), expected)
    np.testing.assert_array_equal(gd.deconvolve(FRAMES, PSF, frame_axis=0, axes="TYX"), expected)
    result = gd.Deconvolver(PSF, frame_axis=1).run(np.array([FRAMES, 2 * FRAMES]))
    np.testing.assert_allclose(result.image, [expected, 2 * expected], atol=0.05)
    assert [frame.number for frame in result.frames] == [0, 1, 2] * 2


def test_a_list_may_hold_frames_of_other_sizes(expected):
    result = gd.Deconvolver(PSF, frame_axis=0).run([FRAMES[0], FRAMES[1, 10:, :-9], FRAMES[2]])
    assert result.frames[1].shift == pytest.approx((-8.5, -2.2), abs=0.1)
    assert isnr(TRUTH, expected, result.image) > -0.4


def test_one_frame_is_restored_as_it_is_alone():
    assert relative_error(gd.deconvolve(FRAMES[:1], PSF, frame_axis=0), gd.deconvolve(FRAMES[0], PSF)) < 2e-3


def test_constant_frames_come_back():
    with pytest.warns(UserWarning, match="it is blank"):
        np.testing.assert_array_equal(gd.deconvolve(np.full((2, 20, 20), 7.0), PSF, frame_axis=0), 7)


def test_the_noise_may_be_stated_for_all_or_for_each():
    assert gd.Deconvolver(PSF, frame_axis=0, noise_std=6).run(FRAMES).noise_std == pytest.approx(6 / 3**0.5)
    frames = gd.Deconvolver(PSF, frame_axis=0, noise_std=[6, 6, 12]).run(FRAMES).frames
    np.testing.assert_allclose([frame.weight for frame in frames], np.array([4, 4, 1]) / 9, rtol=1e-3)


def test_a_deviation_is_that_of_the_sum():
    _, together = gd.deconvolve(FRAMES, PSF, "wiener", frame_axis=0, uncertainty=True)
    draws = [
        FRAMES[:1] * 0 + burst([(0, 0)], 0)[0] + np.random.default_rng(n).normal(0, 6 / 3**0.5, TRUTH.shape)
        for n in range(6)
    ]
    scatter = np.std(gd.deconvolve(np.concatenate(draws), PSF, "wiener"), 0, ddof=1)
    assert together.mean() == pytest.approx(scatter.mean(), rel=0.2)


def test_containers_come_back_without_the_axis(expected):
    xarray = pytest.importorskip("xarray")
    labelled = xarray.DataArray(FRAMES, {"time": [1, 2, 3]}, ("time", "y", "x"), attrs={"units": "K"})
    result = gd.deconvolve(labelled.transpose("y", "time", "x"), PSF, frame_axis="time")
    assert (result.dims, result.attrs) == (("y", "x"), {"units": "K"})
    np.testing.assert_array_equal(result, expected)
    lazy = gd.deconvolve(labelled.chunk({"time": 1}).data, PSF, frame_axis=0)
    np.testing.assert_array_equal(lazy.compute(), expected)


def test_a_result_is_masked_where_every_frame_is():
    frames = np.ma.array(FRAMES, mask=False)
    frames[:, 5, 6] = frames[0, 50, 60] = np.ma.masked
    assert np.argwhere(gd.deconvolve(frames, PSF, frame_axis=0).mask).tolist() == [[5, 6]]


def test_a_tensor_comes_back_and_a_gradient_is_refused(expected):
    torch = pytest.importorskip("torch")
    torch.testing.assert_close(gd.deconvolve(torch.tensor(FRAMES), PSF, frame_axis=0), torch.tensor(expected))
    with pytest.raises(ValueError, match="no gradient reaches frames"):
        gd.deconvolve(torch.tensor(FRAMES, requires_grad=True), PSF, frame_axis=0)


def test_sky_coordinates_place_a_frame_that_is_upside_down():
    nddata = pytest.importorskip("astropy.nddata")
    from astropy.wcs import WCS

    def exposure(values, way):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
        wcs.wcs.crpix = 64.5, 64.5
        wcs.wcs.cdelt = -1e-4 * way, 1e-4 * way
        return nddata.CCDData(values[::way, ::way], unit="adu", wcs=wcs)

    psf = gd.psf.gaussian((1, 1.6), 11) + np.roll(gd.psf.gaussian(1.0, 11), 2, 0) / 2
    frames = np.random.default_rng(0).poisson([shot(sky(), psf / psf.sum(), (0, 2.5 * n)) for n in range(2)])
    psfs = gd.psf.Batch([psf, psf[::-1, ::-1]])
    result = gd.Deconvolver(psfs, frame_axis=0).run([exposure(frames[0], 1), exposure(frames[1], -1)])
    assert abs(result.frames[1].turn) == pytest.approx(180, abs=0.05)
    assert result.frames[1].shift == pytest.approx((0, -2.5), abs=0.05)
    assert result.image.unit == "adu"
    assert relative_error(result.image.data, gd.deconvolve(frames, psf, frame_axis=0)) < 0.1


def test_memory_does_not_grow_with_the_frames_and_the_disk_is_left_clean(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    frames, _ = burst([(0, 0)] * 24)
    few, many = (
        traced_peak(lambda n=n: gd.deconvolve(frames[:n], PSF, frame_axis=0, backend="numpy")) for n in (3, 24)
    )
    assert many - few < 0.5 * frames.nbytes
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (FRAMES, {"frame_axis": 3}, "not an axis"),
        (FRAMES[:0], {}, "no frames"),
        (FRAMES[0], {}, "leaves none for frame_axis"),
        (FRAMES, {"channel_axis": 0}, "both the axis 0"),
        (FRAMES, {"psf": gd.psf.Batch([PSF] * 2)}, "2 PSFs for 3 frames"),
        (FRAMES, {"mask": np.zeros((2, 96, 112))}, "does not fit 3 frames"),
        ([FRAMES[0], FRAMES[:2]], {}, "the same channels and axes"),
    ],
)
def test_a_wrong_call_is_refused(image, options, words):
    with pytest.raises(ValueError, match=words):
        gd.deconvolve(image, **{"psf": PSF, "frame_axis": 0} | options)
