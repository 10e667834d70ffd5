"""Read and write a PSF or a spectrum as a table of numbers. A table that can be read in two ways is refused."""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .picture import Contents, FileError, Picture, Request, Writable, only_picture, unknown_axes
from .text_cells import Rows, is_number, numbers_in, rows_of

_EXACT_FORMAT = "%.17g"  # enough digits for any float64
_FEWEST_POSITIONS = 4  # so many rising numbers are no edge of a PSF, if they rise evenly or have one column beside them
_EVEN_STEPS = 0.02  # of their mean: how far the steps between rounded positions may differ


class Native(NamedTuple):
    """What a table of two columns holds beside its values."""

    positions: np.ndarray
    names: list[str]  # of the columns; empty if it has none


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Parse a table, leaving out its comments, titles and labels. One column of values gives an array of one axis."""
    data = path.read_bytes()
    # That function knows each form of Unicode. Only titles hold more than ASCII, so another encoding does no harm.
    lines = data.decode(json.detect_encoding(data), "replace").splitlines()
    all_rows = rows_of(lines)
    rows = _without_labels(dict(all_rows))
    table = numbers_in(rows)
    gaps = _gaps_in(lines, list(rows))
    _require_harmless(gaps, list(rows), table.shape[1])
    if table.shape[1] == 2 and _are_positions(table[:, 0]):
        names = [row for number, row in all_rows.items() if number < min(rows) and len(row) == 2]
        picture = Picture(table[:, 1], "X", format="text", native=Native(table[:, 0], names[-1] if names else []))
        picture.notes.append("its first column was taken for positions, and each row for one pixel")
        picture.extras.append("first column")
    else:
        _require_no_positions(table)
        values = table.ravel() if len(table) > 1 and table.shape[1] == 1 else table
        picture = Picture(values, unknown_axes(values.ndim))
    if gaps:
        picture.notes.append(f"its empty line {gaps[0]} was passed over")
    yield Contents([picture])


def _gaps_in(lines: list[str], numbers: list[int]) -> list[int]:
    """The first empty line after each row that has more of them than another. `numbers` are the rows' lines."""
    between = [range(above + 1, below) for above, below in pairwise(numbers)]
    empty = [[number for number in span if not re.search(r"[\w#]", lines[number - 1])] for span in between]
    usual = min(map(len, empty), default=0)
    return [of_span[0] for of_span in empty if len(of_span) > usual]


def _require_harmless(gaps: list[int], numbers: list[int], width: int) -> None:
    """Refuse an empty line that may be a signal's missing value, or may part the slices of a stack."""
    block_lengths = set(np.bincount(np.searchsorted(gaps, numbers)))
    if gaps and (width <= 2 or len(block_lengths) == 1):
        raise FileError(
            f"line {gaps[0]} is empty; write nan for a missing value, save a stack as .npy, or else delete the line"
        )


def _are_positions(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return len(numbers) >= _FEWEST_POSITIONS and bool((steps > 0).all() or (steps < 0).all())


def _require_no_positions(table: np.ndarray) -> None:
    """Refuse a table whose first row or column counts places, and so is no part of the image."""
    if min(table.shape) == 1:
        return
    for name, other, numbers, count in (
        ("column", "row", table[:, 0], table.shape[1]),
        ("row", "column", table[0], len(table)),
    ):
        steps = np.diff(numbers)
        if _are_positions(numbers) and (count == 2 or np.ptp(steps) <= _EVEN_STEPS * abs(steps.mean())):
            raise FileError(
                f"its first {name} runs from {numbers[0]:g} to {numbers[-1]:g} like the positions of each {other}; "
                f"delete that {name}, or save the array as .npy"
            )


def _without_labels(rows: Rows) -> Rows:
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
    rows_have_names = all(row[0] and not is_number(row[0]) for row in rows.values())
    if width > 2 and len(rows) > 1 and rows_have_names:
        return _without_first_column(rows)
    return rows


def _names_columns_after_empty_corner(row: list[str]) -> bool:
    """Tell whether a row is an empty cell and then words, or 0, 1, 2 and so on. The rows' names lie under that cell."""
    return not row[0] and (_counts_up(row[1:]) or not any(map(is_number, row)))


def _is_heading(row: list[str], width: int) -> bool:
    """Tell a title or the columns' names from numbers, by the share of words: a title may hold a number too.

    Half are enough, unless the row is as wide as the table, when it is more likely one of numbers with a flaw.
    """
    words = sum(not is_number(cell) for cell in row)
    if len(row) == width:
        return 2 * words > len(row)
    return 2 * words >= len(row)


def _names_columns_as_r_does(row: list[str], rows_below: Rows, width: int) -> bool:
    """Tell whether a row names every column but the first, which numbers the rows below from 1."""
    names_all_but_one = len(row) == width - 1 and len(row) > 1 and not any(map(is_number, row))
    return names_all_but_one and _counts_up([cells[0] for cells in rows_below.values()], start=1)


def _without_first_column(rows: Rows) -> Rows:
    return {number: row[1:] for number, row in rows.items()}


def _counts_up(cells: list[str], start: int = 0) -> bool:
    return cells == [str(start + place) for place in range(len(cells))]


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give an array in memory to fill, and then print it, after any column of positions."""
    picture, dtype = only_picture(request, "a text file")
    if len(picture.values.shape) > 2:
        raise FileError("a text file holds at most two axes; write a TIFF")
    values = np.zeros(picture.values.shape, dtype)
    yield [values]
    delimiter = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
    with path.open("w", encoding="utf-8", newline="") as file:
        if picture.format != "text":
            np.savetxt(file, values, fmt=_EXACT_FORMAT, delimiter=delimiter)
            return
        positions, names = picture.native
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerows([list(map(_as_text, names))] if names else [])
        writer.writerows(zip(positions.tolist(), values.tolist()))


def _as_text(name: str) -> str:
    """A name that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
