"""Describe the deviation of a picture's result to a writer, and name the file that holds it."""

import re
from dataclasses import replace
from pathlib import Path

from . import tiff_codes as codes
from .fits_parts import DeviationOf
from .formats import format_of
from .picture import Picture, Tag

_WITHOUT_FLOATS = ("png", "jpeg")
_DISPLAY_RANGE = ("min", "max", "Ranges")  # in ImageJ's metadata
_BAND_OFFSET = re.compile(rb'<Item [^>]*role="offset"[^>]*>[^<]*</Item>')  # in GDAL's


def path_beside(output: Path) -> Path | None:
    """The file for an output's deviation, or None for FITS, which holds its own.

    A format that has no floats gets a TIFF. Its suffix stays in the name, which no other output's can then equal.
    """
    kind = format_of(output)
    if kind == "fits":
        return None
    if kind in _WITHOUT_FLOATS:
        return output.with_name(f"{output.name}.deviation.tif")
    is_ome = output.stem.lower().endswith(".ome")
    stem = output.stem[: -len(".ome")] if is_ome else output.stem
    return output.with_name(f"{stem}.deviation{output.name[len(stem) :]}")


def deviation_picture(picture: Picture, number: int, kind: str | None) -> Picture:
    """The deviation of a file's picture of that `number`, for an output of a `kind` of format.

    It has the picture's layout and coordinates, and nothing that is only true of its values.
    """
    if kind == "fits":
        return replace(picture, native=DeviationOf(number))
    picture = replace(picture, icc_profile=None, xmp=None, map_tags=list(map(_without_offsets, picture.map_tags)))
    if kind in _WITHOUT_FLOATS:
        return replace(picture, format="", native=None, spacing={}, channels=[])
    if picture.format == "zarr":
        return replace(picture, native=picture.native._replace(is_deviation=True))
    if picture.format == "tiff" and picture.native.imagej:
        imagej = {key: value for key, value in picture.native.imagej.items() if key not in _DISPLAY_RANGE}
        return replace(picture, native=picture.native._replace(imagej=imagej))
    return picture


def _without_offsets(tag: Tag) -> Tag:
    """A band's scale holds for its deviation too, but its offset does not."""
    if tag.code != codes.GDAL_METADATA:
        return tag
    return tag._replace(value=_BAND_OFFSET.sub(b"", tag.value), length=0)
