"""Each channel's PSF, from what a microscope's file states and what its user adds."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Shape
from ..errors import UsageError, require_choice
from ..io.channels import MODES, Channel
from ..io.picture import FileError, Picture
from ..io.units import in_micrometres
from . import microscopes
from .finding import Finding
from .models import positive

# The most for a PSF that does not fade with depth. Set by hand.
_MOST_PLANES = 127
_MOST_SIDE = 191  # pixels

_SQUARE_WITHIN = 0.02  # the share by which a pixel's sides may differ; set by hand

# The arguments that every model takes, and those that each kind of microscope adds.
_COMMON_ARGUMENTS = ("na", "wavelength", "pixel_size", "z_step", "refractive_index", "sample_index", "depth")
_FURTHER_ARGUMENTS = {
    "widefield": (),
    "confocal": ("pinhole", "excitation"),
    "spinning_disk": ("pinhole", "excitation"),
    "light_sheet": ("thickness",),
}
_WITH_PINHOLE = ("confocal", "spinning_disk")
_WITHOUT_FADING = ("widefield", "spinning_disk")  # their haze fills any stack, so the image sets their size
_MAY_DIFFER_BY_CHANNEL = ("wavelength", "excitation", "pinhole", "na", "refractive_index")

# What a model cannot do without, and how the user can give each.
_HINTS = {
    "kind": f"kind={'|'.join(MODES)}",
    "wavelength": "wavelength=NM, the emitted light's",
    "na": "na=N",
    "refractive_index": "refractive_index=N, the immersion's",
    "pinhole": "pinhole=AIRY_UNITS",
    "pixel_size": "pixel_size=NM",
    "z_step": "z_step=NM",
}

_Description = dict[str, Any]  # one channel's fields of `Channel` and of `Optics`, by name


class Optics(NamedTuple):
    """What the user states of a microscope, which overrides the file. Lengths are in nanometres.

    A field holds whatever was typed. Once `checked`, `kind` is one of `MODES` and each other is a number, or None where
    it was not stated. The first five may also be a tuple, with a number for each channel.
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

    def checked(self) -> "Optics":
        """Itself, if the kind is known and every number is positive. A depth may be 0."""
        for name, value in self._stated().items():
            if name == "kind":
                require_choice("kind of microscope", value, MODES)
            elif name in _MAY_DIFFER_BY_CHANNEL and isinstance(value, tuple):
                for number in value:
                    positive(name, number)
            elif name != "depth" or value != 0:
                positive(name, value)
        return self

    def psfs_for(self, picture: Picture) -> Finding:
        """Model each of a picture's channels. `FileError` says what is missing or impossible."""
        sizes = dict(zip(picture.axes, picture.values.shape))
        planes = sizes.get("Z", 1)
        count = sizes.get("C", 1)
        sampling = self._sampling(picture, planes)
        channels = picture.channels if len(picture.channels) == count else [Channel()] * count
        descriptions = [
            sampling | channel._asdict() | self._for_channel(number, count) for number, channel in enumerate(channels)
        ]
        missing = [name for name in _HINTS if any(_lacks(description, name) for description in descriptions)]
        if missing:
            hints = "; ".join(_HINTS[name] for name in missing)
            raise FileError(f"its optics are not all stated, or have no model. After --psf optics: add {hints}")

        # With twice its sides, a PSF reaches from any pixel of the image to any other.
        shape = (min(2 * planes - 1, _MOST_PLANES), *(min(2 * sizes[axis] - 1, _MOST_SIDE) for axis in "YX"))
        psfs = []
        summaries = []
        for number, description in enumerate(descriptions):
            psfs.append(_model(description["kind"], shape, tuple(_arguments(description).items())))
            name = description["name"] or f"channel {number}"
            summaries.append(f"{name}: {_summary(description, planes)}")
        return Finding(tuple(psfs), "optics", None, f"the PSF is the model of {'; '.join(summaries)}")

    def _stated(self) -> _Description:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def _sampling(self, picture: Picture, planes: int) -> _Description:
        """The pixel's size and the step in depth that the file states. A single plane can take any step."""
        width = _step_in_nanometres(picture, "X")
        height = _step_in_nanometres(picture, "Y")
        if self.pixel_size is None and width and height and abs(width / height - 1) > _SQUARE_WITHIN:
            raise FileError(f"its pixels are not square, at {height:.3g} by {width:.3g} nm, so no model fits them")
        return {"pixel_size": width or height, "z_step": _step_in_nanometres(picture, "Z") if planes > 1 else 1.0}

    def _for_channel(self, number: int, count: int) -> _Description:
        """What is stated for one of `count` channels."""
        stated = self._stated()
        for name, value in stated.items():
            if isinstance(value, tuple):
                if len(value) != count:
                    raise FileError(f"it has {count} channels, but {name} has {len(value)} values")
                stated[name] = value[number]
        return stated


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


def _arguments(description: _Description) -> dict[str, float]:
    """What is known of the arguments that a channel's model takes."""
    names = _COMMON_ARGUMENTS + _FURTHER_ARGUMENTS[description["kind"]]
    return {name: description[name] for name in names if description.get(name) is not None}


@lru_cache(maxsize=8)
def _model(kind: str, shape: Shape, arguments: tuple[tuple[str, float], ...]) -> np.ndarray:
    """The PSF of a kind of microscope, in the given shape unless it fades. A single plane gets its plane of focus."""
    is_plane = shape[0] == 1
    size = shape if kind in _WITHOUT_FADING or is_plane else None
    try:
        psf = getattr(microscopes, kind)(size=size, **dict(arguments))
    except UsageError as error:
        raise FileError(f"its optics give no PSF: {error}") from None
    return psf[0] if is_plane else psf


def _summary(description: _Description, planes: int) -> str:
    """A channel's model and its arguments, in words."""
    arguments = _arguments(description)
    if planes == 1:
        del arguments["z_step"]
    return ", ".join([description["kind"], *(f"{name}={value:.4g}" for name, value in arguments.items())])
