"""Read BMP, WebP, GIF and AVIF, through Pillow. They are not written."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from . import geotiff
from .arrays import BEST_RATIO_OF_ANY_CODEC, WHOLE_COPIES, require_plausible
from .photographs import described, ends_in_alpha, frames_note, in_16_bits
from .picture import Contents, FileError

_PLUGINS = "Bmp", "WebP", "Gif", "Avif"
_HEAD_BYTES = 1 << 16
_AV1_SETTINGS = b"av1C"  # the box whose third byte has these flags:
_DEEP = 0x40
_TWELVE_BITS = 0x20


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Decode the first frame of a file in any of these formats."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    with ExitStack() as stack:
        image = stack.enter_context(_opened(path, head))
        sample_count = image.width * image.height * len(image.getbands())
        require_plausible(sample_count, path.stat().st_size, BEST_RATIO_OF_ANY_CODEC, WHOLE_COPIES)
        picture = described(_decoded(path, head, image), image.info)
        picture.notes = frames_note(getattr(image, "n_frames", 1))
        picture.has_alpha = ends_in_alpha(picture.values)
        geotiff.complete(picture, path, stack)
        yield Contents([picture])


def _opened(path: Path, head: bytes) -> Image.Image:
    """`Image.open` would refuse a large but honest image."""
    for name in _PLUGINS:
        import_module(f"PIL.{name}ImagePlugin")
        opener, accepts = Image.OPEN[name.upper()]
        if accepts and accepts(head) is True:
            return opener(str(path), str(path))  # type: ignore[arg-type]
    raise FileError("its content is of no known format")


def _decoded(path: Path, head: bytes, image: Image.Image) -> np.ndarray:
    """Decode the pixels. Pillow would cut a deep AVIF to 8 bits."""
    if image.format == "AVIF" and (flags := head.partition(_AV1_SETTINGS)[2][2]) & _DEEP:
        return in_16_bits(imagecodecs.avif_decode(path.read_bytes(), index=0), 12 if flags & _TWELVE_BITS else 10)
    mode = image.mode
    if mode == "1":  # black and white
        mode = "L"
    elif mode == "P":  # a palette
        mode = "RGBA" if image.has_transparency_data else "RGB"
    return np.asarray(image.convert(mode))
