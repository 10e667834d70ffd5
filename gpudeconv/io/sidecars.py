"""The small files beside a raster that hold its georeferencing, its metadata or its mask."""

import os
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from .picture import Picture


def world_file_of(path: Path) -> Path:
    """Such as a.tfw for a.tif."""
    letters = path.suffix[1:].lower()
    return path.with_name(f"{path.stem}.{letters[:1]}{letters[-1:]}w")


def headers_of(path: Path) -> list[Path]:
    """The names that an ENVI file's header may have."""
    return [path.with_name(f"{start}.{end}") for start in (path.stem, path.name) for end in ("hdr", "HDR")]


def sidecar_names(path: Path) -> list[Path]:
    """All the files that GDAL would read beside an image."""
    return [*_names_of_metadata(path), *headers_of(path)]


def _names_of_metadata(path: Path) -> list[Path]:
    endings = [
        world_file_of(path).suffix,
        f"{path.suffix.lower()}w",
        ".wld",
        ".rpb",
        "_rpc.txt",
        ".tab",
        ".imd",
        ".prj",
    ]
    names = [f"{path.stem}{cased}" for ending in endings for cased in (ending, ending.upper())]
    names += [f"{path.name}.aux.xml", f"{path.name}.msk"]
    return list(map(path.with_name, names))


def sidecars_of(path: Path) -> list[Path]:
    """Those of them that exist, but for a header, which makes it a file of another format."""
    names = _names_of_metadata(path)
    return list(filter(os.path.exists, names))  # `Path.exists` raises for a name that is too long


def outdated_with(path: Path) -> list[Path]:
    """The sidecars that describe an output alone, and go when it is replaced. A world file may be another's too."""
    return [path.with_name(f"{path.name}.{end}") for end in ("aux.xml", "ovr", "msk")]


def sidecars_for(path: Path, kind: str | None, picture: Picture) -> dict[Path, str]:
    """The text of each file that must lie beside a picture's output, of a `kind` of format, to keep it on the map."""
    place = picture.place
    if place is None or kind not in ("tiff", "png", "jpeg") or (kind == "tiff" and (place.is_in_tags or not place.crs)):
        return {}
    root = Element("PAMDataset")
    if place.crs:
        SubElement(root, "SRS").text = place.crs
    texts = {}
    if kind != "tiff" and place.transform:
        SubElement(root, "GeoTransform").text = ", ".join(map(repr, place.transform))
        left, x_by_column, x_by_row, top, y_by_column, y_by_row = place.transform
        first_centre = left + (x_by_column + x_by_row) / 2, top + (y_by_column + y_by_row) / 2
        numbers = x_by_column, y_by_column, x_by_row, y_by_row, *first_centre
        texts[world_file_of(path)] = "".join(f"{number!r}\n" for number in numbers)
    if kind == "png" and picture.nodata is not None:
        for band in range(picture.values.shape[picture.axes.index("S")] if "S" in picture.axes else 1):
            SubElement(SubElement(root, "PAMRasterBand", band=str(band + 1)), "NoDataValue").text = repr(picture.nodata)
    return texts | {path.with_name(f"{path.name}.aux.xml"): tostring(root, "unicode")}
