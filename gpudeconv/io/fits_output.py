"""Write FITS, uncompressed. If the input was FITS too, its headers are kept and its other parts are copied."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from .._version import __version__
from ..arrays.types import Shape
from .arrays import RawArray, divide_up
from .fits_parts import Hdu
from .picture import Index, Request, Writable
from .views import order_of, permuted

BLOCK_BYTES = 2880  # every header and every part's data is padded to whole blocks
RECORD_KEYWORD = "GPUDECON"

# Keywords that describe the input's values, and no longer hold for the output's.
_STALE_KEYWORDS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", RECORD_KEYWORD)
_SIGN_BIT = 0x8000  # of 16 bits; to flip it is to subtract 32768
_COPIED_BYTES = 1 << 24  # at a time


class Native(NamedTuple):
    """Where a picture lies in its FITS file, which is still open."""

    hdus: fits.HDUList
    number: int


class _Unsigned(NamedTuple):
    """An output of uint16, which FITS stores as int16, less 32768."""

    stored: RawArray

    @property
    def shape(self) -> Shape:
        return self.stored.shape

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        self.stored[index] = (values ^ _SIGN_BIT).view(np.int16)


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Write all the headers and copied parts, and give the space of each restored image to fill."""
    from_fits = request.pictures[0].format == "fits"
    if from_fits:
        sources = request.pictures[0].native.hdus
        restored = {picture.native.number: (picture, dtype) for picture, dtype in request.pictures_with_dtypes()}
    else:
        restored = dict(enumerate(request.pictures_with_dtypes()))
        sources = [None] * len(restored)

    targets = []
    with path.open("wb") as file:
        for number, source in enumerate(sources):
            if number not in restored:
                _copy(source, file)
                continue
            picture, dtype = restored[number]
            order = order_of(picture.axes, "" if from_fits else "SYX")  # FITS viewers take colours as planes
            shape = tuple(picture.values.shape[axis] for axis in order)
            header = _header(source, shape, dtype, request.record, is_primary=number == 0)
            if not from_fits and "S" in picture.axes and shape[-3] == 3:
                header["CTYPE3"] = "RGB"
            file.write(header.tostring().encode("ascii", "replace"))
            stored = _leave_space(path, file, shape, dtype)
            targets.append(permuted(_Unsigned(stored) if dtype == np.uint16 else stored, order))
    stored.reserved()  # the last image, and so all that comes before it
    yield targets


def _leave_space(path: Path, file: BinaryIO, shape: Shape, dtype: np.dtype) -> RawArray:
    """Extend the file by whole blocks for an image, and return the array that lies there."""
    stored_dtype = np.dtype(">i2") if dtype == np.uint16 else dtype.newbyteorder(">")
    stored = RawArray(path, file.tell(), shape, stored_dtype)
    padded_end = divide_up(stored.end, BLOCK_BYTES) * BLOCK_BYTES
    file.seek(padded_end)
    file.truncate(padded_end)
    return stored


def _copy(hdu: Hdu, file: BinaryIO) -> None:
    """Append a part's header and data byte for byte, with any padding that the input lacks."""
    location = hdu.fileinfo()
    source = location["file"]
    end = location["datLoc"] + location["datSpan"]
    source.seek(location["hdrLoc"])
    for start in range(location["hdrLoc"], end, _COPIED_BYTES):
        count = min(_COPIED_BYTES, end - start)
        file.write(source.read(count).ljust(count, b"\0"))


def _header(source: Hdu | None, shape: Shape, dtype: np.dtype, record: str, is_primary: bool) -> fits.Header:
    """Make an image's header: its layout, the cards of `source` that still hold, and the record."""
    hdu_class = fits.PrimaryHDU if is_primary else fits.ImageHDU
    stand_in = np.broadcast_to(np.zeros((), dtype), shape)  # which takes no memory
    header = hdu_class(stand_in).header.copy()
    if source is not None:
        kept = source.header.copy(strip=True)
        for keyword in _STALE_KEYWORDS:
            kept.remove(keyword, ignore_missing=True, remove_all=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # old headers are mended, not complained of
            for card in kept.cards:
                card.verify("silentfix+ignore")
                header.append(card, end=True)
    if record:
        header[RECORD_KEYWORD] = record
        header.add_history(f"Deconvolved by gpudeconv {__version__}; the settings are in {RECORD_KEYWORD}")
    return header
