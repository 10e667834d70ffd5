"""The Richardson-Lucy iteration, with the unseen pixels left out of the likelihood instead of being filled."""

from ..backends.terms import Array, Rule, Scalar, Shrinkage
from ..observation.problem import Problem
from ..wavelets.frames import wavelet_frame, white_noise_levels

_LEAST_COVERAGE = 0.02  # a pixel that sends less of its light into the frame moves more slowly


class Lucy:
    """`estimate` is the light above a floor. `zero` is the level of no counts; both are in the problem's units."""

    def __init__(self, problem: Problem, image: Array, zero: Scalar, floor: Scalar, accelerate: bool = True) -> None:
        self._backend = backend = problem.backend
        self._transfer, self._adjoint = problem.blur.transfer, problem.blur.transfer.conj()
        self._counts = backend.xp.clip(problem.grid.extend(backend.rescale(image, -zero, 1.0)), 0, None)
        self._seen, self._background = 1 - problem.grid.unseen(problem.bad), floor - zero
        self._gain = 1 / backend.xp.clip(backend.filter(self._seen, self._adjoint), _LEAST_COVERAGE, None)
        self._frame, self._accelerate, self._steps = (
            wavelet_frame(problem.shape, "haar", 1, "undecimated"),
            accelerate,
            0,
        )
        self.estimate = self._ahead = backend.zeros(problem.shape) + backend.xp.clip(image.mean() - floor, 1.0, None)

    def step(self, smoothing: float = 0.0) -> Scalar:
        """Advance, and return the squared residual before the step.

        `smoothing` soft-thresholds the differences of the estimate's root, which acts like total variation but spares
        bright peaks. It comes first, so that the step restores whatever light it takes.
        """
        backend, ahead, self._steps = self._backend, self._ahead, self._steps + 1
        if smoothing:
            rule = Rule(Shrinkage.SOFT, tuple((smoothing * white_noise_levels(self._frame)).tolist()))
            root = backend.shrink_wavelets(backend.xp.sqrt(ahead), self._frame, rule)
            ahead = backend.multiply(root, root)
        blurred = backend.filter(ahead, self._transfer)
        excess, misfit = backend.poisson_excess(blurred, self._background, self._counts, self._seen)
        momentum = self._steps / (self._steps + 3) if self._accelerate else 0.0
        correction = backend.filter(excess, self._adjoint)
        self.estimate, self._ahead = backend.multiplicative_step(ahead, correction, self._gain, self.estimate, momentum)
        return misfit
