"""Values that stand for no measurement: the levels at which an image is clipped, and zeros that only fill its frame.

They are found from a census, whose counts add up over the parts of an image.
"""

from functools import reduce
from math import inf, prod
from operator import and_, or_
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import ToDevice, ToHost
from ..backends.exchange import sent_in
from ..backends.peaks import nearby
from ..backends.protocol import Backend
from ..backends.terms import along, flat, spread
from ..model.observation import LARGEST, Observation, ends_of, extreme_of

_FEWEST, _FEWEST_SHARE = 8, 2e-5  # pixels in a pile
_FULL_SCALES = (1.0, 255.0, 65535.0)
_SMEAR = 0.014  # of full scale: how far below it JPEG scatters what was clipped
_GROUND_SHARE = 0.7  # so much of an image at its lowest value is a ground
_RUN = 8  # zeros in a row that do not come by chance


class Census(NamedTuple):
    """For each plane."""

    highest: np.ndarray  # the two highest values, each with its count, and an empty row
    lowest: np.ndarray  # the three lowest, negated
    votes: np.ndarray  # how many runs of zeros end, and how many of those end as no blurred scene does

    @classmethod
    def of_parts(cls, parts: "list[Census]") -> "Census":
        def merged(tables: tuple[np.ndarray, ...]) -> np.ndarray:
            (values, counts), rows, under = np.moveaxis(np.concatenate(tables, 1), 2, 0), [], inf
            for _ in range(3):
                under = np.where(values < under, values, -inf).max(1, keepdims=True)
                rows.append(np.stack([under[:, 0], (counts * (values == under)).sum(1)], 1))
            return np.stack(rows, 1)

        highest, lowest, votes = zip(*parts)
        return cls(merged(highest), merged(lowest), np.sum(votes, 0))


class Limits(NamedTuple):
    """For each plane. A value at or beyond the floor or the ceiling says only that the truth is no nearer."""

    floor: np.ndarray
    ceiling: np.ndarray
    collar: np.ndarray  # whether areas of zeros are unseen
    peak: np.ndarray

    @classmethod
    def of(cls, census: Census, size: int, saturation: float | None, collars: bool) -> "Limits":
        """Clipping piles pixels up on one value, as the next ones show."""
        (top, many, _, fewer, *_), (bottom, first, _, second, _, third) = (flat(own).T for own in census[:2])
        fewest, (ends, abrupt) = max(_FEWEST, _FEWEST_SHARE * size), census.votes.T
        collar = collars & (2 * abrupt > ends)
        smeared = (
            np.isin(top, _FULL_SCALES)
            & (many >= fewest)
            & (20 * fewer > many)
            & (census.highest[:, 1, 0] > (1 - _SMEAR) * top)
        )
        ceiling = np.select([smeared, many >= np.maximum(fewest, 2 * fewer)], [top * (1 - _SMEAR), top], inf)
        # Over a black ground each value is rarer than the one before, and the zeros are data.
        crushed = (
            (first >= np.maximum(fewest, 2 * second))
            & (second <= 1.3 * third + 3 * np.sqrt(second))
            & ~(collar & (bottom == 0))
        )
        crushed &= first < _GROUND_SHARE * size
        floor = np.where(crushed & (saturation != inf), -bottom, -inf)
        return cls(floor, ceiling if saturation is None else np.full(len(top), saturation), collar, top)


def limits_of(
    backend: Backend, observation: Observation, widths: Shape, saturation: float | None, collars: bool
) -> Limits:
    """Of whole planes. Most have neither piles nor zeros, and need no census."""
    (values, weights, *_), ends = observation, observation.summary.ends
    size, none = prod(values.shape[1:]), np.full(len(ends), inf)
    if ends[:, 1:4:2].max() < max(_FEWEST, _FEWEST_SHARE * size) and ends[:, 4].max() < 2:
        return Limits(-none, none if saturation is None else np.full(len(ends), saturation), none < 0, ends[:, 0])
    return Limits.of(census_of(backend, values, weights, ends, widths, size), size, saturation, collars)


def census_of_part(backend: Backend, values: Any, bad: Any, widths: Shape) -> Census:
    """Of the planes of one part of an image, which are in any array library. `bad` is nonzero on bad pixels."""
    values, ends = backend.replay(_with_ends, backend, sent_in(backend, values))
    weights = None
    if bad is not None or not (abs(ends[:, :3:2]) < LARGEST[backend.dtype.itemsize]).all():
        bad = None if bad is None else sent_in(backend, bad)
        values, weights, ends = backend.replay(_without_bad, backend, values, bad)
    return census_of(backend, values, weights, ends, widths, None)


def _with_ends(backend: Backend, values: Array) -> tuple[Array, ToHost]:
    return values, ToHost(ends_of(backend, values, None))


def _without_bad(backend: Backend, values: Array, bad: Array | None) -> tuple[Array, Array, ToHost]:
    """The values with NaN for the bad ones, their weights, and the good ones' ends."""
    good = abs(values) < LARGEST[backend.dtype.itemsize]
    good = good if bad is None else good & (bad == 0)
    values = backend.xp.where(good, values, np.nan)
    return values, good, ToHost(ends_of(backend, values, good))


def census_of(
    backend: Backend, values: Array, weights: Array | None, ends: np.ndarray, widths: Shape, size: int | None
) -> Census:
    """`ends` is what `ends_of` gave, and `widths` are the PSF's. Of whole planes of a `size`, no more is counted than
    can matter."""
    piled = [size is None or bool(ends[:, k].max() >= max(_FEWEST, _FEWEST_SHARE * size)) for k in (1, 3)]
    given = values, weights, ToDevice(ends[:, :3:2].T), piled, widths if (ends[:, 4] >= 2).any() else ()
    *following, votes = backend.replay(_counted, backend, *given)
    empty = np.array([[-inf, 0]] * len(ends))
    highest, lowest = (np.stack([ends[:, k : k + 2], *own, empty, empty][:3], 1) for k, own in zip((0, 2), following))
    return Census(highest, lowest, votes)


def _counted(backend: Backend, values: Array, weights: Array, ends: Array, piled: list[bool], widths: Shape) -> Any:
    """The next value under the highest and the next two over the lowest, if they are wanted; and the votes."""
    tables: list[list[ToHost]] = [[], []]
    for table, way, level, depth in zip(tables, (1.0, -1.0), ends, (piled[0], 2 * piled[1])):
        for _ in range(depth):
            table.append(ToHost(found := extreme_of(backend, values, weights, way, level)))
            level = found[:, 0]
    values = values if weights is None or not widths else backend.xp.where(weights > 0, values, np.nan)
    votes = (_votes(backend, values, axis, width) for axis, width in enumerate(widths, 1) if width > 1)
    return *tables, ToHost(sum(votes, backend.zeros((len(values), 2))))


def _votes(backend: Backend, values: Array, axis: int, width: int) -> Array:
    """Past a collar the image is at once at its own level, or scatters about zero. A blurred scene takes the PSF's
    width to rise from a black ground, or falls back to it."""
    xp, total, far = backend.xp, backend.zeros((len(values), 2)), max(width, 3) + 2
    if (n := values.shape[axis] - far) < 1:
        return total
    empty = _in_runs(backend, values == 0, axis)
    for start, way in ((0, 1), (far, -1)):
        parts = [along(axis, slice(start + way * step, start + way * step + n)) for step in (0, 1, 2, 3, far)]
        first, second, third, last = (values[part] for part in parts[1:])
        ends = empty[parts[0]] & (first != 0) & xp.isfinite(last)
        level = (abs(last / 2 - second / 2) < abs(second) / 4) & (abs(first) > abs(second) / 8)
        signs = xp.sign(first), xp.sign(second), xp.sign(third)
        scattered = (signs[0] * signs[1] < 0) | (signs[1] * signs[2] < 0)
        total = total + xp.stack([backend.count(ends), backend.count(ends & (level | scattered))], 1)
    return total


def _in_runs(backend: Backend, zero: Array, axis: int) -> Array:
    """The zeros that lie in a long run along an axis, or in one that reaches the frame."""
    n = zero.shape[axis]
    runs = backend.take(zero, np.clip(np.arange(1 - _RUN, n + _RUN - 1), 0, n - 1), axis)
    for join in (and_, or_):
        for step in (1, 2, 4):
            runs = join(runs[along(axis, slice(step, None))], runs[along(axis, slice(-step))])
    return runs


def collar_of(backend: Backend, values: Array, wanted: np.ndarray) -> tuple[Array, Array]:
    """The areas of zeros, and the same with their rim, which interpolation may have mixed with them. A lone line of
    zeros is a camera's defect."""
    xp, zero, axes = backend.xp, (values == 0) & (spread(backend.asarray(wanted), values) > 0), range(1, values.ndim)
    collar = reduce(or_, (_in_runs(backend, zero, axis) for axis in axes))
    for axis, n in list(enumerate(values.shape[1:], 1))[-2:]:
        collar = collar & reduce(or_, (backend.take(zero, np.clip(np.arange(n) + k, 0, n - 1), axis) for k in (-1, 1)))
    return collar, nearby(xp, or_, collar, axes[-2:])


def clipped_in(backend: Backend, values: Array, limits: Limits) -> Array:
    """1 at the ceiling, -1 at the floor, and elsewhere 0."""
    floor, ceiling = (spread(own, values) for own in backend.asarray(limits[:2]))
    return backend.asarray(values >= ceiling) - backend.asarray(values <= floor)
