"""Kernels for preconditioned conjugate gradients. They update the state in place, and a task is `CHUNK` values."""

from .batching import kernel
from .pointwise import CHUNK, load_four
from .reductions import plus_diagonal
from .simd import LANES, Flat, if_greater, load_some, maximum, splat, store_some, total

_LEAST_DIVISOR = 1e-30  # lanes past the end hold 0


@kernel
def reduce_residual(
    residual: Flat,
    direction: Flat,
    response: Flat,
    diagonal: Flat,
    preconditioner: Flat,
    sums: Flat,
    numbers: Flat,
    start: int,
    stop: int,
) -> None:
    """residual -= step (response + diagonal direction). Sums its new squared norm under the preconditioner."""
    step = numbers[0]
    for at in range(start * CHUNK, stop * CHUNK, CHUNK):
        energy = splat(residual, 0)
        for i in range(at, min(at + CHUNK, residual.size), LANES):
            remaining = residual.size - i
            reduced = load_some(residual, i, remaining) - step * plus_diagonal(response, diagonal, direction, i)
            store_some(residual, i, remaining, reduced)
            energy += reduced * (reduced * load_some(preconditioner, i, remaining))
        sums[at // CHUNK] = total(energy, LANES)


@kernel
def step_and_turn(
    x: Flat, residual: Flat, direction: Flat, preconditioner: Flat, numbers: Flat, start: int, stop: int
) -> None:
    """x += step direction, and then direction = preconditioner residual + turn direction."""
    step, turn = numbers
    for i in range(start * CHUNK, min(stop * CHUNK, x.size), LANES):
        remaining = x.size - i
        old_direction = load_some(direction, i, remaining)
        store_some(x, i, remaining, load_some(x, i, remaining) + step * old_direction)
        preconditioned = load_some(residual, i, remaining) * load_some(preconditioner, i, remaining)
        store_some(direction, i, remaining, preconditioned + turn * old_direction)


@kernel
def restate(
    theta: Flat,
    residual: Flat,
    precision: Flat,
    direction: Flat,
    preconditioner: Flat,
    mixture: tuple[Flat, ...],
    numbers: Flat,
    has_direction: bool,
    sums: tuple[Flat, ...],
    start: int,
    stop: int,
) -> None:
    """Choose each coefficient's state in a `Mixture` anew, and bring the descent up to date: `Backend.restate`.

    The three `sums` are of the descent's energy, the change in Σ precision θ², and the large states' log ratios.
    """
    least_evidence = numbers[0]
    energy_sums, change_sums, log_ratio_sums = sums
    for at in range(start * CHUNK, stop * CHUNK, CHUNK):
        energy = change = log_ratios = splat(theta, 0)
        for i in range(at, min(at + CHUNK, theta.size), LANES):
            remaining = theta.size - i
            w = load_some(theta, i, remaining)
            small, large, log_ratio, passed = load_four(mixture, i, remaining)
            evidence = (w * w * (small - large) - log_ratio) / 2
            new_precision = if_greater(evidence, least_evidence, large, small)
            old_precision = load_some(precision, i, remaining)
            old_residual = load_some(residual, i, remaining)
            if has_direction:  # keep what it has from earlier steps
                kept = load_some(direction, i, remaining) - old_residual / maximum(
                    passed + old_precision, _LEAST_DIVISOR
                )
            else:
                kept = splat(w, 0)
            pull = (new_precision - old_precision) * w
            scaling = 1 / maximum(passed + new_precision, _LEAST_DIVISOR)
            new_residual = old_residual - pull
            new_direction = kept + new_residual * scaling
            store_some(residual, i, remaining, new_residual)
            store_some(precision, i, remaining, new_precision)
            store_some(direction, i, remaining, new_direction)
            store_some(preconditioner, i, remaining, scaling)
            energy += new_residual * new_direction
            change += pull * w
            log_ratios += if_greater(evidence, least_evidence, log_ratio, 0)
        energy_sums[at // CHUNK] = total(energy, LANES)
        change_sums[at // CHUNK] = total(change, LANES)
        log_ratio_sums[at // CHUNK] = total(log_ratios, LANES)
