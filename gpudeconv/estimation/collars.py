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
    stray_share: float = 0.5  # of the other zeros' ends: a thin rim along the frame must have more abrupt ones
    strays_per_vote: int = 20  # ends of other zeros, for each further vote that is needed against chance
    most_needed: int = 16  # such further votes
    majority: float = 0.5  # the share of the runs' ends that must be abrupt


THRESHOLDS = CollarThresholds()

KINDS_OF_VOTE = 5
"""How many counts `votes_along` gives for each plane."""


def is_collar(votes: np.ndarray) -> np.ndarray:
    """Whether each plane's zeros are a collar, from the sum of its `votes_along` every axis."""
    long_ends, long_abrupt, rim_ends, rim_abrupt, all_ends = votes.T
    # Dim counts have zeros everywhere. Some lie at the frame by chance, and a few even in a row.
    strays = all_ends - long_ends - rim_ends
    has_rim = rim_abrupt > THRESHOLDS.stray_share * strays
    ends = long_ends + rim_ends * has_rim
    abrupt = long_abrupt + rim_abrupt * has_rim
    needed = np.minimum(strays / THRESHOLDS.strays_per_vote, THRESHOLDS.most_needed)
    return (abrupt > THRESHOLDS.majority * ends) & (abrupt > needed)


def reach_of_votes(width: int) -> int:
    """How many pixels past a zero the scene has surely risen, under a PSF of this width."""
    return max(width, THRESHOLDS.least_width) + THRESHOLDS.past_width


def votes_along(backend: Backend, values: Array, axis: int, width: int) -> Array:
    """Count where zeros end along an axis: ``[planes, KINDS_OF_VOTE]``.

    The columns are the ends of long runs, those of them that are abrupt as no blurred scene is, the same two for short
    runs that reach the frame, and the ends of all zeros.

    `width` is the PSF's along that axis, in pixels.
    """
    xp = backend.xp
    votes = backend.zeros((len(values), KINDS_OF_VOTE))
    reach = reach_of_votes(width)
    length = values.shape[axis] - reach
    if length < 1:
        return votes
    is_zero = values == 0
    in_run = in_runs(backend, is_zero, axis)

    def ahead(planes: Array, steps: int, forwards: bool) -> Array:
        start = steps if forwards else reach - steps
        return planes[along(axis, slice(start, start + length))]

    for forwards in (True, False):
        first = ahead(values, 1, forwards)
        second = ahead(values, 2, forwards)
        third = ahead(values, 3, forwards)
        risen = ahead(values, reach, forwards)
        all_ends = (first != 0) & ahead(is_zero, 0, forwards) & xp.isfinite(risen)
        ends = all_ends & ahead(in_run, 0, forwards)
        abrupt = _is_level(first, second, risen) | _changes_sign(backend, first, second, third)
        near_frame = along(axis, slice(THRESHOLDS.run - 1) if forwards else slice(1 - THRESHOLDS.run, None))
        of_runs = [ends, ends & abrupt]
        in_rim = [backend.count(mask[near_frame]) for mask in of_runs]
        in_long = [backend.count(mask) - short for mask, short in zip(of_runs, in_rim)]
        votes = votes + xp.stack([*in_long, *in_rim, backend.count(all_ends)], 1)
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
