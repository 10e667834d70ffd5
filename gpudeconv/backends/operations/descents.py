"""Steps of conjugate gradients, and the guard on FISTA's momentum."""

from ...arrays.types import Array
from ..terms import TINY, Descent, Mixture, Restated, Scalar, momentum_at, spread
from .arithmetic import Arithmetic


class Descents(Arithmetic):
    """The steps of iterative solvers, with every decision taken on the device so that the host need not wait."""

    def conjugate_step(self, state: Descent, response: Array, diagonal: Array | None, preconditioner: Array) -> Descent:
        """Take a step of conjugate gradients on A + diagonal. It may overwrite `state`.

        `response` is A times the direction. The preconditioner is a diagonal too, and either may be shared.
        """
        if diagonal is not None:
            response = response + diagonal * state.direction
        curvature = self.dot(state.direction, response)
        step = state.energy / (curvature + TINY)

        residual = self.combine(1.0, state.residual, -step, response)
        preconditioned = residual * preconditioner
        energy = self.dot(residual, preconditioned)
        direction = self.combine(1.0, preconditioned, energy / (state.energy + TINY), state.direction)

        x = self.combine(1.0, state.x, step, state.direction)
        return Descent(x, residual, direction, energy, curvature)

    def restate(self, state: Descent, precision: Array, mixture: Mixture, least: Scalar) -> Restated:
        """Choose each coefficient's state in a mixture anew, and adapt the descent to the new precisions.

        A state becomes large where its evidence is over `least`. Few states change, so the descent goes on: a
        direction, if there is one, keeps what it has from earlier steps. This may overwrite anything but x and the
        mixture.
        """
        theta = state.x
        from_earlier_steps: Scalar = 0.0
        if state.direction is not None:
            from_earlier_steps = state.direction - state.residual / (mixture.passed + precision)

        is_large = mixture.evidence(theta) > spread(least, theta)
        new_precision = self.xp.where(is_large, mixture.large, mixture.small)
        pull = (new_precision - precision) * theta
        preconditioner = 1 / (mixture.passed + new_precision)

        residual = state.residual - pull
        direction = residual * preconditioner + from_earlier_steps
        descent = Descent(theta, residual, direction, self.dot(residual, direction))
        log_ratios = (mixture.log_ratio * is_large).sum(1)
        return Restated(descent, new_precision, preconditioner, self.dot(pull, theta), log_ratios)

    def guard_momentum(
        self, terms: Array, misfit: Array, penalty: Array, kept: Array, state: Array
    ) -> tuple[Array, Array]:
        """Restart FISTA's momentum in each plane where it has raised the objective. Return the next `kept` and `state`.

        The new objective is terms · (misfit, penalty, 1), and `kept` is the last one that was accepted. `state` has two
        rows: the steps since a restart, and the next momentum. Both become -1 where the objective has just risen.
        """
        xp = self.xp
        age, momentum = state
        misfit_weight, penalty_weight, constant = terms
        objective = misfit_weight * misfit + penalty_weight * penalty + constant

        rose = (momentum > 0) & (objective > kept)
        age = xp.where(rose, -1, age + 1)
        momentum = xp.where(rose, -1, momentum_at(age))
        return xp.where(rose, kept, objective), xp.stack([age, momentum])
