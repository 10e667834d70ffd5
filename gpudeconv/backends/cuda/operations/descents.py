"""Steps of conjugate gradients and the guard on momentum, by `pointwise.cu`."""

from ....arrays.types import Array
from ...terms import Descent, Mixture, Restated, Scalar
from ..sources import THREADS
from .arithmetic import CudaArithmetic
from .launches import pitch_of, plane_size


class CudaDescents(CudaArithmetic):
    """`Descents` on a GPU. The kernels update a descent's arrays in place."""

    def conjugate_step(self, state: Descent, response: Array, diagonal: Array | None, preconditioner: Array) -> Descent:
        x = self.asarray(state.x)
        residual = self.asarray(state.residual)
        direction = self.asarray(state.direction)
        energy = self.asarray(state.energy)
        response = self.asarray(response)
        added = self._with_pitch(diagonal)
        scaling = self._with_pitch(preconditioner)
        size = plane_size(x)

        curvature = self._summed_over("dot", x, direction, *self._with_pitch(response), *added, size)
        next_energy = self._summed_over(
            "reduce_residual", x, residual, direction, response, *added, *scaling, size, energy, curvature
        )
        self._launch_over("step_and_turn", x, x, residual, direction, *scaling, size, energy, curvature, next_energy)
        return Descent(x, residual, direction, next_energy, curvature)

    def restate(self, state: Descent, precision: Array, mixture: Mixture, least: Scalar) -> Restated:
        theta = self.asarray(state.x)
        residual = self.asarray(state.residual)
        precision = self.asarray(precision)
        partial_sums = self._partial_sums(3, theta)
        has_direction = state.direction is not None
        direction = self.asarray(state.direction) if has_direction else self.empty(theta.shape)
        preconditioner = self.empty(theta.shape)

        updated = residual, precision, direction, preconditioner
        prior = [self.asarray(field) for field in mixture]
        settings = pitch_of(mixture.passed), plane_size(theta), int(has_direction), *self._scalars(least)
        blocks = partial_sums.shape[-1]
        self._launch("restate", theta, blocks, THREADS, theta, *updated, *prior, *settings, partial_sums)

        energy = self._total(partial_sums[0:1])
        change = self._total(partial_sums[1:2])
        log_ratios = self._total(partial_sums[2:3])
        return Restated(Descent(theta, residual, direction, energy), precision, preconditioner, change, log_ratios)

    def guard_momentum(
        self, terms: Array, misfit: Array, penalty: Array, kept: Array, state: Array
    ) -> tuple[Array, Array]:
        next_kept = self.empty(kept.shape)
        next_state = self.empty(state.shape)
        inputs = [self.asarray(array) for array in (terms, misfit, penalty, kept, state)]
        self._launch_over("guard_momentum", kept, *inputs, next_kept, next_state)
        return next_kept, next_state
