"""Unpack and repack arrays that carry labels, units or masks: xarray's, astropy's and Pillow's.

A library that was never imported cannot have made the array, so none is imported here.
"""

import copy
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import UsageError
from .error_planes import OF_THE_INPUT, as_deviation, as_result, marks_errors
from .libraries import NativeArray, is_instance_of

Container: TypeAlias = Any
"""An image of one of those libraries, which have no types for the checker."""

# The usual names of a DataArray's axes, in lower case:
_SPATIAL_NAMES = (
    ("z", "depth", "plane", "pln"),
    ("y", "lat", "latitude", "row"),
    ("x", "lon", "longitude", "col", "column"),
)
_CHANNEL_NAMES = ("c", "channel", "channels", "band", "bands", "rgb", "colour", "color", "s")
_NAMES_BY_LETTER = {"T": ("t", "time", "frame"), "C": _CHANNEL_NAMES, **dict(zip("ZYX", _SPATIAL_NAMES))}
_COLOUR_COUNTS = range(2, 5)  # under one PSF, only an axis of such a length is taken for channels by its name

_POWER_TO_DEVIATION = {"std": 1.0, "var": 0.5, "ivar": -0.5}  # for each of astropy's kinds of uncertainty


def _unchanged(values: Any) -> Any:
    return values


def _bare(values: Any, deviation: Any) -> Any:
    return values


class Unpacked(NamedTuple):
    """An image's bare values, what its container says of them, and the way back into a container like it."""

    values: NativeArray
    channel_axis: Any  # a number or None; from a container that names no axes, whatever the caller gave, unchecked
    # Puts restored values in such a container, with their deviation if there is one and it has a place for that.
    wrapped: Callable[[NativeArray, NativeArray | None], Container] = _bare
    wrapped_deviation: Callable[[NativeArray], Container] = _unchanged  # puts their deviation in one of its own
    bad: NativeArray | None = None  # true where the container says that a pixel has no value
    deviations: np.ndarray | None = None  # of each pixel's noise
    unit: Any = None  # astropy's
    aligned: Callable[[Any], Any] = _unchanged  # takes a mask or a map of the caller's to the values' axes
    letters: str | None = None  # for the values' axes as `axes` takes them, if the container names them


def unpacked(image: Container, rank: int, channel_axis: Any, psfs: int = 1) -> Unpacked:
    """Take any image out of its container, for a restoration of `rank` axes under so many PSFs."""
    if type(image) is np.ndarray:
        return Unpacked(image, channel_axis)
    if is_labelled(image):
        return _of_data_array(image, rank, channel_axis, psfs)
    if holds_uncertainty(image):
        return _of_nddata(image, channel_axis)
    if is_instance_of(image, "astropy.utils.masked", "Masked"):
        return _of_masked(image, rank, channel_axis)
    if _is_quantity(image):
        return _of_quantity(image, channel_axis)
    if is_instance_of(image, "PIL.Image", "Image"):
        return _of_picture(image, channel_axis)
    return Unpacked(image, channel_axis)


def unit_apart(value: Any) -> tuple[Any, Any]:
    """A value without its astropy unit, and that unit or None."""
    return (value.value, value.unit) if _is_quantity(value) else (value, None)


def is_labelled(value: object) -> bool:
    """Whether a value is an xarray DataArray, whose axes have names."""
    return is_instance_of(value, "xarray", "DataArray")


def holds_uncertainty(image: object) -> bool:
    """Whether an image is astropy's NDData, which has a place for its own uncertainty."""
    return is_instance_of(image, "astropy.nddata", "NDData")


def _is_quantity(value: object) -> bool:
    return is_instance_of(value, "astropy.units", "Quantity")


# xarray


def _of_data_array(image: Container, rank: int, channel_axis: Any, psfs: int) -> Unpacked:
    """Unpack a DataArray, with the axes that are to be restored last. Pixels that hold its fill value are bad."""
    dims = list(image.dims)
    channel = _channel_dim(image, rank, channel_axis, psfs)
    order = _working_order(dims, rank, channel)
    transposed = image.transpose(*order)
    inner = unpacked(transposed.data, rank, None if channel is None else order.index(channel))

    fill = image.attrs.get("_FillValue")
    has_fill = fill is not None and fill == fill  # a NaN is known to be missing anyway
    missing = inner.values == fill if has_fill else None

    def wrapped(values: NativeArray, deviation: NativeArray | None = None) -> Container:
        if missing is not None:
            values = np.where(missing, np.asarray(fill, values.dtype), values)
        result = transposed.copy(data=inner.wrapped(values, None)).transpose(*dims)
        result.encoding.pop("dtype", None)  # or saving it would round it
        result.attrs = as_result(result.attrs)
        for name, coordinate in result.coords.items():
            if marks_errors(str(name), coordinate.attrs) and set(order[-rank:]) <= set(coordinate.dims):
                coordinate.attrs.update(OF_THE_INPUT)
        return result

    def wrapped_deviation(deviation: NativeArray) -> Container:
        result = wrapped(deviation)
        result.name = None if image.name is None else f"{image.name}_deviation"
        result.attrs = as_deviation(image.attrs)
        result.encoding = {}
        return result

    def aligned(values: Any) -> Any:
        if is_labelled(values):
            if not set(values.dims) <= set(dims):
                raise UsageError(f"a mask or a map has the axes {values.dims}, but the image has {image.dims}")
            return values.expand_dims([dim for dim in dims if dim not in values.dims]).transpose(*order).data
        if np.shape(values) == image.shape:
            return np.transpose(values, [dims.index(dim) for dim in order])
        return values

    bad = inner.bad if missing is None else missing
    letter_of = {_dim_named(dims, names): letter for letter, names in _NAMES_BY_LETTER.items()}
    letters = "".join(letter_of.get(dim, "Q") for dim in order)
    return inner._replace(
        wrapped=wrapped, wrapped_deviation=wrapped_deviation, bad=bad, aligned=aligned, letters=letters
    )


def _channel_dim(image: Container, rank: int, channel_axis: Any, psfs: int) -> Hashable | None:
    """The name of a DataArray's axis of channels: the caller's, by name or number, or else one with a usual name."""
    dims = list(image.dims)
    if channel_axis is None:
        channel = _dim_named(dims, _CHANNEL_NAMES)
        if channel is None or len(dims) <= rank:
            return None
        return channel if psfs > 1 or image.sizes[channel] in _COLOUR_COUNTS else None
    if channel_axis in dims:
        return channel_axis
    if channel_axis in range(-len(dims), len(dims)):
        return dims[channel_axis]
    raise UsageError(f"channel_axis={channel_axis!r} is not one of the image's axes, {image.dims}")


def _working_order(dims: list[Hashable], rank: int, channel: Hashable | None) -> list[Hashable]:
    """A DataArray's axes in the order (others, channels, those to restore), or as they are if their names say nothing.

    Axes with the usual names are the ones restored. For any that is missing, the last of the others stands in.
    """
    named = [_dim_named(dims, names) for names in _SPATIAL_NAMES[-rank:]]
    spatial = [None if dim == channel else dim for dim in named]
    others = [dim for dim in dims if dim not in (*spatial, channel)]
    unnamed = spatial.count(None)
    if unnamed == rank or unnamed > len(others):
        return dims

    for place in reversed(range(len(spatial))):
        if spatial[place] is None:
            spatial[place] = others.pop()
    channels = [] if channel is None else [channel]
    return [*others, *channels, *spatial]


def _dim_named(dims: Sequence[Hashable], names: Sequence[str]) -> Hashable | None:
    """The first axis that has one of these names, in any case."""
    return next((dim for dim in dims if str(dim).lower() in names), None)


# astropy


def _of_quantity(image: Container, channel_axis: Any) -> Unpacked:
    def wrapped(values: NativeArray, deviation: NativeArray | None = None) -> Container:
        return values << image.unit

    return Unpacked(image.value, channel_axis, wrapped, wrapped, unit=image.unit)


def _of_masked(image: Container, rank: int, channel_axis: Any) -> Unpacked:
    """Unpack a masked array or quantity."""
    inner = unpacked(image.unmasked, rank, channel_axis)
    masked_class = sys.modules["astropy.utils.masked"].Masked

    def wrapped(values: NativeArray, deviation: NativeArray | None = None) -> Container:
        return masked_class(inner.wrapped(values, None), image.mask.copy())

    return inner._replace(wrapped=wrapped, wrapped_deviation=wrapped, bad=image.mask)


def _of_nddata(image: Container, channel_axis: Any) -> Unpacked:
    """Unpack an NDData, whose uncertainty is the noise. The result has its own uncertainty, or none."""

    def wrapped(values: NativeArray, deviation: NativeArray | None = None) -> Container:
        attributes = {name: copy.deepcopy(getattr(image, name)) for name in ("mask", "wcs", "meta")}
        uncertainty = None if deviation is None else _as_uncertainty(deviation, image.uncertainty)
        return type(image)(values, uncertainty=uncertainty, unit=image.unit, **attributes)

    deviations = _deviations(image)
    return Unpacked(image.data, channel_axis, wrapped, wrapped, bad=image.mask, deviations=deviations, unit=image.unit)


def _as_uncertainty(deviation: NativeArray, like: Any) -> Any:
    """Standard deviations as an uncertainty of the same kind as another, or else as a `StdDevUncertainty`."""
    power = _POWER_TO_DEVIATION.get(getattr(like, "uncertainty_type", ""))
    if power is None:
        return sys.modules["astropy.nddata"].StdDevUncertainty(deviation)
    with np.errstate(divide="ignore"):
        return type(like)(deviation ** (1 / power))


def _deviations(image: Container) -> np.ndarray | None:
    """An NDData's uncertainty as standard deviations in the image's unit, with NaN where it is not positive."""
    uncertainty = image.uncertainty
    power = _POWER_TO_DEVIATION.get(getattr(uncertainty, "uncertainty_type", ""))
    if power is None:
        return None
    has_units = uncertainty.unit is not None and image.unit is not None
    scale = (uncertainty.unit**power).to(image.unit) if has_units else 1.0
    return np.where(uncertainty.array > 0, uncertainty.array, np.nan) ** power * scale


# Pillow


def _of_picture(image: Container, channel_axis: Any) -> Unpacked:
    """Unpack a picture. Indices and other codes become colours. Transparent pixels are bad, and alpha is kept."""
    if image.mode in ("LAB", "HSV"):
        raise UsageError(f"a picture of mode {image.mode} does not hold light; convert it to RGB")
    palette_mode = "RGBA" if image.has_transparency_data else "RGB"
    decoded_modes = {"1": "L", "P": palette_mode, "PA": "RGBA", "YCbCr": "RGB"}
    image = image.convert(decoded_modes.get(image.mode, image.mode))

    values = np.asarray(image)
    if values.ndim < 3:
        return Unpacked(values, channel_axis)
    has_alpha = image.getbands()[-1] in ("A", "a")
    if not has_alpha:
        return Unpacked(values, channel_axis=-1)
    alpha = values[..., -1:]

    def with_alpha(colours: np.ndarray, deviation: np.ndarray | None) -> np.ndarray:
        return np.concatenate([colours, alpha.astype(colours.dtype)], -1)

    def with_steady_alpha(deviation: np.ndarray) -> np.ndarray:
        return np.concatenate([deviation, np.zeros(alpha.shape, deviation.dtype)], -1)

    return Unpacked(values[..., :-1], -1, with_alpha, with_steady_alpha, bad=alpha == 0)
