"""Richardson-Lucy, with a floor and a stopping rule."""

from dataclasses import dataclass
from math import inf

from ..backends.terms import Array, Scalar
from ..observation.problem import Problem
from .base import Method, Monitor, iterations_option, option, tol_option
from .lucy_steps import Lucy

_NOISE_REACH = 6.0  # how many deviations below zero a value may be and still count as noise about zero


@dataclass(frozen=True)
class RichardsonLucy(Method):
    """Multiply the estimate by the back-projected ratio of the image to its own blur."""

    name = "richardson_lucy"
    background: float | None = option(
        None, float, "the level, in the image's units, that the estimate stays above", least=-inf
    )
    accelerate: bool = option(True, bool, "use momentum")
    iterations: int = iterations_option(200)
    tol: float = tol_option(0.004)

    def copies(self, rank: int) -> float:
        return 20

    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        zero, problem.origin = self._levels(problem)
        lucy, last_misfit = Lucy(problem, problem.image, zero, problem.origin, self.accelerate), inf
        for _ in monitor.count(self.iterations):
            lucy.step()
            if self.tol and monitor.due:
                # Stop once the residual is down to the noise, or has all but stopped falling.
                mean_misfit = monitor.read(lucy.misfit()) / problem.noisy_pixels
                if mean_misfit < 1 or mean_misfit > last_misfit * (1 - self.tol) ** 4:
                    break
                last_misfit = mean_misfit
        return lucy.estimate

    def _levels(self, problem: Problem) -> tuple[Scalar, Scalar]:
        """The level that counts as no light, and the estimate's floor, in the problem's units."""
        zero = problem.zero
        if self.background is not None:
            floor = zero + self.background / problem.unit
            return (floor - _NOISE_REACH if self.background < 0 else zero), floor
        # An image that is truly negative is restored above its own least value.
        least = problem.image.min()
        zero = least - 1 if float(problem.backend.to_host(least - zero)) < -_NOISE_REACH else zero
        return zero, zero
