"""Read HEIC, through libheif. It turns the picture upright, so a PSF is given as the picture is seen."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np
import pi_heif

from . import exif
from .arrays import BEST_RATIO_OF_ANY_CODEC, WHOLE_COPIES, require_plausible
from .photographs import described, ends_in_alpha
from .picture import Contents

_SRGB_PRIMARIES = 1, 2  # ITU-T H.273's codes for those of sRGB, and for unstated ones
_HDR_CURVES = 16, 18  # likewise for the PQ and HLG curves


@contextmanager
def read(path: Path) -> Iterator[Contents]:
    """Decode a file's main image. One of 10 or 12 bits is scaled to 16."""
    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False)
    claimed = 3 * prod(file.size) * (1 if file.info["bit_depth"] == 8 else 2)
    require_plausible(claimed, path.stat().st_size, BEST_RATIO_OF_ANY_CODEC, WHOLE_COPIES)
    picture = described(np.array(file), file.info | {"exif": exif.for_upright(file.info.get("exif"))})
    picture.has_alpha = ends_in_alpha(picture.values)
    if len(file) > 1 or file.info.get("depth_images") or file.info.get("aux"):
        picture.notes.append("only its main image was read, without any map of depth or of HDR gain")
    colours = {} if picture.icc_profile else file.info.get("nclx_profile", {})
    if (
        colours.get("color_primaries", 1) not in _SRGB_PRIMARIES
        or colours.get("transfer_characteristics") in _HDR_CURVES
    ):
        picture.notes.append("its colours are not sRGB's and it has no profile, so the output needs one assigned")
    yield Contents([picture])
