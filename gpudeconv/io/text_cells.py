"""Split the lines of a table into cells, and turn those into numbers, however a spreadsheet or a script wrote them."""

import csv
import re

import numpy as np

from .picture import FileError

Rows = dict[int, list[str]]
"""The cells of each row, by the number of its line in the file."""

_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!).*")  # a spreadsheet's errors are no comments
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_IN_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ ]\d{3})+([.,]\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_LETTER_OF_NO_NUMBER = re.compile(r"[a-df-z]", re.IGNORECASE)  # any but an exponent's e
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+(e[-+]?\d+)?)?", re.IGNORECASE)  # or an integer
_SPACED_CELLS = re.compile(r"[^\s,]+(,[^\s,]+)?(\s+[^\s,]+(,[^\s,]+)?)+")  # two or more, each with at most one comma
_TWO_NAMES = re.compile(r"[^,\d][^,]*,[^,\s\d][^,]*")  # a title would have a space after its comma
_PLAIN_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\u202f": " ", "\x1a": None})


def rows_of(lines: list[str]) -> Rows:
    """The cells of the lines that hold a letter or a digit outside any comment."""
    stripped = (_COMMENT.sub("", line).translate(_PLAIN_SIGNS) for line in lines)
    with_content = {number: line for number, line in enumerate(stripped, 1) if re.search(r"\w", line)}
    delimiter = _delimiter(list(with_content.values()))
    return {number: _cells(line, delimiter) for number, line in with_content.items()}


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
    has_two_names = any(_TWO_NAMES.fullmatch(line.strip()) for line in lines)
    if len(numeric) > 2 and any("," in line for line in numeric) and not has_two_names:
        raise FileError(f"{numeric[0]!r} may be one number with a decimal comma, or two; use points, or semicolons")
    return False


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line. Empty cells at its end are dropped."""
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip('"') for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    """Whether a cell is meant as a number, even if it is unclear which."""
    return bool(_NUMBER.fullmatch(cell) or _IN_THOUSANDS.fullmatch(cell))


def numbers_in(rows: Rows) -> np.ndarray:
    """Convert the cells to numbers, or say which line keeps them from being a table."""
    if not rows:
        raise FileError("it holds no row of numbers")
    first = rows[min(rows)]
    if len(rows) > 1 and len(first) > 2 and first == list(map(str, range(len(first)))):
        raise FileError(
            "its first row counts 0, 1, 2 like column names; delete that row, or write 0.0 if they are values"
        )
    for number, row in rows.items():
        for cell in row:
            if not is_number(cell):
                raise FileError(f"line {number} holds {cell!r} where a number belongs")
        if len(row) != len(first):
            raise FileError(f"line {number} has {len(row)} values, but the first row has {len(first)}")
    if doubtful := _with_thousands(rows):
        number, cell = doubtful
        raise FileError(f"line {number} holds {cell!r}, which may have a mark for thousands; save it without those")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows.values()])


def _with_thousands(rows: Rows) -> tuple[int, str] | None:
    """The line and the text of the first cell in which a comma or a point is not sure to be the decimal mark.

    It is sure if another cell uses it as one. A point is also believed, unless a whole number is greater than all
    that have one, as 998 is beside 1.204.
    """
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    if grouped := next((each for each in cells if not _NUMBER.fullmatch(each[1])), None):
        return grouped
    with_comma, with_point = ([each for each in cells if mark in each[1]] for mark in ",.")
    unproven = [
        marked
        for marked in (with_comma, with_point)
        if marked and all(_MAYBE_THOUSANDS.fullmatch(c) for _, c in marked)
    ]
    if with_comma:
        return unproven[0][0] if unproven else None
    whole = [abs(int(cell)) for _, cell in cells if cell.lstrip("-+").isdigit()]
    is_doubtful = unproven and max(whole, default=0) > max(abs(float(cell)) for _, cell in with_point)
    return with_point[0] if is_doubtful else None
