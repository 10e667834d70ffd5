"""A fixed number of conjugate-gradient steps for each plane, with every scalar left on the device."""

from collections.abc import Callable
from functools import partial

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import Descent

_QUIETENING_STEPS = 6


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


def quietened(backend: Backend, x: Array, free: Array, stop_band: Array) -> Array:
    """With its `free` pixels moved so that little is left in a stop band. It may overwrite `x`."""
    passed = partial(backend.filter, response=stop_band)
    start = descent_from(backend, x, backend.rescale(passed(x), 0.0, -1.0), free)
    return descend(backend, start, passed, None, free, _QUIETENING_STEPS).x
