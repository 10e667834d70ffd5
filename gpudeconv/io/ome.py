"""Read, make and amend the OME-XML that describes an OME-TIFF."""

import re
from collections.abc import Sequence
from itertools import repeat
from math import prod
from pathlib import Path, PureWindowsPath
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from .channels import MODES, Channel, index_of, kind_of, positive
from .picture import FileError, Picture, Spacing
from .units import in_micrometres

_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_TYPE_NAMES = {"float32": "float", "float64": "double"}  # where OME's differ from NumPy's
_STEP_ATTRIBUTES = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_MOST_PLANES = 4_000_000  # tifffile lists them all, whether they are there or not
_INSTRUMENT_ID = "Instrument:0"
_NANOMETRES_PER_MICROMETRE = 1e3
_NOT_ALLOWED_IN_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class StoredImage(NamedTuple):
    """One image of an OME-TIFF that is to be written."""

    picture: Picture
    sizes: dict[str, int]  # by the axis's letter, in the order in which they are stored
    dtype: np.dtype
    colours: list[list[int]]  # the red, green and blue in which each channel is shown, if that is known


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
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        planes = prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")
        if planes > _MOST_PLANES:
            raise FileError(f"its header claims {planes:,} planes, and an OME-TIFF's image may have {_MOST_PLANES:,}")
    names = []
    for uuid in root.iterfind(".//{*}TiffData/{*}UUID"):
        name = uuid.get("FileName", "")
        stays_inside = not PureWindowsPath(name).anchor and ".." not in PureWindowsPath(name).parts
        if stays_inside:
            names.append(name)
        elif uuid.text != root.get("UUID"):  # or it is this very file, under the name that it once had
            raise FileError(f"its pixels are said to lie in {name}, which is outside its folder")
    master = next((element.get("MetadataFile") for element in root.iterfind("{*}BinaryOnly")), None)
    return [name for name in dict.fromkeys(names) if name], Path(master).name if master else None


def for_images(images: Sequence[StoredImage]) -> str:
    """Make a new description, for images that are stored one after another in a single file.

    tifffile writes it. It knows no objectives, and would trust a name that looks like XML, so those are added after.
    """
    description = tifffile.OmeXml()
    for image in images:
        _add_image(description, image)
    root = ElementTree.fromstring(description.tostring())
    instrument = Element(f"{{{_NAMESPACE}}}Instrument", ID=_INSTRUMENT_ID)
    for number, (element, image) in enumerate(zip(root.findall("{*}Image"), images)):
        _name(element, image.picture.name)
        for channel, described in zip(element.iterfind("{*}Pixels/{*}Channel"), _channels_of(image)):
            _name(channel, described.name)
        lens = next(iter(image.picture.channels), Channel())  # all channels share an objective
        if lens.na:
            lens_id = f"Objective:{number}"
            instrument.append(
                _element("Objective", ID=lens_id, LensNA=lens.na, NominalMagnification=lens.magnification)
            )
            settings = _element("ObjectiveSettings", ID=lens_id, RefractiveIndex=lens.refractive_index)
            element[:0] = _element("InstrumentRef", ID=_INSTRUMENT_ID), settings
    if len(instrument):
        root.insert(0, instrument)
    return retyped(root, [image.dtype for image in images])


def _add_image(description: tifffile.OmeXml, image: StoredImage) -> None:
    sizes = image.sizes
    samples = sizes.get("S", 1)
    separate, interleaved = (1, samples) if list(sizes)[-1] == "S" else (samples, 1)
    pages = prod(sizes.get(axis, 1) for axis in "ZCT")
    steps: dict[str, object] = {}
    for axis, (step, unit) in (image.picture.scanned_spacing | image.picture.spacing).items():
        if attribute := _STEP_ATTRIBUTES.get(axis):
            steps |= {attribute: step, f"{attribute}Unit": unit or "pixel"}
    colours = image.colours if len(image.colours) == sizes.get("C", 1) else repeat(None)
    description.addimage(
        image.dtype,
        tuple(sizes.values()),
        (pages, separate, 1, sizes["Y"], sizes["X"], interleaved),
        axes="".join(sizes),
        Channel=list(map(_attributes_of, _channels_of(image), colours)),
        **steps,
    )


def _channels_of(image: StoredImage) -> list[Channel]:
    """Without names or optics, if the picture has them for another count of channels."""
    count = image.sizes.get("C", 1)
    return image.picture.channels if len(image.picture.channels) == count else [Channel()] * count


def _attributes_of(channel: Channel, colour: list[int] | None) -> dict[str, object]:
    attributes = {
        "IlluminationType": "Transmitted" if channel.is_transmitted else None,
        "AcquisitionMode": MODES.get(channel.kind or ""),
        "PinholeSize": channel.pinhole * channel.airy_unit if channel.pinhole and channel.airy_unit else None,
        "EmissionWavelength": channel.wavelength,
        "ExcitationWavelength": channel.excitation,
        "Color": int.from_bytes([*colour, 255], signed=True) if colour else None,
    }
    return {name: value for name, value in attributes.items() if value is not None}


def _name(element: Element, name: str | None) -> None:
    element.attrib.pop("Name", None)
    if name is not None:
        element.set("Name", _NOT_ALLOWED_IN_XML.sub("?", name))


def _element(tag: str, **attributes: object) -> Element:
    """An element with those attributes that are not None."""
    return Element(f"{{{_NAMESPACE}}}{tag}", {name: str(value) for name, value in attributes.items() if value})


def with_type(xml: bytes, dtype: np.dtype) -> str:
    """A description whose pixels lie elsewhere, for images of another type."""
    root = ElementTree.fromstring(xml)
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        _set_type(pixels, dtype)
    return _as_text(root)


def _set_type(pixels: Element, dtype: np.dtype) -> None:
    pixels.attrib.pop("SignificantBits", None)
    pixels.attrib.update(Type=_TYPE_NAMES.get(dtype.name, dtype.name), BigEndian="false")


def _as_text(root: Element) -> str:
    ElementTree.register_namespace("", root.tag.removesuffix("OME").strip("{}"))
    return _DECLARATION + ElementTree.tostring(root, "unicode")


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
        _set_type(pixels, dtype)
        for stale in (*pixels.findall("{*}TiffData"), *pixels.findall("{*}BinData")):
            pixels.remove(stale)
        channels = pixels.findall("{*}Channel")
        samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
        page_count = prod(int(pixels.attrib[f"Size{axis}"]) for axis in "ZCT") // samples
        pixels.insert(len(channels), Element(f"{namespace}TiffData", IFD=str(first_page), PlaneCount=str(page_count)))
        first_page += page_count
    return _as_text(root)
