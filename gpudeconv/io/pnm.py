"""Read the Netpbm formats. Their values stay as they are stored, whatever white level the header states."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import netpbmfile
import numpy as np

from . import geotiff
from .arrays import RawArray, require_plausible
from .photographs import described, frames_note
from .picture import Contents, Values

_BINARY_KINDS = "P5", "P6"
_PIXELS_IN_A_BYTE = 8  # at most


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a file's first image."""
    with netpbmfile.NetpbmFile(path) as file:
        picture = described(_values(path, file), {})
        picture.notes = frames_note(file.frames)
        picture.is_photograph = picture.is_for_viewing = picture.values.dtype == np.uint8
    with ExitStack() as stack:
        geotiff.complete(picture, path, stack)
        yield Contents([picture])


def _values(path: Path, file: netpbmfile.NetpbmFile) -> Values:
    shape = (file.height, file.width, file.depth) if file.depth > 1 else (file.height, file.width)
    if file.magicnumber in _BINARY_KINDS:
        return RawArray(path, file.dataoffset, shape, file.dtype).checked()
    require_plausible(file.height * file.width * file.depth, path.stat().st_size, _PIXELS_IN_A_BYTE)
    values = file.asarray().reshape(-1, *shape)[0]
    if values.dtype == bool:  # true for black
        return np.where(values, np.uint8(0), np.uint8(255))
    return values.astype(values.dtype.newbyteorder("="))
