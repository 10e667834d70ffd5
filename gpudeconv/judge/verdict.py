"""What the judge says of a restoration: how much of it to take in each cell, and how much error that leaves."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.protocol import Backend
from .evidence import Exhibit, evidence_of
from .network import outputs_for

_SHARE_OVERSHOOT = 0.04  # of a sigmoid at each end, so that a share can be exactly 0 or 1
_LARGEST_LOG = 12  # keeps the exponentials finite


class Verdict(NamedTuple):
    """Each field has a value for each cell of each plane. The errors are expected mean squares."""

    share: Any  # of the restoration's change that is best taken, from 0 to 1
    before: Any  # the image's error
    after: Any  # that which is left under the share
    if_whole: Any  # that of the restoration itself

    @classmethod
    def of(cls, xp: Any, outputs: Array, squared_contrast: Array, squared_change: Array) -> "Verdict":
        """Read the network's outputs. The best share is a projection, so the errors differ by Pythagoras's theorem."""
        odds, left, removed, overshot = (
            xp.exp(xp.clip(outputs[..., k], -_LARGEST_LOG, _LARGEST_LOG)) for k in range(4)
        )
        share = xp.clip((1 + 2 * _SHARE_OVERSHOOT) * odds / (1 + odds) - _SHARE_OVERSHOOT, 0, 1)
        after = left * squared_contrast
        return cls(
            share=share,
            before=after + removed * share**2 * squared_change,
            after=after,
            if_whole=after + overshot * (1 - share) ** 2 * squared_change,
        )

    def on_host(self, backend: Backend) -> "Verdict":
        return Verdict(*backend.read(*self))

    @property
    def gain(self) -> float:
        """The dB that are gained over all the planes, if each cell takes its share. It must be on the host."""
        return _in_decibels(self.before.sum() / self.after.sum())

    @property
    def gain_if_whole(self) -> float:
        """Likewise, if the restoration is taken as it is."""
        return _in_decibels(self.before.sum() / self.if_whole.sum())


def verdict_on(backend: Backend, exhibit: Exhibit) -> Verdict:
    """Judge a restoration. The errors are in variances of each plane's noise."""
    evidence = evidence_of(backend, exhibit)
    return backend.replay(_verdict, backend, evidence.features, evidence.squared_contrast, evidence.squared_change)


def _verdict(backend: Backend, features: Array, squared_contrast: Array, squared_change: Array) -> Verdict:
    return Verdict.of(backend.xp, outputs_for(backend, features), squared_contrast, squared_change)


def _in_decibels(ratio: float) -> float:
    return float(10 * np.log10(ratio))
