"""Sharp scenes to fit on: generated ones, PyWavelets' `aero` and `ascent`, and free photographs."""

import string
from pathlib import Path

import numpy as np
import pywt
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage

Random = np.random.Generator


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def power_law_field(rng: Random, shape, slope: float, stretch: float = 1.0) -> np.ndarray:
    """Gaussian texture of unit deviation whose power falls as |f|^-slope, drawn out along a random direction."""
    f = np.stack(np.meshgrid(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]), indexing="ij"), -1)
    direction = rng.normal(size=len(shape))
    along = f @ direction / np.linalg.norm(direction)
    radius = np.sqrt(
        (f**2).sum(-1) + (stretch**2 - 1) * along**2 + (log_uniform(rng, 1, 12 if slope <= 3 else 2) / max(shape)) ** 2
    )
    field = fft.irfftn(fft.rfftn(rng.normal(size=shape)) * radius ** (-slope / 2), shape)
    return ((field - field.mean()) / field.std()).astype(np.float32)


def _silhouette(rng: Random, x: np.ndarray, wobble: np.ndarray, upright: bool) -> np.ndarray:
    """Negative inside a random ellipsoid, box, bar or ring; `x` holds coordinates in units of its size."""
    rank, kind = len(x), rng.random()
    turn = (
        np.eye(rank) + 0.03 * rng.normal(size=(rank, rank))
        if upright
        else np.linalg.qr(rng.normal(size=(rank, rank)))[0]
    )
    thinness = np.ones(rank)
    thinness[rng.integers(rank)] = log_uniform(rng, 4, 40) if kind < 0.15 else log_uniform(rng, 1, 3)
    u = np.tensordot((turn * thinness[:, None]).astype(np.float32), x, 1)
    distance = abs(u).max(0) if kind < 0.5 else np.sqrt((u**2).sum(0))
    distance = distance + (rng.uniform(0, 0.2) * wobble if rng.random() < 0.4 and not upright else 0)
    return abs(distance - 0.8) - log_uniform(rng, 0.01, 0.15) if kind > 0.95 else distance - 0.85


def _surface(
    rng: Random, x: np.ndarray, size: float, grain: np.ndarray, wobble: np.ndarray, striped: float
) -> np.ndarray:
    """Shading, with grain or stripes on some leaves; `x` is in supersampled pixels."""
    shade = np.tensordot(rng.normal(size=len(x)), x, 1) / size
    value = (
        log_uniform(rng, 0.01, 0.15) * (shade + 0.5 * rng.normal() * shade**2) + log_uniform(rng, 0.002, 0.07) * grain
    )
    if rng.random() < striped:
        for _ in range(1 + (rng.random() < 0.25)):
            direction = rng.normal(size=len(x)) if rng.random() < 0.75 else np.eye(len(x))[rng.integers(len(x))]
            across = np.tensordot(direction / np.linalg.norm(direction), x, 1) + rng.uniform(0, 6) * wobble
            wave = np.sin(2 * np.pi * across / log_uniform(rng, 5, 28))
            value = value + log_uniform(rng, 0.03, 0.25) * np.tanh(log_uniform(rng, 0.8, 3) * wave + rng.normal(0, 0.5))
    return value


def dead_leaves(rng: Random, shape) -> np.ndarray:
    """Shapes of power-law sizes that hide one another, rendered at twice the size and averaged down."""
    rank, fine = len(shape), tuple(2 * n for n in shape)
    grains = [power_law_field(rng, fine, rng.uniform(0.5, 3), log_uniform(rng, 1, 8) if i else 1) for i in range(3)]
    wobble, tone = power_law_field(rng, fine, rank + 2.5), power_law_field(rng, fine, rank + 2)
    canvas = 0.1 * tone + 0.005 * grains[0]
    smallest, largest = log_uniform(rng, 3, 16), min(fine[0] / 2, 250)
    upright, striped, spread = rng.choice([0, 0.15, 0.7]), rng.choice([0, 0.1, 0.35]), rng.uniform(0.1, 0.25)
    size, cover = largest, rng.uniform(0.5, 1.5)
    busy = power_law_field(rng, fine, rank + 3) > rng.uniform(-1, 1)
    while size > smallest:
        centre = rng.integers(0, fine)
        if size > 30 or busy[tuple(centre)]:
            box = tuple(
                slice(max(c - int(1.3 * size), 0), min(c + int(1.3 * size) + 1, n)) for c, n in zip(centre, fine)
            )
            x = (np.mgrid[box] - centre.reshape(-1, *[1] * rank)).astype(np.float32)
            cover_map = (_silhouette(rng, x / size, wobble[box], rng.random() < upright) < 0).astype(np.float32)
            if size > 8 and rng.random() < 0.3:
                cover_map = ndimage.gaussian_filter(cover_map, log_uniform(rng, 0.7, 4), mode="constant")
            value = 0.1 * tone[tuple(centre)] + spread * np.clip(rng.laplace(0, 0.7), -2, 2)
            value = value + _surface(rng, x, size, grains[rng.integers(3)][box], wobble[box], striped * (size > 10))
            canvas[box] += cover_map * (value - canvas[box])
        size *= np.exp(-min((1.2 * size) ** rank / np.prod(fine) / cover / (size / largest) ** 0.5, 0.1) - 1e-3)
    return halved(ndimage.gaussian_filter(canvas, rng.choice([0, rng.uniform(0.3, 1.5)], p=[0.25, 0.75])))


def text_page(rng: Random, shape) -> np.ndarray:
    page = Image.new("L", (2 * shape[1], 2 * shape[0]))
    size = int(log_uniform(rng, 18, 70))
    font, letters = ImageFont.load_default(size), list(string.ascii_letters + string.digits + " " * 12)
    for top in range(0, page.height, int(size * 1.3)):
        ImageDraw.Draw(page).text((0, top), "".join(rng.choice(letters, 80)), 255, font)
    return halved(np.asarray(page, np.float32) / 255) + 0.02 * power_law_field(rng, shape, 3)


def spots(rng: Random, shape) -> np.ndarray:
    """Small bright objects on a smooth ground."""
    points = (rng.random(shape) < log_uniform(rng, 1e-3, 2e-2)) * rng.lognormal(0, 1, shape)
    points = ndimage.gaussian_filter(points, rng.uniform(0.5, 1.5))
    return points / (points.std() + 1e-9) + log_uniform(rng, 0.05, 1) * power_law_field(rng, shape, len(shape) + 1.5)


def halved(x: np.ndarray) -> np.ndarray:
    x = x[tuple(slice(n // 2 * 2) for n in x.shape)]
    return x.reshape([m for n in x.shape for m in (n // 2, 2)]).mean(tuple(range(1, 2 * x.ndim, 2)))


def pictures(folder: Path | None) -> list[np.ndarray]:
    """The red, green and blue planes of each PNG and TIFF under a folder, and of smaller copies of the large ones."""
    found = []
    for path in sorted(folder.rglob("*")) if folder else []:
        if path.suffix in (".png", ".tif"):
            pixels = tifffile.imread(path) if path.suffix == ".tif" else np.asarray(Image.open(path).convert("RGB"))
            image = Image.fromarray(pixels[..., :3])
            scales = (1, 1, 0.8, 0.6) if min(image.size) > 400 else (1,)
            sized = (image.resize([int(n * scale) for n in image.size], Image.Resampling.LANCZOS) for scale in scales)
            found += [np.moveaxis(np.asarray(own), -1, 0) for own in sized]
    return found


def photographs(coloured: list[np.ndarray]) -> list[np.ndarray]:
    """In grey, with PyWavelets' own at several scales."""
    sources = [(pywt.data.aero(), (1, 0.75, 0.5)), (pywt.data.ascent(), (1, 1, 0.75, 0.5))]
    images = [(Image.fromarray(np.float32(image)), scale) for image, scales in sources for scale in scales]
    own = [image.resize([int(n * scale) for n in image.size], Image.Resampling.LANCZOS) for image, scale in images]
    return [*map(np.asarray, own), *(picture.mean(0) for picture in coloured)]


def library(rng: Random, rank: int, coloured: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Scenes of zero mean and unit deviation, and how often to draw each. Signals are rows of 2-D scenes."""
    shape, count = ((48, 48, 48), 60) if rank == 3 else ((256, 256), 300 if rank == 2 else 60)
    groups = [
        (0.7, [dead_leaves(rng, shape) for _ in range(count)]),
        (
            0.03,
            [
                power_law_field(rng, shape, len(shape) + rng.uniform(-0.5, 1.5), log_uniform(rng, 1, 3))
                for _ in range(20)
            ],
        ),
        (0.2 if rank == 3 else 0.02, [spots(rng, shape) for _ in range(20)]),
    ]
    if rank < 3:
        groups += [(0.25, photographs(coloured)), (0.02, [text_page(rng, shape) for _ in range(12)])]
    scenes = [np.float32((scene - scene.mean()) / scene.std()) for _, group in groups for scene in group]
    odds = np.concatenate([np.full(len(group), share / len(group)) for share, group in groups])
    return scenes, odds / odds.sum()
