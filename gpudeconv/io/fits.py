"""FITS, through astropy. Science images are restored, and every other extension is copied. Output is uncompressed."""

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
from ..arrays.types import Shape
from . import fits_parts
from .arrays import Converted, RawArray, require_plausible
from .picture import Contents, FileError, Index, Picture, Request, Values, unknown_axes
from .views import order_of, permuted

_BLOCK = 2880
_BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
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
        for number, hdu in enumerate(hdus):
            place, stored = hdu.fileinfo(), path.stat().st_size
            if not place["file"].compression and place["datLoc"] + place["datSpan"] - _BLOCK >= stored:
                raise FileError(f"it is truncated: the header of its part {number} claims more data than there is")
        science = fits_parts.science_in(images := fits_parts.images_in(hdus))
        pictures = [_picture(path, hdus, number) for number in science]
        for picture, number in zip(pictures, science):
            fits_parts.attach(picture, number, images, science, lambda other: _values(path, hdus[other]))
        copied = dict.fromkeys(hdu.name or str(number) for number, hdu in images.items() if number not in science)
        for picture in pictures[:1]:
            picture.notes += [f"not restored, as no science images: {', '.join(copied)}"] * bool(copied)
            picture.extras[:0] = ["other extensions"] * (len(hdus) > len(science) + (0 not in images))
        records = [hdus[picture.native.number].header.get("GPUDECON") for picture in pictures]
        yield Contents(pictures, next(iter(records), None))


def _values(path: Path, hdu: Any) -> Values:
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
    return values


def _picture(path: Path, hdus: Any, number: int) -> Picture:
    header, shape = hdus[number].header, hdus[number].shape
    if len(shape) == 2 and str(header.get("BAYERPAT") or header.get("COLORTYP")).strip().upper() in _BAYER:
        raise FileError("it is a Bayer mosaic, whose neighbouring pixels have other colours; demosaic it first")
    kinds = [str(header.get(f"CTYPE{len(shape) - axis}", "")).upper()[:4] for axis in range(len(shape))]
    named = {"WAVE": "C", "AWAV": "C", "FREQ": "C", "VRAD": "C", "VELO": "C", "RGB": "S", "TIME": "T"}
    axes = "".join(
        named.get(kind, "Q") if letter == "Q" else letter for kind, letter in zip(kinds, unknown_axes(len(shape)))
    )
    extras = ["header"] * bool(set(header.copy(strip=True)) - {"GPUDECON", "HISTORY", "EXTNAME", "CTYPE3"}) + [
        "sky coordinates"
    ] * ("CTYPE1" in header)
    return Picture(_values(path, hdus[number]), axes, extras=extras, format="fits", native=Native(hdus, number))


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
            order = order_of(picture.axes, "" if own else "SYX")  # its viewers take colours as planes
            shape = tuple(picture.values.shape[axis] for axis in order)
            header = _header(hdu, number == 0, shape, dtype, request.record)
            if not own and "S" in picture.axes and shape[-3] == 3:
                header["CTYPE3"] = "RGB"
            file.write(header.tostring().encode("ascii", "replace"))
            target = RawArray(path, file.tell(), shape, np.dtype(">i2" if dtype == "u2" else dtype.newbyteorder(">")))
            file.truncate(file.seek(-(-target.end // _BLOCK) * _BLOCK))
            targets.append(permuted(_Unsigned(target) if dtype == "u2" else target, order))
    target.reserved()
    yield targets


class _Unsigned(NamedTuple):
    """FITS stores uint16 as int16, less 32768."""

    stored: RawArray

    @property
    def shape(self) -> Shape:
        return self.stored.shape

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
