"""Write TIFF, in the input's dialect. The pixels are uncompressed, so that they can be written a window at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from .._version import __version__
from ..arrays.types import Shape
from . import ome, tiff_tags
from . import tiff_codes as codes
from .arrays import RawArray
from .casting import marker_in
from .picture import PLANE_AXES, Picture, Request, Tag, Writable, plane_shape
from .views import Stacked, order_of, permuted

_MOST_CLASSIC_BYTES = 2**32 - 2**26  # of pixels that 32-bit offsets reach, with room left for the metadata
_STRIP_SAMPLES = 1 << 18  # short strips let other programs read windows of the output too
_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_MASK_TILE = 256  # pixels on a side
_AXES_OME_LACKS = "PQ"  # and ImageJ too
_IMAGEJ_COLOUR_TYPES = "B"  # NumPy's character for uint8
_IMAGEJ_GREY_TYPES = "BHhf"  # uint8, uint16, int16 and float32
_IMAGEJ_TABLE_SHAPE = 3, 256
_IMAGEJ_KEYS_IN_UNICODE = "Info", "Labels"  # which have a tag of their own
# ImageJ's metadata that OME's description holds too, or that are no loss.
_IMAGEJ_KEYS_NOT_MISSED = {"unit", "yunit", "zunit", "tunit", "spacing", "finterval", "mode", "min", "max", "loop"}


class Native(NamedTuple):
    """The metadata of a TIFF that only another TIFF can hold."""

    options: dict[str, Any]  # for `TiffWriter.write`
    tags: list[Tag]
    ome_xml: Element | None
    imagej: dict[str, Any] | None
    shaped: dict[str, Any]  # what tifffile's own description held
    tint: np.ndarray | None = None  # a look-up table of colours for its grey values, as [RGB, index]

    @property
    def has_imagej_extras(self) -> bool:
        return bool(self.imagej and self.imagej.keys() - _IMAGEJ_KEYS_NOT_MISSED)


_NO_NATIVE = Native(options={}, tags=[], ome_xml=None, imagej=None, shaped={})


class _Layout(NamedTuple):
    """How a picture is stored: perhaps with its axes in another order, and as several series."""

    picture: Picture
    dtype: np.dtype
    order: list[int]  # the picture's axis for each stored one
    outer_shape: Shape  # of the first stored axes, which part it into series of their own
    series_axes: str  # the other stored axes
    series_shape: Shape

    @property
    def nbytes(self) -> int:
        return prod(self.outer_shape) * prod(self.series_shape) * self.dtype.itemsize


class _Plan(NamedTuple):
    """What a file will hold. It is OME-TIFF, or ImageJ's, or else described in tifffile's own way."""

    layouts: list[_Layout]
    is_big: bool  # too large for a classic TIFF
    ome_xml: str | None
    imagej: dict[str, Any] | None  # its metadata, if it is ImageJ's
    exif: tiff_tags.ExifParts
    record: str
    is_for_gdal: bool  # whether GDAL will lay it out anew, so that tifffile's description would be wrong


@contextmanager
def write(path: Path, request: Request, is_for_gdal: bool = False) -> Iterator[list[Writable]]:
    """Write all the pages' tags and the mask, and give the space of each picture's pixels to fill."""
    plan = _plan(path, request, is_for_gdal)
    as_imagej = plan.imagej is not None
    bigtiff = plan.is_big and not as_imagej  # a large file of ImageJ's has a single page instead
    with tifffile.TiffWriter(path, bigtiff=bigtiff, byteorder="<", imagej=as_imagej, ome=False) as file:
        writer = _SeriesWriter(path, file, plan)
        targets = [permuted(writer.add(layout, layout.outer_shape), layout.order) for layout in plan.layouts]
        first = plan.layouts[0]
        if len(writer.series) == 1 and first.picture.axes in PLANE_AXES and not (plan.ome_xml or as_imagej):
            _write_mask(file, first.picture, first.dtype)
    if plan.exif.directories:
        tiff_tags.append_directories(path, plan.exif.directories)
    for series in writer.series:
        series.reserved()
    yield targets


def _plan(path: Path, request: Request, is_for_gdal: bool) -> _Plan:
    """Choose the dialect and the layout, and note in the request what they cannot keep.

    The input's dialect stays where it can. Otherwise the output is OME-TIFF if its name says so, or if it has a pixel
    size or channels to keep.
    """
    first = request.pictures[0]
    native = _native_of(first)
    named_ome = ".ome." in path.name.lower() and not is_for_gdal
    as_imagej = native.imagej is not None and _fits_imagej(first, request.dtypes[0]) and not named_ome
    wants_ome = named_ome or bool(first.spacing or first.channels)
    as_new_ome = native.ome_xml is None and wants_ome and not as_imagej and "Y" in first.axes
    layouts = [_layout(picture, dtype, as_new_ome) for picture, dtype in request.pictures_with_dtypes()]

    ome_xml = None
    if native.ome_xml is not None:
        ome_xml = ome.retyped(deepcopy(native.ome_xml), request.dtypes)
    elif as_new_ome:
        ome_xml = _new_ome_xml(layouts)
        if native.has_imagej_extras or "description" in first.extras:
            request.notes.append("its description was not kept, because OME's replaces it")
    elif native.has_imagej_extras and not as_imagej:
        request.notes.append(f"its labels and other ImageJ metadata cannot be kept with colours of {request.dtypes[0]}")
    if native.tint is not None and not (as_imagej and native.tint.shape == _IMAGEJ_TABLE_SHAPE):
        request.notes.append("its look-up table only tints its values, and was not kept")

    is_big = sum(layout.nbytes for layout in layouts) > _MOST_CLASSIC_BYTES
    exif = tiff_tags.from_exif(first.exif)
    if is_big and exif.directories:
        exif = exif._replace(directories={})
        request.notes.append("its EXIF was not kept, because the output is over 4 GiB")
    return _Plan(layouts, is_big, ome_xml, native.imagej if as_imagej else None, exif, request.record, is_for_gdal)


def _native_of(picture: Picture) -> Native:
    return picture.native if picture.format == "tiff" else _NO_NATIVE


def _fits_imagej(picture: Picture, dtype: np.dtype) -> bool:
    """Tell whether ImageJ's dialect can hold these axes in this type."""
    types = _IMAGEJ_COLOUR_TYPES if "S" in picture.axes else _IMAGEJ_GREY_TYPES
    return dtype.char in types and not any(letter in _AXES_OME_LACKS for letter in picture.axes)


def _layout(picture: Picture, dtype: np.dtype, as_new_ome: bool) -> _Layout:
    """Arrange a picture's axes. Those of a TIFF stay as they are, unless it becomes OME-TIFF."""
    letters = _with_unknown_axes_named(picture.axes) if as_new_ome else picture.axes
    if picture.format == "tiff" and not as_new_ome:
        order = list(range(len(letters)))
    else:
        order = order_of(letters, "SYX" if letters.endswith("SYX") else "YXS")
    outer_axes = [axis for axis in order if as_new_ome and letters[axis] in _AXES_OME_LACKS]
    series_axes = [axis for axis in order if axis not in outer_axes]
    shape = picture.values.shape
    return _Layout(
        picture,
        dtype,
        order=outer_axes + series_axes,
        outer_shape=tuple(shape[axis] for axis in outer_axes),
        series_axes="".join(letters[axis] for axis in series_axes),
        series_shape=tuple(shape[axis] for axis in series_axes),
    )


def _with_unknown_axes_named(axes: str) -> str:
    """Call the unknown axes Z, T and C, from the last, as far as those are free. OME has no others."""
    for letter in "ZTC":
        if letter not in axes and "Q" in axes:
            before, _, after = axes.rpartition("Q")
            axes = before + letter + after
    return axes


def _new_ome_xml(layouts: list[_Layout]) -> str:
    """Describe each series as an image of its own."""
    images = []
    for layout in layouts:
        tables = (_native_of(layout.picture).imagej or {}).get("LUTs", [])
        colours = [table[:, -1].tolist() for table in np.reshape(tables, (-1, *_IMAGEJ_TABLE_SHAPE))]
        sizes = dict(zip(layout.series_axes, layout.series_shape))
        image = ome.StoredImage(layout.picture, sizes, layout.dtype, colours)
        images += [image] * prod(layout.outer_shape)
    return ome.for_images(images)


@dataclass
class _SeriesWriter:
    """Adds empty series to a file. The first one carries the EXIF and the OME-XML."""

    path: Path
    file: tifffile.TiffWriter
    plan: _Plan
    series: list[RawArray] = field(default_factory=list)  # those added so far

    def add(self, layout: _Layout, outer_shape: Shape) -> Writable:
        """Add a series for each place in `outer_shape`, and return them all as one array."""
        if outer_shape:
            return Stacked([self.add(layout, outer_shape[1:]) for _ in range(outer_shape[0])])
        plan = self.plan
        is_first = not self.series
        is_plane = layout.series_axes in PLANE_AXES
        options = _options(layout, plan.exif.page_tags() if is_first else [], plan.record)
        if plan.exif.caption and is_first:
            options.setdefault("description", plan.exif.caption)
        if plan.is_for_gdal or ("description" in options and not _native_of(layout.picture).shaped and is_plane):
            options["metadata"] = None
        if plan.ome_xml:
            options.update(metadata=None, description=plan.ome_xml.encode() if is_first else None)
        elif plan.imagej is not None:
            options.update(_imagej_options(layout, plan.imagej), truncate=plan.is_big)
        offset, _ = self.file.write(shape=layout.series_shape, dtype=layout.dtype, returnoffset=True, **options)
        pixels = RawArray(self.path, offset, layout.series_shape, layout.dtype.newbyteorder("<"))
        self.series.append(pixels)
        return pixels


def _imagej_options(layout: _Layout, metadata: dict[str, Any]) -> dict[str, Any]:
    """ImageJ's description is ASCII, in which it writes other letters as Java does."""

    def escaped(text: str) -> str:
        return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in text)

    metadata = {
        escaped(key): escaped(value) if isinstance(value, str) and key not in _IMAGEJ_KEYS_IN_UNICODE else value
        for key, value in metadata.items()
    }
    options: dict[str, Any] = {"metadata": metadata | {"axes": layout.series_axes}, "description": None}
    tint = _native_of(layout.picture).tint
    if tint is not None and tint.shape == _IMAGEJ_TABLE_SHAPE:
        options.update(colormap=tint, photometric="palette" if layout.dtype == np.uint8 else "minisblack")
    return options


def _options(layout: _Layout, exif_tags: list[Tag], record: str) -> dict[str, Any]:
    """Gather the options of `TiffWriter.write` for one series, as they are in tifffile's own dialect."""
    picture = layout.picture
    native = _native_of(picture)
    axes = layout.series_axes
    samples = layout.series_shape[axes.index("S")] if "S" in axes else 1
    colours = samples - 1 if picture.has_alpha else samples
    width = layout.series_shape[axes.rfind("X")]
    options: dict[str, Any] = {
        "photometric": "rgb" if colours == 3 else "minisblack",
        "planarconfig": None,
        "extrasamples": ["unspecified"] * (colours - (3 if colours == 3 else 1)) + ["unassalpha"] * picture.has_alpha
        or None,
        "iccprofile": picture.icc_profile,
        "software": f"gpudeconv {__version__}",
        "metadata": {**native.shaped, "axes": axes},
        "extratags": _extra_tags(picture, layout.dtype, exif_tags, record),
        "rowsperstrip": max(1, _STRIP_SAMPLES // (width * samples)),
    }
    if samples != 1:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    if picture.dpi:
        options.update(resolution=picture.dpi, resolutionunit="inch")
    options.update(native.options)
    return options


def _extra_tags(picture: Picture, dtype: np.dtype, exif_tags: list[Tag], record: str) -> list[Tag]:
    """Gather the tags that tifffile does not write itself. Of two with one code, the later counts."""
    tags = list(exif_tags)
    if picture.xmp:
        tags.append(Tag(codes.XMP, codes.BYTE, len(picture.xmp), picture.xmp))
    tags += _native_of(picture).tags
    tags += picture.map_tags
    if picture.map_tags and picture.nodata is not None and dtype.kind == "f" and abs(picture.nodata) > _LARGEST_SINGLE:
        tags.append(Tag(codes.GDAL_NODATA, codes.ASCII, 0, repr(float(marker_in(dtype, picture.nodata)))))
    tags.append(Tag(codes.RECORD, codes.ASCII, 0, record))
    return list({tag.code: tag for tag in tags}.values())


def _write_mask(file: tifffile.TiffWriter, picture: Picture, dtype: np.dtype) -> None:
    """Add a page for a plane's mask, as GDAL keeps one, if it needs any.

    GDAL takes only whole numbers for alpha, so in a map of floats the alpha becomes a mask too.
    """
    alpha_needs_mask = picture.has_alpha and picture.map_tags and dtype.name not in ("uint8", "uint16")
    if picture.bad is None and not alpha_needs_mask:
        return
    file.write(
        _mask_tiles(picture),
        shape=plane_shape(picture),
        dtype=bool,
        tile=(_MASK_TILE, _MASK_TILE),
        compression="zlib",
        photometric="mask",
        subfiletype=codes.MASK_SUBFILE,
        metadata=None,
    )


def _mask_tiles(picture: Picture) -> Iterator[np.ndarray]:
    """Give the mask's tiles row by row. They are true where no sample is bad, or else where the alpha is not 0."""
    axes = picture.axes
    height, width = plane_shape(picture)
    for top in range(0, height, _MASK_TILE):
        rows = tuple(slice(top, top + _MASK_TILE) if letter == "Y" else slice(None) for letter in axes)
        bad = picture.values[rows].take([-1], axes.index("S")) == 0 if picture.bad is None else picture.bad[rows]
        good = ~(bad.any(axes.index("S")) if "S" in axes else bad)
        for left in range(0, width, _MASK_TILE):
            yield good[:, left : left + _MASK_TILE]
