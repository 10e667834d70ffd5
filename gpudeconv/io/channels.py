"""What a microscope's file says of each channel's optics."""

import re
from typing import Any, NamedTuple

MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning_disk": "SpinningDiskConfocal",
    "light_sheet": "SPIM",
}
"""The kinds of microscope that have a model, with OME's names."""

_AIR_INDEX = 1.0
# Refractive indices, by the word for the immersion in a file or in an objective's name.
_IMMERSIONS = {
    "oil": 1.515,
    "glyc": 1.46,
    "sil": 1.41,
    "water": 1.333,
    "w": 1.333,
    "wi": 1.333,
    "air": _AIR_INDEX,
    "dry": _AIR_INDEX,
}
_HIGHEST_NA_IN_AIR = 0.95
_AIRY_DIAMETER = 1.22e-3  # the Airy disc is 1.22 λ / NA across; this gives micrometres from λ in nanometres


class Channel(NamedTuple):
    """The name and the optics of one channel. What the file does not state is None."""

    name: str | None = None
    kind: str | None = None  # one of `MODES`, or the file's own word for another
    wavelength: float | None = None  # emitted, in nanometres
    excitation: float | None = None  # in nanometres
    na: float | None = None
    refractive_index: float | None = None  # of the immersion
    magnification: float | None = None
    pinhole: float | None = None  # its diameter, in Airy units

    def with_pinhole(self, micrometres: float | None) -> "Channel":
        """Set the pinhole from its real diameter, as if only the objective magnified it."""
        if micrometres and self.airy_unit:
            return self._replace(pinhole=micrometres / self.airy_unit)
        return self

    @property
    def airy_unit(self) -> float | None:
        """The diameter of the Airy disc at the pinhole, in micrometres."""
        if self.wavelength and self.na and self.magnification:
            return _AIRY_DIAMETER * self.wavelength / self.na * self.magnification
        return None


def positive(value: Any) -> float | None:
    """Read a positive, finite number, or else give None. Files write 0, -1 or nothing for what they do not know."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < float("inf") else None


def kind_of(mode: str | None) -> str | None:
    """Translate OME's name of a kind of microscope into its key in `MODES`. Any other name stays as it is."""
    return next((kind for kind, name in MODES.items() if name == mode), mode or None)


def index_of(immersion: str | None) -> float | None:
    """Return the refractive index of the first immersion that a text names."""
    text = (immersion or "").lower().replace("glycerol", "glyc").replace("silicone", "sil")
    return next((_IMMERSIONS[word] for word in re.findall(r"[a-z]+", text) if word in _IMMERSIONS), None)


def objective_named(name: str) -> Channel:
    """Read an objective's optics from its name, such as "Plan-Apochromat 63x/1.40 Oil".

    Makers name every immersion but air, so an objective that names none is taken to be dry if its NA allows that.
    """
    match = re.search(r"(?P<magnification>[\d.]+)\s*[xX]\s*/\s*(?P<na>[\d.]+)", name)
    magnification = positive(match["magnification"]) if match else None
    na = positive(match["na"]) if match else None
    index = index_of(name)
    if index is None and na and na <= _HIGHEST_NA_IN_AIR and "imm" not in name.lower():
        index = _AIR_INDEX
    return Channel(na=na, refractive_index=index, magnification=magnification)
