"""Images whose blur a search must find: even or uneven, or none at all. All odds and ranges were set by hand."""

from typing import NamedTuple

import imagecodecs
import numpy as np
import skimage.data
from scipy import ndimage, signal

import gpudeconv as gd
from gpudeconv.estimation.tone import Encoding, Prior
from gpudeconv.methods.auto.levels import psf_width
from gpudeconv.model.psfs import normalised, offsets, trimmed
from gpudeconv.psf.blind.free_kernel import centred

from . import artwork, exposures
from .cameras import SRGB, demosaiced
from .observations import shake
from .scenes import Random, dead_leaves, log_uniform, power_law_field, random_crop, scattered
from .skies import sky
from .specimens import specimen

_SUBJECT_ODDS = {
    "photograph": 0.53,
    "print": 0.11,
    "noise": 0.005,
    "specimen": 0.165,
    "bodies": 0.06,
    "sky": 0.08,
    "stack": 0.05,
}
_LAYOUT_ODDS = {"even": 0.42, "sharp": 0.08, "layers": 0.28, "graded": 0.22}
_WHITE = 255


class _Size(NamedTuple):
    """A picture's side, its odds, and the least and the most length of its blur. All lengths are in pixels."""

    side: int
    odds: float
    lengths: tuple[float, float]


_SIZES = _Size(192, 0.73, (3.5, 26)), _Size(320, 0.2, (12, 55)), _Size(512, 0.07, (35, 125))


class Shot(NamedTuple):
    """A generated image, and what it should become."""

    recorded: np.ndarray  # channels first
    truth: np.ndarray  # in grey; where nothing was blurred, as it was recorded
    floor: np.ndarray | float  # a squared error that counts as none
    encoding: Encoding
    psfs: list[np.ndarray]  # that blurred some part of it
    subject: str


def sample_photographs() -> list[np.ndarray]:
    """scikit-image's public-domain and CC0 photographs that nothing is scored or tested on, as colour planes."""
    names = "astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry", "brick", "grass", "gravel"
    images = [np.atleast_3d(getattr(skimage.data, name)()) for name in names]
    return [np.broadcast_to(np.moveaxis(image, -1, 0), (3, *image.shape[:2])) for image in images]


def shot(rng: Random, pictures: list[np.ndarray]) -> Shot:
    """A random image. `pictures` are sharp, in 8-bit colour planes."""
    subject = _drawn(rng, _SUBJECT_ODDS)
    if subject in ("photograph", "print", "noise"):
        return _camera_shot(rng, subject, pictures)
    return _stack(rng) if subject == "stack" else _instrument_shot(rng, subject)


def _drawn(rng: Random, odds: dict[str, float]) -> str:
    return str(rng.choice(list(odds), p=list(odds.values())))


# Cameras


def camera_psf(rng: Random, length: float) -> np.ndarray:
    """A shake, a steady motion, a disk or a lens's softness that is about so many pixels across."""
    kind = rng.random()
    if kind < 0.45:
        return centred(trimmed(shake(rng, 2, 2 * int(length) + 9, length)))
    if kind < 0.57:
        return ndimage.gaussian_filter(np.pad(gd.psf.motion(length, rng.uniform(0, 180)), 2), rng.uniform(0, 0.6))
    if kind < 0.8 or length > 30:
        return ndimage.gaussian_filter(np.pad(gd.psf.disk(length / 2), 2), rng.choice([0, rng.uniform(0, 1)]))
    deviation = 0.5 + length / 7
    round_psf = gd.psf.gaussian(deviation) if kind < 0.94 else gd.psf.moffat(2 * deviation, 3, 2 * int(length) + 9)
    stretch = rng.choice([0, 0.1, 0.4]) * rng.normal()
    return warped(round_psf, np.exp([stretch, -stretch]), 0, rng.uniform(0, np.pi))


def warped(psf: np.ndarray, factors: np.ndarray | float, turn: float = 0, slant: float = 0) -> np.ndarray:
    """A planar PSF that is stretched along two axes at a `slant`, and turned. Angles are in radians."""

    def rotation(angle: float) -> np.ndarray:
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    fine = 3  # samples along each side of a pixel
    factors = np.broadcast_to(factors, 2)
    matrix = rotation(slant + turn) @ np.diag(1 / factors) @ rotation(-slant) / fine
    side = int(1.2 * max(psf.shape) * factors.max() + 2) | 1
    offset = np.array(psf.shape) // 2 - matrix @ np.full(2, fine * side // 2)
    sampled = ndimage.affine_transform(psf, matrix, offset, (fine * side,) * 2, mode="grid-constant").clip(0)
    binned = sampled.reshape(side, fine, side, fine).sum((1, 3)) if factors.min() < 0.7 else sampled[1::3, 1::3]
    return trimmed(binned * (binned > 1e-4 * binned.max()))


def _camera_shot(rng: Random, subject: str, pictures: list[np.ndarray]) -> Shot:
    size = _SIZES[rng.choice(len(_SIZES), p=[size.odds for size in _SIZES])]
    length = log_uniform(rng, *size.lengths)
    margin = int(length) + 4
    side = size.side + 2 * margin
    in_light = rng.random() < 0.6
    has_lamps = in_light and subject == "photograph" and rng.random() < 0.25

    def scene() -> np.ndarray:
        values = _sharp_values(rng, subject, side, pictures)
        light = SRGB.light(np, values) if in_light else values
        return _with_lamps(rng, light) if has_lamps else light

    layout = _drawn(rng, _LAYOUT_ODDS)
    if subject == "noise" or (subject == "print" and rng.random() < 0.2):
        layout = "sharp"
    elif subject == "print" and rng.random() < 0.8:
        layout = "even"
    exposure = _exposure(rng, layout, scene, length)

    frame = np.s_[..., margin:-margin, margin:-margin]
    recorded = _recorded(rng, exposure.blurred[frame], in_light)
    grey = recorded.mean(0)
    sharp_share = np.broadcast_to(exposure.sharp_share, (side, side))[frame]
    noise = grey - _encoded(exposure.blurred[frame], in_light).mean(0)
    truth = _encoded(exposure.sharp[frame], in_light).mean(0) + sharp_share * noise
    floor = sharp_share * noise.var() + 0.1
    if not in_light and rng.random() < 0.4:
        return Shot(np.float32(recorded), truth, floor, Encoding(), exposure.psfs, subject)
    prior = Prior.CAMERA if in_light and rng.random() < 0.6 else Prior.PICTURE
    return Shot(recorded, truth, floor, Encoding.of(recorded.dtype, prior), exposure.psfs, subject)


def _sharp_values(rng: Random, subject: str, side: int, pictures: list[np.ndarray]) -> np.ndarray:
    """One or three square planes, from 0 to white."""
    if subject == "noise":
        return np.float32(128 + log_uniform(rng, 2, 40) * power_law_field(rng, (side, side), 0))[None]
    if subject == "print":
        return np.float32(_WHITE * artwork.printed(rng, side))[None]
    if rng.random() < 0.1 and side < 300:
        leaves = dead_leaves(rng, (side, side))
        return np.float32(128 + rng.uniform(25, 60) * (leaves - leaves.mean()) / leaves.std()).clip(0, _WHITE)[None]
    areas = np.array([min(picture[0].size, 4 * side**2) ** 2 for picture in pictures], float)
    picture = np.rot90(pictures[rng.choice(len(pictures), p=areas / areas.sum())], rng.integers(4), (1, 2))
    picture = np.pad(picture, [(0, 0), *((0, max(side - length, 0)) for length in picture.shape[1:])], "reflect")
    crops = [random_crop(rng, picture, (3, side, side)) for _ in range(rng.integers(1, 5))]
    crop = np.float32(max(crops, key=lambda crop: abs(np.diff(crop[1, ::3, ::3])).mean()))
    crop = crop * log_uniform(rng, 0.6, 1.2)
    softness = rng.choice([0, rng.uniform(0, 0.7)])
    crop = crop if rng.random() < 0.4 else crop.mean(0, keepdims=True)
    return ndimage.gaussian_filter(crop, (0, softness, softness))


def _with_lamps(rng: Random, light: np.ndarray) -> np.ndarray:
    lamps = scattered(rng, light.shape[1:], 5e-5, 6e-4) * rng.lognormal(rng.uniform(2, 5), 1, light.shape[1:])
    return light * log_uniform(rng, 0.1, 1) + _WHITE * ndimage.gaussian_filter(lamps, log_uniform(rng, 0.5, 2.5))


class _Exposure(NamedTuple):
    sharp: np.ndarray
    blurred: np.ndarray
    sharp_share: np.ndarray | float  # of each pixel's light, that was not blurred
    psfs: list[np.ndarray]


def _blurred(planes: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return signal.fftconvolve(np.float32(planes), np.float32(normalised(psf))[None], "same", (1, 2))


def _exposure(rng: Random, layout: str, scene, length: float) -> _Exposure:
    """A scene under one blur or none, or in two layers, or under a blur that changes from place to place."""
    sharp = scene()
    shape = sharp.shape[1:]
    psf = camera_psf(rng, length)
    if layout == "sharp":
        return _Exposure(sharp, sharp, 1.0, [])
    if layout == "even" and rng.random() < 0.65:
        return _Exposure(sharp, _blurred(sharp, psf), 0.0, [psf])
    if layout == "layers":
        return _two_layers(rng, sharp, scene() if rng.random() < 0.6 else sharp, psf, length)

    # Even a shake that is meant to be even has some roll.
    unevenness = rng.uniform(0.02, 0.15) if layout == "even" else rng.uniform(0.3, 1)
    turn = rng.choice([0, 1]) * rng.normal()
    if rng.random() < 0.6:
        depth = np.tensordot(rng.normal(size=2), np.indices(shape), 1)
    else:
        depth = power_law_field(rng, shape, 6)
    places = np.linspace(-1, 1, 5)
    depth = (2 * (depth - depth.mean()) / 3 / depth.std()).clip(-1, 1)
    factors = (1 + unevenness * 1.4 * places).clip(0) / (1 + unevenness / 2)
    shares = [np.interp(depth, places, at_place) for at_place in np.eye(len(places))]
    blurred = np.zeros(sharp.shape)
    sharp_share = np.zeros(shape)
    psfs = []
    for place, factor, share in zip(places, factors, shares):
        if factor * length < 1.5:
            blurred += share * sharp
            sharp_share += share
        else:
            psfs.append(warped(psf, factor, unevenness * turn * place))
            blurred += share * _blurred(sharp, psfs[-1])
    return _Exposure(sharp, blurred, sharp_share, psfs)


def _two_layers(rng: Random, back: np.ndarray, front: np.ndarray, psf: np.ndarray, length: float) -> _Exposure:
    """A subject before a ground. One has the PSF, and the other is sharp or has another."""
    shape = back.shape[1:]
    if rng.random() < 0.5:
        height = power_law_field(rng, shape, rng.uniform(3.5, 6))
    else:
        centre = rng.uniform(0.3, 0.7, 2) * shape
        height = -np.hypot(*(np.indices(shape).T - centre).T * rng.uniform(0.5, 1, (2, 1, 1)))
    opacity = ndimage.gaussian_filter(1.0 * (height > np.quantile(height, 1 - log_uniform(rng, 0.025, 0.6))), 0.6)[None]
    other = None if rng.random() < 0.55 else camera_psf(rng, max(length * rng.uniform(0.2, 1), 3))
    behind, before = (psf, other) if rng.random() < 0.65 else (other, psf)

    def through(planes: np.ndarray, psf: np.ndarray | None) -> np.ndarray:
        return planes if psf is None else _blurred(planes, psf)

    cover = through(opacity, before)
    blurred = through(opacity * front, before) + (1 - cover) * through(back, behind)
    sharp_share = cover[0] * (before is None) + (1 - cover[0]) * (behind is None)
    psfs = [psf] if other is None else [psf, other]
    return _Exposure(opacity * front + (1 - opacity) * back, blurred, sharp_share.clip(0, 1), psfs)


def _encoded(light: np.ndarray, in_light: bool) -> np.ndarray:
    light = light.clip(0, _WHITE)
    return SRGB.encoded(np, light) if in_light else light


def _recorded(rng: Random, light: np.ndarray, in_light: bool) -> np.ndarray:
    """In 8 bits, with noise, and perhaps demosaiced or compressed."""
    noise = rng.normal(size=light.shape)
    if rng.random() < 0.15:
        noise = 2 * ndimage.gaussian_filter(noise, (0, 0.7, 0.7))
    if in_light or rng.random() < 0.3:
        photons_per_level = log_uniform(rng, 800, 100_000) / _WHITE
        noise *= np.sqrt(light.clip(0) * photons_per_level + rng.uniform(1, 6) ** 2) / photons_per_level
    else:
        noise *= log_uniform(rng, 0.3, 5)
    noisy = demosaiced(light + noise, rng) if len(light) == 3 and rng.random() < 0.25 else light + noise
    values = np.uint8(_encoded(noisy, in_light).round())
    if rng.random() < 0.42:
        pixels = np.ascontiguousarray(np.moveaxis(values, 0, -1).squeeze())
        decoded = imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(pixels, level=int(rng.integers(70, 97))))
        values = np.moveaxis(np.atleast_3d(decoded), -1, 0)
    return values


# Instruments


def _instrument_shot(rng: Random, subject: str) -> Shot:
    psf = _optics(rng, subject)
    width = psf_width(psf)
    side = rng.choice([32, 48, 48, 128, 128, 192]) if subject == "sky" else 192 if width > 3.5 else 128
    margin = 16
    shape = (side + 2 * margin,) * 2
    if subject == "sky":
        scene = sky(rng, shape, least_star=rng.uniform(0, 0.25) * min(width, 3))
    elif subject == "bodies":
        scene = artwork.round_bodies(rng, shape[0])
    else:
        scene = specimen(rng, shape, softness=max(rng.uniform(-0.2, 1.3), rng.uniform(-0.1, 0.7) * width, 0))
    frame = np.s_[margin:-margin, margin:-margin]
    blurred = signal.fftconvolve(scene, psf, "same")[frame]
    if subject == "sky":
        recording = exposures.Recording(exposures.through_telescope(rng, blurred), scene[frame])
    else:
        recording = exposures.through_camera(rng, blurred, scene[frame], subject)
    observed, truth = _with_defects(rng, recording) if rng.random() < 0.3 else (recording.observed, recording.truth)
    return Shot(np.float32(observed)[None], truth, 1e-3, Encoding(), [psf], subject)


def _with_defects(rng: Random, recording: exposures.Recording) -> tuple[np.ndarray, np.ndarray]:
    """The frame with hot pixels, and perhaps with its brightest sources saturated; and its truth."""
    observed = recording.observed
    height = np.ptp(observed) * log_uniform(rng, 0.02, 0.5)
    observed = observed + height * scattered(rng, observed.shape, 1e-4, 1e-3)
    if rng.random() < 0.5:
        observed = observed.clip(None, np.quantile(observed, 1 - log_uniform(rng, 5e-4, 3e-3)))
    return observed, recording.truth


def _optics(rng: Random, subject: str) -> np.ndarray:
    """Mostly a smooth peak. A telescope's may be a ring or a trail, or have a wide halo."""
    width = log_uniform(rng, 1.8, {"specimen": 15, "sky": 9, "bodies": 7}[subject])
    kind = rng.random()
    if subject == "sky" and kind < 0.25:
        radii = np.hypot(*offsets((31, 31))) / rng.uniform(3.5, 10)
        figure = 1.0 * ((radii < 1) & (radii > rng.uniform(0.2, 0.6))) if kind < 0.15 else camera_psf(rng, 3 * width)
        return normalised(ndimage.gaussian_filter(np.pad(figure, 4), rng.uniform(0.7, 1.5)))
    if kind < 0.65:
        psf = gd.psf.moffat(width, log_uniform(rng, 1.5, 7), 6 * int(width) + 13)
    elif kind < 0.8:
        psf = gd.psf.gaussian(width / 2.355)
    else:
        psf = gd.psf.airy(1.2 * width, 6 * int(width) + 13) ** rng.choice([1, 2])
    stretch = 0.08 * rng.normal()
    return warped(psf, np.exp([stretch, -stretch]), 0, rng.uniform(0, np.pi))


def _stack(rng: Random) -> Shot:
    psf = normalised(exposures.stack_psf(rng, "specimen"))
    scene = specimen(rng, (36, 88, 88), softness=max(rng.uniform(-0.2, 1.3), rng.uniform(0, 0.6) * psf_width(psf), 0))
    frame = np.s_[8:-8, 12:-12, 12:-12]
    blurred = signal.fftconvolve(scene, psf, "same")[frame]
    recording = exposures.through_camera(rng, blurred, scene[frame], "specimen")
    return Shot(np.float32(recording.observed)[None], recording.truth, 1e-3, Encoding(), [psf], "stack")
