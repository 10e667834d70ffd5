"""The Richardson-Lucy iteration, with the unseen pixels left out of the likelihood instead of being filled."""

from collections.abc import Iterable
from math import inf

from ..backends.terms import LEAST_COUNT, Array, Scalar
from ..observation.problem import Problem


class Lucy:
    """`estimate` is the light above a floor. `zero` is the level of no counts; both are in the problem's units."""

    def __init__(
        self,
        problem: Problem,
        image: Array,
        zero: Scalar,
        floor: Scalar,
        accelerate: bool = True,
        start: Array | None = None,
    ) -> None:
        self._backend = backend = problem.backend
        backend.make_room()
        self._transfer, self._adjoint, self._background = problem.blur.transfer, problem.blur.adjoint, floor - zero
        self._counts = backend.xp.clip(problem.grid.extend(backend.rescale(image, -zero, 1.0)), 0, None)
        self._seen, self._gain = problem.seen, problem.inverse_coverage
        depth = problem.grid.axes[0]
        self._planes = depth.length if depth.known else depth.seen  # a widefield PSF leaves half of them unseen
        self._accelerate, self._steps = accelerate, 0
        self._blurred: Array = None
        if start is None:
            start = backend.zeros(problem.shape) + backend.xp.clip(image.mean() - floor, 1.0, None)
        self.estimate = self._ahead = backend.xp.clip(start, LEAST_COUNT, None)
        problem.forget_image()

    def advance(self, steps: Iterable[int], smoothing: float = 0.0, edge: float = inf) -> Array:
        self._backend.make_room()
        for _ in steps:
            self.step(smoothing, edge)
        return self.estimate

    def step(self, smoothing: float = 0.0, edge: float = inf) -> None:
        """Advance by one iteration.

        `smoothing` soft-thresholds the differences of the estimate's root, which acts like total variation but spares
        bright peaks, and eases off at differences larger than `edge`. It comes first, so that the step restores
        whatever light it takes.
        """
        backend, self._steps, self._blurred = self._backend, self._steps + 1, None
        if smoothing:
            self._ahead = backend.smooth_root(self._ahead, smoothing * 2 ** (-self._ahead.ndim / 2), edge)
        self._blurred = backend.filter_into_front(self._ahead, self._transfer, self._planes)
        correction = backend.filter_from_front(self._excess(), self._adjoint, self._planes)
        momentum = self._steps / (self._steps + 3) if self._accelerate else 0.0
        self.estimate, self._ahead = backend.multiplicative_step(
            self._ahead, correction, self._gain, self.estimate, momentum
        )

    def _excess(self) -> Array:
        return self._backend.poisson_excess(self._blurred, self._background, self._counts, self._seen)

    def misfit(self) -> Scalar:
        """The squared residual before the last step."""
        backend = self._backend
        residual = backend.combine(1.0, self._counts, -1.0, backend.rescale(self._blurred, self._background, 1.0))
        return backend.dot(backend.multiply(residual, self._seen), residual)

    def chi_square(self) -> Scalar:
        """The same with each pixel's term over its expected count."""
        backend = self._backend
        backend.make_room()
        expected, excess = abs(backend.rescale(self._blurred, self._background, 1.0)), self._excess()
        return backend.dot(backend.multiply(excess, excess), expected)
