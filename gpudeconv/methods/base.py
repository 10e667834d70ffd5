"""What all methods share: checked options, and what they tell the pipeline of their needs."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any, ClassVar, Protocol

import numpy as np

from ..arrays.types import Shape
from ..backends.protocol import Backend
from ..errors import UsageError, require_choice
from ..estimation.calibration import Calibration, Request
from ..model.grid import Axis, plan_axis
from ..model.observation import Observation
from .iteration import CHECK_EVERY
from .planes import Planes, Solved
from .problem import Problem, Solution
from .progress import Progress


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


def start_option() -> Any:
    return option(None, float, "start from the Wiener estimate of a white scene with zero mean and this variance")


def wavelet_option(default: str) -> Any:
    return option(default, str, "an orthogonal PyWavelets wavelet")


def levels_option(default: int) -> Any:
    return option(default, int, "the number of wavelet levels", least=1, most=10)


@dataclass(frozen=True)
class Method(ABC):
    """A method together with its options."""

    name: ClassVar[str]
    ranks: ClassVar[tuple[int, ...]] = (1, 2, 3)
    mirrors_whole: ClassVar[bool] = False
    """Whether reflect borders mirror the whole image, where other methods make do with a margin."""
    fills_borders: ClassVar[bool] = True
    """Whether the unseen pixels must be filled, where other methods leave them out of the likelihood."""
    takes_gain: ClassVar[bool] = False
    uneven_noise: ClassVar[float] = 1.0
    """The variance, over the plane's, up to which it allows for a pixel's own noise. Beyond that the weight falls."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            if (value := getattr(self, entry.name)) is not None or entry.default is not None:
                object.__setattr__(self, entry.name, entry.metadata["spec"].checked(entry.name, value))

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        return {entry.name: entry.metadata["spec"] for entry in fields(cls)}

    def ignored(self) -> Iterator[tuple[str, str]]:
        """Each option that the others leave without effect, and why."""
        if getattr(self, "tol", 0) and getattr(self, "iterations", 0) <= self.check_every:
            yield "tol", f"unless iterations is over {self.check_every}"

    @property
    def check_every(self) -> int:
        """How many iterations pass between looks at convergence."""
        return CHECK_EVERY

    def grid_multiple(self, rank: int) -> int:
        """What each side of the grid must be a multiple of."""
        return 1

    def margins(self, rank: int) -> tuple[float | None, ...]:
        """The unseen margin of each open axis in PSF sides, for a method that needs no room for the fill."""
        return (None,) * rank

    def grid_axes(self, shape: Shape, psf_shape: Shape, boundary: str) -> tuple[Axis, ...]:
        multiple, exact = self.grid_multiple(len(shape)), boundary == "periodic" or self.mirrors_whole
        sides = zip(shape, psf_shape, self.margins(len(shape)))
        return tuple(plan_axis(n, side, boundary, multiple, exact, margin, len(shape)) for n, side, margin in sides)

    @property
    def joins_colours(self) -> bool:
        """Whether a colour photograph is restored as brightness and two colour differences."""
        return False

    def request(self, stated: Request) -> Request:
        """What must be estimated for this method."""
        return stated

    def reach(self, rank: int) -> int:
        """How many pixels away, beyond what the blur accounts for, the image still bears on the result."""
        return min(2 ** (getattr(self, "levels", 3) + 1), {1: 256, 2: 64, 3: 8}[rank])

    def copies(self, rank: int) -> float:
        """About how many arrays of the grid's size a fused backend holds at the peak, with the problem's own."""
        return 18

    def restore(self, solver: "Solver", planes: Planes, progress: Progress) -> Solved:
        """Restore calibrated planes. A method with a single pass leaves this as it is, and writes only `solve`."""
        return solver.solved([None if is_idle else self for is_idle in planes.idle], planes, progress)

    @abstractmethod
    def solve(self, problem: Problem, progress: Progress) -> Solution:
        """Estimate the scene, on the problem's grid and in its units."""


class Solver(Protocol):
    """What the pipeline does for a method, with planes that share a PSF."""

    @property
    def backend(self) -> Backend: ...

    @property
    def at_once(self) -> int:
        """How many planes may go through a kernel together."""

    def solved(self, priors: Sequence[Method | None], planes: Planes, progress: Progress) -> Solved:
        """Pose each plane's problem for its prior, solve it, and bring it back. Without a prior it stays as it is."""

    def posed(self, method: Method, observation: Observation, calibration: Calibration) -> Problem:
        """The problem of a further pass, on that method's grid and under the exact blur."""
