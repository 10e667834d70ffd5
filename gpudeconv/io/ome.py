"""The OME-XML of an OME-TIFF."""

from collections.abc import Sequence
from math import prod
from xml.etree import ElementTree

import numpy as np

_TYPES = {"float32": "float", "float64": "double"}


def spacing(xml: str, image: int) -> dict[str, tuple[float, str]]:
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[image]
    names = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
    return {
        axis: (float(value), pixels.get(f"{name}Unit", "s" if axis == "T" else "µm"))
        for axis, name in names.items()
        if (value := pixels.get(name))
    }


def attributes(sizes: dict[str, tuple[float, str]]) -> dict[str, float | str]:
    """The inverse of `spacing`, as tifffile takes it."""
    named = {"TimeIncrement" if axis == "T" else f"PhysicalSize{axis}": size for axis, size in sizes.items()}
    return {
        **{name: value for name, (value, _) in named.items()},
        **{f"{name}Unit": unit for name, (_, unit) in named.items() if unit},
    }


def retyped(xml: str, dtypes: Sequence[np.dtype]) -> str:
    """The same description for images of other types, stored one after another in a single little-endian file."""
    root, page = ElementTree.fromstring(xml), 0
    namespace = root.tag.removesuffix("OME")
    root.attrib.pop("UUID", None)
    for pixels, dtype in zip(root.findall("{*}Image/{*}Pixels"), dtypes, strict=True):
        pixels.attrib.pop("SignificantBits", None)
        pixels.attrib.update(Type=_TYPES.get(dtype.name, dtype.name), BigEndian="false")
        for old in (*pixels.findall("{*}TiffData"), *pixels.findall("{*}BinData")):
            pixels.remove(old)
        channels = pixels.findall("{*}Channel")
        samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
        count = prod(int(pixels.attrib[f"Size{axis}"]) for axis in "ZCT") // samples
        pixels.insert(len(channels), ElementTree.Element(f"{namespace}TiffData", IFD=str(page), PlaneCount=str(count)))
        page += count
    ElementTree.register_namespace("", namespace.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii").decode()
