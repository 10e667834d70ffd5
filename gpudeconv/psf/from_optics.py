"""Each channel's PSF, from what a microscope's file states and what its user adds."""

from typing import Any, NamedTuple

from ..errors import UsageError, require_choice
from ..io.channels import MODES
from ..io.picture import FileError, Picture
from ..io.units import in_micrometres
from .finding import Finding
from .microscopes import arguments_of
from .modelling import Fitted, Given, Model, finding_of, stack_of
from .models import positive, shape_of

_SQUARE_WITHIN = 0.02  # the share by which a pixel's sides may differ; set by hand

_LEAST_TWO_PHOTON_RATIO = 1.1  # of the laser's wavelength to the emission's; one photon always gives under 1

_WITH_PINHOLE = ("confocal", "spinning_disk", "sted")
_MAY_DIFFER_BY_CHANNEL = (
    "wavelength",
    "excitation",
    "pinhole",
    "na",
    "refractive_index",
    "saturation",
    "depletion",
    "axial_share",
)
_MAY_BE_ZERO = ("depth", "saturation", "axial_share")
_RECORDED_ONLY_IF_STATED = ("saturation", "depletion", "axial_share", "size")  # records of earlier releases lack them

# What a model cannot do without, and how the user can give each.
_HINTS = {
    "kind": f"kind={'|'.join(MODES)}",
    "wavelength": "wavelength=NM, the emitted light's",
    "na": "na=N",
    "pinhole": "pinhole=AIRY_UNITS",
    "pixel_size": "pixel_size=NM",
    "z_step": "z_step=NM",
}

_Description = dict[str, Any]  # one channel's fields of `Channel` and of `Optics`, by name


class Optics(NamedTuple):
    """What the user states of a microscope, which overrides the file. Lengths are in nanometres.

    A field holds whatever was typed. Once `checked`, `kind` is one of `MODES` and each other is a number, or None where
    it was not stated. Those that `_MAY_DIFFER_BY_CHANNEL` may also be a tuple, with a number for each channel, and
    `size` may have one for each axis.
    """

    wavelength: Any = None
    excitation: Any = None
    pinhole: Any = None  # in Airy units
    na: Any = None
    refractive_index: Any = None
    kind: Any = None
    pixel_size: Any = None
    z_step: Any = None
    sample_index: Any = None
    depth: Any = None
    thickness: Any = None
    saturation: Any = None
    depletion: Any = None
    axial_share: Any = None
    size: Any = None

    def checked(self) -> "Optics":
        """Itself, if the kind is known and every number is positive, or is 0 where that has a meaning."""
        for name, value in self._stated().items():
            if name == "kind":
                require_choice("kind of microscope", value, MODES)
            elif name == "size":
                shape_of(value, [0.0] * 3)
            else:
                is_by_channel = name in _MAY_DIFFER_BY_CHANNEL and isinstance(value, tuple)
                for number in value if is_by_channel else [value]:
                    if number != 0 or name not in _MAY_BE_ZERO:
                        positive(name, number)
        return self

    @property
    def recorded(self) -> dict[str, Any]:
        """For the record of a run."""
        fields = self._asdict().items()
        return {name: value for name, value in fields if value is not None or name not in _RECORDED_ONLY_IF_STATED}

    def has_z_step(self, picture: Picture) -> bool:
        """Whether the user or the file states one, so that the picture's planes are slices in depth."""
        return bool(self.z_step or _step_in_nanometres(picture, "Z"))

    def psfs_for(self, picture: Picture) -> Finding:
        """Model each of a picture's channels that is restored. `FileError` says what is missing or impossible."""
        stack = stack_of(picture)
        sampling = self._sampling(picture, stack[0])
        descriptions = {number: sampling | self._channel(picture, number) for number in picture.restored_channels}
        missing = [name for name in _HINTS if any(_lacks(description, name) for description in descriptions.values())]
        if missing:
            hints = "; ".join(_HINTS[name] for name in missing)
            raise FileError(f"its optics are not all stated, or have no model. After --psf optics: add {hints}")

        by_channel: dict[int | None, Fitted] = {}
        try:
            for number, description in descriptions.items():
                model = Model.of(description["kind"], _arguments(description))
                by_channel[number] = model.in_depth(stack) if stack[0] > 1 else model.in_focus(stack[1:])
        except UsageError as error:
            raise FileError(f"its optics give no PSF: {error}") from None
        return finding_of([fitted.psf for fitted in by_channel.values()], by_channel, picture)

    def _stated(self) -> _Description:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def _sampling(self, picture: Picture, planes: int) -> _Description:
        """The pixel's size and the step in depth that the file states. A single plane can take any step."""
        width = _step_in_nanometres(picture, "X")
        height = _step_in_nanometres(picture, "Y")
        if self.pixel_size is None and width and height and abs(width / height - 1) > _SQUARE_WITHIN:
            raise FileError(f"its pixels are not square, at {height:.3g} by {width:.3g} nm, so no model fits them")
        return {"pixel_size": width or height, "z_step": _step_in_nanometres(picture, "Z") if planes > 1 else 1.0}

    def _channel(self, picture: Picture, number: int) -> _Description:
        """What the user states of a channel, and otherwise what the file does."""
        stated = self._stated()
        for name, value in stated.items():
            if name in _MAY_DIFFER_BY_CHANNEL and isinstance(value, tuple):
                stated[name] = _value_for(picture, number, name, value)
        channel = picture.channel(number)
        if stated.setdefault("kind", _kind_of(channel._asdict() | stated)) != "two_photon":
            return channel._asdict() | stated
        # Files also state the pinhole that such a detector bypasses, and the dye's excitation by one photon.
        if channel.excitation and channel.excitation < (stated.get("wavelength") or channel.wavelength or 0):
            channel = channel._replace(excitation=None)
        description = channel._replace(pinhole=None)._asdict() | stated
        return description | {"wavelength": description["wavelength"] or description["excitation"]}


Modeller = Optics | Given
"""What gives each picture PSFs of its own."""


def _value_for(picture: Picture, number: int, name: str, values: tuple[float, ...]) -> float:
    """A channel's value, from one for each channel or one for each that is restored."""
    if len(values) == picture.channel_count:
        return values[number]
    if len(values) == len(picture.restored_channels):
        return values[picture.restored_channels.index(number)]
    raise FileError(f"it has {picture.channel_count} channels, but {name} has {len(values)} values")


def _kind_of(description: _Description) -> str | None:
    """Many files call any scanner confocal. A laser that is redder than the emitted light shows two photons."""
    excitation = description["excitation"]
    wavelength = description["wavelength"]
    takes_two = excitation and wavelength and excitation > _LEAST_TWO_PHOTON_RATIO * wavelength
    return "two_photon" if takes_two and description["kind"] == "confocal" else description["kind"]


def _step_in_nanometres(picture: Picture, axis: str) -> float | None:
    """The spacing along an axis, if the file gives it as a length."""
    micrometres = in_micrometres(*picture.spacing[axis]) if axis in picture.spacing else None
    return None if micrometres is None else 1e3 * micrometres


def _lacks(description: _Description, name: str) -> bool:
    """Whether a channel's model needs that field, and cannot have it."""
    if name == "kind":
        return description["kind"] not in MODES
    if name == "pinhole" and description["kind"] not in _WITH_PINHOLE:
        return False
    return description[name] is None


def _arguments(description: _Description) -> dict[str, Any]:
    """What is known of the arguments that a channel's model takes."""
    names = [*arguments_of(description["kind"]), "size"]
    return {name: description[name] for name in names if description.get(name) is not None}
