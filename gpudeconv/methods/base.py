"""What all methods share: checked options, and what they tell the pipeline of their needs."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import Field, dataclass, field, fields
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any, ClassVar, Protocol

import numpy as np

from ..arrays.types import Shape
from ..backends.protocol import Backend
from ..errors import UsageError, require_choice
from ..estimation.calibration import Calibration, Request
from ..model.blur import UniformBlur
from ..model.grid import Axis, plan_axis
from ..model.observation import Observation
from .iteration import CHECK_EVERY
from .planes import Planes, Solved
from .problem import Problem, Solution
from .progress import Progress

_USUAL_LEVELS = 3
"""A method without wavelet levels is taken to reach as far as one with so many. Set by hand."""
_LONGEST_REACH = {1: 256, 2: 64, 3: 8}
"""In pixels, for each rank. Set by hand."""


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
        """The value as the option's own type. One that is not accepted raises an error, which calls it `name`."""
        if self.choices:
            require_choice(name, value, self.choices)
        elif getattr(value, "requires_grad", False):
            raise UsageError(f"{name} must be a plain number; gpudeconv.nn.Deconvolve can learn a strength")
        elif not self._accepts(value):
            raise UsageError(f"{name} must be {self._wanted()}, not {value!r}")
        return self.kind(value)

    def _accepts(self, value: Any) -> bool:
        if self.kind is bool:
            return isinstance(value, bool | np.bool_)
        if self.kind not in (int, float):
            return isinstance(value, self.kind)
        numbers = Integral if self.kind is int else Real
        is_number = isinstance(value, numbers) and not isinstance(value, bool) and isfinite(value)
        return is_number and self.least <= value <= self.most and not (self.above and value == self.least)

    def _wanted(self) -> str:
        """What is accepted, in words."""
        if self.kind is bool:
            return "True or False"
        if self.kind not in (int, float):
            return "a name"
        words = "a whole number" if self.kind is int else "a number"
        if self.least == -inf:
            words += " that is finite"
        elif self.above:
            words += f" above {self.least}"
        else:
            words += f" of at least {self.least}"
        if self.most < inf:
            words += f" and at most {self.most}"
        return words


def option(default: Any, kind: type, summary: str, **limits: Any) -> Any:
    """Declare a method's field, with the `Spec` that it accepts. A default of None leaves the choice to the method."""
    return field(default=default, metadata={"spec": Spec(kind, summary, **limits)})


def _options_of(method: type["Method"]) -> list[Field[Any]]:
    return [entry for entry in fields(method) if "spec" in entry.metadata]


# Options that several methods have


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


def exponent_option() -> Any:
    return option(None, float, "the generalised Gaussian's exponent", above=True, most=2)


@dataclass(frozen=True)
class Method(ABC):
    """A method together with its options, each of which is a field made by `option`.

    A new method needs only a `name` and `solve`. All else has a default, and falls into four groups: its options, what
    it is given, its grid, and what tiling must allow for.
    """

    name: ClassVar[str]

    @abstractmethod
    def solve(self, problem: Problem, progress: Progress) -> Solution:
        """Estimate the scene, on the problem's grid and in its units."""

    def restore(self, solver: "Solver", planes: Planes, progress: Progress) -> Solved:
        """Restore calibrated planes. Only a method with several passes overrides this."""
        return solver.solved([None if is_idle else self for is_idle in planes.idle], planes, progress)

    # Its options

    def __post_init__(self) -> None:
        """Check each option, and store it as its own type."""
        for entry in _options_of(type(self)):
            value = getattr(self, entry.name)
            is_left_to_the_method = value is None and entry.default is None
            if not is_left_to_the_method:
                object.__setattr__(self, entry.name, entry.metadata["spec"].checked(entry.name, value))

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        """What each option accepts, by name."""
        return {entry.name: entry.metadata["spec"] for entry in _options_of(cls)}

    def ignored(self) -> Iterator[tuple[str, str]]:
        """The name of each option that the others leave without effect, and why."""
        if getattr(self, "tol", 0) and getattr(self, "iterations", 0) <= self.check_every:
            yield "tol", f"unless iterations is over {self.check_every}"

    @property
    def check_every(self) -> int:
        """How many iterations pass between checks of convergence."""
        return CHECK_EVERY

    # What it is given

    ranks: ClassVar[tuple[int, ...]] = (1, 2, 3)
    """How many axes a plane may have."""
    takes_gain: ClassVar[bool] = False
    """Whether a camera's gain may be stated."""
    fills_borders: ClassVar[bool] = True
    """Whether the unseen pixels must be filled. If not, the method leaves them out of the likelihood."""
    uneven_noise: ClassVar[float] = 1.0
    """The largest variance of a pixel's noise that it allows for, over the plane's. Beyond that the weight falls."""

    joins_channels: ClassVar[bool] = False
    """Whether an item's channels must all come in one call of `restore`, on grids of one size."""

    @property
    def planes_together(self) -> int:
        """So many consecutive planes always come in one call of `solve`."""
        return 1

    @property
    def joins_colours(self) -> bool:
        """Whether a colour photograph is restored as brightness and two colour differences."""
        return False

    def request(self, stated: Request) -> Request:
        """What must be estimated for this method, given what the caller's options ask for."""
        return stated

    def blur_kind(self, blur: UniformBlur) -> Hashable:
        """Equal for blurs whose planes can be solved together: all that the method takes from a PSF as a constant."""
        return blur if blur.negative_part else blur.peak_power

    # Its grid

    def grid_multiple(self, rank: int) -> int:
        """What each side of the grid must be a multiple of."""
        return 1

    def margins(self, rank: int) -> tuple[float | None, ...]:
        """The unseen margin of each open axis in PSF sides, for a method that needs no room for the fill."""
        return (None,) * rank

    def grid_axes(self, shape: Shape, psf_shape: Shape, boundary: str) -> tuple[Axis, ...]:
        """Lay out the grid for an image, as `grid_multiple` and `margins` ask."""
        rank = len(shape)
        multiple = self.grid_multiple(rank)
        return tuple(
            plan_axis(seen, psf_side, boundary, multiple, boundary == "periodic", margin, rank)
            for seen, psf_side, margin in zip(shape, psf_shape, self.margins(rank))
        )

    # What tiling must allow for

    def tile_multiple(self, psf: np.ndarray) -> int:
        """Windows start on multiples of this, so that each has its blocks where the whole image would."""
        return self.grid_multiple(psf.ndim)

    def reach(self, rank: int) -> int:
        """How many pixels away, beyond what the blur accounts for, the image still bears on the result."""
        levels = getattr(self, "levels", _USUAL_LEVELS)
        return min(2 ** (levels + 1), _LONGEST_REACH[rank])

    def copies(self, rank: int) -> float:
        """About how many arrays of the grid's size a fused backend holds at the peak, including the problem's."""
        return 18


class Solver(Protocol):
    """What the pipeline does for a method. `psfs` always has the number of each plane's PSF."""

    @property
    def backend(self) -> Backend: ...

    @property
    def at_once(self) -> int:
        """How many planes may go through a kernel together."""

    @property
    def channels(self) -> int:
        """How many planes each item has."""

    def transfer_envelopes(self, psf: int) -> list[np.ndarray]:
        """For each axis, the most that a PSF passes beyond each frequency, from 0 to the Nyquist frequency."""

    @property
    def boundary(self) -> str:
        """What lies past the frame."""

    def in_cells(self, cell: Shape) -> "Solver":
        """The solver for the same planes, once their pixels are joined into cells with these sides."""

    def solved(self, priors: Sequence[Method | None], planes: Planes, progress: Progress) -> Solved:
        """Pose each plane's problem for its prior, solve it, and bring it back. Without a prior it stays as it is."""

    def kinds(self, method: Method, psfs: np.ndarray) -> list[Hashable]:
        """Something for each plane that is equal for those which the method can solve together."""

    def posed(self, method: Method, observation: Observation, calibration: Calibration, psfs: np.ndarray) -> Problem:
        """The problem of a further pass for planes of one kind, on that method's grid and under the exact blur."""
