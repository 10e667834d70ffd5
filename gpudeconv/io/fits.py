"""Read FITS, through astropy. Science images are restored, and every other extension is copied to the output.

An HDU, or header and data unit, is one part of a FITS file: the primary one, or an extension.
"""

import shutil
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.utils.data import get_readable_fileobj

from . import fits_parts
from .arrays import BEST_RATIO_OF_ANY_CODEC, Converted, RawArray, require_plausible
from .fits_output import BLOCK_BYTES, RECORD_KEYWORD, Native, write
from .fits_parts import Hdu
from .picture import Contents, FileError, Picture, Values, unknown_axes
from .spooling import Spooled
from .views import Windowed

__all__ = ["read", "record_in", "write"]

_PLAIN_START = b"SIMPLE"
_LARGEST_UNSPOOLED = 1 << 24  # bytes, of a tile-compressed image. Its tiles are mostly whole rows
_DTYPES_BY_BITPIX = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
# An axis's letter, by the first four characters of its CTYPE.
_AXIS_LETTERS = {"WAVE": "C", "AWAV": "C", "FREQ": "C", "VRAD": "C", "VELO": "C", "RGB": "S", "TIME": "T"}
_KEYWORDS_NOT_MISSED = {RECORD_KEYWORD, "HISTORY", "EXTNAME", "CTYPE3"}  # if another format drops them


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a FITS file's science images, each with the flags and the noise that other extensions give it."""
    with _unpacked(path) as plain, fits.open(plain.absolute(), memmap=False, do_not_scale_image_data=True) as hdus:
        _require_whole(plain, hdus)
        images = fits_parts.images_in(hdus)
        science = fits_parts.science_in(images)
        pictures = [_picture(plain, hdus, number) for number in science]
        for picture, companions in zip(pictures, fits_parts.companions_of(images, science)):
            fits_parts.attach(picture, companions, partial(_values, plain), hdus[0].header)
        record = None
        if pictures:
            _name_other_parts(pictures[0], hdus, images, set(science))
            record = hdus[science[0]].header.get(RECORD_KEYWORD)
        yield Contents(pictures, record)


def record_in(file: BinaryIO) -> str | None:
    """Find the record in the first header that has one."""
    with fits.open(file, memmap=False) as hdus:
        return next((hdu.header[RECORD_KEYWORD] for hdu in hdus if RECORD_KEYWORD in hdu.header), None)


def sky_coordinates_of(picture: Picture) -> Any:
    """A picture's `astropy.wcs.WCS`, or None if its header has none that can be read. Its file must be open."""
    from astropy.wcs import WCS

    hdus, number = picture.native
    with warnings.catch_warnings(action="ignore"), suppress(Exception):  # old headers fail in many ways
        return WCS(hdus[number].header, hdus)
    return None


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """The file, or a temporary copy of one that is compressed whole. That would be decoded anew for each window."""
    with path.open("rb") as file:
        is_plain = file.read(len(_PLAIN_START)) == _PLAIN_START
    if is_plain:
        yield path
        return
    with TemporaryDirectory(prefix="gpudeconv-") as folder, ExitStack() as stack:
        if zipfile.is_zipfile(path):
            archive = stack.enter_context(zipfile.ZipFile(path))
            if len(archive.namelist()) != 1:
                raise FileError("it is an archive of several files; unpack it first")
            packed = stack.enter_context(archive.open(archive.namelist()[0]))
        else:
            packed = stack.enter_context(get_readable_fileobj(stack.enter_context(path.open("rb")), encoding="binary"))
        plain = Path(folder, "unpacked.fits")
        with plain.open("wb") as file:
            file.write(start := packed.read(len(_PLAIN_START)))
            if start != _PLAIN_START:
                raise FileError("it is not a FITS file: it does not start with SIMPLE")
            shutil.copyfileobj(packed, file)
        yield plain


def _require_whole(path: Path, hdus: fits.HDUList) -> None:
    """Refuse a file that ends before the last block of some part's data."""
    size = path.stat().st_size
    for number, hdu in enumerate(hdus):
        location = hdu.fileinfo()
        last_block_start = location["datLoc"] + location["datSpan"] - BLOCK_BYTES
        if last_block_start >= size:
            raise FileError(f"it is truncated: the header of its part {number} claims more data than there is")


def _name_other_parts(picture: Picture, hdus: fits.HDUList, images: dict[int, Hdu], science: set[int]) -> None:
    """Tell, on the file's first picture, of the parts that are not restored."""
    copied = dict.fromkeys(
        fits_parts.name_of(hdu) or str(number) for number, hdu in images.items() if number not in science
    )
    if copied:
        picture.notes.append(f"not restored, as no science images: {', '.join(copied)}")
    empty_primaries = 0 if 0 in images else 1
    if len(hdus) > len(science) + empty_primaries:
        picture.extras.insert(0, "other extensions")


def _picture(path: Path, hdus: fits.HDUList, number: int) -> Picture:
    """Describe the science image in the part `number`."""
    hdu = hdus[number]
    header = hdu.header
    pattern = str(header.get("BAYERPAT") or header.get("COLORTYP")).strip().upper()
    if len(hdu.shape) == 2 and pattern in _BAYER_PATTERNS:
        raise FileError("it is a Bayer mosaic, whose neighbouring pixels have other colours; demosaic it first")
    axes = _axes(header, len(hdu.shape))
    extras = []
    if set(header.copy(strip=True)) - _KEYWORDS_NOT_MISSED:
        extras.append("header")
    if "CTYPE1" in header:
        extras.append("sky coordinates")
    return Picture(_values(path, hdu), axes, extras=extras, format="fits", native=Native(hdus, number))


def _axes(header: fits.Header, ndim: int) -> str:
    """Name the axes before the rows and columns by their CTYPE. FITS numbers them from 1, and from the last."""
    letters = []
    for axis, letter in enumerate(unknown_axes(ndim)):
        coordinate_type = str(header.get(f"CTYPE{ndim - axis}", "")).upper()[:4]
        letters.append(_AXIS_LETTERS.get(coordinate_type, "Q") if letter == "Q" else letter)
    return "".join(letters)


def _values(path: Path, hdu: Hdu) -> Values:
    """Give an image's physical values: scaled as its header says, and NaN where they are blank."""
    header = hdu.header
    stored = _stored_values(path, hdu)
    scale = header.get("BSCALE", 1)
    zero = header.get("BZERO", 0)
    blank = None if stored.dtype.kind == "f" else header.get("BLANK")
    if scale == 1 and zero == 0 and blank is None:
        return stored
    dtype = np.dtype(np.float64 if header["BITPIX"] in (32, 64, -64) else np.float32)
    return Converted(stored, dtype, partial(_physical, scale=scale, zero=zero, blank=blank, dtype=dtype))


def _stored_values(path: Path, hdu: Hdu) -> Values:
    """Give an image's unscaled values: straight from the file, or through astropy if they are compressed."""
    location = hdu.fileinfo()
    shape = tuple(hdu.shape)
    dtype = np.dtype(_DTYPES_BY_BITPIX[hdu.header["BITPIX"]])
    if not isinstance(hdu, fits.CompImageHDU):
        return RawArray(path, location["datLoc"], shape, dtype).checked()
    tile_bytes = int(np.prod(hdu.tile_shape, dtype=float)) * dtype.itemsize
    require_plausible(tile_bytes, path.stat().st_size, BEST_RATIO_OF_ANY_CODEC)
    decoded = Windowed(shape, dtype, hdu.section.__getitem__)
    return Spooled(decoded) if len(shape) > 1 and prod(shape) * dtype.itemsize > _LARGEST_UNSPOOLED else decoded


def _physical(stored: np.ndarray, scale: float, zero: float, blank: int | None, dtype: np.dtype) -> np.ndarray:
    values = (stored * np.float64(scale) + zero).astype(dtype)
    return values if blank is None else np.where(stored == blank, np.nan, values)
