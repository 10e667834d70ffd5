"""Read and write image files.

Each format has a module with a `read` and perhaps a `write`, both context managers; `formats` picks it.
Whatever a file holds is either read and kept, or named to the user: in a picture's `notes`, or by `not_kept`.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import slices
from .arrays import require_room
from .atomic import OutputAppearedError, remove, replacing
from .formats import (
    COMPRESSED,
    DECODED_WHOLE,
    ENCODED_WHOLE,
    FORMATS,
    INSTALL_GDAL,
    format_of,
    module_for,
    read_only,
    reader_by_content,
    reader_of,
)
from .picture import Contents, FileError, Picture, Request, Writable, unknown_axes
from .sidecars import outdated_with, sidecars_for

__all__ = [
    "COMPRESSED",
    "ENCODED_WHOLE",
    "FORMATS",
    "appearing",
    "files_of_set",
    "filling",
    "for_format",
    "format_of",
    "is_held_whole",
    "may_name_others",
    "not_kept",
    "read_only",
    "reader_of",
    "reading",
    "write_array",
    "writing",
]


class _Metadata(NamedTuple):
    """Something that a picture may carry, and that only some formats can hold."""

    field: str  # of `Picture`
    label: str  # as the user is told of it
    formats: tuple[str, ...]  # those that hold it


_PHOTOGRAPH_FORMATS = ("tiff", "png", "jpeg")
_MAP_COORDINATES = _Metadata("map_tags", "map coordinates", ("tiff",))
_METADATA = (
    _Metadata("spacing", "pixel size", ("tiff", "zarr")),
    _Metadata("scanned_spacing", "resolution", (*_PHOTOGRAPH_FORMATS, "zarr")),
    _Metadata("cards", "FITS keywords", ("fits",)),
    _Metadata("channels", "channels' names and optics", ("tiff",)),
    _Metadata("icc_profile", "colour profile", _PHOTOGRAPH_FORMATS),
    _Metadata("exif", "EXIF", _PHOTOGRAPH_FORMATS),
    _Metadata("xmp", "XMP", _PHOTOGRAPH_FORMATS),
    _MAP_COORDINATES,
)
_MARKS_OF_A_SET = (".ome.", "mmstack", ".companion.ome")  # in the name of a TIFF that may be one of several


def may_name_others(path: Path) -> bool:
    """Whether a file's image may lie in other files too, by its name."""
    may_be_of_a_set = any(mark in path.name.lower() for mark in _MARKS_OF_A_SET)
    return path.suffix.lower() == ".vrt" or (may_be_of_a_set and reader_of(path) == "tiff")


def files_of_set(path: Path) -> list[Path]:
    """List the files that make one image together with this one, as those of an OME-TIFF set or of a VRT do."""
    return module_for(reader_of(path), path).members(path) if may_name_others(path) else [path]


def is_held_whole(source: Path, target: Path) -> bool:
    """Whether a file or its output is in memory all at once, by their names."""
    return reader_of(source) in DECODED_WHOLE or format_of(target) in ENCODED_WHOLE


@contextmanager
def reading(path: Path, stacked: Sequence[Path] = ()) -> Iterator[Contents]:
    """Open a file, or else the `stacked` files of the folder `path` as the slices of one image.

    Pixels are read when they are indexed, which must happen inside the block.
    """
    path.stat()  # so that a missing file is reported alike for every format
    if stacked:
        yield Contents([slices.from_files(stacked, reading)])
        return
    with module_for(reader_by_content(path), path).read(path) as contents:
        if not contents.pictures:
            raise FileError("it holds no image")
        yield contents


def for_format(picture: Picture, kind: str | None) -> Picture:
    """Return the picture as it is to be restored for an output in the format `kind`.

    Only its own format can say that it holds inks or a negative, so for any other its values are turned into light.
    """
    if picture.as_light is None or picture.format == kind:
        return picture
    profile = None if "inks" in picture.extras else picture.icc_profile
    return replace(picture, values=picture.as_light, as_light=None, icc_profile=profile)


def not_kept(picture: Picture, kind: str | None) -> list[str]:
    """Name what the picture carries that an output in the format `kind` cannot hold."""
    lost = [metadata for metadata in _METADATA if getattr(picture, metadata.field) and kind not in metadata.formats]
    if _MAP_COORDINATES in lost and kind in ENCODED_WHOLE and picture.place and picture.place.transform:
        lost.remove(_MAP_COORDINATES)  # they go into sidecar files
    if picture.format == kind:  # a format keeps what it held itself, but map coordinates may be from a sidecar file
        return [_MAP_COORDINATES.label] if _MAP_COORDINATES in lost else []
    labels = list(picture.extras)
    if picture.bad is not None and kind != "tiff":
        labels.append("mask")
    return labels + [metadata.label for metadata in lost]


@contextmanager
def writing(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give an array to fill for each picture. The file appears, whole, only if the block ends without an error."""
    with appearing(path, request) as partial, filling(partial, request) as targets:
        yield targets


@contextmanager
def appearing(path: Path, request: Request) -> Iterator[Path]:
    """Give a hidden name for `filling`. Its file then becomes `path`, after any sidecars that it needs."""
    module_for(format_of(path), path)
    if path.name.lower().endswith(COMPRESSED):
        raise FileError("compressed FITS is read but not written; name the output .fits")
    with replacing(path, request.may_replace) as partial:
        yield partial
        if os.path.lexists(path):
            if not request.may_replace:
                raise OutputAppearedError(path)
            for stale in filter(os.path.lexists, outdated_with(path)):
                remove(stale)
        for sidecar, text in sidecars_for(path, format_of(path), request.pictures[0]).items():
            with replacing(sidecar) as partial_sidecar:
                partial_sidecar.write_text(text, "utf-8")


@contextmanager
def filling(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give an array to fill for each picture, in a file that is complete when the block ends."""
    writer = _writer_for(path, request)
    size = sum(prod(picture.values.shape) * dtype.itemsize for picture, dtype in request.pictures_with_dtypes())
    require_room(path.parent, 2 * size if writer == "cog" else size)
    with module_for(writer, path).write(path, request) as targets:
        yield targets


def _writer_for(path: Path, request: Request) -> str | None:
    """A TIFF is cloud-optimised if that was asked for; or if its input was, and GDAL is at hand."""
    kind = format_of(path)
    if request.layout.is_cog and kind != "tiff":
        raise FileError("--cog, --compression, --overviews and --block-size are for a TIFF; name the output .tif")
    if request.layout.is_cog:
        return "cog"
    is_inherited = request.layout.over(request.pictures[0].layout).is_cog and len(request.pictures) == 1
    if kind != "tiff" or ".ome." in path.name.lower() or not is_inherited:
        return kind
    if find_spec("rasterio"):
        return "cog"
    request.notes.append(f"its tiles, compression and overviews need a package that is missing: {INSTALL_GDAL}")
    return kind


def write_array(path: Path, values: np.ndarray) -> None:
    """Write a bare array in the format that the suffix names. One of three axes is marked as a stack in depth."""
    axes = "ZYX" if values.ndim == 3 else unknown_axes(values.ndim)
    request = Request([Picture(values, axes)], [values.dtype], record="", notes=[])
    with writing(path, request) as (target,):
        target[(slice(None),) * values.ndim] = values
