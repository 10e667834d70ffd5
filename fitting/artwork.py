"""Sharp scenes that a search for a PSF can mistake for a blur: print, codes, drawings, round cells and planets.

All odds and ranges were set by hand. Each is square, with values from about 0 to 1.
"""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from .scenes import Random, halved, log_uniform, power_law_field


def printed(rng: Random, side: int) -> np.ndarray:
    """Ink on paper, or the reverse. A half are square to the frame."""
    draw = rng.choice([_text, _text, _text, _bar_code, _square_code, _drawing, _drawing, _pattern])
    fine = rng.choice([1, 2])  # at 1, edges may lie exactly between pixels
    page = Image.fromarray(np.float32(draw(rng, fine * side, fine)))
    if rng.random() < 0.5:
        page = page.rotate(rng.normal(0, 8) + 90 * rng.integers(4), Image.Resampling.BILINEAR)
    ink = halved(np.asarray(page)) if fine == 2 else np.asarray(page)
    ink = 1 - ink if rng.random() < 0.15 else ink
    paper = rng.uniform(0.6, 0.98) * (1 + rng.choice([0, 0.04]) * power_law_field(rng, ink.shape, 4))
    return paper * (1 - rng.uniform(0.6, 0.98) * ink)


def _text(rng: Random, side: int, fine: int) -> np.ndarray:
    page = Image.new("L", (side, side))
    size = int(fine * log_uniform(rng, 10, side / fine / 5))
    font = ImageFont.load_default(size)
    letters = list(rng.choice([string.ascii_letters + string.digits, string.ascii_lowercase + "eeetaon"]) + " " * 7)
    boldness = int(rng.choice([0, 0, size / 20]))
    margin = rng.choice([0, rng.integers(side // 4)])
    for top in range(margin, side - margin, int(size * rng.uniform(1.15, 1.8))):
        line = "".join(rng.choice(letters, 3 * side // size))
        ImageDraw.Draw(page).text((margin, top), line, 255, font, stroke_width=boldness)
    return np.asarray(page) / 255


def _on_a_label(rng: Random, code: np.ndarray) -> np.ndarray:
    """A code with blank margins."""
    side = len(code)
    top, left = rng.integers(1, side // 5, 2)
    return np.pad(code[top:-top, left:-left], ((top, top), (left, left)))


def _bar_code(rng: Random, side: int, fine: int) -> np.ndarray:
    module = rng.integers(2 * fine, 7 * fine)
    bars = np.repeat(np.arange(side) % 2, module * rng.integers(1, 5, side))[:side]
    return _on_a_label(rng, np.tile(bars, (side, 1)))


def _square_code(rng: Random, side: int, fine: int) -> np.ndarray:
    module = rng.integers(3 * fine, 14 * fine)
    modules = rng.integers(2, size=(side // module + 1,) * 2)
    return _on_a_label(rng, np.kron(modules, np.ones((module, module)))[:side, :side])


def _drawing(rng: Random, side: int, fine: int) -> np.ndarray:
    page = Image.new("L", (side, side))
    pen = ImageDraw.Draw(page)
    for _ in range(int(log_uniform(rng, 4, 60))):
        corner = rng.integers(-side // 8, side, 2)
        box = [*corner, *(corner + rng.integers(4, side // 2, 2))]
        width = int(rng.integers(1, 4 * fine))
        shade = int(rng.choice([255, rng.integers(60, 255)]))
        if rng.random() < 0.45:
            pen.line(rng.integers(side, size=2 * rng.integers(2, 5)).tolist(), shade, width)
        else:
            fill = int(rng.integers(255)) if rng.random() < 0.4 else None
            (pen.ellipse if rng.random() < 0.5 else pen.rectangle)(box, fill, shade, width)
    return np.asarray(page) / 255


def _pattern(rng: Random, side: int, fine: int) -> np.ndarray:
    """Chequers, a grid or dots."""
    period = rng.integers(8 * fine, side // 2)
    down, across = np.indices((side, side)) % period / period
    size = rng.uniform(0.1, 0.4)
    patterns = (down < 0.5) ^ (across < 0.5), np.minimum(down, across) < size, np.hypot(down - 0.5, across - 0.5) < size
    return 1.0 * patterns[rng.integers(len(patterns))]


def round_bodies(rng: Random, side: int) -> np.ndarray:
    """Like discs on a dark ground: cells, filled or hollow, or a planet with its moons."""
    has_planet = rng.random() < 0.25
    down, across = np.indices((2 * side, 2 * side)) / 2
    radius = log_uniform(rng, 1, 4) if has_planet else log_uniform(rng, 2.2, 10)
    count = rng.integers(6) if has_planet else 3 + int(log_uniform(rng, 0.02, 0.2) * (side / radius) ** 2 / 3)
    spread = rng.choice([0, 0.1, 0.25])
    hollow = rng.choice([0, 0, 0, 0.6])
    light = _planet(rng, down - side / 2, across - side / 2, side) if has_planet else np.zeros(down.shape)
    for row, column in rng.uniform(0, side, (min(count, 80), 2)):
        distance = np.hypot(down - row, across - column) / (radius * rng.lognormal(0, spread))
        light = np.maximum(light, rng.uniform(0.3, 1) * ((distance < 1) & (distance >= hollow)))
    grain = np.exp(rng.choice([0, 0.05, 0.2]) * power_law_field(rng, (side, side), 2.5))
    return ndimage.gaussian_filter(halved(light) * grain, rng.choice([0.6, 0.6, 1.8]) * rng.random()) + 1e-9


def _planet(rng: Random, down: np.ndarray, across: np.ndarray, side: int) -> np.ndarray:
    """A banded globe that darkens to its limb, in a half of the cases with rings."""
    turn = rng.uniform(0, np.pi)
    size = side * rng.uniform(0.1, 0.3)
    north = (down * np.cos(turn) + across * np.sin(turn)) / size
    east = (across * np.cos(turn) - down * np.sin(turn)) / size
    bands = 1 + rng.uniform(0, 0.2) * np.sin(north * rng.uniform(5, 20))
    globe = (1 - north**2 - east**2).clip(0) ** rng.uniform(0.1, 0.5) * bands
    if rng.random() < 0.5:
        return globe
    orbit = np.hypot(north / rng.uniform(0.15, 0.5), east)
    rings = np.interp(orbit, np.linspace(1.2, 2.3, 9), [0, *rng.uniform(0.2, 1, 7), 0])
    rings = rings * (abs(orbit - rng.uniform(1.8, 2)) > 0.04)
    return np.where((rings > 0) & ((north > 0) | (globe == 0)), rings, globe)
