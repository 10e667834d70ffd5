"""Tell which bits of an image of flags mark bad pixels. Others only inform, as that a source was detected there."""

from typing import Any, NamedTuple

import numpy as np

from .picture import Values

_BAD_PLANES = (
    "BAD",
    "SAT",
    "CR",
    "INTRP",
    "NO_DATA",
    "UNMASKEDNAN",
    "STREAK",
)  # as the Rubin and HSC pipeline names them
_DO_NOT_USE = 1  # the bit that JWST's and Roman's pipelines set beside the cause
_WITH_DO_NOT_USE = "JWST", "ROMAN"


class _Footprints(NamedTuple):
    """When a bit that the header does not name is taken to mark the sources. All were set by hand."""

    window: int = 512  # pixels a side, in the middle of the first plane
    bright: float = 5.0  # deviations above the sky, after a median of 3 by 3 has removed hot pixels and tracks
    covered: float = 0.9  # the share of the bright pixels that it marks
    fewest: int = 5  # separate bright patches


_FOOTPRINTS = _Footprints()


def named_bad_bits(header: Any, primary_header: Any) -> int | None:
    """The bad bits, if the headers say what each means."""
    planes = {name.removeprefix("MP_"): header[name] for name in header if name.startswith("MP_")}
    if planes:
        return sum({1 << int(bit) for plane, bit in planes.items() if plane in _BAD_PLANES})
    return _DO_NOT_USE if str(primary_header.get("TELESCOP", "")).upper() in _WITH_DO_NOT_USE else None


def bits_of_sources(flags: Values, image: Values) -> int:
    """The bits that are set on nearly all of an image's sources. To leave those pixels out would erase them."""
    if len(image.shape) < 2:
        return 0
    starts = [max((length - _FOOTPRINTS.window) // 2, 0) for length in image.shape[-2:]]
    window = *[0] * (len(image.shape) - 2), *(slice(start, start + _FOOTPRINTS.window) for start in starts)
    marks = np.asarray(flags[window], np.int64)
    if not marks.any():
        return 0
    from scipy import ndimage

    light = np.nan_to_num(np.asarray(image[window], float))
    sky = np.median(light)
    is_bright = ndimage.median_filter(light, 3) > sky + _FOOTPRINTS.bright * 1.48 * np.median(abs(light - sky))
    if ndimage.label(is_bright)[1] < _FOOTPRINTS.fewest:
        return 0
    bits = (1 << place for place in range(63))
    return sum(bit for bit in bits if np.mean(marks[is_bright] & bit != 0) >= _FOOTPRINTS.covered)
