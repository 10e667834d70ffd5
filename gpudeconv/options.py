"""What a caller asked for, checked once."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from .arrays.libraries import as_array, host_copy, needs_gradient, require_constant
from .arrays.types import Array
from .errors import OptionWarning, UsageError, require_choice, warn
from .estimation.calibration import NOISE_ESTIMATORS
from .methods import configure
from .methods.base import Method, Spec
from .methods.plugged import Plugged
from .model.field import Field
from .model.grid import BOUNDARIES
from .model.psf_batch import Batch
from .model.psf_record import Psf, digest_of
from .model.psfs import check_psf, trimmed
from .psf.finding import Finding

KINDS = ("shake", "lens", "stars", "beads", "edge")
OPTICS = "optics"
"""The kind of search that takes each file's PSF from what the file says of its microscope."""
USUAL_DRAWS = 8
"""How many draws of the noise are restored for a deviation, unless the caller says."""
DRAWS = Spec(int, "", least=2, most=10_000)
"""How many a caller may ask for."""
_FEWEST_SLICES = 6  # of a stack whose PSF is looked for in depth; set by hand
_MOST_NODES = 400
_LARGEST_SIDE = 513  # pixels, of a PSF that is found
_MOST_STACKED = 4  # channels; a 3-D PSF that is so thin may hold a plane for each


class Search(NamedTuple):
    """A PSF that is to be found from the image. The three sizes are as given, until `of_axes` makes tuples of them."""

    kind: str | None = None
    size: Any = None
    grid: Any = None
    bead_size: Any = None
    rank: int = 2

    @classmethod
    def checked(cls, kind: str | None, size: Any = None, grid: Any = None, bead_size: Any = None) -> "Search":
        if kind is not None:
            require_choice("kind of PSF", kind, KINDS)
        if grid is not None and kind not in (None, "stars", "beads"):
            raise UsageError(
                f"only stars and beads show how a PSF varies; drop grid, or use one of those, not {kind!r}"
            )
        if bead_size is not None and kind != "beads":
            raise UsageError(f"bead_size is for the kind 'beads', not {kind!r}")
        return cls(kind, size, grid, bead_size)

    def of_axes(self, count: int) -> "Search":
        """The search in an image with so many axes beside its channels, of which only beads take three unmarked."""
        if count < 2:
            raise UsageError("a PSF can only be found in an image of two or three axes; give the signal's own")
        rank = 3 if self.kind == "beads" and count > 2 else 2
        size = _for_each_axis("size", self.size, rank, Spec(int, "", least=3, most=_LARGEST_SIDE))
        grid = _for_each_axis("grid", self.grid, rank, Spec(int, "", least=1))
        if grid and prod(grid) > _MOST_NODES:
            raise UsageError(f"a grid may have {_MOST_NODES} nodes, but {grid} has {prod(grid)}")
        bead_size = _for_each_axis("bead_size", self.bead_size, rank, Spec(float, "", above=True, most=_LARGEST_SIDE))
        return Search(self.kind, size, grid, bead_size, rank)


@dataclass(frozen=True, eq=False)
class Options:
    """Everything that decides a result, but for the image. It can be sent to another process.

    It has either PSFs or a search. `gpudeconv.deconvolve` describes the other fields.
    """

    method: Method
    psfs: tuple[Psf, ...] = ()  # one, or one for each channel
    search: Search | None = None
    item_psfs: tuple[Psf, ...] = ()  # of a `Batch`, whose first is also in `psfs`
    noise_std: float | str = "fit"  # a number, an estimator, or "map" if each block brings its deviations
    noise_factor: float = 1.0  # on a noise that is estimated; a layer may learn it
    gain: float | str | None = None
    boundary: str = "open"
    saturation: float | None = None
    gamma: float | str | None = None
    outliers: bool = True
    stripes: bool = True
    refine_psf: bool = False
    target_psf: np.ndarray | None = None
    draws: int = 0  # of the noise, for the result's deviation; 0 if that is not wanted
    summed_noise: tuple[float, ...] = ()  # by channel, the least that is estimated, if the image is a sum of frames
    is_guess: bool = False  # as in `Finding`
    other_psfs: tuple[Psf, ...] = ()  # likewise

    @classmethod
    def checked(
        cls,
        psfs: Sequence[Any],
        method: Method | None = None,
        *,
        noise_std: Any = None,
        gain: Any = None,
        boundary: str = "open",
        saturation: Any = None,
        gamma: Any = None,
        outliers: Any = True,
        stripes: Any = True,
        refine_psf: Any = False,
        target_psf: Any = None,
        uncertainty: Any = False,
        has_channels: bool = False,
    ) -> "Options":
        """From a caller's values. Each of `psfs` is an array, a field, a batch, a search, a kind, or None."""
        method = method or configure("auto", {})
        require_choice("boundary", boundary, BOUNDARIES)
        options = cls(
            method,
            gain=_checked_gain(gain, method, noise_std),
            boundary=boundary,
            saturation=_checked_saturation(saturation),
            gamma=_checked_gamma(gamma),
            outliers=Spec(bool, "").checked("outliers", outliers),
            stripes=Spec(bool, "").checked("stripes", stripes),
            noise_std=_checked_noise(noise_std),
            target_psf=_checked_target(target_psf),
            refine_psf=Spec(bool, "").checked("refine_psf", refine_psf),
            draws=_checked_draws(uncertainty),
        )
        if isinstance(psfs[0], Batch):
            each = options._with_checked_psfs(list(psfs[0]), has_channels=False)
            return replace(each, psfs=each.psfs[:1], item_psfs=each.psfs)
        search = _search_among(psfs)
        return options._with_checked_psfs(psfs, has_channels) if search is None else options._with_search(search)

    def _with_search(self, search: Search) -> "Options":
        refines = self.refine_psf and search.kind == OPTICS
        if self.refine_psf and not refines:
            warn(OptionWarning("refine_psf has no effect on a PSF that is to be found"))
        return replace(self, search=search, refine_psf=refines)

    def _with_checked_psfs(self, given: Sequence[Any], has_channels: bool) -> "Options":
        psfs = [psf if isinstance(psf, Field) else as_array(psf, "PSF") for psf in given]
        arrays = [psf for psf in psfs if not isinstance(psf, Field)]
        # Whether a lone 3-D PSF is a stack's or holds a plane for each channel shows only with the image.
        may_be_stacked = has_channels and len(psfs) == len(arrays) == 1 and arrays[0].ndim == 3
        for psf in arrays:
            check_psf(host_copy(psf), suspicious=not (may_be_stacked and min(psf.shape) <= _MOST_STACKED))
        options = self.with_psfs(psfs)
        if self.refine_psf and any(psf.is_learned for psf in options.psfs):
            raise UsageError("a PSF that is being learned cannot be refined too; drop refine_psf, or detach it")
        if len({psf.kernel.ndim for psf in options.psfs}) > 1:
            shapes = [tuple(psf.kernel.shape) for psf in options.psfs]
            raise UsageError(f"the PSFs must have one rank, but their shapes are {shapes}")
        if not may_be_stacked:
            options.require_rank()
        return options

    def with_psfs(self, psfs: Sequence[Array | Field]) -> "Options":
        """As if the caller had given these. They are still to be refined, if that was asked for."""
        return replace(self, psfs=tuple(map(Psf.of, psfs)), search=None)

    def with_found(self, finding: Finding) -> "Options":
        """With the outcome of the search or the refinement in its place."""
        psfs = tuple(map(Psf.of, finding.psfs)) or (Psf.absent(self.rank),)
        others = tuple(map(Psf.of, finding.other_psfs))
        return replace(self, psfs=psfs, search=None, refine_psf=False, is_guess=finding.is_guess, other_psfs=others)

    def for_depth(self, slices: int) -> "Options":
        """For an image that is marked as a stack of so many slices. A search for any PSF then looks in depth."""
        takes_stacks = 3 in self.method.ranks and (self.target_psf is None or self.target_psf.ndim == 3)
        if self.search == Search() and slices >= _FEWEST_SLICES and takes_stacks:
            return replace(self, search=Search(rank=3))
        return self

    def searching_in(self, axes: int) -> "Options":
        """With its search fitted to images that have so many axes beside their channels."""
        options = replace(self, search=self.search and self.search.of_axes(axes))
        options.require_rank()
        return options

    @property
    def all_psfs(self) -> tuple[Psf, ...]:
        """Those of its channels, or of its items."""
        return self.item_psfs or self.psfs

    @property
    def finds_psfs(self) -> bool:
        """Whether each item's PSFs must first be found or refined."""
        return self.search is not None or self.refine_psf

    @property
    def rank(self) -> int:
        """How many axes are restored together."""
        return self.search.rank if self.search else self.psfs[0].kernel.ndim

    @property
    def effective_boundary(self) -> str:
        """A field's blur is neither periodic nor mirrored, and open borders assume nothing."""
        return "open" if any(psf.field for psf in self.psfs) else self.boundary

    @property
    def key(self) -> Hashable:
        """Equal for options that restore alike under equal PSFs."""
        target = None if self.target_psf is None else digest_of(self.target_psf)
        corrections = self.saturation, self.gamma, self.outliers, self.stripes, self.summed_noise
        guess = self.is_guess, *(psf.key for psf in self.other_psfs)
        return self.method, self.noise_std, self.noise_factor, self.gain, corrections, target, guess

    def require_channels(self, count: int) -> None:
        if len(self.psfs) not in (0, 1, count):
            raise UsageError(f"there are {len(self.psfs)} PSFs for {count} channels; give one, or one for each")

    def require_rank(self) -> None:
        rank = self.rank
        if rank not in self.method.ranks:
            name = self.method.name
            raise UsageError(f"method {name!r} works in 2-D only, but the PSF has {rank} axes; try method='auto'")
        if self.target_psf is not None and self.target_psf.ndim != rank:
            raise UsageError(f"target_psf must have the PSF's {rank} axes, but its shape is {self.target_psf.shape}")


def is_noise_map(noise_std: Any) -> bool:
    """Whether a caller's `noise_std` has a value for each pixel."""
    return isinstance(noise_std, list | tuple) or getattr(noise_std, "ndim", 0) > 0


def _for_each_axis(name: str, value: Any, rank: int, spec: Spec) -> tuple[Any, ...] | None:
    if value is None:
        return None
    values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value] * rank
    if len(values) != rank:
        raise UsageError(f"{name} must be a number, or one for each of {rank} axes, not {value!r}")
    return tuple(spec.checked(name, number) for number in values)


def _search_among(psfs: Sequence[Any]) -> Search | None:
    """The search that a caller gave in place of PSFs, if they did."""
    for psf in psfs:
        if isinstance(psf, str) and psf not in KINDS:
            raise UsageError(f"the PSF must be an array of real numbers or one of {', '.join(KINDS)}, not {psf!r}")
    if not any(psf is None or isinstance(psf, Search | str) for psf in psfs):
        return None
    if len(psfs) > 1:
        raise UsageError("a PSF that is to be found cannot be mixed with others; name the kind once")
    return psfs[0] if isinstance(psfs[0], Search) else Search.checked(psfs[0])


def _checked_gain(gain: Any, method: Method, noise_std: Any) -> float | str | None:
    if gain is None:
        return None
    if not method.takes_gain:
        instead = "the denoiser" if isinstance(method, Plugged) else "use method='auto'"
        raise UsageError(f"method {method.name!r} has no model of photon noise; drop gain, or {instead}")
    if is_noise_map(noise_std):
        raise UsageError("a map of noise_std already holds the photon noise; drop gain, or state only the read noise")
    if isinstance(gain, str) and gain == "auto":
        return gain
    return Spec(float, "", above=True).checked("gain, unless it is 'auto',", gain)


def _checked_draws(uncertainty: Any) -> int:
    if isinstance(uncertainty, bool | np.bool_):
        return USUAL_DRAWS if uncertainty else 0
    return DRAWS.checked("uncertainty, unless it is True or False,", uncertainty)


def _checked_saturation(saturation: Any) -> float | None:
    if saturation is None or saturation == inf:
        return saturation
    return Spec(float, "", least=-inf).checked("saturation", saturation)


def _checked_gamma(gamma: Any) -> float | str | None:
    if gamma is None or (isinstance(gamma, str) and gamma == "srgb"):
        return gamma
    return Spec(float, "", least=0.2, most=5).checked("gamma, unless it is 'srgb',", gamma)


def _checked_target(psf: Any) -> np.ndarray | None:
    if psf is None:
        return None
    if isinstance(psf, Field):
        raise UsageError("target_psf must be a single PSF, not a field")
    require_constant(psf, "target_psf")
    target = host_copy(as_array(psf, "target PSF"))
    check_psf(target)
    return trimmed(target)


def _checked_noise(noise_std: Any) -> float | str:
    if noise_std is None:
        return "fit"
    if isinstance(noise_std, str):
        require_choice("noise estimator", noise_std, NOISE_ESTIMATORS)
        return noise_std
    if needs_gradient(noise_std):
        raise UsageError("no gradient reaches noise_std; detach it, or learn it with gpudeconv.nn.Deconvolve")
    if is_noise_map(noise_std):
        return "map"
    if getattr(noise_std, "ndim", None) == 0:
        noise_std = noise_std.item()
    return Spec(float, "").checked("noise_std", noise_std)
