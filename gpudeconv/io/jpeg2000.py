"""Read JPEG 2000 whole and without its georeferencing, for when GDAL is absent."""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import imagecodecs
import numpy as np

from . import geotiff
from .arrays import BEST_RATIO_OF_ANY_CODEC, WHOLE_COPIES, require_plausible
from .photographs import described
from .picture import Contents

_CODESTREAM_START = b"\xff\x4f\xff\x51"  # which the image's sizes follow
_SIZES = struct.Struct(">4xIIII16xHB")  # its far corner, its near corner, its bands, and their bits less one
_OPACITY_TYPES = 1, 2  # of a channel, in the box that defines them


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Decode a file of any number of bands."""
    data = path.read_bytes()
    start = data.index(_CODESTREAM_START)
    boxes = data[:start]
    right, bottom, left, top, bands, bits = _SIZES.unpack_from(data, start + len(_CODESTREAM_START))
    claimed = (right - left) * (bottom - top) * bands * ((bits & 0x7F) // 8 + 1)
    require_plausible(claimed, len(data), BEST_RATIO_OF_ANY_CODEC, WHOLE_COPIES)
    picture = described(imagecodecs.jpeg2k_decode(data, planar=False), {})
    picture.has_alpha = bands > 1 and _is_opacity(boxes, bands - 1)
    picture.is_photograph = picture.is_for_viewing = picture.values.dtype == np.uint8
    with ExitStack() as stack:
        geotiff.complete(picture, path, stack, has_hidden_metadata=b"uuid" in boxes or b"gml" in boxes)
        yield Contents([picture])


def _is_opacity(boxes: bytes, band: int) -> bool:
    """Only the box cdef can make a band alpha (ISO 15444-1, I.5.3.6). Each entry has a band, a type and a colour."""
    _, _, definitions = boxes.partition(b"cdef")
    entries = definitions[2 : 2 + 6 * int.from_bytes(definitions[:2])]
    return any(number == band and kind in _OPACITY_TYPES for number, kind, _ in struct.iter_unpack(">HHH", entries))
