"""Tell a collar, the zeros that only fill an image's frame, from a black ground, whose zeros are data.

Past a collar the image is at once at its usual level, or scatters about zero. A blurred scene takes the PSF's width to
rise from a black ground, or falls back to it. Each place where a run of zeros ends casts one vote.
"""

from operator import and_, or_
from typing import NamedTuple, cast

import numpy as np

from ..arrays.types import Array, Mask
from ..backends.protocol import Backend
from ..backends.terms import along


class CollarThresholds(NamedTuple):
    """The thresholds of the test for a collar. All were set by hand."""

    fewest_zeros: int = 2  # pixels in a plane, for any vote to be taken
    run: int = 8  # pixels: so many zeros in a row do not come by chance. It must be a power of two
    least_width: int = 3  # pixels: a narrower PSF counts as so wide
    past_width: int = 2  # pixels beyond the PSF's width, at which a scene has surely risen
    level_tolerance: float = 0.5  # of the second pixel past the zeros: how far the risen level may be from it
    least_first: float = 0.125  # of the second pixel past the zeros: what the first has at an abrupt end
    majority: float = 0.5  # the share of the runs' ends that must be abrupt


THRESHOLDS = CollarThresholds()


def is_collar(votes: np.ndarray) -> np.ndarray:
    """Whether each plane's zeros are a collar, from the sum of its `votes_along` every axis."""
    ends, abrupt_ends = votes.T
    return abrupt_ends > THRESHOLDS.majority * ends


def votes_along(backend: Backend, values: Array, axis: int, width: int) -> Array:
    """How many runs of zeros end along an axis, and how many of those end as no blurred scene does: ``[planes, 2]``.

    `width` is the PSF's along that axis, in pixels.
    """
    xp = backend.xp
    votes = backend.zeros((len(values), 2))
    reach = max(width, THRESHOLDS.least_width) + THRESHOLDS.past_width
    length = values.shape[axis] - reach
    if length < 1:
        return votes
    in_run = in_runs(backend, values == 0, axis)

    def ahead(planes: Array, steps: int, forwards: bool) -> Array:
        start = steps if forwards else reach - steps
        return planes[along(axis, slice(start, start + length))]

    for forwards in (True, False):
        first = ahead(values, 1, forwards)
        second = ahead(values, 2, forwards)
        third = ahead(values, 3, forwards)
        risen = ahead(values, reach, forwards)
        ends = (first != 0) & ahead(in_run, 0, forwards) & xp.isfinite(risen)
        abrupt = _is_level(first, second, risen) | _changes_sign(backend, first, second, third)
        votes = votes + xp.stack([backend.count(ends), backend.count(ends & abrupt)], 1)
    return votes


def _is_level(first: Array, second: Array, risen: Array) -> Mask:
    """Whether the pixels just past the zeros already have the level further on. Halves cannot overflow."""
    steady = abs(risen / 2 - second / 2) < THRESHOLDS.level_tolerance / 2 * abs(second)
    return steady & (abs(first) > THRESHOLDS.least_first * abs(second))


def _changes_sign(backend: Backend, first: Array, second: Array, third: Array) -> Mask:
    """Whether three pixels in a row scatter about zero."""
    sign = backend.xp.sign
    middle_sign = sign(second)
    return (sign(first) * middle_sign < 0) | (middle_sign * sign(third) < 0)


def in_runs(backend: Backend, zero: Mask, axis: int) -> Mask:
    """The zeros that lie in a long run along an axis, or in one that reaches the frame.

    This is an opening: an erosion and then a dilation, each in steps that double.
    """
    length = zero.shape[axis]
    margin = THRESHOLDS.run - 1
    runs = backend.take(zero, np.clip(np.arange(-margin, length + margin), 0, length - 1), axis)
    steps = [1 << power for power in range(margin.bit_length())]
    for combine in (and_, or_):
        for step in steps:
            runs = combine(runs[along(axis, slice(step, None))], runs[along(axis, slice(-step))])
    return cast(Mask, runs)
