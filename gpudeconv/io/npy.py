"""Read and write NumPy's .npy. It has no metadata, so the record follows the data, where NumPy does not look."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .arrays import RawArray
from .picture import Contents, FileError, Picture, Request, Writable, only_picture, unknown_axes

_RECORD_MARK = b"\ngpudeconv "
_LONGEST_RECORD = 1 << 20  # bytes that are read after the data


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a .npy file of numbers."""
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise FileError("it holds Python objects, not numbers")
        values = RawArray(path, file.tell(), shape, dtype, "F" if is_fortran else "C").checked()
        file.seek(values.end)
        tail = file.read(_LONGEST_RECORD)
    record = tail.removeprefix(_RECORD_MARK).decode(errors="replace") if tail.startswith(_RECORD_MARK) else None
    yield Contents([Picture(values, unknown_axes(len(shape)))], record)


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
