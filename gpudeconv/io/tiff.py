"""TIFF and its dialects (BigTIFF, OME-TIFF, ImageJ, GeoTIFF), through tifffile. Output is uncompressed."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from .._version import __version__
from . import geotiff, ome
from .arrays import Paletted, RawArray
from .photographs import has_linear_curve
from .picture import Contents, FileError, Picture, Request, Values
from .tiff_segments import Segments

_RECORD_TAG = 37395  # ImageHistory
_DESCRIPTIVE_TAGS = (269, 271, 272, 274, 315, 700, 33432)  # name, make, model, orientation, artist, XMP, copyright
_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "axes"}
_PER_INCH = {2: 1.0, 3: 2.54}


class Native(NamedTuple):
    options: dict[str, Any]  # for `TiffWriter.write`
    tags: list[geotiff.Tag]
    ome_xml: str | None
    imagej: dict[str, Any] | None


class _Complaints(logging.Handler):
    """tifffile logs a broken chain of pages and goes on with fewer, which would lose planes silently."""

    def __init__(self) -> None:
        super().__init__()
        self.thread, self.broken = threading.get_ident(), False

    def emit(self, record: logging.LogRecord) -> None:
        signs = ("invalid page offset", "corrupted", "missing", "failed to read", "invalid offset")
        self.broken |= record.thread == self.thread and any(sign in record.getMessage() for sign in signs)


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    log, complaints = logging.getLogger("tifffile"), _Complaints()
    log.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            main = [series for series in file.series if not (series.keyframe.is_reduced or series.keyframe.is_mask)]
            if complaints.broken:
                raise FileError("it is truncated or damaged: some of its pages cannot be found")
            pictures = [_picture(path, file, series, number) for number, series in enumerate(main)]
            yield Contents(pictures, file.pages.first.tags.valueof(_RECORD_TAG) if pictures else None)
    finally:
        log.removeHandler(complaints)


def _values(path: Path, file: Any, series: Any) -> Values:
    if series.dtype is None:
        raise FileError(f"its samples of {series.keyframe.bitspersample} bits are of no supported type")
    if series.dataoffset is None or series.is_multifile or series.keyframe.bitspersample != 8 * series.dtype.itemsize:
        return Segments(series)
    return RawArray(
        path, series.dataoffset, tuple(series.shape), np.dtype(file.byteorder + series.dtype.char)
    ).checked()


def _picture(path: Path, file: Any, series: Any, number: int) -> Picture:
    page, values = series.keyframe, _values(path, file, series)
    axes = "".join(letter if letter in "XYZTCS" else "Q" for letter in series.axes.upper())
    photometric = (
        page.photometric.name.lower()
        if page.photometric in (0, 1, 2, 5)
        else "rgb"
        if page.photometric == 6
        else "minisblack"
    )
    if page.photometric == 6 and page.compression not in (6, 7):
        photometric = "minisblack"  # only JPEG's decoder turns YCbCr into RGB
    if page.photometric == 3 and not file.is_imagej:  # ImageJ's palette only tints measured values
        colours = page.colormap.T
        values = Paletted(values, (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8))
        axes, photometric = axes + "S", "rgb"
    tags = geotiff.copied(page, (*geotiff.PLACING_TAGS, geotiff.METADATA, geotiff.NODATA, *_DESCRIPTIVE_TAGS))
    if not any(tag[0] in geotiff.PLACING_TAGS for tag in tags):
        tags = list({tag[0]: tag for tag in (*tags, *geotiff.from_sidecars(path))}.values())
    nodata = next(
        (float(tag[3].strip(b"\0 ")) for tag in tags if tag[0] == geotiff.NODATA and tag[3].strip(b"\0 ")), None
    )
    options = {"photometric": photometric, "extrasamples": page.extrasamples or None}
    if "XResolution" in page.tags and min(page.resolution) > 0:
        options.update(resolution=page.resolution, resolutionunit=page.resolutionunit)
    if page.description and not (file.is_ome or file.is_imagej or file.is_shaped):
        options.update(description=page.description.encode())
    imagej = (
        {key: value for key, value in file.imagej_metadata.items() if key not in _IMAGEJ_LAYOUT}
        if file.is_imagej
        else None
    )
    xml, per_inch = file.ome_metadata if series.kind == "ome" else None, _PER_INCH.get(page.resolutionunit)
    located = any(tag[0] in geotiff.PLACING_TAGS for tag in tags)
    plain = axes in ("YX", "YXS", "SYX") and not (file.is_ome or file.is_imagej or located)
    return Picture(
        values,
        axes,
        has_alpha=bool(page.extrasamples) and page.extrasamples[-1] in (1, 2),
        nodata=nodata,
        spacing=ome.spacing(xml, number) if xml else _imagej_spacing(imagej, page.resolution) if imagej else {},
        dpi=(page.resolution[0] * per_inch, page.resolution[1] * per_inch)
        if per_inch and "resolution" in options
        else None,
        icc_profile=page.iccprofile,
        is_photograph=plain and (values.dtype == np.uint8 or bool(page.iccprofile)),
        from_camera=photometric == "rgb" and "ExifTag" in page.tags and "Make" in page.tags,
        is_linear=bool(page.iccprofile) and has_linear_curve(page.iccprofile),
        located=located,
        format="tiff",
        native=Native(options, tags, xml, imagej),
    )


def _imagej_spacing(metadata: dict[str, Any], resolution: tuple[float, float]) -> dict[str, tuple[float, str]]:
    unit = {"micron": "µm", "um": "µm", "\\u00B5m": "µm"}.get(metadata.get("unit", ""), metadata.get("unit", ""))
    sizes = {axis: (1 / n, unit) for axis, n in zip("XY", resolution) if n and unit}
    sizes |= {"Z": (metadata["spacing"], unit)} if "spacing" in metadata else {}
    return sizes | ({"T": (metadata["finterval"], metadata.get("tunit", "s"))} if "finterval" in metadata else {})


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Any]]:
    first = request.pictures[0]
    native = first.native if first.format == "tiff" else Native({}, [], None, None)
    as_ome = not native.ome_xml and (".ome." in path.name.lower() or (bool(first.spacing) and native.imagej is None))
    fits_imagej = request.dtypes[0].char in ("B" if "S" in first.axes else "BHhf") and "Q" not in first.axes
    as_imagej = native.imagej is not None and not as_ome and fits_imagej
    as_ome |= native.imagej is not None and not as_imagej and bool(first.spacing)
    size = sum(prod(picture.values.shape) * dtype.itemsize for picture, dtype in zip(request.pictures, request.dtypes))
    big = size > 2**32 - 2**26
    targets: list[RawArray] = []
    with tifffile.TiffWriter(path, bigtiff=big and not as_imagej, byteorder="<", imagej=as_imagej, ome=as_ome) as file:
        for picture, dtype in zip(request.pictures, request.dtypes):
            options = _options(picture, request.record)
            if native.ome_xml:
                options.update(
                    metadata=None, description=None if targets else ome.retyped(native.ome_xml, request.dtypes)
                )
            elif as_ome:
                axes = picture.axes.replace("Q", "Z", "Z" not in picture.axes)
                options.update(metadata={"axes": axes, **ome.attributes(picture.spacing)}, description=None)
            elif as_imagej:
                options.update(metadata={**(native.imagej or {}), "axes": picture.axes}, truncate=big)
            offset, _ = file.write(shape=picture.values.shape, dtype=dtype, returnoffset=True, **options)
            targets.append(RawArray(path, offset, picture.values.shape, dtype.newbyteorder("<")))
    yield [target.reserved() for target in targets]


def _options(picture: Picture, record: str) -> dict[str, Any]:
    axes, own = picture.axes, picture.format == "tiff"
    samples = picture.values.shape[axes.index("S")] if "S" in axes else 1
    options: dict[str, Any] = {
        "photometric": "rgb" if samples - picture.has_alpha == 3 else "minisblack",
        "planarconfig": None if samples == 1 else "contig" if axes[-1] == "S" else "separate",
        "extrasamples": ["unassalpha"] if picture.has_alpha else None,
        "iccprofile": picture.icc_profile,
        "software": f"gpudeconv {__version__}",
        "metadata": {"axes": axes},
        "extratags": [*(picture.native.tags if own else []), (_RECORD_TAG, 2, 0, record, True)],
    }
    if picture.dpi:
        options.update(resolution=picture.dpi, resolutionunit="inch")
    if own:
        options.update(picture.native.options)
        options.update({"metadata": None} if "description" in options else {})
    # Short strips let other programs read windows of the output too.
    options["rowsperstrip"] = max(1, (1 << 18) // (picture.values.shape[axes.rfind("X")] * samples))
    return options
