"""Blur and restore a real aerial image, and write a before-and-after figure."""

import argparse
from pathlib import Path

import numpy as np
import pywt

from ..backends import BACKENDS
from ..deconvolver import Deconvolver
from ..errors import UsageError
from ..methods import METHODS
from ..psf import disk
from .terminal import progress_bar

_DEFAULT_OUTPUT = Path("gpudeconv-demo.png")
_CAPTION_HEIGHT, _GUTTER = 30, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=_DEFAULT_OUTPUT, help="a PNG file (%(default)s)")
    parser.add_argument("--method", default="auto", choices=METHODS)
    parser.add_argument("--backend", choices=BACKENDS)
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not an earlier figure")


def run(arguments: argparse.Namespace) -> int:
    from scipy.signal import fftconvolve

    output: Path = arguments.output
    if output.suffix.lower() != ".png":
        raise UsageError(f"the figure is a PNG, so {output} must end in .png")
    if output.exists() and not arguments.overwrite and not _is_our_figure(output):
        raise UsageError(f"{output} exists; pass --overwrite, or name another file with -o")
    scene, psf, margin = pywt.data.aero().astype(np.float32), disk(4), slice(4, -4)
    blurred = fftconvolve(scene, psf, "valid")
    observed = np.round(blurred + np.random.default_rng(0).normal(size=blurred.shape)).astype(np.float32)
    with progress_bar("restoring") as progress:
        result = Deconvolver(psf, arguments.method, backend=arguments.backend, progress=progress).run(observed)
    before, after = (10 * np.log10(255**2 / np.mean((x - scene[margin, margin]) ** 2)) for x in (observed, result.image))
    panels = {f"Defocused and noisy: PSNR {before:.1f} dB": observed, f"Restored: PSNR {after:.1f} dB": result.image}
    _draw(panels, output)
    print(f"PSNR {before:.1f} dB to {after:.1f} dB in {result.seconds:.2f} s on {result.backend}; wrote {output}")
    return 0


def _is_our_figure(path: Path) -> bool:
    with path.open("rb") as file:
        return b"Software\0gpudeconv demo" in file.read(200)


def _draw(panels: dict[str, np.ndarray], path: Path) -> None:
    from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

    height, width = next(iter(panels.values())).shape
    figure = Image.new("L", (len(panels) * (width + _GUTTER) - _GUTTER, height + _CAPTION_HEIGHT), 255)
    for place, (caption, image) in enumerate(panels.items()):
        left = place * (width + _GUTTER)
        figure.paste(Image.fromarray(image.clip(0, 255).round().astype(np.uint8)), (left, _CAPTION_HEIGHT))
        ImageDraw.Draw(figure).text((left + 4, 4), caption, 0, ImageFont.load_default(18))
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", "gpudeconv demo")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.save(path, "PNG", pnginfo=notes)
