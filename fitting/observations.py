"""Random blurs, noise levels and PSF errors, applied to crops of the scenes. All odds and ranges were set by hand."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from gpudeconv.estimation.noise_shape import NoiseShape
from gpudeconv.methods.auto.schedule import NOISE_GRID as CROP

from .scenes import Random, log_uniform, random_crop, random_rotation

_PLAIN_NOISE = NoiseShape(growth=0, level=0, least=1, white=1, coloured=0, width=0, blocky=0, growing=0)
_REACH = {1: 1.3, 2: 1.0, 3: 0.6}  # by rank, a factor on the size of the widest PSFs


class Example(NamedTuple):
    """A periodic crop in units of its noise, and what is claimed of it."""

    truth: np.ndarray
    observed: np.ndarray
    transfer: np.ndarray
    contrast: float
    shape: NoiseShape
    log_variance: np.ndarray  # of each pixel's noise
    weights: np.ndarray  # of each pixel's error


class _PsfOdds(NamedTuple):
    """The chance of each kind of PSF or of one before it. The rest are shakes."""

    gaussian: float
    moffat: float
    disk: float
    box: float


_IN_PLANES = _PsfOdds(gaussian=0.28, moffat=0.5, disk=0.61, box=0.7)
_IN_STACKS = _PsfOdds(gaussian=0.28, moffat=0.75, disk=0.85, box=0.92)


def shake(rng: Random, rank: int, side: int, length: float) -> np.ndarray:
    """The PSF of a camera's path, `length` pixels across: a walk with inertia, at an uneven speed.

    It is drawn at three times the size. It has its origin in the middle, and is not normalised.
    """
    velocity = rng.normal(size=rank)
    jerkiness = rng.uniform(0, 0.25)
    velocity = velocity + np.cumsum(rng.normal(0, jerkiness, (300, rank)), 0)
    path = np.cumsum(velocity, 0)
    path = (path - path.mean(0)) * length / np.ptp(path, axis=0).max()
    places = np.round(3 * (path + side // 2) + 1).astype(int)
    fine = np.zeros((3 * side,) * rank)
    np.add.at(fine, tuple(places.T % (3 * side)), 1)
    fine = ndimage.gaussian_filter(fine, rng.uniform(0.7, 2.2))
    return fine.reshape([side, 3] * rank).sum(tuple(range(1, 2 * rank, 2)))


def random_psf(rng: Random, rank: int) -> np.ndarray:
    """A Gaussian, Moffat, disk, box or shake on the crop's grid, with its origin at index 0."""
    side = CROP[rank]
    reach = _REACH[rank]
    offsets = np.indices((side,) * rank) - side // 2
    is_squeezed = rng.random() < (0.7 if rank == 3 else 0.25)
    squeeze = np.exp(rng.normal(0, 0.3, rank)) if is_squeezed else np.ones(rank)
    rotation = random_rotation(rng, rank) if rank == 2 else np.eye(rank)
    radius = np.sqrt((np.tensordot(rotation * squeeze[:, None], offsets, 1) ** 2).sum(0))
    box_radius = abs(offsets).max(0)

    odds = _IN_STACKS if rank == 3 else _IN_PLANES
    kind = rng.random()
    if kind < odds.gaussian:
        psf = np.exp(-0.5 * (radius / log_uniform(rng, 0.3, 3.2 * reach)) ** 2)
    elif kind < odds.moffat:
        psf = (1 + (radius / log_uniform(rng, 0.6, 3 * reach)) ** 2) ** -rng.uniform(0.9, 3)
        psf *= box_radius <= rng.integers(5, 16)
    elif kind < odds.disk:
        psf = np.clip(rng.uniform(1, 7 * reach) + 0.5 - radius, 0, 1)
    elif kind < odds.box:
        psf = 1.0 * (box_radius <= rng.integers(1, int(6.5 * reach) + 1))
    else:
        psf = shake(rng, rank, side, rng.uniform(3, 24 * reach))
    return fft.ifftshift(psf / psf.sum())


def observe(rng: Random, scene: np.ndarray, psf: np.ndarray) -> Example:
    """A blurred crop under white, even noise. Its contrast and its noise are not quite those that are claimed."""
    contrast = _contrast(rng, psf.ndim)
    truth = _crop(rng, scene, psf.ndim) * contrast * rng.choice([-1, 1])
    spectrum = fft.rfftn(truth)
    transfer = fft.rfftn(psf)
    noise = rng.normal(size=truth.shape) * np.exp(rng.normal(0, 0.04))
    if rng.random() < 0.15:
        noise = _with_psf_error(rng, noise, spectrum, psf)
    observed = fft.irfftn(spectrum * transfer, truth.shape) + noise
    claimed = np.hypot(contrast * np.exp(rng.normal(-0.1, 0.25)), 1)
    return Example(truth, observed, transfer, claimed, _PLAIN_NOISE, np.zeros_like(truth), np.ones_like(truth))


def _contrast(rng: Random, rank: int) -> float:
    """The scene's deviation over the noise's: usually an ordinary one, and sometimes any."""
    if rng.random() < 0.15:
        return log_uniform(rng, 1, 3000)
    return log_uniform(rng, 4, 130) / (2 if rank == 3 else 1)


def _crop(rng: Random, scene: np.ndarray, rank: int) -> np.ndarray:
    """A part of a scene, in any orientation. A signal is a row."""
    scene = scene.transpose(rng.permutation(scene.ndim))
    scene = np.flip(scene, np.flatnonzero(rng.random(scene.ndim) < 0.5))
    if rank == 1:
        row = scene[rng.integers(len(scene))]
        return np.resize(np.roll(row, rng.integers(256)), CROP[1])
    return random_crop(rng, scene, (CROP[rank],) * rank)


def _with_psf_error(rng: Random, noise: np.ndarray, spectrum: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The noise, with a share of it replaced by what an error in the PSF does to a scene with this spectrum.

    The package's fit counts such an error as noise, by its power at 0.2 cycles a pixel.
    """
    envelope = ndimage.gaussian_filter(psf, 1.5, mode="wrap") ** 0.5
    error = fft.rfftn(envelope * rng.normal(size=psf.shape)) / np.sqrt((envelope**2).sum())
    frequencies = np.ix_(*map(fft.fftfreq, psf.shape[:-1]), fft.rfftfreq(psf.shape[-1]))
    radius = np.sqrt(sum(frequency**2 for frequency in frequencies))
    scene_power = np.mean(abs(spectrum[abs(radius - 0.2) < 0.03]) ** 2) / noise.size
    share = min(rng.uniform(0.3, 0.9), 0.03**2 * scene_power)
    error *= np.sqrt(share / (scene_power + 1e-9)) * np.minimum(radius / 0.1, 1)
    return np.sqrt(1 - share) * noise + fft.irfftn(spectrum * error, noise.shape)
