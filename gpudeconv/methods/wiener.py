"""The Wiener filter, with the scene's spectrum fitted to the image."""

from dataclasses import dataclass

from ..arrays.types import Array
from .base import Method, strength_option
from .on_device import deferred
from .problem import Problem, Solution
from .progress import Progress


@dataclass(frozen=True)
class Wiener(Method):
    """The best linear estimate, by the filter H* S / (|H|² S + σ²), where S is the scene's spectrum."""

    name = "wiener"
    strength: float = strength_option()

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        return Solution(wiener_estimate(problem, self.strength))


@deferred(whole_problem=True)
def wiener_estimate(problem: Problem, strength: float) -> Array:
    """The image under the Wiener filter, with the noise's variance multiplied by `strength`."""
    estimate, _ = problem.inverse(problem.noise_to_signal(factor=strength))
    return estimate
