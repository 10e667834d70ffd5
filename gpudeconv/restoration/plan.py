"""What follows from the options for one image: its axes, its PSFs and its borders."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from math import inf, prod

import numpy as np

from ..arrays.types import Shape
from ..backends.terms import along
from ..caching import memoised
from ..errors import UsageError
from ..judge.evidence import binning_for
from ..methods.base import Method
from ..model.axes import Axes
from ..model.field import as_applied, sliced, within
from ..model.psf_batch import is_kernel_for_each
from ..model.psf_record import Psf
from ..model.psfs import check_psf, focal_plane, normalised, trimmed
from ..options import Options

_LARGE_PSF = 1 << 20  # values
_MOST_THIN = 2  # slices; so few say nothing of what lies above and below them


@dataclass(frozen=True, eq=False)
class Plan:
    """How planes of one shape are restored. Its PSFs are known; any search or refinement is over."""

    options: Options
    psfs: tuple[Psf, ...]  # one; one for each channel; or in a `joint` plan, one for each plane of a group
    shape: Shape  # of a plane
    boundary: str
    target_psf: np.ndarray | None
    by_slice: bool = False  # whether the planes are a thin stack's slices, under its PSFs' focal planes

    @classmethod
    def of(cls, options: Options, shape: Shape) -> "Plan":
        """For an image whose restored axes have this shape. That of a thin stack is for its slices."""
        plan = cls(options, options.psfs, shape, options.effective_boundary, options.target_psf)
        plan._require_room_for_psfs()
        return plan._for_slices() if plan._is_for_a_thin_stack() else plan

    @classmethod
    def joint(cls, plans: Sequence["Plan"], channels: int) -> "Plan":
        """For a group of items, from the plan of each. Those differ only in their PSFs."""
        first = plans[0]
        if all(plan is first or plan.key == first.key for plan in plans):
            return first
        psfs = (plan.psfs[channel % len(plan.psfs)] for plan in plans for channel in range(channels))
        return replace(first, psfs=tuple(psfs))

    def psf_numbers(self, planes: int) -> np.ndarray:
        """The number of the PSF of each of a group's planes. Equal PSFs have one number."""
        return np.resize(self._first_equal_psfs, planes)

    @property
    @memoised
    def _first_equal_psfs(self) -> list[int]:
        numbers: dict[Hashable, int] = {}
        return [numbers.setdefault(psf.key, number) for number, psf in enumerate(self.psfs)]

    def for_window(self, start: Shape, shape: Shape) -> "Plan":
        """For a window of the image, such as a tile's. Its borders are open."""
        psfs = tuple(
            replace(psf, field=within(as_applied(psf.field), start, shape)) if psf.field else psf for psf in self.psfs
        )
        return replace(self, psfs=psfs, shape=shape, boundary="open")

    @property
    def for_other_psfs(self) -> list["Plan"]:
        """The plans for the further PSFs of a guess, which serve other places of the same planes."""
        return [replace(self, psfs=(psf,)) for psf in self.options.other_psfs]

    def _require_room_for_psfs(self) -> None:
        """Refuse a large PSF that is nearly flat over the image, as when its width was given in nanometres."""
        for psf in self.psfs:
            if psf.on_host.size > _LARGE_PSF and all(
                width > 2 * side for width, side in zip(self.psf_widths, self.shape)
            ):
                raise UsageError(
                    f"a PSF that is {' x '.join(map(str, self.psf_widths))} pixels wide leaves nothing of an image of "
                    f"shape {self.shape}; give its sizes in pixels"
                )

    def _is_for_a_thin_stack(self) -> bool:
        if len(self.shape) < 3 or self.shape[0] > _MOST_THIN or self.boundary != "open":
            return False
        return len(trimmed(self.psfs[0].on_host)) > 1

    def _for_slices(self) -> "Plan":
        target = self.target_psf
        if target is not None:
            target = normalised(target[focal_plane(target)])
        return Plan(self.options, tuple(map(_in_focus, self.psfs)), self.shape[1:], "open", target, by_slice=True)

    @property
    def key(self) -> Hashable:
        """Equal for plans that restore alike, so that they can share what is kept between calls."""
        return self.options.key, tuple(psf.key for psf in self.psfs), self.shape, self.boundary, self.by_slice

    @property
    def key_but_for_psfs(self) -> Hashable:
        """Equal for plans that can be `joint`. The judge of a guess must look at all their items at one scale."""
        binning = binning_for(self.widest_of(range(len(self.psfs)))) if self.options.is_guess else 0
        return self.options.key, len(self.psfs), self.leaves_as_is, binning, self.shape, self.boundary, self.by_slice

    @property
    def method(self) -> Method:
        return self.options.method

    @property
    def has_fields(self) -> bool:
        return any(psf.field for psf in self.psfs)

    @property
    @memoised
    def psf_widths(self) -> Shape:
        """The width of the widest PSF's core along each axis, in pixels."""
        return tuple(map(max, zip(*(psf.core_widths for psf in self.psfs))))

    def widest_of(self, psfs: Sequence[int]) -> np.ndarray:
        """Of the PSFs with these numbers, the one whose core is the widest, as `Psf.widest` gives it."""
        return max((self.psfs[number] for number in psfs), key=lambda psf: max(psf.core_widths)).widest

    def may_join(self, channels: int) -> bool:
        """Whether items with so many channels may be restored as a brightness and two colour differences."""
        return self.method.joins_colours and channels == 3 and len(self.options.psfs) == 1 and self.options.gain is None

    # The corrections. An image for which no PSF was found gets none.

    @property
    def leaves_as_is(self) -> bool:
        return self.psfs[0].is_absent

    @property
    def outliers(self) -> bool:
        return self.options.outliers and not self.leaves_as_is

    @property
    def stripes(self) -> bool:
        return self.options.stripes and not self.leaves_as_is

    @property
    def gamma(self) -> float | str | None:
        return 1.0 if self.leaves_as_is else self.options.gamma

    @property
    def saturation(self) -> float | None:
        return inf if self.leaves_as_is else self.options.saturation


def _in_focus(psf: Psf) -> Psf:
    """A 3-D PSF's sharpest plane."""
    plane = focal_plane(psf.on_host)
    return Psf.of(sliced(as_applied(psf.field), plane) if psf.field else psf.kernel[plane])


def read_against(options: Options, shape: Shape, channel_axis: int | None) -> tuple[Options, Axes]:
    """What the options mean for an array of this shape, and which of its axes are restored."""
    if options.search:
        lengths = [n for axis, n in enumerate(shape) if channel_axis not in (axis, axis - len(shape))]
        ends_in_one = len(lengths) > 2 and lengths[-1] == 1
        options = options.searching_in(len(lengths) - ends_in_one)
        return options, Axes.of(shape, options.rank, channel_axis, blurs_last=True)
    options = _split_by_channel(options, shape, channel_axis)
    axes = Axes.of(shape, options.rank, channel_axis, blurs_last=options.psfs[0].kernel.shape[-1] > 1)
    _require_fitting(options, axes)
    if channel_axis is not None and options.rank == 3:
        _refuse_kernel_for_each(options.psfs[0], axes)
    return options, axes


def _require_fitting(options: Options, axes: Axes) -> None:
    """Refuse PSFs that do not suit the method, or are not as many as the channels or the items."""
    options.require_rank()
    options.require_channels(axes.channels)
    if options.item_psfs and len(options.item_psfs) not in (prod(axes.batch), *axes.batch[:1]):
        raise UsageError(
            f"the Batch has {len(options.item_psfs)} PSFs of {options.rank} axes, but an image of shape {axes.shape} "
            f"has a batch of shape {axes.batch}; give one for each item"
        )


def _refuse_kernel_for_each(psf: Psf, axes: Axes) -> None:
    """Other libraries take (N, h, w) for a kernel for each of N images. As one 3-D PSF, that would give garbage."""
    could_count_items = not psf.field and len(psf.kernel) == axes.restored[0] and axes.spatial[0] == 0
    if could_count_items and axes.channel_axis != 0 and is_kernel_for_each(psf.on_host):
        raise UsageError(
            f"a PSF of shape {tuple(psf.kernel.shape)} looks like a kernel for each image; pass "
            "gpudeconv.psf.Batch(kernels). If it is a stack's PSF, name the axes, as in axes='ZCYX'"
        )


def read_by_letters(
    options: Options, shape: Shape, letters: str, channel_axis: int | None, names_channels: bool = True
) -> tuple[Options, Axes]:
    """`read_against`, for an array with a letter for each axis. That of its channels may come from those too."""
    if len(letters) != len(shape):
        raise UsageError(f"axes={letters!r} names {len(letters)} axes, but the image's shape is {shape}")
    if channel_axis is None and names_channels:
        channel_axis = next((letters.index(letter) for letter in "SC" if letter in letters), None)
    channel_axis = Axes.of(shape, 1, channel_axis).channel_axis
    if options.search:
        depth = shape[letters.index("Z")] if "Z" in letters else 1
        in_depth = options.for_depth(depth)
        options = in_depth if in_depth.rank == 3 else options.searching_in(3 if depth > 1 else 2)
    needed = "ZYX"[-options.rank :]
    if any(letter not in letters or letters.index(letter) == channel_axis for letter in needed):
        raise UsageError(f"the PSF needs the axes {needed} beside any channels, but the image has {letters}")
    axes = Axes.named(shape, letters, options.rank, channel_axis)
    _require_fitting(options, axes)
    return options, axes


def _split_by_channel(options: Options, shape: Shape, channel_axis: int | None) -> Options:
    """A single PSF that has all of the image's axes, its channels too, holds a PSF for each channel."""
    kernel = options.psfs[0].kernel
    is_single = len(options.psfs) == 1 and not (options.item_psfs or options.psfs[0].field)
    if channel_axis is None or not is_single or not 1 < kernel.ndim == len(shape):
        return options
    axis = Axes.of(shape, kernel.ndim - 1, channel_axis).channel_axis or 0
    if kernel.shape[axis] != shape[axis]:
        return options
    options = options.with_psfs([kernel[along(axis, channel)] for channel in range(shape[axis])])
    for psf in options.psfs:
        check_psf(psf.on_host)
    return options
