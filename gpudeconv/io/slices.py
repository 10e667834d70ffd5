"""Join several planes into one stack: the files of a folder, or the pages of a TIFF that was written one at a time."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from .arrays import Window
from .picture import PLANE_AXES, Contents, FileError, Picture
from .views import Stacked, Windowed


def from_files(paths: Sequence[Path], reading: Callable[[Path], AbstractContextManager[Contents]]) -> Picture:
    """Stack files in depth, described as the first is. Each is open only while it is read: there may be thousands."""
    with reading(paths[0]) as contents:
        first = contents.pictures[0]
    shape = first.values.shape
    dtype = first.values.dtype
    if "Z" in first.axes or "Q" in first.axes:
        raise FileError(f"{paths[0].name} is a stack already, of shape {shape}; drop --stack")

    def read_slice(path: Path, window: Window) -> np.ndarray:
        try:
            with reading(path) as contents:
                values = contents.pictures[0].values
                if len(contents.pictures) != 1 or values.shape != shape or values.dtype != dtype:
                    raise FileError(f"it is not one image of shape {shape} and type {dtype}, as {paths[0].name} is")
                return np.array(values[window])
        except Exception as error:  # decoders raise errors of many kinds
            raise FileError(f"its slice {path.name}: {error}") from error

    notes = list(first.notes)
    if first.extras or first.map_tags or first.exif or first.bad is not None:
        notes.append("its slices' own masks and metadata were not kept")
    return Picture(
        Stacked([Windowed(shape, dtype, partial(read_slice, path)) for path in paths]),
        f"Z{first.axes}",
        has_alpha=first.has_alpha,
        nodata=first.nodata,
        spacing=first.spacing,
        channels=first.channels,
        notes=notes,
        format="slices",
    )


def from_pages(pictures: list[Picture]) -> list[Picture]:
    """Stack the pictures of a plain TIFF along an unknown axis if they are like planes, or else leave them apart."""
    first = pictures[0]
    alike = len({(picture.axes, picture.values.shape, picture.values.dtype) for picture in pictures}) == 1
    plain = first.format == "tiff" and first.native.ome_xml is None and first.axes in PLANE_AXES
    if len(pictures) == 1 or not alike or not plain or first.bad is not None:
        return pictures
    values = Stacked([picture.values for picture in pictures])
    as_light = None if first.as_light is None else Stacked([picture.as_light for picture in pictures])
    return [replace(first, values=values, axes=f"Q{first.axes}", as_light=as_light)]
