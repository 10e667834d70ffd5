"""Scenes with compact light as instruments record them: in noise, through PSFs that are not quite the stated ones.

All odds and ranges were set by hand.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.arrays.types import Shape
from gpudeconv.methods.auto.levels import psf_width

from .observations import random_psf
from .scenes import Random, dead_leaves, log_uniform, power_law_field, random_crop, scattered
from .skies import sky
from .specimens import phantom, specimen

# By rank
FRAME = {2: (112, 112), 3: (24, 48, 48)}
_MARGIN = {2: (14, 14), 3: (8, 12, 12)}  # of scene beyond each side of the frame
_SUBJECT_ODDS = {
    2: {"sky": 0.39, "specimen": 0.38, "phantom": 0.02, "photograph": 0.21},
    3: {"sky": 0.06, "specimen": 0.52, "phantom": 0.38, "photograph": 0.04},
}

_FLAWED_SHARE = {"sky": 0.5, "specimen": 0.5, "phantom": 0.1, "photograph": 0.25}  # whose PSF is not the stated one
_STACK_PSF_SHAPES = [(15, 33, 33), (23, 47, 47), (25, 63, 63), (31, 63, 63)]


class Case(NamedTuple):
    """A generated image, its truth, and what its user would say of it."""

    observed: np.ndarray
    psf: np.ndarray  # as it is stated
    truth: np.ndarray  # NaN where it is not to be had
    gain: float | None  # the option of that name
    scene: str | None  # likewise
    subject: str


class Recording(NamedTuple):
    """What a detector gives, and the truth in the same units."""

    observed: np.ndarray
    truth: np.ndarray
    gain: float | None = None  # if it would be stated


def case(seed: int, rank: int, photographs: list[np.ndarray]) -> Case:
    """The generated image with that seed. `photographs` are sharp and grey."""
    rng = np.random.default_rng([seed, rank])
    odds = _SUBJECT_ODDS[rank]
    subject = str(rng.choice(list(odds), p=list(odds.values())))
    psf = stack_psf(rng, subject) if rank == 3 else _plane_psf(rng, subject)
    scene = _scene(rng, rank, subject, photographs, psf_width(psf))
    true_psf = _flawed(rng, psf) if rng.random() < _FLAWED_SHARE[subject] else psf
    frame = tuple(slice(margin, -margin) for margin in _MARGIN[rank])
    blurred = signal.fftconvolve(scene, true_psf / true_psf.sum(), "same")[frame]

    if subject == "sky":
        recording = Recording(through_telescope(rng, blurred), scene[frame])
    else:
        recording = through_camera(rng, blurred, scene[frame], subject)
    if rng.random() < 0.06:
        recording = _clipped(rng, recording)
    named_scene = None
    if rng.random() < 0.25 and subject != "photograph":
        named_scene = "stars" if subject == "sky" else kind_of(recording.truth)
    observed = np.float32(recording.observed)
    return Case(observed, psf / psf.sum(), np.float32(recording.truth), recording.gain, named_scene, subject)


def kind_of(truth: np.ndarray) -> str:
    """The `scene` that a user would name for a specimen, by the share that would be lit if all were equally bright."""
    light = (truth - np.nanpercentile(truth, 20)).clip(1e-9)
    lit_share = np.nanmean(light) ** 2 / np.nanmean(light**2)
    if lit_share < 0.03:
        return "sparse"
    return "mixed" if lit_share < 0.2 else "dense"


# The scene


def _scene(rng: Random, rank: int, subject: str, photographs: list[np.ndarray], width: float) -> np.ndarray:
    """The sharp scene, over the frame and its margins. `width` is the PSF's deviation in pixels.

    Real things have a size, which finer pixels show as more of them. So skies and specimens are softened in step with
    the PSF, and a blend learns to claim no detail that the data cannot hold.
    """
    shape = tuple(side + 2 * margin for side, margin in zip(FRAME[rank], _MARGIN[rank]))
    if subject == "photograph":
        scene = _photograph(rng, shape, photographs)
    elif subject == "sky":
        scene = sky(rng, shape, least_star=0.2 * width)
    elif subject == "specimen":
        scene = specimen(rng, shape, softness=max(rng.uniform(-0.2, 1.3), rng.uniform(-0.1, 0.55) * width, 0))
    else:
        scene = phantom(rng, shape)
    alone_share = {"phantom": 0.7, "specimen": 0.1 * rank}.get(subject, 0)
    return _alone(rng, scene) if rng.random() < alone_share else scene


def _alone(rng: Random, scene: np.ndarray) -> np.ndarray:
    """Only the middle of a scene, on nothing, unless that holds next to none of its light."""
    axes = np.ogrid[tuple(slice(-1, 1, n * 1j) for n in scene.shape)]
    is_middle = sum(places**2 for places in axes) < log_uniform(rng, 0.04, 0.4)
    middle = scene * (ndimage.gaussian_filter(1.0 * is_middle, 0.7) + 1e-9)
    return middle if middle.max() > 0.1 * scene.max() else scene


def _photograph(rng: Random, shape: Shape, photographs: list[np.ndarray]) -> np.ndarray:
    """A part of a photograph, or dead leaves. Most are turned into light, and some have lamps."""
    if rng.random() < 0.85 and len(shape) == 2:
        picture = photographs[rng.integers(len(photographs))]
    else:
        picture = dead_leaves(rng, shape)
    picture = (picture - picture.min()) / np.ptp(picture)
    picture = random_crop(rng, picture, shape)
    gamma = rng.choice([1, 2.2, 2.2, 4])
    picture = picture.clip(0) ** gamma
    if rng.random() < 0.4:
        lamps = scattered(rng, shape, 1e-4, 2e-3) * rng.lognormal(0, 1, shape)
        picture += log_uniform(rng, 3, 300) * picture.mean() * ndimage.gaussian_filter(lamps, rng.uniform(0.4, 2))
    return picture + 1e-9


# The PSF. Its sides are odd, since SciPy puts the origin of an even one elsewhere.


def stack_psf(rng: Random, subject: str) -> np.ndarray:
    """A widefield or a confocal microscope's. A phantom is sampled so finely that most of its detail can come back."""
    is_fine = subject == "phantom"
    pixel = log_uniform(rng, 0.07, 0.2) if is_fine else log_uniform(rng, 0.04, 0.25)  # µm
    z_step = pixel * rng.uniform(0.7, 1.5 if is_fine else 3.0)
    shape = _STACK_PSF_SHAPES[rng.integers(len(_STACK_PSF_SHAPES))]
    aperture = rng.uniform(1.3 if is_fine else 1.0, 1.45)
    widefield = gd.psf.widefield(aperture, 0.5, pixel, z_step, shape, refractive_index=1.515)
    pinhole = rng.uniform(0, 0.15) / pixel  # its deviation in pixels
    if rng.random() < (0.1 if is_fine else 0.35):
        return ndimage.gaussian_filter(widefield, (0, pinhole, pinhole)) * widefield
    return widefield


def _plane_psf(rng: Random, subject: str) -> np.ndarray:
    """An Airy pattern or its square, a Moffat profile, or any of the natural prior's PSFs."""
    if rng.random() < (0.3 if subject == "photograph" else 0.8):
        width = log_uniform(rng, 1.2, 12)
        side = 33 if width < 7 else 49
        if rng.random() < (0.15 if subject == "sky" else 0.5):
            return gd.psf.airy(width, side) ** rng.choice([1, 1, 2])
        return gd.psf.moffat(width, log_uniform(rng, 1.5, 7), side)
    psf = np.fft.fftshift(random_psf(rng, 2)).clip(0)
    middle = slice(len(psf) // 2 - 15, len(psf) // 2 + 16)
    return psf[middle, middle]


def _flawed(rng: Random, psf: np.ndarray) -> np.ndarray:
    """The PSF with another width along each axis, mottled, and with other wings. Some are far off in width."""
    severity = log_uniform(rng, 0.2, 1.5)
    centre = np.array(psf.shape) // 2
    stretch = np.exp(0.08 * severity * (rng.normal() + 0.6 * rng.normal(size=psf.ndim)))
    if rng.random() < 0.35:  # the stated one is so many times too wide
        stretch *= log_uniform(rng, 0.8, 1.55)
    psf = ndimage.affine_transform(psf, stretch, centre * (1 - stretch)).clip(0)
    psf = psf * np.exp(0.1 * severity * power_law_field(rng, psf.shape, psf.ndim + 0.5))
    return psf ** np.exp(rng.normal(0, 0.05 * severity))


# The detector


def through_telescope(rng: Random, blurred: np.ndarray) -> np.ndarray:
    """A frame in deviations of the sky's noise. In some that grows with the light.

    None has warm pixels. Outliers are left out before a blend, which would learn from them to erase sharp stars.
    """
    shape = blurred.shape
    sky_photons = log_uniform(rng, 10, 3000) if rng.random() < 0.55 else np.inf
    deviation = np.sqrt(1 + abs(blurred) / np.sqrt(sky_photons))
    return blurred + deviation * _noise(rng, shape, is_coloured=rng.random() < 0.3)


def through_camera(rng: Random, blurred: np.ndarray, truth: np.ndarray, subject: str) -> Recording:
    """Photons on a background: with even noise, or counted, or counted with an offset and read noise."""
    shape = truth.shape
    peak = log_uniform(rng, 20, 20000) * (2 if subject == "phantom" else 1)
    background = log_uniform(rng, 0.1, 5)
    is_dim = subject != "photograph" and rng.random() < 0.12
    if is_dim:
        peak = log_uniform(rng, 0.3, 20)
        background = log_uniform(rng, 0.01, 0.5)
    scale = peak / blurred.max()
    if rng.random() < (0.1 if subject == "phantom" else 0.3):  # a bright one, with a slope
        background = peak * log_uniform(rng, 0.003, 0.3) * np.linspace(1, log_uniform(rng, 0.6, 1.6), shape[-1])
    blurred = scale * blurred.clip(0) + background
    truth = scale * truth + background

    if is_dim:
        return Recording(rng.poisson(blurred), truth, gain=rng.choice([1.0, None]))
    if rng.random() < (0.5 if subject == "photograph" else 0.1):
        noise = _noise(rng, shape, is_coloured=rng.random() < 0.15)
        return Recording(blurred + np.sqrt(blurred.mean()) * noise, truth)
    if rng.random() < 0.4:
        return Recording(rng.poisson(blurred), truth, gain=rng.choice([1.0, None]))
    offset = 100
    photons = rng.poisson(blurred)
    read_noise = rng.uniform(0, 4)
    return Recording(photons + rng.normal(offset, read_noise, shape), truth + offset)


def _noise(rng: Random, shape: Shape, is_coloured: bool) -> np.ndarray:
    """Gaussian noise of unit deviation."""
    noise = rng.normal(size=shape)
    width = rng.uniform(0.35, 0.8)
    if is_coloured:
        noise = ndimage.gaussian_filter(noise, width)
    return noise / noise.std()


def _clipped(rng: Random, recording: Recording) -> Recording:
    """With its brightest pixels clipped. The package takes those out before the blend, which so has no truth there."""
    observed = recording.observed
    ceiling = np.quantile(observed, 1 - log_uniform(rng, 1e-3, 1e-2))
    is_near_clipped = ndimage.maximum_filter(observed >= ceiling, 7)
    truth = np.where(is_near_clipped, np.nan, recording.truth)
    return recording._replace(observed=observed.clip(None, ceiling), truth=truth)
