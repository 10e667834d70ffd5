"""The default: choose the prior that suits each plane's scene."""

from dataclasses import dataclass

from ...estimation.calibration import Calibration, Request
from ...estimation.scene import STARRY
from ..base import Method, option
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

    def request(self, stated: Request, rank: int) -> Request:
        camera = stated.gain is not None or self.scene not in (None, "natural") or (self.scene is None and rank == 3)
        return stated._replace(scene=self.scene in (None, "stars"), camera=camera)

    def suited_to(self, calibration: Calibration, rank: int, counts_photons: bool) -> list[Method]:
        """A stack with photon noise is fluorescence. A plane with it may be any photograph, unless a gain is given."""
        priors: dict[str | None, Method] = {kind: Specimen(kind, self.strength) for kind in (None, *KINDS)}
        priors |= {"natural": Natural(self.strength, self.nonnegative), "stars": Stars(self.strength, self.nonnegative)}
        signed = Natural(self.strength)

        def prior(plane: int, scene: str | None, joined: bool, peakedness: float, noise_grows: bool) -> Method:
            if joined:  # colour differences may well be negative
                return signed if plane % 3 else priors["natural"]
            if (scene := self.scene or scene) or (rank == 3 and noise_grows):
                return priors[scene]
            return priors["stars" if peakedness > STARRY else None if counts_photons else "natural"]

        facts = calibration.scene, calibration.joined, calibration.peakedness, calibration.camera.evident
        return [prior(plane, *own) for plane, own in enumerate(zip(*facts))]
