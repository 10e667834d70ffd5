"""FITS, through astropy. Science images are restored, and every other extension is copied. Output is uncompressed."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from .._version import __version__
from ..backends.terms import Shape
from .arrays import Converted, RawArray, require_plausible
from .picture import Contents, FileError, Index, Picture, Request, Values, unknown_axes

_BLOCK = 2880
_NOT_SCIENCE = re.compile(
    r"(ERR(OR)?|DQ|I?VAR(IANCE)?|WHT|WEIGHT|MASK|CTX|CON|UNCERT(AINTY)?|SIGMA|RMS|FLAG|SAMP|TIME|AREA|PSF|BPM|STAT"
    r"|QUAL(ITY)?|WCSDVARR|D2IMARR)S?(_.*)?"
)
_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "GPUDECON")


class Native(NamedTuple):
    hdus: Any
    number: int


@dataclass
class _Section:
    section: Any
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.section[index]


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    with fits.open(path, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=True) as hdus:
        pictures = []
        for number, hdu in enumerate(hdus):
            place, stored = hdu.fileinfo(), path.stat().st_size
            if not place["file"].compression and place["datLoc"] + place["datSpan"] - _BLOCK >= stored:
                raise FileError(f"it is truncated: the header of its part {number} claims more data than there is")
            if _is_science(hdu):
                pictures.append(_picture(path, hdus, number))
        records = [hdus[picture.native.number].header.get("GPUDECON") for picture in pictures]
        yield Contents(pictures, next(iter(records), None))


def _is_science(hdu: Any) -> bool:
    shape = getattr(hdu, "shape", ()) if hdu.is_image else ()
    return bool(shape) and all(shape) and not _NOT_SCIENCE.fullmatch(hdu.name.upper())


def _picture(path: Path, hdus: Any, number: int) -> Picture:
    hdu = hdus[number]
    header, place, shape = hdu.header, hdu.fileinfo(), tuple(hdu.shape)
    dtype = np.dtype({8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}[header["BITPIX"]])
    values: Values
    if isinstance(hdu, fits.CompImageHDU) or place["file"].compression:
        piece = getattr(hdu, "tile_shape", shape[-1:])
        require_plausible(int(np.prod(piece, dtype=float)) * dtype.itemsize, path.stat().st_size, 1 << 17)
        values = _Section(hdu.section, shape, dtype)
    else:
        values = RawArray(path, place["datLoc"], shape, dtype).checked()
    scale, zero, blank = (
        header.get("BSCALE", 1),
        header.get("BZERO", 0),
        header.get("BLANK") if dtype.kind != "f" else None,
    )
    if (scale, zero, blank) != (1, 0, None):
        real = np.dtype(np.float64 if header["BITPIX"] == -64 else np.float32)
        values = Converted(values, real, partial(_physical, scale=scale, zero=zero, blank=blank, dtype=real))
    kinds = [str(header.get(f"CTYPE{len(shape) - axis}", "")).upper()[:4] for axis in range(len(shape))]
    named = {"WAVE": "C", "AWAV": "C", "FREQ": "C", "VRAD": "C", "VELO": "C", "TIME": "T"}
    axes = "".join(
        named.get(kind, "Q") if letter == "Q" else letter for kind, letter in zip(kinds, unknown_axes(len(shape)))
    )
    return Picture(values, axes, located="CTYPE1" in header, format="fits", native=Native(hdus, number))


def _physical(raw: np.ndarray, scale: float, zero: float, blank: int | None, dtype: np.dtype) -> np.ndarray:
    values = (raw * np.float64(scale) + zero).astype(dtype)
    return values if blank is None else np.where(raw == blank, np.nan, values)


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Any]]:
    own = request.pictures[0].format == "fits"
    restored = {
        p.native.number if own else i: (p, dtype) for i, (p, dtype) in enumerate(zip(request.pictures, request.dtypes))
    }
    hdus, targets = request.pictures[0].native.hdus if own else [None] * len(restored), []
    with path.open("wb") as file:
        for number, hdu in enumerate(hdus):
            if number not in restored:
                _copy(hdu, file)
                continue
            picture, dtype = restored[number]
            file.write(
                _header(hdu, number == 0, picture.values.shape, dtype, request.record)
                .tostring()
                .encode("ascii", "replace")
            )
            target = RawArray(
                path, file.tell(), picture.values.shape, np.dtype(">i2" if dtype == "u2" else dtype.newbyteorder(">"))
            )
            file.truncate(file.seek(-(-target.end // _BLOCK) * _BLOCK))
            targets.append(_Unsigned(target) if dtype == "u2" else target)
    target.reserved()
    yield targets


class _Unsigned(NamedTuple):
    """FITS stores uint16 as int16, less 32768."""

    stored: RawArray

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        self.stored[index] = (values ^ 0x8000).view(np.int16)


def _copy(hdu: Any, file: BinaryIO) -> None:
    place = hdu.fileinfo()
    place["file"].seek(place["hdrLoc"])
    for start in range(place["hdrLoc"], end := place["datLoc"] + place["datSpan"], 1 << 24):
        file.write(place["file"].read(count := min(1 << 24, end - start)).ljust(count, b"\0"))


def _header(source: Any, primary: bool, shape: Shape, dtype: np.dtype, record: str) -> Any:
    header = (fits.PrimaryHDU if primary else fits.ImageHDU)(np.broadcast_to(np.zeros((), dtype), shape)).header.copy()
    if source is not None:
        kept = source.header.copy(strip=True)
        for key in _STALE:
            kept.remove(key, ignore_missing=True, remove_all=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # old headers are mended, not complained of
            for card in kept.cards:
                card.verify("silentfix+ignore")
                header.append(card, end=True)
    if record:
        header["GPUDECON"] = record
        header.add_history(f"Deconvolved by gpudeconv {__version__}; the settings are in GPUDECON")
    return header
