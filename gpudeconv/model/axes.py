"""Tell an image's restored axes from its batch and channel axes."""

from dataclasses import dataclass
from numbers import Integral

from ..arrays.types import Shape
from ..errors import UsageError


def looks_like_colour(shape: Shape, rank: int) -> bool:
    return rank >= 2 and len(shape) > rank and 2 <= shape[-1] <= 4 and shape[-2] > shape[-1]


@dataclass(frozen=True)
class Axes:
    """An image as a batch of items, each with one or more channels that are planes of the PSF's rank."""

    shape: Shape
    spatial: tuple[int, ...]  # the image's axis for each of the PSF's
    channel_axis: int | None

    @classmethod
    def of(cls, shape: Shape, rank: int, channel_axis: int | None, blurs_last: bool = False) -> "Axes":
        """For an array, whose last axes are the restored ones. If the PSF `blurs_last`, a last axis of length 1 cannot
        be meant, and is passed over."""
        if 0 in shape:
            raise UsageError(f"the image is empty: its shape is {shape}")
        if len(shape) < rank + (channel_axis is not None):
            besides = "" if channel_axis is None else " besides its channel_axis"
            raise UsageError(f"the PSF has {rank} axes, so the image needs as many{besides}, but its shape is {shape}")
        if channel_axis is None:
            if looks_like_colour(shape, rank):
                raise UsageError(
                    f"an image of shape {shape} looks like colour: pass channel_axis=-1, "
                    "or channel_axis=0 if it really is a stack of narrow images"
                )
        elif isinstance(channel_axis, Integral) and -len(shape) <= channel_axis < len(shape):
            channel_axis = int(channel_axis) % len(shape)
        else:
            raise UsageError(f"channel_axis={channel_axis!r} is not an axis of an image of shape {shape}")
        others = [axis for axis in range(len(shape)) if axis != channel_axis]
        while blurs_last and len(others) > rank and shape[others[-1]] == 1:
            others.pop()
        return cls(shape, tuple(others[-rank:]), channel_axis)

    @property
    def rank(self) -> int:
        return len(self.spatial)

    @property
    def restored(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.spatial)

    @property
    def batch_axes(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in (*self.spatial, self.channel_axis)]

    @property
    def batch(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.batch_axes)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def per_plane(self) -> Shape:
        """The shape of a figure that each plane has one of."""
        return self.batch if self.channel_axis is None else (*self.batch, self.channels)

    @property
    def order(self) -> tuple[int, ...]:
        """The image's axes as a block has them: the batch, any channels, and then the restored ones."""
        return *self.batch_axes, *([] if self.channel_axis is None else [self.channel_axis]), *self.spatial

    def index(self, items: tuple[slice, ...], window: tuple[slice, ...] = ()) -> tuple[slice, ...]:
        """The index in the image of some items with all their channels, or of a window in them."""
        parts = dict(zip(self.batch_axes, items)) | dict(zip(self.spatial, window))
        return tuple(parts.get(axis, slice(0, n)) for axis, n in enumerate(self.shape))
