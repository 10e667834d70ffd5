"""Blur and restore a real photograph, and write a before-and-after figure.

The photograph is Lav Varshney's, under CC0. No constant or network was fitted on it.
"""

import argparse
from pathlib import Path

import numpy as np
import pywt

from ..api import Deconvolver
from ..backends import BACKENDS
from ..execution.first_run import quickest_backend
from ..io.urls import local_path
from ..methods import METHODS
from ..psf import disk
from . import figures
from .terminal import progress_bar

_DEFAULT_OUTPUT = Path("gpudeconv-demo.png")
_RADIUS = 4  # of the defocus, in pixels


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=local_path, default=_DEFAULT_OUTPUT, help="a PNG file (%(default)s)")
    parser.add_argument("--method", default="auto", choices=METHODS)
    parser.add_argument("--backend", choices=BACKENDS)
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not an earlier figure")


def run(arguments: argparse.Namespace) -> int:
    from scipy.signal import fftconvolve

    output: Path = arguments.output
    figures.check_figure_path(output, arguments.overwrite)
    scene = pywt.data.camera().astype(np.float32)
    psf = disk(_RADIUS)
    truth = scene[_RADIUS:-_RADIUS, _RADIUS:-_RADIUS]
    blurred = fftconvolve(scene, psf, "valid")
    observed = np.round(blurred + np.random.default_rng(0).normal(size=blurred.shape)).astype(np.float32)
    backend = arguments.backend or quickest_backend([observed.size])
    with progress_bar("restoring") as progress:
        result = Deconvolver(psf, arguments.method, backend=backend, progress=progress).run(observed)
    before = _psnr(observed, truth)
    after = _psnr(result.image, truth)
    panels = {f"Defocused and noisy: PSNR {before:.1f} dB": observed, f"Restored: PSNR {after:.1f} dB": result.image}
    figures.draw([panels], output)
    print(f"PSNR {before:.1f} dB to {after:.1f} dB in {result.seconds:.2f} s on {result.backend}; wrote {output}")
    return 0


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return 10 * np.log10(255**2 / np.mean((image - truth) ** 2))
