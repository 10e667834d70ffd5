"""The constants of the search for camera shake that `fitting/fit_shake.py` fitted, on generated shakes."""

from typing import NamedTuple


class Schedule(NamedTuple):
    """A constant that changes geometrically from the first round to the last."""

    first: float
    last: float

    def at(self, progress: float) -> float:
        """Its value at a share of the way."""
        return self.first ** (1 - progress) * self.last**progress


class Constants(NamedTuple):
    """The fitted constants. The unit of light is about the size of the image's gradients, and lengths are in pixels.

    Ridge, roughness, doubt and prior are the fields of `free_kernel.Penalty`.
    """

    # For `shake_steps.with_even_gradients`. The rounds with cartoons take the first of a pair, and the rest the last.
    typical_energy: Schedule = Schedule(2.6, 6.6)  # times the median: the local energy that is toned down
    neighbourhood: float = 21.0  # the deviation of the Gaussian over which that is taken
    by_lamps: Schedule = Schedule(12.0, 13.0)  # what the local share of clipped pixels counts for

    # For the cartoon
    sparsity: Schedule = Schedule(3.1, 0.07)  # the cost of a gradient
    sparsity_by_noise: float = 3.8  # what the noise's variance adds to that
    unit_by_contrast: float = 0.48  # the power to which the image's deviation counts in the unit, not its gradients
    first_threshold: float = 8.0  # the shortest gradient that the first split keeps
    last_coupling: float = 0.66  # of the cartoon to its gradients, in the last split

    # For the kernel that goes with a cartoon
    kept: Schedule = Schedule(0.13, 0.12)  # the share of the cartoon's gradients that it is fitted to
    ridge: Schedule = Schedule(0.033, 0.076)
    roughness: Schedule = Schedule(0.0015, 0.0076)
    doubt: Schedule = Schedule(0.0094, 0.3)
    prior: float = 0.027
    fade: Schedule = Schedule(0.26, 0.14)  # a frequency of roughness R counts for R exp(-fade R)
    momentum: Schedule = Schedule(2.7, 0.056)  # each change is carried on by so many times itself
    cut: Schedule = Schedule(0.13, 0.17)  # values below this share of the typical one are dropped

    # The same for the last rounds, whose scene is restored by `auto`
    last_strength: Schedule = Schedule(1.2, 1.2)  # of that restoration
    last_ridge: float = 0.0031
    last_roughness: float = 0.00085
    last_doubt: Schedule = Schedule(3.2, 0.21)
    last_prior: float = 0.0073
    last_fade: float = 1.8
    last_momentum: float = 0.47
    last_cut: Schedule = Schedule(0.0042, 0.05)


CONSTANTS = Constants()
