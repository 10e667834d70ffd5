"""NumPy's .npy. It has no metadata, so the record follows the data, where NumPy does not look."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import RawArray
from .picture import Contents, FileError, Picture, Request, only_picture, unknown_axes

_MARK = b"\ngpudeconv "


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    with path.open("rb") as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
            file
        )
        if dtype.hasobject:
            raise FileError("it holds Python objects, not numbers")
        values = RawArray(path, file.tell(), shape, dtype, "F" if fortran else "C").checked()
        file.seek(values.end)
        tail = file.read(1 << 20)
    record = tail.removeprefix(_MARK).decode(errors="replace") if tail.startswith(_MARK) else None
    yield Contents([Picture(values, unknown_axes(len(shape)))], record)


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Any]]:
    picture, dtype = only_picture(request, "NPY")
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": picture.values.shape}
        )
        values = RawArray(path, file.tell(), picture.values.shape, dtype)
        file.seek(values.end)
        file.write(_MARK + request.record.encode() if request.record else b"")
    yield [values.reserved()]
