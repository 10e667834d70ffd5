"""The default: the natural prior, and then a pass for compact light wherever a plane holds any."""

from dataclasses import dataclass, replace

import numpy as np

from ...estimation.calibration import Calibration, Request
from ...estimation.scene import SCENES
from ..base import Method, option
from .compact import CompactLight
from .natural import Natural


@dataclass(frozen=True)
class Auto(Natural):
    takes_gain = True
    scene: str | None = option(None, str, "the kind of scene to lean towards, if not to be recognised", choices=SCENES)

    @property
    def joins_colours(self) -> bool:
        return self.scene in (None, "natural")

    @property
    def sequel(self) -> Method:
        return CompactLight(self.scene, self.strength)

    def copies(self, rank: int) -> float:
        return 18 if self.scene == "natural" else 44

    def request(self, stated: Request) -> Request:
        return stated._replace(recognise=self.scene != "natural", scene=self.scene)

    def suited_to(self, calibration: Calibration) -> list[Method]:
        """Colour differences may well be negative."""
        own = Natural(self.strength, self.nonnegative)
        if not self.nonnegative:
            return [own] * len(calibration.joined)
        leading = calibration.leaders == np.arange(len(calibration.joined))
        return [own if leads else replace(own, nonnegative=False) for leads in leading]
