"""The plain definitions of the two small fits that measure noise. They run on the host, in float64, for all planes."""

from typing import NamedTuple

import numpy as np

from .fisher_scoring import Damping, Evaluation, Rules, minimise

NEGLIGIBLE_GAIN = 1e-3  # in log likelihood; one standard error is worth a half
MOST_STEPS = 100
RIDGE = 1e-9  # added to the unit diagonal of a subset's normal equations, so that they can always be solved

# Set by hand. The fused forms of `fit_whittle` take the same steps.
_RULES = Rules(
    damping=Damping(first=1.0, fall=4, rise=8, is_relative=False),
    most_steps=MOST_STEPS,
    negligible_gain=NEGLIGIBLE_GAIN,
    longest_step=2.0,
)

# Where each of `Whittle`'s parameters stands.
_LOG_NOISE = 0
_LOG_LEAK = 1
_SCENE = slice(2, None)


class Whittle(NamedTuple):
    """A periodogram and its model, ``S (transfer + ε²) + σ² + beside``, with a normal prior on the parameters.

    The parameters are log σ², log ε², and the factors of the basis in log S. S is the scene's power, σ² is the noise's,
    and ε² is the share of the scene's that leaks past the blur.
    """

    power: np.ndarray  # (planes, bins): what was measured
    counts: np.ndarray  # (planes, bins): how many independent values each bin averages
    beside: np.ndarray  # (planes, bins): power that is known to come from elsewhere
    centre: np.ndarray  # (planes, parameters): the prior's mean
    transfer: np.ndarray  # (bins,): the blur's squared response
    basis: np.ndarray  # (parameters - 2, bins): the terms of log S
    stiffness: np.ndarray  # (parameters,): one over the prior's variance
    noise_is_known: bool  # then σ² stays as it starts, and ε is 0


def fit_whittle(model: Whittle, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each plane's likeliest parameters, from its row of `start`, and minus the log of their posterior."""
    free = _SCENE if model.noise_is_known else slice(None)

    def evaluate(planes: np.ndarray, free_parameters: np.ndarray) -> Evaluation:
        parameters = start[planes]
        parameters[:, free] = free_parameters
        return _evaluate_whittle(model, planes, parameters, free)

    minimum = minimise(evaluate, start[:, free], _RULES)
    fitted = start.copy()
    fitted[:, free] = minimum.parameters
    return fitted, minimum.cost


def _evaluate_whittle(model: Whittle, planes: np.ndarray, parameters: np.ndarray, free: slice) -> Evaluation:
    """Minus the log posterior of some planes' parameters, with its derivatives by the free ones.

    Each plane has a matrix product to itself. That is too small to wake BLAS's threads, and is rounded alike in any
    batch.
    """
    scene = np.exp(parameters[:, None, _SCENE] @ model.basis)[:, 0]
    noise = np.exp(parameters[:, _LOG_NOISE, None])
    leak = 0.0 if model.noise_is_known else np.exp(parameters[:, _LOG_LEAK, None])
    signal = scene * (model.transfer + leak)
    expected = signal + (noise + model.beside[planes])
    ratio = model.power[planes] / expected
    counts = model.counts[planes]

    from_centre = parameters - model.centre[planes]
    prior_gradient = model.stiffness * from_centre
    cost = (counts * (np.log(expected) + ratio)).sum(1) + (prior_gradient * from_centre).sum(1) / 2

    def derivatives() -> tuple[np.ndarray, np.ndarray]:
        root_counts = np.sqrt(counts)
        scale = root_counts / expected
        # The residual is one more row under the slopes, so that one product gives the gradient too.
        rows = np.empty((len(planes), parameters.shape[1] + 1, expected.shape[1]))
        slopes = rows[:, :-1]
        slopes[:, _LOG_NOISE] = noise * scale
        slopes[:, _LOG_LEAK] = scene * scale * leak
        slopes[:, _SCENE] = model.basis * (signal * scale)[:, None]
        rows[:, -1] = root_counts - root_counts * ratio
        products = slopes @ rows.swapaxes(1, 2)
        gradient = products[..., -1] + prior_gradient
        fisher = products[..., :-1] + np.diag(model.stiffness)
        return gradient[:, free], fisher[:, free, free]

    return Evaluation(cost, derivatives)


def fit_subsets(columns: np.ndarray, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each subset of each plane's columns to ones, by least squares.

    `columns` is (planes, columns, values). Each row of `subsets` holds indices of columns, and a short one ends in -1.
    This gives the squared misfits, (planes, subsets), which are infinite where an amount is negative; and the amounts,
    (planes, subsets, width).
    """
    norms = np.sqrt((columns**2).sum(2))
    columns = columns / norms[..., None]
    is_used = subsets >= 0
    both_are_used = is_used[:, None] & is_used[..., None]
    gram = (columns @ columns.swapaxes(1, 2))[:, subsets[:, :, None], subsets[:, None]] * both_are_used
    moments = columns.sum(2)[:, subsets] * is_used
    amounts = np.linalg.solve(gram + RIDGE * np.eye(subsets.shape[1]), moments[..., None])[..., 0]
    misfits = columns.shape[2] - (amounts * moments).sum(2)
    return np.where((amounts < 0).any(2), np.inf, misfits), amounts / norms[:, subsets]
