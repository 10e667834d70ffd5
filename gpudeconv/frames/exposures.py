"""Frames as they are given, before any is read."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

from ..errors import UsageError
from ..execution.source import Source
from ..model.axes import Axes
from ..options import Options
from .placement import Placement


class Exposure(NamedTuple):
    """A frame as it is given. It is opened only while it is read, so that there may be any number."""

    opened: Callable[[], AbstractContextManager[Source]]
    options: Options  # with its own PSFs, or a search for them
    placement: Placement | None = None  # against the first, as far as their files say
    name: str | None = None

    @classmethod
    def of(cls, source: Source, options: Options, placement: Placement | None = None) -> "Exposure":
        """For a source that is always open."""
        return cls(lambda: nullcontext(source), options, placement)


def options_of_frame(options: Options, number: int) -> Options:
    return replace(options, psfs=(options.item_psfs[number],), item_psfs=()) if options.item_psfs else options


def require_frames(count: int, options: Options) -> None:
    """Refuse options that do not suit so many frames."""
    if options.item_psfs and len(options.item_psfs) != count:
        raise UsageError(f"there are {len(options.item_psfs)} PSFs for {count} frames; give one, or one for each")


def require_like(first: Axes, other: Axes) -> None:
    """Refuse a frame that differs from the first in more than its size."""
    if (first.batch, first.channels, first.rank) != (other.batch, other.channels, other.rank):
        raise UsageError(
            f"frames must have the same channels and axes, but one has the shape {first.shape} and one {other.shape}"
        )
