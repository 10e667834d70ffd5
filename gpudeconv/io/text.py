"""A PSF as a table of numbers, however a spreadsheet or a script saved it."""

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .picture import Contents, FileError, Picture, Request, only_picture, unknown_axes


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    lines = {number: line.partition("#")[0] for number, line in enumerate(_decoded(path.read_bytes()).splitlines(), 1)}
    lines = {number: line for number, line in lines.items() if re.search(r"\w", line)}
    last = next(reversed(lines.values()), "").strip()
    # Commas part the values only where nothing else does; otherwise they are decimal marks.
    spaced = re.fullmatch(r"[^\s,]+(,[^\s,]+)?(\s+[^\s,]+(,[^\s,]+)?)+", last)
    commas = any("," in line for line in lines.values())
    delimiter = next((mark for mark in ";\t|" if mark in last), "," if commas and not spaced else " ")
    rows = {number: _cells(line, delimiter) for number, line in lines.items()}
    labelled = False
    while rows and not _is_numeric(header := next(iter(rows.values()))):
        if any(map(_is_number, header)) and header[0] and len(header) == len(next(reversed(rows.values()))):
            break  # a row of values with a flaw in it, not a title or the columns' names
        labelled = not header[0] and any(header) and all(row[0] for row in list(rows.values())[1:])
        del rows[next(iter(rows))]
        if rows and not header[0] and not labelled and not any(row[0] for row in rows.values()):
            rows = {number: row[1:] for number, row in {0: header, **rows}.items()}  # an empty first column
    values = np.array(_table({number: row[labelled:] for number, row in rows.items()}))
    values = values.ravel() if 1 in values.shape and values.shape[0] > 1 else values
    yield Contents([Picture(values, unknown_axes(values.ndim))])


def _decoded(data: bytes) -> str:
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig", errors="replace").rstrip("\x1a")  # only titles hold more than ASCII


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.replace("\u2212", "-").replace("\u00a0", " ")
    split = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip('"').replace(",", ".") for cell in split]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", cell, re.IGNORECASE))


def _is_numeric(cells: list[str]) -> bool:
    return all(map(_is_number, cells))


def _table(rows: dict[int, list[str]]) -> list[list[float]]:
    if not rows:
        raise FileError("it holds no row of numbers")
    first, *others = rows.values()
    if others and len(first) > 2 and first == [str(n) for n in range(len(first))]:
        raise FileError(
            "its first row counts 0, 1, 2 like column names; delete that row, or write 0.0 if they are values"
        )
    for number, row in rows.items():
        if flaws := [cell for cell in row if not _is_number(cell)]:
            raise FileError(f"line {number} holds {flaws[0]!r} where a number belongs")
        if len(row) != len(first):
            raise FileError(f"line {number} has {len(row)} values, but the first row has {len(first)}")
    return [[float(cell) for cell in row] for row in rows.values()]


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Any]]:
    picture, dtype = only_picture(request, "a text file")
    if len(picture.values.shape) > 2:
        raise FileError("a text file holds at most two axes; write a TIFF")
    values = np.zeros(picture.values.shape, dtype)
    yield [values]
    np.savetxt(path, values, "%.17g", "," if path.suffix.lower() == ".csv" else " ")
