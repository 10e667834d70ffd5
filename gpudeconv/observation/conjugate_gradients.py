"""A fixed number of conjugate-gradient steps, with every scalar left on the device."""

from collections.abc import Callable

from ..backends.protocol import Backend
from ..backends.terms import TINY, Array


def descend(
    backend: Backend, apply: Callable[[Array], Array], x: Array, residual: Array, steps: int,
    preconditioner: Array | None = None,
) -> Array:  # fmt: skip
    """Move x towards the solution of apply(x) = b, given b - apply(x). The preconditioner is a diagonal."""
    direction, energy = None, 0.0
    for _ in range(steps):
        scaled = residual if preconditioner is None else backend.multiply(preconditioner, residual)
        energy, before = backend.dot(residual, scaled), energy
        direction = scaled if direction is None else backend.combine(1.0, scaled, energy / (before + TINY), direction)
        response = apply(direction)
        step = energy / (backend.dot(direction, response) + TINY)
        x, residual = backend.combine(1.0, x, step, direction), backend.combine(1.0, residual, -step, response)
    return x
