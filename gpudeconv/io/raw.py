"""Read cameras' raw files and DNG, through LibRaw.

The mosaic is interpolated under the camera's white balance, with no contrast curve, sharpening or change of exposure.
That light is then encoded as sRGB in 16 bits, so the result can be viewed, and the restoration can undo it exactly.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import rawpy
import tifffile
from PIL import ImageCms

from ..model.tone import Tone
from . import exif, tiff_tags
from .arrays import require_memory
from .photographs import described
from .picture import Contents, FileError

_WHITE = 65535
_BYTES_FOR_A_PIXEL = 24  # while LibRaw develops it: the mosaic, four channels, and the result twice


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Develop a raw file, upright."""
    try:
        with rawpy.RawPy() as file:
            file.open_file(str(path))
            require_memory(_BYTES_FOR_A_PIXEL * file.sizes.raw_height * file.sizes.raw_width)
            file.unpack()
            light = file.postprocess(
                gamma=(1, 1), no_auto_bright=True, adjust_maximum_thr=0, use_camera_wb=True, output_bps=16
            )
    except rawpy.LibRawError as error:
        raise FileError(f"LibRaw cannot read it ({type(error).__name__}); convert it to DNG") from error
    is_grey = light.shape[2] == 1
    profile = None if is_grey else ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    values = _encoding()[light[..., 0] if is_grey else light]
    picture = described(values, {"exif": _exif_of(path), "icc_profile": profile})
    picture.from_camera = picture.is_srgb = picture.is_for_viewing = True
    picture.notes.append("it was developed with the camera's white balance and no contrast curve, as 16-bit sRGB")
    if not picture.exif:
        picture.notes.append("its EXIF could not be read")
    yield Contents([picture])


@cache
def _encoding() -> np.ndarray:
    """The sRGB value of each level of light."""
    tone = Tone.of("srgb", np.ones(1, bool), np.full(1, float(_WHITE)))
    light = tone.light(np, np.full((1, 1), float(_WHITE))) * np.linspace(0, 1, _WHITE + 1)
    return np.rint(tone.encoded(np, light)[0]).astype(np.uint16)


def _exif_of(path: Path) -> bytes | None:
    """Most raw formats are TIFFs."""
    with suppress(Exception), tifffile.TiffFile(path) as file:
        return exif.for_upright(tiff_tags.exif_of(path, file.pages.first))
    return None
