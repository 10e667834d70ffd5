"""The two small fits of `backends.noise_fits`, in float64, a plane to a task.

NumPy spends ten times as long on its calls as these do on the arithmetic. A system of n equations lies in scratch as n
rows of n + 1 values, the last being the right-hand side.
"""

from math import exp, inf, sqrt
from typing import Any

import numpy as np

from ..noise_fits import MOST_STEPS, NEGLIGIBLE_GAIN, RIDGE, Whittle
from . import simd, threads
from .batching import Kernel, kernel
from .simd import LANES, LN_2, LOG2_E, Flat, load_some, routine, splat, store_some, total

_PLANE_COST = 4000  # the values that a pointwise kernel would take as long for
_NOISE_PARAMETERS = 2  # log σ² and log ε², which come before the factors of the basis
_MOST_LOG_SCENE = 600  # either way, which keeps its exponential inside float64's range
_LONGEST_STEP = 2.0  # in any one parameter, as in the plain definition


def fit_whittle(model: Whittle, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each plane's likeliest parameters, and minus the log of their posterior."""
    planes, count = start.shape
    parameters = np.array(start, float)
    costs = np.empty((planes, 1))
    by_plane = model.power, model.counts, model.beside, model.centre
    shared = model.transfer.reshape(1, -1), model.basis.reshape(1, -1), model.stiffness.reshape(1, -1)
    arrays = tuple(np.array(array, float, order="C") for array in (*by_plane, *shared))
    first_free = _NOISE_PARAMETERS if model.noise_is_known else 0
    scratch = (count + 1) * (model.transfer.size + 3 * count + 2)
    _run(_whittle, scratch, parameters, costs, arrays, first_free)
    return parameters, costs[:, 0]


def fit_subsets(columns: np.ndarray, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each subset of each plane's columns to ones, for its squared misfit and its amounts."""
    planes, count, _ = columns.shape
    width = subsets.shape[1]
    misfits = np.empty((planes, len(subsets)))
    amounts = np.zeros((planes, *subsets.shape))
    column_rows = np.ascontiguousarray(columns, float).reshape(planes, -1)
    scratch = count * (count + 2) + width * (width + 1)
    _run(_subsets, scratch, misfits, amounts.reshape(planes, -1), column_rows, subsets.reshape(1, -1), count)
    return misfits, amounts


def _run(fit: Kernel, scratch: int, *arguments: Any) -> None:
    """Run a fit for each row of its first argument, with `scratch` values for each thread."""
    planes = len(arguments[0])
    values = _PLANE_COST * planes
    thread_count = min(threads.threads_for(values), planes)
    threads.in_parallel(fit, (*arguments, np.zeros((thread_count, scratch))), planes, 1, values, thread_count)


@routine
def _dot(x: Flat, first: int, second: int, length: int) -> float:
    """The dot product of two runs in one array."""
    partial = splat(x, 0)
    for i in range(0, length, LANES):
        partial += load_some(x, first + i, length - i) * load_some(x, second + i, length - i)
    return total(partial, LANES)


@routine
def _solve(work: Flat, at: int, n: int) -> None:
    """Solve a positive definite system by Gaussian elimination. The solution replaces the right-hand side."""
    for k in range(n):
        pivot = at + k * (n + 1)
        for row in range(pivot + n + 1, at + n * (n + 1), n + 1):
            factor = work[row + k] / work[pivot + k]
            for j in range(k + 1, n + 1):
                work[row + j] -= factor * work[pivot + j]
    for k in range(n - 1, -1, -1):
        row = at + k * (n + 1)
        for j in range(k + 1, n):
            work[row + n] -= work[row + j] * work[at + j * (n + 1) + n]
        work[row + n] /= work[row + k]


@routine
def _evaluate(model: tuple[Flat, ...], first_free: int, work: Flat, trial: int, system: int) -> float:
    """The cost of the parameters at `trial`. Fisher's matrix and the gradient are left as a system at `system`.

    They are the products of rows that it writes at the start of scratch: each parameter's slopes, and the residuals.
    """
    power, counts, beside, centre, transfer, basis, stiffness = model
    count = centre.size
    bins = power.size
    costs = splat(work, 0)
    noise = exp(work[trial])
    error = 0.0 if first_free else exp(work[trial + 1])
    for i in range(0, bins, LANES):
        remaining = bins - i
        log_scene = splat(work, 0)
        for k in range(_NOISE_PARAMETERS, count):
            log_scene += work[trial + k] * load_some(basis, (k - _NOISE_PARAMETERS) * bins + i, remaining)
        scene = simd.exp2(LOG2_E * simd.minimum(simd.maximum(log_scene, -_MOST_LOG_SCENE), _MOST_LOG_SCENE))
        signal = scene * (load_some(transfer, i, remaining) + error)
        weight = load_some(counts, i, remaining)
        expected = signal + (noise + load_some(beside, i, remaining))
        root_weight = simd.sqrt(weight)
        ratio = load_some(power, i, remaining) / expected
        scale = root_weight / expected
        costs += weight * (LN_2 * simd.log2(expected) + ratio)
        store_some(work, i, remaining, noise * scale)
        store_some(work, bins + i, remaining, scene * scale * error)
        for k in range(_NOISE_PARAMETERS, count):
            slope = load_some(basis, (k - _NOISE_PARAMETERS) * bins + i, remaining) * (signal * scale)
            store_some(work, k * bins + i, remaining, slope)
        store_some(work, count * bins + i, remaining, root_weight - root_weight * ratio)
    cost = total(costs, LANES)
    for k in range(count):
        row = system + k * (count + 1)
        departure = work[trial + k] - centre[k]
        for j in range(k + 1):
            work[row + j] = work[system + j * (count + 1) + k] = _dot(work, k * bins, j * bins, bins)
        work[row + k] += stiffness[k]
        work[row + count] = _dot(work, k * bins, count * bins, bins) + stiffness[k] * departure
        cost += stiffness[k] * departure * departure / 2
    return cost


@kernel
def _whittle(
    parameters: Flat, cost: Flat, model: tuple[Flat, ...], first_free: int, work: Flat, start: int, stop: int
) -> None:
    """Improve the parameters from `first_free` on by Fisher scoring, damped as by Levenberg and Marquardt.

    Scratch holds the rows of `_evaluate`, the trial's parameters, and three systems: that of the best parameters, that
    of the trial, and the damped one that is being solved.
    """
    power, _, _, _, _, _, _ = model
    count = parameters.size
    free = count - first_free
    system_size = count * (count + 1)
    trial = (count + 1) * power.size
    best_system = trial + count
    trial_system = best_system + system_size
    damped = trial_system + system_size
    for k in range(count):
        work[trial + k] = parameters[k]
    cost[0] = _evaluate(model, first_free, work, trial, best_system)
    damping = 1.0
    for _step in range(MOST_STEPS):
        free_corner = best_system + first_free * (count + 2)
        for k in range(free):
            for j in range(free + 1):
                entry = work[free_corner + k * (count + 1) + j]
                work[damped + k * (free + 1) + j] = entry + (damping if j == k else 0.0)
        _solve(work, damped, free)
        gain = 0.0
        longest = _LONGEST_STEP
        for k in range(free):
            step = work[damped + k * (free + 1) + free]
            gain += step * work[free_corner + k * (count + 1) + free]
            longest = max(longest, abs(step))
        if not gain >= NEGLIGIBLE_GAIN:  # or is NaN
            break
        for k in range(free):
            step = work[damped + k * (free + 1) + free] / (longest / _LONGEST_STEP)
            work[trial + first_free + k] = parameters[first_free + k] - step
        trial_cost = _evaluate(model, first_free, work, trial, trial_system)
        if trial_cost < cost[0]:
            cost[0] = trial_cost
            damping = damping / 4
            best_system, trial_system = trial_system, best_system
            for k in range(count):
                parameters[k] = work[trial + k]
        else:
            damping = 8 * damping + 1


@kernel
def _subsets(
    misfits: Flat, amounts: Flat, columns: Flat, subsets: Flat, count: int, work: Flat, start: int, stop: int
) -> None:
    """Least squares for each subset of `count` columns, by the normal equations of the normalised columns.

    Scratch holds their products, their norms, their sums, and a system.
    """
    length = columns.size // count
    width = subsets.size // misfits.size
    norms = count * count
    sums = norms + count
    system = sums + count
    for k in range(count):
        work[norms + k] = sqrt(_dot(columns, k * length, k * length, length))
        work[sums + k] = 0.0
        for i in range(k * length, (k + 1) * length):
            work[sums + k] += columns[i] / work[norms + k]
        for j in range(k + 1):
            product = _dot(columns, k * length, j * length, length) / (work[norms + k] * work[norms + j])
            work[k * count + j] = work[j * count + k] = product + (RIDGE if j == k else 0.0)
    for subset_at in range(0, subsets.size, width):
        used = 0
        while used < width and subsets[subset_at + used] >= 0:  # a short subset ends in -1
            used += 1
        for k in range(used):
            column = subsets[subset_at + k]
            for j in range(used):
                work[system + k * (used + 1) + j] = work[column * count + subsets[subset_at + j]]
            work[system + k * (used + 1) + used] = work[sums + column]
        _solve(work, system, used)
        misfit = float(length)
        for k in range(used):
            amount = work[system + k * (used + 1) + used]
            column = subsets[subset_at + k]
            amounts[subset_at + k] = amount / work[norms + column]
            misfit = inf if amount < 0 else misfit - amount * work[sums + column]
        misfits[subset_at // width] = misfit
