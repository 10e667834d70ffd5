"""Warm float32 timings on the `numba` backend: ``pytest bench``."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import count

import numpy as np
import pytest
import pywt
from PIL import Image
from scipy import signal

import gpudeconv as gd
from fitting.observations import shake
from gpudeconv.backends import backend_class
from gpudeconv.backends.terms import Rule, Shrinkage
from gpudeconv.model.psfs import trimmed
from gpudeconv.wavelets.frames import wavelet_frame

from .conftest import median_seconds, seconds_of
from .peers import bm3d_deblurring, scikit_image_lucy


def test_haar_shrinkage(timed, ratio, image):
    backend, frame = backend_class("numba")(np.float32), wavelet_frame(image.shape, "haar", 4, "undecimated")
    ours = timed(
        lambda: backend.shrink_wavelets(image[None], frame, Rule(Shrinkage.GARROTE, np.full((12, 1), 2.0))), 21
    )
    theirs = median_seconds(lambda: pywt.iswt2(pywt.swt2(image, "haar", 4, trim_approx=True), "haar"), 3)
    ratio("Haar shrinkage, times as fast as PyWavelets' transforms alone", theirs / ours, "100 or more")


@pytest.mark.parametrize(("method", "target"), [("em", 1.5), ("boa", 5)])
def test_one_iteration(timed, ratio, image, psf, fft_pair, method, target):
    """From the times at which a real run reports its progress."""
    ticks = []
    options = {"iterations": 16, "tol": 1e-9 if method == "em" else 0, "boundary": "periodic", "backend": "numba"}
    plan = gd.Deconvolver(psf, method, progress=lambda _: ticks.append(time.perf_counter()), **options)
    timed(lambda: plan.run(image), 2)
    each = np.diff(np.reshape(ticks, (-1, 17))[1:, :16]).mean()
    ratio(f"one {method} iteration, in FFT pairs", each / fft_pair(), f"{target} or less")


@pytest.mark.parametrize(
    ("method", "target"), [("forward", "15 or less"), ("cowpath", "25 or less"), ("wiener", "none")]
)
def test_a_whole_call(in_turn, ratio, image, psf, fft_pair, method, target):
    pairs = in_turn(lambda: gd.deconvolve(image, psf, method, backend="numba"), fft_pair)
    ratio(f"{method}, whole call, in FFT pairs", pairs, target)


@pytest.mark.parametrize(
    ("options", "target"),
    [({"method": "auto"}, 5), ({"method": "richardson_lucy", "iterations": 30, "tol": 0}, 2)],
    ids=str,
)
def test_against_scikit_image(in_turn, ratio, image, psf, options, target):
    share = in_turn(
        lambda: gd.deconvolve(image, psf, backend="numba", **options),
        lambda: seconds_of(scikit_image_lucy, image, psf),
        5,
    )
    what = f"{options['method']}, whole call, times as fast as scikit-image's 30 Richardson-Lucy iterations"
    ratio(what, 1 / share, f"{target} or more")


def test_against_bm3d(timed, ratio, image, psf):
    small = image[:512, :512].copy()
    theirs = median_seconds(lambda: bm3d_deblurring(small, psf), 1)
    ours = timed(lambda: gd.deconvolve(small, psf, noise_std=2, boundary="periodic", backend="numba"), 21)
    ratio("auto at 512², periodic, times as fast as bm3d", theirs / ours, "100 or more")


def test_the_whole_command(timed, ratio, image, tmp_path):
    def python(*arguments):
        subprocess.run([sys.executable, *arguments], cwd=tmp_path, check=True, capture_output=True)

    Image.fromarray(image[:512, :512].clip(0, 255).astype(np.uint8)).save(tmp_path / "in.png")
    outputs = (f"{number}.png" for number in count())  # a finished one would be skipped
    ours = timed(lambda: python("-m", "gpudeconv", "restore", "in.png", "--psf", "gaussian:1.6", "-o", next(outputs)))
    theirs = median_seconds(lambda: python("-c", "import numpy"), 9)
    ratio("the command on a 512² PNG, over Python importing NumPy", ours / theirs, "25 or less")


def test_the_first_run(in_turn, ratio, image, tmp_path):
    """With an empty cache of kernels, against a full one."""

    def restore(*flags, **environment):
        command = [sys.executable, "-m", "gpudeconv", "restore", "in.png", "--psf", "gaussian:1.6", "-o", next(outputs)]
        subprocess.run([*command, *flags], cwd=tmp_path, check=True, capture_output=True, env=os.environ | environment)

    Image.fromarray(image[:512, :512].clip(0, 255).astype(np.uint8)).save(tmp_path / "in.png")
    outputs = (f"{number}.png" for number in count())
    restore("--backend", "numba")
    times = in_turn(lambda: restore(NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=tmp_path)), lambda: seconds_of(restore), 5)
    ratio("the command's first run on a 512² PNG, over a later one", times, "2.5 or less")


def test_a_tensor(in_turn, ratio, image, psf):
    tensor = pytest.importorskip("torch").from_numpy(image)
    times = in_turn(lambda: gd.deconvolve(tensor, psf), lambda: seconds_of(gd.deconvolve, image, psf), 5)
    ratio("a tensor that needs no gradient, over an array", times, "1.3 or less")


@pytest.mark.parametrize(("side", "target"), [(128, 2.2), (32, 8)])
def test_a_batch_of_small_frames(in_turn, ratio, image, psf, side, target):
    large, count = image[:1024, :1024].copy(), 1024 // side
    frames = large.reshape(count, side, count, side).swapaxes(1, 2).reshape(-1, side, side)
    restore = partial(gd.deconvolve, psf=psf, backend="numba")
    restore(large)
    times = in_turn(lambda: restore(frames), lambda: seconds_of(restore, large))
    ratio(f"{len(frames)} frames of {side}², over one image of as many pixels", times, f"{target} or less")


@pytest.mark.parametrize(("count", "side"), [(8, 512), (16, 256), (32, 128)])
def test_a_psf_for_each_item(in_turn, ratio, count, side):
    """New PSFs in every round, so that nothing of them is cached."""
    rng = np.random.default_rng(0)
    scene = np.pad(pywt.data.camera().astype(np.float32), 8, "symmetric")[: side + 14, : side + 14]

    def seen_under(psfs):
        blurred = [signal.fftconvolve(scene, psf, "valid") for psf in psfs]
        return np.float32(rng.normal(blurred, 2))

    batches = [[gd.psf.gaussian(tuple(rng.uniform(1, 2, 2)), 15) for _ in range(count)] for _ in range(8)]
    cases = iter([(seen_under(psfs), gd.psf.Batch(psfs)) for psfs in batches])
    shared = gd.psf.gaussian(1.5, 15)
    alike = seen_under([shared] * count)
    restore = partial(gd.deconvolve, backend="numba")
    restore(alike, shared)
    times = in_turn(lambda: restore(*next(cases)), lambda: seconds_of(restore, alike, shared))
    ratio(f"{count} images of {side}² with a PSF each, over with one", times, "1.3 or less")


@pytest.mark.parametrize(("count", "side"), [(16, 256), (4, 2000)])
def test_frames_that_are_combined(in_turn, ratio, image, psf, count, side):
    rng = np.random.default_rng(0)
    places = rng.integers(0, 20, (count, 2))
    frames = np.float32(rng.normal([image[top : top + side, left : left + side] for top, left in places], 4))
    restore = partial(gd.deconvolve, frames, psf, backend="numba")
    restore()
    times = in_turn(lambda: restore(frame_axis=0), lambda: seconds_of(restore), 3)
    ratio(f"{count} frames of {side}² combined, over each restored alone", times)


def test_a_shake_without_its_psf(in_turn, ratio):
    psf = trimmed(shake(np.random.default_rng(0), 2, 41, 18))
    seen = signal.fftconvolve(pywt.data.camera().astype(np.float32), psf, "valid")[60:315, 130:385]
    seen = np.float32(seen + np.random.default_rng(0).normal(0, 1.5, seen.shape))
    restore = partial(gd.deconvolve, seen, backend="numba")
    times = in_turn(restore, lambda: median_seconds(lambda: restore(psf), 3))
    ratio("a 255² shaken photograph without its PSF, over with it", times, "25 or less")


def test_a_field(in_turn, ratio, image, psf):
    """The lens's blur doubles towards the corners."""
    stds = 1 + np.linspace(-1, 1, 7) ** 2
    psfs = [[gd.psf.gaussian((y, x), 17) for x in stds] for y in stds]
    field = gd.psf.Field(psfs, [np.linspace(0, n - 1, 7) for n in image.shape])
    restore = partial(gd.deconvolve, image, backend="numba")
    restore(psf)
    times = in_turn(lambda: restore(field), lambda: seconds_of(restore, psf), 5)
    ratio("a field of 7 x 7 PSFs, over one PSF", times, "5 or less")
