"""Restore image files."""

import argparse
from pathlib import Path

import numpy as np

from .. import io
from ..backends import BACKENDS
from ..deconvolver import Deconvolver
from ..errors import UsageError
from ..io.casting import cast
from ..methods import METHODS
from ..observation.borders import BOUNDARIES
from . import psf_argument
from .options import add_method_flags, method_options, number_or_name
from .terminal import progress_bar, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path)
    parser.add_argument("--psf", required=True, help=psf_argument.HELP)
    parser.add_argument("-o", "--output", required=True, type=Path)
    parser.add_argument("--method", default="auto", choices=METHODS)
    parser.add_argument(
        "--noise-std", type=number_or_name, metavar="N", help="in the image's units; estimated by default"
    )
    parser.add_argument("--boundary", default="open", choices=BOUNDARIES)
    parser.add_argument("--backend", choices=BACKENDS)
    parser.add_argument("--dtype", choices=("uint8", "uint16", "int16", "float32", "float64"))
    parser.add_argument("--overwrite", action="store_true")
    add_method_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    source, target = arguments.input, arguments.output
    if target.exists() and (not arguments.overwrite or target.samefile(source)):
        raise UsageError(f"{target} exists; pass --overwrite, unless it is the input")
    picture, psf = io.read(source), psf_argument.load_psf(arguments.psf)
    general = {name: getattr(arguments, name) for name in ("method", "noise_std", "boundary", "backend")}
    with progress_bar(source.name) as progress:
        plan = Deconvolver(
            psf, channel_axis=picture.channel_axis, progress=progress, **general, **method_options(arguments)
        )
        restored = plan.run(picture.data).image
    dtype = arguments.dtype or (picture.data.dtype if target.suffix.lower() == ".png" else restored.dtype)
    values, clipped = cast(restored, np.dtype(dtype))
    io.write(target, io.Picture(values, picture.channel_axis))
    if clipped:
        say(f"{target}: {clipped} values were clipped to fit {values.dtype}")
    return 0
