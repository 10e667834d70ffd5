"""A fixed number of conjugate-gradient steps for each plane, with every scalar left on the device."""

from collections.abc import Callable
from functools import partial

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import Descent

_QUIETENING_STEPS = 6  # set by hand


def descent_from(backend: Backend, x: Array, residual: Array, preconditioner: Array) -> Descent:
    """The first state of a descent from x, given the residual b - A x and a diagonal preconditioner.

    The steps that follow may overwrite `x` and `residual`. A pixel whose preconditioner is 0 never moves.
    """
    direction = backend.multiply(residual, preconditioner)
    return Descent(x, residual, direction, backend.dot(residual, direction))


def descend(
    backend: Backend,
    state: Descent,
    apply: Callable[[Array], Array],
    diagonal: Array | None,
    preconditioner: Array,
    steps: int,
) -> Descent:
    """Move towards the solution of A x = b, where A x is apply(x) + diagonal x."""
    for _ in range(steps):
        state = backend.conjugate_step(state, apply(state.direction), diagonal, preconditioner)
    return state


def quietened(backend: Backend, x: Array, free: Array, stop_band: Array) -> Array:
    """The planes x, with their `free` pixels moved so that little is left in a stop band. It may overwrite `x`."""
    in_stop_band = partial(backend.filter, response=stop_band)
    start = descent_from(backend, x, backend.rescale(in_stop_band(x), 0.0, -1.0), free)
    return descend(backend, start, in_stop_band, None, free, _QUIETENING_STEPS).x
