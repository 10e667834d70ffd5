"""The Richardson-Lucy iteration, with the unseen pixels left out of the likelihood instead of being filled."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from ..backends.terms import LEAST_COUNT, Array, Scalar, flat, spread
from ..model.blur import Blur
from .problem import Problem

_LEAST_COVERAGE = 0.02  # a pixel that sends less of its light into the frame moves more slowly


class Start(NamedTuple):
    """An estimate to start from, and if a run is to be taken up again, where its momentum was leading."""

    estimate: Array
    ahead: Array = None
    steps: int = 0


class Lucy:
    """`estimate` is the light above a floor. `zero` is the level of no counts; both are in the problem's units.

    The image may already be on the grid.
    """

    def __init__(self, problem: Problem, image: Array, zero: Scalar, floor: Scalar, start: Start | None = None) -> None:
        self._backend = backend = problem.backend
        self._blur: Blur = problem.blur
        self._background, self._weights = floor - zero, problem.weights
        self._counts, self._lobes = problem.grid.extend(backend.rescale(image, -zero, 1.0)), problem.blur.negative_part
        self._counts = self._counts if self._lobes else backend.xp.clip(self._counts, 0, None)
        self._scale = 1 / backend.xp.clip(self._blur.adjoint(self._weights), _LEAST_COVERAGE, None)
        depth = problem.grid.axes[0]
        self._rows = depth.length if depth.known else depth.seen  # a widefield PSF leaves half of them unseen
        if start is None:
            mean = flat(image[problem.grid.inside].mean(-1)).mean(1)
            self.estimate = backend.empty(tuple(self._counts.shape))
            self.estimate[...] = spread(backend.xp.clip(mean - floor, 1.0, None), image)
        else:
            self.estimate = backend.xp.clip(start.estimate, LEAST_COUNT, None)
        self._ahead, self._steps = (self.estimate, 0) if start is None or start.ahead is None else start[1:]
        self._blurred: Array = None

    @property
    def state(self) -> Start:
        return Start(self.estimate, self._ahead, self._steps)

    def advance(self, steps: Iterable[int], smoothing: Array = None, edge: Scalar = inf) -> Array:
        for _ in steps:
            self.step(smoothing, edge)
        return self.estimate

    def step(self, smoothing: Array = None, edge: Scalar = inf, accelerate: bool = True) -> None:
        """Advance by one iteration.

        `smoothing` soft-thresholds the differences of the estimate's root, which acts like total variation but spares
        bright peaks, and eases off at differences larger than `edge`. It comes first, so that the step restores
        whatever light it takes.
        """
        backend, self._steps, self._blurred = self._backend, self._steps + 1, None
        if smoothing is not None:
            self._ahead = backend.smooth_root(self._ahead, smoothing, edge)
        self._blurred = self._blur.forward(self._ahead, self._rows)
        correction = self._blur.adjoint(self._excess(), self._rows)
        momentum = self._steps / (self._steps + 3) if accelerate else 0.0
        self.estimate, self._ahead = backend.multiplicative_step(
            self._ahead, correction, self._scale, self.estimate, momentum
        )

    def _excess(self) -> Array:
        """Under negative lobes the model could reach zero. So both it and the counts are raised by what the lobes take,
        twice over, which moves no fixed point."""
        blurred, counts = self._blurred, self._counts
        if self._lobes:
            lift = self._lobes.forward(self._ahead, self._rows)
            blurred, counts = (self._backend.combine(1.0, own, 2.0, lift) for own in (blurred, counts))
            counts = self._backend.xp.clip(counts, 0, None)
        return self._backend.poisson_excess(blurred, self._background, counts, self._weights)

    def _residual(self) -> Array:
        expected = self._backend.rescale(self._blurred, self._background, 1.0)
        return self._backend.combine(1.0, self._counts, -1.0, expected)

    def misfit(self) -> Array:
        """The squared residual before the last step."""
        return self._backend.dot(residual := self._residual(), self._backend.multiply(residual, self._weights))

    def chi_square(self) -> Array:
        """The same with each pixel's term over its expected count."""
        return self._backend.dot(self._residual(), self._excess())
