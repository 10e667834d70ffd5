"""The Wiener filter, with the scene's spectrum fitted to the image."""

from dataclasses import dataclass

from ..arrays.types import Array
from ..backends.calls import Later
from .base import Method, strength_option
from .problem import Problem, Solution
from .progress import Progress


@dataclass(frozen=True)
class Wiener(Method):
    """The best linear estimate: H* S / (|H|² S + σ²)."""

    name = "wiener"
    strength: float = strength_option()

    def solve(self, problem: Problem, progress: Progress) -> Solution:
        return Solution(Later(filtered, problem.sent, self.strength))


def filtered(problem: Problem, strength: float = 1.0) -> Array:
    return problem.inverse(problem.noise_to_signal(factor=strength))[0]
