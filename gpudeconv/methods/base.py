"""What all methods share: checked options, and the monitor that follows a run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from ..backends.protocol import Backend
from ..backends.terms import Array, Scalar
from ..errors import UsageError, require_choice
from ..observation.problem import Problem
from ..observation.survey import Calibration, Survey

CHECK_EVERY = 4
"""Iterations between reads of the convergence measure, each of which waits for the device."""


@dataclass(frozen=True)
class Spec:
    """What an option accepts. The command line builds its flags from these."""

    kind: type
    summary: str
    choices: Sequence[str] = ()
    least: float = 0
    most: float = inf
    above: bool = False  # whether `least` itself is refused

    def checked(self, name: str, value: Any) -> Any:
        if self.choices:
            require_choice(name, value, self.choices)
        elif self.kind in (int, float):
            wanted = Integral if self.kind is int else Real
            number = isinstance(value, wanted) and not isinstance(value, bool) and isfinite(value)
            if not (number and self.least <= value <= self.most) or (self.above and value == self.least):
                limits = (
                    f"{'above' if self.above else 'of at least'} {self.least}"
                    if self.least > -inf
                    else "that is finite"
                )
                limits += f" and at most {self.most}" if self.most < inf else ""
                raise UsageError(f"{name} must be a {'whole ' * (self.kind is int)}number {limits}, not {value!r}")
        elif not isinstance(value, (bool, np.bool_) if self.kind is bool else self.kind):
            raise UsageError(f"{name} must be {'True or False' if self.kind is bool else 'a name'}, not {value!r}")
        return self.kind(value)


def option(default: Any, kind: type, summary: str, **limits: Any) -> Any:
    """A method's field. A default of None leaves the choice to the method."""
    return field(default=default, metadata={"spec": Spec(kind, summary, **limits)})


def iterations_option(default: int | None) -> Any:
    return option(default, int, "the most iterations to run", least=1)


def tol_option(default: float | None) -> Any:
    return option(default, float, "the stopping tolerance; 0 runs all the iterations")


def strength_option() -> Any:
    return option(1.0, float, "above 1 is smoother, below 1 is sharper and noisier", above=True, most=1000)


def wavelet_option(default: str) -> Any:
    return option(default, str, "an orthogonal PyWavelets wavelet")


def levels_option(default: int) -> Any:
    return option(default, int, "the number of wavelet levels", least=1, most=10)


class Monitor:
    """Counts a run's iterations, reports them, and gathers its objective without waiting for the device."""

    def __init__(self, backend: Backend, report: Callable[[float], None]) -> None:
        self.backend, self._report = backend, report
        self.iterations = 0
        self.noise_factor = 1.0  # set by a method that revises the noise's deviation
        self.scene: str | None = None  # set by a method that has recognised one
        self._largest_move = self._done = 0.0
        self._objective: list[Scalar] = []

    def count(self, most: int, until: float = 1.0) -> Iterator[int]:
        """Count a loop that ends at the share `until` of the run."""
        start, self._done = self._done, until
        for step in range(1, most + 1):
            self.iterations += 1
            yield step
            self._report(start + (until - start) * step / most)

    @property
    def due(self) -> bool:
        """Whether this is an iteration at which to look at convergence."""
        return self.iterations % CHECK_EVERY == 0

    def read(self, value: Scalar) -> float:
        return float(self.backend.to_host(value))

    def moved_less_than(self, tol: float, estimate: Array, previous: Array, pixels: float) -> bool:
        """At a check, whether the last step's root mean square, in units of the noise, was below `tol`.

        Steps must also have begun to shrink, because under a severe blur even the first ones are small.
        """
        if not (tol and self.due):
            return False
        step = self.backend.combine(1.0, estimate, -1.0, previous)
        moved = (self.read(self.backend.dot(step, step)) / pixels) ** 0.5
        self._largest_move = max(self._largest_move, moved)
        return moved < min(tol, 0.8 * self._largest_move) or moved < tol / 10

    def record(self, objective: Scalar) -> None:
        self._objective.append(objective)

    def objective(self) -> list[float]:
        return self.backend.to_host(self.backend.xp.stack(self._objective)).tolist() if self._objective else []


@dataclass(frozen=True)
class Method(ABC):
    """A method together with its options."""

    name: ClassVar[str]
    ranks: ClassVar[tuple[int, ...]] = (1, 2, 3)
    mirrors_whole: ClassVar[bool] = False
    """Whether reflect borders mirror the whole image, where other methods make do with a margin."""
    takes_gain: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for entry in fields(self):
            if (value := getattr(self, entry.name)) is not None or entry.default is not None:
                object.__setattr__(self, entry.name, entry.metadata["spec"].checked(entry.name, value))

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        return {entry.name: entry.metadata["spec"] for entry in fields(cls)}

    def grid_multiple(self, rank: int) -> int:
        """What each side of the grid must be a multiple of."""
        return 1

    def margins(self, rank: int) -> tuple[float | None, ...]:
        """The unseen margin of each open axis in PSF sides, for a method that needs no room for the fill."""
        return (None,) * rank

    @property
    def joins_colours(self) -> bool:
        """Whether a colour photograph is restored as brightness and two colour differences."""
        return False

    def suited_to(self, survey: Survey | Calibration, rank: int) -> "Method":
        """The method to run on the image that was surveyed."""
        return self

    def reach(self, rank: int) -> int:
        """How many pixels away, beyond what the blur accounts for, the image still bears on the result."""
        return min(2 ** (getattr(self, "levels", 3) + 1), {1: 256, 2: 64, 3: 8}[rank])

    def copies(self, rank: int) -> float:
        """About how many arrays of the grid's size a fused backend holds at the peak, with the problem's own."""
        return 18

    @abstractmethod
    def solve(self, problem: Problem, monitor: Monitor) -> Array:
        """The restored image on the problem's grid, in its units."""
