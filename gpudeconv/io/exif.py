"""Read and amend EXIF in the form that a JPEG holds. Damaged tags say nothing."""

from contextlib import suppress
from typing import Any

from PIL import Image

from . import tiff_codes as codes

EXIF_HEADER = b"Exif\0\0"  # precedes the EXIF in a JPEG, and not in a PNG

Tags = dict[int, Any]
"""The values of a directory's tags by their codes. The value of a pointer is the directory that it points to."""


def tags_in(data: bytes | None) -> Tags:
    """Decode EXIF."""
    with suppress(Exception):
        exif = Image.Exif()
        exif.load(data or b"")
        return tags_of(exif)
    return {}


def tags_of(exif: Image.Exif) -> Tags:
    """The first directory's tags, with the directories of the exposure and of the position in place of pointers."""
    tags = {code: value for code, value in _verbatim(exif).items() if code not in codes.DIRECTORY_TAGS}
    for pointer in codes.DIRECTORY_TAGS:
        if pointer in exif and (directory := _verbatim(exif.get_ifd(pointer))):
            directory.pop(codes.INTEROPERABILITY_DIRECTORY, None)
            tags[pointer] = directory
    return tags


def _verbatim(directory: Any) -> Tags:
    """Pillow reads text as Latin-1, and would write all but ASCII as question marks. So it goes on as its bytes."""
    return {
        code: value.encode("latin-1") if isinstance(value, str) and not value.isascii() else value
        for code, value in directory.items()
    }


def encoded(tags: Tags) -> bytes | None:
    """The reverse of `tags_in`."""
    with suppress(Exception):
        exif = Image.Exif()
        exif.update(tags)
        return exif.tobytes() if tags else None
    return None


def for_upright(data: bytes | None) -> bytes | None:
    """A picture's EXIF, once its pixels have been turned as that says."""
    tags = tags_in(data)
    return data if tags.pop(codes.ORIENTATION, 1) == 1 else encoded(tags)


def names_camera(data: bytes | None) -> bool:
    """Tell whether EXIF holds a camera's make or model."""
    tags = tags_in(data)
    return bool(tags.get(codes.MAKE) or tags.get(codes.MODEL))
