"""Read BMP, PNM, JPEG 2000, WebP and GIF. They have no room for a record, so they are not written."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from . import geotiff
from .arrays import BEST_RATIO_OF_ANY_CODEC, RawArray, require_plausible
from .photographs import described, ends_in_alpha, frames_note
from .picture import Contents, FileError, whole

_HEAD_BYTES = 1 << 16  # of a file's start, which are searched for a PNM's header or a JPEG 2000's georeferencing
_GEOREFERENCING_BOXES = re.compile(b"uuid|gml")  # in a JPEG 2000

# A PNM's header is P and the digit of its kind; then its width, height and white level, between spaces or comments.
_PNM_NUMBER = rb"(?:\s|#[^\n\r]*+)++(\d{1,9})"
_PNM_HEADER = re.compile(rb"P([2356])" + _PNM_NUMBER * 3 + rb"\s")
_PNM_COMMENT = re.compile(rb"#[^\n\r]*")
_PNM_COLOUR_KINDS = (3, 6)  # the others are grey
_PNM_BINARY_KINDS = (5, 6)  # the others are text


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Decode the first frame of a file in any of these formats."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    with ExitStack() as stack:
        image = stack.enter_context(Image.open(path, formats=["BMP", "PPM", "JPEG2000", "WEBP", "GIF"]))
        sample_count = image.width * image.height * len(image.getbands())
        require_plausible(sample_count, path.stat().st_size, BEST_RATIO_OF_ANY_CODEC)
        values = _decoded(path, head, image)
        notes = frames_note(getattr(image, "n_frames", 1))
        picture = described(values, image.info)
        picture.notes = notes
        picture.has_alpha = ends_in_alpha(values) and image.mode != "CMYK"
        picture.is_photograph = values.dtype == np.uint8
        may_be_a_map = image.format == "JPEG2000" and bool(_GEOREFERENCING_BOXES.search(head))
        geotiff.complete(picture, path, stack, has_hidden_metadata=may_be_a_map)
        yield Contents([picture])


def _decoded(path: Path, head: bytes, image: Image.Image) -> np.ndarray:
    """Decode the pixels. Pillow is not used for PNM or JPEG 2000: it would rescale them, and cut colour to 8 bits."""
    if header := _PNM_HEADER.match(head):
        return _decoded_pnm(path, header)
    if image.format == "JPEG2000":
        return imagecodecs.jpeg2k_decode(path.read_bytes())
    mode = image.mode
    if mode == "1":  # black and white
        mode = "L"
    elif mode == "P":  # a palette
        mode = "RGBA" if image.has_transparency_data else "RGB"
    return np.asarray(image.convert(mode))


def _decoded_pnm(path: Path, header: re.Match[bytes]) -> np.ndarray:
    """Read the values that follow a PNM's header, as they are stored."""
    kind, width, height, white = map(int, header.groups())
    shape = (height, width, 3) if kind in _PNM_COLOUR_KINDS else (height, width)
    dtype = np.dtype(">u2" if white > 255 else "u1")
    if kind in _PNM_BINARY_KINDS:
        return whole(RawArray(path, header.end(), shape, dtype).checked())
    numbers = _PNM_COMMENT.sub(b"", path.read_bytes()[header.end() :]).split()
    if len(numbers) != prod(shape):
        raise FileError(f"it holds {len(numbers)} values, and its header claims {prod(shape)}")
    return np.array(list(map(int, numbers)), dtype.newbyteorder("=")).reshape(shape)
