"""Read what only GDAL knows of an image: its sidecar files, its masks and LERC's missing values."""

import io
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import tifffile

from .arrays import Window
from .picture import PLANE_AXES, FileError, Picture, Tag, plane_shape
from .tiff_codes import GDAL_NODATA, MAP_TAGS
from .tiff_tags import tags_of
from .views import Windowed, where_masked

if TYPE_CHECKING:
    from rasterio import DatasetReader

_GdalWindow = tuple[tuple[int, int], tuple[int, int]]
"""The start and stop of the rows, and of the columns."""

_INSTALL = "pip install rasterio, or the extra gpudeconv[geo]"


def sidecars_of(path: Path) -> list[Path]:
    """List the files beside an image from which GDAL takes its georeferencing, metadata or mask."""
    letters = path.suffix[1:].lower()
    world_file_endings = [f".{letters[:1]}{letters[-1:]}w", f".{letters}w", ".wld"]  # such as .tfw and .tifw
    endings = [*world_file_endings, ".rpb", "_rpc.txt", ".tab"]
    names = [f"{path.stem}{cased}" for ending in endings for cased in (ending, ending.upper())]
    names += [f"{path.name}.aux.xml", f"{path.name}.msk"]
    return list(filter(os.path.exists, map(path.with_name, names)))  # `Path.exists` raises for a name that is too long


def nodata_in(tags: list[Tag]) -> float | None:
    """Return the value that GDAL's tag marks missing pixels with, if there is one."""
    for tag in tags:
        if tag.code == GDAL_NODATA and (text := tag.value.strip(b"\0 ")):
            return float(text)
    return None


def complete(
    picture: Picture, path: Path, stack: ExitStack, *, gdal_decodes: bool = False, has_hidden_metadata: bool = False
) -> None:
    """Add GDAL's georeferencing and mask to a picture. The file stays open on `stack`.

    GDAL is asked only if the file has sidecars, if it `has_hidden_metadata` that no other reader finds, or if
    `gdal_decodes` its pixels, because no other reader finds the missing ones.
    """
    sidecars = sidecars_of(path)
    if not (sidecars or gdal_decodes or has_hidden_metadata):
        return
    if not find_spec("rasterio"):
        if gdal_decodes:
            raise FileError(f"its missing values can only be read by a package that is missing: {_INSTALL}")
        unread = ", ".join(sidecar.name for sidecar in sidecars) or "its georeferencing and mask"
        picture.notes.append(f"{unread} cannot be read without a package that is missing: {_INSTALL}")
        return
    import rasterio

    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        source = stack.enter_context(rasterio.open(path))
        if picture.axes not in PLANE_AXES or source.shape != plane_shape(picture):
            picture.notes.append("its sidecar files were not read, because GDAL sees another image in it")
            return
        gdal_tags = _map_tags_of(source)
    picture.map_tags = list({tag.code: tag for tag in (*picture.map_tags, *gdal_tags)}.values())
    if gdal_decodes:
        picture.values = _from_bands(picture, lambda window: source.read(window=window))
    _mark_missing_pixels(picture, source)


def _mark_missing_pixels(picture: Picture, source: "DatasetReader") -> None:
    """Set the picture's nodata value if all its bands share one, and its mask if GDAL has one that is not alpha."""
    from rasterio.enums import MaskFlags

    bands_agree = len(set(map(str, source.nodatavals))) == 1  # as text, so that NaN equals NaN
    picture.nodata = nodata_in(picture.map_tags) if bands_agree else None
    flags = source.mask_flag_enums[0]
    if picture.nodata is None and any(nodata is not None for nodata in source.nodatavals):  # one for each band
        picture.map_tags = [tag for tag in picture.map_tags if tag.code != GDAL_NODATA]
        picture.bad = _from_bands(picture, lambda window: source.read_masks(window=window) == 0)
    elif MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:
        mask = Windowed(source.shape, np.dtype("u1"), lambda window: source.read_masks(1, window=_for_gdal(*window)))
        picture.bad = where_masked(mask, picture.values.shape, [picture.axes.index(letter) for letter in "YX"])


def _for_gdal(rows: slice, columns: slice) -> _GdalWindow:
    return (rows.start, rows.stop), (columns.start, columns.stop)


def _from_bands(picture: Picture, read_bands: Callable[[_GdalWindow], np.ndarray]) -> Windowed:
    """Read in the picture's order of axes through a function that gives [band, row, column]."""
    axes = picture.axes

    def read(window: Window) -> np.ndarray:
        by_letter = dict(zip(axes, window))
        bands = read_bands(_for_gdal(by_letter["Y"], by_letter["X"]))
        if "S" not in axes:
            return bands[0]
        return np.moveaxis(bands[by_letter["S"]], 0, axes.index("S"))

    return Windowed(picture.values.shape, picture.values.dtype, read)


def _map_tags_of(source: "DatasetReader") -> list[Tag]:
    """Turn all that GDAL knows of an image into tags, by having it write a GeoTIFF of one pixel."""
    import rasterio

    control_points, control_points_crs = source.gcps
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=1,
            height=1,
            count=source.count,
            dtype=source.dtypes[0],
            nodata=source.nodata,
            crs=source.crs or control_points_crs,
            transform=None if source.transform.is_identity else source.transform,
            gcps=control_points or None,
            rpcs=source.rpcs,
        ) as one_pixel:
            one_pixel.scales = source.scales
            one_pixel.offsets = source.offsets
            one_pixel.units = [unit or "" for unit in source.units]
            one_pixel.descriptions = [description or "" for description in source.descriptions]
            for band in range(source.count + 1):  # band 0 stands for the whole image
                one_pixel.update_tags(band, **source.tags(band))
        with tifffile.TiffFile(io.BytesIO(memory.read())) as file:
            tags, _ = tags_of(file.pages.first)
    return [tag for tag in tags if tag.code in MAP_TAGS]
