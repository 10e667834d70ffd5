"""Run a method's loop, and stop each of its planes separately."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays.types import Array
from ..backends.calls import Counted, ToHost
from ..backends.protocol import Backend
from ..backends.terms import spread
from .on_device import replayed
from .problem import Problem, Solution
from .progress import Progress

CHECK_EVERY = 4
"""Iterations between checks of convergence, each of which waits for the device."""
_LONGEST_RUN = 32
"""The most iterations that are replayed as one, where there are no checks. Set by hand."""
_SHRUNK = 0.8
"""Steps have begun to shrink once one is under this share of the largest so far. Set by hand."""
_FAR_BELOW_TOL = 10
"""A step that is so many times smaller than `tol` stops a plane whether or not steps have shrunk. Set by hand."""


class Iteration:
    """A loop that goes on until its last plane stops, and keeps each plane's estimate from the step at which it did.

    It yields runs of steps, to be replayed as one. Each ends at a check, or where a plane does. For each run a method

    1. takes the steps, and measures the last one if the run `checks`;
    2. calls `stop` or `stop_if_still` with what it measured;
    3. calls `keep` with its estimate, and `record` with its objective if it has one.

    Then it returns the `solution`. Planes whose count is known from another tile or image take exactly that many steps,
    and `tol` is then 0. A method that `always_checks` gets its checks even where `tol` is 0.
    """

    def __init__(
        self,
        problem: Problem,
        progress: Progress,
        most: int,
        tol: float,
        always_checks: bool = False,
        every: int = CHECK_EVERY,
    ) -> None:
        self._problem = problem
        self._progress = progress
        settled = problem.settled_iterations
        is_settled = settled.all()
        self.tol = 0.0 if is_settled else tol
        self._has_checks = bool(self.tol or always_checks)
        self._run_length = every if self._has_checks else _LONGEST_RUN
        self._last_step = settled if is_settled else np.full(problem.planes, most)  # of each plane
        self._step = 0  # at which the present run ends
        self._largest_move = np.zeros(problem.planes)
        self._kept: Array | None = None
        self._objective: list[Array] = []

    def __iter__(self) -> Iterator[Counted]:
        most = int(self._last_step.max())
        while self.running.any():
            start = self._step
            next_check = start - start % self._run_length + self._run_length
            next_ending = int(self._last_step[self.running].min())
            self._step = min(next_check, next_ending)
            yield self._progress.count(self._step - start, self._step / most)

    @property
    def checks(self) -> bool:
        """Whether this run's last step is to be measured, for a plane that might stop there."""
        return self._has_checks and self._step % self._run_length == 0 and bool(self.running.any())

    @property
    def running(self) -> np.ndarray:
        """Which planes will take another step after this run."""
        return self._last_step > self._step

    @property
    def ending(self) -> np.ndarray:
        """Which planes end with this run."""
        return self._last_step == self._step

    def stop(self, planes: np.ndarray) -> None:
        """End the chosen planes with this run, unless they have ended already."""
        self._last_step = np.where(planes & self.running, self._step, self._last_step)

    def stop_if_still(self, squared_move: Array | None, among: np.ndarray | bool = True) -> None:
        """Stop the planes whose last step had a root mean square below `tol`, in units of the noise.

        Steps must also have begun to shrink, because under a severe blur even the first ones are small. The move is
        None where the run had no check. Only the planes `among` are considered.
        """
        if squared_move is None:
            return
        candidates = among & self.running
        if not candidates.any():
            return
        move = np.sqrt(squared_move / self._problem.noisy_pixels)
        self._largest_move = np.maximum(self._largest_move, move * candidates)
        is_still = move < np.minimum(self.tol, _SHRUNK * self._largest_move)
        is_negligible = move < self.tol / _FAR_BELOW_TOL
        self.stop(candidates & (is_still | is_negligible))

    def keep(self, estimate: Array) -> None:
        """Take an estimate as the result of the planes that end with this run."""
        if not self.ending.any():
            return
        if self._kept is None:
            self._kept = estimate
        else:
            self._kept = _merged(self._problem.backend, self.ending, estimate, self._kept)

    def record(self, objective: Array) -> None:
        """Note the objective after each of this run's steps, as [plane, step]. It stays on the device until the end."""
        self._objective.append(objective)

    def solution(self, **settled: Any) -> Solution:
        """The estimates that were kept. Keywords give further fields of the `Solution`."""
        if self._kept is None:
            raise RuntimeError("a method must keep its estimate after each run of steps")
        objective = None
        if self._objective:
            objective = np.concatenate(self._problem.backend.read(*self._objective), 1)
        return Solution(self._kept, self._last_step, objective, **settled)


def squared_move(backend: Backend, estimate: Array, previous: Array) -> ToHost:
    """Each plane's ‖estimate - previous‖², for a replayed function to return and `stop_if_still` to take."""
    step = backend.combine(1.0, estimate, -1.0, previous)
    return ToHost(backend.dot(step, step))


def either(backend: Backend, choice: Array, if_positive: Array, otherwise: Array) -> Array:
    """Take each plane from one of two arrays, by the sign of its value in `choice`."""
    return backend.xp.where(spread(choice, if_positive) > 0, if_positive, otherwise)


@replayed(from_host=["ending"])
def _merged(backend: Backend, ending: Array, estimate: Array, kept: Array) -> Array:
    return either(backend, ending, estimate, kept)
