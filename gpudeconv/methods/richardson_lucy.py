"""Richardson-Lucy, with the unseen pixels left out of the likelihood instead of being filled."""

from dataclasses import dataclass
from math import inf

from ..backends.terms import Array, Scalar
from ..observation.problem import Problem
from .base import Method, Monitor, iterations_option, option, tol_option

_LEAST_COVERAGE = 0.02  # a pixel that sends less of its light into the frame moves more slowly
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
        backend, grid, transfer = problem.backend, problem.grid, problem.blur.transfer
        zero, floor = self._levels(problem)
        counts = backend.xp.clip(grid.extend(backend.rescale(problem.image, -zero, 1.0)), 0, None)
        seen, adjoint, background = 1 - grid.unseen(problem.bad), transfer.conj(), floor - zero
        gain = 1 / backend.xp.clip(backend.filter(seen, adjoint), _LEAST_COVERAGE, None)
        estimate = ahead = backend.zeros(problem.shape) + backend.xp.clip(-floor, 1.0, None)
        last_misfit = inf
        for step in monitor.count(self.iterations):
            excess, misfit = backend.poisson_excess(backend.filter(ahead, transfer), background, counts, seen)
            momentum = step / (step + 3) if self.accelerate else 0.0
            estimate, ahead = backend.multiplicative_step(
                ahead, backend.filter(excess, adjoint), gain, estimate, momentum
            )
            if self.tol and monitor.due:
                # Stop once the residual is down to the noise, or has all but stopped falling.
                mean_misfit = monitor.read(misfit) / problem.noisy_pixels
                if mean_misfit < 1 or mean_misfit > last_misfit * (1 - self.tol) ** 4:
                    break
                last_misfit = mean_misfit
        problem.origin = floor
        return estimate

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
