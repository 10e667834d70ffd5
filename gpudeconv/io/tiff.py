"""Read TIFF and its dialects (BigTIFF, OME-TIFF, ImageJ, Micro-Manager, LSM, GeoTIFF), through tifffile.

tifffile groups a file's pages into series, each of which is one picture, and whose first page is its `keyframe`.
"""

from __future__ import annotations

import html
import logging
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from .._version import __version__
from . import geotiff, tiff_dialects, tiff_tags
from . import tiff_codes as codes
from .arrays import Paletted, RawArray
from .photographs import has_linear_curve
from .picture import PLANE_AXES, Contents, FileError, Layout, Picture, Values, letters_of, plane_shape
from .tiff_colours import interpret, tint_of
from .tiff_output import Native, write
from .tiff_segments import Segments
from .tiff_sets import members, set_of
from .views import where_masked

__all__ = ["members", "read", "record_in", "write"]

_ALPHA_SAMPLES = (codes.ASSOCIATED_ALPHA, codes.UNASSOCIATED_ALPHA)
_MOST_PAGES_OF_A_MAP = 64  # its overviews, and their masks
_UNITS_PER_INCH = {codes.INCH: 1.0, codes.CENTIMETRE: 2.54}
_SHAPED_LAYOUT_KEYS = ("shape", "axes", "truncated")  # of tifffile's own description, which it writes anew
_SIGNS_OF_LOST_PAGES = ("invalid page offset", "corrupted", "missing", "failed to read", "invalid offset")


class _Complaints(logging.Handler):
    """Notice the damage that tifffile logs in this thread.

    It only logs a broken chain of pages and goes on with fewer, which would lose planes silently.
    """

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.get_ident()
        self.lost_pages = False
        self.damaged_tags = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread != self._thread:
            return
        text = record.getMessage()
        if "TiffTag.fromfile" in text:
            self.damaged_tags = True
        may_have_stopped_early = "OME series is missing" in text  # which is judged later, from the pages themselves
        if any(sign in text for sign in _SIGNS_OF_LOST_PAGES) and not may_have_stopped_early:
            self.lost_pages = True


@contextmanager
def _noticing_complaints() -> Iterator[_Complaints]:
    log = logging.getLogger("tifffile")
    complaints = _Complaints()
    log.addHandler(complaints)
    try:
        yield complaints
    finally:
        log.removeHandler(complaints)


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Open the images of a TIFF, or of the set of files that it belongs to."""
    with _noticing_complaints() as complaints, ExitStack() as stack:
        file_set = set_of(path)
        if file_set.separate_xml:
            path = file_set.files[0]
        file = stack.enter_context(tifffile.TiffFile(path, omexml=file_set.separate_xml))
        if file.is_ome and file.is_mmstack:
            # Micro-Manager's index is of the acquisition as it was planned, and has no pixel size.
            file = stack.enter_context(tifffile.TiffFile(path, is_mmstack=False))
        elif file.is_shaped and _has_mask_page(file):
            # tifffile takes a page without its own description, as GDAL's masks are, for a sign of damage.
            file = stack.enter_context(tifffile.TiffFile(path, is_shaped=False))
        images = _image_series(file)
        if complaints.lost_pages:
            raise FileError("it is truncated or damaged: some of its pages, or of its set's files, cannot be found")
        if not images:
            yield Contents([])
            return

        ome_xml = ElementTree.fromstring(file.ome_metadata) if images[0].kind == "ome" else None
        pictures = [_picture(path, file, series, ome_xml, number) for number, series in enumerate(images)]
        if complaints.damaged_tags:
            pictures[0].notes.append("some of its tags are damaged, and were not read")
        if not file.is_lsm:
            _add_mask(pictures[0], file)
            _add_what_gdal_knows(pictures[0], path, file.pages.first, stack)
            geotiff.mask_missing_indices(pictures[0])
        yield Contents(pictures, record_in(file.pages.first))


def record_in(page: tifffile.TiffPage) -> str | None:
    """Find the record in a file's first page. GDAL escapes the text of its items twice."""
    record = page.tags.valueof(codes.RECORD)
    items = page.tags.valueof(codes.GDAL_METADATA, "")
    if record or codes.RECORD_ITEM not in items:
        return record
    return html.unescape(ElementTree.fromstring(items).findtext(f"Item[@name='{codes.RECORD_ITEM}']", "")) or None


def _has_mask_page(file: tifffile.TiffFile) -> bool:
    """Whether the second page is the mask of the first."""
    try:
        return bool(file.pages.get(1).is_mask)
    except IndexError:
        return False


def _image_series(file: tifffile.TiffFile) -> list[tifffile.TiffPageSeries]:
    """Pick the series to restore, leaving out smaller copies and masks."""
    images = [series for series in file.series if not (series.keyframe.is_reduced or series.keyframe.is_mask)]
    return images[:1] if file.is_lsm else images  # an LSM's thumbnails follow its image


def _picture(
    path: Path, file: tifffile.TiffFile, series: tifffile.TiffPageSeries, ome_xml: Element | None, number: int
) -> Picture:
    """Describe the file's image `number`, which is `series`."""
    page = series.keyframe
    tags, lost_tags = tiff_tags.tags_of(page)
    picture = Picture(_values(file, series), letters_of(series.axes), format="tiff", icc_profile=page.iccprofile)
    picture.has_alpha = _has_alpha(page)
    is_measurement = file.is_ome or file.is_imagej or file.is_lsm or file.is_micromanager
    photometric = interpret(picture, page, is_measurement)
    picture.dpi = _dpi(page)

    imagej = None
    if ome_xml is not None:
        tiff_dialects.describe_ome(picture, series, ome_xml, number)
    elif file.is_imagej:
        imagej = tiff_dialects.describe_imagej(picture, file, series)
    picture.map_tags = [tag for tag in tags if tag.code in codes.MAP_TAGS]
    picture.nodata = geotiff.nodata_in(picture.map_tags)
    picture.exif = tiff_tags.exif_of(path, page)
    picture.xmp = next((tag.value for tag in tags if tag.code == codes.XMP), None)
    if file.is_lsm:
        tiff_dialects.describe_lsm(picture, file.lsm_metadata)
        return picture

    is_plain = picture.axes in PLANE_AXES and not (is_measurement or picture.map_tags)
    picture.is_photograph = is_plain and (picture.values.dtype == np.uint8 or bool(page.iccprofile))
    picture.is_for_viewing = _is_for_viewing(picture, file, page, photometric)
    picture.layout = _layout_of(path, file, page) if picture.axes in PLANE_AXES and not is_measurement else Layout()
    picture.from_camera = photometric == "rgb" and "ExifTag" in page.tags and "Make" in page.tags
    picture.is_linear = bool(page.iccprofile) and has_linear_curve(page.iccprofile)
    picture.native = Native(
        options=_writing_options(file, page, photometric),
        tags=[tag for tag in tags if tag.code not in codes.MAP_TAGS],
        ome_xml=ome_xml,
        imagej=imagej,
        shaped=_shaped_metadata(file, series, number),
        tint=tint_of(page, photometric),
    )
    picture.extras += _extras_in(picture.native)
    if lost_tags:
        picture.notes.append(f"its tags {', '.join(lost_tags)} cannot be kept")
    if picture.layout.overviews:
        picture.extras.append("overviews")
    elif len(series.levels) > 1:
        picture.notes.append("its smaller copies were not written again")
    return picture


def _is_for_viewing(picture: Picture, file: tifffile.TiffFile, page: tifffile.TiffPage, photometric: str) -> bool:
    """Whether it is a photograph or a scan. A grey one must say so, by a resolution or a profile."""
    dtype = picture.values.dtype
    is_deep_enough = np.min(page.bitspersample) == 8 * dtype.itemsize or isinstance(picture.values, Paletted)
    if dtype.kind != "u" or dtype.itemsize > 2 or not is_deep_enough or picture.map_tags or file.is_ome:
        return False
    if photometric in ("rgb", "separated"):
        return photometric == "separated" or page.samplesperpixel <= 3 + picture.has_alpha
    return picture.is_photograph and bool(picture.dpi or picture.icc_profile)


def _layout_of(path: Path, file: tifffile.TiffFile, page: tifffile.TiffPage) -> Layout:
    """How a tiled map is stored, whether or not it is cloud-optimised in the strict sense."""
    is_a_map = any(code in page.tags for code in codes.MAP_TAGS) or file.gdal_structural_metadata
    if not (page.is_tiled and is_a_map):
        return Layout()
    levels = sum(other.is_reduced and not other.is_mask for other in file.pages[1:_MOST_PAGES_OF_A_MAP])
    overviews = levels or os.path.exists(f"{path}.ovr")
    compression = codes.COMPRESSION_NAMES.get(page.compression, "deflate")
    return Layout(True, compression, overviews, int(np.clip(page.tilewidth, 64, 4096)))


def _values(file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Values:
    """Give a series's pixels: straight from the file if they lie there as one plain array, or else by segments."""
    page = series.keyframe
    if series.dtype is None:
        raise FileError(f"its samples of {page.bitspersample} bits are of no supported type")
    if series.dataoffset is None or series.is_multifile or page.bitspersample != 8 * series.dtype.itemsize:
        return Segments(series)
    dtype = np.dtype(file.byteorder + series.dtype.char)
    return RawArray(Path(page.parent.filehandle.path), series.dataoffset, tuple(series.shape), dtype).checked()


def _has_alpha(page: tifffile.TiffPage) -> bool:
    """Tell whether the last sample is alpha, and refuse alpha anywhere else."""
    if any(sample in _ALPHA_SAMPLES for sample in page.extrasamples[:-1]):
        raise FileError("its alpha is not its last band; put it last, or drop it")
    return bool(page.extrasamples) and page.extrasamples[-1] in _ALPHA_SAMPLES


def _states_resolution(page: tifffile.TiffPage) -> bool:
    return "XResolution" in page.tags and min(page.resolution) > 0


def _dpi(page: tifffile.TiffPage) -> tuple[float, float] | None:
    """Return the pixels to an inch along X and Y, if the page states a resolution in inches or centimetres."""
    if not _states_resolution(page) or page.resolutionunit not in _UNITS_PER_INCH:
        return None
    along_x, along_y = page.resolution
    units_per_inch = _UNITS_PER_INCH[page.resolutionunit]
    return along_x * units_per_inch, along_y * units_per_inch


def _writing_options(file: tifffile.TiffFile, page: tifffile.TiffPage, photometric: str) -> dict[str, Any]:
    """Gather the options of `TiffWriter.write` that describe an output as this page is described."""
    options = {"photometric": photometric, "extrasamples": page.extrasamples or None}
    if _states_resolution(page):
        options.update(resolution=page.resolution, resolutionunit=page.resolutionunit)
    own = [text for text in (page.description, page.description1) if text and text != page.shaped_description]
    if own and not (file.is_ome or file.is_imagej):
        options["description"] = "\n".join(own).encode()
    if page.software and not page.software.startswith(("tifffile", "gpudeconv")):
        # Readers know a vendor's layout by how this starts. Some vendors keep their settings in it.
        options["software"] = f"gpudeconv {__version__}, after: {page.software}".encode()
    return options


def _shaped_metadata(file: tifffile.TiffFile, series: tifffile.TiffPageSeries, number: int) -> dict[str, Any]:
    """Return what tifffile's own description of the image `number` holds beside its layout."""
    descriptions = file.shaped_metadata if series.kind == "shaped" else None
    if not descriptions or number >= len(descriptions):
        return {}
    return {key: value for key, value in descriptions[number].items() if key not in _SHAPED_LAYOUT_KEYS}


def _extras_in(native: Native) -> list[str]:
    """Name the metadata that only a TIFF can keep."""
    extras = []
    if native.shaped or "description" in native.options:
        extras.append("description")
    if native.ome_xml is not None:
        extras.append("OME metadata")
    if native.has_imagej_extras:
        extras.append("ImageJ metadata")
    if native.tint is not None:
        extras.append("look-up table")
    if "software" in native.options or any(tag.code not in (*codes.DESCRIPTIVE_TAGS, codes.XMP) for tag in native.tags):
        extras.append("own tags")
    return extras


def _add_mask(picture: Picture, file: tifffile.TiffFile) -> None:
    """Leave out the pixels that the file's first mask of full size hides, if it has one."""
    masks = [series for series in file.series if series.keyframe.is_mask and not series.keyframe.is_reduced]
    if not masks:
        return
    mask = masks[0]
    if mask.shape != plane_shape(picture):
        raise FileError(f"its mask of shape {mask.shape} does not fit its image")
    picture.bad = where_masked(Segments(mask), picture.values.shape, [picture.axes.index(letter) for letter in "YX"])


def _add_what_gdal_knows(picture: Picture, path: Path, page: tifffile.TiffPage, stack: ExitStack) -> None:
    """Read the sidecars, and the missing pixels that only GDAL finds: those of LERC's floats, or of a whole colour."""
    gdal_metadata = [tag.value for tag in picture.map_tags if tag.code == codes.GDAL_METADATA]
    has_nodata_colour = any(b"NODATA_VALUES" in xml for xml in gdal_metadata)
    geotiff.complete(
        picture,
        path,
        stack,
        gdal_decodes=page.compression == codes.LERC_COMPRESSION and page.dtype.kind == "f",
        has_hidden_metadata=has_nodata_colour,
    )
