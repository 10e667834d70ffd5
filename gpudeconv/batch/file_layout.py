"""See a file's picture as something to restore: which axes are which, and which pixels are bad."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ..arrays.types import Shape
from ..estimation.tone import Encoding, Prior
from ..execution.source import Source, noise_map_of
from ..io import for_format
from ..io.arrays import Converted
from ..io.picture import Contents, FileError, Index, Picture
from ..io.slices import from_pages
from ..io.views import Windowed
from ..model.axes import Axes, looks_like_colour
from ..options import Options


def pictures_in(contents: Contents, given: str | None, rank: int, kind: str | None = None) -> list[Picture]:
    """Ready to be restored for an output of a format. Pages written one by one are a stack, if one is meant."""
    pictures = contents.pictures
    if len(given or "") > len(pictures[0].axes) or (rank == 3 and not given):
        pictures = from_pages(pictures)
    return [with_axes(for_format(own, kind) if kind else own, given, rank) for own in pictures]


def depth_of(picture: Picture) -> int:
    return picture.values.shape[picture.axes.index("Z")] if "Z" in picture.axes else 1


def with_axes(picture: Picture, given: str | None, rank: int) -> Picture:
    """The picture with its axes settled, by the user where the file leaves a doubt."""
    shape, axes = picture.values.shape, picture.axes
    if picture.values.dtype.kind not in "biuf":
        raise FileError(f"it holds {picture.values.dtype}, not real numbers")
    if 0 in shape or not shape:
        raise FileError(f"it is empty: its shape is {shape}")
    if given:
        if len(given) != len(shape):
            raise FileError(f"--axes {given} names {len(given)} axes, but its shape is {shape} (it says {axes})")
        if picture.has_alpha and given[axes.index("S")] not in "SC":
            raise FileError(f"its axis {axes.index('S')} holds colour and alpha, so --axes must have S there")
        axes = "".join("S" if new == "C" and old == "S" else new for old, new in zip(axes, given))
        axes = axes[:-1] + "S" if axes.endswith("XC") and "S" not in axes else axes
    elif picture.format in ("", "zarr") and "Q" in axes and looks_like_colour(shape, rank):
        raise FileError(
            f"its shape {shape} looks like colour; pass --axes {axes[1:]}C, or --axes {axes} if it is a stack"
        )
    if not given and picture.format == "" and set(axes) <= set("QYX") and len(shape) > rank and shape[-1] == 1:
        axes = axes[1:] + "T"
    if rank == 3 and "Z" not in axes and axes.count("Q") == 1:
        axes = axes.replace("Q", "Z")
    if any(axes.count(letter) != 1 for letter in "ZYX"[-rank:]):
        raise FileError(
            f"the PSF needs the axes {'ZYX'[-rank:]}, but the image has {axes}, {shape}; use --axes or another PSF"
        )
    return replace(picture, axes=axes)


def source_of(picture: Picture, options: Options, deviations: Any = None) -> Source:
    """Channels go through together only where that matters, so that many bands need no more memory than one."""
    letters, values = picture.axes, picture.values
    shape = tuple(n - (picture.has_alpha and letter == "S") for n, letter in zip(values.shape, letters))
    candidates = [letters.index(letter) for letter in "SC" if letter in letters]
    wanted = len(options.psfs) if len(options.psfs) > 1 else 3
    channel_axis = next((axis for axis in candidates if shape[axis] == wanted), None)
    if len(options.psfs) > 1:
        options.require_channels(wanted if channel_axis is not None else shape[candidates[0]] if candidates else 1)
    axes = Axes(shape, tuple(letters.index(letter) for letter in "ZYX"[-options.rank :]), channel_axis)
    if picture.nodata is not None and not np.isnan(picture.nodata):
        real = np.result_type(values.dtype, np.float32)
        values = Converted(values, real, lambda raw: _without_nodata(raw, picture.nodata, real))
    masks = [
        own for own in (picture.bad, picture.has_alpha and _Transparent(picture.values, letters.index("S"))) if own
    ]
    bad = Windowed(shape, np.dtype(bool), lambda parts: np.any([own[parts] for own in masks], 0)) if masks else None
    if deviations is not None:
        of_plane = [n if axis in axes.spatial else 1 for axis, n in enumerate(shape)]
        deviations = deviations.reshape(of_plane) if deviations.shape == axes.restored else deviations
    deviations = noise_map_of(options, axes, deviations, picture.deviations)
    return Source(values, axes, bad, deviations, Encoding.of(picture.values.dtype, _prior_of(picture)))


def _prior_of(picture: Picture) -> Prior:
    """A picture may be sRGB, and one from a camera most likely is. A measurement, or what says so, is linear."""
    if picture.is_linear or not picture.is_photograph:
        return Prior(picture.values.dtype == np.uint8 and picture.format == "" and not picture.is_linear)
    return Prior.CAMERA if picture.from_camera else Prior.PICTURE


def _without_nodata(raw: np.ndarray, nodata: Any, real: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.where(raw == (raw.dtype.type(nodata) if raw.dtype.kind == "f" else nodata), np.nan, raw.astype(real))


@dataclass
class _Transparent:
    """True where alpha is 0, since what lies under such pixels is arbitrary."""

    values: Any
    axis: int

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        last = self.values.shape[self.axis] - 1
        hidden = np.asarray(self.values[(*index[: self.axis], slice(last, last + 1), *index[self.axis + 1 :])]) == 0
        return hidden.repeat(len(range(last)[index[self.axis]]), self.axis)


def alpha_pieces(picture: Picture) -> list[Index]:
    """Indices that cover the alpha plane, a few rows at a time."""
    shape: Shape = picture.values.shape
    rows = max((1 << 22) // shape[picture.axes.index("X")], 1)
    choices: list[list[int | slice]] = [
        [n - 1] if letter == "S" else [slice(0, n)] if letter == "X"
        else [slice(start, min(start + rows, n)) for start in range(0, n, rows)] if letter == "Y" else list(range(n))
        for n, letter in zip(shape, picture.axes)
    ]  # fmt: skip
    return list(product(*choices))
