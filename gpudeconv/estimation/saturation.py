"""Find saturation that is not one value: plateaus that a flat field has spread, and cores written as zeros."""

from functools import reduce
from itertools import pairwise
from operator import and_, or_
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Mask
from ..backends.calls import ToHost
from ..backends.peaks import nearby, shifted
from ..backends.protocol import Backend
from ..backends.terms import along, spread


class PlateauThresholds(NamedTuple):
    """The thresholds of the test for plateaus. A *height* is taken from a plane's mean. All were set by hand."""

    roughest: float = 3.0  # times the typical residual: what the kink at a plateau's rim gives some cell at least
    highlight: float = 3.0  # deviations of the plane: the least height of its top; so a tenth of it may be saturated
    least_height: float = 0.5  # of the top's: vignetting leaves a plateau no lower
    band: float = 0.1  # of the highest value within two pixels: how far below it a plateau's pixel may lie
    kink: float = 0.015  # of the top's height: the least mean residual along the plateaus' rims


class CoreThresholds(NamedTuple):
    """The thresholds of the test for cores of zeros. A *top* is a plane's highest value. All were set by hand."""

    bright: float = 0.5  # of the top: a pixel beside a zero that is so bright casts a vote
    flank: int = 4  # pixels over which the light must fall away from the zero
    steepest: float = 0.1  # of the first of them: what the second has at least, under any blur
    fewest_votes: int = 3
    majority: float = 0.7  # the share of the votes that must show such a flank
    widest: int = 63  # pixels from a core's zero to its rim, at most. It must be one less than a power of two
    dim_rim: float = 0.02  # of the top: the least that the rim has in every direction
    bright_rim: float = 0.3  # of the top: the least that it has in some direction


PLATEAUS = PlateauThresholds()
CORES = CoreThresholds()


def _frame_axes(planes: Array) -> range:
    """The axes that a camera records at once."""
    return range(1, planes.ndim)[-2:]


class Plateaus(NamedTuple):
    """The flat tops of each plane's brightest parts."""

    signs: Array  # 1 on each, and else 0
    kink: np.ndarray  # the mean residual along their rims, over the top's height


def plateaus_of(backend: Backend, values: Array, mean: Array, residual: Array) -> Plateaus:
    """Mark the flat tops, for a replay. The `residual` is the values' stop band, in their units.

    Each is judged against its own level, since a flat field also differs from one end of the frame to the other. A
    blurred object may be flat too, but it rounds off, and leaves nothing in the stop band.
    """
    xp = backend.xp
    axes = _frame_axes(values)

    def widened(extreme: Any, planes: Any) -> Any:
        return nearby(xp, extreme, nearby(xp, extreme, planes, axes), axes)

    def interior(mask: Mask) -> Mask:
        return reduce(and_, (shifted(xp, mask, axis, step) for axis in axes for step in (-1, 1)), mask)

    heights = backend.rescale(values, -mean, 1.0)
    top = xp.clip(backend.highest(heights), 1e-30, None)
    is_high = heights > spread(PLATEAUS.least_height * top, heights)
    is_level = is_high & (heights >= (1 - PLATEAUS.band) * widened(xp.maximum, heights))
    plateaus = is_level & widened(or_, interior(is_level))
    rims = backend.asarray(plateaus & ~interior(plateaus))
    kink = backend.dot(rims, residual) / (top * xp.clip(backend.total(rims), 1, None))
    return Plateaus(backend.asarray(plateaus), ToHost(kink))


def core_votes(backend: Backend, values: Array, top: Array) -> Array:
    """How many bright pixels lie beside a zero, and from how many of them the light then falls away: ``[planes, 2]``.

    A blurred source falls steadily from its saturated core. A lone photon, a hot pixel or a collar's edge does not.
    """
    votes = backend.zeros((len(values), 2))
    is_zero = values == 0
    is_bright = (values > spread(CORES.bright * top, values)) & (values > 0)
    for axis in _frame_axes(values):
        length = values.shape[axis] - CORES.flank
        if length < 1:
            continue
        places = [along(axis, slice(start, start + length)) for start in range(CORES.flank + 1)]
        for at_zero, *outwards in (places, places[::-1]):
            flank = [values[place] for place in outwards]
            voters = is_zero[at_zero] & is_bright[outwards[0]]
            falls = reduce(and_, (inner > outer for inner, outer in pairwise(flank)), voters)
            falls = falls & (flank[1] > CORES.steepest * flank[0]) & (flank[-1] != 0)
            votes = votes + backend.xp.stack([backend.count(voters), backend.count(falls)], 1)
    return votes


def has_cores(votes: np.ndarray) -> np.ndarray:
    """Whether each plane's saturation was written as zeros, from its `core_votes`."""
    voters, falling = votes.T
    return (falling >= CORES.fewest_votes) & (falling > CORES.majority * voters)


def with_filled_cores(backend: Backend, values: Array, level: Array) -> Array:
    """Put each plane's `level` in place of the zeros that bright pixels enclose. A level of 0 changes nothing."""
    xp = backend.xp
    level = spread(level, values)
    axes = _frame_axes(values)
    rims = [_next_light(backend, values, axis, way) for axis in axes for way in (-1, 1)]
    is_enclosed = (values == 0) & (reduce(xp.minimum, rims) > CORES.dim_rim * level)
    cores = is_enclosed & (reduce(xp.maximum, rims) > CORES.bright_rim * level)
    return xp.where(is_enclosed & nearby(xp, or_, cores, axes), level, values)


def _next_light(backend: Backend, values: Array, axis: int, way: int) -> Array:
    """In place of each zero, the nearest other value one way along an axis, if there is one within reach."""
    places = np.arange(values.shape[axis])
    for power in range(CORES.widest.bit_length()):
        further = backend.take(values, np.clip(places + way * 2**power, 0, places[-1]), axis)
        values = backend.xp.where(values == 0, further, values)
    return values
