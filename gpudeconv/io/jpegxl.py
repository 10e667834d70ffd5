"""Read JPEG XL, through imagecodecs. That gives only the pixels, so the rest is taken from the file (ISO 18181)."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np

from . import exif
from .arrays import BEST_RATIO_OF_ANY_CODEC, WHOLE_COPIES, require_plausible
from .photographs import described, ends_in_alpha, in_16_bits
from .picture import Contents, FileError

_CODESTREAM_START = b"\xff\x0a"
_HEADER_BYTES = 32
_ASPECTS = None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)
_SIDE_BITS = 9, 13, 18, 30


class _Header(NamedTuple):
    pixels: int
    bits: int | None  # of a whole-numbered sample; None for floats, and if a preview or the like comes before it


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Decode a file's first frame, upright."""
    data = path.read_bytes()
    boxes = _boxes_in(data)
    header = _header_of(boxes.get(b"jxlc") or boxes.get(b"jxlp", b"")[4:])
    require_plausible(3 * header.pixels, len(data), BEST_RATIO_OF_ANY_CODEC, WHOLE_COPIES)
    values = imagecodecs.jpegxl_decode(data, index=0)
    if values.dtype == np.uint16 and header.bits:
        values = in_16_bits(values, header.bits)
    if values.ndim == 3 and values.shape[2] > 4:
        raise FileError(f"it has channels beside its colours and alpha: its shape is {values.shape}")
    tags = boxes.get(b"Exif", b"")
    tags = tags[4 + int.from_bytes(tags[:4]) :]
    picture = described(values, {"exif": exif.for_upright(tags or None), "xmp": boxes.get(b"xml ")})
    picture.has_alpha = ends_in_alpha(values)
    picture.notes.append("only its first frame is read, and no colour profile; it is taken to be sRGB")
    yield Contents([picture])


def _boxes_in(data: bytes) -> dict[bytes, bytes]:
    """The body of the first box of each kind. A bare codestream counts as its box."""
    if data.startswith(_CODESTREAM_START):
        return {b"jxlc": data}
    boxes: dict[bytes, bytes] = {}
    start = 0
    while start < len(data):
        size = int.from_bytes(data[start : start + 4]) or len(data) - start
        body_start = start + 8
        if size == 1:
            size = int.from_bytes(data[body_start : body_start + 8])
            body_start += 8
        kind = data[start + 4 : start + 8]
        body = data[body_start : start + size]
        if kind == b"brob":  # another box, compressed
            kind = body[:4]
            body = bytes(imagecodecs.brotli_decode(body[4:]))
        boxes.setdefault(kind, body)
        start += max(size, 8)
    return boxes


def _header_of(codestream: bytes) -> _Header:
    """Read the size and the start of the metadata, whose fields are packed from the lowest bit."""
    if not codestream.startswith(_CODESTREAM_START):
        raise FileError("it is not a JPEG XL")
    stream = int.from_bytes(codestream[2:_HEADER_BYTES], "little")

    def take(count: int) -> int:
        nonlocal stream
        stream, value = divmod(stream, 1 << count)
        return value

    is_small = take(1)

    def side() -> int:
        return 8 * (take(5) + 1) if is_small else take(_SIDE_BITS[take(2)]) + 1

    height = side()
    aspect = _ASPECTS[take(3)]
    pixels = height * (height * aspect[0] // aspect[1] if aspect else side())
    if take(1):  # all is at its default
        return _Header(pixels, 8)
    if take(1):  # an orientation follows, and then flags for a size to show it at, a preview and an animation
        take(3)
        if take(3):
            return _Header(pixels, None)
    if take(1):
        return _Header(pixels, None)
    choice = take(2)
    return _Header(pixels, take(6) + 1 if choice == 3 else (8, 10, 12)[choice])
