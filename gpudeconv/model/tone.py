"""Tone curves: how a camera's values encode light."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToDevice
from ..backends.terms import PowerCurve, spread

_POWER_KNEE = 1e-4  # of white: a pure power is linear below this, or its slope would have no bound at black
_OVERSHOOT = 2  # times white: how far floats may reach and still be taken for that range; set by hand


class _Curve(NamedTuple):
    """The shape of one `Tone`. By default it is linear."""

    exponent: float = 1.0
    offset: float = 0.0
    knee: float = _POWER_KNEE


_LINEAR = _Curve()
_SRGB = _Curve(exponent=2.4, offset=0.055, knee=0.04045)  # IEC 61966-2-1


def white_of(gamma: float | str, peaks: np.ndarray, stated: float | None) -> np.ndarray:
    """The value of white in planes with these highest values.

    Unless it is `stated`, they are taken to run to 1, 255 or 65535. To a pure power white matters little, so there it
    is no higher than the peak.
    """
    white = stated or np.select([peaks <= _OVERSHOOT, peaks <= _OVERSHOOT * 255], [1.0, 255.0], 65535.0)
    if gamma == "srgb":
        return white + np.zeros(len(peaks))
    return np.where(peaks > 0, np.minimum(white, peaks), white)


class Tone(NamedTuple):
    """A tone curve for each plane. Its arrays are all on the host or all on the device, and `xp` is their library.

    With u = value / white, the light is white ((u + offset) / (1 + offset))^exponent. Where u is below the knee, the
    light is proportional to it.
    """

    exponent: Array
    offset: Array
    knee: Array
    white: Array

    @classmethod
    def of(cls, gamma: float | str, chosen: np.ndarray, white: np.ndarray) -> "Tone":
        """The curve that `gamma` names ("srgb" or an exponent) for the `chosen` planes, and none for the others."""
        curve = _SRGB if gamma == "srgb" else _Curve(exponent=float(gamma))
        exponent, offset, knee = np.where(chosen[:, None], curve, _LINEAR).T
        return cls(exponent, offset, knee, white)

    @classmethod
    def linear(cls, planes: int) -> "Tone":
        """No curve, for so many planes."""
        exponent, offset, knee = np.array(_LINEAR)[:, None].repeat(planes, 1)
        return cls(exponent, offset, knee, np.ones(planes))

    @property
    def is_curved(self) -> np.ndarray:
        """Which planes have a curve."""
        return self.exponent != 1

    @property
    def sent(self) -> "Tone | None":
        """The curves as an argument for a replay, which gets them on the device; None if no plane has one."""
        return Tone(*map(ToDevice, self)) if self.is_curved.any() else None

    def described(self) -> list[float | str]:
        """Each plane's curve as a `gamma`. The arrays must be on the host."""
        return ["srgb" if offset else float(exponent) for exponent, offset in zip(self.exponent, self.offset)]

    def decoding(self, xp: Any) -> PowerCurve:
        """The curve from values to light. It leaves a linear plane exactly as it is."""
        return PowerCurve(
            knee=xp.where(self.is_curved, self.knee * self.white, np.inf),
            toe=self._toe_slope(),
            scale=1 / (self.white * (1 + self.offset)),
            shift=self.offset / (1 + self.offset),
            exponent=self.exponent,
            factor=self.white,
            offset=0 * self.white,
        )

    def encoding(self, xp: Any) -> PowerCurve:
        """The inverse of `decoding`."""
        toe = self._toe_slope()
        return PowerCurve(
            knee=xp.where(self.is_curved, self.knee * toe * self.white, np.inf),
            toe=1 / toe,
            scale=1 / self.white,
            shift=0 * self.white,
            exponent=1 / self.exponent,
            factor=self.white * (1 + self.offset),
            offset=-self.white * self.offset,
        )

    def light(self, xp: Any, values: Array) -> Any:
        """The light that values encode."""
        return self.decoding(xp).of(xp, values)

    def encoded(self, xp: Any, light: Array) -> Any:
        """The values that encode some light."""
        return self.encoding(xp).of(xp, light)

    def slope(self, xp: Any, values: Array) -> Any:
        """The derivative of the light by the value. Below the knee it is held at the power's slope there."""
        exponent, offset, knee, white = self._spread_over(values)
        base = (xp.maximum(values / white, knee) + offset) / (1 + offset)
        return xp.exp(xp.log(base) * (exponent - 1)) * (exponent / (1 + offset))

    def _spread_over(self, planes: Array) -> "Tone":
        """The same curves, shaped to broadcast over the planes' pixels."""
        return Tone(*(spread(parameter, planes) for parameter in self))

    def _toe_slope(self) -> Array:
        """The light over the value below the knee."""
        light_at_knee = ((self.knee + self.offset) / (1 + self.offset)) ** self.exponent
        return light_at_knee / self.knee
