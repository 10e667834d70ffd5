"""Tell a file's format from its name or its first bytes, and load the module that reads or writes it."""

import os
import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .picture import FileError
from .sidecars import headers_of

COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".fz")
"""What may follow the suffix of a FITS file that is read."""

_FITS = (".fits", ".fit", ".fts")
FORMATS = {
    "tiff": (".tif", ".tiff", ".btf", ".tf8"),
    "png": (".png",),
    "jpeg": (".jpg", ".jpeg", ".jfif", ".jpe"),
    "fits": (*_FITS, *(suffix + compression for suffix in _FITS for compression in COMPRESSED)),
    "npy": (".npy",),
    "zarr": (".zarr",),
    "text": (".txt", ".csv", ".tsv", ".dat"),
}
"""The suffixes of the formats that are both read and written, by the name of their module."""

ENCODED_WHOLE = "png", "jpeg"
DECODED_WHOLE = *ENCODED_WHOLE, "pictures", "heif", "jpegxl", "raw", "jpeg2000", "xisf"


class ReadOnlyFormat(NamedTuple):
    """A format that is read but not written."""

    suffix: str
    module: str  # of this package, which reads it
    output_suffix: str  # of what is written in its place


def _read_by(module: str, output_suffix: str, suffixes: str) -> list[ReadOnlyFormat]:
    return [ReadOnlyFormat(f".{suffix}", module, output_suffix) for suffix in suffixes.split()]


_READ_ONLY = (
    *_read_by("nd2", ".ome.tif", "nd2"),
    *_read_by("czi", ".ome.tif", "czi"),
    *_read_by("lif", ".ome.tif", "lif"),
    *_read_by("dv", ".ome.tif", "dv r3d"),
    *_read_by("ims", ".ome.tif", "ims"),
    *_read_by("tiff", ".ome.tif", "lsm companion.ome"),
    *_read_by("pictures", ".png", "bmp webp gif avif"),
    *_read_by("pnm", ".png", "pbm pgm ppm pnm"),
    *_read_by("heif", ".png", "heic heif hif"),
    *_read_by("jpegxl", ".png", "jxl"),
    *_read_by("raw", ".tif", "dng cr2 cr3 crw nef nrw arw srf sr2 raf orf rw2 rwl pef srw 3fr iiq erf mrw"),
    *_read_by("jpeg2000", ".tif", "jp2 j2k"),
    *_read_by("rasters", ".tif", "vrt ntf nitf nsf img bsq bil bip"),
    *_read_by("xisf", ".fits", "xisf"),
    *_read_by("variables", ".npy", "mat npz"),
)
_MAY_BE_ENVI = "", ".dat", ".raw", ".bin", ".envi"  # if a header lies beside it

# How the files of each reader start. Those of cameras' raw formats start as TIFFs do.
_SIGNATURES = {
    "png": rb"\x89PNG",
    "jpeg": rb"\xff\xd8\xff",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "pictures": rb"GIF8[79]a|RIFF....WEBP|BM....\0\0\0\0|....ftyp(avi[fs]|mif1....(....){0,4}avif)",
    "heif": rb"....ftyp(hei[cxms]|hev[cx]|mif1)",
    "jpegxl": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "jpeg2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "pnm": rb"P[1-6]\s+[#\d]",
    "fits": rb"SIMPLE  =",
    "npy": rb"\x93NUMPY",
    "xisf": rb"XISF0100",
    "czi": rb"ZISRAWFILE",
}
_SIGNATURE_BYTES = 64

INSTALL_GDAL = "pip install 'gpudeconv[geo]'"

# The extra of gpudeconv that installs what a module needs.
_EXTRAS = {
    "fits": "fits",
    "zarr": "zarr",
    "rasters": "geo",
    "cog": "geo",
    **dict.fromkeys(("raw", "heif"), "cameras"),
    **dict.fromkeys(("nd2", "czi", "lif", "dv", "ims"), "microscopes"),
}


def format_of(path: Path) -> str | None:
    """Name the format of a path, if it is one of those that are written."""
    return next((name for name, suffixes in FORMATS.items() if path.name.lower().endswith(suffixes)), None)


def read_only(path: Path) -> ReadOnlyFormat | None:
    """Describe the format of a path, if it is one of those that are read but not written."""
    if path.suffix.lower() in _MAY_BE_ENVI and os.path.isfile(path) and any(map(os.path.exists, headers_of(path))):
        return ReadOnlyFormat(path.suffix, "rasters", ".tif")
    return next((candidate for candidate in _READ_ONLY if path.name.lower().endswith(candidate.suffix)), None)


def reader_of(path: Path) -> str | None:
    """Name the module that reads a path of that name, if any does."""
    unwritten = read_only(path)
    return unwritten.module if unwritten else format_of(path)


def reader_by_content(path: Path) -> str | None:
    """`reader_of`, unless the file's first bytes are those of another format."""
    named = reader_of(path)
    if named in ("rasters", "dv", "zarr") or not path.is_file():  # whose first bytes may be anything
        return named
    with path.open("rb") as file:
        head = file.read(_SIGNATURE_BYTES)
    found = next((name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)), named)
    if (named, found) == ("raw", "tiff"):
        return named
    return "rasters" if found == "jpeg2000" and find_spec("rasterio") else found


def module_for(name: str | None, path: Path) -> ModuleType:
    """Import a format's module, or say why `path` has none: its format is not supported, or a package is missing."""
    if name is None:
        problem = "not written" if read_only(path) else "unknown"
        known = ", ".join(suffixes[0] for suffixes in FORMATS.values())
        raise FileError(f"the format {path.suffix!r} is {problem}; use one of {known}")
    try:
        return import_module(f".{name}", __package__)
    except ImportError as error:
        package, _, _ = (error.name or name).partition(".")
        wanted = f"'gpudeconv[{_EXTRAS[name]}]'" if name in _EXTRAS else package
        what = "a cloud-optimised GeoTIFF" if name == "cog" else "its format"
        raise FileError(f"{what} needs the package {package}, which is missing: pip install {wanted}") from error
