"""The second stage: measure each plane's noise and scene, unless they are known from another tile or image."""

from typing import Any, NamedTuple

import numpy as np

from ..backends.batches import join, select
from ..backends.protocol import Backend
from ..estimation.calibration import Calibration, Request, calibrate, negligible
from ..estimation.sample import Sample, patch_sides
from ..estimation.scene import are_photographs
from ..methods.planes import Planes, Settled
from ..model import colour
from ..model.observation import Observation
from ..model.tone import Tone
from .operators import Operators
from .plan import Plan


class Estimates(NamedTuple):
    """All that was measured or chosen for some planes, in a form that other planes can reuse.

    Tiles, frozen plans and Dask's workers pass it on, so that they restore alike. A plane whose `noise_std` is 0 counts
    as unknown, and is measured by the next tile or image that has something in it.
    """

    calibration: Calibration  # what was measured
    settled: Settled  # what the method chose for itself
    others: tuple["Estimates", ...] = ()  # the same under each further PSF of a guess

    @classmethod
    def measured(cls, calibration: Calibration) -> "Estimates":
        """The estimates of planes that have been calibrated, but on which no method has run yet."""
        return cls(calibration, Settled.nothing(len(calibration.noise_std)))

    @property
    def planes(self) -> int:
        return len(self.calibration.noise_std)

    def lent_to(self, joined: np.ndarray) -> "Estimates":
        """Adapt these estimates to the planes of another tile or image, which are `joined` as given.

        A plane that is joined in only one of the two becomes unknown, since what is known of opponent colours says
        nothing of channels, nor the reverse. The noise is no longer tied to the deviation of the image that it came
        from.
        """
        calibration = self.calibration
        noise_std = calibration.noise_std * (calibration.joined == joined)
        lent = calibration._replace(noise_std=noise_std, relative_noise=np.zeros(len(joined)))
        return self._replace(calibration=lent)


def joined_planes(
    operators: Operators,
    observation: Observation,
    tone: Tone,
    channels: int,
    known: Estimates | None = None,
    likeness: Any = None,
) -> np.ndarray:
    """Which planes are *joined*: restored as a photograph's brightness and two colour differences.

    The `known` estimates decide if there are any, and else the pixels do. An item is never joined if one of its
    channels has no good pixel.
    """
    if not operators.plan.may_join(channels):
        return np.zeros(len(observation.values), bool)
    if known is None:
        photographs = are_photographs(operators.backend, observation, tone, likeness)
    else:
        photographs = known.calibration.joined[::3]
    return np.repeat(photographs & ~colour.by_item(observation.is_blank).any(1), 3)


def request_of(plan: Plan) -> Request:
    """What was stated of the noise, and what the plan's method needs to have measured."""
    options = plan.options
    return plan.method.request(Request(options.noise_std, options.gain, noise_factor=options.noise_factor))


def measured(
    operators: Operators, psfs: np.ndarray, sample: Sample, tone: Tone, joined: bool, request: Request
) -> Calibration:
    """Calibrate the planes of a sample. `psfs` has the number of each one's PSF in the plan."""
    patch_shape = tuple(patch_sides(sample.shape))
    analysers = [operators.analyser(psf, patch_shape) for psf in psfs.tolist()]
    return calibrate(operators.backend, analysers, sample, request, tone, joined)


def calibrated(
    operators: Operators, psfs: np.ndarray, channels: Observation, tone: Tone, joined: bool, known: Estimates | None
) -> Planes:
    """Make planes ready for a method, measuring whatever is not `known` of them.

    Either all of them are `joined`, and are turned into opponent colours here, or none is.
    """
    backend = operators.backend
    observation = colour.opponents(backend, channels) if joined else channels
    deviation = observation.summary.deviation
    if known is None or _lacks_some(known, deviation, joined):
        sample = Sample.of(backend, observation)
        fresh = Estimates.measured(measured(operators, psfs, sample, tone, joined, request_of(operators.plan)))
        known = fresh if known is None else _completed(backend, known, fresh)
    noise_std = known.calibration.noise_std
    idle = negligible(deviation, noise_std, joined) | (noise_std == 0) | operators.plan.leaves_as_is
    return Planes(observation, channels, known.calibration, known.settled, idle, psfs)


def _lacks_some(known: Estimates, deviation: np.ndarray, joined: bool) -> bool:
    """Whether nothing is known of a plane that has something to restore."""
    noise_std = known.calibration.noise_std
    return bool(((noise_std == 0) & ~negligible(deviation, noise_std, joined)).any())


def _completed(backend: Backend, known: Estimates, fresh: Estimates) -> Estimates:
    """Take each plane's estimates from `known`, or from `fresh` where nothing is known of it."""
    is_unknown = known.calibration.noise_std == 0
    chosen = np.arange(known.planes) + known.planes * is_unknown  # the fresh planes follow the known ones
    return select(backend, join(backend, [known, fresh]), chosen.tolist())
