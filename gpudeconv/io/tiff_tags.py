"""Copy a TIFF's tags to the output, and its EXIF, which lies in directories that tifffile does not write."""

import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import tifffile
from PIL import Image, TiffImagePlugin

from . import exif
from . import tiff_codes as codes
from .picture import Tag

Directories = dict[int, dict[int, Any]]
"""The values of each directory's tags by their codes, under the code of the tag that points to the directory."""

_NOT_COPIED = {*tifffile.TIFF.TAG_FILTERED, *codes.LAYOUT_TAGS}
_IMMOVABLE_TYPES = (codes.IFD, codes.LONG8, codes.SLONG8, codes.IFD8)  # offsets, or too wide for a classic TIFF


class ExifParts(NamedTuple):
    """EXIF as a TIFF holds it."""

    tags: list[Tag]  # of the first page
    directories: Directories
    caption: bytes | None = None

    def page_tags(self) -> list[Tag]:
        """Return the tags with a stand-in for each directory's pointer, which `append_directories` replaces."""
        return self.tags + [Tag(_stand_in_for(code), codes.LONG, 1, 0) for code in self.directories]


def tags_of(page: tifffile.TiffPage) -> tuple[list[Tag], list[str]]:
    """Return the tags of a page that can be copied, and the names of those that cannot."""
    copies = {}
    lost = []
    for tag in page.tags:
        if tag.code in _NOT_COPIED:
            continue
        if copy := _copy_of(tag, page.parent.byteorder):
            copies[copy.code] = copy
        else:
            lost.append(tag.name)
    return list(copies.values()), lost


def _copy_of(tag: tifffile.TiffTag, byteorder: str) -> Tag | None:
    """Copy a tag for a little-endian file, unless it cannot be moved or is damaged."""
    try:
        code, datatype, length, value, _ = tag.astuple()  # text stays as bytes, since it need not be ASCII
        if code in codes.IMMOVABLE_TAGS or datatype in _IMMOVABLE_TYPES:
            return None
        if byteorder == ">":
            value = _byte_swapped(value, datatype)
        if code == codes.GDAL_METADATA:
            value = _without_statistics(value)
    except (ValueError, struct.error, ElementTree.ParseError):
        return None
    return Tag(code, datatype, length, value)


def _byte_swapped(value: bytes, datatype: int) -> bytes:
    """Reverse the bytes of each number in a tag's value."""
    _, number_format = tifffile.TIFF.DATA_FORMATS[datatype]  # such as "2I" for a rational, which is two numbers
    size = struct.calcsize(number_format)
    if size == 1:
        return value
    return b"".join(value[start : start + size][::-1] for start in range(0, len(value), size))


def _without_statistics(xml: bytes) -> bytes:
    """Drop GDAL's statistics, and any earlier record. Its band descriptions, scales and units still hold."""
    root = ElementTree.fromstring(xml.rstrip(b"\0"))
    root[:] = [entry for entry in root if not entry.get("name", "").startswith(("STATISTICS_", codes.RECORD_ITEM))]
    return ElementTree.tostring(root, "utf-8") + b"\0"


def exif_of(path: Path, page: tifffile.TiffPage) -> bytes | None:
    """Gather a page's EXIF in the form that a JPEG holds."""
    if not any(code in page.tags for code in (*codes.DESCRIPTIVE_TAGS, *codes.DIRECTORY_TAGS)):
        return None
    stored = Image.Exif()
    with suppress(Exception), path.open("rb") as file:  # damaged tags say nothing
        stored.bigtiff = page.parent.is_bigtiff
        stored.endian = page.parent.byteorder
        stored.load_from_fp(file, page.offset)
        portable = *codes.DESCRIPTIVE_TAGS, *codes.DIRECTORY_TAGS
        return exif.encoded({code: value for code, value in exif.tags_of(stored).items() if code in portable})
    return None


def from_exif(data: bytes | None) -> ExifParts:
    """Split EXIF in the form that a JPEG holds into a TIFF's tags and directories. If it is damaged, there are none."""
    values: exif.Tags = {
        code: value.encode() if isinstance(value, str) else value for code, value in exif.tags_in(data).items()
    }
    tags = []
    for code in codes.DESCRIPTIVE_TAGS:
        value = values.get(code)
        if code == codes.ORIENTATION and isinstance(value, int):
            tags.append(Tag(code, codes.SHORT, 1, value))
        elif code in codes.WINDOWS_TEXTS and isinstance(value, bytes):
            tags.append(Tag(code, codes.BYTE, len(value), value))
        elif isinstance(value, bytes):
            tags.append(Tag(code, codes.ASCII, 0, value))
    directories = {code: value for code, value in values.items() if code in codes.DIRECTORY_TAGS}
    caption = values.get(codes.IMAGE_DESCRIPTION)
    return ExifParts(tags, directories, caption if isinstance(caption, bytes) else None)


def _stand_in_for(pointer: int) -> int:
    """Return the code to write in place of a pointer's: the one before, which sorts to the same place in the page."""
    return pointer - 1


def append_directories(path: Path, directories: Directories) -> None:
    """Append directories to a classic, little-endian TIFF, and turn their stand-ins into pointers to them."""
    with tifffile.TiffFile(path) as written:
        entry_offsets = {pointer: written.pages.first.tags[_stand_in_for(pointer)].offset for pointer in directories}
    with path.open("r+b") as file:
        for pointer, tags in directories.items():
            directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=pointer)
            directory.update(tags)
            if file.seek(0, os.SEEK_END) % 2:  # a directory starts at an even offset
                file.write(b"\0")
            start = file.tell()
            file.write(directory.tobytes(start))
            file.seek(entry_offsets[pointer])
            file.write(struct.pack("<HHII", pointer, codes.LONG, 1, start))
