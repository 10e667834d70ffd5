"""What a camera recorded: a value and a weight for each pixel."""

from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import by_class
from ..backends.calls import ToHost
from ..backends.protocol import Backend
from ..backends.terms import Bank, along, flat

LARGEST = {4: 1e36, 8: 1e150}
"""By the bytes of a value. Work on larger ones could overflow, and in practice they mark missing data."""
_BINOMIAL = Bank((0.25, 0.5, 0.25), (0.0, 0.0, 0.0))


class Summary(NamedTuple):
    """A few numbers for each plane, on the host."""

    mean: np.ndarray
    deviation: np.ndarray  # 0 if the plane is constant but for rounding, or has no good pixel
    missing: np.ndarray  # the mean of 1 - weight
    holes: np.ndarray  # whether some unseen pixels have no more than a first guess
    jumps: np.ndarray  # along each axis, from the mean of the first border to that of the last
    ends: np.ndarray  # [planes, 5], as `ends_of` makes it; the properties below name its columns

    @property
    def highest(self) -> np.ndarray:
        """The highest good value, or -inf if there is none."""
        return self.ends[:, 0]

    @property
    def at_highest(self) -> np.ndarray:
        """How many good pixels have the highest value."""
        return self.ends[:, 1]

    @property
    def lowest(self) -> np.ndarray:
        """The lowest good value, or inf if there is none."""
        return -self.ends[:, 2]

    @property
    def at_lowest(self) -> np.ndarray:
        """How many good pixels have the lowest value."""
        return self.ends[:, 3]

    @property
    def zeros(self) -> np.ndarray:
        """How many pixels are exactly 0, good or not."""
        return self.ends[:, 4]


class Observation(NamedTuple):
    """A batch of planes. Their values are all finite, with a first guess in place of each bad one."""

    values: Array
    weights: Array | None  # from 0 for an unseen pixel to 1; None if all are 1
    mean: Array
    deviation: Array
    summary: Summary
    deviations: Array | None = None  # of each pixel's noise, if they were stated
    noisy: Array | None = None  # the weights for estimates, if some pixels that are seen hold no ordinary noise
    misfit: Array | None = None  # what estimates of the spectrum take off the values, for their patches alone

    @property
    def is_blank(self) -> np.ndarray:
        """Which planes have no good pixel."""
        return self.summary.highest == -inf


class Readings(NamedTuple):
    """The part of `Sums` that goes to the host. Until the replay has ended, each field is a `ToHost` marker."""

    mean: Any
    deviation: Any
    missing: Any
    jumps: Any
    ends: Any


class Sums(NamedTuple):
    """What `sums_of` finds. The first two stay on the device."""

    mean: Array
    deviation: Array
    read: Readings

    def observation(self, values: Array, weights: Array | None, holes: np.ndarray | None = None) -> Observation:
        level, deviation, missing, jumps, ends = self.read
        if weights is not None:
            rounding = 4 * (2.0**-23 if values.itemsize == 4 else 2.0**-52) * abs(level) * (missing > 0)
            deviation = np.where(deviation <= rounding, 0.0, deviation)
        holes = missing > 0 if holes is None else holes
        summary = Summary(level, np.where(deviation <= 1e-30, 0.0, deviation), missing, holes, jumps, ends)
        return Observation(values, weights, self.mean, self.deviation, summary)


def observe(backend: Backend, values: Array, bad: Array | None, sums: Sums | None = None) -> tuple[Observation, Array]:
    """The observation, and where the values could be worked with, or None for everywhere.

    `bad` is nonzero on bad pixels. Without it, the `sums` may be known.
    """
    xp, largest = backend.xp, LARGEST[backend.dtype.itemsize]
    if bad is None:
        observation = sums.observation(values, None) if sums else summarised(backend, values, None)
        if (abs(observation.summary.ends[:, :3:2]) < largest).all():
            return observation, None
    usable = abs(values) < largest
    weights = backend.asarray(usable if bad is None else usable & (bad == 0))
    least, most = backend.read(backend.lowest(weights), backend.highest(weights))
    known = xp.where(weights > 0, values, 0)

    def filled(needed: bool, known: Array, weights: Array) -> Array:
        return backend.replay(_bridged, backend, known, weights) if needed else known

    values = by_class(backend, (least < most).tolist(), filled, known, weights)
    return summarised(backend, values, None if least.all() else weights), usable


def summarised(backend: Backend, values: Array, weights: Array | None, holes: np.ndarray | None = None) -> Observation:
    """An observation, for one wait."""
    return backend.replay(sums_of, backend, values, weights).observation(values, weights, holes)


def sums_of(backend: Backend, values: Array, weights: Array | None) -> Sums:
    xp, (mean, deviation), missing = backend.xp, backend.moments(values), backend.zeros((len(values),))
    if weights is not None:
        missing = backend.average(1 - weights)
        share = xp.clip(backend.average(weights), 1e-30, None)
        of_good = backend.moments(backend.multiply(backend.rescale(values, -mean, 1.0), weights))[1] / xp.sqrt(share)
        deviation = xp.where(missing > 0, of_good, deviation)
    with np.errstate(invalid="ignore", over="ignore"):  # values that are not finite show in the deviation
        borders = [values[along(axis, -1)] - values[along(axis, 0)] for axis in range(1, values.ndim)]
        jumps = xp.stack([backend.total(border / prod(border.shape[1:])) for border in borders], 1)
        read = mean, deviation, missing, jumps, ends_of(backend, values, weights)
    return Sums(mean, deviation, Readings(*map(ToHost, read)))


def ends_of(backend: Backend, values: Array, weights: Array | None) -> Array:
    """`extreme_of` each plane either way, and how many zeros it has."""
    if weights is None:
        high, low, at_high, at_low, zeros = backend.extremes(values)
        return backend.xp.stack([high, at_high, -low, at_low, zeros], 1)
    ends = [extreme_of(backend, values, weights, way) for way in (1.0, -1.0)]
    return backend.xp.concatenate([*ends, backend.count(values == 0)[:, None]], 1)


def extreme_of(backend: Backend, values: Array, weights: Array | None, way: float, under: Array = None) -> Array:
    """Each plane's highest good value times `way`, or the highest under a level, and how many pixels have it."""
    xp = backend.xp
    values = flat(values if weights is None else xp.where(weights > 0, values, -way * inf))
    if under is not None:
        values = xp.where(values < under[:, None] if way > 0 else values > -under[:, None], values, -way * inf)
    top = backend.highest(values) if way > 0 else backend.lowest(values)
    return xp.stack([way * top, backend.count(values == top[:, None])], 1)


def _bridged(backend: Backend, weighted: Array, weights: Array) -> Array:
    """Make up each pixel's weight with the weighted mean of the nearest good ones, at any distance."""
    return weighted + (1 - weights) * _pushed_and_pulled(backend, weighted, weights)


def _pushed_and_pulled(backend: Backend, weighted: Array, weight: Array) -> Array:
    """Local means, each falling back on the next coarser scale's where it has next to no good pixel."""
    if max(weighted.shape[1:]) == 1:
        return weighted / weight
    weighted, weight = _smoothed(backend, weighted), _smoothed(backend, weight)
    halved = slice(None), *[slice(None, None, 2)] * (weighted.ndim - 1)
    coarse = _pushed_and_pulled(backend, weighted[halved], weight[halved])
    for axis, n in enumerate(weighted.shape[1:], 1):
        coarse = backend.take(coarse, np.arange(n) // 2, axis)
    return (weighted + 0.02 * _smoothed(backend, coarse)) / (weight + 0.02)


def _smoothed(backend: Backend, x: Array) -> Array:
    for axis, n in enumerate(tuple(x.shape[1:]), 1):
        if n > 1:
            padded = backend.take(x, np.clip(np.arange(-1, n + 1), 0, n - 1), axis)
            x = backend.split(padded, axis, _BINOMIAL)[0][along(axis, slice(n))]
    return x
