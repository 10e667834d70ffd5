"""What the formats for pictures share: a single plane of grey or colour, held whole in memory."""

from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageCms

from .exif import names_camera
from .picture import FileError, Picture, Request, Values, only_picture

_LINEAR_GAMMA = 0.01  # how far a PNG's gamma may be from 1; set by hand
_MIDDLE_GREY = 128
_LINEAR_MIDDLE = range(180, 197)  # in sRGB, for a gamma within 0.1 of 1. Half of white's light is 188


class Canvas(NamedTuple):
    """Two views of the memory of an output."""

    target: np.ndarray  # to fill, in the picture's order of axes
    pixels: np.ndarray  # to encode: rows, columns and perhaps samples


def described(values: Values, info: dict[Any, Any]) -> Picture:
    """Make a picture of decoded pixels, and of metadata in the form of Pillow's `Image.info`."""
    profile = info.get("icc_profile")
    is_colour = len(values.shape) == 3 and values.shape[2] in (3, 4)
    return Picture(
        values,
        "YXS"[: len(values.shape)],
        dpi=(float(info["dpi"][0]), float(info["dpi"][1])) if "dpi" in info else None,
        icc_profile=profile,
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        is_photograph=True,
        is_for_viewing=values.dtype == np.uint8 or (values.dtype == np.uint16 and bool(profile or is_colour)),
        from_camera=names_camera(info.get("exif")),
        is_linear=has_linear_curve(profile) if profile else abs(info.get("gamma", 0) - 1) < _LINEAR_GAMMA,
    )


def ends_in_alpha(values: Values) -> bool:
    """Tell whether decoded pixels have one sample more than grey or RGB needs."""
    return len(values.shape) == 3 and values.shape[2] in (2, 4)


def frames_note(count: int) -> list[str]:
    """Return the note for a file of `count` frames, if it needs one."""
    return [f"only the first of its {count} frames was read"] if count > 1 else []


def in_16_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Scale samples of so many bits, so that white stays white."""
    return np.linspace(0, 65535, 1 << bits).round().astype(np.uint16).take(values, mode="clip")


def has_linear_curve(profile: bytes) -> bool:
    """Tell whether an ICC profile gives middle grey half of white's light. A damaged profile does not."""
    try:
        source = ImageCms.ImageCmsProfile(BytesIO(profile))
        grey = Image.new("L", (1, 1), _MIDDLE_GREY).convert("L" if source.profile.xcolor_space == "GRAY" else "RGB")
        shown = ImageCms.profileToProfile(grey, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):
        return False
    return np.asarray(shown)[0, 0, 1] in _LINEAR_MIDDLE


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
