"""The Richardson-Lucy iteration, with the unseen pixels left out of the likelihood instead of being filled."""

from collections.abc import Iterable
from typing import NamedTuple

from ..backends.terms import Array, flat, spread
from ..model.blur import Blur
from .problem import Problem

_LEAST_COVERAGE = 0.02  # a pixel that sends less of its light into the frame moves more slowly


class Haste(NamedTuple):
    stride: float = 1.0  # a factor on each step; with momentum it must be under 4/3
    steps: int = 0  # the momentum starts as if so many had been taken


_STEADY = Haste()


class Lucy:
    """`estimate` is the light above the level `floor`, or above a base if its blur is given. `zero` is the level of no
    counts. All are in the problem's units."""

    def __init__(
        self, problem: Problem, zero: Array, floor: Array, start: Array = None, haste: Haste = _STEADY,
        blurred_base: Array = None,
    ) -> None:  # fmt: skip
        self._backend = backend = problem.backend
        self._blur: Blur = problem.blur
        self._weights, self._lobes, self._background = problem.weights, problem.blur.negative_part, floor - zero
        self._scale = haste.stride / backend.xp.clip(self._blur.adjoint(self._weights), _LEAST_COVERAGE, None)
        counts, self._ground = problem.observed, None
        if blurred_base is not None:
            # Where it sinks under the floor, the counts are raised instead, so that the model stays positive.
            self._ground = backend.xp.clip(backend.rescale(blurred_base, -floor, 1.0), 0, None)
            counts, zero = backend.combine(1.0, counts, 1.0, self._ground, -1.0, blurred_base), zero - floor
        counts = backend.rescale(counts, -zero, 1.0)
        self._counts = counts if self._lobes else backend.xp.clip(counts, 0, None)
        depth = problem.grid.axes[0]
        self._rows = depth.length if depth.known else depth.seen  # a widefield PSF leaves half of them unseen
        if start is None:
            mean, start = flat(problem.image.mean(-1)).mean(1), backend.empty(tuple(self._counts.shape))
            start[...] = spread(backend.xp.clip(mean - floor, 1.0, None), start)
        self.estimate = self._ahead = start
        self._steps = haste.steps
        self.misfit: Array = None  # the squared residual before the last step that measured it

    def advance(self, steps: Iterable[int], smoothing: Array) -> Array:
        for _ in steps:
            self.step(smoothing)
        return self.estimate

    def step(self, smoothing: Array = None, accelerate: bool = True, measure: bool = False) -> None:
        """Advance by one iteration.

        `smoothing` shrinks the differences of the estimate's root, which acts like total variation but spares
        bright peaks. It comes first, so that the step restores whatever light it takes.
        """
        backend, self._steps = self._backend, self._steps + 1
        if smoothing is not None:
            self._ahead = backend.smooth_root(self._ahead, smoothing)
        correction = self._blur.adjoint(self._excess(measure), self._rows)
        momentum = self._steps / (self._steps + 3) if accelerate else 0.0
        self.estimate, self._ahead = backend.multiplicative_step(
            self._ahead, correction, self._scale, self.estimate, momentum
        )

    def _excess(self, measure: bool) -> Array:
        """Under negative lobes the model could reach zero. So both it and the counts are raised by what the lobes take,
        twice over, which moves no fixed point."""
        backend, blurred, counts = self._backend, self._blur.forward(self._ahead, self._rows), self._counts
        blurred = blurred if self._ground is None else backend.combine(1.0, blurred, 1.0, self._ground)
        if measure:
            residual = backend.combine(1.0, counts, -1.0, backend.rescale(blurred, self._background, 1.0))
            self.misfit = backend.dot(residual, backend.multiply(residual, self._weights))
        if self._lobes:
            lift = self._lobes.forward(self._ahead, self._rows)
            blurred, counts = (backend.combine(1.0, own, 2.0, lift) for own in (blurred, counts))
            counts = backend.xp.clip(counts, 0, None)
        return backend.poisson_excess(blurred, self._background, counts, self._weights)
