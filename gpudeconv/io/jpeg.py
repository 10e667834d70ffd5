"""JPEG, through Pillow. It is turned upright as it is read, so a PSF is given as the picture is seen."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, JpegImagePlugin

from .arrays import require_plausible
from .photographs import canvas, described
from .picture import Contents, Request

_MARK = b"gpudeconv "


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    with JpegImagePlugin.JpegImageFile(path) as stored:  # `Image.open` would refuse large but honest images
        require_plausible(stored.width * stored.height * len(stored.getbands()), path.stat().st_size, 2000)
        image = ImageOps.exif_transpose(stored)
    if image.mode == "CMYK":
        image = image.convert("RGB")
        image.info.pop("icc_profile", None)
    comment = image.info.get("comment", b"")
    record = comment.removeprefix(_MARK).decode("latin-1") if comment.startswith(_MARK) else None
    yield Contents([described(np.asarray(image), image.info, exif=image.info.get("exif"))], record)


@contextmanager
def write(path: Path, request: Request) -> Iterator[list[Any]]:
    target, pixels = canvas(request, "JPEG", ("uint8",), (1, 3))
    yield [target]
    picture = request.pictures[0]
    kept: dict[str, Any] = {name: value for name in ("icc_profile", "exif", "dpi") if (value := getattr(picture, name))}
    Image.fromarray(pixels).save(
        path, "JPEG", quality=95, subsampling=0, comment=_MARK + request.record.encode(), **kept
    )
