"""Read Zeiss's CZI. Each scene and each tile of a mosaic is an image of its own, as it was recorded."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import czifile
import numpy as np

from ..arrays.types import Shape
from .channels import Channel, index_of, kind_of, positive
from .picture import Contents, FileError, Picture, Spacing
from .units import MICROMETRES_PER_METRE
from .views import by_frames

_IMAGE = "Metadata/Information/Image"  # a path in the file's XML
_STACK_AXES = "TCZ"  # along which the planes of one image lie
_SAMPLES = "0"  # czifile's letter for the axis of a pixel's samples

_Planes = dict[Shape, "czifile.DirectoryEntryDV"]
"""The directory's entries for the planes of one image, by their coordinates along `_STACK_AXES`."""


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a CZI file at its full resolution."""
    with czifile.CziFile(str(path), multifile=False, detectmosaic=False) as file:
        root = ElementTree.fromstring(file.metadata() or "<none/>")
        pictures = [_picture(planes, root) for planes in _images_in(file)]
        if len(pictures) > 1:
            pictures[0].extras.append("images' places on the stage")
        yield Contents(pictures)


def _images_in(file: czifile.CziFile) -> list[_Planes]:
    """Group the planes by their tile of the mosaic, and by their scene and any other axis outside an image."""
    images: dict[Shape, _Planes] = defaultdict(dict)
    for entry in file.subblock_directory:
        if entry.shape != entry.stored_shape:  # a smaller level of a pyramid
            continue
        starts = dict(zip(entry.axes, map(int, entry.start)))
        outer_coordinates = [start for axis, start in starts.items() if axis not in "TCZYX"]
        image = (entry.mosaic_index or 0, *outer_coordinates)
        plane = tuple(starts.get(axis, 0) for axis in _STACK_AXES)
        images[image][plane] = entry
    return [images[image] for image in sorted(images)]


def _picture(planes: _Planes, root: Element) -> Picture:
    """Stack the planes of one image, which must be alike and fill a grid."""
    first = next(iter(planes.values()))
    sides = dict(zip(first.axes, map(int, first.shape)))
    frame_shape: Shape = (sides.get("Y", 1), sides["X"])
    if sides[_SAMPLES] > 1:
        frame_shape += (sides[_SAMPLES],)
    coordinates = {axis: sorted(set(along_axis)) for axis, along_axis in zip(_STACK_AXES, zip(*planes))}

    alike = all(entry.shape == first.shape and entry.dtype == first.dtype for entry in planes.values())
    one_frame_each = np.prod(first.shape) == np.prod(frame_shape)
    complete = len(planes) == prod(map(len, coordinates.values()))
    if not (alike and one_frame_each and complete):
        raise FileError("its planes differ in size or type, or some are missing; export it as OME-TIFF")

    long_axes = "".join(axis for axis in _STACK_AXES if len(coordinates[axis]) > 1)

    def read_plane(place: Shape) -> np.ndarray:
        indices = dict(zip(long_axes, place))
        plane = tuple(coordinates[axis][indices.get(axis, 0)] for axis in _STACK_AXES)
        return planes[plane].data_segment().data()

    stack_shape = tuple(len(coordinates[axis]) for axis in long_axes)
    channels = root.findall(f"{_IMAGE}/Dimensions/Channels/Channel")
    return Picture(
        by_frames(stack_shape + frame_shape, np.dtype(first.dtype).base, len(long_axes), read_plane),
        long_axes + "YXS"[: len(frame_shape)],
        has_alpha=sides[_SAMPLES] == 4,
        spacing=_spacing(root),
        channels=[_channel(channels[number], root) for number in coordinates["C"] if number < len(channels)],
        extras=["acquisition settings"],
        format="czi",
    )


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
