"""Copy the channels that record transmitted light, and restore the others.

A bright-field, phase or DIC image is not the specimen convolved with a PSF of intensities, so no PSF here fits it.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..io.casting import cast
from ..io.picture import Index, Picture, Writable
from ..io.views import Selected

_PIXELS_AT_ONCE = 1 << 22


def with_copied(pictures: list[Picture]) -> list[Picture]:
    """A file's pictures, with their channels of transmitted light marked as copied.

    If the file holds nothing else, the PSF was meant for them. Then none is marked.
    """
    marked = [replace(picture, copied=_transmitted_in(picture)) for picture in pictures]
    return marked if any(picture.restored_channels for picture in marked) else pictures


def restored_part(picture: Picture, array: Any) -> Any:
    """An array that is laid out as the picture, to read or to write, without the channels that are copied.

    If all are copied it stays whole, since the picture then goes through the driver under no PSF.
    """
    if array is None or not picture.copied or not picture.restored_channels:
        return array
    return Selected(array, picture.axes.index("C"), picture.restored_channels)


def copy_channels(picture: Picture, target: Writable, dtype: np.dtype) -> int:
    """Write the channels that `restored_part` leaves out, and count the values that `dtype` could not hold."""
    clipped = 0
    for index in left_out_pieces(picture):
        target[index], in_piece = cast(np.asarray(picture.values[index], np.float64), dtype)
        clipped += in_piece
    return clipped


def left_out_pieces(picture: Picture) -> Iterator[Index]:
    """Indices that cover the channels that `restored_part` leaves out, a few rows of one plane at a time."""
    if not picture.copied or not picture.restored_channels:
        return iter(())
    shape = picture.values.shape
    rows = max(_PIXELS_AT_ONCE // shape[picture.axes.index("X")], 1)

    def parts_along(letter: str, length: int) -> list[slice]:
        step = {"X": length, "S": length, "Y": rows}.get(letter, 1)
        starts = picture.copied if letter == "C" else range(0, length, step)
        return [slice(start, min(start + step, length)) for start in starts]

    return product(*map(parts_along, picture.axes, shape))


def described(pictures: list[Picture]) -> list[dict[str, Any]]:
    """For the JSON: each copied channel, with the number of its image in the file."""
    return [
        {"image": image, "channel": number, "name": picture.channel(number).name}
        for image, picture in enumerate(pictures)
        for number in picture.copied
    ]


def _transmitted_in(picture: Picture) -> tuple[int, ...]:
    """The numbers of its channels of transmitted light. A picture with alpha is copied whole or not at all."""
    numbers = tuple(number for number in range(picture.channel_count) if picture.channel(number).is_transmitted)
    return () if picture.has_alpha and len(numbers) < picture.channel_count else numbers
