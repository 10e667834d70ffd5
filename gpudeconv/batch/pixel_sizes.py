"""The physical size of a picture's pixels, from wherever its file or the user states it."""

import struct
from math import hypot, isfinite
from typing import Any

from ..io.picture import Picture, Spacing
from ..io.units import in_micrometres

_ARCSECONDS_IN_A_DEGREE = 3600
_LONGITUDES = ("RA--", "GLON", "ELON", "HPLN")  # how the type of a FITS axis on the sky begins

# GeoTIFF's tags and keys
_PIXEL_SCALE = 33550
_GEO_KEYS = 34735
_LINEAR_UNIT = 3076
_METRE = 9001


def pixel_sizes(picture: Picture, optics: dict[str, Any]) -> Spacing:
    """The step along each of Z, Y and X for which it is known.

    `optics` has the arguments of a microscope that was modelled. Its `pixel_size` and `z_step` override the file's.
    """
    sizes = {letter: step for letter, step in picture.spacing.items() if letter in "ZYX" and step[1]}
    sizes = sizes or _on_the_sky(picture) or _on_the_map(picture)
    for letters, name in (("YX", "pixel_size"), ("Z", "z_step")):
        if optics.get(name):
            sizes |= dict.fromkeys(letters, (float(optics[name]), "nm"))
    return {letter: (step, unit) for letter, (step, unit) in sizes.items() if isfinite(step) and step > 0}


def step_ratio(sizes: Spacing, letter: str, other: str) -> float | None:
    """The step along one axis over that along another, if both are known."""
    if letter not in sizes or other not in sizes:
        return None
    step, other_step = (in_micrometres(*sizes[axis]) or sizes[axis][0] for axis in (letter, other))
    return step / other_step


def _on_the_sky(picture: Picture) -> Spacing:
    """From a FITS header's world coordinates."""
    if picture.format != "fits":
        return {}
    header = picture.native.hdus[picture.native.number].header
    if not str(header.get("CTYPE1")).startswith(_LONGITUDES) or header.get("CUNIT1", "deg").lower()[:3] != "deg":
        return {}

    def degrees(world: int, pixel: int) -> float:
        if "CD1_1" in header or "CD1_2" in header:
            return float(header.get(f"CD{world}_{pixel}", 0))
        return float(header.get(f"CDELT{world}", 0) * header.get(f"PC{world}_{pixel}", world == pixel))

    steps = {letter: hypot(degrees(1, pixel), degrees(2, pixel)) for letter, pixel in (("X", 1), ("Y", 2))}
    return {letter: (step * _ARCSECONDS_IN_A_DEGREE, "arcsec") for letter, step in steps.items()}


def _on_the_map(picture: Picture) -> Spacing:
    """From a GeoTIFF's tags, if it is projected in metres."""
    tags = {tag.code: tag.value for tag in picture.map_tags}
    if _PIXEL_SCALE not in tags or _GEO_KEYS not in tags:
        return {}
    keys = {key: value for key, _, _, value in struct.iter_unpack("<4H", tags[_GEO_KEYS])}
    if keys.get(_LINEAR_UNIT) != _METRE:
        return {}
    width, height = struct.unpack_from("<2d", tags[_PIXEL_SCALE])
    return {"X": (width, "m"), "Y": (height, "m")}
