"""The shifts of a wavelet basis over which a restoration is averaged, each as pixels along every axis."""

from itertools import islice

import numpy as np

from ..arrays.types import Shape


def window_shifts(count: int, rank: int) -> list[Shape]:
    """The first shifts of the smallest square window that has so many."""
    side = 1
    while side**rank < count:
        side += 1
    return list(islice(np.ndindex((side,) * rank), count))


def spread_shifts(count: int, rank: int, period: int) -> list[Shape]:
    """Distinct shifts within a period that is a power of 2. The first 2^rank of them already cover every parity."""
    levels = period.bit_length() - 1
    return [_spread_shift(number, rank, levels) for number in range(min(count, period**rank))]


def _spread_shift(number: int, rank: int, levels: int) -> Shape:
    """Read a number as one digit for each level, finest first, with one bit for each axis.

    Each digit is mixed with those before it, so that even the first few shifts differ at every level.
    """
    shift = [0] * rank
    mixed = 0
    for level in range(levels):
        number, digit = divmod(number, 2**rank)
        mixed ^= digit
        for axis in range(rank):
            bit = (mixed >> axis) & 1
            shift[axis] += bit * 2**level
    return tuple(shift)
