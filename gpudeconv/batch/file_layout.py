"""See a file's picture as something to restore: which axes are which, and which pixels are bad."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays.types import Shape
from ..estimation.tone import Encoding, Prior
from ..execution.masks import noise_map_of
from ..execution.source import Source
from ..io import for_format
from ..io.arrays import Converted
from ..io.picture import Contents, FileError, Picture
from ..io.slices import from_pages
from ..io.views import Windowed
from ..model.axes import Axes, looks_like_colour
from ..options import Options
from ..psf.finding import Finding
from ..psf.from_optics import Modeller, Optics
from .transmitted import restored_part, with_copied

_WITHOUT_Z_STEP = "each plane was restored on its own; if they are slices in depth, add z_step=NM after --psf optics:"
_MOST_BANDS = 15  # a last axis of up to so many, after two much longer ones, is more likely bands than a width


def pictures_in(
    contents: Contents, stated_axes: str | None, rank: int, kind: str | None = None, optics: Modeller | None = None
) -> list[Picture]:
    """A file's pictures, ready to be restored for an output of a `kind` of format.

    Pages that were written one by one are a stack, if the stated axes, a 3-D PSF or the optics' z step call for one.
    """
    pictures = contents.pictures
    has_z_step = isinstance(optics, Optics) and optics.has_z_step(pictures[0])
    if len(stated_axes or "") > len(pictures[0].axes) or ((rank == 3 or has_z_step) and not stated_axes):
        pictures = from_pages(pictures)
    elif isinstance(optics, Optics) and not has_z_step and "Q" in (stated_axes or from_pages(pictures)[0].axes):
        pictures = [replace(picture, notes=[*picture.notes, _WITHOUT_Z_STEP]) for picture in pictures]
    settled = []
    for picture in pictures:
        is_unlabelled_stack = has_z_step and "Q" in (stated_axes or picture.axes)
        converted = for_format(picture, kind) if kind else picture
        settled.append(with_axes(converted, stated_axes, 3 if is_unlabelled_stack else rank))
    return with_copied(settled)


def modelled_for(picture: Picture, options: Options, optics: Modeller | None) -> Finding | None:
    """The PSFs that are modelled for a picture, if any are. A stack's optics serve unasked if they are all stated."""
    if not picture.restored_channels:
        return None
    if optics:
        return optics.psfs_for(picture)
    if options.for_depth(depth_of(picture)).rank > options.rank:
        with suppress(FileError):
            return Optics().psfs_for(picture)
    return None


def options_of(picture: Picture, options: Options, modelled: Finding | None) -> Options:
    """The options for one picture: with the PSFs that were modelled for it, and with none for a copied channel."""
    if not picture.restored_channels:
        return options.with_found(Finding((), "none", 0.0, ""))
    if picture.is_srgb and options.gamma is None:
        options = replace(options, gamma="srgb")
    if modelled:
        options = options.with_psfs(modelled.psfs)
        options.require_rank()
    elif picture.copied and len(options.psfs) == picture.channel_count:
        options = replace(options, psfs=tuple(options.psfs[number] for number in picture.restored_channels))
    return options.for_depth(depth_of(picture))


def depth_of(picture: Picture) -> int:
    """How many slices it has."""
    return picture.values.shape[picture.axes.index("Z")] if "Z" in picture.axes else 1


def with_axes(picture: Picture, stated_axes: str | None, rank: int) -> Picture:
    """The picture with its axes settled, by the user where the file leaves a doubt."""
    shape = picture.values.shape
    if picture.values.dtype.kind not in "biuf":
        raise FileError(f"it holds {picture.values.dtype}, not real numbers")
    if 0 in shape or not shape:
        raise FileError(f"it is empty: its shape is {shape}")
    axes = _as_stated(picture, stated_axes) if stated_axes else _as_in_the_file(picture, rank)
    if rank == 3 and "Z" not in axes and axes.count("Q") == 1:
        axes = axes.replace("Q", "Z")
    needed = "ZYX"[-rank:]
    if any(axes.count(letter) != 1 for letter in needed):
        raise FileError(
            f"the PSF needs the axes {needed}, but the image has {axes}, {shape}; use --axes or another PSF"
        )
    return replace(picture, axes=axes)


def source_of(picture: Picture, options: Options, noise_map: np.ndarray | None = None) -> Source:
    """What is to be restored of a picture: all but its alpha and its copied channels, with NaN for its nodata."""
    if noise_map is not None and noise_map.shape == picture.values.shape:
        noise_map = restored_part(picture, noise_map)
    picture = replace(
        picture,
        values=restored_part(picture, picture.values),
        bad=restored_part(picture, picture.bad),
        deviations=restored_part(picture, picture.deviations),
    )
    axes = _axes_of(picture, options)
    if noise_map is not None and noise_map.shape == axes.restored:
        noise_map = noise_map.reshape([n if axis in axes.spatial else 1 for axis, n in enumerate(axes.shape)])
    return Source(
        _with_nan_for_nodata(picture),
        axes,
        _bad_pixels(picture, axes.shape),
        noise_map_of(options, axes, noise_map, picture.deviations),
        Encoding.of(picture.values.dtype, _prior_of(picture)),
    )


def _as_stated(picture: Picture, stated: str) -> str:
    """The user's letters. Their C is an S where it names a pixel's colours."""
    shape = picture.values.shape
    if len(stated) != len(shape):
        raise FileError(f"--axes {stated} names {len(stated)} axes, but its shape is {shape} (it says {picture.axes})")
    if picture.has_alpha and stated[picture.axes.index("S")] not in "SC":
        raise FileError(f"its axis {picture.axes.index('S')} holds colour and alpha, so --axes must have S there")
    axes = "".join("S" if new == "C" and old == "S" else new for old, new in zip(picture.axes, stated))
    return axes[:-1] + "S" if axes.endswith("XC") and "S" not in axes else axes


def _as_in_the_file(picture: Picture, rank: int) -> str:
    """The file's letters. A bare array that looks like colour is refused, and its last axis of 1 is no width."""
    axes = picture.axes
    shape = picture.values.shape
    ends_in_bands = len(shape) > rank > 1 and 1 < shape[-1] <= _MOST_BANDS and 2 * shape[-1] <= min(shape[-3:-1])
    if axes.endswith("QYX") and (ends_in_bands or looks_like_colour(shape, rank)):
        raise FileError(
            f"its shape {shape} looks like colour or bands; pass --axes {axes[1:]}C, or --axes {axes} if it is a stack"
        )
    if picture.format == "" and set(axes) <= set("QYX") and len(shape) > rank and shape[-1] == 1:
        return axes[1:] + "T"
    return axes


def _axes_of(picture: Picture, options: Options) -> Axes:
    """Channels go through together only where that matters, so that many bands need no more memory than one."""
    letters = picture.axes
    shape = tuple(n - (picture.has_alpha and letter == "S") for n, letter in zip(picture.values.shape, letters))
    candidates = [letters.index(letter) for letter in "SC" if letter in letters]
    has_several_psfs = len(options.psfs) > 1
    wanted = len(options.psfs) if has_several_psfs else 3
    channel_axis = next((axis for axis in candidates if shape[axis] == wanted), None)
    if has_several_psfs and channel_axis is None:
        options.require_channels(shape[candidates[0]] if candidates else 1)
    return Axes.named(shape, letters, options.rank, channel_axis)


def _prior_of(picture: Picture) -> Prior:
    """A picture may be sRGB, and one from a camera most likely is. A measurement, or what says so, is linear."""
    if picture.is_linear or not picture.is_photograph:
        return Prior(picture.values.dtype == np.uint8 and picture.format == "" and not picture.is_linear)
    return Prior.CAMERA if picture.from_camera else Prior.PICTURE


def _with_nan_for_nodata(picture: Picture) -> Any:
    """The picture's values, converted as they are read."""
    nodata = picture.nodata
    if nodata is None or np.isnan(nodata):
        return picture.values
    real = np.result_type(picture.values.dtype, np.float32)

    def converted(raw: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            marker = raw.dtype.type(nodata) if raw.dtype.kind == "f" else nodata
            return np.where(raw == marker, np.nan, raw.astype(real))

    return Converted(picture.values, real, converted)


def _bad_pixels(picture: Picture, shape: Shape) -> Windowed | None:
    """The file's own mask, and its transparent pixels."""
    masks: list[Any] = [picture.bad] if picture.bad else []
    if picture.has_alpha:
        masks.append(_Transparent(picture.values, picture.axes.index("S")))
    if not masks:
        return None
    return Windowed(shape, np.dtype(bool), lambda index: np.any([mask[index] for mask in masks], 0))


@dataclass
class _Transparent:
    """True where alpha is 0, since what lies under such pixels is arbitrary."""

    values: Any
    axis: int  # of the colours, and then alpha

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        colours = self.values.shape[self.axis] - 1
        alpha = self.values[(*index[: self.axis], slice(colours, colours + 1), *index[self.axis + 1 :])]
        wanted = len(range(colours)[index[self.axis]])
        return (np.asarray(alpha) == 0).repeat(wanted, self.axis)
