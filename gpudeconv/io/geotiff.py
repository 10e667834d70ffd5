"""Read what only GDAL knows of an image: its georeferencing, its sidecar files, its masks and LERC's missing values."""

import io
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import tifffile

from .arrays import Paletted, Window, shape_of
from .formats import INSTALL_GDAL
from .picture import PLANE_AXES, FileError, MapPlace, Picture, Tag, plane_shape
from .sidecars import sidecars_of
from .tiff_codes import GDAL_NODATA, MAP_TAGS
from .tiff_tags import tags_of
from .views import Windowed, where_masked

if TYPE_CHECKING:
    from rasterio import DatasetReader, DatasetWriter

GdalWindow = tuple[tuple[int, int], tuple[int, int]]
"""The start and stop of the rows, and of the columns."""

BandReader = Callable[[list[int], GdalWindow], np.ndarray]
"""Gives [band, row, column] for some bands, which GDAL numbers from 1."""

_CACHE_BYTES = 32 << 20  # GDAL would take a twentieth of the machine's memory
# Domains of metadata that describe the input's storage, or that are copied in another way.
_STALE_DOMAINS = "IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "RPC", "JPEG2000", "COLOR_PROFILE", "EXIF"
_ENVI_LAYOUT = {"samples", "lines", "bands", "data_type", "interleave", "byte_order", "header_offset", "file_type"}
_RENAMED_DOMAINS = {"IMD": "IMD_FILE"}  # GDAL would write this to a file of its own


def nodata_in(tags: list[Tag]) -> float | None:
    """Return the value that GDAL's tag marks missing pixels with, if there is one."""
    for tag in tags:
        if tag.code == GDAL_NODATA and (text := tag.value.strip(b"\0 ")):
            return float(text)
    return None


@cache
def prepare_gdal() -> None:
    """Bound GDAL's cache, unless the user has."""
    import rasterio

    if "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)


def opened(path: Path, stack: ExitStack) -> "DatasetReader":
    """Open a file until `stack` is closed. By its whole path, it is never taken for a URL or a driver's prefix."""
    import rasterio

    prepare_gdal()
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        return stack.enter_context(rasterio.open(path.absolute()))


def complete(
    picture: Picture, path: Path, stack: ExitStack, *, gdal_decodes: bool = False, has_hidden_metadata: bool = False
) -> None:
    """Add GDAL's georeferencing and mask to a picture that another reader gave. The file stays open on `stack`.

    GDAL is asked only if the file has sidecars, if it `has_hidden_metadata` that no other reader finds, or if
    `gdal_decodes` its pixels, because no other reader finds the missing ones.
    """
    sidecars = sidecars_of(path)
    if not (sidecars or gdal_decodes or has_hidden_metadata):
        return
    if not find_spec("rasterio"):
        if gdal_decodes:
            raise FileError(f"its missing values can only be read by a package that is missing: {INSTALL_GDAL}")
        unread = ", ".join(sidecar.name for sidecar in sidecars) or "its georeferencing and mask"
        picture.notes.append(f"{unread} cannot be read without a package that is missing: {INSTALL_GDAL}")
        return
    source = opened(path, stack)
    if picture.axes not in PLANE_AXES or source.shape != plane_shape(picture):
        picture.notes.append("its sidecar files were not read, because GDAL sees another image in it")
        return
    if gdal_decodes:
        picture.values = _from_bands(picture, lambda bands, window: source.read(bands, window=window))
    describe(picture, source)
    if picture.place and not picture.place.crs:
        picture.place = picture.place._replace(crs=_projection_beside(sidecars), is_in_tags=False)


def _projection_beside(sidecars: list[Path]) -> str | None:
    """The text of a .prj file, which GDAL reads only for some formats, and other programs for any."""
    return next((file.read_text("utf-8-sig") for file in sidecars if file.suffix.lower() == ".prj"), None)


def is_placed(source: "DatasetReader") -> bool:
    """Whether a raster has any kind of georeferencing."""
    return bool(source.crs or not source.transform.is_identity or source.gcps[0] or source.rpcs)


def describe(picture: Picture, source: "DatasetReader") -> None:
    """Give a picture all that GDAL knows of it, as the tags of a GeoTIFF of one pixel that it writes."""
    import rasterio

    with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile() as memory:
        with _one_pixel_like(source, memory) as one_pixel:
            _copy_metadata(source, one_pixel)
        data = memory.read()
        with rasterio.MemoryFile(data) as alone, alone.open() as written:
            is_in_tags = not source.crs or written.crs == source.crs
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        tags = [tag for tag in tags_of(file.pages.first)[0] if tag.code in MAP_TAGS]
    picture.map_tags = list({tag.code: tag for tag in (*picture.map_tags, *tags)}.values())
    transform = None if source.transform.is_identity else source.transform.to_gdal()
    if source.crs or transform:
        picture.place = MapPlace(source.crs and source.crs.to_wkt(version="WKT2_2019"), transform, is_in_tags)
        picture.is_for_viewing = False
    _mark_missing_pixels(picture, source)


def _one_pixel_like(source: "DatasetReader", memory: "DatasetWriter") -> "DatasetWriter":
    control_points, control_points_crs = source.gcps
    return memory.open(
        driver="GTiff",
        width=1,
        height=1,
        count=source.count,
        dtype=np.result_type(*source.dtypes),
        nodata=source.nodata,
        crs=source.crs or control_points_crs,
        transform=None if source.transform.is_identity else source.transform,
        gcps=control_points or None,
        rpcs=source.rpcs,
    )


def _copy_metadata(source: "DatasetReader", target: "DatasetWriter") -> None:
    target.scales = source.scales
    target.offsets = source.offsets
    target.units = [unit or "" for unit in source.units]
    target.descriptions = [description or "" for description in source.descriptions]
    for band in range(source.count + 1):  # band 0 stands for the whole image
        for domain in {None, *filter(None, source.tag_namespaces(band))} - {*_STALE_DOMAINS}:
            if not (domain or "").startswith(("xml:", "vrt_")):
                items = source.tags(band, domain).items()
                kept = {name: value for name, value in items if domain != "ENVI" or name not in _ENVI_LAYOUT}
                target.update_tags(band, _RENAMED_DOMAINS.get(domain or "", domain), **kept)


def _mark_missing_pixels(picture: Picture, source: "DatasetReader") -> None:
    """Set the picture's nodata value if all its bands share one, and its mask if GDAL has one that is not alpha."""
    from rasterio.enums import MaskFlags

    bands_agree = len(set(map(str, source.nodatavals))) == 1  # as text, so that NaN equals NaN
    picture.nodata = nodata_in(picture.map_tags) if bands_agree else None
    flags = source.mask_flag_enums[0]
    if picture.nodata is None and any(nodata is not None for nodata in source.nodatavals):  # one for each band
        picture.map_tags = [tag for tag in picture.map_tags if tag.code != GDAL_NODATA]
        picture.bad = _from_bands(picture, lambda bands, window: source.read_masks(bands, window=window) == 0)
    elif MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags:
        mask = Windowed(source.shape, np.dtype("u1"), lambda window: source.read_masks(1, window=_for_gdal(*window)))
        picture.bad = where_masked(mask, picture.values.shape, [picture.axes.index(letter) for letter in "YX"])


def mask_missing_indices(picture: Picture) -> None:
    """A paletted picture's nodata is an index, and no colour. So it becomes a mask."""
    values = picture.values
    nodata = picture.nodata
    earlier = picture.bad
    if not isinstance(values, Paletted) or nodata is None:
        return

    def read(window: Window) -> np.ndarray:
        is_missing = np.broadcast_to((values.indices[window[:-1]] == nodata)[..., None], shape_of(window))
        return is_missing if earlier is None else is_missing | earlier[window]

    picture.bad = Windowed(values.shape, np.dtype(bool), read)
    picture.nodata = None
    picture.map_tags = [tag for tag in picture.map_tags if tag.code != GDAL_NODATA]


def _for_gdal(rows: slice, columns: slice) -> GdalWindow:
    return (rows.start, rows.stop), (columns.start, columns.stop)


def window_of(axes: str, window: Window, read_bands: BandReader) -> np.ndarray:
    """Read a window in a picture's order of axes."""
    by_letter = dict(zip(axes, window))
    samples = by_letter.get("S", slice(0, 1))
    bands = read_bands(list(range(samples.start + 1, samples.stop + 1)), _for_gdal(by_letter["Y"], by_letter["X"]))
    return np.moveaxis(bands, 0, axes.index("S")) if "S" in axes else bands[0]


def _from_bands(picture: Picture, read_bands: BandReader) -> Windowed:
    axes = picture.axes
    return Windowed(picture.values.shape, picture.values.dtype, lambda window: window_of(axes, window, read_bands))
