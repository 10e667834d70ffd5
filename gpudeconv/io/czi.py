"""Read Zeiss's CZI, through Zeiss's own library. Each scene is an image, with a mosaic's tiles in their places."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw import czi

from ..arrays.types import Shape
from .arrays import BEST_RATIO_OF_ANY_CODEC, Window, require_plausible, shape_of
from .channels import Channel, index_of, kind_of, positive
from .picture import Contents, FileError, Picture, Spacing
from .units import MICROMETRES_PER_METRE, add_time_step
from .views import Windowed

_IMAGE = "Metadata/Information/Image"  # a path in the file's XML
_STACK_AXES = "TCZ"  # along which the planes of one image lie
_ZSTD_WITH_HEADER = 6  # the number of that compression
_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}


class _Tile(NamedTuple):
    """A block of one plane, in pixels of the stage."""

    plane: Shape  # its coordinates along `_STACK_AXES`
    top: int
    left: int
    bottom: int
    right: int
    pixel_type: str


_Outer = tuple[tuple[str, int], ...]
"""The coordinates that tell one image from another: its scene, its view and so on."""


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a CZI file at its full resolution."""
    with czi.open_czi(str(path.absolute())) as file:
        root = ElementTree.fromstring(file.raw_metadata or "<none/>")
        images = _images_in(file, path.stat().st_size)
        pictures = [_picture(file, dict(outer), images[outer], root) for outer in sorted(images)]
        if len(pictures) > 1:
            pictures[0].extras.append("images' places on the stage")
        yield Contents(pictures)


def _images_in(file: czi.CziReader, file_size: int) -> dict[_Outer, list[_Tile]]:
    images: dict[_Outer, list[_Tile]] = defaultdict(list)

    def add(_: int, block: Any) -> bool:
        place = block.logicalRect
        if (place.w, place.h) == (block.physicalSize.w, block.physicalSize.h):  # else it is a smaller copy
            pixel_type = block.pixelType.name
            if pixel_type == "Bgr48" and block.compressionModeRaw == _ZSTD_WITH_HEADER:
                pixel_type = "Bgr48 under zstd, which pylibCZIrw 6.1 decodes wrongly"
            coordinates = block.coordinate.to_dict()
            plane = tuple(coordinates.pop(axis, 0) for axis in _STACK_AXES)
            tile = _Tile(plane, place.y, place.x, place.y + place.h, place.x + place.w, pixel_type)
            images[tuple(sorted(coordinates.items()))].append(tile)
        return True

    file.enumerate_subblocks(add)
    largest = max(((t.bottom - t.top) * (t.right - t.left) for tiles in images.values() for t in tiles), default=0)
    require_plausible(largest, file_size, BEST_RATIO_OF_ANY_CODEC)
    return images


def _picture(file: czi.CziReader, outer: dict[str, int], tiles: list[_Tile], root: Element) -> Picture:
    """Stack the planes of one image, which must be of one type and fill a grid."""
    by_plane = defaultdict(list)
    for tile in tiles:
        by_plane[tile.plane].append(tile)
    coordinates = {axis: sorted(set(along_axis)) for axis, along_axis in zip(_STACK_AXES, zip(*by_plane))}
    pixel_type, *other_types = {tile.pixel_type for tile in tiles}
    if pixel_type not in _TYPES:
        raise FileError(f"its pixels are {pixel_type}; export it as OME-TIFF")
    if other_types or len(by_plane) != prod(map(len, coordinates.values())):
        raise FileError("its planes differ in type, or some are missing; export it as OME-TIFF")
    long_axes = "".join(axis for axis in _STACK_AXES if len(coordinates[axis]) > 1)
    top = min(tile.top for tile in tiles)
    left = min(tile.left for tile in tiles)
    frame_shape: Shape = max(tile.bottom for tile in tiles) - top, max(tile.right for tile in tiles) - left
    frame_shape += (3,) if pixel_type.startswith("Bgr") else ()
    scene = outer.pop("S", None)

    def planes_in(window: Window) -> Iterator[tuple[Shape, Shape]]:
        """Each plane's place in a window, and its coordinates."""
        for place in np.ndindex(shape_of(window[: len(long_axes)])):
            indices = {axis: part.start + step for axis, part, step in zip(long_axes, window, place)}
            yield place, tuple(coordinates[axis][indices.get(axis, 0)] for axis in _STACK_AXES)

    def read_window(window: Window) -> np.ndarray:
        rows, columns, *samples = window[len(long_axes) :]
        region = left + columns.start, top + rows.start, *shape_of((columns, rows))
        values = np.empty(shape_of(window), _TYPES[pixel_type])
        for place, plane in planes_in(window):
            pixels = file.read(region, outer | dict(zip(_STACK_AXES, plane)), scene, pixel_type=pixel_type)
            values[place] = pixels[..., ::-1][..., samples[0] if samples else 0]
        return values

    def read_gaps(window: Window) -> np.ndarray:
        rows, columns, *_ = window[len(long_axes) :]
        gaps = np.ones(shape_of(window), bool)
        for place, plane in planes_in(window):
            for tile in by_plane[plane]:
                down = np.maximum([tile.top - top - rows.start, tile.bottom - top - rows.start], 0)
                across = np.maximum([tile.left - left - columns.start, tile.right - left - columns.start], 0)
                gaps[place][slice(*down), slice(*across)] = False
        return gaps

    shape = *(len(coordinates[axis]) for axis in long_axes), *frame_shape
    channels = root.findall(f"{_IMAGE}/Dimensions/Channels/Channel")
    picture = Picture(
        Windowed(shape, np.dtype(_TYPES[pixel_type]), read_window),
        long_axes + "YXS"[: len(frame_shape)],
        spacing=_spacing(root),
        channels=[_channel(channels[number], root) for number in coordinates["C"] if number < len(channels)],
        extras=["acquisition settings"],
        format="czi",
    )
    if len({(tile.top, tile.left, tile.bottom, tile.right) for tile in tiles}) > 1:
        picture.bad = Windowed(shape, np.dtype(bool), read_gaps)
        picture.notes.append("its tiles were put in their places as one image; if they overlap, stitch them first")
    offsets = root.findtext(f"{_IMAGE}/Dimensions/T/Positions/List/Offsets", "").split()
    add_time_step(picture, list(map(float, offsets)))
    return picture


def _spacing(root: Element) -> Spacing:
    """Read the pixel's size and the time between frames."""
    spacing: Spacing = {}
    for distance in root.iterfind("Metadata/Scaling/Items/Distance"):
        axis = distance.get("Id", "")
        metres = positive(distance.findtext("Value"))
        if metres and axis in ("X", "Y", "Z"):
            spacing[axis] = metres * MICROMETRES_PER_METRE, "µm"
    if period := positive(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment")):
        spacing["T"] = period, "s"
    return spacing


def _channel(channel: Element, root: Element) -> Channel:
    """Read a channel's optics from its element, and from that of the objective."""
    lens = _objective(root)
    laser = channel.findtext("LightSourcesSettings/LightSourceSettings/Wavelength")
    return Channel(
        name=channel.get("Name"),
        kind=kind_of(*map(channel.findtext, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))),
        wavelength=positive(channel.findtext("EmissionWavelength")) or _middle_of_detected_band(channel),
        excitation=positive(laser) or positive(channel.findtext("ExcitationWavelength")),
        na=positive(lens.findtext("LensNA")),
        refractive_index=positive(lens.findtext("ImmersionRefractiveIndex")) or index_of(lens.findtext("Immersion")),
        magnification=positive(lens.findtext("NominalMagnification")),
        pinhole=positive(channel.findtext("PinholeSizeAiry")),
    )


def _objective(root: Element) -> Element:
    """Find the objective that the image names, or the first if it names none. Without one, the element is empty."""
    references = root.iterfind(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")
    used = next((reference.get("Id") for reference in references), None)
    lenses = root.iterfind("Metadata/Information/Instrument/Objectives/Objective")
    return next((lens for lens in lenses if used is None or lens.get("Id") == used), Element("none"))


def _middle_of_detected_band(channel: Element) -> float | None:
    """Return the middle of a band that is written like "500-550", in nanometres."""
    ends = [positive(end) for end in (channel.findtext("DetectionWavelength/Ranges") or "").split("-")]
    return sum(filter(None, ends)) / len(ends) if all(ends) else None
