"""The default: choose the prior that suits the scene."""

from dataclasses import dataclass

from ..observation.light import STARRY
from ..observation.survey import Calibration, Survey
from .base import Method, option
from .natural import Natural
from .specimens import KINDS, Specimen
from .stars import Stars


@dataclass(frozen=True)
class Auto(Natural):
    takes_gain = True
    scene: str | None = option(
        None, str, "the kind of scene, if not to be recognised", choices=("natural", "stars", *KINDS)
    )

    @property
    def joins_colours(self) -> bool:
        return self.scene in (None, "natural")

    def copies(self, rank: int) -> float:
        return 18 if self.scene == "natural" else 34

    def suited_to(self, survey: Survey | Calibration, rank: int) -> Method:
        """A stack with photon noise is fluorescence. A plane with it may be any photograph, unless a gain is given."""
        scene = self.scene or survey.choices.get("scene")
        fluorescent = rank == 3 and scene is None and survey.light.evident
        if scene == "stars" or (scene is None and not fluorescent and survey.peakedness > STARRY):
            return Stars(self.strength, self.nonnegative)
        if scene in KINDS or fluorescent or (scene is None and survey.counts_photons):
            return Specimen(scene, self.strength)
        return Natural(self.strength, self.nonnegative)
