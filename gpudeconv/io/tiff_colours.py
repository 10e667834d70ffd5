"""Interpret what a TIFF's numbers stand for: grey, colours, inks or indices."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import tifffile

from .arrays import Converted, Paletted
from .picture import FileError, Picture
from .tiff_codes import JPEG_COMPRESSIONS, REFERENCE_BLACK_WHITE, YCBCR_COEFFICIENTS
from .views import recoloured

_DEFAULT_LUMA = (0.299, 0.587, 0.114)  # the shares of red, green and blue; TIFF 6.0, section 21
# Photometric kinds, by tifffile's names.
_COLOUR_KINDS = ("RGB", "YCBCR", "LINEAR_RAW", "LOGLUV")
_SUPPORTED_KINDS = (*_COLOUR_KINDS, "MINISBLACK", "MINISWHITE", "SEPARATED", "PALETTE", "LOGL")


class _Tint(NamedTuple):
    """How a look-up table that only tints an image is told from a picture's palette."""

    palette_bits: int = 8  # of an index; no picture has a palette of more
    tolerance: float = 1 / 128  # from a straight ramp, as a share of the table's greatest entry; set by hand


_TINT = _Tint()


def interpret(picture: Picture, page: tifffile.TiffPage, is_measurement: bool) -> str:
    """Turn what cannot be restored as it is into RGB, and return the photometric kind to write.

    Inks and negatives are restored as they are, and get their `as_light` for other formats. In a measurement, such as a
    microscope's, a table of colours only tints the values.
    """
    kind = getattr(page.photometric, "name", str(page.photometric))
    if kind == "CFA":
        raise FileError("it is a Bayer mosaic; demosaic it first")
    if kind not in _SUPPORTED_KINDS:
        raise FileError(f"it is of the photometric kind {kind}; convert it to RGB first")
    if kind == "PALETTE":
        return _interpret_palette(picture, page, is_measurement)

    values = picture.values
    white = 1.0 if values.dtype.kind == "f" else 2.0 ** np.min(page.bitspersample) - 1
    if kind == "MINISWHITE":
        picture.as_light = Converted(values, values.dtype, partial(_from_negative, white=white))
        return "miniswhite"
    if kind == "SEPARATED":
        if page.samplesperpixel == 4 and not picture.has_alpha:
            picture.as_light = recoloured(values, picture.axes.index("S"), 3, partial(_from_cmyk, white=white))
            picture.extras.append("inks")
        return "separated"
    if kind == "YCBCR" and page.compression not in JPEG_COMPRESSIONS:  # whose decoder gives RGB
        picture.values = recoloured(values, picture.axes.index("S"), 3, partial(_from_ycbcr, page=page, white=white))
    return "rgb" if kind in _COLOUR_KINDS and page.samplesperpixel >= 3 else "minisblack"


def _interpret_palette(picture: Picture, page: tifffile.TiffPage, is_measurement: bool) -> str:
    """Look the indices up in the palette, or keep them as grey values if it only tints them."""
    table = page.colormap  # [RGB, index]
    if is_measurement or _is_tint(table, page.bitspersample):
        return "minisblack"
    colours = table.T
    if colours.max() > 255:  # TIFF asks for 16 bits, but some files hold 8
        colours = colours >> 8
    picture.values = Paletted(picture.values, colours.astype(np.uint8))
    picture.axes += "S"
    return "rgb"


def tint_of(page: tifffile.TiffPage, photometric: str) -> np.ndarray | None:
    """The look-up table, as [RGB, index], of a page that is written as `photometric`, if it is more than grey."""
    table = page.colormap
    if table is None or photometric != "minisblack" or (_is_ramp(table) and not np.ptp(table, axis=0).any()):
        return None
    return table


def _is_tint(table: np.ndarray, bits: int) -> bool:
    """Tell whether a table for indices of so many `bits` tints values, and is no picture's palette."""
    return bits > _TINT.palette_bits or (bits == _TINT.palette_bits and _is_ramp(table))


def _is_ramp(table: np.ndarray) -> bool:
    """Tell whether a table is one colour, as bright as the index."""
    ramp = np.linspace(0, 1, table.shape[1]) * table[:, -1:]
    return abs(table - ramp).max() <= table.max() * _TINT.tolerance


def _from_negative(values: np.ndarray, white: float) -> np.ndarray:
    """Mirror values within the range of their type."""
    mirrored = -1 - values if values.dtype.kind == "i" else white - values
    return mirrored.astype(values.dtype)


def _from_cmyk(inks: np.ndarray, white: float) -> np.ndarray:
    """Turn cyan, magenta, yellow and black, along the last axis, into RGB."""
    return (white - inks[..., :3]) * (1 - inks[..., 3:] / white)


def _from_ycbcr(samples: np.ndarray, page: tifffile.TiffPage, white: float) -> np.ndarray:
    """Turn luma and two chromas, along the last axis, into RGB (TIFF 6.0, sections 20 and 21)."""
    neutral = (white + 1) / 2
    default_references = (0, white, neutral, white, neutral, white)
    black, full = _rationals(page, REFERENCE_BLACK_WHITE, default_references).reshape(3, 2).T
    ranges = (white, white // 2, white // 2)
    luma, blue, red = np.moveaxis((samples - black) / (full - black) * ranges, -1, 0)
    red_share, green_share, blue_share = _rationals(page, YCBCR_COEFFICIENTS, _DEFAULT_LUMA)
    red = luma + red * (2 - 2 * red_share)
    blue = luma + blue * (2 - 2 * blue_share)
    green = (luma - red_share * red - blue_share * blue) / green_share
    return np.stack([red, green, blue], -1)


def _rationals(page: tifffile.TiffPage, code: int, default: Sequence[float]) -> np.ndarray:
    """Read a tag of fractions, whose numerators and denominators alternate."""
    integers = page.tags.valueof(code)
    return np.array(default) if integers is None else np.divide(integers[::2], integers[1::2])
