"""Read and write PNG. The pixels go through imagecodecs, because Pillow cuts 16-bit colour to 8 bits."""

import logging
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs

from . import geotiff
from .arrays import WHOLE_COPIES, require_memory, require_plausible
from .exif import EXIF_HEADER
from .photographs import canvas, described, ends_in_alpha, frames_note
from .picture import Contents, FileError, Picture, Request, Writable

# A PNG is a signature and then chunks, of which the first is the header. Offsets and sizes are in bytes.
_SIGNATURE_START = b"\x89PNG"
_FIRST_CHUNK_OFFSET = 8
_WIDTH_OFFSET = 16  # the height, the bits of a sample and the kind of colour follow it
_HEADER_END = 33
_CHUNK_HEAD_SIZE = 8  # the body's length and the chunk's kind
_CHECKSUM_SIZE = 4  # after the body
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # once decoded, by the kind of colour

_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_PORTABLE_CHUNKS = (b"iCCP", b"sRGB", b"gAMA", b"pHYs", b"eXIf", b"cHRM", *_TEXT_CHUNKS)  # known to other formats
_KEPT_CHUNKS = (*_PORTABLE_CHUNKS, b"cICP", b"mDCV", b"cLLI", b"sCAL", b"pCAL", b"sTER")
_CHUNKS_OF_STORAGE = (b"IHDR", b"PLTE", b"tRNS", b"hIST", b"acTL", b"fcTL", b"fdAT", b"iDOT", b"tIME")
_RECORD_KEYWORD = b"gpudeconv\0"
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
_PLAIN_TEXT_FIELDS = bytes(4)  # after an iTXt's keyword: no compression, no method, no language and no translation
_PROFILE_HEAD = b"profile\0\0"  # an iCCP's name, and its method of compression
_GAMMA_ONE = 1e5  # the integer that stands for 1 in gAMA
_PER_METRE = 1  # the last byte of pHYs, if its densities have a unit
_DENSITY_LIMIT = 2**31  # a PNG's integers stay below it
_METRES_PER_INCH = 0.0254

_BEST_RATIO = 1100  # decoded bytes for each stored one; set by hand
_LONGEST_METADATA = 1 << 24  # bytes that are decompressed of a profile or of XMP; set by hand

# libpng says this of every interlaced file, and then decodes it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace handling" not in record.getMessage())


class _Chunk(NamedTuple):
    """One chunk of a PNG, without its length and checksum."""

    kind: bytes
    body: bytes

    @property
    def is_xmp(self) -> bool:
        return self.kind == b"iTXt" and self.body.startswith(_XMP_KEYWORD)

    @property
    def still_holds(self) -> bool:
        """A kind that ends in a small letter does not depend on the pixels (PNG specification, section 5.4)."""
        return self.kind in _KEPT_CHUNKS or self.kind[3:].islower()

    def encoded(self) -> bytes:
        checksum = zlib.crc32(self.kind + self.body)
        return struct.pack(">I", len(self.body)) + self.kind + self.body + struct.pack(">I", checksum)


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Decode a PNG's first frame. Its `native` metadata are the chunks that still hold after a restoration."""
    data = path.read_bytes()
    if not data.startswith(_SIGNATURE_START) or len(data) < _HEADER_END:
        raise FileError("it is not a PNG")
    width, height, bits, colours = struct.unpack_from(">IIBB", data, _WIDTH_OFFSET)
    require_plausible(width * height * bits // 8, len(data), _BEST_RATIO)
    require_memory(WHOLE_COPIES * width * height * _SAMPLES.get(colours, 1) * max(bits // 8, 1))
    chunks = list(_metadata_chunks(BytesIO(data)))
    kept = [chunk for chunk in chunks if chunk.still_holds and not chunk.body.startswith(_RECORD_KEYWORD)]
    values = imagecodecs.png_decode(data)

    picture = described(values, _as_pillow_info(kept))
    picture.format = "png"
    picture.native = kept
    picture.has_alpha = ends_in_alpha(values)
    picture.notes = frames_note(_first_integer(dict(chunks).get(b"acTL", b"")))
    if any(chunk.kind in _TEXT_CHUNKS and not chunk.is_xmp for chunk in kept):
        picture.extras.append("text")
    if names := _names_of(chunk for chunk in kept if chunk.kind not in _PORTABLE_CHUNKS):
        picture.extras.append(f"chunks {names}")
    if names := _names_of(chunk for chunk in chunks if not chunk.still_holds and chunk.kind not in _CHUNKS_OF_STORAGE):
        picture.notes.append(f"its chunks {names} describe the old pixels, and were not kept")
    with ExitStack() as stack:
        geotiff.complete(picture, path, stack)
        yield Contents([picture], _record_in(chunks))


def _names_of(chunks: Iterable[_Chunk]) -> str:
    return ", ".join(dict.fromkeys(chunk.kind.decode("ascii", "replace") for chunk in chunks))


def _metadata_chunks(file: BinaryIO) -> Iterator[_Chunk]:
    """Go through all of a file's chunks but those of the pixels."""
    file.seek(_FIRST_CHUNK_OFFSET)
    while len(head := file.read(_CHUNK_HEAD_SIZE)) == _CHUNK_HEAD_SIZE:
        size, kind = struct.unpack(">I4s", head)
        if kind == b"IEND":
            return
        if kind == b"IDAT":
            file.seek(size, os.SEEK_CUR)
        else:
            yield _Chunk(kind, file.read(size))
        file.seek(_CHECKSUM_SIZE, os.SEEK_CUR)
    raise FileError("it is truncated")


def record_in(file: BinaryIO) -> str | None:
    """Find the record, which an output has before its pixels."""
    return _record_in(_metadata_chunks(file))


def _record_in(chunks: Iterable[_Chunk]) -> str | None:
    for chunk in chunks:
        if chunk.kind == b"tEXt" and chunk.body.startswith(_RECORD_KEYWORD):
            return chunk.body.removeprefix(_RECORD_KEYWORD).decode("latin-1")
    return None


def _as_pillow_info(chunks: list[_Chunk]) -> dict[str, Any]:
    """Decode the metadata that other formats can hold too, in the form of Pillow's `Image.info`."""
    bodies = dict(chunks)
    info: dict[str, Any] = {
        "exif": bodies.get(b"eXIf"),
        "xmp": next((_xmp_in(chunk) for chunk in chunks if chunk.is_xmp), None),
    }
    if b"sRGB" not in bodies:
        info["gamma"] = _first_integer(bodies.get(b"gAMA", b"")) / _GAMMA_ONE
    if b"iCCP" in bodies:
        _, _, after_name = bodies[b"iCCP"].partition(b"\0")
        info["icc_profile"] = _decompressed(after_name[1:])  # its first byte is the method of compression
    if bodies.get(b"pHYs", b"").endswith(bytes([_PER_METRE])):
        densities = struct.unpack(">II", bodies[b"pHYs"][:8])
        info["dpi"] = [per_metre * _METRES_PER_INCH for per_metre in densities]
    return info


def _xmp_in(chunk: _Chunk) -> bytes:
    """Take the text out of an iTXt chunk.

    After its keyword come a byte that says whether it is compressed, a byte for the method, and then a language and a
    translation, each ended by a zero.
    """
    fields = chunk.body.removeprefix(_XMP_KEYWORD)
    is_compressed = fields[0]
    *_, text = fields[2:].split(b"\0", 2)
    return _decompressed(text) if is_compressed else text


def _first_integer(body: bytes) -> int:
    """Read the 32-bit integer that a chunk starts with. An empty body gives 0."""
    return int.from_bytes(body[:4])


def _decompressed(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _LONGEST_METADATA)


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give an array in memory to fill. Then encode it, and insert the metadata and the record after the header."""
    target, pixels = canvas(request, "PNG", types=("uint8", "uint16"), samples=(1, 2, 3, 4))
    yield [target]
    picture = request.pictures[0]
    # A search for longer matches or among the filters takes twice as long, and makes a photograph no smaller.
    data = bytes(
        imagecodecs.png_encode(pixels, strategy=imagecodecs.PNG.STRATEGY.RLE, filter=imagecodecs.PNG.FILTER.PAETH)
    )
    chunks = list(picture.native if picture.format == "png" else _chunks_for(picture))
    chunks.append(_Chunk(b"tEXt", _RECORD_KEYWORD + request.record.encode()))
    metadata = b"".join(chunk.encoded() for chunk in chunks)
    path.write_bytes(data[:_HEADER_END] + metadata + data[_HEADER_END:])


def _chunks_for(picture: Picture) -> Iterator[_Chunk]:
    """Encode the metadata of a picture that came in another format."""
    if picture.icc_profile:
        yield _Chunk(b"iCCP", _PROFILE_HEAD + zlib.compress(picture.icc_profile))
    if picture.dpi and max(picture.dpi) / _METRES_PER_INCH < _DENSITY_LIMIT:
        densities = [round(per_inch / _METRES_PER_INCH) for per_inch in picture.dpi]
        yield _Chunk(b"pHYs", struct.pack(">IIB", *densities, _PER_METRE))
    if picture.exif:
        yield _Chunk(b"eXIf", picture.exif.removeprefix(EXIF_HEADER))
    if picture.xmp:
        yield _Chunk(b"iTXt", _XMP_KEYWORD + _PLAIN_TEXT_FIELDS + picture.xmp)
