"""Read PixInsight's XISF, in its monolithic form (XISF 1.0 specification, sections 9 to 11)."""

import base64
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from ..arrays.types import Shape
from .arrays import BEST_RATIO_OF_ANY_CODEC, RawArray, require_plausible
from .picture import Card, Contents, FileError, Picture, Values

_PREAMBLE = struct.Struct("<8sI4x")  # the signature, and the length of the XML that follows
_TYPES = {"UInt8": "u1", "UInt16": "u2", "UInt32": "u4", "UInt64": "u8", "Float32": "f4", "Float64": "f8"}
_NO_SCIENCE = "Rejection", "BinaryRejection", "SlopeMap", "WeightMap", "DefectMap"  # how such an imageType starts
_COPIES = 3  # of a compressed image, while it is decoded
_DECODERS = {
    "zlib": lambda data, size: zlib.decompressobj().decompress(data, size),
    "lz4": lambda data, size: imagecodecs.lz4_decode(data, out=size),
    "lz4hc": lambda data, size: imagecodecs.lz4_decode(data, out=size),
    "zstd": lambda data, size: imagecodecs.zstd_decode(data, out=size),
}


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a file's images, but for the maps that an integration leaves beside them."""
    with path.open("rb") as file:
        signature, length = _PREAMBLE.unpack(file.read(_PREAMBLE.size).ljust(_PREAMBLE.size, b"\0"))
        if signature != b"XISF0100":
            raise FileError("it is not an XISF")
        root = ElementTree.fromstring(file.read(min(length, path.stat().st_size)).rstrip(b"\0"))
    images = root.findall("{*}Image")
    science = [image for image in images if not image.get("imageType", "").startswith(_NO_SCIENCE)] or images
    pictures = [_picture(path, image) for image in science]
    if len(science) < len(images):
        pictures[0].notes.append("its maps of rejected pixels or of weights were not read")
    yield Contents(pictures)


def _picture(path: Path, image: Element) -> Picture:
    *sides, channels = map(int, image.attrib["geometry"].split(":"))
    cards = [Card(*(card.get(name, "") for name in Card._fields)) for card in image.iterfind("{*}FITSKeyword")]
    is_mosaic = image.find("{*}ColorFilterArray") is not None or any(card.name == "BAYERPAT" for card in cards)
    if is_mosaic and channels == 1:
        raise FileError("it is a Bayer mosaic, whose neighbouring pixels have other colours; demosaic it first")
    space = image.get("colorSpace", "Gray")
    if space not in ("Gray", "RGB") or image.get("sampleFormat") not in _TYPES or len(sides) > 3:
        raise FileError(f"its {space} image of {image.get('sampleFormat')} is not supported; save it as RGB or grey")
    shape = tuple(reversed(sides))
    axes = "ZYX"[-len(shape) :]
    if channels > 1 and image.get("pixelStorage", "Planar") == "Planar":
        shape = channels, *shape
        axes = f"S{axes}"
    elif channels > 1:
        shape = *shape, channels
        axes = f"{axes}S"
    dtype = np.dtype(_TYPES[image.attrib["sampleFormat"]]).newbyteorder(">" if image.get("byteOrder") == "big" else "<")
    has_others = any(image.find(f"{{*}}{name}") is not None for name in ("Property", "ICCProfile"))
    return Picture(
        _values(path, image, shape, dtype),
        axes,
        has_alpha=channels == (4 if space == "RGB" else 2),
        name=image.get("id"),
        cards=cards,
        is_linear=True,
        extras=["XISF properties"] if has_others else [],
        format="xisf",
    )


def _values(path: Path, image: Element, shape: Shape, dtype: np.dtype) -> Values:
    """Give the pixels: straight from the file, or decoded whole."""
    place, *details = image.attrib["location"].split(":")
    block = image
    if place == "attachment":
        offset, size = map(int, details)
        if "compression" not in image.attrib:
            return RawArray(path, offset, shape, dtype).checked()
        data = RawArray(path, offset, (size,), np.dtype("u1")).checked()[slice(None),].tobytes()
    elif place == "embedded":
        (block,) = image.iterfind("{*}Data")
        data = (base64.b64decode if block.get("encoding") == "base64" else bytes.fromhex)(block.text or "")
    else:
        raise FileError("its pixels lie in another file; save it as a single XISF")
    claimed = prod(shape) * dtype.itemsize
    require_plausible(claimed, len(data), BEST_RATIO_OF_ANY_CODEC, _COPIES)
    if "compression" in block.attrib:
        data = _decompressed(data, block, claimed)
    if len(data) != claimed:
        raise FileError(f"it holds {len(data)} bytes of pixels, and its header claims {claimed}")
    return np.frombuffer(data, dtype).reshape(shape)


def _decompressed(data: bytes, block: Element, size: int) -> bytes:
    """Decode each part of a block. If it was shuffled, all the values' first bytes come first, and so on."""
    method, _, *item_size = block.attrib["compression"].split(":")
    codec = method.removesuffix("+sh")
    if codec not in _DECODERS:
        raise FileError(f"its compression {codec!r} is not supported")
    parts = []
    start = 0
    for sizes in block.get("subblocks", f"{len(data)},{size}").split(":"):
        stored, decoded = map(int, sizes.split(","))
        parts.append(_DECODERS[codec](data[start : start + stored], min(decoded, size)))
        start += stored
    data = b"".join(parts)
    return np.frombuffer(data, "u1").reshape(int(item_size[0]), -1).T.tobytes() if codec != method else data
