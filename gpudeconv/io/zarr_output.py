"""Write Zarr: a copy of the input's store with its images replaced, or a new store for a picture of another format."""

import base64
import shutil
import stat
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from ..arrays.error_planes import OF_THE_INPUT, as_deviation, as_result, companions_among
from . import ome
from .atomic import hidden_beside
from .casting import marker_in
from .picture import FileError, Picture, Request, Writable
from .units import long_name
from .views import order_of, permuted
from .zarr_pyramids import shrink

RECORD_ATTRIBUTE = "gpudeconv"
XARRAY_DIMENSIONS = "_ARRAY_DIMENSIONS"  # the attribute in which xarray names the axes in Zarr 2

_CHUNK_SIDE = 512  # pixels, in a new store
_LARGEST_DIRECT_SHARD = 1 << 22  # bytes
_OME_DESCRIPTION = "OME/METADATA.ome.xml"  # in a store of bioformats2raw
_OME_AXES = "TCZYX"  # all that OME-Zarr has, in its order
_OME_AXIS_TYPES = {"T": "time", "C": "channel"}  # the others are of space
_OME_VERSION = "0.4"
_SERIES_ATTRIBUTES = {"bioformats2raw.layout": 3}  # of a group whose children 0, 1, 2... are OME-Zarr images


class Native(NamedTuple):
    """Where a picture lies in its store."""

    store: Path
    levels: list[zarr.Array]  # the array, and then its smaller copies
    factors: list[np.ndarray | None]  # for each copy, its step over that of the level before; None if it is not stated
    is_deviation: bool = False  # whether the deviation of its result is to be written in its place


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give each picture's array to fill. In a copy of a store, the smaller levels are made from those afterwards."""
    if request.pictures[0].format != "zarr":
        yield _new_store(path, request)
        return
    _copy_all_but_images(path, request.pictures)
    if companions := _mark_companions(path, request.pictures):
        request.notes.append(
            f"copied and marked as the input's errors or flags, not the result's: {', '.join(companions)}"
        )
    pyramids = [
        [_empty_like(path, level, dtype, picture) for level in picture.native.levels]
        for picture, dtype in request.pictures_with_dtypes()
    ]
    description = path / _OME_DESCRIPTION
    if description.exists():
        description.write_text(ome.with_type(description.read_bytes(), request.dtypes[0]), "utf-8")
    with ExitStack() as stack:
        yield [stack.enter_context(_by_chunks(path, levels[0])) for levels in pyramids]
    for levels, picture in zip(pyramids, request.pictures):
        for larger, smaller, factors in zip(levels, levels[1:], picture.native.factors):
            shrink(larger, smaller, factors)
    root = zarr.open(path, mode="r+")
    root.attrs[RECORD_ATTRIBUTE] = request.record
    if getattr(root.metadata, "consolidated_metadata", None):
        with warnings.catch_warnings(action="ignore"):  # that Zarr 3 has no standard for it
            zarr.consolidate_metadata(path)


@contextmanager
def _by_chunks(path: Path, array: zarr.Array) -> Iterator[zarr.Array]:
    """Give an array to fill in place of one in the store `path`. Large shards are written once, from plain chunks.

    Zarr would encode a whole shard again for each tile.
    """
    if not array.shards or prod(array.shards) * array.dtype.itemsize <= _LARGEST_DIRECT_SHARD:
        yield array
        return
    with hidden_beside(path) as hidden:
        plain = zarr.create_array(hidden, shape=array.shape, chunks=array.chunks, dtype=array.dtype, compressors=None)
        yield plain
        starts = [range(0, length, side) for length, side in zip(array.shape, array.shards)]
        for corner in product(*starts):
            shard = tuple(slice(start, start + side) for start, side in zip(corner, array.shards))
            array[shard] = plain[shard]


def _copy_all_but_images(path: Path, pictures: list[Picture]) -> None:
    """Copy the pictures' store to `path`, without any of their levels."""
    store = pictures[0].native.store
    replaced = {store / level.path for picture in pictures for level in picture.native.levels}
    if store in replaced:  # it is a single array
        return

    def replaced_in(folder: str, names: list[str]) -> list[str]:
        for name in names:
            _require_inside(Path(folder, name), store)
        return [name for name in names if Path(folder, name) in replaced]

    shutil.copytree(store, path, ignore=replaced_in, copy_function=shutil.copyfile)
    for folder in (path, *filter(Path.is_dir, path.rglob("*"))):
        folder.chmod(folder.stat().st_mode | stat.S_IRWXU)  # the input may be read-only


def _require_inside(member: Path, store: Path) -> None:
    """Refuse to copy what a link fetches from elsewhere. Those of git-annex and DataLad only stand for files."""
    if not member.is_symlink():
        return
    target = member.resolve()
    is_annexed = "/.git/annex/objects/" in target.as_posix()
    if target.is_dir() or not (is_annexed or target.is_relative_to(store.resolve())):
        raise FileError(
            f"its {member.relative_to(store)} is a link to a folder, or out of the store; replace it by a copy"
        )


def _mark_companions(path: Path, pictures: list[Picture]) -> list[str]:
    """Mark the copies in `path` of the arrays that hold the pictures' errors or flags, and return their paths."""
    store = pictures[0].native.store
    restored = {level.path for picture in pictures for level in picture.native.levels}
    marked = []
    for parent in sorted({name.rpartition("/")[0] for name in restored if name}):
        with warnings.catch_warnings(action="ignore"):  # of files beside them
            arrays = dict(zarr.open_group(store, path=parent, mode="r", use_consolidated=False).arrays())
        marked += sorted({arrays[name].path for name in companions_among(arrays)} - restored)
    for name in marked:
        zarr.open_array(path / name, mode="r+").attrs.update(OF_THE_INPUT)
    return marked


def _empty_like(path: Path, source: zarr.Array, dtype: np.dtype, picture: Picture) -> zarr.Array:
    """Create an array in the store `path` like `source`, which is one of a picture's levels, but of another type."""
    nodata = picture.nodata
    if nodata is not None and dtype.kind == "f":
        nodata = float(marker_in(dtype, nodata))
    version = source.metadata.zarr_format
    attributes = (as_deviation if picture.native.is_deviation else as_result)(source.attrs)
    layout: dict[str, Any] = {"shape": source.shape, "chunks": source.chunks, "zarr_format": version}
    if version == 3:
        layout["dimension_names"] = source.metadata.dimension_names
        layout["shards"] = source.shards
        if nodata is not None and "_FillValue" in attributes:
            attributes["_FillValue"] = _as_xarray_attribute(nodata, dtype)
    else:
        layout["chunk_key_encoding"] = {"name": "v2", "separator": source.metadata.dimension_separator}
    if nodata is not None:
        layout["fill_value"] = nodata if dtype.kind == "f" else int(nodata)
    elif XARRAY_DIMENSIONS in attributes:
        layout["fill_value"] = None  # xarray would take the default of 0 for missing
    return zarr.create_array(path / source.path, dtype=dtype, attributes=attributes, **layout)


def _as_xarray_attribute(nodata: float, dtype: np.dtype) -> str | int:
    """Encode a fill value as xarray does in Zarr 3: a float as its bytes in Base64."""
    return base64.b64encode(struct.pack("<d", nodata)).decode() if dtype.kind == "f" else int(nodata)


def _new_store(path: Path, request: Request) -> list[Writable]:
    """Create a store in Zarr 2, and return each picture's array.

    It is OME-Zarr where the name or a pixel size calls for that and the axes allow it. Several pictures are numbered
    within a group, as by bioformats2raw.
    """
    first = request.pictures[0]
    wants_ome = bool(first.spacing or first.scanned_spacing) or ".ome." in path.name.lower()
    as_ome = wants_ome and all(_fits_ome(picture) for picture in request.pictures)
    if (first.spacing or first.scanned_spacing) and not as_ome:
        request.notes.append(f"its pixel size was not kept, because OME-Zarr cannot hold the axes {first.axes}")

    root_attributes: dict[str, Any] = {RECORD_ATTRIBUTE: request.record}
    if len(request.pictures) == 1:
        if as_ome:
            return [_new_ome_image(path, first, request.dtypes[0], root_attributes)]
        return [_new_array(path, first, request.dtypes[0], attributes=root_attributes)]

    if as_ome:
        root_attributes |= _SERIES_ATTRIBUTES
    zarr.create_group(path, zarr_format=2, attributes=root_attributes)
    targets = []
    for number, (picture, dtype) in enumerate(request.pictures_with_dtypes()):
        if as_ome:
            targets.append(_new_ome_image(path / str(number), picture, dtype, attributes={}))
        else:
            targets.append(_new_array(path / str(number), picture, dtype, attributes={}, in_group=True))
    return targets


def _ome_letters(picture: Picture) -> str:
    """Name a picture's axes for OME-Zarr: samples become C, and the first unknown axis Z, if that is free."""
    letters = picture.axes.replace("S", "C")
    return letters if "Z" in letters else letters.replace("Q", "Z", 1)


def _fits_ome(picture: Picture) -> bool:
    """Tell whether a picture has two or more axes, each a different one of OME-Zarr's."""
    letters = _ome_letters(picture)
    return len(letters) > 1 and len(set(letters) & set(_OME_AXES)) == len(letters)


def _new_ome_image(path: Path, picture: Picture, dtype: np.dtype, attributes: dict[str, Any]) -> Writable:
    """Create the group of an OME-Zarr image, and return its only level."""
    letters = _ome_letters(picture)
    order = order_of(letters, _OME_AXES)
    multiscale = _multiscale(picture, "".join(letters[axis] for axis in order))
    zarr.create_group(path, zarr_format=2, attributes=attributes | {"multiscales": [multiscale]})
    return _new_array(path / "0", picture, dtype, attributes={}, in_group=True, order=order)


def _new_array(
    path: Path,
    picture: Picture,
    dtype: np.dtype,
    attributes: dict[str, Any],
    in_group: bool = False,
    order: list[int] | None = None,
) -> Writable:
    """Create a picture's array, chunked by planes. `order` is the picture's axis for each stored one."""
    if order is None:
        order = list(range(len(picture.axes)))
    shape = [picture.values.shape[axis] for axis in order]
    chunks = [min(length, _CHUNK_SIDE) if picture.axes[axis] in "YXS" else 1 for length, axis in zip(shape, order)]
    layout: dict[str, Any] = {"shape": shape, "chunks": chunks, "dtype": dtype, "zarr_format": 2}
    if in_group:
        layout["chunk_key_encoding"] = {"name": "v2", "separator": "/"}  # as OME-Zarr asks
    return permuted(zarr.create_array(path, attributes=attributes, **layout), order)


def _multiscale(picture: Picture, letters: str) -> dict[str, Any]:
    """Describe a pyramid of one level, whose stored axes are `letters`, as an entry of OME-Zarr's `multiscales`."""
    axes = []
    scale = []
    for letter in letters:
        step, symbol = (picture.scanned_spacing | picture.spacing).get(letter, (1.0, ""))
        axis = {"name": letter.lower(), "type": _OME_AXIS_TYPES.get(letter, "space")}
        if unit := long_name(symbol):
            axis["unit"] = unit
        axes.append(axis)
        scale.append(step)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    return {"version": _OME_VERSION, "axes": axes, "datasets": [level]}
