"""Find the values that stand for no measurement: the levels at which an image is clipped, and a collar of zeros.

They are found from a census, whose counts add up over the parts of an image.
"""

from functools import reduce
from math import inf, prod
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Mask, Shape
from ..backends.calls import ToDevice, ToHost
from ..backends.exchange import sent_in
from ..backends.peaks import nearby
from ..backends.protocol import Backend
from ..backends.terms import spread
from ..model.excerpt import Excerpt, is_large
from ..model.observation import LARGEST, Observation, ends_of, extreme_of
from .collars import KINDS_OF_VOTE, in_runs, is_collar, reach_of_votes, votes_along
from .collars import THRESHOLDS as COLLAR_THRESHOLDS
from .sample import patch_places, patch_sides
from .saturation import CORES, core_votes, has_cores

_CENSUS_DEPTH = 3  # how many values a census lists at either end of the range


class ClippingThresholds(NamedTuple):
    """The thresholds of the test for clipping, which piles pixels up on one value. All were set by hand."""

    fewest: int = 8  # pixels in a pile
    fewest_share: float = 2e-5  # of a plane's pixels, in a pile
    pile_ratio: float = 2  # a pile's pixels over those of the next value
    full_scales: tuple[float, ...] = (1.0, 255.0, 65535.0)  # in the image's units: white, in floats, 8 and 16 bits
    smear: float = 0.014  # of full scale: how far below it JPEG scatters what was clipped
    smeared_ratio: float = 20  # the most pixels at full scale, over those of the next value, that JPEG leaves
    thinning: float = 1.3  # the second lowest value's pixels over the third's; more is a black ground
    thinning_chance: float = 3  # in Poisson deviations of that count, allowed beyond `thinning`
    ground_share: float = 0.7  # so much of a plane at its lowest value is a ground
    photon_gap: float = 8  # the step up from the lowest value over the next step; more may be a flat-fielded photon

    def smallest_pile(self, size: int) -> float:
        """In pixels, for a plane that has `size` of them."""
        return max(self.fewest, self.fewest_share * size)


THRESHOLDS = ClippingThresholds()


class Ends(NamedTuple):
    """The columns of the table that `ends_of` gives, each with a number for each plane."""

    highest: np.ndarray
    at_highest: np.ndarray  # how many pixels have that value
    negated_lowest: np.ndarray
    at_lowest: np.ndarray
    zeros: np.ndarray  # how many pixels are 0

    @classmethod
    def of(cls, table: np.ndarray) -> "Ends":
        return cls(*table.T)

    @property
    def may_have_collar(self) -> bool:
        """Whether any plane has zeros enough to be worth a vote."""
        return bool((self.zeros >= COLLAR_THRESHOLDS.fewest_zeros).any())


class _Tally(NamedTuple):
    """One value of each plane, and how many pixels have it."""

    value: np.ndarray
    pixels: np.ndarray


class Census(NamedTuple):
    """Each plane's most extreme values with their counts, and its votes on a collar.

    The tables are ``[planes, 3, 2]``: a row of a value and its count, from the most extreme inwards. A row that was not
    counted holds minus infinity and 0.
    """

    highest: np.ndarray  # the two highest values, and an empty row
    lowest: np.ndarray  # the three lowest, negated
    votes: np.ndarray  # the sum of `votes_along` every axis
    core_votes: np.ndarray  # on whether zeros stand for saturation

    @classmethod
    def of_parts(cls, parts: "list[Census]") -> "Census":
        """The census of a whole image, from those of its parts."""
        tops = np.array([_tallies(part.highest)[0].value for part in parts])
        is_bright = tops > CORES.bright * tops.max(0)  # each part took the votes of its own brightest pixels
        return cls(
            highest=_merged([part.highest for part in parts]),
            lowest=_merged([part.lowest for part in parts]),
            votes=np.sum([part.votes for part in parts], 0),
            core_votes=(np.array([part.core_votes for part in parts]) * is_bright[..., None]).sum(0),
        )


def _merged(tables: list[np.ndarray]) -> np.ndarray:
    """One table of the highest values in several, with the counts of equal values added up."""
    values, counts = np.moveaxis(np.concatenate(tables, 1), 2, 0)
    level = np.full((len(values), 1), inf)
    rows = []
    for _ in range(_CENSUS_DEPTH):
        level = np.where(values < level, values, -inf).max(1, keepdims=True)
        pixels = (counts * (values == level)).sum(1)
        rows.append(np.stack([level[:, 0], pixels], 1))
    return np.stack(rows, 1)


def _tallies(table: np.ndarray) -> list[_Tally]:
    """The rows of one of a census's tables."""
    return [_Tally(*row.T) for row in table.swapaxes(0, 1)]


class Limits(NamedTuple):
    """Where each plane is clipped, in the image's units, and whether it has a collar.

    A value at or beyond the floor or the ceiling says only that the truth is no nearer. Without clipping, they are
    infinite.
    """

    floor: np.ndarray
    ceiling: np.ndarray
    collar: np.ndarray  # whether areas of zeros are unseen
    peak: np.ndarray  # the highest good value
    cores: np.ndarray  # whether zeros in the brightest sources stand for the ceiling
    flicker: np.ndarray | None = None  # of a stack that is tiled: what levels each slice, ``[planes, slices, 2]``

    @classmethod
    def of(cls, census: Census, size: int, saturation: float | None, collars: bool) -> "Limits":
        """Judge a census of planes of `size` pixels.

        `saturation` states the ceiling, and if it is infinite there is no floor either. `collars` says whether to allow
        for any.
        """
        top, below_top, _ = _tallies(census.highest)
        collar = collars & is_collar(census.votes)
        cores = has_cores(census.core_votes) & (saturation != inf)
        found = np.where(cores, top.value, _ceiling(top, below_top, size))
        ceiling = found if saturation is None else np.full(len(collar), saturation)
        floor = np.full(len(collar), -inf) if saturation == inf else _floor(census, size, collar)
        return cls(floor, ceiling, collar, peak=top.value, cores=cores)

    def within(self, slices: np.ndarray) -> "Limits":
        """The limits of a window that has these indices along the first axis."""
        return self if self.flicker is None else self._replace(flicker=self.flicker[:, slices])

    def for_patches(self, shape: Shape) -> "Limits":
        """The limits of each patch in the sample of planes of this shape, by patch and then plane."""
        sides = patch_sides(shape)
        places = patch_places(shape)
        across = prod(len(along) // side for along, side in zip(places[1:], sides[1:]))
        patches = [self.within(slices) for slices in places[0].reshape(-1, sides[0]).repeat(across, 0)]
        return Limits._make(None if column[0] is None else np.concatenate(column) for column in zip(*patches))


def _ceiling(top: _Tally, below_top: _Tally, size: int) -> np.ndarray:
    """The highest value where pixels pile up on it, or a little less where JPEG has smeared the pile."""
    is_common = top.pixels >= THRESHOLDS.smallest_pile(size)
    is_piled = is_common & (top.pixels >= THRESHOLDS.pile_ratio * below_top.pixels)
    smear_start = top.value * (1 - THRESHOLDS.smear)
    is_smeared = (
        is_common
        & np.isin(top.value, THRESHOLDS.full_scales)
        & (THRESHOLDS.smeared_ratio * below_top.pixels > top.pixels)
        & (below_top.value > smear_start)
    )
    return np.select([is_smeared, is_piled], [smear_start, top.value], inf)


def _floor(census: Census, size: int, collar: np.ndarray) -> np.ndarray:
    """The lowest value where pixels pile up on it, unless they are a black ground or a collar."""
    bottom, second, third = _tallies(census.lowest)
    is_piled = bottom.pixels >= np.maximum(THRESHOLDS.smallest_pile(size), THRESHOLDS.pile_ratio * second.pixels)
    # Over a black ground each value is rarer than the one before, and the zeros are data.
    chance = THRESHOLDS.thinning_chance * np.sqrt(second.pixels)
    thins_out = second.pixels > THRESHOLDS.thinning * third.pixels + chance
    # Counts that were divided by a flat field have hardly two values alike, but none between 0 and one photon.
    with np.errstate(invalid="ignore"):  # a value that was not counted is infinite
        gap = bottom.value - second.value
        span = _tallies(census.highest)[0].value + bottom.value
        is_counted = (gap > THRESHOLDS.photon_gap * (second.value - third.value)) & (gap * bottom.pixels > span)
    is_ground = thins_out | is_counted | (bottom.pixels >= THRESHOLDS.ground_share * size)
    in_collar = collar & (bottom.value == 0)
    return np.where(is_piled & ~is_ground & ~in_collar, -bottom.value, -inf)


def limits_of(
    backend: Backend, observation: Observation, widths: Shape, saturation: float | None, collars: bool
) -> Limits:
    """The limits of whole planes, under a PSF of `widths` pixels. The last two arguments are those of `Limits.of`.

    Most planes have neither piles nor zeros, and need no census.
    """
    ends = Ends.of(observation.summary.ends)
    size = prod(observation.values.shape[1:])
    largest_pile = max(ends.at_highest.max(), ends.at_lowest.max())
    if largest_pile < THRESHOLDS.smallest_pile(size) and not ends.may_have_collar:
        planes = len(ends.highest)
        return Limits(
            floor=np.full(planes, -inf),
            ceiling=np.full(planes, inf if saturation is None else saturation),
            collar=np.zeros(planes, bool),
            peak=ends.highest,
            cores=np.zeros(planes, bool),
        )
    census = _census_of(backend, observation.values, observation.weights, ends, widths, size)
    return Limits.of(census, size, saturation, collars)


def census_of_part(backend: Backend, values: Any, bad: Any, widths: Shape) -> Census:
    """The census of the planes of one part of an image, which are in any array library.

    `bad` is None, or nonzero on bad pixels. `widths` are the PSF's, in pixels.
    """
    values, table = backend.replay(_with_ends, backend, sent_in(backend, values))
    ends = Ends.of(table)
    extremes = np.stack([ends.highest, ends.negated_lowest])
    all_usable = (abs(extremes) < LARGEST[backend.dtype.itemsize]).all()
    if bad is None and all_usable:
        return _census_of(backend, values, None, ends, widths, None)
    if bad is not None:
        bad = sent_in(backend, bad)
    good = backend.replay(_without_bad, backend, values, bad)
    del values  # the copy with NaN takes its place
    return _census_of(backend, good.values, good.mask, Ends.of(good.ends), widths, None)


def _with_ends(backend: Backend, values: Array) -> tuple[Array, ToHost]:
    """The values on the device, and their `ends_of` on the host."""
    return values, ToHost(ends_of(backend, values, None))


class _GoodPixels(NamedTuple):
    """Planes without their bad pixels."""

    values: Array  # with NaN for the bad ones
    mask: Mask  # true on the good ones
    ends: np.ndarray  # `ends_of` the good ones


def _without_bad(backend: Backend, values: Array, bad: Array | None) -> _GoodPixels:
    """Leave out the pixels that are marked, not finite, or too large to work with."""
    good = abs(values) < LARGEST[backend.dtype.itemsize]
    if bad is not None:
        good = good & (bad == 0)
    values = backend.xp.where(good, values, np.nan)
    return _GoodPixels(values, good, ToHost(ends_of(backend, values, good)))


class _Wanted(NamedTuple):
    """What a census needs beyond the ends."""

    below_highest: int  # how many further values
    above_lowest: int
    widths: Shape  # the PSF's, or empty if no votes are needed


class _Counts(NamedTuple):
    """What was counted beyond the ends. Each further value is ``[planes, 2]``, with its count."""

    below_highest: list[np.ndarray]
    above_lowest: list[np.ndarray]  # negated
    votes: np.ndarray
    core_votes: np.ndarray


def _census_of(
    backend: Backend, values: Array, weights: Array | None, ends: Ends, widths: Shape, size: int | None
) -> Census:
    """Take a census. Of whole planes, whose `size` is given, no more is counted than can matter."""

    def may_be_pile(pixels: np.ndarray) -> bool:
        return size is None or bool(pixels.max() >= THRESHOLDS.smallest_pile(size))

    wanted = _Wanted(
        below_highest=1 if may_be_pile(ends.at_highest) else 0,
        above_lowest=2 if may_be_pile(ends.at_lowest) else 0,
        widths=widths if ends.may_have_collar else (),
    )
    extremes = ToDevice([ends.highest, ends.negated_lowest])
    near_zeros = _near_zeros(backend, values, weights, wanted.widths)
    counts: _Counts = backend.replay(_counted, backend, values, weights, near_zeros, extremes, wanted)
    return Census(
        highest=_table(ends.highest, ends.at_highest, counts.below_highest),
        lowest=_table(ends.negated_lowest, ends.at_lowest, counts.above_lowest),
        votes=counts.votes,
        core_votes=counts.core_votes,
    )


def _near_zeros(
    backend: Backend, values: Array, weights: Array | None, widths: Shape
) -> tuple[Array, Array | None] | None:
    """An excerpt of the values and their weights that casts the same votes; or None if there is no small one."""
    if not widths or not is_large(tuple(values.shape[1:])):
        return None
    margins = tuple(max(reach_of_votes(width), COLLAR_THRESHOLDS.run, CORES.flank) for width in widths)
    excerpt = Excerpt.around(backend, values == 0, margins)
    if excerpt is None:
        return None
    return excerpt.of(backend, values), None if weights is None else excerpt.of(backend, weights)


def _table(extreme: np.ndarray, pixels: np.ndarray, further: list[np.ndarray]) -> np.ndarray:
    """One of a census's tables, filled up with empty rows."""
    rows = [np.stack([extreme, pixels], 1), *further]
    while len(rows) < _CENSUS_DEPTH:
        rows.append(np.tile([-inf, 0], (len(extreme), 1)))
    return np.stack(rows, 1)


def _counted(
    backend: Backend,
    values: Array,
    weights: Array | None,
    near_zeros: tuple[Array, Array | None] | None,
    extremes: Array,
    wanted: _Wanted,
) -> _Counts:
    """Count the values next to the `extremes`, which are the highest and the negated lowest, and take the votes."""

    def next_values(way: float, level: Array, count: int) -> list[np.ndarray]:
        rows: list[np.ndarray] = []
        for _ in range(count):
            row = extreme_of(backend, values, weights, way, level)
            rows.append(ToHost(row))
            level = row[:, 0]
        return rows

    highest, negated_lowest = extremes
    below_highest = next_values(1.0, highest, wanted.below_highest)
    above_lowest = next_values(-1.0, negated_lowest, wanted.above_lowest)

    values, weights = near_zeros or (values, weights)
    if weights is not None and wanted.widths:
        values = backend.xp.where(weights > 0, values, np.nan)
    votes = backend.zeros((len(values), KINDS_OF_VOTE))
    for axis, width in enumerate(wanted.widths, 1):
        if width > 1:
            votes = votes + votes_along(backend, values, axis, width)
    on_cores = core_votes(backend, values, highest) if wanted.widths else backend.zeros((len(values), 2))
    return _Counts(below_highest, above_lowest, ToHost(votes), ToHost(on_cores))


def collar_of(backend: Backend, values: Array, wanted: np.ndarray) -> tuple[Mask, Mask]:
    """The areas of zeros in the `wanted` planes, and the same with their rim.

    Interpolation may have mixed the rim with the zeros. A lone line of zeros is a camera's defect, and no collar.
    """
    zero = (values == 0) & (spread(backend.asarray(wanted), values) > 0)
    axes = range(1, values.ndim)
    frame_axes = axes[-2:]
    collar = reduce(or_, (in_runs(backend, zero, axis) for axis in axes))
    for axis in frame_axes:
        collar = collar & _beside(backend, zero, axis)
    rimmed: Any = nearby(backend.xp, or_, collar, frame_axes)
    return collar, rimmed


def _beside(backend: Backend, mask: Mask, axis: int) -> Mask:
    """Where either neighbour along an axis is set. Beyond the frame, the border is repeated."""
    length = mask.shape[axis]
    before = backend.take(mask, np.clip(np.arange(length) - 1, 0, length - 1), axis)
    after = backend.take(mask, np.clip(np.arange(length) + 1, 0, length - 1), axis)
    return or_(before, after)


def clipped_in(backend: Backend, values: Array, limits: Limits) -> Array:
    """Mark the clipped pixels: 1 at the ceiling, -1 at the floor, and elsewhere 0."""
    floor, ceiling = backend.asarray((limits.floor, limits.ceiling))
    return backend.asarray(values >= spread(ceiling, values)) - backend.asarray(values <= spread(floor, values))
