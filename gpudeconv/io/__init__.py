"""Read and write image files."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import UsageError

SUFFIXES = (".png", ".tif", ".tiff", ".npy")


@dataclass(frozen=True)
class Picture:
    data: np.ndarray
    channel_axis: int | None = None


def read(path: Path) -> Picture:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return Picture(np.array(np.load(path, mmap_mode="r")))
    if suffix == ".png":
        import imagecodecs

        data = imagecodecs.png_decode(path.read_bytes())
        return Picture(data, -1 if data.ndim == 3 else None)
    if suffix in (".tif", ".tiff"):
        import tifffile

        with tifffile.TiffFile(path) as file:
            series = file.series[0]
            return Picture(series.asarray(), series.axes.index("S") if "S" in series.axes else None)
    raise UsageError(f"unknown format; use one of {', '.join(SUFFIXES)}")


def write(path: Path, picture: Picture) -> None:
    """Write atomically, so that a failure leaves what was there before."""
    suffix, partial = path.suffix.lower(), path.with_name(f".{path.name}.{os.getpid()}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            if suffix == ".npy":
                np.save(file, picture.data)
            elif suffix == ".png":
                import imagecodecs

                file.write(imagecodecs.png_encode(picture.data))
            else:
                import tifffile

                tifffile.imwrite(file, picture.data, photometric="minisblack" if picture.channel_axis is None else None)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_array(path: Path, values: np.ndarray) -> None:
    write(path, Picture(values))
