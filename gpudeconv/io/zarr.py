"""Zarr arrays and groups, and OME-Zarr images, of which the full-resolution level is restored."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import zarr

from .picture import Contents, Picture, Request, unknown_axes

_UNITS = {
    "micrometer": "µm",
    "nanometer": "nm",
    "millimeter": "mm",
    "meter": "m",
    "second": "s",
    "millisecond": "ms",
    "minute": "min",
}
_CHUNK = 512


class Native(NamedTuple):
    array: Any
    group_attributes: dict[str, Any] | None  # None for a store that is a single array


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    root = zarr.open(str(path), mode="r")
    attributes = copy.deepcopy(dict(root.attrs))
    if isinstance(root, zarr.Array):
        pictures = [_picture(root, None)]
    elif scales := attributes.get("ome", attributes).get("multiscales"):
        del scales[1:], scales[0]["datasets"][1:]
        pictures = [_ome_picture(root[scales[0]["datasets"][0]["path"]], scales[0], attributes)]
    else:
        pictures = [_picture(array, attributes) for _, array in sorted(root.arrays()) if array.ndim >= 2]
    yield Contents(pictures, attributes.get("gpudeconv"))


def _letters(names: Any) -> str:
    return "".join(str(name).upper() if str(name).upper() in tuple("XYZTC") else "Q" for name in names)


def _picture(array: Any, group_attributes: dict[str, Any] | None) -> Picture:
    axes = _letters(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ()))
    axes = axes if len(axes) == array.ndim and "X" in axes else unknown_axes(array.ndim)
    return Picture(array, axes, format="zarr", native=Native(array, group_attributes))


def _ome_picture(array: Any, scales: dict[str, Any], attributes: dict[str, Any]) -> Picture:
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in scales.get("axes", "tczyx")]
    axes = _letters(axis["name"] for axis in described)
    steps = next(
        (step["scale"] for step in scales["datasets"][0].get("coordinateTransformations", ()) if "scale" in step), ()
    )
    spacing = {
        letter: (step, _UNITS[axis["unit"]])
        for letter, axis, step in zip(axes, described, steps)
        if axis.get("unit") in _UNITS
    }
    return Picture(array, axes, spacing=spacing, format="zarr", native=Native(array, attributes))


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Any]]:
    first, targets = request.pictures[0], []
    own = first.format == "zarr"
    version = first.native.array.metadata.zarr_format if own else 2
    group_attributes = first.native.group_attributes if own else _group_attributes(path, request)
    if group_attributes is not None:
        zarr.create_group(str(path), zarr_format=version, attributes={**group_attributes, "gpudeconv": request.record})
    for number, (picture, dtype) in enumerate(zip(request.pictures, request.dtypes)):
        shape, source = picture.values.shape, picture.native.array if own else None
        chunks = tuple(min(n, _CHUNK) if letter in "YXS" else 1 for n, letter in zip(shape, picture.axes))
        attributes = {
            **(source.attrs if source else {}),
            **({"gpudeconv": request.record} if group_attributes is None else {}),
        }
        layout: dict[str, Any] = {"dimension_names": source.metadata.dimension_names} if source and version == 3 else {}
        if version == 2 and group_attributes is not None:
            layout["chunk_key_encoding"] = {"name": "v2", "separator": "/"}  # as OME-Zarr asks
        name = None if group_attributes is None else source.path if source else str(number)
        targets.append(
            zarr.create_array(
                str(path), name=name, shape=shape, dtype=dtype, chunks=source.chunks if source else chunks,
                zarr_format=version, attributes=attributes, **layout,
            )
        )  # fmt: skip
    yield targets


def _group_attributes(path: Path, request: Request) -> dict[str, Any] | None:
    """OME-Zarr 0.4 for a single image whose name or pixel size calls for it, and whose axes it allows."""
    picture = request.pictures[0]
    if len(request.pictures) > 1:
        return {}
    in_order = picture.axes == "".join(letter for letter in "TCZYX" if letter in picture.axes)
    if not (in_order and (picture.spacing or ".ome." in path.name.lower())):
        return None
    units, kinds = {short: name for name, short in _UNITS.items()}, {"T": "time", "C": "channel"}
    sizes = [picture.spacing.get(letter, (1.0, "")) for letter in picture.axes]
    axes = [
        {"name": letter.lower(), "type": kinds.get(letter, "space"), **({"unit": units[unit]} if unit in units else {})}
        for letter, (_, unit) in zip(picture.axes, sizes)
    ]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [step for step, _ in sizes]}]}
    return {"multiscales": [{"version": "0.4", "axes": axes, "datasets": [level]}]}
