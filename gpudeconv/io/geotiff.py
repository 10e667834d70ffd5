"""Georeferencing, which travels as TIFF tags."""

import io
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

PLACING_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
METADATA, NODATA = 42112, 42113
Tag = tuple[int, int, int, Any, bool]


def copied(page: Any, codes: tuple[int, ...]) -> list[Tag]:
    """Tags as tifffile writes them. Text stays as bytes, since it need not be ASCII."""
    tags = []
    for tag in filter(None, map(page.tags.get, codes)):
        code, kind, count, value, _ = tag.astuple()
        if kind not in (1, 2, 7):  # numbers, whose bytes would be in the source's order
            value = tag.value
        tags.append((code, kind, count, _without_statistics(value) if code == METADATA else value, True))
    return tags


def _without_statistics(xml: bytes) -> bytes:
    """GDAL's band descriptions, scales and units still hold after a restoration, and its statistics do not."""
    root = ElementTree.fromstring(xml.rstrip(b"\0"))
    root[:] = [item for item in root if not item.get("name", "").startswith("STATISTICS_")]
    return ElementTree.tostring(root, "utf-8") + b"\0"


def from_sidecars(path: Path) -> list[Tag]:
    """The tags that GDAL would write for what a world file or an .aux.xml beside the image says."""
    if not any(
        other.exists() for other in (path.with_suffix(".tfw"), path.with_suffix(".TFW"), Path(f"{path}.aux.xml"))
    ):
        return []
    if not find_spec("rasterio"):
        warnings.warn(f"{path}: its sidecar files are not read without rasterio; pip install rasterio", stacklevel=2)
        return []
    import rasterio

    with rasterio.open(path) as source, rasterio.MemoryFile() as memory:
        if source.transform.is_identity:
            return []
        memory.open("GTiff", 1, 1, 1, source.crs, source.transform, "uint8", source.nodata).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as file:
            return copied(file.pages.first, (*PLACING_TAGS, NODATA))
