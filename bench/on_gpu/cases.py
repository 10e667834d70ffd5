"""What is restored. It is all made from PyWavelets' aerial photograph, so nothing has to be fetched."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from gpudeconv.arrays.types import Shape
from gpudeconv.cli.batch_throughput import frames_of
from gpudeconv.cli.throughput import aerial_case

from .workbench import Workbench

_UNSCORED = 1 / 32  # of each side, at each border, where the peers ring
_SHAKE_SIDE = 25
_TINTS = 1.0, 0.92, 0.8


class Case(NamedTuple):
    observed: np.ndarray
    psf: np.ndarray
    truth: np.ndarray  # of one plane


def large_photograph(bench: Workbench) -> Case:
    """In float32, and positive, as Richardson-Lucy needs."""
    observed, psf, truth = aerial_case(bench.size((4096, 4096), (32, 32)))
    return Case(observed.clip(1), psf, truth)


def frames(bench: Workbench, count: int) -> Case:
    """In 16 bits, each with noise of its own."""
    observed, psf, truth = aerial_case(bench.size((1024, 1024), (16, 16)))
    return Case(frames_of(observed, bench.size(count, 2)), psf, 100 * truth + 50)


def shaken_picture(shape: Shape) -> Case:
    """In colour and 8 bits, under a curved track of the camera. The truth is that of the first channel."""
    side = min(_SHAKE_SIDE, min(shape) // 8 * 2 + 1)
    time = np.linspace(-1, 1, 1000)
    track = np.array([0.55 * np.sin(2.6 * time + 0.6), 0.8 * time])
    track -= track.mean(1, keepdims=True)
    psf = ndimage.gaussian_filter(np.histogram2d(*track, bins=side, range=[(-1, 1)] * 2)[0], 0.5)
    psf = np.float32(psf / psf.sum())
    scene = aerial_case(shape)[2]
    blurred = signal.fftconvolve(np.pad(scene, side // 2, "reflect"), psf, "valid")
    noise = np.random.default_rng(0).standard_normal((*shape, 3), np.float32)
    picture = blurred[..., None] * np.float32(_TINTS) + noise
    return Case(picture.round().clip(0, 255).astype(np.uint8), psf, scene)


def improvement(truth: np.ndarray, observed: np.ndarray, restored: np.ndarray) -> float:
    """In decibels of SNR, of one plane, away from its borders."""
    inner = tuple(slice(int(_UNSCORED * n), n - int(_UNSCORED * n)) for n in truth.shape)
    before, after = (np.mean((np.float64(image) - truth)[inner] ** 2) for image in (observed, restored))
    return float(10 * np.log10(before / after))
