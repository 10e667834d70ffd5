"""The Richardson-Lucy iteration, with the unseen pixels left out of the likelihood instead of being filled."""

from typing import NamedTuple

from ..backends.terms import Array, Scalar
from ..model.grid import Grid
from .problem import Problem

_LEAST_COVERAGE = 0.02  # a pixel that sends less of its light into the frame moves more slowly


class Lucy(NamedTuple):
    """What stays the same from step to step. An estimate is the light above the level `floor`, or above a base."""

    grid: Grid
    weights: Array
    background: Array
    scale: Array
    counts: Array
    ground: Array | None  # the base's blur

    @classmethod
    def of(cls, problem: Problem, zero: Array, floor: Array, stride: float = 1.0, blurred_base: Array = None) -> "Lucy":
        """`zero` is the level of no counts. All are in the problem's units."""
        backend, weights, background = problem.backend, problem.weights, floor - zero
        scale = stride / backend.xp.clip(problem.blur.adjoint(weights), _LEAST_COVERAGE, None)
        counts, ground = problem.observed, None
        if blurred_base is not None:
            # Where it sinks under the floor, the counts are raised instead, so that the model stays positive.
            ground = backend.xp.clip(backend.rescale(blurred_base, -floor, 1.0), 0, None)
            counts, zero = backend.combine(1.0, counts, 1.0, ground, -1.0, blurred_base), zero - floor
        counts = backend.rescale(counts, -zero, 1.0)
        counts = counts if problem.blur.negative_part else backend.xp.clip(counts, 0, None)
        return cls(problem.grid, weights, background, scale, counts, ground)

    def step(self, state: list[Array], momentum: Scalar, smoothing: Array = None, measure: bool = False) -> Array:
        """Advance the estimate and the point ahead of it in `state`, and on request give the squared residual before.

        `smoothing` shrinks the differences of the estimate's root, which acts like total variation but spares
        bright peaks. It comes first, so that the step restores whatever light it takes.
        """
        backend, blur = self.grid.blur.backend, self.grid.blur
        if smoothing is not None:
            state[1] = backend.smooth_root(state[1], smoothing)
        correction, misfit = self._excess(state[1], measure)
        correction = blur.adjoint(correction, self._rows)
        state[:] = backend.multiplicative_step(state[1], correction, self.scale, state[0], momentum)
        return misfit

    @property
    def _rows(self) -> int:
        """A widefield PSF leaves half of them unseen."""
        depth = self.grid.axes[0]
        return depth.length if depth.known else depth.seen

    def _excess(self, ahead: Array, measure: bool) -> tuple[Array, Array]:
        """Under negative lobes the model could reach zero. So both it and the counts are raised by what the lobes take,
        twice over, which moves no fixed point."""
        backend, blur, counts, misfit = self.grid.blur.backend, self.grid.blur, self.counts, None
        blurred = blur.forward(ahead, self._rows)
        blurred = blurred if self.ground is None else backend.combine(1.0, blurred, 1.0, self.ground)
        if measure:
            residual = backend.combine(1.0, counts, -1.0, backend.rescale(blurred, self.background, 1.0))
            misfit = backend.dot(residual, backend.multiply(residual, self.weights))
        if blur.negative_part:
            lift = blur.negative_part.forward(ahead, self._rows)
            blurred, counts = (backend.combine(1.0, own, 2.0, lift) for own in (blurred, counts))
            counts = backend.xp.clip(counts, 0, None)
        return backend.poisson_excess(blurred, self.background, counts, self.weights), misfit
