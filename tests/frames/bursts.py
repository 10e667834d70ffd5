"""Frames of one scene, made with SciPy alone."""

import numpy as np
from scipy import ndimage, signal

import gpudeconv as gd

from ..scenes import scene

PSF = gd.psf.gaussian(1.3)
RIM = 24


def shot(whole, psf=None, shift=0.0, turn=0.0, std=0.0, seed=0, rim=RIM):
    """What a camera sees of the middle of a scene that was turned and then moved."""
    if turn:
        whole = ndimage.rotate(whole, turn, reshape=False, order=5, mode="reflect")
    if psf is not None:
        whole = signal.fftconvolve(whole, psf, "same")
    moved = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(whole), shift)).real[(slice(rim, -rim),) * whole.ndim]
    return (moved + std * np.random.default_rng(seed).normal(size=moved.shape)).astype(np.float32)


def photograph(height=96, width=112):
    return scene((height + 2 * RIM, width + 2 * RIM))


def burst(shifts, std=6.0, psf=PSF, whole=None):
    whole = photograph() if whole is None else whole
    frames = [shot(whole, psf, shift, std=std, seed=seed) for seed, shift in enumerate(shifts)]
    return np.array(frames), shot(whole)


def sky(side=128):
    rng = np.random.default_rng(3)
    points = np.zeros((side + 2 * RIM,) * 2)
    points.flat[rng.integers(0, points.size, 90)] = 400 * (1 + rng.pareto(1.2, 90).clip(0, 100))
    return ndimage.gaussian_filter(points, 0.6) + 100
