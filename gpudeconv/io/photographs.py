"""What PNG and JPEG share: a single plane of grey or colour, held whole in memory."""

from typing import Any

import numpy as np

from .picture import FileError, Picture, Request, only_picture


def described(values: np.ndarray, info: dict[Any, Any], **rest: Any) -> Picture:
    """A picture with the metadata that Pillow found."""
    dpi = (float(info["dpi"][0]), float(info["dpi"][1])) if "dpi" in info else None
    return Picture(values, "YXS"[: values.ndim], dpi=dpi, icc_profile=info.get("icc_profile"), **rest)


def canvas(
    request: Request, name: str, types: tuple[str, ...], samples: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """An array to fill in the picture's own axis order, and the same memory as rows, columns and samples."""
    picture, dtype = only_picture(request, name)
    if dtype.name not in types:
        raise FileError(f"{name} holds {' or '.join(types)}, not {dtype}; write a TIFF, or pass --dtype {types[0]}")
    sides = dict(enumerate(picture.values.shape))
    order = [picture.axes.index(letter) for letter in "YXSC" if letter in picture.axes]
    order = [axis for axis in order if sides[axis] > 1 or picture.axes[axis] in "YX"]
    others = [axis for axis in sides if axis not in order]
    shape = [sides[axis] for axis in order]
    if any(sides[axis] > 1 for axis in others) or len(shape) not in (2, 3) or [*shape, 1][2] not in samples:
        raise FileError(
            f"{name} cannot hold an image of shape {picture.values.shape} with axes {picture.axes}; write a TIFF"
        )
    pixels = np.zeros(shape, dtype)
    return pixels.reshape(*shape, *[1] * len(others)).transpose(np.argsort(order + others)), pixels
