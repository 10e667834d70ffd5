"""Read and write JPEG, through Pillow. It is turned upright as it is read, so a PSF is given as it is displayed."""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps, JpegImagePlugin

from . import exif, geotiff
from .arrays import WHOLE_COPIES, require_plausible
from .exif import EXIF_HEADER
from .photographs import canvas, described
from .picture import Contents, Picture, Request, Writable, whole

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
_START_OF_IMAGE = b"\xff\xd8"
_COMMENT_MARKER = 0xFFFE
_APP0_MARKER = 0xFFE0
_MARKERS = {"COM": _COMMENT_MARKER} | {f"APP{number}": _APP0_MARKER + number for number in range(16)}
_LENGTH_FIELD_BYTES = 2  # which a segment's length includes
_LONGEST_SEGMENT = 65_500  # bytes
_BEST_RATIO = 2000  # decoded bytes for each stored one; set by hand
_QUALITY = 95
_NO_CHROMA_SUBSAMPLING = 0


class Native(NamedTuple):
    """What only another JPEG can keep."""

    path: Path
    segments: list[tuple[str, bytes]]  # the others, each as its marker's name and its body
    record: str | None


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Decode a JPEG."""
    with JpegImagePlugin.JpegImageFile(path) as image:  # `Image.open` would refuse large but honest images
        claimed = image.width * image.height * len(image.getbands())
        require_plausible(claimed, path.stat().st_size, _BEST_RATIO, WHOLE_COPIES)
        upright_exif = exif.for_upright(image.info.get("exif"))
        segments = [(name, body) for name, body in image.applist if not body.startswith(_NOT_COPIED)]
        native = Native(path, segments, record_in(image))
        ImageOps.exif_transpose(image, in_place=True)
        picture = _picture(image, upright_exif)
    picture.native = native
    if segments:
        picture.extras.append("comments and captions")
    with ExitStack() as stack:
        geotiff.complete(picture, path, stack)
        yield Contents([picture], native.record)


def _picture(image: Image.Image, upright_exif: bytes | None) -> Picture:
    notes = []
    if "mp" in image.info:  # the multi-picture format
        notes.append("only the first of its images was read")
    if image.mode == "CMYK":
        image = image.convert("RGB")
        image.info.pop("icc_profile", None)
        notes.append("its inks were turned into RGB")

    picture = described(np.asarray(image), image.info | {"exif": upright_exif})
    picture.format = "jpeg"
    picture.notes = notes
    return picture


def record_in(image: JpegImagePlugin.JpegImageFile) -> str | None:
    for _, body in image.applist:
        if body.startswith(_RECORD_MARK):
            return body.removeprefix(_RECORD_MARK).decode("latin-1")
    return None


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give an array in memory to fill, and then encode it. A JPEG that is unchanged is copied instead."""
    target, pixels = canvas(request, "JPEG", types=("uint8",), samples=(1, 3))
    yield [target]
    picture = request.pictures[0]
    if picture.format == "jpeg" and np.array_equal(target, whole(picture.values)):
        path.write_bytes(_with_record(picture.native, request.record))
        return
    metadata = _metadata_for_pillow(picture, request.notes)
    segments = picture.native.segments if picture.format == "jpeg" else []
    Image.fromarray(pixels).save(
        path,
        "JPEG",
        quality=_QUALITY,
        subsampling=_NO_CHROMA_SUBSAMPLING,
        comment=_RECORD_MARK + request.record.encode(),
        extra=b"".join(_encoded_segment(name, body) for name, body in segments),
        **metadata,
    )


def _with_record(native: Native, record: str) -> bytes:
    """A file's own bytes, with the record after those segments that must come first, and before any of further images.

    The offsets of further images count from their segment, so nothing may be put in between.
    """
    data = native.path.read_bytes()
    if native.record:
        data = data.replace(_encoded_segment("COM", _RECORD_MARK + native.record.encode("latin-1")), b"", 1)
    start = len(_START_OF_IMAGE)
    while int.from_bytes(data[start : start + 2]) in (_MARKERS["APP0"], _MARKERS["APP1"]):
        start += 2 + int.from_bytes(data[start + 2 : start + 4])
    return data[:start] + _encoded_segment("COM", _RECORD_MARK + record.encode()) + data[start:]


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
