"""Find the files of an OME-TIFF that is spread over several, and the description that they share."""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import tifffile

from . import ome
from .picture import FileError

_COMPANION_SUFFIX = ".companion.ome"  # of a file that holds only the description


class FileSet(NamedTuple):
    """The files that make one image. A file that belongs to no set makes one by itself."""

    files: list[Path]  # those of the pixels, and then that of `separate_xml`, which may be one of them
    separate_xml: str | None = None  # the OME-XML, if the files of the pixels do not each hold it


def members(path: Path) -> list[Path]:
    """List all the files of the set that a file belongs to, each once."""
    return list(dict.fromkeys(set_of(path).files))


def set_of(path: Path) -> FileSet:
    """Find the set that a file belongs to."""
    try:
        xml = _xml_in(path)
        names, master_name = ome.files_in(xml) if xml else ([], None)
    except ElementTree.ParseError:
        return FileSet([path])
    if master_name:
        master = path.with_name(master_name)
        if not master.exists():
            raise FileError(f"its axes are described in {master_name}, which is not beside it")
        xml = _xml_in(master) or ""
        names, _ = ome.files_in(xml)
        return FileSet([*_beside(path, names), master], xml)
    if path.name.lower().endswith(_COMPANION_SUFFIX):
        return FileSet([*_beside(path, names), path], xml)
    return FileSet(_beside(path, names) if len(names) > 1 else [path])


def _beside(path: Path, names: list[str]) -> list[Path]:
    return [path.parent / name for name in names]


def _xml_in(path: Path) -> str | None:
    """Read the OME-XML of a text file or of a TIFF."""
    if path.name.lower().endswith((".ome", ".xml")):
        return path.read_text("utf-8-sig")
    with tifffile.TiffFile(path) as file:
        return file.ome_metadata
