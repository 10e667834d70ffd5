"""Other tools at their best: float32, every thread, no clipping, and padded against ringing where they do not pad."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from scipy import fft

from gpudeconv.backends import backend_class
from gpudeconv.cli.throughput import NOISE
from gpudeconv.errors import BackendUnavailableError

MARGIN = 32


class Peer(NamedTuple):
    restore: Callable[[np.ndarray, np.ndarray, float], np.ndarray]
    settings: Sequence[float]
    iterates: bool = True  # if not, its setting costs no time, and only the best is drawn


def padded(restore):
    """With the edges continued, and faded across the seam where the two margins meet."""

    def run(image, psf, setting):
        wide = np.pad(image, MARGIN, "edge")
        fade = np.sin(np.linspace(0, np.pi / 2, 2 * MARGIN, dtype=np.float32))[:, None] ** 2
        for view in (wide, wide.T):
            bridge = view[-1] + (view[0] - view[-1]) * fade
            view[-MARGIN:], view[:MARGIN] = bridge[:MARGIN], bridge[MARGIN:]
        return restore(wide, psf, setting)[MARGIN:-MARGIN, MARGIN:-MARGIN]

    return run


def scikit_image_lucy(image, psf, iterations=30):
    from skimage.restoration import richardson_lucy

    with fft.set_workers(os.cpu_count()):
        return richardson_lucy(image.clip(1e-3), psf, iterations, clip=False)


def scikit_image_wiener(image, psf, balance):
    from skimage.restoration import wiener

    with fft.set_workers(os.cpu_count()):
        return wiener(image, psf, balance, clip=False)


def diplib(function, **fixed):
    def run(image, psf, setting):
        dip = pytest.importorskip("diplib")
        dip.SetNumberOfThreads(os.cpu_count())
        options = {name: setting if value is None else value for name, value in fixed.items()}
        return np.asarray(getattr(dip, function)(dip.Image(image), dip.Image(psf), **options, options=set()))

    return run


def bm3d_deblurring(image, psf, noise=NOISE):
    bm3d = pytest.importorskip("bm3d", reason="bm3d is for non-commercial use, so it is installed only by hand")
    with mock.patch.object(np, "trapz", np.trapezoid, create=True):  # bm4d still calls the old name
        return 255 * bm3d.bm3d_deblurring(image[..., None] / 255, noise / 255, psf).squeeze()


def cucim_lucy(image, psf, iterations):
    """From the host and back, as gpudeconv is timed. The download waits for the device."""
    try:
        cupy = backend_class("cupy").xp
    except BackendUnavailableError:
        pytest.skip("cuCIM needs a GPU")
    restoration = pytest.importorskip("cucim.skimage.restoration")
    return restoration.richardson_lucy(cupy.asarray(image).clip(1e-3), cupy.asarray(psf), iterations, clip=False).get()


STEPS, BALANCES = (5, 10, 30, 60), tuple(np.geomspace(1e-4, 0.1, 10))
PEERS = {
    "scikit-image Richardson-Lucy": Peer(padded(scikit_image_lucy), STEPS),
    "scikit-image Wiener": Peer(padded(scikit_image_wiener), BALANCES, iterates=False),
    "DIPlib Richardson-Lucy": Peer(padded(diplib("RichardsonLucy", nIterations=None)), STEPS),
    "DIPlib Wiener": Peer(padded(diplib("WienerDeconvolution", regularization=None)), BALANCES, iterates=False),
    "DIPlib FISTA": Peer(
        padded(diplib("FastIterativeShrinkageThresholding", regularization=None)), (0.03, 0.1, 0.3, 1), iterates=False
    ),
    "bm3d": Peer(padded(bm3d_deblurring), (NOISE,)),
    "cuCIM Richardson-Lucy": Peer(padded(cucim_lucy), STEPS),
}
