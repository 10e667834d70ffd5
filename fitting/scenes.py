"""Sharp scenes to fit on: generated ones, PyWavelets' `aero` and `ascent`, and free photographs.

All odds and ranges were set by hand. Each random number is drawn in a fixed order, so that a seed gives one scene.
"""

import string
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pywt
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage

from gpudeconv.arrays.types import Shape

Random = np.random.Generator


def log_uniform(rng: Random, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_rotation(rng: Random, rank: int) -> np.ndarray:
    """An orthogonal matrix, which may also mirror."""
    return np.linalg.qr(rng.normal(size=(rank, rank))).Q


def random_crop(rng: Random, image: np.ndarray, shape: Shape) -> np.ndarray:
    """A part of that shape, from anywhere in the image."""
    starts = [rng.integers(length - side + 1) for length, side in zip(image.shape, shape)]
    return image[tuple(slice(start, start + side) for start, side in zip(starts, shape))]


def scattered(rng: Random, shape: Shape, least: float, most: float) -> np.ndarray:
    """A mask of lone pixels, whose share of all pixels lies between those limits."""
    return rng.random(shape) < log_uniform(rng, least, most)


def halved(image: np.ndarray) -> np.ndarray:
    """The mean of each two pixels along every axis."""
    even = image[tuple(slice(n // 2 * 2) for n in image.shape)]
    split = [length for n in even.shape for length in (n // 2, 2)]
    return even.reshape(split).mean(tuple(range(1, 2 * even.ndim, 2)))


def power_law_field(rng: Random, shape: Shape, slope: float, stretch: float = 1.0) -> np.ndarray:
    """Gaussian texture of unit deviation whose power falls as |f|^-slope, drawn out along a random direction."""
    by_axis = np.meshgrid(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]), indexing="ij")
    frequencies = np.stack(by_axis, -1)
    direction = rng.normal(size=len(shape))
    along = frequencies @ direction / np.linalg.norm(direction)
    knee = log_uniform(rng, 1, 12 if slope <= 3 else 2) / max(shape)  # below this frequency the power is level
    radius = np.sqrt((frequencies**2).sum(-1) + (stretch**2 - 1) * along**2 + knee**2)
    field = fft.irfftn(fft.rfftn(rng.normal(size=shape)) * radius ** (-slope / 2), shape)
    return ((field - field.mean()) / field.std()).astype(np.float32)


# Dead leaves


def dead_leaves(rng: Random, shape: Shape) -> np.ndarray:
    """Shapes of power-law sizes that hide one another, rendered at twice the size and averaged down."""
    rank = len(shape)
    fine = tuple(2 * n for n in shape)
    grains = [power_law_field(rng, fine, rng.uniform(0.5, 3))]
    grains += [power_law_field(rng, fine, rng.uniform(0.5, 3), log_uniform(rng, 1, 8)) for _ in range(2)]
    wobble = power_law_field(rng, fine, rank + 2.5)  # bends outlines and stripes
    tone = power_law_field(rng, fine, rank + 2)  # neighbouring leaves are alike
    smallest = log_uniform(rng, 3, 16)
    largest = min(fine[0] / 2, 250)
    upright_share = rng.choice([0, 0.15, 0.7])
    striped_share = rng.choice([0, 0.1, 0.35])
    spread = rng.uniform(0.1, 0.25)  # of the leaves' values
    density = rng.uniform(0.5, 1.5)
    is_busy = power_law_field(rng, fine, rank + 3) > rng.uniform(-1, 1)  # small leaves fall only there

    canvas = 0.1 * tone + 0.005 * grains[0]
    size = largest
    while size > smallest:
        centre = rng.integers(0, fine)
        if size > 30 or is_busy[tuple(centre)]:
            reach = int(1.3 * size)
            box = tuple(slice(max(at - reach, 0), min(at + reach + 1, n)) for at, n in zip(centre, fine))
            offsets = (np.mgrid[box] - centre.reshape(-1, *[1] * rank)).astype(np.float32)
            is_upright = rng.random() < upright_share
            opacity = (_silhouette(rng, offsets / size, wobble[box], is_upright) < 0).astype(np.float32)
            if size > 8 and rng.random() < 0.3:
                opacity = ndimage.gaussian_filter(opacity, log_uniform(rng, 0.7, 4), mode="constant")
            value = 0.1 * tone[tuple(centre)] + spread * np.clip(rng.laplace(0, 0.7), -2, 2)
            grain = grains[rng.integers(3)][box]
            value = value + _surface(rng, offsets, size, grain, wobble[box], striped_share if size > 10 else 0)
            canvas[box] += opacity * (value - canvas[box])
        # The next leaf is smaller by about the share of the canvas that this one covers.
        covered = (1.2 * size) ** rank / np.prod(fine)
        size *= np.exp(-min(covered / density / (size / largest) ** 0.5, 0.1) - 1e-3)
    softness = rng.choice([0, rng.uniform(0.3, 1.5)], p=[0.25, 0.75])
    return halved(ndimage.gaussian_filter(canvas, softness))


def _silhouette(rng: Random, offsets: np.ndarray, wobble: np.ndarray, is_upright: bool) -> np.ndarray:
    """Negative inside a random bar, box, ellipsoid or ring. `offsets` are from its centre, in units of its size."""
    rank = len(offsets)
    kind = rng.random()
    is_bar = kind < 0.15
    has_corners = kind < 0.5
    is_ring = kind > 0.95
    rotation = np.eye(rank) + 0.03 * rng.normal(size=(rank, rank)) if is_upright else random_rotation(rng, rank)
    thinness = log_uniform(rng, 4, 40) if is_bar else log_uniform(rng, 1, 3)
    squeeze = np.ones(rank)
    squeeze[rng.integers(rank)] = thinness
    offsets = np.tensordot((rotation * squeeze[:, None]).astype(np.float32), offsets, 1)
    distance = abs(offsets).max(0) if has_corners else np.sqrt((offsets**2).sum(0))
    if rng.random() < 0.4 and not is_upright:
        distance = distance + rng.uniform(0, 0.2) * wobble
    if is_ring:
        return abs(distance - 0.8) - log_uniform(rng, 0.01, 0.15)
    return distance - 0.85


def _surface(
    rng: Random, offsets: np.ndarray, size: float, grain: np.ndarray, wobble: np.ndarray, striped_share: float
) -> np.ndarray:
    """A leaf's shading and grain, and on some leaves stripes. `offsets` are from its centre, in the canvas's pixels."""
    rank = len(offsets)
    slope = np.tensordot(rng.normal(size=rank), offsets, 1) / size
    shading = log_uniform(rng, 0.01, 0.15) * (slope + 0.5 * rng.normal() * slope**2)
    value = shading + log_uniform(rng, 0.002, 0.07) * grain
    if rng.random() < striped_share:
        directions = 2 if rng.random() < 0.25 else 1
        for _ in range(directions):
            value = value + _stripes(rng, offsets, wobble)
    return value


def _stripes(rng: Random, offsets: np.ndarray, wobble: np.ndarray) -> np.ndarray:
    """A wave from round to square, which a quarter of the time runs along an axis."""
    rank = len(offsets)
    direction = rng.normal(size=rank) if rng.random() < 0.75 else np.eye(rank)[rng.integers(rank)]
    across = np.tensordot(direction / np.linalg.norm(direction), offsets, 1) + rng.uniform(0, 6) * wobble
    wave = np.sin(2 * np.pi * across / log_uniform(rng, 5, 28))
    amplitude = log_uniform(rng, 0.03, 0.25)
    hardness = log_uniform(rng, 0.8, 3)
    return amplitude * np.tanh(hardness * wave + rng.normal(0, 0.5))


# Other generated scenes


def text_page(rng: Random, shape: Shape) -> np.ndarray:
    """Lines of random letters, on faintly uneven paper."""
    page = Image.new("L", (2 * shape[1], 2 * shape[0]))
    size = int(log_uniform(rng, 18, 70))
    font = ImageFont.load_default(size)
    letters = list(string.ascii_letters + string.digits + " " * 12)
    for top in range(0, page.height, int(size * 1.3)):
        ImageDraw.Draw(page).text((0, top), "".join(rng.choice(letters, 80)), 255, font)
    return halved(np.asarray(page, np.float32) / 255) + 0.02 * power_law_field(rng, shape, 3)


def spots(rng: Random, shape: Shape) -> np.ndarray:
    """Small bright objects on a smooth ground."""
    points = scattered(rng, shape, 1e-3, 2e-2) * rng.lognormal(0, 1, shape)
    points = ndimage.gaussian_filter(points, rng.uniform(0.5, 1.5))
    ground = log_uniform(rng, 0.05, 1) * power_law_field(rng, shape, len(shape) + 1.5)
    return points / (points.std() + 1e-9) + ground


def _texture(rng: Random, shape: Shape) -> np.ndarray:
    return power_law_field(rng, shape, len(shape) + rng.uniform(-0.5, 1.5), log_uniform(rng, 1, 3))


# Photographs


def pictures(folder: Path | None) -> list[np.ndarray]:
    """The red, green and blue planes of each PNG and TIFF under a folder, and of smaller copies of the large ones."""
    if folder is None:
        return []
    coloured = []
    for path in sorted(folder.rglob("*")):
        if path.suffix not in (".png", ".tif"):
            continue
        pixels = tifffile.imread(path) if path.suffix == ".tif" else np.asarray(Image.open(path).convert("RGB"))
        image = Image.fromarray(pixels[..., :3])
        scales = (1, 1, 0.8, 0.6) if min(image.size) > 400 else (1,)
        coloured += [np.moveaxis(_resized(image, scale), -1, 0) for scale in scales]
    return coloured


def photographs(coloured: list[np.ndarray]) -> list[np.ndarray]:
    """PyWavelets' two photographs at several scales, and then these pictures, in grey."""
    aero = Image.fromarray(np.float32(pywt.data.aero()))
    ascent = Image.fromarray(np.float32(pywt.data.ascent()))
    return [
        *(_resized(aero, scale) for scale in (1, 0.75, 0.5)),
        *(_resized(ascent, scale) for scale in (1, 1, 0.75, 0.5)),
        *(picture.mean(0) for picture in coloured),
    ]


def _resized(image: Image.Image, scale: float) -> np.ndarray:
    return np.asarray(image.resize([int(n * scale) for n in image.size], Image.Resampling.LANCZOS))


# All of them together


class _Kind(NamedTuple):
    """Scenes that share their odds of being drawn."""

    odds: float
    scenes: list[np.ndarray]


def library(rng: Random, rank: int, coloured: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Scenes of zero mean and unit deviation, and how often to draw each. Signals are rows of 2-D scenes."""
    shape = (48, 48, 48) if rank == 3 else (256, 256)
    leaves = 300 if rank == 2 else 60
    kinds = [
        _Kind(0.7, [dead_leaves(rng, shape) for _ in range(leaves)]),
        _Kind(0.03, [_texture(rng, shape) for _ in range(20)]),
        _Kind(0.2 if rank == 3 else 0.02, [spots(rng, shape) for _ in range(20)]),
    ]
    if rank < 3:
        kinds.append(_Kind(0.25, photographs(coloured)))
        kinds.append(_Kind(0.02, [text_page(rng, shape) for _ in range(12)]))
    scenes = [np.float32((scene - scene.mean()) / scene.std()) for kind in kinds for scene in kind.scenes]
    odds = np.concatenate([np.full(len(kind.scenes), kind.odds / len(kind.scenes)) for kind in kinds])
    return scenes, odds / odds.sum()
