"""The default: the natural prior, and then a pass for compact light wherever a plane holds any."""

from dataclasses import dataclass

import numpy as np

from ...arrays.types import Shape
from ...estimation.calibration import Calibration, Request
from ...estimation.scene import SCENES
from ...model.grid import Axis
from ..base import Method, option
from ..problem import Problem, Solution
from ..progress import Progress
from .compact import CompactLight
from .natural import Natural


@dataclass(frozen=True)
class Deferred(Method):
    """The first pass of a wholly compact stack, whose sequel runs the natural prior itself, from a better start."""

    name = "auto"
    fills_borders = False

    def grid_axes(self, shape: Shape, psf_shape: Shape, boundary: str) -> tuple[Axis, ...]:
        return tuple(Axis(n, n) for n in shape)

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        return Solution(problem.observed)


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

    def suited_to(self, calibration: Calibration, rank: int) -> list[Method]:
        """Colour differences may well be negative."""
        signed = [Natural(self.strength, False), Natural(self.strength, self.nonnegative)]
        leading = calibration.leaders == np.arange(len(calibration.joined))
        deferred = (calibration.compactness == 1) & ~calibration.joined & (rank == 3)
        return [Deferred() if later else signed[leads] for later, leads in zip(deferred.tolist(), leading.tolist())]
