"""Each channel's PSF, from what a microscope's file states and what its user adds."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..errors import UsageError, require_choice
from ..io.channels import MODES, Channel
from ..io.picture import FileError, Picture
from ..io.units import in_micrometres
from . import microscopes
from .finding import Finding
from .models import per_axis

_DEEPEST, _WIDEST = 127, 191  # of a PSF that does not fade with depth
_HINTS = {
    "kind": f"kind={'|'.join(MODES)}",
    "wavelength": "wavelength=NM, the emitted light's",
    "na": "na=N",
    "refractive_index": "refractive_index=N, the immersion's",
    "pinhole": "pinhole=AIRY_UNITS",
    "pixel_size": "pixel_size=NM",
    "z_step": "z_step=NM",
}


class Optics(NamedTuple):
    """What overrides the file. Lengths are in nanometres, and the first five may differ from channel to channel."""

    wavelength: Any = None
    excitation: Any = None
    pinhole: Any = None
    na: Any = None
    refractive_index: Any = None
    kind: Any = None
    pixel_size: Any = None
    z_step: Any = None
    sample_index: Any = None
    depth: Any = None
    thickness: Any = None

    def checked(self) -> "Optics":
        for name, value in self._asdict().items():
            if name == "kind" and value is not None:
                require_choice("kind of microscope", value, MODES)
            elif value is not None and (name, value) != ("depth", 0):
                for own in value if isinstance(value, tuple) and name in self._fields[:5] else [value]:
                    per_axis(name, own, 1)
        return self

    def psfs_for(self, picture: Picture) -> Finding:
        sizes = dict(zip(picture.axes, picture.values.shape))
        count, planes = sizes.get("C", 1), sizes.get("Z", 1)
        steps = {axis: (size := in_micrometres(*own)) and 1e3 * size for axis, own in picture.spacing.items()}
        x, y = steps.get("X"), steps.get("Y")
        if self.pixel_size is None and x and y and abs(x / y - 1) > 0.02:
            raise FileError(f"its pixels are not square, at {y:.3g} by {x:.3g} nm, so no model fits them")
        shared = {"pixel_size": x or y, "z_step": steps.get("Z") if planes > 1 else 1.0}
        shape = min(2 * planes - 1, _DEEPEST), *(min(2 * sizes[axis] - 1, _WIDEST) for axis in "YX")
        channels = picture.channels if len(picture.channels) == count else [Channel()] * count
        each = [shared | own._asdict() | self._for_channel(number, count) for number, own in enumerate(channels)]
        missing = [name for name in _HINTS if any(_lacks(own, name) for own in each)]
        if missing:
            given = "; ".join(_HINTS[name] for name in missing)
            raise FileError(f"its optics are not all stated, or have no model. After --psf optics: add {given}")
        psfs = [_model(own["kind"], shape, tuple(_arguments(own).items())) for own in each]
        told = (f"{own['name'] or f'channel {number}'}: {_described(own, planes)}" for number, own in enumerate(each))
        return Finding(tuple(psfs), "optics", None, f"the PSF is the model of {'; '.join(told)}")

    def _for_channel(self, number: int, count: int) -> dict[str, Any]:
        stated = {name: value for name, value in self._asdict().items() if value is not None}
        for name, value in stated.items():
            if isinstance(value, tuple) and len(value) != count:
                raise FileError(f"it has {count} channels, but {name} has {len(value)} values")
        return {name: value[number] if isinstance(value, tuple) else value for name, value in stated.items()}


def _lacks(own: dict[str, Any], name: str) -> bool:
    if name == "kind":
        return own["kind"] not in MODES
    return own[name] is None and (name != "pinhole" or own["kind"] in ("confocal", "spinning_disk"))


def _arguments(own: dict[str, Any]) -> dict[str, Any]:
    names = ["na", "wavelength", "pixel_size", "z_step", "refractive_index", "sample_index", "depth"]
    names += {"widefield": [], "light_sheet": ["thickness"]}.get(own["kind"], ["pinhole", "excitation"])
    return {name: own[name] for name in names if own.get(name) is not None}


@lru_cache(maxsize=8)
def _model(kind: str, shape: tuple[int, ...], arguments: tuple[tuple[str, float], ...]) -> np.ndarray:
    """A single plane gets the PSF's plane of focus."""
    try:
        size = shape if kind in ("widefield", "spinning_disk") or shape[0] == 1 else None
        psf = getattr(microscopes, kind)(size=size, **dict(arguments))
    except UsageError as error:
        raise FileError(f"its optics give no PSF: {error}") from None
    return psf[0] if shape[0] == 1 else psf


def _described(own: dict[str, Any], planes: int) -> str:
    numbers = {name: value for name, value in _arguments(own).items() if name != "z_step" or planes > 1}
    return ", ".join([own["kind"], *(f"{name}={value:.4g}" for name, value in numbers.items())])
