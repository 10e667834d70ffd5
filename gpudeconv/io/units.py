"""Units of length and time, under OME's symbols."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .picture import Picture

_EVEN_STEPS = 0.1  # of their mean: how far steps in time may differ, and count as one; set by hand
MICROMETRES_PER_METRE = 1e6


class _Unit(NamedTuple):
    """A unit's size, and the names that files give it beside its symbol."""

    size: float  # in micrometres or seconds
    long_name: str  # as OME-Zarr writes it
    other_spellings: tuple[str, ...] = ()


# Some spellings look like the symbol, but are other Unicode characters. ImageJ writes such characters as escapes.
_UNITS = {
    "Å": _Unit(1e-4, "angstrom", ("\N{ANGSTROM SIGN}", "\\u00c5")),
    "nm": _Unit(1e-3, "nanometer"),
    "µm": _Unit(1.0, "micrometer", ("micron", "um", "μm", "\\u00b5m")),
    "mm": _Unit(1e3, "millimeter"),
    "cm": _Unit(1e4, "centimeter"),
    "in": _Unit(25400.0, "inch", ("inches",)),
    "m": _Unit(1e6, "meter"),
    "µs": _Unit(1e-6, "microsecond", ("us", "usec")),
    "ms": _Unit(1e-3, "millisecond", ("msec",)),
    "s": _Unit(1.0, "second", ("sec",)),
    "min": _Unit(60.0, "minute"),
    "h": _Unit(3600.0, "hour", ("hr",)),
}


def symbol_of(name: object) -> str:
    """Return the symbol of a unit, however a file spells it. It is empty for one that is not known, such as pixels."""
    text = str(name).strip().replace("metre", "meter")
    spellings = {text, text.lower()}
    if len(text) > 3:  # a shorter name, such as "ms", is no plural
        spellings.add(text.lower().removesuffix("s"))
    for symbol, unit in _UNITS.items():
        if spellings & {symbol, unit.long_name, *unit.other_spellings}:
            return symbol
    return ""


def long_name(symbol: str) -> str | None:
    """Return OME-Zarr's name of a unit, if it is known."""
    return _UNITS[symbol].long_name if symbol in _UNITS else None


def in_micrometres(size: float, symbol: str) -> float | None:
    """Convert a length to micrometres, if its unit is known."""
    return size * _UNITS[symbol].size if symbol in _UNITS else None


def add_time_step(picture: Picture, seconds: Sequence[float]) -> None:
    """Give a picture the mean step between its frames' times, unless it has one. A note says if they are uneven."""
    steps = np.diff(seconds)
    if "T" in picture.spacing or "T" not in picture.axes or not (steps.size and steps.mean() > 0):
        return
    picture.spacing["T"] = float(steps.mean()), "s"
    if np.ptp(steps) > _EVEN_STEPS * steps.mean():
        picture.notes.append(f"its frames are {steps.min():.3g} to {steps.max():.3g} s apart; only the mean is kept")
