"""Set up a run of Richardson-Lucy for a `Problem`. The iteration itself is in `model.lucy`."""

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import Counts
from ..model.lucy import LucyIteration, step_scale
from .problem import Problem

STRIDE = 1.25
"""A factor on each step. With momentum it must be under 4/3."""


class Lucy(LucyIteration):
    """The iteration on a problem's image. Its estimate is the light above a floor, or above a smooth base."""

    __slots__ = ()

    @property
    def backend(self) -> Backend:
        return self.blur.backend

    @classmethod
    def of(
        cls, problem: Problem, zero: Array, floor: Array, stride: float = 1.0, blurred_base: Array | None = None
    ) -> "Lucy":
        """The iteration for the light above `floor`, or above a base if its blur is given.

        `zero` is the level of no counts. It and `floor` have a value for each plane. All are in the problem's units.
        """
        backend = problem.backend
        weights = problem.weights
        background = floor - zero
        scale = step_scale(problem.blur, weights, stride)
        counts = problem.observed
        ground = None
        if blurred_base is not None:
            # Where the base sinks under the floor, the counts are raised instead, so that the model stays positive.
            ground = backend.xp.clip(backend.rescale(blurred_base, -floor, 1.0), 0, None)
            counts = backend.combine(1.0, counts, 1.0, ground, -1.0, blurred_base)
            zero = zero - floor
        counts = backend.rescale(counts, -zero, 1.0)
        if not problem.blur.negative_part:
            counts = backend.xp.clip(counts, 0, None)
        return cls(problem.blur, Counts(counts, weights, problem.rows, ground, background, scale))
