"""What the formats for pictures share: a single plane of grey or colour, held whole in memory."""

import struct
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image

from .picture import FileError, Picture, Request, only_picture

EXIF_HEADER = b"Exif\0\0"  # precedes the EXIF in a JPEG, and not in a PNG

# The layout of an ICC profile (ICC.1). Offsets and sizes are in bytes.
_ICC_TAG_COUNT_OFFSET = 128
_ICC_TAG_TABLE_OFFSET = 132
_ICC_TAG_ENTRY_SIZE = 12
_ICC_CURVE_DATA_OFFSET = 12  # from the start of a curve
_ICC_TONE_CURVES = (b"gTRC", b"kTRC")  # of green and of grey
_ICC_MOST_TAGS = 100  # that are searched; set by hand
# The integer that stands for 1 in each of ICC's encodings.
_S15_FIXED_16_ONE = 65536
_U8_FIXED_8_ONE = 256
_TABLE_ONE = 65535


class _Linearity(NamedTuple):
    """How far a tone curve may be from a straight line, and still be taken for one."""

    gamma: float = 0.01  # difference from 1 of a PNG's gamma or a parametric curve's; set by hand
    table: float = 0.02  # relative error of a table's middle entry, or of its only one, a gamma; set by hand


_TOLERANCE = _Linearity()


class Canvas(NamedTuple):
    """Two views of the memory of an output."""

    target: np.ndarray  # to fill, in the picture's order of axes
    pixels: np.ndarray  # to encode: rows, columns and perhaps samples


def described(values: np.ndarray, info: dict[Any, Any]) -> Picture:
    """Make a picture of decoded pixels, and of metadata in the form of Pillow's `Image.info`."""
    profile = info.get("icc_profile")
    return Picture(
        values,
        "YXS"[: values.ndim],
        dpi=(float(info["dpi"][0]), float(info["dpi"][1])) if "dpi" in info else None,
        icc_profile=profile,
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        is_photograph=True,
        from_camera=_names_camera(info.get("exif")),
        is_linear=has_linear_curve(profile) if profile else abs(info.get("gamma", 0) - 1) < _TOLERANCE.gamma,
    )


def ends_in_alpha(values: np.ndarray) -> bool:
    """Tell whether decoded pixels have one sample more than grey or RGB needs."""
    return values.ndim == 3 and values.shape[2] in (2, 4)


def frames_note(count: int) -> list[str]:
    """Return the note for a file of `count` frames, if it needs one."""
    return [f"only the first of its {count} frames was read"] if count > 1 else []


def _names_camera(exif: bytes | None) -> bool:
    """Tell whether EXIF holds a camera's make or model."""
    tags = Image.Exif()
    with suppress(Exception):  # damaged tags say nothing
        tags.load(exif or b"")
        return bool(tags.get(ExifTags.Base.Make) or tags.get(ExifTags.Base.Model))
    return False


def has_linear_curve(profile: bytes) -> bool:
    """Tell whether an ICC profile's green or grey tone curve is a straight line. That of a damaged profile is not."""
    with suppress(struct.error):
        (tag_count,) = struct.unpack_from(">I", profile, _ICC_TAG_COUNT_OFFSET)
        for number in range(min(tag_count, _ICC_MOST_TAGS)):
            name, start = struct.unpack_from(">4sI", profile, _ICC_TAG_TABLE_OFFSET + _ICC_TAG_ENTRY_SIZE * number)
            if name in _ICC_TONE_CURVES:
                return _is_straight(profile, start)
    return False


def _is_straight(profile: bytes, start: int) -> bool:
    """Judge the curve at the offset `start`: a formula (tag type para), or a table of 16-bit entries (curv)."""
    curve_type, count = struct.unpack_from(">4s4xI", profile, start)
    data_start = start + _ICC_CURVE_DATA_OFFSET
    if curve_type == b"para":
        (gamma,) = struct.unpack_from(">i", profile, data_start)
        return abs(gamma / _S15_FIXED_16_ONE - 1) < _TOLERANCE.gamma
    if count == 0:  # an empty table stands for the identity, and a single entry for a gamma
        return True
    middle = count // 2
    (entry,) = struct.unpack_from(">H", profile, data_start + 2 * middle)
    entry_if_straight = _U8_FIXED_8_ONE if count == 1 else _TABLE_ONE * middle / (count - 1)
    return abs(entry / entry_if_straight - 1) < _TOLERANCE.table


def canvas(request: Request, name: str, types: tuple[str, ...], samples: tuple[int, ...]) -> Canvas:
    """Allocate the output for the format `name`, which holds one plane of these types and counts of samples."""
    picture, dtype = only_picture(request, name)
    if dtype.name not in types:
        raise FileError(f"{name} holds {' or '.join(types)}, not {dtype}; write a TIFF, or pass --dtype {types[0]}")
    sides = picture.values.shape
    stored_axes = [picture.axes.index(letter) for letter in "YXSC" if letter in picture.axes]
    stored_axes = [axis for axis in stored_axes if sides[axis] > 1 or picture.axes[axis] in "YX"]
    dropped_axes = [axis for axis in range(len(sides)) if axis not in stored_axes]
    shape = [sides[axis] for axis in stored_axes]
    sample_count = shape[2] if len(shape) > 2 else 1
    if any(sides[axis] > 1 for axis in dropped_axes) or len(shape) not in (2, 3) or sample_count not in samples:
        raise FileError(f"{name} cannot hold an image of shape {sides} with axes {picture.axes}; write a TIFF")
    pixels = np.zeros(shape, dtype)
    with_all_axes = pixels.reshape(shape + [1] * len(dropped_axes))
    return Canvas(with_all_axes.transpose(np.argsort(stored_axes + dropped_axes)), pixels)
