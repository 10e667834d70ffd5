"""Read and write image files. Each format's module has a `read` and a `write`, both context managers."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from math import prod
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .arrays import require_room
from .atomic import replacing
from .picture import Contents, FileError, Picture, Request, unknown_axes

FORMATS = {
    "tiff": (".tif", ".tiff", ".btf", ".tf8"),
    "png": (".png",),
    "jpeg": (".jpg", ".jpeg"),
    "fits": (".fits", ".fit", ".fts", ".fits.fz", ".fits.gz"),
    "npy": (".npy",),
    "zarr": (".zarr",),
    "text": (".txt", ".csv", ".tsv", ".dat"),
}
_PACKAGES = {"fits": "astropy", "zarr": "zarr"}


def format_of(path: Path) -> str | None:
    return next((name for name, suffixes in FORMATS.items() if path.name.lower().endswith(suffixes)), None)


def _module(path: Path) -> ModuleType:
    if (name := format_of(path)) is None:
        raise FileError(
            f"the format {path.suffix!r} is unknown; use one of {', '.join(s[0] for s in FORMATS.values())}"
        )
    try:
        return import_module(f".{name}", __name__)
    except ImportError as error:
        raise FileError(
            f"{name.upper()} files need a package that is missing: pip install {_PACKAGES.get(name, error.name)}"
        ) from error


@contextmanager
def reading(path: Path) -> Iterator[Contents]:
    path.stat()  # so that a missing file is reported alike for every format
    with _module(path).read(path) as contents:
        if not contents.pictures:
            raise FileError("it holds no image")
        yield contents


@contextmanager
def writing(path: Path, request: Request) -> Iterator[list[Any]]:
    """An array to fill for each picture. The file appears, whole, only if the block ends without an error."""
    module = _module(path)
    if path.name.lower().endswith((".gz", ".fz")):
        raise FileError("compressed FITS is read but not written; name the output .fits")
    with replacing(path) as partial:
        require_room(
            partial.parent, sum(prod(p.values.shape) * t.itemsize for p, t in zip(request.pictures, request.dtypes))
        )
        with module.write(partial, request) as targets:
            yield targets


def write_array(path: Path, values: np.ndarray) -> None:
    axes = "ZYX" if values.ndim == 3 else unknown_axes(values.ndim)
    with writing(path, Request([Picture(values, axes)], [values.dtype], "")) as (target,):
        target[(slice(None),) * values.ndim] = values
