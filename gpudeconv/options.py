"""Check a caller's options, and hold what they decide."""

from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from .arrays.libraries import as_array, host_copy
from .arrays.types import Array, Shape
from .errors import OptionWarning, UsageError, require_choice, warn
from .estimation.calibration import NOISE_ESTIMATORS
from .methods.base import Method, Spec
from .model.axes import Axes
from .model.field import Field, as_applied, each_psf, envelope, sliced, within
from .model.grid import BOUNDARIES
from .model.psfs import check_psf, core_widths, focal_plane, normalised, trimmed

KINDS = ("shake", "lens", "stars", "beads", "edge")
_MOST_NODES, _LARGEST_SIDE = 400, 513


class Search(NamedTuple):
    """A PSF that is to be found from the image."""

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
        """For an image with so many axes beside its channels. Only beads are looked for in a stack."""
        if count < 2:
            raise UsageError("a PSF can only be found in an image of two or three axes; give the signal's own")
        rank = 3 if self.kind == "beads" and count > 2 else 2

        def for_each_axis(name: str, value: Any, spec: Spec) -> Any:
            values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value] * rank
            if len(values) != rank:
                raise UsageError(f"{name} must be a number, or one for each of {rank} axes, not {value!r}")
            return None if value is None else tuple(spec.checked(name, own) for own in values)

        size = for_each_axis("size", self.size, Spec(int, "", least=3, most=_LARGEST_SIDE))
        grid = for_each_axis("grid", self.grid, Spec(int, "", least=1))
        if grid and prod(grid) > _MOST_NODES:
            raise UsageError(f"a grid may have {_MOST_NODES} nodes, but {grid} has {prod(grid)}")
        beads = for_each_axis("bead_size", self.bead_size, Spec(float, "", above=True, most=_LARGEST_SIDE))
        return Search(self.kind, size, grid, beads, rank)


@dataclass(frozen=True)
class Settings:
    """Everything that decides a result, but for the image. It can be sent to another process."""

    psfs: tuple[Array, ...]  # one, or one for each channel; for a field, its envelope. None yet under a search
    method: Method
    noise_std: float | str = "fit"  # a number, an estimator, or "map" if each block brings its own
    boundary: str = "open"
    saturation: float | None = None
    gain: float | str | None = None
    gamma: float | str | None = None
    outliers: bool = True
    by_slice: bool = False  # whether these are the focal planes of 3-D PSFs
    fields: tuple[Field | None, ...] = ()  # beside the PSFs, if any varies
    search: Search | None = None
    refine_psf: bool = False
    target_psf: np.ndarray | None = None
    as_is: bool = False  # whether no PSF was found, so that the image is handed back

    @classmethod
    def checked(
        cls, psfs: list[Any], method: Method, noise_std: Any, boundary: str, saturation: Any, gain: Any,
        gamma: Any, outliers: Any, channel_axis: int | None = None, refine_psf: Any = False, target_psf: Any = None,
    ) -> "Settings":  # fmt: skip
        """A PSF tensor that is being learned is followed as it changes; any other PSF is copied."""
        require_choice("boundary", boundary, BOUNDARIES)
        if gain is not None and not method.takes_gain:
            raise UsageError(f"method {method.name!r} has no model of photon noise; drop gain, or use method='auto'")
        if gain is not None and not (isinstance(gain, str) and gain == "auto"):
            gain = Spec(float, "", above=True).checked("gain, unless it is 'auto',", gain)
        if saturation is not None and saturation != inf:
            saturation = Spec(float, "", least=-inf).checked("saturation", saturation)
        if gamma is not None and not (isinstance(gamma, str) and gamma == "srgb"):
            gamma = Spec(float, "", least=0.2, most=5).checked("gamma, unless it is 'srgb',", gamma)
        outliers = Spec(bool, "").checked("outliers", outliers)
        if gain is not None and is_noise_map(noise_std):
            raise UsageError(
                "a map of noise_std already holds the photon noise; drop gain, or state only the read noise"
            )
        settings = cls((), method, _checked_noise(noise_std), boundary, saturation, gain, gamma, outliers)
        settings = replace(settings, target_psf=None if target_psf is None else _checked_target(target_psf))
        refine_psf = Spec(bool, "").checked("refine_psf", refine_psf)
        if names := [psf for psf in psfs if isinstance(psf, str) and psf not in KINDS]:
            raise UsageError(f"the PSF must be an array of real numbers or one of {', '.join(KINDS)}, not {names[0]!r}")
        if any(psf is None or isinstance(psf, Search | str) for psf in psfs):
            if len(psfs) > 1:
                raise UsageError("a PSF that is to be found cannot be mixed with others; name the kind once")
            if refine_psf and getattr(psfs[0], "kind", None) != "optics":
                warn(OptionWarning("refine_psf has no effect on a PSF that is to be found"))
            return replace(settings, search=psfs[0] if isinstance(psfs[0], Search) else Search.checked(psfs[0]))
        psfs = [psf if isinstance(psf, Field) else as_array(psf, "PSF") for psf in psfs]
        arrays = [psf for psf in psfs if not isinstance(psf, Field)]
        may_be_stacked = channel_axis is not None and len(psfs) == len(arrays) == 1 and psfs[0].ndim == 3
        for psf in arrays:
            check_psf(host_copy(psf), suspicious=not (may_be_stacked and min(psf.shape) <= 4))
        if refine_psf and any(getattr(psf, "requires_grad", False) for psf in arrays):
            raise UsageError("a PSF that is being learned cannot be refined too; drop refine_psf, or detach it")
        settings = replace(settings.with_psfs(psfs, 0), refine_psf=refine_psf)
        if len({psf.ndim for psf in settings.psfs}) > 1:
            shapes = [tuple(psf.shape) for psf in settings.psfs]
            raise UsageError(f"the channels' PSFs must have one rank, but their shapes are {shapes}")
        if not may_be_stacked:
            settings.require_rank()
        return settings

    def with_psfs(self, psfs: list[Any], rank: int) -> "Settings":
        """Of arrays or fields, or of None for an image of that `rank` that is to be left as it is.

        A field's blur is not periodic, nor mirrored; open borders assume nothing.
        """
        settled = replace(self, search=None, refine_psf=False)
        if psfs[0] is None:
            return replace(settled, psfs=(np.ones((1,) * rank),), as_is=True, outliers=False, gamma=1.0, saturation=inf)
        fields = tuple(psf if isinstance(psf, Field) else None for psf in psfs)
        kept = (envelope(as_applied(field)) if field else psf for psf, field in zip(psfs, fields))
        kept = (psf if getattr(psf, "requires_grad", False) else host_copy(psf).astype(np.float64) for psf in kept)
        settled = replace(settled, psfs=tuple(kept))
        return replace(settled, fields=fields, boundary="open") if any(fields) else settled

    @property
    def is_settled(self) -> bool:
        """Whether its PSFs are the ones to restore with."""
        return self.search is None and not self.refine_psf

    @property
    def given_psfs(self) -> list[Any]:
        """Each field, or else each PSF on the host and summing to 1."""
        fields = self.fields or (None,) * len(self.psfs)
        return [field or normalised(host_copy(psf)) for psf, field in zip(self.psfs, fields)]

    @property
    def widest_psfs(self) -> list[np.ndarray]:
        """On the host; for a field, what covers all of its PSFs."""
        return [abs(each_psf(own)).max(0) if isinstance(own, Field) else own for own in self.given_psfs]

    @property
    def rank(self) -> int:
        return self.search.rank if self.search else self.psfs[0].ndim

    @property
    def psf_widths(self) -> Shape:
        return tuple(map(max, zip(*map(core_widths, self.widest_psfs))))

    def rank_in(self, image: Any) -> int:
        """Before its axes are settled."""
        return min(getattr(image, "ndim", 2), 3) if self.search and self.search.kind == "beads" else self.rank

    def for_array(self, shape: Shape, channel_axis: int | None) -> tuple["Settings", Axes]:
        """The settings and axes for an array. A PSF that has all of its axes holds one for each channel."""
        if self.search:
            lengths = [n for axis, n in enumerate(shape) if channel_axis not in (axis, axis - len(shape))]
            count = len(lengths) - (len(lengths) > 2 and lengths[-1] == 1)
            settings = self.for_search(count)
            return settings, Axes.of(shape, settings.rank, channel_axis, True)
        settings, psf = self, self.psfs[0]
        if channel_axis is not None and len(self.psfs) == 1 and 1 < psf.ndim == len(shape) and not self.fields:
            axis = Axes.of(shape, psf.ndim - 1, channel_axis).channel_axis or 0
            if psf.shape[axis] == shape[axis]:
                settings = replace(self, psfs=tuple(psf[(slice(None),) * axis + (c,)] for c in range(shape[axis])))
                for own in settings.psfs:
                    check_psf(host_copy(own))
        axes = Axes.of(shape, settings.rank, channel_axis, settings.psfs[0].shape[-1] > 1)
        settings.require_rank()
        settings.require_channels(axes.channels)
        return settings, axes

    def for_search(self, axes: int) -> "Settings":
        """For images with so many axes beside their channels."""
        settings = replace(self, search=self.search and self.search.of_axes(axes))
        settings.require_rank()
        return settings

    def for_thin_stack(self, shape: Shape) -> "Settings | None":
        """One or two slices say nothing of what lies above and below them, so each is restored as an image."""
        if len(shape) < 3 or shape[0] > 2 or self.boundary != "open" or len(trimmed(host_copy(self.psfs[0]))) == 1:
            return None
        psfs = [
            sliced(as_applied(own), focal_plane(host_copy(psf))) if isinstance(own, Field) else psf[focal_plane(own)]
            for psf, own in zip(self.psfs, self.given_psfs)
        ]
        target = None if self.target_psf is None else normalised(self.target_psf[focal_plane(self.target_psf)])
        return replace(self.with_psfs(psfs, 2), by_slice=True, target_psf=target)

    def for_window(self, start: Shape, shape: Shape) -> "Settings":
        """For a tile's window, whose borders are open."""
        fields = tuple(field and within(as_applied(field), start, shape) for field in self.fields)
        return replace(self, boundary="open", fields=fields)

    def may_join(self, channels: int) -> bool:
        return self.method.joins_colours and channels == 3 and len(self.psfs) == 1 and self.gain is None

    def require_channels(self, count: int) -> None:
        if len(self.psfs) not in (0, 1, count):
            raise UsageError(f"there are {len(self.psfs)} PSFs for {count} channels; give one, or one for each")

    def require_rank(self) -> None:
        if (rank := self.rank) not in self.method.ranks:
            name = self.method.name
            raise UsageError(f"method {name!r} works in 2-D only, but the PSF has {rank} axes; try method='auto'")
        if self.target_psf is not None and self.target_psf.ndim != rank:
            raise UsageError(f"target_psf must have the PSF's {rank} axes, but its shape is {self.target_psf.shape}")


def _checked_target(psf: Any) -> np.ndarray:
    if isinstance(psf, Field):
        raise UsageError("target_psf must be a single PSF, not a field")
    check_psf(psf := host_copy(as_array(psf, "target PSF")))
    return trimmed(psf)


def is_noise_map(noise_std: Any) -> bool:
    return isinstance(noise_std, list | tuple) or getattr(noise_std, "ndim", 0) > 0


def _checked_noise(noise_std: Any) -> float | str:
    if noise_std is None:
        return "fit"
    if isinstance(noise_std, str):
        require_choice("noise estimator", noise_std, NOISE_ESTIMATORS)
        return noise_std
    if is_noise_map(noise_std):
        return "map"
    if getattr(noise_std, "ndim", None) == 0:
        noise_std = noise_std.item()
    return Spec(float, "").checked("noise_std", noise_std)
