"""Write a cloud-optimised GeoTIFF. The result goes into a plain TIFF by windows, and GDAL then lays that out."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

from ..arrays.hardware import usable_cores
from . import tiff_codes as codes
from . import tiff_output
from .atomic import hidden_beside
from .geotiff import prepare_gdal
from .picture import PLANE_AXES, FileError, Layout, Picture, Request, Writable, only_picture

_BLOCK_SIZE = 512
_QUALITY = 95
_LOSSY_BANDS = {"jpeg": (1, 3), "webp": (3, 4)}
_WITH_PREDICTOR = "deflate", "zstd", "lzw"
_ROWS_COMPARED = 64  # at a time


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Writable]]:
    """Give the picture's array to fill, and then compress it."""
    picture, dtype = only_picture(request, "a cloud-optimised GeoTIFF")
    layout = _possible(request.layout, picture, dtype)
    as_bands = _as_bands(picture, request.notes)
    with hidden_beside(path) as plain:
        with tiff_output.write(plain, request._replace(pictures=[as_bands]), is_for_gdal=True) as targets:
            yield targets
        if layout.is_lossy and not request.layout.is_lossy and _is_unchanged(picture, plain):
            layout = layout._replace(compression="deflate")
        _lay_out(plain, path, layout, request.record)


def _possible(asked: Layout, picture: Picture, dtype: np.dtype) -> Layout:
    """What was asked for, and else the input's. A lossy compression that cannot hold the result gives way."""
    layout = asked.over(picture.layout)
    shape = picture.values.shape
    bands = shape[picture.axes.index("S")] if "S" in picture.axes else 1
    if layout.is_lossy and (dtype != np.uint8 or bands not in _LOSSY_BANDS[str(layout.compression)]):
        if asked.is_lossy:
            raise FileError(f"{asked.compression} cannot hold {bands} bands of {dtype}; choose another --compression")
        return layout._replace(compression="deflate")
    return layout


def _as_bands(picture: Picture, notes: list[str]) -> Picture:
    """The picture as a plane with samples, and without what GDAL would drop."""
    axes = picture.axes if picture.axes in PLANE_AXES else "S" + picture.axes[1:]
    if axes not in PLANE_AXES:
        raise FileError(f"a cloud-optimised GeoTIFF holds the bands of one plane, not the axes {picture.axes}")
    is_tiff = picture.format == "tiff"
    lost = [name for name in picture.extras if is_tiff and name in ("own tags", "OME metadata", "ImageJ metadata")]
    lost += ["EXIF"] if picture.exif else []
    lost += ["pixel size"] if picture.spacing else []
    if lost:
        notes.append(f"a cloud-optimised GeoTIFF has no place for its {', '.join(lost)}")
    native = picture.native._replace(ome_xml=None, imagej=None) if is_tiff else picture.native
    return replace(picture, axes=axes, native=native, spacing={}, channels=[], exif=None)


def _is_unchanged(picture: Picture, plain: Path) -> bool:
    """Whether the result is the input, which must then not be compressed with loss a second time."""
    with warnings.catch_warnings(action="ignore"), rasterio.open(plain.absolute()) as result:
        for top in range(0, result.height, _ROWS_COMPARED):
            rows = slice(top, min(top + _ROWS_COMPARED, result.height))
            before = picture.values[tuple(rows if letter == "Y" else slice(None) for letter in picture.axes)]
            before = np.moveaxis(before, picture.axes.index("S"), 0) if "S" in picture.axes else before[None]
            if not np.array_equal(before, result.read(window=((rows.start, rows.stop), (0, result.width)))):
                return False
    return True


def _lay_out(plain: Path, path: Path, layout: Layout, record: str) -> None:
    prepare_gdal()
    compression = layout.compression or "deflate"
    options = {
        "compress": compression.upper(),
        "blocksize": layout.block_size or _BLOCK_SIZE,
        "overviews": "NONE" if layout.overviews is False else "AUTO",
        "overview_resampling": "AVERAGE",
        "bigtiff": "IF_SAFER",
        "num_threads": usable_cores(),
    }
    if not isinstance(layout.overviews, bool | None):
        options["overview_count"] = layout.overviews
    if compression in _WITH_PREDICTOR:
        options["predictor"] = "YES"
    if layout.is_lossy:
        options["quality"] = _QUALITY
    with warnings.catch_warnings(action="ignore"), rasterio.Env(GDAL_PAM_ENABLED=False):
        with rasterio.open(plain.absolute(), "r+") as source:
            source.update_tags(**{codes.RECORD_ITEM: record})
        rasterio.shutil.copy(plain.absolute(), path.absolute(), driver="COG", **options)
