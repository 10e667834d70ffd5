"""Tone curves: how a camera's values encode light."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToDevice
from ..backends.terms import spread

_SRGB = 2.4, 0.055, 0.04045  # IEC 61966-2-1
_POWER_KNEE = 1e-4  # a pure power's slope would have no bound at black


def white_of(gamma: float | str, peaks: np.ndarray, stated: float | None) -> np.ndarray:
    """Floats are taken to run to 1, 255 or 65535, with room for overshoot. To a pure power, white matters little."""
    white = stated or np.select([peaks <= 2, peaks <= 510], [1.0, 255.0], 65535.0)
    return white + np.zeros(len(peaks)) if gamma == "srgb" else np.where(peaks > 0, np.minimum(white, peaks), white)


class Tone(NamedTuple):
    """For each plane. With u = value / white, the light is white ((u + offset) / (1 + offset))^exponent, and below the
    knee it is proportional to u."""

    exponent: Array
    offset: Array
    knee: Array
    white: Array

    @classmethod
    def of(cls, gamma: float | str, chosen: np.ndarray, white: np.ndarray) -> "Tone":
        """The curve that `gamma` names where it is `chosen`, and elsewhere none."""
        curve = _SRGB if gamma == "srgb" else (gamma, 0.0, _POWER_KNEE)
        exponent, offset, knee = np.where(chosen[:, None], curve, (1.0, 0.0, _POWER_KNEE)).T
        return cls(exponent, offset, knee, white)

    @classmethod
    def linear(cls, planes: int) -> "Tone":
        return cls(*np.array([[1.0], [0.0], [_POWER_KNEE], [1.0]]).repeat(planes, 1))

    @property
    def is_curved(self) -> np.ndarray:
        return self.exponent != 1

    @property
    def sent(self) -> Any:
        """As an argument for a replay: the curve on the device, or None if no plane has one."""
        return Tone(*map(ToDevice, self)) if self.is_curved.any() else None

    def described(self) -> list[float | str]:
        return ["srgb" if offset else exponent for exponent, offset in zip(self.exponent.tolist(), self.offset)]

    def light(self, xp: Any, values: Array) -> Array:
        exponent, offset, knee, white = (spread(own, values) for own in self)
        base = xp.maximum(values, knee * white) * (1 / (white * (1 + offset))) + offset / (1 + offset)
        return xp.where(values > knee * white, xp.exp(xp.log(base) * exponent) * white, values * self._toe(values))

    def encoded(self, xp: Any, light: Array) -> Array:
        (exponent, offset, knee, white), toe = (spread(own, light) for own in self), self._toe(light)
        base = xp.exp(xp.log(xp.maximum(light * (1 / white), knee * toe)) * (1 / exponent))
        return xp.where(light > knee * toe * white, base * (white * (1 + offset)) - white * offset, light * (1 / toe))

    def slope(self, xp: Any, values: Array) -> Array:
        """Of the light against the value."""
        exponent, offset, knee, white = (spread(own, values) for own in self)
        base = (xp.maximum(values / white, knee) + offset) / (1 + offset)
        return xp.exp(xp.log(base) * (exponent - 1)) * (exponent / (1 + offset))

    def where_curved(self, xp: Any, changed: Array, given: Array) -> Array:
        return xp.where(spread(self.exponent, given) != 1, changed, given)

    def _toe(self, like: Array) -> Array:
        return spread(((self.knee + self.offset) / (1 + self.offset)) ** self.exponent / self.knee, like)
