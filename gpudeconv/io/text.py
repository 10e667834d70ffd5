"""Read and write a PSF as a table of numbers, however a spreadsheet or a script saved it."""

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .picture import Contents, FileError, Picture, Request, Writable, only_picture, unknown_axes

_Rows = dict[int, list[str]]
"""The cells of each row, by the number of its line in the file."""

_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!).*")  # a spreadsheet's errors are no comments
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_LETTER_OF_NO_NUMBER = re.compile(r"[a-df-z]", re.IGNORECASE)  # any but an exponent's e
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+(e[-+]?\d+)?)?", re.IGNORECASE)  # or an integer
_SPACED_CELLS = re.compile(r"[^\s,]+(,[^\s,]+)?(\s+[^\s,]+(,[^\s,]+)?)+")  # two or more, each with at most one comma

# UTF-32's mark comes first, because it starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = "\x1a"
_EXACT_FORMAT = "%.17g"  # enough digits for any float64


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Parse a table, leaving out its comments, titles and labels. A single column gives an array of one axis."""
    lines = _lines_with_content(_decoded(path.read_bytes()))
    delimiter = _delimiter(list(lines.values()))
    rows = {number: _cells(line, delimiter) for number, line in lines.items()}
    values = np.array(_numbers_in(_without_labels(rows)))
    if len(values) > 1 and values.shape[1] == 1:
        values = values.ravel()
    yield Contents([Picture(values, unknown_axes(values.ndim))])


def _decoded(data: bytes) -> str:
    """Decode text by its byte order mark; or as UTF-16 if one of its first two bytes is 0; or else as UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    # Only titles hold more than ASCII, so another encoding does no harm.
    return data.decode("utf-8-sig", errors="replace").rstrip(_DOS_END_OF_FILE)


def _lines_with_content(text: str) -> dict[int, str]:
    """Strip the comments, and return the lines that still hold a letter or a digit, by their numbers from 1."""
    lines = [_COMMENT.sub("", line) for line in text.splitlines()]
    return {number: line for number, line in enumerate(lines, 1) if re.search(r"\w", line)}


def _delimiter(lines: list[str]) -> str:
    """Find what parts the cells. Commas do so only where nothing else does; otherwise they are decimal marks."""
    if _is_one_column(lines):
        return ";"  # which none of its numbers holds
    last = lines[-1].strip() if lines else ""
    for mark in ";\t|":
        if mark in last:
            return mark
    if any("," in line for line in lines) and not _SPACED_CELLS.fullmatch(last):
        return ","
    return " "


def _is_one_column(lines: list[str]) -> bool:
    """Tell whether lines like "0,05" are surely one number each. Refuse them if they may as well be two columns."""
    numeric = [line.strip() for line in lines if not _LETTER_OF_NO_NUMBER.search(line)]
    if not numeric or not all(_NUMBER_WITH_DECIMAL_COMMA.fullmatch(line) for line in numeric):
        return False
    # As two columns, the first would be all zeros, or an integer in the second would start with a zero.
    if all(line.lstrip("-+").startswith("0") for line in numeric) or re.search(r",0\d", " ".join(numeric)):
        return True
    if len(numeric) > 2 and any("," in line for line in numeric):
        raise FileError(f"{numeric[0]!r} may be one number with a decimal comma, or two; use points, or semicolons")
    return False


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line into cells with decimal points and plain minus signs. Empty cells at its end are dropped."""
    line = line.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip('"').replace(",", ".") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: _Rows) -> _Rows:
    """Drop an empty first column, titles, the columns' names and the rows' names."""
    if not any(row[0] for row in rows.values()):
        rows = _without_first_column(rows)
    if not rows:
        return rows
    width = len(rows[max(rows)])  # the last row is surely no heading
    for number, row in list(rows.items()):
        has_corner = _names_columns_after_empty_corner(row)
        if not has_corner and not _is_heading(row, width):
            break
        del rows[number]
        if has_corner or _names_columns_as_r_does(row, rows, width):
            return _without_first_column(rows)
    rows_have_names = all(row[0] and not _is_number(row[0]) for row in rows.values())
    if width > 2 and len(rows) > 1 and rows_have_names:
        return _without_first_column(rows)
    return rows


def _names_columns_after_empty_corner(row: list[str]) -> bool:
    """Tell whether a row is an empty cell and then words, or 0, 1, 2 and so on. The rows' names lie under that cell."""
    return not row[0] and (_counts_up(row[1:]) or not any(map(_is_number, row)))


def _is_heading(row: list[str], width: int) -> bool:
    """Tell a title or the columns' names from numbers, by the share of words: a title may hold a number too.

    Half are enough, unless the row is as wide as the table, when it is more likely one of numbers with a flaw.
    """
    words = sum(not _is_number(cell) for cell in row)
    if len(row) == width:
        return 2 * words > len(row)
    return 2 * words >= len(row)


def _names_columns_as_r_does(row: list[str], rows_below: _Rows, width: int) -> bool:
    """Tell whether a row names every column but the first, which numbers the rows below from 1."""
    names_all_but_one = len(row) == width - 1 and len(row) > 1 and not any(map(_is_number, row))
    return names_all_but_one and _counts_up([cells[0] for cells in rows_below.values()], start=1)


def _without_first_column(rows: _Rows) -> _Rows:
    return {number: row[1:] for number, row in rows.items()}


def _counts_up(cells: list[str], start: int = 0) -> bool:
    return cells == [str(start + place) for place in range(len(cells))]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _numbers_in(rows: _Rows) -> list[list[float]]:
    """Convert the cells to numbers, or say which line keeps them from being a table."""
    if not rows:
        raise FileError("it holds no row of numbers")
    first = rows[min(rows)]
    if len(rows) > 1 and len(first) > 2 and _counts_up(first):
        raise FileError(
            "its first row counts 0, 1, 2 like column names; delete that row, or write 0.0 if they are values"
        )
    for number, row in rows.items():
        for cell in row:
            if not _is_number(cell):
                raise FileError(f"line {number} holds {cell!r} where a number belongs")
        if len(row) != len(first):
            raise FileError(f"line {number} has {len(row)} values, but the first row has {len(first)}")
    return [[float(cell) for cell in row] for row in rows.values()]


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give an array in memory to fill, and then print it: with commas in a .csv, and otherwise with spaces."""
    picture, dtype = only_picture(request, "a text file")
    if len(picture.values.shape) > 2:
        raise FileError("a text file holds at most two axes; write a TIFF")
    values = np.zeros(picture.values.shape, dtype)
    yield [values]
    np.savetxt(path, values, fmt=_EXACT_FORMAT, delimiter="," if path.suffix.lower() == ".csv" else " ")
