"""Tell an image's restored axes from its batch and channel axes."""

import re
from dataclasses import dataclass, replace
from numbers import Integral

from ..arrays.types import Shape
from ..errors import UsageError


def looks_like_colour(shape: Shape, rank: int) -> bool:
    """Whether an image for a PSF of `rank` axes seems to end in an axis of two to four colour channels."""
    return rank >= 2 and len(shape) > rank and 2 <= shape[-1] <= 4 and shape[-2] > shape[-1]


def checked_letters(name: str, letters: object) -> str:
    """A caller's names for an image's axes: T for time, C for channels, S for a pixel's colours, Z, Y, X, and Q."""
    if not isinstance(letters, str) or not re.fullmatch("[TCZYXSQ]+", letters) or re.search(r"([^Q]).*\1", letters):
        raise UsageError(f"{name} takes each of T, C, Z, Y and X at most once, and Q for any other, not {letters!r}")
    return letters


@dataclass(frozen=True)
class Axes:
    """An image as a batch of items, each with one or more channels that are planes of the PSF's rank."""

    shape: Shape
    spatial: tuple[int, ...]  # the image's axis for each of the PSF's
    channel_axis: int | None  # never negative
    related: tuple[int, ...] = ()  # the axes of slices, frames or bands of one scene, where those are a batch's

    @classmethod
    def of(cls, shape: Shape, rank: int, channel_axis: int | None, blurs_last: bool = False) -> "Axes":
        """The axes of an array whose last `rank` axes, apart from the channels', are to be restored.

        `blurs_last` says that the PSF is wider than a pixel along its last axis. Then the image's last axes of length 1
        cannot be meant, and are passed over.
        """
        _check_shape(shape, rank, channel_axis)
        if channel_axis is not None:
            channel_axis = _counted_from_front(channel_axis, shape)
        candidates = [axis for axis in range(len(shape)) if axis != channel_axis]
        while blurs_last and len(candidates) > rank and shape[candidates[-1]] == 1:
            candidates.pop()
        return cls(shape, tuple(candidates[-rank:]), channel_axis)

    @classmethod
    def named(cls, shape: Shape, letters: str, rank: int, channel_axis: int | None) -> "Axes":
        """The axes of an array that has a letter for each, as `checked_letters` describes them."""
        spatial = tuple(letters.index(letter) for letter in "ZYX"[-rank:])
        return cls(shape, spatial, channel_axis).with_related(letters)

    def with_related(self, letters: str) -> "Axes":
        """With those of its batch axes related whose letters say that they show one scene."""
        return replace(self, related=tuple(axis for axis in self.batch_axes if letters[axis] != "Q"))

    def family_of(self, item: tuple[slice, ...]) -> tuple[int, ...]:
        """What is equal for the items that belong together: their place along the other batch axes."""
        return tuple(part.start for axis, part in zip(self.batch_axes, item) if axis not in self.related)

    @property
    def rank(self) -> int:
        """How many axes are restored."""
        return len(self.spatial)

    @property
    def restored(self) -> Shape:
        """The shape of one plane."""
        return tuple(self.shape[axis] for axis in self.spatial)

    @property
    def batch_axes(self) -> list[int]:
        """The axes that are neither restored nor the channels'."""
        return [axis for axis in range(len(self.shape)) if axis not in (*self.spatial, self.channel_axis)]

    @property
    def batch(self) -> Shape:
        """The lengths of the batch axes."""
        return tuple(self.shape[axis] for axis in self.batch_axes)

    @property
    def channels(self) -> int:
        """How many planes each item has."""
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def per_plane(self) -> Shape:
        """The shape of an array with one number for each plane."""
        return self.batch if self.channel_axis is None else (*self.batch, self.channels)

    @property
    def order(self) -> tuple[int, ...]:
        """The image's axes as a block has them: the batch, any channels, and then the restored ones."""
        channel_axes = [] if self.channel_axis is None else [self.channel_axis]
        return *self.batch_axes, *channel_axes, *self.spatial

    def index(self, items: tuple[slice, ...], window: tuple[slice, ...] = ()) -> tuple[slice, ...]:
        """The index in the image of some items with all their channels, or of a window in them."""
        parts = dict(zip(self.batch_axes, items)) | dict(zip(self.spatial, window))
        return tuple(parts.get(axis, slice(0, n)) for axis, n in enumerate(self.shape))


def _check_shape(shape: Shape, rank: int, channel_axis: int | None) -> None:
    """Refuse an image that is empty, has too few axes, or seems to have channels that were not declared."""
    if 0 in shape:
        raise UsageError(f"the image is empty: its shape is {shape}")
    axes_needed = rank if channel_axis is None else rank + 1
    if len(shape) < axes_needed:
        besides = "" if channel_axis is None else " besides its channel_axis"
        raise UsageError(f"the PSF has {rank} axes, so the image needs as many{besides}, but its shape is {shape}")
    if channel_axis is None and looks_like_colour(shape, rank):
        raise UsageError(
            f"an image of shape {shape} looks like colour: pass channel_axis=-1, "
            "or channel_axis=0 if it really is a stack of narrow images"
        )


def _counted_from_front(channel_axis: int, shape: Shape) -> int:
    """The caller's `channel_axis`, checked, as an index that is not negative."""
    if not (isinstance(channel_axis, Integral) and -len(shape) <= channel_axis < len(shape)):
        raise UsageError(f"channel_axis={channel_axis!r} is not an axis of an image of shape {shape}")
    return int(channel_axis) % len(shape)
