"""Calibrated planes as a method is handed them, and what it hands back."""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import objects
from ..estimation.calibration import Calibration
from ..model.observation import Observation


class Settled(NamedTuple):
    """What a method chose for itself on each plane. Other tiles and frozen plans are held to it."""

    is_settled: np.ndarray  # whether a method has run, so that the rest holds
    iterations: np.ndarray
    tuning: np.ndarray  # the method's own record, or None

    @classmethod
    def nothing(cls, planes: int) -> "Settled":
        return cls(np.zeros(planes, bool), np.zeros(planes, int), objects([None] * planes))


class Planes(NamedTuple):
    """Planes in light, with all that is known of them."""

    observation: Observation  # for a photograph that is joined, of its brightness and colour differences
    channels: Observation  # as they were recorded; the same object unless they are joined
    calibration: Calibration  # of `observation`
    settled: Settled
    idle: np.ndarray  # whether a plane of `observation` has nothing to restore
    psfs: np.ndarray  # the number of each plane's PSF in the plan


class Solved(NamedTuple):
    """Restored planes in light, and for each of them what the method says of its run."""

    values: Array
    iterations: np.ndarray
    objective: np.ndarray  # a list of its value after each iteration, or None
    noise_factor: np.ndarray  # by which the method revised the noise's deviation
    swamped: np.ndarray  # whether an inverse left more noise than there is contrast
    settled: Settled
