"""What a camera recorded: a value and a weight for each pixel, and a summary of each plane."""

from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Mask
from ..backends.batches import by_class
from ..backends.calls import ToHost
from ..backends.protocol import Backend
from ..backends.terms import along, flat
from .inpainting import inpainted

LARGEST = {4: 1e36, 8: 1e150}
"""The bound on usable values, by their size in bytes. Larger ones could overflow, and in practice mark missing data."""

_EPSILON = {4: 2.0**-23, 8: 2.0**-52}  # the relative spacing of floats, by their size in bytes
_ROUNDINGS = 4  # a deviation within so many roundings of the mean counts as none; set by hand
_NEGLIGIBLE = 1e-30  # a deviation or a share that counts as zero


class Summary(NamedTuple):
    """A few numbers for each plane, on the host."""

    mean: np.ndarray
    deviation: np.ndarray  # 0 if the plane is constant but for rounding, or has no good pixel
    missing: np.ndarray  # the mean of 1 - weight
    holes: np.ndarray  # whether some unseen pixels have no more than a first guess
    jumps: np.ndarray  # [planes, axes]: the mean of the last border along each axis, less that of the first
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
    mean: Array  # of each plane, on the device
    deviation: Array  # of each plane's good values, on the device
    summary: Summary
    deviations: Array | None = None  # of each pixel's noise, if they were stated
    noisy: Array | None = None  # the weights for estimates, if some pixels that are seen hold no ordinary noise
    misfit: Array | None = None  # what estimates of the spectrum take off the values, for their patches alone
    least_noise: np.ndarray | None = None  # in a sum of frames, the deviation that their noise must leave in each plane

    @property
    def is_blank(self) -> np.ndarray:
        """Which planes have no good pixel."""
        return self.summary.highest == -inf


class Readings(NamedTuple):
    """The sums that become a `Summary`. Each is a `ToHost` marker within a replay, and a host array after it."""

    mean: Any
    deviation: Any
    missing: Any
    jumps: Any
    ends: Any


class Sums(NamedTuple):
    """What `sums_of` measures. The mean and the deviation also stay on the device."""

    mean: Array
    deviation: Array
    read: Readings

    def observation(self, values: Array, weights: Array | None, holes: np.ndarray | None = None) -> Observation:
        """The observation of the planes that were summed. By default each plane with a missing pixel has `holes`."""
        read = self.read
        deviation = read.deviation
        if weights is not None:
            # The guesses for bad pixels are rounded, so they give even a constant plane a deviation.
            rounding = _ROUNDINGS * _EPSILON[values.itemsize] * abs(read.mean) * (read.missing > 0)
            deviation = np.where(deviation <= rounding, 0.0, deviation)
        deviation = np.where(deviation <= _NEGLIGIBLE, 0.0, deviation)
        if holes is None:
            holes = read.missing > 0
        summary = Summary(read.mean, deviation, read.missing, holes, read.jumps, read.ends)
        return Observation(values, weights, self.mean, self.deviation, summary)


def observe(
    backend: Backend, values: Array, bad: Array | None, sums: Sums | None = None
) -> tuple[Observation, Mask | None]:
    """Make an observation of recorded values, with a guess for each that is marked bad, not finite, or too large.

    `bad` is nonzero on bad pixels. Without it, the values' `sums` are used if they are already known. The second result
    is where the values were finite and small enough, or None if nothing was marked bad and all of them were.
    """
    largest = LARGEST[backend.dtype.itemsize]
    if bad is None:
        observation = sums.observation(values, None) if sums else summarised(backend, values, None)
        summary = observation.summary
        if (np.maximum(abs(summary.highest), abs(summary.lowest)) < largest).all():
            return observation, None
    usable = abs(values) < largest
    weights = backend.asarray(usable if bad is None else usable & (bad == 0))
    least_weight, most_weight = backend.read(backend.lowest(weights), backend.highest(weights))
    good_values = backend.xp.where(weights > 0, values, 0)

    def with_guesses(is_partly_bad: bool, good_values: Array, weights: Array) -> Array:
        return backend.replay(inpainted, backend, good_values, weights) if is_partly_bad else good_values

    values = by_class(backend, (least_weight < most_weight).tolist(), with_guesses, good_values, weights)
    return summarised(backend, values, None if least_weight.all() else weights), usable


def summarised(backend: Backend, values: Array, weights: Array | None, holes: np.ndarray | None = None) -> Observation:
    """The observation of values that need no guesses. It waits for the device once."""
    return backend.replay(sums_of, backend, values, weights).observation(values, weights, holes)


def sums_of(backend: Backend, values: Array, weights: Array | None) -> Sums:
    """Queue the sums for each plane's summary. It must run within a replay, which reads them."""
    mean, deviation = backend.moments(values)
    missing = backend.zeros((len(values),))
    if weights is not None:
        missing = backend.average(1 - weights)
        deviation = backend.xp.where(missing > 0, _deviation_of_good(backend, values, weights, mean), deviation)
    with np.errstate(invalid="ignore", over="ignore"):  # values that are not finite show in the deviation
        jumps = _border_jumps(backend, values)
        ends = ends_of(backend, values, weights)
    read = Readings(ToHost(mean), ToHost(deviation), ToHost(missing), ToHost(jumps), ToHost(ends))
    return Sums(mean, deviation, read)


def _deviation_of_good(backend: Backend, values: Array, weights: Array, mean: Array) -> Array:
    """Each plane's standard deviation without its bad pixels, whose guesses are too smooth."""
    good_share = backend.xp.clip(backend.average(weights), _NEGLIGIBLE, None)
    _, deviation = backend.moments(backend.multiply(backend.rescale(values, -mean, 1.0), weights))
    return deviation / backend.xp.sqrt(good_share)


def _border_jumps(backend: Backend, values: Array) -> Array:
    """For each plane and axis, the mean difference between the last border and the first."""
    jumps = []
    for axis in range(1, values.ndim):
        differences = values[along(axis, -1)] - values[along(axis, 0)]
        jumps.append(backend.total(differences / prod(differences.shape[1:])))
    return backend.xp.stack(jumps, 1)


def ends_of(backend: Backend, values: Array, weights: Array | None) -> Array:
    """A row for each plane: its highest good value, how many have it, minus its lowest, how many, and its zeros."""
    if weights is None:
        highest, lowest, at_highest, at_lowest, zeros = backend.extremes(values)
        return backend.xp.stack([highest, at_highest, -lowest, at_lowest, zeros], 1)
    top = extreme_of(backend, values, weights, 1.0)
    bottom = extreme_of(backend, values, weights, -1.0)
    return backend.xp.concatenate([top, bottom, backend.count(values == 0)[:, None]], 1)


def extreme_of(backend: Backend, values: Array, weights: Array | None, way: float, under: Array | None = None) -> Array:
    """A row for each plane: the highest of its good values times `way`, and how many pixels have it.

    `way` is 1 for the top and -1 for the bottom. With `under`, only products below that level of each plane count.
    """
    xp = backend.xp
    ignored = -way * inf
    if weights is not None:
        values = xp.where(weights > 0, values, ignored)
    values = flat(values)
    if under is not None:
        values = xp.where(values < under[:, None] if way > 0 else values > -under[:, None], values, ignored)
    extreme = backend.highest(values) if way > 0 else backend.lowest(values)
    return xp.stack([way * extreme, backend.count(values == extreme[:, None])], 1)
