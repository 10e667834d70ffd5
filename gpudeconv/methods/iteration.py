"""Run a loop, and stop each of its planes on its own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays.types import Array
from ..backends.calls import Counted, ToDevice, ToHost
from ..backends.protocol import Backend
from ..backends.terms import spread
from .problem import Problem, Solution
from .progress import Progress

CHECK_EVERY = 4
"""Iterations between reads of the convergence measure, each of which waits for the device."""
_LONGEST_RUN = 32  # without any


class Iteration:
    """A loop that goes on until its last plane stops, and keeps each plane's estimate from the step at which it did.

    It yields runs of steps, each of which ends at a check or where a plane does, to be replayed as one.
    Planes whose count is known from another tile or image take exactly that many steps. A method that
    `looks` is stopped at each check even then.
    """

    def __init__(
        self, problem: Problem, progress: Progress, most: int, tol: float, looks: bool = False, every: int = CHECK_EVERY
    ) -> None:
        self._problem, self._progress, known = problem, progress, problem.settled_iterations
        self._last, self.tol = (known, 0.0) if known.all() else (np.full(problem.planes, most), tol)
        self._every, self._run = every, every if self.tol or looks else _LONGEST_RUN
        self._step, self._largest_move = 0, np.zeros(problem.planes)
        self._kept: Array = None
        self._objective: list[Array] = []

    def __iter__(self) -> Iterator[Counted]:
        most = int(self._last.max())
        while self.running.any():
            start, check = self._step, self._step - self._step % self._run + self._run
            self._step = min(check, int(self._last[self.running].min()))
            yield self._progress.count(self._step - start, self._step / most)

    @property
    def checks(self) -> bool:
        """Whether this run's last step is to be measured, for a plane that might stop there."""
        return bool(self.tol and self.due and self.running.any())

    @property
    def due(self) -> bool:
        """Whether this run ends where it is time to look at convergence."""
        return self._step % self._every == 0

    @property
    def running(self) -> np.ndarray:
        """The planes that will take another step."""
        return self._last > self._step

    @property
    def ending(self) -> np.ndarray:
        return self._last == self._step

    def stop(self, planes: np.ndarray) -> None:
        self._last = np.where(planes & self.running, self._step, self._last)

    def stop_if_still(self, squared_move: np.ndarray | None, among: Any = True) -> None:
        """At a check, stop the planes whose last step's root mean square, in units of the noise, was below `tol`.

        Steps must also have begun to shrink, because under a severe blur even the first ones are small.
        """
        if squared_move is not None and (among := among & self.running).any():
            moved = np.sqrt(squared_move / self._problem.noisy_pixels)
            self._largest_move = np.maximum(self._largest_move, moved * among)
            self.stop(among & ((moved < np.minimum(self.tol, 0.8 * self._largest_move)) | (moved < self.tol / 10)))

    def keep(self, estimate: Array, objective: Array | None = None) -> None:
        """End a run, with a column of the objective for each step. The estimate counts for the planes that end here."""
        self._objective += [] if objective is None else [objective]
        if self.ending.any():
            backend, chosen = self._problem.backend, (ToDevice(self.ending), estimate, self._kept)
            self._kept = estimate if self._kept is None else backend.replay(either, backend, *chosen)

    def solution(self, **settled: Any) -> Solution:
        objective = np.concatenate(self._problem.backend.read(*self._objective), 1) if self._objective else None
        return Solution(self._kept, self._last, objective, **settled)


def squared_move(backend: Backend, estimate: Array, previous: Array) -> ToHost:
    step = backend.combine(1.0, estimate, -1.0, previous)
    return ToHost(backend.dot(step, step))


def either(backend: Backend, first: Array, one: Array, other: Array) -> Array:
    """Each plane from `one` if its value in `first` is positive, and else from the `other`."""
    return backend.xp.where(spread(first, one) > 0, one, other)
