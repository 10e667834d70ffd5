"""Tell a file's format from its name, and load the module that reads or writes it."""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .picture import FileError

COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".fz")
"""What may follow the suffix of a FITS file that is read."""

_FITS = (".fits", ".fit", ".fts")
FORMATS = {
    "tiff": (".tif", ".tiff", ".btf", ".tf8"),
    "png": (".png",),
    "jpeg": (".jpg", ".jpeg"),
    "fits": (*_FITS, *(suffix + compression for suffix in _FITS for compression in COMPRESSED)),
    "npy": (".npy",),
    "zarr": (".zarr",),
    "text": (".txt", ".csv", ".tsv", ".dat"),
}
"""The suffixes of the formats that are both read and written, by the name of their module."""


class ReadOnlyFormat(NamedTuple):
    """A format that is read but not written."""

    suffix: str
    module: str  # of this package, which reads it
    output_suffix: str  # of what is written in its place


_READ_ONLY = (
    ReadOnlyFormat(".nd2", "nd2", ".ome.tif"),
    ReadOnlyFormat(".czi", "czi", ".ome.tif"),
    ReadOnlyFormat(".lif", "lif", ".ome.tif"),
    ReadOnlyFormat(".dv", "dv", ".ome.tif"),
    ReadOnlyFormat(".r3d", "dv", ".ome.tif"),
    ReadOnlyFormat(".ims", "ims", ".ome.tif"),
    ReadOnlyFormat(".lsm", "tiff", ".ome.tif"),
    ReadOnlyFormat(".companion.ome", "tiff", ".ome.tif"),
    ReadOnlyFormat(".bmp", "pictures", ".png"),
    ReadOnlyFormat(".pbm", "pictures", ".png"),
    ReadOnlyFormat(".pgm", "pictures", ".png"),
    ReadOnlyFormat(".ppm", "pictures", ".png"),
    ReadOnlyFormat(".pnm", "pictures", ".png"),
    ReadOnlyFormat(".webp", "pictures", ".png"),
    ReadOnlyFormat(".gif", "pictures", ".png"),
    ReadOnlyFormat(".jp2", "pictures", ".tif"),
    ReadOnlyFormat(".j2k", "pictures", ".tif"),
    ReadOnlyFormat(".mat", "variables", ".npy"),
    ReadOnlyFormat(".npz", "variables", ".npy"),
)

# The extra of gpudeconv that installs what a module needs.
_EXTRAS = {
    "fits": "fits",
    "zarr": "zarr",
    "nd2": "microscopes",
    "czi": "microscopes",
    "lif": "microscopes",
    "dv": "microscopes",
    "ims": "microscopes",
}


def format_of(path: Path) -> str | None:
    """Name the format of a path, if it is one of those that are written."""
    return next((name for name, suffixes in FORMATS.items() if path.name.lower().endswith(suffixes)), None)


def read_only(path: Path) -> ReadOnlyFormat | None:
    """Describe the format of a path, if it is one of those that are read but not written."""
    return next((candidate for candidate in _READ_ONLY if path.name.lower().endswith(candidate.suffix)), None)


def reader_of(path: Path) -> str | None:
    """Name the module that reads a path, if any does."""
    unwritten = read_only(path)
    return unwritten.module if unwritten else format_of(path)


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
        extra = f", or the extra gpudeconv[{_EXTRAS[name]}]" if name in _EXTRAS else ""
        raise FileError(f"{name.upper()} files need a package that is missing: pip install {package}{extra}") from error
