"""Read the metadata that OME, ImageJ, Micro-Manager and Zeiss's LSM add to a TIFF."""

from __future__ import annotations

from math import prod
from typing import Any
from xml.etree.ElementTree import Element

import tifffile

from . import ome
from .channels import objective_named, positive
from .picture import FileError, Picture
from .tiff_codes import CENTIMETRE
from .tiff_segments import Segments
from .units import MICROMETRES_PER_METRE, symbol_of
from .views import Windowed

_IMAGEJ_LAYOUT_KEYS = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "axes"}  # written anew
_IMAGEJ_NO_UNIT = ("", "pixel", "frame")  # in the singular
_MICROMETRES_PER_CENTIMETRE = 1e4
_MIDDLE_IN_NANOMETRES = 5e8  # times the sum of a band's two ends in metres


def describe_ome(picture: Picture, series: tifffile.TiffPageSeries, root: Element, number: int) -> None:
    """Give the image `number` of an OME-TIFF its spacing and channels, and drop time points that were not recorded."""
    picture.spacing = ome.spacing_of(root, number)
    picture.channels = ome.channels_of(root, number)
    if isinstance(picture.values, Segments):  # a contiguous image has all its pages
        _drop_unrecorded_frames(picture, series, root, number)


def _drop_unrecorded_frames(picture: Picture, series: tifffile.TiffPageSeries, root: Element, number: int) -> None:
    """Keep the whole time points of an acquisition that was stopped early. Refuse one that lacks any other pages."""
    present = [page is not None for page in series.pages]
    if all(present):
        return
    values = picture.values
    planned_frames, *frame_shape = values.shape
    first_missing = present.index(False)
    frames = 0
    if picture.axes[0] == "T":
        pages_per_frame = len(present) // planned_frames
        frames = first_missing // pages_per_frame
    if not frames or any(present[first_missing:]):
        raise FileError("it is truncated or damaged: some of its pages cannot be found")
    picture.values = Windowed((frames, *frame_shape), values.dtype, values.__getitem__)
    picture.notes.append(
        f"only {frames} of its {planned_frames} planned time points are whole, and those were restored"
    )
    ome.shorten(root, number, frames)


def describe_imagej(
    picture: Picture, file: tifffile.TiffFile, series: tifffile.TiffPageSeries
) -> dict[str, Any] | None:
    """Give an ImageJ file's picture its spacing, and return the metadata for an output in ImageJ's dialect, if any."""
    page = series.keyframe
    metadata = {key: value for key, value in file.imagej_metadata.items() if key not in _IMAGEJ_LAYOUT_KEYS}
    _add_imagej_spacing(picture, metadata, page.resolution)
    if series.kind == "mmstack" and page.resolutionunit == CENTIMETRE:
        # Micro-Manager counts pixels in a centimetre, whatever unit its metadata name.
        for axis, density in zip("XY", page.resolution):
            picture.spacing[axis] = _MICROMETRES_PER_CENTIMETRE / density, "µm"
        return None
    return metadata


def _add_imagej_spacing(picture: Picture, metadata: dict[str, Any], resolution: tuple[float, float]) -> None:
    """Read the step along each axis, and note any unit that is not known. `resolution` is in pixels to a unit."""
    unit = metadata.get("unit", "")
    width, height = [1 / density if density and unit else None for density in resolution]
    stated = {
        "X": (width, unit),
        "Y": (height, metadata.get("yunit", unit)),
        "Z": (metadata.get("spacing"), metadata.get("zunit", unit)),
        "T": (metadata.get("finterval"), metadata.get("tunit", "s")),
    }
    for axis, (size, unit_name) in stated.items():
        step = positive(size)
        if not step:
            continue
        symbol = symbol_of(unit_name)
        if symbol or axis != "T":
            picture.spacing[axis] = step, symbol
        if not symbol and str(unit_name).rstrip("s") not in _IMAGEJ_NO_UNIT:
            picture.notes.append(
                f"its unit {unit_name!r} along {axis} is not known, and is kept only in an ImageJ file"
            )


def describe_lsm(picture: Picture, metadata: dict[str, Any]) -> None:
    """Give an LSM file's picture its spacing and channels.

    Its pinholes are stated without the scanner's own magnification, so they are not read.
    """
    steps = {axis: (metadata[f"VoxelSize{axis}"] * MICROMETRES_PER_METRE, "µm") for axis in "XYZ"}
    steps["T"] = metadata["TimeIntervall"], "s"
    picture.spacing = {
        axis: (step, unit) for axis, (step, unit) in steps.items() if axis in picture.axes and positive(step)
    }
    if "C" not in picture.axes:
        picture.axes = picture.axes.replace("S", "C", 1)

    lens = objective_named(metadata.get("ScanInformation", {}).get("Objective", ""))
    names = metadata.get("ChannelColors", {}).get("ColorNames", [])
    bands = metadata.get("ChannelWavelength", [])
    count = prod(length for length, letter in zip(picture.values.shape, picture.axes) if letter == "C")
    picture.channels = [
        lens._replace(
            name=names[number] if number < len(names) else None,
            kind="confocal",
            wavelength=positive(_MIDDLE_IN_NANOMETRES * sum(bands[number])) if number < len(bands) else None,
        )
        for number in range(count)
    ]
    picture.format = "lsm"
    picture.dpi = None
    picture.has_alpha = False
    picture.extras.append("acquisition settings")
