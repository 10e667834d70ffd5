"""Read and write JPEG, through Pillow. It is turned upright as it is read, so a PSF is given as it is displayed."""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, JpegImagePlugin

from . import geotiff
from .arrays import require_plausible
from .photographs import EXIF_HEADER, canvas, described
from .picture import Contents, Picture, Request, Writable

_RECORD_MARK = b"gpudeconv "  # starts the comment that holds the record
# Segments that start like this are not copied: the writer makes them anew, or they no longer hold.
_NOT_COPIED = (
    _RECORD_MARK,
    b"JFIF",
    b"JFXX",
    b"Exif",
    b"http://ns.adobe.com/xap/1.0/",
    b"ICC_PROFILE",
    b"MPF",
    b"Adobe",
)
_COMMENT_MARKER = 0xFFFE
_APP0_MARKER = 0xFFE0
_MARKERS = {"COM": _COMMENT_MARKER} | {f"APP{number}": _APP0_MARKER + number for number in range(16)}
_LENGTH_FIELD_BYTES = 2  # which a segment's length includes
_LONGEST_SEGMENT = 65_500  # bytes
_BEST_RATIO = 2000  # decoded bytes for each stored one; set by hand
_QUALITY = 95
_NO_CHROMA_SUBSAMPLING = 0


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Decode a JPEG. Its `native` metadata are the other segments, each as its marker's name and its body."""
    with JpegImagePlugin.JpegImageFile(path) as stored:  # `Image.open` would refuse large but honest images
        require_plausible(stored.width * stored.height * len(stored.getbands()), path.stat().st_size, _BEST_RATIO)
        image = ImageOps.exif_transpose(stored)
    notes = []
    if "mp" in image.info:  # the multi-picture format
        notes.append("only the first of its images was read")
    if image.mode == "CMYK":
        image = image.convert("RGB")
        image.info.pop("icc_profile", None)
        notes.append("its inks were turned into RGB")

    picture = described(np.asarray(image), image.info)
    picture.format = "jpeg"
    picture.notes = notes
    picture.native = [(name, body) for name, body in stored.applist if not body.startswith(_NOT_COPIED)]
    if picture.native:
        picture.extras.append("comments and captions")
    with ExitStack() as stack:
        geotiff.complete(picture, path, stack)
        yield Contents([picture], _record_in(stored.applist))


def _record_in(segments: list[tuple[str, bytes]]) -> str | None:
    for _, body in segments:
        if body.startswith(_RECORD_MARK):
            return body.removeprefix(_RECORD_MARK).decode("latin-1")
    return None


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give an array in memory to fill, and then encode it."""
    target, pixels = canvas(request, "JPEG", types=("uint8",), samples=(1, 3))
    yield [target]
    picture = request.pictures[0]
    metadata = _metadata_for_pillow(picture, request.notes)
    segments = picture.native if picture.format == "jpeg" else []
    Image.fromarray(pixels).save(
        path,
        "JPEG",
        quality=_QUALITY,
        subsampling=_NO_CHROMA_SUBSAMPLING,
        comment=_RECORD_MARK + request.record.encode(),
        extra=b"".join(_encoded_segment(name, body) for name, body in segments),
        **metadata,
    )


def _metadata_for_pillow(picture: Picture, notes: list[str]) -> dict[str, Any]:
    """Gather what Pillow writes itself, as options of `Image.save`. What does not fit a segment is noted instead."""
    metadata = {
        name: getattr(picture, name) for name in ("icc_profile", "exif", "xmp", "dpi") if getattr(picture, name)
    }
    for name in ("exif", "xmp"):
        if len(metadata.get(name, b"")) > _LONGEST_SEGMENT:
            del metadata[name]
            notes.append(f"its {name.upper()} is too long for a JPEG, and was not kept")
    if "exif" in metadata:
        metadata["exif"] = EXIF_HEADER + metadata["exif"].removeprefix(EXIF_HEADER)
    return metadata


def _encoded_segment(name: str, body: bytes) -> bytes:
    return struct.pack(">HH", _MARKERS[name], len(body) + _LENGTH_FIELD_BYTES) + body
