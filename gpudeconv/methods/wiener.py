"""The Wiener filter, with the scene's spectrum fitted to the image."""

from dataclasses import dataclass

from ..backends.terms import Array
from ..observation.problem import Problem
from .base import Method, Monitor, strength_option


@dataclass(frozen=True)
class Wiener(Method):
    """The best linear estimate: H* S / (|H|² S + σ²)."""

    name = "wiener"
    strength: float = strength_option()

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        return problem.regularised_inverse(self.strength * problem.noise_to_signal())[0]
