"""Read Zarr arrays and groups, as xarray and OME-Zarr write them too.

The images of a store are restored, their smaller levels are made again, and everything else is copied.
"""

import base64
import struct
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..arrays.error_planes import companions_among
from .channels import Channel
from .picture import Contents, Picture, Spacing, unknown_axes
from .units import symbol_of
from .zarr_output import RECORD_ATTRIBUTE, XARRAY_DIMENSIONS, Native, write

__all__ = ["read", "write"]

# An axis's letter, by its name in lower case.
_AXIS_LETTERS = {
    "x": "X",
    "lon": "X",
    "longitude": "X",
    "y": "Y",
    "lat": "Y",
    "latitude": "Y",
    "z": "Z",
    "t": "T",
    "time": "T",
    "c": "C",
    "band": "C",
    "channel": "C",
}
_DEFAULT_OME_AXES = "tczyx"  # where a store does not name them


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a store's only array; or else its OME-Zarr images; or else all its arrays of data."""
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        pictures = [_picture(path, root)]
    else:
        groups = list(_groups(zarr.open_group(path, mode="r", use_consolidated=False)))
        pictures = [
            _ome_picture(path, group, multiscale)
            for group in groups
            for multiscale in _ome_attributes(group).get("multiscales", ())
        ]
        if not pictures:
            pictures = [_picture(path, array) for group in groups for array in _data_in(group)]
        if pictures:
            pictures[0].extras.append("coordinates, labels and attributes")
    yield Contents(pictures, root.attrs.get(RECORD_ATTRIBUTE))


def _ome_attributes(group: zarr.Group) -> Mapping[str, Any]:
    """Return OME-Zarr's attributes, which lie under a key of their own in its newer versions."""
    return group.attrs.get("ome", group.attrs)


def _groups(group: zarr.Group) -> Iterator[zarr.Group]:
    """Go through a group and all those under it, except those of labels."""
    attributes = _ome_attributes(group)
    if "image-label" in attributes or (group.basename == "labels" and "labels" in attributes):
        return
    yield group
    with warnings.catch_warnings(action="ignore"):  # of files beside them, such as OME-XML
        children = sorted(group.groups())
    for _, child in children:
        yield from _groups(child)


def _data_in(group: zarr.Group) -> list[zarr.Array]:
    """List a group's images: its numbers of two or more axes, but for coordinates, bounds, errors and flags."""
    arrays = dict(sorted(group.arrays()))
    not_data = set(companions_among(arrays))
    for node in (group, *arrays.values()):
        for key in ("coordinates", "bounds"):
            not_data.update(str(node.attrs.get(key, "")).split())
    return [
        array
        for name, array in arrays.items()
        if array.ndim >= 2 and array.dtype.kind in "iuf" and name not in not_data
    ]


def _letters(names: Iterable[object]) -> str:
    return "".join(_AXIS_LETTERS.get(str(name).lower(), "Q") for name in names)


def _picture(store: Path, array: zarr.Array) -> Picture:
    """Describe a plain array, or one that xarray wrote."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(XARRAY_DIMENSIONS, ())
    axes = _letters(names)
    if len(axes) != array.ndim or "X" not in axes:
        axes = unknown_axes(array.ndim)
    is_packed = "scale_factor" in array.attrs or "add_offset" in array.attrs
    return Picture(
        array,
        axes,
        nodata=_nodata(array),
        extras=["scale and offset"] if is_packed else [],
        format="zarr",
        native=Native(store, levels=[array], factors=[]),
    )


def _nodata(array: zarr.Array) -> float | None:
    """Read the value of missing pixels. xarray keeps it as the fill value in Zarr 2, and in Base64 in Zarr 3."""
    candidates = [array.attrs.get("_FillValue"), array.attrs.get("missing_value")]
    if XARRAY_DIMENSIONS in array.attrs and array.metadata.zarr_format == 2:
        candidates.insert(0, array.fill_value)
    stated = next((candidate for candidate in candidates if candidate is not None), None)
    if stated is None:
        return None
    if str(stated).endswith("="):  # a float's bytes
        (number,) = struct.unpack("<d", base64.b64decode(stated))
        return number
    return float(stated)


def _ome_picture(store: Path, group: zarr.Group, multiscale: dict[str, Any]) -> Picture:
    """Describe the largest level of an OME-Zarr pyramid, from its entry under `multiscales`."""
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", _DEFAULT_OME_AXES)]
    letters = _letters(axis["name"] for axis in axes)
    levels = [group[dataset["path"]] for dataset in multiscale["datasets"]]
    scales = [_scale_in(dataset) for dataset in multiscale["datasets"]]
    shared_scale = _scale_in(multiscale)

    spacing: Spacing = {}
    if scales[0] is not None:
        steps = scales[0] if shared_scale is None else scales[0] * shared_scale
        for letter, step, axis in zip(letters, steps, axes):
            if unit := symbol_of(axis.get("unit")):
                spacing[letter] = float(step), unit
    factors = [None if fine is None or coarse is None else coarse / fine for fine, coarse in pairwise(scales)]
    shown = _ome_attributes(group).get("omero", {}).get("channels", [])
    channels = [Channel(str(channel["label"]) if channel.get("label") else None) for channel in shown]
    native = Native(store, levels, factors)
    return Picture(levels[0], letters, spacing=spacing, channels=channels, format="zarr", native=native)


def _scale_in(entry: dict[str, Any]) -> np.ndarray | None:
    """Read the step along each axis that a level or a whole pyramid states, if it does."""
    transformations = entry.get("coordinateTransformations", ())
    return next((np.array(step["scale"]) for step in transformations if "scale" in step), None)
