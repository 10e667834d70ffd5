"""Fit the constants of the search for camera shake, and print them.

    python -m fitting.fit_shake PHOTOGRAPHS [--minutes N]

The search has thresholds and no gradient, so this is Spall's simultaneous perturbation: each step restores new shaken
crops under the constants moved one random way and the opposite way, and follows the better.
"""

import argparse
import time
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
from scipy import fft, ndimage, signal

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.estimation.tone import Encoding
from gpudeconv.model.psfs import trimmed
from gpudeconv.psf.blind.shake import CONSTANTS, LARGEST, Constants, find_shake
from gpudeconv.psf.blind.view import read_view
from gpudeconv.restoration.prepare import Block

from .observations import shake
from .scenes import log_uniform, photographs, pictures

_SIDE, _RIM, _PAIRS, _MOVE = 240, 20, 8, 0.35


def shaken(rng, scenes):
    """The busiest of a few crops as a camera recorded it, and as it was; and its tone curve."""
    scene, gamma = scenes[rng.integers(len(scenes))], rng.choice([1.0, 2.2])
    large = min(scene.shape) > 500 and rng.random() < 0.3
    side, length = (380, rng.uniform(25, 55)) if large else (_SIDE, rng.uniform(7, 25))
    psf = trimmed(shake(rng, 2, int(length) * 2 + 9 | 1, length))
    height, width = np.add(psf.shape, side - 1)
    corners = zip(*(rng.integers(0, n - own + 1, 3) for n, own in zip(scene.shape, (height, width))))
    crop = max((scene[y : y + height, x : x + width] for y, x in corners), key=lambda own: np.diff(own[::4, ::4]).std())
    light = (ndimage.gaussian_filter(crop, rng.uniform(0, 0.7)).clip(0) / 255) ** gamma
    if gamma > 1 and rng.random() < 0.5:  # lamps, and highlights that clip
        lamps = (rng.random(light.shape) < 1e-4) * rng.lognormal(5, 1, light.shape)
        light = light * log_uniform(rng, 0.3, 1.5) + ndimage.gaussian_filter(lamps, rng.uniform(0.7, 3))
    seen, truth = (255 * own.clip(0, 1) ** (1 / gamma) for own in (signal.fftconvolve(light, psf, "valid"), light))
    seen = (seen + rng.normal(0, log_uniform(rng, 0.5, 2.5), seen.shape)).round().clip(0, 255).astype(np.uint8)
    seen = imagecodecs.jpeg_decode(imagecodecs.jpeg_encode(seen, 92)) if rng.random() < 0.25 else seen
    return seen, truth[psf.shape[0] // 2 :, psf.shape[1] // 2 :][:side, :side], float(gamma)


def aligned_psnr(truth, restored):
    """Inside a rim, at the best bilinear shift in quarter pixels."""
    inner, seen = np.s_[_RIM:-_RIM, _RIM:-_RIM], np.pad(np.ones(np.subtract(truth.shape, 2 * _RIM)), _RIM)
    pairs = (seen, restored**2), (-2 * seen * truth, restored)
    errors = fft.irfft2(sum(fft.rfft2(a) * fft.rfft2(b).conj() for a, b in pairs), truth.shape)
    errors = np.roll(errors, (_RIM, _RIM), (0, 1))[: 2 * _RIM, : 2 * _RIM]
    best = np.array(np.unravel_index(errors.argmin(), errors.shape)) - _RIM - 1
    rows = np.array([(np.roll(restored, best + step, (0, 1)) - truth)[inner].ravel() for step in np.ndindex(3, 3)])
    mixes = np.array([[max(-shift, 0), 1 - abs(shift), max(shift, 0)] for shift in np.arange(-3, 4) / 4])
    mixes = np.kron(mixes, mixes)
    return 10 * np.log10(255**2 * rows.shape[1] / (mixes @ (rows @ rows.T) * mixes).sum(1).min())


def constants_of(logs):
    values = (float(f"{value:.2g}") for value in np.exp(logs))
    return Constants(*((next(values), next(values)) if np.ndim(own) else next(values) for own in CONSTANTS))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("--minutes", type=float, default=30)
    arguments, rng, backend = parser.parse_args(), np.random.default_rng(0), backend_class("numba")(np.float32)
    scenes = [
        np.float32(own)
        for own in photographs(pictures(arguments.photographs))
        if min(own.shape) > _SIDE + 60 and own.std() > 10
    ]
    logs, started = np.log(np.hstack(CONSTANTS)), time.monotonic()
    warnings.simplefilter("ignore")

    def score(logs, seen, truth, gamma):
        view = read_view(lambda _: Block(seen[None, None]), seen.shape, Encoding.of(seen.dtype), gamma, None)
        psf = find_shake(backend, view, (LARGEST,) * 2, constants_of(logs)).kernel
        return aligned_psnr(truth, gd.deconvolve(seen, psf, scene="natural", gamma=gamma).clip(0, 255))

    while (left := 1 - (time.monotonic() - started) / 60 / arguments.minutes) > 0:
        moves = _MOVE * rng.choice([-1, 1], (_PAIRS, len(logs)))
        gains = [score(logs + move, *(case := shaken(rng, scenes))) - score(logs - move, *case) for move in moves]
        logs = logs + (0.03 + 0.17 * left) * np.tanh(np.divide(gains, 1.5)) @ moves / _PAIRS**0.5
        print(constants_of(logs), flush=True)


if __name__ == "__main__":
    main()
