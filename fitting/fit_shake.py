"""Fit the constants of the search for camera shake, and print them.

    python -m fitting.fit_shake PHOTOGRAPHS [--minutes N]

The search has thresholds and no gradient, so this is Spall's simultaneous perturbation: each step restores new shaken
crops under the constants moved one random way and the opposite way, and follows the better.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import fft, ndimage, signal

import gpudeconv as gd
from gpudeconv.backends import backend_class
from gpudeconv.estimation.tone import Encoding
from gpudeconv.model.psfs import trimmed
from gpudeconv.psf.blind.reading import read_view
from gpudeconv.psf.blind.recording import Recording
from gpudeconv.psf.blind.shake import LONGEST_PATH, find_shake
from gpudeconv.psf.blind.shake_constants import CONSTANTS, Constants, Schedule
from gpudeconv.restoration.prepare import Block

from .observations import shake
from .scenes import log_uniform, photographs, pictures

_WHITE = 255
_SIDE = 240  # pixels, of a usual crop
_LARGE_SIDE = 380  # pixels, of a crop under a long shake
_RIM = 20  # pixels that a score leaves out, which is also the furthest shift that it tries

# The steps of the fit, in the constants' logs. Set by hand.
_PAIRS = 8  # of opposite moves in a step
_MOVE = 0.35
_CLEAR_GAIN = 1.5  # dB: a larger difference within a pair counts for little more
_LAST_RATE = 0.03
_EXTRA_FIRST_RATE = 0.17  # which falls to 0 as the time runs out


class Shot(NamedTuple):
    """A shaken picture, in 8 bits."""

    recorded: np.ndarray
    truth: np.ndarray  # what it would be with no shake and no noise
    gamma: float  # of its tone curve


def shaken(rng, scenes):
    """A random crop of one of the scenes, as a shaken camera records it. The ranges were set by hand."""
    scene = scenes[rng.integers(len(scenes))]
    gamma = rng.choice([1.0, 2.2])
    if min(scene.shape) > 500 and rng.random() < 0.3:
        side = _LARGE_SIDE
        length = rng.uniform(25, 55)
    else:
        side = _SIDE
        length = rng.uniform(7, 25)
    psf = trimmed(shake(rng, 2, 2 * int(length) + 9, length))
    crop = busiest_crop(rng, scene, *np.add(psf.shape, side - 1))
    lens_deviation = rng.uniform(0, 0.7)
    light = (ndimage.gaussian_filter(crop, lens_deviation).clip(0) / _WHITE) ** gamma
    if gamma > 1 and rng.random() < 0.5:
        light = with_lamps(rng, light)

    def encoded(light):
        return _WHITE * light.clip(0, 1) ** (1 / gamma)

    recorded = encoded(signal.fftconvolve(light, psf, "valid"))
    noise = rng.normal(0, log_uniform(rng, 0.5, 2.5), recorded.shape)
    recorded = (recorded + noise).round().clip(0, _WHITE).astype(np.uint8)
    if rng.random() < 0.25:
        recorded = imagecodecs.jpeg_decode(imagecodecs.jpeg_encode(recorded, 92))
    top, left = np.array(psf.shape) // 2
    return Shot(recorded, encoded(light)[top : top + side, left : left + side], float(gamma))


def busiest_crop(rng, scene, height, width):
    """The one of three random crops that has the most detail."""
    tops = rng.integers(0, scene.shape[0] - height + 1, 3)
    lefts = rng.integers(0, scene.shape[1] - width + 1, 3)
    crops = [scene[top : top + height, left : left + width] for top, left in zip(tops, lefts)]
    return max(crops, key=lambda crop: np.diff(crop[::4, ::4]).std())


def with_lamps(rng, light):
    """The light under another exposure, at which its highlights may clip, with a lamp in about every 10,000 pixels."""
    lamps = (rng.random(light.shape) < 1e-4) * rng.lognormal(5, 1, light.shape)
    exposure = log_uniform(rng, 0.3, 1.5)
    return light * exposure + ndimage.gaussian_filter(lamps, rng.uniform(0.7, 3))


def best_whole_shift(truth, restored):
    """The roll, in whole pixels down and across, that brings a restoration nearest to the truth inside the rim."""
    inside = np.pad(np.ones(np.subtract(truth.shape, 2 * _RIM)), _RIM)

    def cross_power(first, second):
        return fft.rfft2(first) * fft.rfft2(second).conj()

    # The squared error at every shift, less the truth's energy, which is the same at all.
    errors = fft.irfft2(cross_power(inside, restored**2) + cross_power(-2 * inside * truth, restored), truth.shape)
    errors = np.roll(errors, (_RIM, _RIM), (0, 1))[: 2 * _RIM, : 2 * _RIM]
    return np.array(np.unravel_index(errors.argmin(), errors.shape)) - _RIM


def aligned_psnr(truth, restored):
    """The PSNR in dB inside the rim, at the best bilinear shift in quarter pixels."""
    inner = np.s_[_RIM:-_RIM, _RIM:-_RIM]
    best = best_whole_shift(truth, restored)
    # The error at a shift between pixels is a mix of those at the nine whole shifts round the best.
    errors = np.array(
        [(np.roll(restored, best - 1 + step, (0, 1)) - truth)[inner].ravel() for step in np.ndindex(3, 3)]
    )
    along_axis = np.array([[max(-shift, 0), 1 - abs(shift), max(shift, 0)] for shift in np.arange(-3, 4) / 4])
    mixes = np.kron(along_axis, along_axis)
    squared_errors = (mixes @ (errors @ errors.T) * mixes).sum(1)
    return 10 * np.log10(_WHITE**2 * errors.shape[1] / squared_errors.min())


def constants_of(logs):
    """The constants with these logs, to two digits. A `Schedule` takes two of them."""
    values = (float(f"{value:.2g}") for value in np.exp(logs))
    fields = []
    for default in CONSTANTS:
        fields.append(Schedule(next(values), next(values)) if isinstance(default, Schedule) else next(values))
    return Constants(*fields)


def score(backend, constants, shot):
    """The PSNR of a shot that is restored with the kernel which those constants find."""
    recorded = shot.recorded
    view = read_view(
        backend, lambda _: Block(recorded[None, None]), recorded.shape, Encoding.of(recorded.dtype), shot.gamma, None
    )
    psf = find_shake(Recording(backend), view, (LONGEST_PATH, LONGEST_PATH), constants).kernel
    restored = gd.deconvolve(recorded, psf, scene="natural", gamma=shot.gamma)
    return aligned_psnr(shot.truth, restored.clip(0, _WHITE))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("--minutes", type=float, default=30)
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    backend = backend_class("numba")(np.float32)
    scenes = [
        np.float32(photograph)
        for photograph in photographs(pictures(arguments.photographs))
        if min(photograph.shape) > _SIDE + 60 and photograph.std() > 10  # with room for a shake, and not flat
    ]
    warnings.simplefilter("ignore")

    logs = np.log(np.hstack(CONSTANTS))
    started = time.monotonic()
    while (share_left := 1 - (time.monotonic() - started) / 60 / arguments.minutes) > 0:
        moves = _MOVE * rng.choice([-1, 1], (_PAIRS, len(logs)))
        gains = []
        for move in moves:
            shot = shaken(rng, scenes)
            ahead = score(backend, constants_of(logs + move), shot)
            behind = score(backend, constants_of(logs - move), shot)
            gains.append(ahead - behind)
        rate = _LAST_RATE + _EXTRA_FIRST_RATE * share_left
        logs = logs + rate * np.tanh(np.divide(gains, _CLEAR_GAIN)) @ moves / _PAIRS**0.5
        print(constants_of(logs), flush=True)


if __name__ == "__main__":
    main()
