"""What every format's reader gives, and what its writer is asked for."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays.types import Shape
from .channels import Channel

Index = tuple[int | slice, ...]


class FileError(ValueError):
    """A file is damaged, or holds or asks for something that cannot be done."""


class Values(Protocol):
    """An array that need not be in memory. An index has one integer or unit-step slice for each axis."""

    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, index: Any, /) -> Any: ...


@dataclass
class Picture:
    """One image of a file."""

    values: Values
    axes: str
    """A letter for each axis: X, Y, Z, T for time, C for channels, S for a pixel's samples, Q if it is unknown, and P
    for positions and whatever else is known not to be depth."""
    has_alpha: bool = False  # as the last sample
    nodata: float | None = None
    bad: Values | None = None  # of the same shape, from a mask or flags
    deviations: Values | None = None  # likewise, of the noise
    as_seen: Values | None = None  # the values as light, if they are stored otherwise
    name: str | None = None
    spacing: dict[str, tuple[float, str]] = field(default_factory=dict)  # by axis, with its unit
    channels: list[Channel] = field(default_factory=list)
    map_tags: list[Any] = field(default_factory=list)  # georeferencing, as a GeoTIFF holds it
    dpi: tuple[float, float] | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    is_photograph: bool = False  # whether it is in a format for looking at, and not for measuring
    from_camera: bool = False  # whether it names the camera that took it
    is_linear: bool = False  # whether it says that its values are proportional to light
    notes: list[str] = field(default_factory=list)  # of what was not read, or was read in a way that may surprise
    extras: list[str] = field(default_factory=list)  # the names of what only its own format can keep
    format: str = ""
    native: Any = None  # the rest of the metadata, for a writer of the same format


class Contents(NamedTuple):
    pictures: list[Picture]
    record: str | None = None  # left by the run that wrote this file


class Request(NamedTuple):
    """A file to write: pictures shaped and described like these, in this type each, with a record of the run."""

    pictures: list[Picture]
    dtypes: list[np.dtype]
    record: str
    notes: list[str]  # to which a writer adds what it cannot keep


def unknown_axes(ndim: int) -> str:
    return ("Q" * ndim + "YX")[-ndim:] if ndim else ""


def letters_of(names: str) -> str:
    """From the letters that tifffile and its like use. Wavelengths are channels, unless there are others."""
    names = names.upper().replace("E", "C", "C" not in names.upper())
    return "".join(letter if letter in "XYZTCS" else "Q" if letter in "QIU?" else "P" for letter in names)


def whole(values: Values) -> np.ndarray:
    return np.asarray(values[(slice(None),) * len(values.shape)])


def only_picture(request: Request, name: str) -> tuple[Picture, np.dtype]:
    if len(request.pictures) > 1:
        raise FileError(f"{name} holds one image, but there are {len(request.pictures)}; keep the input's format")
    return request.pictures[0], request.dtypes[0]
