"""Frames of skies, and frames with clipping, collars or copies, are still better together."""

import numpy as np
import pytest
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.errors import ModelWarning

from ..scenes import isnr
from .bursts import PSF, burst, photograph, shot

SKY_LEVEL = 100


def stars(count, decades, seed=0):
    rng = np.random.default_rng(seed)
    points = np.zeros((176, 176))
    points.flat[rng.integers(0, points.size, count)] = 10 ** rng.uniform(*decades, count)
    return points


def exposed(points, psf, step=0, time=1.0):
    blurred = ndimage.shift(signal.fftconvolve(points, psf, "same"), (1.3 * step, -2.2 * step), order=5)
    rng = np.random.default_rng([step, int(1e6 * psf.max()), int(100 * time)])
    return rng.poisson(time * (blurred[24:-24, 24:-24].clip(0) + SKY_LEVEL)).astype(np.float32)


def gain_on_stars(points, alone, together, stretch=np.asarray):
    truth = points[24:-24, 24:-24] + SKY_LEVEL
    return isnr(*(stretch(ndimage.gaussian_filter(image - SKY_LEVEL, 1.0)) for image in (truth, alone, together)))


def faint(image):
    return np.arcsinh(image / 10)


@pytest.mark.parametrize("field", ["one star", "crowded"])
def test_skies_are_aligned(field):
    points = stars(600, (4, 5.5))
    if field == "one star":
        points = 5e3 * (points == points[60:110, 60:110].max())
    psf = gd.psf.moffat(4)
    result = gd.Deconvolver(psf, frame_axis=0).run([exposed(points, psf, step) for step in range(3)])
    np.testing.assert_allclose([frame.shift for frame in result.frames], np.outer(range(3), (1.3, -2.2)), atol=0.25)
    assert not any(frame.turn for frame in result.frames)


def test_soft_frames_do_not_widen_the_stars_of_a_sharp_one():
    points = stars(50, (2, 4.5))
    psfs = [gd.psf.moffat(width) for width in (2.5, 4, 6)]
    frames = [exposed(points, psf) for psf in psfs]
    alone = gd.deconvolve(frames[0], psfs[0])
    together = gd.deconvolve(frames, psfs, frame_axis=0)
    assert gain_on_stars(points, alone, together) > -1
    assert gain_on_stars(points, alone, together, faint) > 0.3


def test_saturated_stars_do_not_ripple_along_their_rows():
    points = stars(50, (2, 6.5))
    points[150, 149] = 3e6
    psf = gd.psf.moffat(3)
    frames = [exposed(points, psf, step).clip(0, 20000) for step in range(4)]
    assert gain_on_stars(points, gd.deconvolve(frames[0], psf), gd.deconvolve(frames, psf, frame_axis=0), faint) > -1


def test_a_short_exposure_stands_in_for_what_a_long_one_saturated():
    points = stars(50, (2, 6.5))
    psf = gd.psf.moffat(3)
    frames = [exposed(points, psf, time=time).clip(0, 20000) for time in (1, 0.05)]
    assert gain_on_stars(points, gd.deconvolve(frames[0], psf), gd.deconvolve(frames, psf, frame_axis=0)) > 10


def test_highlights_of_a_sharp_frame_are_not_dimmed_by_blurred_ones():
    whole = photograph() * 1.2
    psfs = [np.ones((1, 1)), gd.psf.motion(11, 20), gd.psf.motion(11, 110)]
    frames = [shot(whole, psf, std=2, seed=seed).clip(0, 255) for seed, psf in enumerate(psfs)]
    is_white = frames[0] == 255
    assert is_white.sum() > 50
    assert np.quantile(gd.deconvolve(frames, psfs, frame_axis=0)[is_white], 0.05) > 245


def test_a_collar_that_all_frames_share_is_handed_back():
    frames, truth = burst([(0, 0)] * 3)
    rows, columns = np.indices(truth.shape)
    in_collar = rows < 30 - 0.4 * columns
    frames = np.where(in_collar, 0, frames + 1000)
    together = gd.deconvolve(frames, PSF, frame_axis=0)
    assert not together[in_collar].any()
    seen = ~in_collar
    assert isnr(truth[seen] + 1000, gd.deconvolve(frames[0], PSF)[seen], together[seen]) > 0.8


def test_copies_of_a_frame_count_once():
    [frame], truth = burst([(0, 0)])
    alone = gd.deconvolve(frame, PSF, noise_std=6)
    assert isnr(truth, alone, gd.deconvolve([frame] * 6, PSF, frame_axis=0, noise_std=6)) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("shape", [(128, 128), (110, 140)], ids=str)
def test_the_result_keeps_the_grid_of_a_first_frame_that_is_left_out(shape):
    nddata = pytest.importorskip("astropy.nddata")
    from astropy.wcs import WCS

    def placed(values, step):
        axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4}
        return nddata.CCDData(
            values, unit="adu", wcs=WCS(axes | {"CRPIX1": 60 - 2.2 * step, "CRPIX2": 60 + 1.3 * step})
        )

    points = stars(50, (2, 4))
    points[84, 94] = 1e5
    cloud = np.random.default_rng(0).normal(SKY_LEVEL, 10, shape).astype(np.float32)
    frames = [placed(cloud, 0), *(placed(exposed(points, PSF, step), step) for step in (5, 6, 8))]
    with pytest.warns(ModelWarning, match="frame 0 was left out"):
        together = gd.deconvolve(frames, PSF, frame_axis=0).data
    assert together.shape == shape
    assert np.unravel_index(np.nanargmax(together), shape) == (60, 70)
    assert np.isnan(together[:, :8]).all()


def test_the_brightest_stars_are_about_as_sharp_as_in_one_frame():
    points = stars(50, (2, 6.5))
    psf = gd.psf.moffat(3)
    frames = [exposed(points, psf, time=1 + number / 100) for number in range(8)]
    assert gain_on_stars(points, gd.deconvolve(frames[0], psf), gd.deconvolve(frames, psf, frame_axis=0)) > -1.5


def test_a_longer_exposure_does_not_widen_the_brightest_stars():
    points = stars(50, (2, 6.5), seed=1)
    psf = gd.psf.moffat(3)
    short, long = (gd.deconvolve(exposed(points, psf, time=time) / time, psf) for time in (1, 8))
    assert gain_on_stars(points, short, long) > 0
