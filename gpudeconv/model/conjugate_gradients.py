"""A fixed number of conjugate-gradient steps for each plane, with every scalar left on the device."""

from collections.abc import Callable

from ..backends.protocol import Backend
from ..backends.terms import Array, Descent


def descent_from(backend: Backend, x: Array, residual: Array, preconditioner: Array) -> Descent:
    """The first state, given b - A x and a diagonal preconditioner. Its steps may overwrite `x` and `residual`."""
    direction = backend.multiply(residual, preconditioner)
    return Descent(x, residual, direction, backend.dot(residual, direction))


def descend(
    backend: Backend, state: Descent, apply: Callable[[Array], Array], diagonal: Array | None, preconditioner: Array,
    steps: int,
) -> Descent:  # fmt: skip
    """Move towards the solution of A x = b, where A x is apply(x) + diagonal x."""
    for _ in range(steps):
        state = backend.conjugate_step(state, apply(state.direction), diagonal, preconditioner)
    return state
