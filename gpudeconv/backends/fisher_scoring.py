"""Fisher scoring, damped as by Levenberg and Marquardt, for a batch of small and independent fits on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_DAMPING_AT_BOUND = 1e9  # so large that a parameter which presses against its bound drops out of the step


class Evaluation(NamedTuple):
    """Some fits' costs at one set of parameters each, and a way to get their derivatives there.

    The derivatives are the gradients, (fits, parameters), and Fisher's matrices, (fits, parameters, parameters). They
    cost more than the costs do, so they are not asked for where every step was rejected.
    """

    cost: np.ndarray  # (fits,)
    derivatives: Callable[[], tuple[np.ndarray, np.ndarray]]


class Damping(NamedTuple):
    """What is added to the diagonal of Fisher's matrix, and how that changes from step to step."""

    first: float
    fall: float  # it is divided by this after an accepted step
    rise: float  # it is multiplied by this after a rejected step, and `first` is added
    is_relative: bool  # whether it is a share of the diagonal, rather than an amount


class Rules(NamedTuple):
    """How to step and when to stop. The last three are one number, or one for each parameter."""

    damping: Damping
    most_steps: int
    negligible_gain: float  # a fit stops when its gradient promises a smaller fall in the cost from the next step
    longest_step: float | np.ndarray  # a step that is longer in any parameter is shortened as a whole
    lower: float | np.ndarray = -np.inf
    upper: float | np.ndarray = np.inf


class Minimum(NamedTuple):
    """Where each fit ended."""

    parameters: np.ndarray  # (fits, parameters)
    cost: np.ndarray  # (fits,)
    fisher: np.ndarray  # the undamped matrices from which the last steps were solved


def minimise(evaluate: Callable[[np.ndarray, np.ndarray], Evaluation], start: np.ndarray, rules: Rules) -> Minimum:
    """Minimise each fit's cost from its row of `start`.

    `evaluate` takes the indices of some fits, and a row of parameters for each. A fit drops out when its steps have
    died away, so its result does not depend on the rest of the batch.
    """
    parameters = start.copy()
    active = np.arange(len(start))
    damping = np.full(len(start), rules.damping.first)
    cost, derivatives = evaluate(active, parameters)
    gradient, fisher = derivatives()
    for steps_left in reversed(range(rules.most_steps)):
        uphill = _damped_solution(parameters[active], gradient[active], fisher[active], damping[active], rules)
        is_promising = (gradient[active] * uphill).sum(1) >= rules.negligible_gain
        active = active[is_promising]
        if not len(active):
            break
        trial = _stepped(parameters[active], -uphill[is_promising], rules)
        trial_cost, derivatives = evaluate(active, trial)

        is_better = trial_cost < cost[active]
        improved = active[is_better]
        parameters[improved] = trial[is_better]
        cost[improved] = trial_cost[is_better]
        if len(improved) and steps_left:
            trial_gradient, trial_fisher = derivatives()
            gradient[improved] = trial_gradient[is_better]
            fisher[improved] = trial_fisher[is_better]

        lowered = damping[active] / rules.damping.fall
        raised = rules.damping.rise * damping[active] + rules.damping.first
        damping[active] = np.where(is_better, lowered, raised)
    return Minimum(parameters, cost, fisher)


def _damped_solution(
    parameters: np.ndarray, gradient: np.ndarray, fisher: np.ndarray, damping: np.ndarray, rules: Rules
) -> np.ndarray:
    """Solve each damped system for its gradient, which gives minus the step. `fisher` is overwritten."""
    is_at_bound = np.where(gradient < 0, parameters >= rules.upper, parameters <= rules.lower)
    added = damping[:, None] + _DAMPING_AT_BOUND * is_at_bound
    diagonal = np.einsum("fii->fi", fisher)  # a view
    diagonal += diagonal * added if rules.damping.is_relative else added
    return np.linalg.solve(fisher, gradient[..., None])[..., 0]


def _stepped(parameters: np.ndarray, step: np.ndarray, rules: Rules) -> np.ndarray:
    """The parameters after a step that is no longer than the rules allow, and within their bounds."""
    excess = (abs(step) / rules.longest_step).max(1, keepdims=True)
    return (parameters + step / np.maximum(excess, 1)).clip(rules.lower, rules.upper)
