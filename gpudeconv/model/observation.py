"""What a camera recorded: a value and a weight for each pixel, and which pixels it clipped."""

from math import inf, prod
from typing import NamedTuple

import numpy as np

from ..backends.batches import by_class
from ..backends.protocol import Backend
from ..backends.terms import Array, Bank, along, flat, spread

_BINOMIAL = Bank((0.25, 0.5, 0.25), (0.0, 0.0, 0.0))


class Summary(NamedTuple):
    """A few numbers for each plane, on the host."""

    deviation: np.ndarray  # 0 if the plane is constant but for rounding, or has no good pixel
    missing: np.ndarray  # the mean of 1 - weight
    jumps: np.ndarray  # along each axis, from the mean of the first border to that of the last
    peak: np.ndarray  # the highest good value, and how many pixels have it


class Observation(NamedTuple):
    """A batch of planes. Their values are all finite, with a first guess in place of each bad one."""

    values: Array
    weights: Array | None  # from 0 for an unseen pixel to 1; None if all are 1
    mean: Array
    deviation: Array
    summary: Summary
    bound: np.ndarray  # for each plane, the level from which a value says only that the truth is no less

    @property
    def is_clipped(self) -> np.ndarray:
        return np.isfinite(self.bound)

    @property
    def is_blank(self) -> np.ndarray:
        """Which planes have no good pixel."""
        return self.summary.peak[:, 0] == -inf


def observe(backend: Backend, values: Array, bad: Array | None, saturation: np.ndarray) -> tuple[Observation, Array]:
    """The observation, and where the values were finite, or None for everywhere.

    `bad` is nonzero on bad pixels. `saturation` has each plane's clipping level, or NaN where that is to be found.
    """
    xp, finite = backend.xp, None
    observation = summarised(backend, values, None) if bad is None else None
    if observation is None or not np.isfinite(observation.summary.deviation).all():
        finite = xp.isfinite(values)
        weights = backend.asarray(finite if bad is None else finite & (bad == 0))
        least, most = backend.read(xp.amin(flat(weights), 1), xp.amax(flat(weights), 1))
        known = xp.where(weights > 0, values, 0)
        values = by_class(backend, (least < most).tolist(), lambda *own: _bridged(backend, *own), known, weights)
        observation = summarised(backend, values, None if least.all() else weights)
    peak, size = observation.summary.peak, prod(values.shape[1:])
    if (np.isnan(saturation) & np.isfinite(clipping_level(peak, np.zeros_like(peak), size))).any():
        (under,) = backend.read(peak_of(backend, values, observation.weights, peak[:, 0]))
        saturation = np.where(np.isnan(saturation), clipping_level(peak, under, size), saturation)
    reached = (peak[:, 0] >= saturation.astype(backend.dtype)) & (observation.summary.deviation > 0)
    return observation._replace(bound=np.where(reached, saturation, inf)), finite


def summarised(backend: Backend, values: Array, weights: Array | None) -> Observation:
    """An observation without clipping, for one wait."""
    xp, (mean, deviation), missing = backend.xp, backend.moments(values), backend.zeros((len(values),))
    if weights is not None:
        missing, share = flat(1 - weights).mean(1), xp.clip(flat(weights).mean(1), 1e-30, None)
        of_good = backend.moments(backend.multiply(backend.rescale(values, -mean, 1.0), weights))[1] / xp.sqrt(share)
        deviation = xp.where(missing > 0, of_good, deviation)
    with np.errstate(invalid="ignore", over="ignore"):  # values that are not finite show in the deviation
        borders = [values[along(axis, -1)] - values[along(axis, 0)] for axis in range(1, values.ndim)]
        jumps = xp.stack([flat(border).mean(1) for border in borders], 1)
        level, host, *others = backend.read(mean, deviation, missing, jumps, peak_of(backend, values, weights))
        rounding = 4 * np.finfo(backend.dtype).eps * abs(level) * (others[0] > 0)
    summary = Summary(np.where(host <= np.maximum(rounding, 1e-30), 0.0, host), *others)
    return Observation(values, weights, mean, deviation, summary, np.full(len(values), inf))


def peak_of(backend: Backend, values: Array, weights: Array | None, under: np.ndarray | None = None) -> Array:
    """Each plane's highest good value, or the highest under a level, and how many pixels have it."""
    xp = backend.xp
    values = flat(values if weights is None else xp.where(weights > 0, values, -inf))
    values = values if under is None else xp.where(values < spread(backend.asarray(under), values), values, -inf)
    top = xp.amax(values, 1)
    return xp.stack([top, backend.count(values == top[:, None])], 1)


def clipping_level(peak: np.ndarray, under: np.ndarray, size: int) -> np.ndarray:
    """The highest value if clipping has piled pixels up there, as the next lower one shows; else infinity."""
    return np.where(peak[:, 1] >= np.maximum(max(8, 2e-5 * size), 2 * under[:, 1]), peak[:, 0], inf)


def _bridged(backend: Backend, needed: bool, known: Array, weights: Array) -> Array:
    """Give the bad pixels, which are 0, the weighted mean of the nearest good ones, at any distance."""
    return known + (1 - weights) * _pushed_and_pulled(backend, known, weights) if needed else known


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
