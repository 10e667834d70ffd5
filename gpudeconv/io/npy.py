"""Read and write NumPy's .npy. It has no metadata, so the record follows the data, where NumPy does not look."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..arrays.types import Shape
from .arrays import RawArray
from .picture import Contents, FileError, Picture, Request, Writable, only_picture, unknown_axes

_RECORD_MARK = b"\ngpudeconv "
_LONGEST_RECORD = 1 << 20  # bytes that are read after the data


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a .npy file of numbers."""
    with path.open("rb") as file:
        shape, is_fortran, dtype = _header_of(file)
        values = RawArray(path, file.tell(), shape, dtype, "F" if is_fortran else "C").checked()
        record = record_in(file)
    yield Contents([Picture(values, unknown_axes(len(shape)))], record)


def _header_of(file: BinaryIO) -> tuple[Shape, bool, np.dtype]:
    file.seek(0)
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    if dtype.hasobject:
        raise FileError("it holds Python objects, not numbers")
    return shape, is_fortran, dtype


def record_in(file: BinaryIO) -> str | None:
    shape, _, dtype = _header_of(file)
    file.seek(file.tell() + prod(shape) * dtype.itemsize)
    tail = file.read(_LONGEST_RECORD)
    return tail.removeprefix(_RECORD_MARK).decode(errors="replace") if tail.startswith(_RECORD_MARK) else None


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Write the header and the record, and give the space between them to fill."""
    picture, dtype = only_picture(request, "NPY")
    header = {"descr": dtype.str, "fortran_order": False, "shape": picture.values.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        values = RawArray(path, file.tell(), picture.values.shape, dtype)
        if request.record:
            file.seek(values.end)
            file.write(_RECORD_MARK + request.record.encode())
    yield [values.reserved()]
