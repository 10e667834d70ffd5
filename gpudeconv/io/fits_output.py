"""Write FITS, uncompressed. If the input was FITS too, its headers are kept and its other parts are copied."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from .._version import __version__
from ..arrays.types import Shape
from .arrays import RawArray, divide_up
from .fits_parts import ERRORS_OF_KEYWORD, DeviationOf, Hdu, holds_errors, name_of
from .picture import Card, Index, Request, Writable
from .views import order_of, permuted

BLOCK_BYTES = 2880  # every header and every part's data is padded to whole blocks
RECORD_KEYWORD = "GPUDECON"
DEVIATION_NAME = "DEVIATION"

# Keywords that describe the input's values, and no longer hold for the output's.
_STALE_KEYWORDS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", RECORD_KEYWORD)
_OF_THE_LAYOUT = re.compile(r"|SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|PCOUNT|GCOUNT|END")
_SIGN_BIT = 0x8000  # of 16 bits; to flip it is to subtract 32768
_CARD_BYTES = 80
_KEYWORD_BYTES = 8  # at the start of a card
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
    """Write all the headers and copied parts, and give the space of each picture to fill.

    Deviations come last, so that every other part keeps its number.
    """
    deviations = [number for number, picture in enumerate(request.pictures) if isinstance(picture.native, DeviationOf)]
    results = range(len(request.pictures) - len(deviations))
    from_fits = request.pictures[0].format == "fits"
    sources: list[Any] = list(request.pictures[0].native.hdus) if from_fits else [None] * len(results)
    parts = [request.pictures[number].native.number if from_fits else number for number in results]
    result_in = {part: number for number, part in enumerate(parts)}
    extensions = len(sources) + len(deviations) - 1
    targets: list[Writable] = []

    def add(number: int, source: Hdu | None, record: str, cards: list[fits.Card]) -> RawArray:
        picture = request.pictures[number]
        dtype = request.dtypes[number]
        order = order_of(picture.axes, "" if from_fits else "SYX")  # FITS viewers take colours as planes
        shape = tuple(picture.values.shape[axis] for axis in order)
        kept = _header_from(picture.cards) if source is None else source.header
        header = _header(kept, shape, dtype, record, is_primary=file.tell() == 0)
        if not from_fits and "S" in picture.axes and shape[-3] == 3:
            header["CTYPE3"] = "RGB"
        header.update(cards)
        file.write(header.tostring().encode("ascii", "replace"))
        stored = _leave_space(path, file, shape, dtype)
        targets.append(permuted(_Unsigned(stored) if dtype == np.uint16 else stored, order))
        return stored

    with path.open("wb") as file:
        for part, source in enumerate(sources):
            counts_parts = bool(deviations) and source is not None and "NEXTEND" in source.header
            cards = [fits.Card("NEXTEND", extensions)] if counts_parts else []
            if part in result_in:
                stored = add(result_in[part], source, request.record, cards)
            else:
                _copy(source, file, cards + _marks_for(source))
        for number, part, cards in zip(deviations, parts, _deviation_cards(sources, parts)):
            stored = add(number, sources[part], "", cards)
    stored.reserved()  # the last image, and so all that comes before it
    if from_fits:
        names = dict.fromkeys(
            name_of(hdu) for part, hdu in enumerate(sources) if part not in result_in and holds_errors(hdu)
        )
        if names:
            request.notes.append(f"copied and marked as the input's errors, not the result's: {', '.join(names)}")
    yield targets


def _marks_for(hdu: Hdu) -> list[fits.Card]:
    """The cards that tell an error plane of the input from one of the result. Any other part gets none."""
    if not holds_errors(hdu) or hdu.header.get(ERRORS_OF_KEYWORD) == "INPUT":
        return []
    return [
        fits.Card(ERRORS_OF_KEYWORD, "INPUT", "describes the input, not the deconvolved image"),
        fits.Card("HISTORY", "Copied unchanged by gpudeconv: these are the errors of its input"),
    ]


def _deviation_cards(sources: list[Hdu | None], parts: list[int]) -> Iterator[list[fits.Card]]:
    """Name the deviation of each of the results, which lie in these `parts`.

    It has its result's version if those all differ, and else its ordinal. A name that the input has gets a number.
    """
    versions = [getattr(sources[part], "ver", 1) for part in parts]
    if len(set(versions)) < len(versions):
        versions = list(range(1, len(parts) + 1))
    taken = {hdu.name for hdu in sources if hdu is not None}
    names = chain([DEVIATION_NAME], (f"{DEVIATION_NAME}_{number}" for number in count(2)))
    name = next(name for name in names if name not in taken)
    for part, version in zip(parts, versions):
        yield [
            fits.Card("EXTNAME", name, "scatter between exposures"),
            fits.Card("EXTVER", version),
            fits.Card("UTYPE", "StdDevUncertainty", "a standard deviation for each pixel"),
            fits.Card(ERRORS_OF_KEYWORD, "RESULT", "describes the deconvolved image"),
            fits.Card("SCIHDU", part, "that image's HDU; the primary is 0"),
        ]


def _header_from(cards: list[Card]) -> fits.Header:
    """The header that a file of another format holds as keywords. FITS has only ASCII."""
    header = fits.Header()
    for card in cards:
        name, value, comment = (re.sub("[^ -~]", "?", text) for text in card)
        if name in ("HISTORY", "COMMENT"):
            header[name] = comment or value
        elif not _OF_THE_LAYOUT.fullmatch(name):
            is_text = value.startswith("'")
            parsed = value.strip("'").replace("''", "'").rstrip() if is_text else _number_or_text(value)
            header.append(
                fits.Card(name if len(name) <= _KEYWORD_BYTES else f"HIERARCH {name}", parsed, comment), end=True
            )
    return header


def _number_or_text(value: str) -> Any:
    try:
        return fits.Card.fromstring(f"VALUE   = {value}").value
    except fits.VerifyError:
        return value


def _leave_space(path: Path, file: BinaryIO, shape: Shape, dtype: np.dtype) -> RawArray:
    """Extend the file by whole blocks for an image, and return the array that lies there."""
    stored_dtype = np.dtype(">i2") if dtype == np.uint16 else dtype.newbyteorder(">")
    stored = RawArray(path, file.tell(), shape, stored_dtype)
    padded_end = divide_up(stored.end, BLOCK_BYTES) * BLOCK_BYTES
    file.seek(padded_end)
    file.truncate(padded_end)
    return stored


def _copy(hdu: Hdu, file: BinaryIO, cards: list[fits.Card]) -> None:
    """Append a part byte for byte, with any padding that the input lacks, and with some cards set in its header."""
    location = hdu.fileinfo()
    source = location["file"]
    end = location["datLoc"] + location["datSpan"]
    source.seek(location["hdrLoc"])
    header_bytes = location["datLoc"] - location["hdrLoc"]
    header = source.read(header_bytes).ljust(header_bytes, b"\0")
    file.write(_with_cards(header, cards) if cards else header)
    for start in range(location["datLoc"], end, _COPIED_BYTES):
        size = min(_COPIED_BYTES, end - start)
        file.write(source.read(size).ljust(size, b"\0"))


def _with_cards(header: bytes, cards: list[fits.Card]) -> bytes:
    """Set cards in a header as it is stored, which for a compressed image is a table's. Its checksum is dropped."""
    replaced = {card.keyword for card in cards} - {"HISTORY"} | {"CHECKSUM", "ZHECKSUM"}
    lines = [header[start : start + _CARD_BYTES] for start in range(0, len(header), _CARD_BYTES)]
    keywords = [line[:_KEYWORD_BYTES].strip(b" \0").decode("ascii", "replace") for line in lines]
    kept = [line for line, keyword in zip(lines, keywords[: keywords.index("END")]) if keyword not in replaced]
    text = b"".join([*kept, *(card.image.encode() for card in cards), b"END"])
    return text.ljust(divide_up(len(text), BLOCK_BYTES) * BLOCK_BYTES)


def _header(source: fits.Header, shape: Shape, dtype: np.dtype, record: str, is_primary: bool) -> fits.Header:
    """Make an image's header: its layout, the cards of `source` that still hold, and the record."""
    hdu_class = fits.PrimaryHDU if is_primary else fits.ImageHDU
    stand_in = np.broadcast_to(np.zeros((), dtype), shape)  # which takes no memory
    header = hdu_class(stand_in).header.copy()
    kept = source.copy(strip=True)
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
