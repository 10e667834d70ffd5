"""What every format's reader gives, and what its writer is asked for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays.types import Shape
from .channels import Channel

Index = tuple[int | slice, ...]
"""One integer, or one slice with a step of 1, for each axis."""

Spacing = dict[str, tuple[float, str]]
"""The step between samples and the symbol of its unit, by the letter of the axis."""

PLANE_AXES = ("YX", "YXS", "SYX")
"""The axes of a single plane: grey, or with its colours last or first."""

_FINEST_PRINT = 1201  # pixels to an inch
_MICROMETRES_PER_INCH = 25_400


class FileError(ValueError):
    """A file is damaged, or holds or asks for something that cannot be done."""


class Values(Protocol):
    """An array that need not be in memory. It is read by an `Index`."""

    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, index: Any, /) -> Any: ...


class Writable(Protocol):
    """An array of an output, which need not be in memory. It is filled by an `Index`."""

    @property
    def shape(self) -> Shape: ...
    def __setitem__(self, index: Any, values: Any, /) -> None: ...


class Tag(NamedTuple):
    """A TIFF tag, with its fields in the order in which tifffile's writer takes them."""

    code: int
    datatype: int
    length: int  # how many values; 0 lets tifffile count a text's
    value: Any
    first_page_only: bool = True


class Card(NamedTuple):
    """A FITS keyword that a file of another format holds. Its value is written as in a FITS header."""

    name: str
    value: str
    comment: str


COMPRESSIONS = "none", "deflate", "zstd", "lzw", "lerc", "jpeg", "webp"


class Layout(NamedTuple):
    """How a TIFF is stored as a cloud-optimised GeoTIFF. What is not stated is None."""

    cog: bool | None = None  # whether it is one; if not stated, any other field says so
    compression: str | None = None  # one of `COMPRESSIONS`
    overviews: bool | int | None = None  # whether it has any, or how many
    block_size: int | None = None

    @property
    def is_cog(self) -> bool:
        return self != Layout() if self.cog is None else self.cog

    @property
    def is_lossy(self) -> bool:
        return self.is_cog and self.compression in ("jpeg", "webp")

    def over(self, other: "Layout") -> "Layout":
        """This layout, with what it does not state taken from another."""
        return Layout._make(others if mine is None else mine for mine, others in zip(self, other))

    def for_deviation(self) -> "Layout":
        return self._replace(compression="deflate") if self.is_lossy else self


class MapPlace(NamedTuple):
    """Where a raster lies, for an output whose own tags cannot say."""

    crs: str | None  # as WKT
    transform: tuple[float, ...] | None  # GDAL's six numbers
    is_in_tags: bool  # whether a GeoTIFF's tags hold that CRS


@dataclass
class Picture:
    """One image of a file, with all that is known of it."""

    values: Values
    axes: str
    """A letter for each axis: X, Y, Z, T for time, C for channels, S for a pixel's samples, Q if it is unknown, and P
    for positions and whatever else is known not to be depth."""
    has_alpha: bool = False  # as the last sample
    nodata: float | None = None  # the value that marks a missing pixel
    bad: Values | None = None  # true for pixels that a mask or flags leave out; shaped like `values`
    deviations: Values | None = None  # the standard deviation of the noise; shaped like `values`
    as_light: Values | None = None  # the values as light, if they are stored as inks or as a negative
    name: str | None = None
    spacing: Spacing = field(default_factory=dict)
    channels: list[Channel] = field(default_factory=list)
    copied: tuple[int, ...] = ()  # the channels that reach the output as they are, since they record transmitted light
    map_tags: list[Tag] = field(default_factory=list)  # georeferencing, as a GeoTIFF holds it
    place: MapPlace | None = None
    layout: Layout = Layout()  # noqa: RUF009
    cards: list[Card] = field(default_factory=list)
    dpi: tuple[float, float] | None = None  # along X and Y
    icc_profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    is_photograph: bool = False  # whether it is in a format for looking at, and not for measuring
    is_for_viewing: bool = False  # whether its result is looked at too, and so keeps its 8 or 16 bits
    is_srgb: bool = False  # whether its values are known to have that curve
    from_camera: bool = False  # whether it names the camera that took it
    is_linear: bool = False  # whether it says that its values are proportional to light
    notes: list[str] = field(default_factory=list)  # of what was not read, or was read in a way that may surprise
    extras: list[str] = field(default_factory=list)  # the names of what only its own format can keep
    format: str = ""
    native: Any = None  # the rest of the metadata, in a form that only the writer of the same format knows

    @property
    def channel_count(self) -> int:
        return self.values.shape[self.axes.index("C")] if "C" in self.axes else 1

    @property
    def scanned_spacing(self) -> Spacing:
        """The pixel size that a resolution gives, if that is too fine to be a printer's or a screen's."""
        if not self.dpi or min(self.dpi) < _FINEST_PRINT:
            return {}
        return {axis: (_MICROMETRES_PER_INCH / density, "µm") for axis, density in zip("XY", self.dpi)}

    @property
    def restored_channels(self) -> list[int]:
        """The numbers of those that are not copied."""
        return [number for number in range(self.channel_count) if number not in self.copied]

    def channel(self, number: int) -> Channel:
        """What is known of a channel. That is nothing, if the file describes another count of them."""
        return self.channels[number] if len(self.channels) == self.channel_count else Channel()

    def channel_label(self, number: int) -> str:
        """How a sentence names a channel."""
        return self.channel(number).name or f"channel {number}"


class Contents(NamedTuple):
    """What a reader finds in a file."""

    pictures: list[Picture]
    record: str | None = None  # left by the run that wrote this file


class Request(NamedTuple):
    """A file to write: pictures shaped and described like these, in this type each, with a record of the run."""

    pictures: list[Picture]
    dtypes: list[np.dtype]
    record: str
    notes: list[str]  # to which a writer adds what it cannot keep
    layout: Layout = Layout()  # as far as it was asked for
    may_replace: bool = True  # whether it may take the place of a file that is there when it is complete

    def pictures_with_dtypes(self) -> Iterator[tuple[Picture, np.dtype]]:
        return zip(self.pictures, self.dtypes)


def unknown_axes(ndim: int) -> str:
    """Name the axes of an array that says nothing of them: the last two are taken for rows and columns."""
    return ("Q" * ndim + "YX")[-ndim:] if ndim else ""


def letters_of(names: str) -> str:
    """Translate the axes' letters of tifffile and its like into those of `Picture.axes`."""
    names = names.upper()
    if "C" not in names:
        names = names.replace("E", "C", 1)  # wavelengths are the channels, unless there are others
    return "".join(map(_letter_of, names))


def _letter_of(name: str) -> str:
    if name in "XYZTCS":
        return name
    return "Q" if name in "QIU?" else "P"


def plane_shape(picture: Picture) -> tuple[int, int]:
    """Return a picture's height and width."""
    shape = picture.values.shape
    return shape[picture.axes.index("Y")], shape[picture.axes.index("X")]


def whole(values: Values) -> np.ndarray:
    """Read all of an array into memory."""
    return np.asarray(values[(slice(None),) * len(values.shape)])


def only_picture(request: Request, name: str) -> tuple[Picture, np.dtype]:
    """Return the picture and its type for the format `name`, which holds only one; refuse a request for several."""
    if len(request.pictures) > 1:
        raise FileError(f"{name} holds one image, but there are {len(request.pictures)}; keep the input's format")
    return request.pictures[0], request.dtypes[0]
