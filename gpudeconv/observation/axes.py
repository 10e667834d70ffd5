"""Tell an image's restored axes from its batch and channel axes."""

from dataclasses import dataclass
from numbers import Integral

from ..backends.terms import Shape
from ..errors import UsageError


@dataclass(frozen=True)
class Axes:
    """An image seen as (batch..., channel, restored...), where an image without channels has a single one."""

    shape: Shape
    rank: int
    channel_axis: int | None

    @classmethod
    def of(cls, shape: Shape, rank: int, channel_axis: int | None) -> "Axes":
        if 0 in shape:
            raise UsageError(f"the image is empty: its shape is {shape}")
        if len(shape) < rank + (channel_axis is not None):
            besides = "" if channel_axis is None else " besides its channel_axis"
            raise UsageError(f"the PSF has {rank} axes, so the image needs as many{besides}, but its shape is {shape}")
        if channel_axis is None:
            if rank >= 2 and len(shape) > rank and 2 <= shape[-1] <= 4 and shape[-2] > shape[-1]:
                raise UsageError(
                    f"an image of shape {shape} looks like colour: pass channel_axis=-1, "
                    "or channel_axis=0 if it really is a stack of narrow images"
                )
            return cls(shape, rank, None)
        if not isinstance(channel_axis, Integral) or not -len(shape) <= channel_axis < len(shape):
            raise UsageError(f"channel_axis={channel_axis!r} is not an axis of an image of shape {shape}")
        return cls(shape, rank, int(channel_axis) % len(shape))

    @property
    def _others(self) -> Shape:
        return tuple(n for axis, n in enumerate(self.shape) if axis != self.channel_axis)

    @property
    def restored(self) -> Shape:
        return self._others[-self.rank :]

    @property
    def batch(self) -> Shape:
        return self._others[: -self.rank]

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def per_plane(self) -> Shape:
        """The shape of a figure that each plane has one of."""
        return self.batch if self.channel_axis is None else (*self.batch, self.channels)

    def index(self, item: Shape, channel: int | slice, window: tuple[slice, ...] = ()) -> tuple[int | slice, ...]:
        """The index in the image of one plane, or of a window in it."""
        index: list[int | slice] = [*item, *(window or [slice(None)] * self.rank)]
        if self.channel_axis is not None:
            index.insert(self.channel_axis, channel)
        return tuple(index)
