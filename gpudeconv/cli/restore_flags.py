"""The flags of `gpudeconv restore`."""

import argparse
from pathlib import Path

from ..backends import BACKENDS, backend_class
from ..errors import UsageError
from ..io import FORMATS, format_of
from ..io.picture import COMPRESSIONS, Layout
from ..methods import METHODS
from ..methods.base import Spec
from ..model.axes import checked_letters
from ..model.grid import BOUNDARIES
from ..options import DRAWS, USUAL_DRAWS
from . import psf_argument
from .options import add_method_flags, number_or_name

_TYPES = ("uint8", "uint16", "int16", "int32", "float32", "float64")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files, folders, URLs, or quoted patterns such as 'scans/**/*.tif'")
    add("--psf", action="append", help=f"{psf_argument.HELP}. Repeat it for each channel or frame, or leave it out")
    add("--refine-psf", action="store_true", help="correct the PSF's width along each axis, from the image")
    add("--target-psf", metavar="PSF", help="restore to this narrower PSF, and not to single pixels")
    add("-o", "--output", required=True, metavar="FILE|FOLDER")
    add("--method", default="auto", choices=METHODS)
    add(
        "--noise-std",
        type=number_or_name,
        metavar="N|FILE",
        help="in the image's units, or an image with a deviation for each pixel; estimated by default",
    )
    add(
        "--gamma",
        type=number_or_name,
        metavar="N|srgb",
        help="the tone curve to undo and put back, 1 for none; decided by default",
    )
    add(
        "--outliers",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="leave out pixels that the blur cannot have made, and a collar of zeros",
    )
    add(
        "--stripes",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="take off offsets of whole rows or columns that the blur cannot have made",
    )
    add(
        "--gain",
        type=number_or_name,
        metavar="N|auto",
        help="for photon noise: the variance that each unit of signal adds",
    )
    add(
        "--saturation",
        type=float,
        metavar="N",
        help="the level at which the sensor clips; found by default, inf for none",
    )
    add("--boundary", default="open", choices=BOUNDARIES)
    add(
        "--axes",
        type=str.upper,
        help="a letter for each axis, from TCZYX and Q for any other, where the file does not say",
    )
    add(
        "--freeze",
        action="store_true",
        help="estimate the noise, any PSF that is to be found, and all else once, from the first input",
    )
    add("--freeze-from", metavar="IMAGE", help="the same, from this image")
    add("--stack", action="store_true", help="take the files of each folder as the slices of one stack")
    add(
        "--combine",
        action="store_true",
        help="make one image of exposures or views of one scene: of the files, or of a file's time axis",
    )
    add = parser.add_argument_group("output").add_argument
    add("--dtype", choices=_TYPES, help="by default a picture keeps its depth, and a measurement gets floats")
    summary = "write a TIFF as a cloud-optimised GeoTIFF; by default, if the input is a tiled map"
    add("--cog", action=argparse.BooleanOptionalAction, help=summary)
    add("--compression", choices=COMPRESSIONS, help="of a cloud-optimised GeoTIFF; by default the input's")
    add("--overviews", action=argparse.BooleanOptionalAction, help="its smaller copies; by default as in the input")
    add("--block-size", type=int, metavar="N", help="the side of its tiles; by default the input's, or 512")
    add("--format", metavar="SUFFIX", help="of the files in an output folder, such as tif; by default the input's own")
    add(
        "--uncertainty",
        action="store_true",
        help="also write how far each pixel would scatter between exposures: in FITS as an extension, "
        "and else beside the output, as NAME.deviation.tif or the like",
    )
    add("--draws", type=int, metavar="N", help=f"of the noise, for --uncertainty; {USUAL_DRAWS} by default")
    add("--overwrite", action="store_true", help="replace outputs that came from other inputs or settings")
    add("--json", action="store_true", help="print a line of JSON for each file")
    add(
        "--report",
        nargs="?",
        const="",
        metavar="HTML",
        help="write a page of crops; report.html beside the output by default",
    )
    add = parser.add_argument_group("resources").add_argument
    add("--backend", choices=BACKENDS)
    add(
        "--tile",
        type=int,
        metavar="N",
        help="the side of a tile; by default only images too large for memory are tiled",
    )
    add("--max-memory", metavar="SIZE", help="such as 2GiB; a share of what is free by default")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster to do the work")
    add(
        "--workers", type=int, metavar="N", help="start this many Dask workers here, or wait for as many at --scheduler"
    )
    add_method_flags(parser)


def layout_of(arguments: argparse.Namespace) -> Layout:
    """What the flags ask of a TIFF's layout."""
    return Layout._make(getattr(arguments, name) for name in Layout._fields)


def check_flags(arguments: argparse.Namespace) -> None:
    """Refuse wrong values that neither argparse nor `Options` looks at."""
    for name in ("tile", "workers"):
        value = getattr(arguments, name)
        if value is not None:
            Spec(int, "", least=1).checked(f"--{name}", value)
    if arguments.draws is not None:
        DRAWS.checked("--draws", arguments.draws)
        if not arguments.uncertainty:
            raise UsageError("--draws is for --uncertainty; add that, or drop it")
    if arguments.block_size is not None and not (arguments.block_size % 16 == 0 and 64 <= arguments.block_size <= 4096):
        raise UsageError(f"--block-size must be a multiple of 16 from 64 to 4096, not {arguments.block_size}")
    if arguments.cog is False and layout_of(arguments) != Layout(cog=False):
        raise UsageError("--compression, --overviews and --block-size are for a cloud-optimised GeoTIFF; drop --no-cog")
    if arguments.combine and (arguments.freeze or arguments.freeze_from):
        raise UsageError("--combine measures each frame for itself; drop --freeze and --freeze-from")
    if arguments.axes:
        checked_letters("--axes", arguments.axes)
    if arguments.format and format_of(Path(f"x.{arguments.format.lstrip('.')}")) is None:
        known = ", ".join(suffixes[0].lstrip(".") for suffixes in FORMATS.values())
        raise UsageError(f"unknown --format {arguments.format!r}; choose from {known}")
    if arguments.backend and not arguments.scheduler:
        backend_class(arguments.backend)
