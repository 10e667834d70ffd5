"""Cut a weighted `Window` out of periodic planes, and add one back. Planes have three axes here; a task is one row."""

from typing import TypeAlias

from ...arrays.types import Shape
from .batching import kernel
from .filter_bank import wrap
from .simd import LANES, Flat, load_some, store_some

Profiles: TypeAlias = tuple[Flat, Flat, Flat]
"""A window's weights along each axis."""


@kernel
def cut(x: Flat, out: Flat, shape: Shape, corner: Shape, profiles: Profiles, start: int, stop: int) -> None:
    """The window that starts at `corner`, times its weights. The tasks are the window's rows."""
    depth, height, width = shape
    first_slice, first_row, first_column = corner
    by_slice, by_row, by_column = profiles
    for task in range(start, stop):
        z = task // by_row.size
        y = task - z * by_row.size
        weight = by_slice[z] * by_row[y]
        row_at = (wrap(first_slice + z, depth) * height + wrap(first_row + y, height)) * width
        done = 0
        while done < by_column.size:
            column = wrap(first_column + done, width)
            count = min(by_column.size - done, width - column)
            for i in range(0, count, LANES):
                weights = weight * load_some(by_column, done + i, count - i)
                value = weights * load_some(x, row_at + column + i, count - i)
                store_some(out, task * by_column.size + done + i, count - i, value)
            done += count


@kernel
def add(part: Flat, total: Flat, shape: Shape, corner: Shape, profiles: Profiles, start: int, stop: int) -> None:
    """The adjoint of `cut`, added to `total`.

    A window may wrap onto itself. So the tasks are only its rows within one period, and each does its repeats too.
    """
    depth, height, width = shape
    first_slice, first_row, first_column = corner
    by_slice, by_row, by_column = profiles
    rows = min(by_row.size, height)
    for task in range(start, stop):
        for z in range(task // rows, by_slice.size, depth):
            for y in range(task % rows, by_row.size, height):
                weight = by_slice[z] * by_row[y]
                row_at = (wrap(first_slice + z, depth) * height + wrap(first_row + y, height)) * width
                part_at = (z * by_row.size + y) * by_column.size
                done = 0
                while weight != 0 and done < by_column.size:
                    column = wrap(first_column + done, width)
                    count = min(by_column.size - done, width - column)
                    for i in range(0, count, LANES):
                        weights = weight * load_some(by_column, done + i, count - i)
                        value = weights * load_some(part, part_at + done + i, count - i)
                        at = row_at + column + i
                        store_some(total, at, count - i, value + load_some(total, at, count - i))
                    done += count
