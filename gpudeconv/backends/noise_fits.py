"""The plain definitions of two small fits. They run on the host, in float64, for all planes at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

NEGLIGIBLE_GAIN = 1e-3  # in log likelihood; one standard error is worth a half
MOST_STEPS = 100
RIDGE = 1e-9


class Whittle(NamedTuple):
    """A periodogram's model, ``S (transfer + ε²) + σ² + beside``, with a normal prior on its parameters.

    Those are log σ², log ε², and the factors of the basis in log S.
    """

    power: np.ndarray  # in each plane and bin
    counts: np.ndarray  # of independent values, likewise
    beside: np.ndarray  # likewise
    centre: np.ndarray  # of the prior, for each plane
    transfer: np.ndarray  # in each bin
    basis: np.ndarray
    stiffness: np.ndarray  # of the prior
    noise_is_known: bool  # then σ² stays as it starts, and ε is 0


def fit_whittle(model: Whittle, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    identity = np.eye(start.shape[1])

    def evaluate(which: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # A product for each plane is too small to wake BLAS's threads, and is rounded alike in any batch.
        power, counts, beside, centre = (own[which] for own in model[:4])
        scene, (noise, error) = np.exp(parameters[:, None, 2:] @ model.basis)[:, 0], np.exp(parameters.T[:2, :, None])
        error, away, root = error * (not model.noise_is_known), parameters - centre, np.sqrt(counts)
        signal, pull = scene * (model.transfer + error), model.stiffness * away
        ratio = power / (expected := signal + (noise + beside))
        cost = (counts * (np.log(expected) + ratio)).sum(1) + (pull * away).sum(1) / 2
        # The last row is the residual, so that one product gives the gradient too.
        slopes, scale = np.empty((len(which), len(identity) + 1, power.shape[1])), root / expected
        slopes[:, 0], slopes[:, 1], slopes[:, -1] = noise * scale, scene * scale * error, root - root * ratio
        slopes[:, 2:-1] = model.basis * (signal * scale)[:, None]
        products = slopes[:, :-1] @ slopes.swapaxes(1, 2)
        return cost, products[..., -1] + pull, products[..., :-1] + model.stiffness * identity

    return _minimise(evaluate, start.copy(), slice(2 * model.noise_is_known, None))


def _minimise(evaluate: Callable[..., Any], parameters: np.ndarray, free: slice) -> tuple[np.ndarray, np.ndarray]:
    """Fisher scoring, damped as by Levenberg and Marquardt. Each plane drops out when its own steps have died away."""
    which, identity = np.arange(len(parameters)), np.eye(parameters.shape[1])
    (cost, gradient, fisher), damping = evaluate(which, parameters), np.ones(len(which))
    for _ in range(MOST_STEPS):
        damped = fisher[which] + damping[which, None, None] * identity
        step = np.linalg.solve(damped[:, free, free], gradient[which, free, None])[..., 0]
        going = (gradient[which, free] * step).sum(1) >= NEGLIGIBLE_GAIN
        which, step = which[going], step[going]
        if not len(which):
            break
        trial = parameters[which]
        trial[:, free] -= step / np.maximum(abs(step).max(1, keepdims=True) / 2, 1)
        better = (outcome := evaluate(which, trial))[0] < cost[which]
        for kept, new in zip((cost, gradient, fisher, parameters), (*outcome, trial)):
            kept[which[better]] = new[better]
        damping[which] = np.where(better, damping[which] / 4, 8 * damping[which] + 1)
    return parameters, cost


def fit_subsets(columns: np.ndarray, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    norms, used = np.sqrt((columns**2).sum(2)), subsets >= 0
    columns, pairs = columns / norms[..., None], used[:, None] & used[..., None]
    gram = (columns @ columns.swapaxes(1, 2))[:, subsets[:, :, None], subsets[:, None]] * pairs
    moments = columns.sum(2)[:, subsets] * used
    amounts = np.linalg.solve(gram + RIDGE * np.eye(subsets.shape[1]), moments[..., None])[..., 0]
    misfits = columns.shape[2] - (amounts * moments).sum(2)
    return np.where((amounts < 0).any(2), np.inf, misfits), amounts / norms[:, subsets]
