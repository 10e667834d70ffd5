"""Read, make and amend the OME-XML that describes an OME-TIFF."""

import re
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from .channels import MODES, Channel, index_of, kind_of, positive
from .picture import Picture, Spacing
from .units import in_micrometres

_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_TYPE_NAMES = {"float32": "float", "float64": "double"}  # where OME's differ from NumPy's
_STEP_ATTRIBUTES = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_INSTRUMENT_ID = "Instrument:0"
_NANOMETRES_PER_MICROMETRE = 1e3
_NOT_ALLOWED_IN_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class StoredImage(NamedTuple):
    """One image of an OME-TIFF that is to be written."""

    picture: Picture
    sizes: dict[str, int]  # by the axis's letter, in the order in which they are stored
    dtype: np.dtype


def spacing_of(root: Element, number: int) -> Spacing:
    """Read the pixel's size and the time between frames of the image `number`."""
    pixels = _pixels_of(root, number)
    spacing = {}
    for axis, attribute in _STEP_ATTRIBUTES.items():
        if step := positive(pixels.get(attribute)):
            default_unit = "s" if axis == "T" else "µm"
            spacing[axis] = step, pixels.get(f"{attribute}Unit", default_unit)
    return spacing


def channels_of(root: Element, number: int) -> list[Channel]:
    """Read the name and optics of each channel of the image `number`."""
    lens = _objective_of(root, number)
    return [
        lens._replace(
            name=channel.get("Name"),
            kind=kind_of(*map(channel.get, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))),
            wavelength=_nanometres(channel, "EmissionWavelength"),
            excitation=_nanometres(channel, "ExcitationWavelength"),
        ).with_pinhole(_micrometres(channel, "PinholeSize", default_unit="µm"))
        for channel in _pixels_of(root, number).iterfind("{*}Channel")
    ]


def _pixels_of(root: Element, number: int) -> Element:
    return root.findall("{*}Image")[number].findall("{*}Pixels")[0]


def _objective_of(root: Element, number: int) -> Channel:
    """Read the optics of the objective that an image names, or of the file's only one."""
    image = root.findall("{*}Image")[number]
    settings = next((element.attrib for element in image.iterfind("{*}ObjectiveSettings")), {})
    lenses = [element.attrib for element in root.iterfind("{*}Instrument/{*}Objective")]
    lens = next((lens for lens in lenses if lens.get("ID") == settings.get("ID") or len(lenses) == 1), {})
    return Channel(
        na=positive(lens.get("LensNA")),
        refractive_index=positive(settings.get("RefractiveIndex")) or index_of(lens.get("Immersion")),
        magnification=positive(lens.get("NominalMagnification")),
    )


def _micrometres(element: Element, attribute: str, default_unit: str) -> float | None:
    """Read a length, whose unit is in an attribute beside it."""
    size = positive(element.get(attribute))
    return in_micrometres(size, element.get(f"{attribute}Unit", default_unit)) if size else None


def _nanometres(element: Element, attribute: str) -> float | None:
    micrometres = _micrometres(element, attribute, default_unit="nm")
    return None if micrometres is None else micrometres * _NANOMETRES_PER_MICROMETRE


def files_in(xml: str) -> tuple[list[str], str | None]:
    """Name the files that hold a set's pixels, and the one that holds its description, if `xml` only points to that."""
    root = ElementTree.fromstring(xml)
    names = [uuid.get("FileName", "") for uuid in root.iterfind(".//{*}TiffData/{*}UUID")]
    master = next((element.get("MetadataFile") for element in root.iterfind("{*}BinaryOnly")), None)
    return [name for name in dict.fromkeys(names) if name], Path(master).name if master else None


def for_images(images: Sequence[StoredImage]) -> str:
    """Make a new description, for images that are stored one after another in a single file."""
    root = Element(f"{{{_NAMESPACE}}}OME")
    lenses = [next(iter(image.picture.channels), Channel()) for image in images]  # all channels share an objective
    if any(lens.na for lens in lenses):
        instrument = _add(root, "Instrument", ID=_INSTRUMENT_ID)
    for number, (image, lens) in enumerate(zip(images, lenses)):
        element = _add(root, "Image", ID=f"Image:{number}", Name=image.picture.name)
        if lens.na:
            lens_id = f"Objective:{number}"
            _add(instrument, "Objective", ID=lens_id, LensNA=lens.na, NominalMagnification=lens.magnification)
            _add(element, "InstrumentRef", ID=_INSTRUMENT_ID)
            _add(element, "ObjectiveSettings", ID=lens_id, RefractiveIndex=lens.refractive_index)
        pixels = _add(element, "Pixels", ID=f"Pixels:{number}", **_layout_attributes(image))
        _add_channels(pixels, image, number)
    return retyped(root, [image.dtype for image in images])


def _layout_attributes(image: StoredImage) -> dict[str, object]:
    """Give an image's order of axes, sizes and spacing as the attributes of its Pixels."""
    fastest_first = [axis for axis in reversed(image.sizes) if axis in "ZCT"]
    absent = [axis for axis in "ZCT" if axis not in fastest_first]
    attributes: dict[str, object] = {"DimensionOrder": "".join(["XY", *fastest_first, *absent])}
    for axis in "XYZCT":
        size = image.sizes.get(axis, 1)
        if axis == "C":  # which counts each sample
            size *= image.sizes.get("S", 1)
        attributes[f"Size{axis}"] = size
    for axis, (step, unit) in image.picture.spacing.items():
        if attribute := _STEP_ATTRIBUTES.get(axis):
            attributes[attribute] = step
            attributes[f"{attribute}Unit"] = unit or "pixel"
    return attributes


def _add_channels(pixels: Element, image: StoredImage, image_number: int) -> None:
    """Describe each channel; without names or optics, if the picture has them for another count of channels."""
    count = image.sizes.get("C", 1)
    channels = image.picture.channels if len(image.picture.channels) == count else [Channel()] * count
    for number, channel in enumerate(channels):
        _add(
            pixels,
            "Channel",
            ID=f"Channel:{image_number}:{number}",
            Name=channel.name,
            SamplesPerPixel=image.sizes.get("S", 1),
            IlluminationType="Transmitted" if channel.is_transmitted else None,
            AcquisitionMode=MODES.get(channel.kind or ""),
            PinholeSize=channel.pinhole * channel.airy_unit if channel.pinhole and channel.airy_unit else None,
            EmissionWavelength=channel.wavelength,
            ExcitationWavelength=channel.excitation,
        )


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    """Append an element with those attributes that are not None."""
    texts = {name: _NOT_ALLOWED_IN_XML.sub("?", str(value)) for name, value in attributes.items() if value is not None}
    return SubElement(parent, f"{{{_NAMESPACE}}}{tag}", texts)


def shorten(root: Element, number: int, frames: int) -> None:
    """Cut the description of the image `number` to its first time points, for an acquisition that was stopped early."""
    pixels = root.findall("{*}Image/{*}Pixels")[number]
    pixels.set("SizeT", str(frames))
    pixels[:] = [element for element in pixels if int(element.get("TheT", 0)) < frames]


def retyped(root: Element, dtypes: Sequence[np.dtype]) -> str:
    """Return the description for images of these types, stored one after another in a single little-endian file.

    `root` is changed to match.
    """
    namespace = root.tag.removesuffix("OME")  # in braces
    root.attrib.pop("UUID", None)
    first_page = 0
    for pixels, dtype in zip(root.findall("{*}Image/{*}Pixels"), dtypes, strict=True):
        pixels.attrib.pop("SignificantBits", None)
        pixels.attrib.update(Type=_TYPE_NAMES.get(dtype.name, dtype.name), BigEndian="false")
        for stale in (*pixels.findall("{*}TiffData"), *pixels.findall("{*}BinData")):
            pixels.remove(stale)
        channels = pixels.findall("{*}Channel")
        samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
        page_count = prod(int(pixels.attrib[f"Size{axis}"]) for axis in "ZCT") // samples
        pixels.insert(len(channels), Element(f"{namespace}TiffData", IFD=str(first_page), PlaneCount=str(page_count)))
        first_page += page_count
    ElementTree.register_namespace("", namespace.strip("{}"))
    return _DECLARATION + ElementTree.tostring(root, "unicode")
