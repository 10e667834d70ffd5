"""Write restored values into an output, in the type that it holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..io.casting import cast
from ..io.picture import FileError, Index, Layout, Picture

_ALPHA_AT_ONCE = 1 << 22  # pixels


class Written(NamedTuple):
    """How many values of each kind were written."""

    clipped: int = 0
    missing: int = 0
    valid: int = 0


@dataclass
class Sink:
    """Converts restored blocks to what the file holds, and counts what that costs."""

    target: Any  # the output's array
    dtype: np.dtype
    nodata: float | None  # the marker of missing values, if the output says that it is one
    scale: float = 1.0  # of the values, as `scale_for` gives it
    written: Written = field(default_factory=Written)

    @classmethod
    def of(cls, target: Any, dtype: np.dtype, picture: Picture, kind: str | None, scale: float) -> "Sink":
        """For a picture's result, in an output of this kind of format."""
        keeps_marker = (picture.map_tags and kind == "tiff") or (picture.place and kind == "png")
        keeps_marker = keeps_marker or picture.format == kind == "zarr"
        return cls(target, dtype, picture.nodata if keeps_marker else None, scale)

    def restarted(self) -> Callable[[Index, Any], None]:
        """The function that writes, with the counts at 0."""
        self.written = Written()
        return self._write

    def stored(self, index: Index, values: np.ndarray) -> Written:
        """Write one block. A cluster's worker may call this, and send back the counts."""
        missing = int(np.count_nonzero(np.isnan(values)))
        self.target[index], clipped = cast(values if self.scale == 1 else values * self.scale, self.dtype, self.nodata)
        return Written(clipped, missing, values.size - missing)

    @property
    def zeroed(self) -> int:
        """How many missing values were written as 0, for want of a marker."""
        return self.written.missing if self.nodata is None and self.dtype.kind != "f" else 0

    def copy_alpha(self, picture: Picture) -> None:
        """Copy the alpha plane unchanged, except between integer types, where opaque must stay opaque."""
        stored = picture.values.dtype
        factor = np.iinfo(self.dtype).max / np.iinfo(stored).max if stored.kind == self.dtype.kind == "u" else 1
        for index in _alpha_pieces(picture):
            alpha = np.asarray(picture.values[index], np.float32) * factor
            self.target[index], _ = cast(alpha, self.dtype)

    def _write(self, index: Index, values: np.ndarray | Written) -> None:
        more = values if isinstance(values, Written) else self.stored(index, values)
        self.written = Written._make(before + added for before, added in zip(self.written, more))


def output_type(picture: Picture, kind: str | None, asked: str | None, layout: Layout) -> np.dtype:
    """A picture keeps its depth. A measurement gets floats that hold all of its digits, if the format has any."""
    stored = picture.values.dtype
    if asked:
        return np.dtype(asked)
    if kind in ("png", "jpeg"):
        if stored.kind not in "bu" or stored.itemsize > 2:
            raise FileError(
                f"{kind.upper()} cannot hold its {stored.name} values; write a TIFF, or pass --dtype uint8 to clip them"
            )
        return np.dtype("u1" if kind == "jpeg" else f"u{stored.itemsize}")
    if kind == "tiff" and (picture.is_for_viewing or (layout.over(picture.layout).is_lossy and stored == np.uint8)):
        return np.dtype(f"u{stored.itemsize}")
    return np.dtype(np.float64 if stored.itemsize > (4 if stored.kind == "f" else 2) else np.float32)


def scale_for(picture: Picture, dtype: np.dtype, kind: str | None) -> float:
    """The factor on a result's values: 1, except where 16 bits become a JPEG, or a picture's become 8."""
    stored = picture.values.dtype
    is_narrowed = stored.kind == "u" and stored.itemsize == 2 and dtype == np.uint8
    return 1 / 257 if is_narrowed and (kind == "jpeg" or picture.is_for_viewing) else 1.0


def _alpha_pieces(picture: Picture) -> Iterator[Index]:
    """Indices that cover the alpha plane, a few rows at a time."""
    shape = picture.values.shape
    rows = max(_ALPHA_AT_ONCE // shape[picture.axes.index("X")], 1)

    def parts_along(letter: str, length: int) -> list[int | slice]:
        match letter:
            case "S":
                return [length - 1]
            case "X":
                return [slice(0, length)]
            case "Y":
                return [slice(start, min(start + rows, length)) for start in range(0, length, rows)]
        return list(range(length))

    return product(*map(parts_along, picture.axes, shape))
