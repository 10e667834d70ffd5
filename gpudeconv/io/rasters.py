"""Read VRT, NITF, ENVI and JPEG 2000 through GDAL, a window at a time."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from rasterio import DatasetReader
from rasterio.enums import ColorInterp

from . import geotiff
from .arrays import Paletted, Window
from .picture import Contents, FileError, Picture
from .views import Windowed

_MOST_INTERLEAVED = 4  # bands; more go into planes, so that each can be written alone
_SOURCE_TAGS = "sourcefilename", "sourcedataset"
_RGB = ColorInterp.red, ColorInterp.green, ColorInterp.blue


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open a raster of any number of bands, with its georeferencing and its missing pixels."""
    with ExitStack() as stack:
        source = geotiff.opened(path, stack)
        if source.driver == "VRT" and path.suffix.lower() != ".vrt":
            raise FileError("it is a virtual raster, which reads other files; name it .vrt")
        if not source.count:
            raise FileError("it holds several rasters; make a VRT of each")
        picture = _picture(source)
        is_grey_or_colour = (
            source.count == 1 or source.colorinterp[:3] == _RGB or source.colorinterp[1] == ColorInterp.alpha
        )
        if source.driver.startswith("JP2") and not geotiff.is_placed(source) and source.nodata is None:
            picture.is_photograph = picture.is_for_viewing = is_grey_or_colour and picture.values.dtype == np.uint8
        else:
            geotiff.describe(picture, source)
        if source.colorinterp[0] == ColorInterp.palette and source.count == 1:
            table = source.colormap(1)
            colours = np.array([table[index][:3] for index in range(len(table))], np.uint8)
            picture.values = Paletted(picture.values, colours)
            picture.axes += "S"
            picture.bad = None
            geotiff.mask_missing_indices(picture)
        if len(source.subdatasets) > 1:
            picture.notes.append(f"only the first of its {len(source.subdatasets)} images was read")
        yield Contents([picture])


def _picture(source: DatasetReader) -> Picture:
    if any(name.startswith("complex") for name in source.dtypes):
        raise FileError("it holds complex numbers; take their amplitude first")
    dtype = np.result_type(*source.dtypes)
    axes = "YX" if source.count == 1 else "YXS" if source.count <= _MOST_INTERLEAVED else "SYX"
    lengths = dict(zip("SYX", (source.count, *source.shape)))

    def read_bands(bands: list[int], window: geotiff.GdalWindow) -> np.ndarray:
        if len(set(source.dtypes)) == 1:
            return source.read(bands, window=window)
        return np.array([source.read(band, window=window) for band in bands], dtype)

    def read_window(window: Window) -> np.ndarray:
        return geotiff.window_of(axes, window, read_bands)

    values = Windowed(tuple(map(lengths.__getitem__, axes)), dtype, read_window)
    has_alpha = source.count > 1 and source.colorinterp[-1] == ColorInterp.alpha
    return Picture(values, axes, has_alpha=has_alpha, format="raster")


def members(path: Path) -> list[Path]:
    """A VRT, the files that it names, and those that they name in turn."""
    files = [path]
    for file in files:
        if file.suffix.lower() != ".vrt" or not os.path.exists(file):
            continue
        for element in ElementTree.parse(file).iter():
            if element.tag.lower().endswith(_SOURCE_TAGS) and element.text:
                attributes = {name.lower(): value for name, value in element.attrib.items()}
                folder = file.parent if attributes.get("relativetovrt") == "1" else Path()
                source = Path(os.path.normpath(folder / element.text))
                if source not in files:
                    files.append(source)
    return files
