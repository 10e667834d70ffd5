"""The Richardson-Lucy iteration, with the unseen pixels left out of the likelihood instead of being filled."""

from typing import NamedTuple

from ..arrays.types import Array
from ..backends.terms import Counts, Scalar
from ..model.blur import UniformBlur
from .problem import Problem

STRIDE = 1.25
"""A factor on each step. With momentum it must be under 4/3."""
_LEAST_COVERAGE = 0.02  # a pixel that sends less of its light into the frame moves more slowly


def scale_of(blur: UniformBlur, weights: Array, stride: float) -> Array:
    return stride / blur.backend.xp.clip(blur.adjoint(weights), _LEAST_COVERAGE, None)


class Lucy(NamedTuple):
    """What stays the same from step to step. An estimate is the light above the level `floor`, or above a base."""

    blur: UniformBlur
    counts: Counts  # whose ground is the base's blur

    @classmethod
    def of(cls, problem: Problem, zero: Array, floor: Array, stride: float = 1.0, blurred_base: Array = None) -> "Lucy":
        """`zero` is the level of no counts. All are in the problem's units."""
        backend, weights, background = problem.backend, problem.weights, floor - zero
        scale = scale_of(problem.blur, weights, stride)
        counts, ground = problem.observed, None
        if blurred_base is not None:
            # Where it sinks under the floor, the counts are raised instead, so that the model stays positive.
            ground = backend.xp.clip(backend.rescale(blurred_base, -floor, 1.0), 0, None)
            counts, zero = backend.combine(1.0, counts, 1.0, ground, -1.0, blurred_base), zero - floor
        counts = backend.rescale(counts, -zero, 1.0)
        counts = counts if problem.blur.negative_part else backend.xp.clip(counts, 0, None)
        return cls(problem.blur, Counts(counts, weights, problem.rows, ground, background, scale))

    def step(self, state: list[Array], momentum: Scalar, smoothing: Array = None, measure: bool = False) -> Array:
        """Advance the estimate and the point ahead of it in `state`, and on request give the squared residual before.

        `smoothing` shrinks the differences of the estimate's root, which acts like total variation but spares
        bright peaks. It comes first, so that the step restores whatever light it takes.
        """
        backend, (blur, counts) = self.blur.backend, self
        if smoothing is not None:
            state[1] = backend.smooth_root(state[1], smoothing)
        if self._is_plain and not measure:
            state[:] = backend.lucy_step(state[1], state[0], momentum, blur.transfer, counts)
            return None
        correction, misfit = self.correction(state[1], measure)
        state[:] = backend.multiplicative_step(state[1], correction, counts.scale, state[0], momentum)
        return misfit

    @property
    def _is_plain(self) -> bool:
        return type(self.blur) is UniformBlur and not self.blur.negative_part

    def correction(self, ahead: Array, measure: bool = False) -> tuple[Array, Array]:
        """The excess of the counts, projected back, and on request the squared residual."""
        if self._is_plain and not measure:
            return self.blur.backend.back_projected(ahead, self.blur.transfer, self.counts), None
        excess, misfit = self._excess(ahead, measure)
        return self.blur.adjoint(excess, self.counts.rows), misfit

    def _excess(self, ahead: Array, measure: bool) -> tuple[Array, Array]:
        """Under negative lobes the model could reach zero. So both it and the counts are raised by what the lobes take,
        twice over, which moves no fixed point."""
        backend, blur, (counts, weights, rows, ground, background, _) = self.blur.backend, self.blur, self.counts
        blurred, misfit = blur.forward(ahead, rows), None
        blurred = blurred if ground is None else backend.combine(1.0, blurred, 1.0, ground)
        if measure:
            residual = backend.combine(1.0, counts, -1.0, backend.rescale(blurred, background, 1.0))
            misfit = backend.dot(residual, backend.multiply(residual, weights))
        if blur.negative_part:
            lift = blur.negative_part.forward(ahead, rows)
            blurred, counts = (backend.combine(1.0, own, 2.0, lift) for own in (blurred, counts))
            counts = backend.xp.clip(counts, 0, None)
        return backend.poisson_excess(blurred, background, counts, weights), misfit
