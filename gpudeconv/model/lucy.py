"""The Richardson-Lucy iteration, with momentum.

Unseen pixels are left out of the likelihood, so they need no filling. With H the blur and w the weights, a step is

    estimate = ahead (1 + scale Hᵀ(w (counts / model - 1))),    model = H ahead + ground + background,

where `ahead` is the last estimate, carried further by the momentum. A scale of 1 / Hᵀw gives the textbook's step.
No estimate falls under `LEAST_COUNT`, so the counts should be in units that make that negligible.
"""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.terms import Counts, Scalar
from .blur import JointBlur, UniformBlur

_LEAST_COVERAGE = 0.02
"""A pixel that sends a smaller share of its light to seen pixels moves more slowly. Set by hand."""


def step_scale(blur: UniformBlur, weights: Array, stride: float, least_coverage: float = _LEAST_COVERAGE) -> Array:
    """The factor on each pixel's step: the stride, over the share of that pixel's light that reaches seen pixels."""
    if len(weights) < len(blur.members):
        weights = blur.backend.take(weights, np.zeros(len(blur.members), int), 0)
    return stride / blur.backend.xp.clip(blur.adjoint(weights), least_coverage, None)


class LucyIteration(NamedTuple):
    """What stays the same from step to step of a run.

    What changes is the `state`, a list of the estimate and the point ahead of it. Both start as the same positive
    array. It is a list so that a step can replace its arrays, which frees the old ones.
    """

    blur: UniformBlur
    counts: Counts

    def step(
        self, state: list[Array], momentum: Scalar, smoothing: Array | None = None, measure: bool = False
    ) -> Array | None:
        """Advance `state` by one step. If asked to `measure`, return each plane's squared residual before the step."""
        backend = self.blur.backend
        self.smooth(state, smoothing)
        estimate, ahead = state
        if self._can_fuse and not measure:
            state[:] = backend.lucy_step(ahead, estimate, momentum, self.blur.transfer, self.counts)
            return None
        correction, misfit = self.correction(ahead, measure)
        state[:] = backend.multiplicative_step(ahead, correction, self.counts.scale, estimate, momentum)
        return misfit

    def smooth(self, state: list[Array], threshold: Array | None) -> None:
        """Shrink the differences of the root of the point ahead by up to a threshold, if there is one.

        That acts like total variation, but spares bright peaks. It comes before a step, so that the step restores
        whatever light it takes.
        """
        if threshold is not None:
            estimate, ahead = state
            state[:] = estimate, self.blur.backend.smooth_root(ahead, threshold)

    def correction(self, ahead: Array, measure: bool = False) -> tuple[Array, Array | None]:
        """The excess of the counts over the model, projected back, and on request the squared residual."""
        if self._can_fuse and not measure:
            return self.blur.backend.back_projected(ahead, self.blur.transfer, self.counts), None
        excess, misfit = self._excess(ahead, measure)
        return self.blur.adjoint(excess, self.counts.rows), misfit

    @property
    def _can_fuse(self) -> bool:
        """Whether the backend's fused operations apply. They know only a convolution without lobes."""
        return type(self.blur) in (UniformBlur, JointBlur) and not self.blur.negative_part

    def _excess(self, ahead: Array, measure: bool) -> tuple[Array, Array | None]:
        """w (counts / model - 1), and on request the squared residual."""
        backend = self.blur.backend
        counts = self.counts
        blurred = self.blur.forward(ahead, counts.rows)
        if counts.ground is not None:
            blurred = backend.combine(1.0, blurred, 1.0, counts.ground)
        misfit = self._squared_residual(blurred) if measure else None
        values = counts.values
        if self.blur.negative_part:
            # Under negative lobes the model could reach zero. So both it and the counts are raised by twice what the
            # lobes take, which moves no fixed point.
            taken = self.blur.negative_part.forward(ahead, counts.rows)
            blurred = backend.combine(1.0, blurred, 2.0, taken)
            values = backend.xp.clip(backend.combine(1.0, values, 2.0, taken), 0, None)
        return backend.poisson_excess(blurred, counts.background, values, counts.weights, counts.signs), misfit

    def _squared_residual(self, blurred: Array) -> Array:
        """Σ w (counts - model)² for each plane, given the model without its background."""
        backend = self.blur.backend
        counts = self.counts
        residual = backend.combine(1.0, counts.values, -1.0, backend.rescale(blurred, counts.background, 1.0))
        return backend.dot(residual, backend.multiply(residual, counts.weights))
