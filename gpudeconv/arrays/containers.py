"""Arrays that carry labels, units or masks: xarray's, astropy's and Pillow's.

A library that was never imported cannot have made the array, so none is imported here.
"""

import copy
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import UsageError

_NAMES = (("z", "depth", "plane", "pln"), ("y", "lat", "latitude", "row"), ("x", "lon", "longitude", "col", "column"))
_CHANNELS = ("c", "channel", "channels", "band", "bands", "rgb", "colour", "color", "s")
_POWERS = {"std": 1.0, "var": 0.5, "ivar": -0.5}  # to which astropy's kinds of uncertainty are a deviation


def _same(values: Any) -> Any:
    return values


class Unpacked(NamedTuple):
    """The bare values, what their container says of them, and the way back into one like it."""

    values: Any
    channel_axis: Any
    wrapped: Callable[[Any], Any] = _same
    bad: Any = None
    deviations: Any = None
    unit: Any = None
    aligned: Callable[[Any], Any] = _same  # takes a mask or a map of the caller's to the values' axes


def _is(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def unpacked(image: Any, rank: int, channel_axis: Any, psfs: int = 1) -> Unpacked:
    """For a restoration of so many axes, under so many PSFs."""
    if type(image) is np.ndarray:
        return Unpacked(image, channel_axis)
    if _is(image, "xarray", "DataArray"):
        return _of_data_array(image, rank, channel_axis, psfs)
    if _is(image, "astropy.nddata", "NDData"):
        return _of_nddata(image, channel_axis)
    if _is(image, "astropy.utils.masked", "Masked"):
        inner, kind = unpacked(image.unmasked, rank, channel_axis), sys.modules["astropy.utils.masked"].Masked
        return inner._replace(wrapped=lambda values: kind(inner.wrapped(values), image.mask.copy()), bad=image.mask)
    if _is(image, "astropy.units", "Quantity"):
        return Unpacked(image.value, channel_axis, lambda values: values << image.unit, unit=image.unit)
    return _of_picture(image, channel_axis) if _is(image, "PIL.Image", "Image") else Unpacked(image, channel_axis)


def unit_apart(value: Any) -> tuple[Any, Any]:
    return (value.value, value.unit) if _is(value, "astropy.units", "Quantity") else (value, None)


def is_labelled(value: Any) -> bool:
    return _is(value, "xarray", "DataArray")


def _of_data_array(image: Any, rank: int, channel_axis: Any, psfs: int) -> Unpacked:
    """Axes with the usual names are the ones restored. For any that has none, the last of the others stands in."""
    dims = list(image.dims)

    def named(names: tuple[str, ...]) -> Any:
        return next((dim for dim in dims if str(dim).lower() in names), None)

    if channel_axis is None:
        channel = named(_CHANNELS) if len(dims) > rank else None
        channel = channel if channel is not None and (psfs > 1 or 2 <= image.sizes[channel] <= 4) else None
    elif channel_axis in dims or channel_axis in range(-len(dims), len(dims)):
        channel = channel_axis if channel_axis in dims else dims[channel_axis]
    else:
        raise UsageError(f"channel_axis={channel_axis!r} is not one of the image's axes, {image.dims}")
    spatial = [None if (own := named(names)) == channel else own for names in _NAMES[-rank:]]
    others = [dim for dim in dims if dim not in (*spatial, channel)]
    if spatial == [None] * rank or spatial.count(None) > len(others):  # its names say nothing
        order = dims
    else:
        spatial = [others.pop() if own is None else own for own in reversed(spatial)][::-1]
        order = [*others, *[channel] * (channel is not None), *spatial]
    turned = image.transpose(*order)

    def aligned(values: Any) -> Any:
        if not is_labelled(values):
            return np.transpose(values, list(map(dims.index, order))) if np.shape(values) == image.shape else values
        if not set(values.dims) <= set(dims):
            raise UsageError(f"a mask or a map has the axes {values.dims}, but the image has {image.dims}")
        return values.expand_dims([dim for dim in dims if dim not in values.dims]).transpose(*order).data

    inner, fill = (
        unpacked(turned.data, rank, None if channel is None else order.index(channel)),
        image.attrs.get("_FillValue"),
    )
    missing = None if fill is None or fill != fill else inner.values == fill

    def wrapped(values: Any) -> Any:
        values = values if missing is None else np.where(missing, np.asarray(fill, values.dtype), values)
        result = turned.copy(data=inner.wrapped(values)).transpose(*dims)
        result.encoding.pop("dtype", None)  # or saving it would round it
        return result

    return inner._replace(wrapped=wrapped, bad=inner.bad if missing is None else missing, aligned=aligned)


def _of_nddata(image: Any, channel_axis: Any) -> Unpacked:
    """Its uncertainty is the noise. That is handed back as it is, and so still describes the input."""
    deviations, uncertainty = None, image.uncertainty
    if power := _POWERS.get(getattr(uncertainty, "uncertainty_type", "")):
        scale = 1.0 if None in (uncertainty.unit, image.unit) else (uncertainty.unit**power).to(image.unit)
        deviations = np.where(uncertainty.array > 0, uncertainty.array, np.nan) ** power * scale

    def wrapped(values: Any) -> Any:
        kept = {name: copy.deepcopy(getattr(image, name)) for name in ("mask", "wcs", "meta")}
        copied = uncertainty and type(uncertainty)(uncertainty.array, unit=uncertainty.unit)
        return type(image)(values, uncertainty=copied, unit=image.unit, **kept)

    return Unpacked(image.data, channel_axis, wrapped, image.mask, deviations, image.unit)


def _of_picture(image: Any, channel_axis: Any) -> Unpacked:
    """Indices and other codes become colours. Alpha masks, and passes through."""
    if image.mode in ("LAB", "HSV"):
        raise UsageError(f"a picture of mode {image.mode} does not hold light; convert it to RGB")
    coloured = "RGBA" if image.has_transparency_data else "RGB"
    image = image.convert({"1": "L", "P": coloured, "PA": "RGBA", "YCbCr": "RGB"}.get(image.mode, image.mode))
    values = np.asarray(image)
    if values.ndim < 3:
        return Unpacked(values, channel_axis)
    if image.getbands()[-1] not in "Aa":
        return Unpacked(values, -1)
    alpha = values[..., -1:]
    return Unpacked(values[..., :-1], -1, lambda own: np.concatenate([own, alpha.astype(own.dtype)], -1), alpha == 0)
