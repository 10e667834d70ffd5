"""Lay a caller's mask of bad pixels, or their map of the noise, over a whole image."""

from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from ..arrays.containers import Unpacked
from ..arrays.libraries import as_array, host_copy, is_lazy
from ..errors import UsageError
from ..model.axes import Axes
from ..options import Options


def bad_pixels(image: Unpacked, mask: Any, axes: Axes) -> Any:
    """Where the caller's mask or the image's own marks a pixel; or None if there is neither."""
    carried = np.ma.getmaskarray(image.values) if np.ma.isMaskedArray(image.values) else image.bad
    stated = None if mask is None else image.aligned(mask)
    masks = [beside(image.values, as_array(marks, "mask")) != 0 for marks in (carried, stated) if marks is not None]
    return reduce(or_, (_spread_over(marks, axes, "a mask") for marks in masks)) if masks else None


def checked_deviations(noise_map: Any) -> Any:
    """A map of the noise on the host. A Dask array is left as it is."""
    noise_map = as_array(noise_map, "map of noise_std")
    if is_lazy(noise_map):
        return noise_map
    deviations = host_copy(noise_map)
    if (deviations < 0).any() or not (deviations > 0).any():
        raise UsageError("a map of noise_std must not be negative, nor 0 everywhere; use inf or NaN for a bad pixel")
    return deviations


def noise_map_of(options: Options, axes: Axes, stated: Any, carried: Any) -> Any:
    """The deviation of each pixel's noise, over the whole image; or None.

    It is the map that the caller `stated`. One that the image `carried` serves only if no noise was stated at all.
    """
    is_unstated = options.noise_std == "fit" and options.gain is None
    chosen = carried if stated is None and is_unstated else stated
    if chosen is None or tuple(chosen.shape) == axes.shape:
        return chosen
    return _spread_over(chosen, axes, "a map of noise_std")


def beside(image: Any, array: Any) -> Any:
    """A mask or a map on the host, unless both it and its image are lazy. None stays None."""
    if array is None or (is_lazy(image) and is_lazy(array)):
        return array
    return host_copy(array)


def _spread_over(array: Any, axes: Axes, what: str) -> Any:
    """Broadcast a mask or a map to the whole image. One plane's serves every plane."""
    shape = array.shape
    last_axis = len(axes.shape) - 1
    trailing_ones = last_axis - axes.spatial[-1] if axes.channel_axis != last_axis else 0
    if array.ndim == axes.rank and trailing_ones:
        if shape[-1] > 1:
            array = array.reshape(*shape, *[1] * trailing_ones)
    elif axes.channel_axis is not None and array.ndim < len(axes.shape):
        after_channels = last_axis - axes.channel_axis
        array = np.expand_dims(array, max(array.ndim - after_channels, 0))
    try:
        return np.broadcast_to(array, axes.shape)
    except ValueError:
        raise UsageError(f"{what} of shape {shape} does not fit an image of shape {axes.shape}") from None
