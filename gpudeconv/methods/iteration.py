"""Report how far a run has come, and stop each of its planes on its own."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..backends.terms import Array
from .problem import Problem, Solution

CHECK_EVERY = 4
"""Iterations between reads of the convergence measure, each of which waits for the device."""
Report = Callable[[float], None]


class Progress:
    """Calls `report` with the share of some work that is done."""

    def __init__(self, report: Report) -> None:
        self.report, self._done = report, 0.0
        self.steps = 0

    def part(self, share: float) -> "Progress":
        """The progress of the next share of the work."""
        start, self._done = self._done, self._done + share
        return Progress(lambda done: self.report(min(start + share * done, 1.0)))

    def count(self, steps: int, until: float = 1.0) -> Iterator[int]:
        """Count a loop that ends at the share `until` of the work."""
        start, self._done = self._done, until
        for step in range(1, steps + 1):
            self.steps += 1
            yield step
            self.report(start + (until - start) * step / steps)


class Iteration:
    """A loop that goes on until its last plane stops, and keeps each plane's estimate from the step at which it did.

    Planes whose count is known from another tile or image take exactly that many steps.
    """

    def __init__(self, problem: Problem, progress: Progress, most: int, tol: float) -> None:
        self._problem, self._progress, known = problem, progress, problem.calibration.iterations
        self._last, self.tol = (known, 0.0) if known.all() else (np.full(problem.planes, most), tol)
        self._step, self._largest_move = 0, np.zeros(problem.planes)
        self._kept: Array = None
        self._objective: list[Array] = []

    def __iter__(self) -> Iterator[None]:
        for step in self._progress.count(most := int(self._last.max())):
            self._step = step
            yield
            if self._last.max() == self._step < most:
                return

    @property
    def due(self) -> bool:
        """Whether this is an iteration at which to look at convergence."""
        return self._step % CHECK_EVERY == 0

    @property
    def running(self) -> np.ndarray:
        """The planes that will take another step."""
        return self._last > self._step

    @property
    def ending(self) -> np.ndarray:
        return self._last == self._step

    def stop(self, planes: np.ndarray) -> None:
        self._last = np.where(planes & self.running, self._step, self._last)

    def stop_if_still(self, estimate: Array, previous: Array, among: Any = True) -> None:
        """At a check, stop the planes whose last step's root mean square, in units of the noise, was below `tol`.

        Steps must also have begun to shrink, because under a severe blur even the first ones are small.
        """
        if self.tol and self.due and (among := among & self.running).any():
            backend = self._problem.backend
            step = backend.combine(1.0, estimate, -1.0, previous)
            moved = np.sqrt(backend.to_host(backend.dot(step, step)) / self._problem.noisy_pixels)
            self._largest_move = np.maximum(self._largest_move, moved * among)
            self.stop(among & ((moved < np.minimum(self.tol, 0.8 * self._largest_move)) | (moved < self.tol / 10)))

    def keep(self, estimate: Array, objective: Array | None = None) -> None:
        """End a step. The estimate counts for the planes that end with it."""
        self._objective += [] if objective is None else [objective]
        if self.ending.any():
            first, xp = self._kept is None, self._problem.backend.xp
            self._kept = estimate if first else xp.where(self._problem.each(self.ending) > 0, estimate, self._kept)

    def solution(self, **settled: Any) -> Solution:
        objective = self._problem.backend.xp.stack(self._objective, 1) if self._objective else None
        return Solution(self._kept, self._last, objective, **settled)
