"""Tell which of a FITS file's images are science, and which give another's flags and noise."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays.error_planes import ERROR_NAMES, has_word
from . import fits_flags
from .arrays import Converted, Window
from .picture import Picture, Values
from .views import Windowed

Hdu = Any
"""One part of a FITS file. astropy's classes of them have no public base."""

ERRORS_OF_KEYWORD = "ERRORSOF"
"""In an output's error planes: 'INPUT' or 'RESULT'."""

# The role of an image that is not science, and the words in an extension's name that give it. The first match counts.
_ROLES = {
    "flags": r"DQ|PIXELDQ|MA?SK|FLAG|BPM|QUAL(ITY)?",
    **ERROR_NAMES,
    "other": r"CTX|CON|SAMP|TIME|AREA|PSF|WCSDVARR|D2IMARR|COVERAGE|SEG(MAP)?|EXP(MAP)?|WMAP|WAVE(LENGTH)?|BKG|SKY",
}
_ROLES_BY_UTYPE = {"VarianceUncertainty": "variance", "InverseVariance": "precision"}  # as astropy's CCDData marks them
_MASK_ROLES = ("flags", "weight")  # weights have no stated scale, so they cannot give the noise
_POWER_TO_DEVIATION = {"deviation": 1.0, "variance": 0.5, "precision": -0.5}


class DeviationOf(NamedTuple):
    """As a picture's `native`, asks the writer for an extension that holds the deviation of another picture."""

    picture: int  # its number in the request


class _Screening(NamedTuple):
    """When an image of flags or noise is not believed. A mask may have the opposite sense, for example."""

    most_bad: float = 0.5  # share of the sampled pixels that it may leave out; set by hand
    sampled_rows: int = 17  # set by hand


_SCREENING = _Screening()


def images_in(hdus: Iterable[Hdu]) -> dict[int, Hdu]:
    """Return the parts that hold pixels, by their number in the file."""
    return {number: hdu for number, hdu in enumerate(hdus) if hdu.is_image and hdu.shape and all(hdu.shape)}


def science_in(images: dict[int, Hdu]) -> list[int]:
    """Return the numbers of the images to restore.

    A vector beside a plane is its calibration. A file that has only a PSF or a map is read for that.
    """
    without_role = [number for number, hdu in images.items() if not _role(hdu)]
    planes = [number for number in without_role if len(images[number].shape) > 1]
    return planes or without_role or list(images)


def holds_errors(hdu: Hdu) -> bool:
    """Tell whether a part is an image of errors, variances or weights."""
    return bool(hdu.is_image and hdu.shape) and _role(hdu) in ERROR_NAMES


def companions_of(images: dict[int, Hdu], science: list[int]) -> list[dict[str, Hdu]]:
    """For each science image, the first image of each role that belongs to it.

    That has the same shape and version. If other science images have those too, it also follows this one, before the
    next of them.
    """
    companions: dict[int, dict[str, Hdu]] = {number: {} for number in science}
    alike = defaultdict(list)
    for number, hdu in images.items():
        alike[hdu.shape, hdu.ver].append(number)
    for numbers in alike.values():
        owners = [number for number in numbers if number in companions]
        owner = owners[0] if len(owners) == 1 else None
        for number in numbers:
            hdu = images[number]
            if number in companions:
                owner = number
            elif owner is not None and not name_of(hdu).startswith("VAR_"):  # that is only one part of the variance
                companions[owner].setdefault(_role(hdu) or "other", hdu)
    return list(companions.values())


def name_of(hdu: Hdu) -> str:
    """A part's name, or else the type that some pipelines state in its place."""
    return str(hdu.name or hdu.header.get("EXTTYPE", "")).upper()


def attach(
    picture: Picture, companions: dict[str, Hdu], values_of: Callable[[Hdu], Values], primary_header: Any
) -> None:
    """Give a picture its mask from flags and weights, and its noise from the first usable image of that.

    The errors in an output of this package are no detector's noise, whether they are of its input or of its result.
    """
    masks: dict[str, Values] = {}
    for role, hdu in companions.items():
        is_mask = role in _MASK_ROLES
        if role == "other" or (not is_mask and (picture.deviations is not None or ERRORS_OF_KEYWORD in hdu.header)):
            continue
        values = values_of(hdu)
        if role == "flags":
            values = _bad_flags(picture, hdu, values, primary_header)
        if np.mean(_is_bad(_sample(values), role)) > _SCREENING.most_bad:
            picture.notes.append(f"its {name_of(hdu)} was not used, because it would leave out most pixels")
        elif is_mask:
            masks[role] = values
            picture.notes.append(f"its {name_of(hdu)} was used as a mask")
        else:
            picture.deviations = _deviations(values, _POWER_TO_DEVIATION[role])
            picture.notes.append(f"its {name_of(hdu)} was used as the noise, unless that was stated")

    def read_bad(window: Window) -> np.ndarray:
        return np.any([_is_bad(mask[window], role) for role, mask in masks.items()], axis=0)

    if masks:
        picture.bad = Windowed(picture.values.shape, np.dtype(bool), read_bad)


def _bad_flags(picture: Picture, hdu: Hdu, flags: Values, primary_header: Any) -> Values:
    """An image of flags without the bits that only inform."""
    whole_numbers = Converted(flags, np.dtype(np.int64), lambda values: np.nan_to_num(values, nan=1).astype(np.int64))
    bits = fits_flags.named_bad_bits(hdu.header, primary_header)
    if bits is None:
        of_sources = fits_flags.bits_of_sources(whole_numbers, picture.values)
        if not of_sources:
            return flags
        picture.notes.append(f"the flags {of_sources} of its {name_of(hdu)} mark its sources, and so are not bad")
        bits = ~of_sources
    return Converted(whole_numbers, np.dtype(np.int64), lambda values: values & bits)


def _role(hdu: Hdu) -> str | None:
    """Tell an image's role from its UTYPE, or else from its name and EXTTYPE. A science image has none."""
    if role := _ROLES_BY_UTYPE.get(hdu.header.get("UTYPE")):
        return role
    return _role_named(f"{hdu.name} {hdu.header.get('EXTTYPE', '')}")


@lru_cache(maxsize=256)
def _role_named(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if has_word(name, words)), None)


def _is_bad(values: np.ndarray, role: str) -> np.ndarray:
    """Flag the pixels that have any flag set, or whose weight or noise is not a positive, finite number."""
    if role == "flags":
        return values != 0
    return ~(values > 0) | np.isinf(values)


def _sample(values: Values) -> np.ndarray:
    """Read a few rows, spread over the image."""
    outer_shape = values.shape[:-1]
    last_row = np.prod(outer_shape, dtype=int) - 1
    rows = []
    for number in np.unique(np.linspace(0, last_row, _SCREENING.sampled_rows).astype(int)):
        place = map(int, np.unravel_index(number, outer_shape))
        rows.append(values[(*place, slice(None))])
    return np.array(rows)


def _deviations(values: Values, power: float) -> Windowed:
    """Turn an image of the noise into standard deviations, which are NaN where it is not positive."""

    def read(window: Window) -> np.ndarray:
        noise = np.asarray(values[window], float)
        return np.where(noise > 0, noise, np.nan) ** power

    return Windowed(values.shape, np.dtype(float), read)
