"""Find the record in an output without reading its pixels, which may lie far away."""

import json
from typing import BinaryIO

ZARR_METADATA = ("zarr.json", ".zattrs", ".zarray", ".zgroup", ".zmetadata")
"""The files that describe a Zarr store. A record is in one of the first two."""


def record_in(file: BinaryIO, kind: str | None) -> str | None:
    """The record of an output of a `kind` of format. For Zarr, the file is one of `ZARR_METADATA`."""
    import tifffile
    from PIL import JpegImagePlugin

    from . import jpeg, npy, png, tiff

    match kind:
        case "tiff":
            with tifffile.TiffFile(file, name="output.tif") as opened:
                return tiff.record_in(opened.pages.first)
        case "png":
            return png.record_in(file)
        case "jpeg":
            return jpeg.record_in(JpegImagePlugin.JpegImageFile(file))
        case "npy":
            return npy.record_in(file)
        case "fits":
            from . import fits

            return fits.record_in(file)
        case "zarr":
            metadata = json.load(file)
            return metadata.get("attributes", metadata).get("gpudeconv")
    return None
