"""`backends.fits`, a plane to a task. NumPy spends ten times as long on its calls as these do on the arithmetic."""

from math import exp, inf, sqrt
from typing import Any

import numpy as np

from ..noise_fits import MOST_STEPS, NEGLIGIBLE_GAIN, RIDGE, Whittle
from ..terms import flat
from . import simd, threads
from .batching import kernel
from .simd import LANES, Flat, load_some, routine, splat, store_some, total

_COST = 4000  # of a plane, in the values that a pointwise kernel would take as long for


def fit_whittle(model: Whittle, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (planes, count), found = start.shape, np.array(start, float)
    arrays = tuple(np.array(own, float, order="C") for own in (*model[:4], *(own.reshape(1, -1) for own in model[4:7])))
    scratch = (count + 1) * (model.transfer.size + 3 * count + 2)
    _run(_whittle, scratch, found, costs := np.empty((planes, 1)), arrays, 2 * int(model.noise_is_known))
    return found, costs[:, 0]


def fit_subsets(columns: np.ndarray, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (planes, count, _), width = columns.shape, subsets.shape[1]
    misfits, amounts = np.empty((planes, len(subsets))), np.zeros((planes, *subsets.shape))
    arguments = misfits, flat(amounts), flat(np.ascontiguousarray(columns, float)), subsets.reshape(1, -1), count
    _run(_subsets, count * (count + 2) + width * (width + 1), *arguments)
    return misfits, amounts


def _run(function: Any, scratch: int, *arguments: Any) -> None:
    planes = len(arguments[0])
    count = min(threads.threads_for(_COST * planes), planes)
    threads.in_parallel(function, (*arguments, np.zeros((count, scratch))), planes, 1, _COST * planes, count)


@routine
def _dot(x: Flat, first: int, second: int, n: int) -> float:
    partial = splat(x, 0)
    for i in range(0, n, LANES):
        partial += load_some(x, first + i, n - i) * load_some(x, second + i, n - i)
    return total(partial, LANES)


@routine
def _solve(work: Flat, at: int, n: int) -> None:
    """A positive definite system, with its right-hand side as one more column. The solution takes that one's place."""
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
def _evaluate(model: tuple[Flat, ...], first_free: int, work: Flat, trial: int, out: int) -> float:
    """The cost of the parameters at `trial`. Fisher's matrix goes to `out`, with the gradient as one more column."""
    power, counts, beside, centre, transfer, basis, stiffness = model
    count, bins, costs = centre.size, power.size, splat(work, 0)
    noise, error = exp(work[trial]), 0.0 if first_free else exp(work[trial + 1])
    for i in range(0, bins, LANES):
        left, exponent = bins - i, splat(work, 0)
        for k in range(2, count):
            exponent += work[trial + k] * load_some(basis, (k - 2) * bins + i, left)
        scene = simd.exp2(1.4426950408889634 * simd.minimum(simd.maximum(exponent, -600), 600))
        signal, own = scene * (load_some(transfer, i, left) + error), load_some(counts, i, left)
        expected, root = signal + (noise + load_some(beside, i, left)), simd.sqrt(own)
        ratio, scale = load_some(power, i, left) / expected, root / expected
        costs += own * (0.6931471805599453 * simd.log2(expected) + ratio)
        store_some(work, i, left, noise * scale)
        store_some(work, bins + i, left, scene * scale * error)
        for k in range(2, count):
            store_some(work, k * bins + i, left, load_some(basis, (k - 2) * bins + i, left) * (signal * scale))
        store_some(work, count * bins + i, left, root - root * ratio)
    cost = total(costs, LANES)
    for k in range(count):
        row, away = out + k * (count + 1), work[trial + k] - centre[k]
        for j in range(k + 1):
            work[row + j] = work[out + j * (count + 1) + k] = _dot(work, k * bins, j * bins, bins)
        work[row + k] += stiffness[k]
        work[row + count] = _dot(work, k * bins, count * bins, bins) + stiffness[k] * away
        cost += stiffness[k] * away * away / 2
    return cost


@kernel
def _whittle(
    found: Flat, cost: Flat, model: tuple[Flat, ...], first_free: int, work: Flat, start: int, stop: int
) -> None:
    """Scratch holds the slopes, the trial's parameters, and three systems."""
    count, n = found.size, found.size - first_free
    trial, size = (count + 1) * model[0].size, count * (count + 1)
    best, other, system = trial + count, trial + count + size, trial + count + 2 * size
    for k in range(count):
        work[trial + k] = found[k]
    cost[0], damping = _evaluate(model, first_free, work, trial, best), 1.0
    for _ in range(MOST_STEPS):
        corner, gain, longest = best + first_free * (count + 2), 0.0, 2.0
        for k in range(n):
            for j in range(n + 1):
                work[system + k * (n + 1) + j] = work[corner + k * (count + 1) + j] + (damping if j == k else 0.0)
        _solve(work, system, n)
        for k in range(n):
            step = work[system + k * (n + 1) + n]
            gain, longest = gain + step * work[corner + k * (count + 1) + n], max(longest, abs(step))
        if not gain >= NEGLIGIBLE_GAIN:
            break
        for k in range(n):
            work[trial + first_free + k] = found[first_free + k] - work[system + k * (n + 1) + n] / (longest / 2)
        outcome = _evaluate(model, first_free, work, trial, other)
        if outcome < cost[0]:
            cost[0], damping, best, other = outcome, damping / 4, other, best
            for k in range(count):
                found[k] = work[trial + k]
        else:
            damping = 8 * damping + 1


@kernel
def _subsets(
    misfits: Flat, amounts: Flat, columns: Flat, subsets: Flat, count: int, work: Flat, start: int, stop: int
) -> None:
    """Scratch holds the columns' products, their norms, their sums over those, and a system."""
    length, width = columns.size // count, subsets.size // misfits.size
    norms, moments, system = count * count, count * (count + 1), count * (count + 2)
    for k in range(count):
        work[norms + k], work[moments + k] = sqrt(_dot(columns, k * length, k * length, length)), 0.0
        for i in range(k * length, (k + 1) * length):
            work[moments + k] += columns[i] / work[norms + k]
        for j in range(k + 1):
            product = _dot(columns, k * length, j * length, length) / (work[norms + k] * work[norms + j])
            work[k * count + j] = work[j * count + k] = product + (RIDGE if j == k else 0.0)
    for first in range(0, subsets.size, width):
        n, misfit = 0, float(length)
        while n < width and subsets[first + n] >= 0:
            n += 1
        for k in range(n):
            for j in range(n):
                work[system + k * (n + 1) + j] = work[subsets[first + k] * count + subsets[first + j]]
            work[system + k * (n + 1) + n] = work[moments + subsets[first + k]]
        _solve(work, system, n)
        for k in range(n):
            amount, column = work[system + k * (n + 1) + n], subsets[first + k]
            amounts[first + k] = amount / work[norms + column]
            misfit = inf if amount < 0 else misfit - amount * work[moments + column]
        misfits[first // width] = misfit
