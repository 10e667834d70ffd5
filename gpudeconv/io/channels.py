"""What a microscope's file says of each channel's optics."""

import re
from typing import Any, NamedTuple

MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning_disk": "SpinningDiskConfocal",
    "light_sheet": "SPIM",
    "sted": "STED",
    "two_photon": "MultiPhotonMicroscopy",
}
"""The kinds of microscope that have a model, with OME's names."""
TRANSMITTED = "transmitted"
"""The kind of a channel that records light through the specimen. That image is no convolution of the specimen."""

# OME's and Zeiss's words for the modes and the methods of contrast that use transmitted light.
_TRANSMITTED_METHODS = {
    "brightfield",
    "darkfield",
    "dic",
    "hoffmanmodulation",
    "obliqueillumination",
    "phase",
    "polarizedlight",
}
# A name for transmitted light has one of the first words, and none but those and the second. Digits do not count. So
# "T PMT-T2" and "Phase contrast" are such names, and "TD Tomato", "S phase" and "trans-Golgi" are not.
_TRANSMITTED_WORDS = re.compile(
    r"\b(bf|bright( ?field)?|dark ?field|dia|dic( ?[ni]+)?|dodt|esid|chd|oblique|phase( ?contrast)?|ph[cl]?|pol"
    r"|t ?pmt|td|tld?|trans|transmi(tted|ssion)( ?light)?)\b"
)
_LOOK_ALIKE_DYES = re.compile(r"\b(pH|PH3|DiA|Pol ?[123])\b")  # acidity, phospho-histone, a lipid dye, a polymerase
_NEUTRAL_WORDS = re.compile(r"t|x|ch|channel|pmt|detector|camera|led|lamp|light|contrast|image")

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
_NOT_WATER = re.compile(r"\bw(/(?=[a-z ])|\.? ?d\b)")  # "with", "without" and "working distance"
_HIGHEST_NA_IN_AIR = 0.95
_AIRY_DIAMETER = 1.22e-3  # the Airy disc is 1.22 λ / NA across; this gives micrometres from λ in nanometres


class Channel(NamedTuple):
    """The name and the optics of one channel. What the file does not state is None."""

    name: str | None = None
    kind: str | None = None  # one of `MODES`, `TRANSMITTED`, or the file's own word for another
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
    def is_transmitted(self) -> bool:
        """Whether it records transmitted light. Scanners call every detector confocal, so its name counts too."""
        return self.kind == TRANSMITTED or _names_transmitted_light(self.name or "")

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


def kind_of(mode: str | None, illumination: str | None = None, contrast: str | None = None) -> str | None:
    """A channel's kind, from OME's words for its mode, illumination and contrast. Another mode stays as it is."""
    methods = {(word or "").lower() for word in (mode, contrast)}
    is_lit_from_above = illumination == "Epifluorescence"  # its contrast may be of a prism that was left in
    if illumination == "Transmitted" or (methods & _TRANSMITTED_METHODS and not is_lit_from_above):
        return TRANSMITTED
    if contrast == "MultiPhotonFluorescence":
        return "two_photon"
    return next((kind for kind, name in MODES.items() if name == mode), mode or None)


def _names_transmitted_light(name: str) -> bool:
    if _LOOK_ALIKE_DYES.search(name):
        return False
    words = " ".join(re.findall(r"[^\W\d_]+", name.lower()))
    others, found = _TRANSMITTED_WORDS.subn("", words)
    return found > 0 and all(map(_NEUTRAL_WORDS.fullmatch, others.split()))


def index_of(immersion: str | None) -> float | None:
    """Return the refractive index of the first immersion that a text names."""
    text = (immersion or "").lower().replace("glycerol", "glyc").replace("silicone", "sil")
    text = _NOT_WATER.sub(" ", text)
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
