"""Measure the noise that would differ in another exposure: its variance at each level of light.

A `Calibration` holds the noise that is best to restore with. That includes any error of the PSF, which every exposure
shares, and it grows with the light only on strong evidence. Here the variance is read after the restoration, from the
finest detail of the image, where the *expected* image (the result, blurred again) has least of its own.

Values and variances are in units of each plane's deviation, and levels are measured from its mean.
"""

from functools import reduce
from math import ceil, prod
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import ToHost
from ..backends.protocol import Backend
from ..backends.terms import along, spread
from ..model.colour import by_item
from .sample import over_blocks


class DetectorThresholds(NamedTuple):
    """How the variance is measured. All were set by hand, on generated scenes."""

    least_side: int = 8  # pixels, for detail to be taken along an axis
    block_pixels: int = 16  # the fewest in a block
    most_blocks: int = 1 << 15  # in a plane; a larger one gets larger blocks
    cuts: tuple[float, ...] = (0.1, 0.25, 0.45, 0.65, 0.8, 0.9, 0.96, 0.985, 0.996)  # shares of the blocks, by level
    fewest_samples: float = 20  # independent values of the detail, for a plane to be measured at all
    leak: float = 1e-3  # the share of the expected image's squared curvature that may show in the detail
    rounds: int = 3  # in which each group's blocks are weighed by their leak against its variance
    line_error: float = 0.15  # the share by which a variance may truly depart from a straight line
    least_variance: float = 0.05  # of the plane's mean variance: no group weighs more in the line than one this quiet
    common_share: float = 0.05  # of a plane's samples, in a group whose level is common
    rounding: float = 1e-5  # of the plane's deviation: a block with less detail is flat
    flat_share: float = 0.1  # of a group's samples: with so many in flat blocks, it cannot show smoothing
    significance: float = 2.0  # in standard errors; a smaller slope is not taken from the image


THRESHOLDS = DetectorThresholds()
_DETAIL = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)  # the fourth difference, which keeps the variance of white noise
_CURVATURE = np.array([0, 1, -2, 1, 0])
_MIDDLE = np.array([0, 0, 1, 0, 0])
_PIXELS_A_SAMPLE = float(np.sum(np.correlate(_DETAIL, _DETAIL, "full") ** 2))  # along an axis; neighbours are alike
_DETAIL_ROUGHNESS = float(np.sum(np.diff(np.pad(_DETAIL, 1)) ** 2))  # the mean of R in the detail, along an axis
_KNOTS = len(THRESHOLDS.cuts) + 1
_TINY = 1e-20  # keeps quotients finite


class VarianceCurve(NamedTuple):
    """Each plane's variance against level: straight between some knots, and of one slope beyond them."""

    levels: Array  # [planes, knots], never falling
    variances: Array  # likewise
    slope: Array  # for photon noise, the height of one photon

    @classmethod
    def line(cls, level: np.ndarray, variance: np.ndarray, slope: np.ndarray) -> "VarianceCurve":
        """The straight line through a point, for each plane."""
        return cls(level[:, None].repeat(_KNOTS, 1), variance[:, None].repeat(_KNOTS, 1), slope)

    def at(self, xp: Any, levels: Array) -> Array:
        """The variance at some levels of each plane. `xp` is the library of these and of the curve's arrays."""
        knots = [spread(self.levels[:, knot], levels) for knot in range(_KNOTS)]
        heights = [spread(self.variances[:, knot], levels) for knot in range(_KNOTS)]
        beyond = xp.clip(levels - knots[0], None, 0) + xp.clip(levels - knots[-1], 0, None)
        variance = heights[0] + spread(self.slope, levels) * beyond
        for knot in range(_KNOTS - 1):
            width = xp.clip(knots[knot + 1] - knots[knot], _TINY, None)
            variance = variance + (heights[knot + 1] - heights[knot]) * xp.clip((levels - knots[knot]) / width, 0, 1)
        return xp.clip(variance, 0, None)


class DetailSums(NamedTuple):
    """Sums over the good pixels of each block, ``[planes, blocks]``: `ToHost` markers in a replay, and then arrays."""

    samples: Any  # how many independent values of the detail they hold
    level: Any  # this and the rest are times `samples`
    recorded: Any  # the power of the image's detail, which is at least that of the noise
    residual: Any  # that of the detail that the expected image lacks, which is at most that of the noise
    curvature: Any  # the power of the expected image's second differences


class Detail(NamedTuple):
    """What the device reduces the planes to."""

    sums: DetailSums
    correlation: Any  # of the residual detail between the three channels of each item, if that was asked for


def detail_axes(shape: Shape) -> list[int]:
    """The axes of a batch of such planes along which detail is taken: those of a frame that are long enough."""
    return [axis for axis, length in list(enumerate(shape, 1))[-2:] if length >= THRESHOLDS.least_side]


def detail_of(backend: Backend, image: Array, expected: Array, weights: Array | None, has_colours: bool) -> Detail:
    """Measure the finest detail in blocks of what a camera records at once. It must run within a replay."""
    axes = detail_axes(tuple(image.shape[1:]))
    recorded = _filtered(image, dict.fromkeys(axes, _DETAIL))
    residual = recorded - _filtered(expected, dict.fromkeys(axes, _DETAIL))
    good = 1 + 0 * recorded
    if weights is not None:
        good = backend.asarray(_filtered(1 - weights, dict.fromkeys(axes, abs(_DETAIL))) == 0)
    pixels = max(THRESHOLDS.block_pixels, prod(image.shape[1:]) / THRESHOLDS.most_blocks)
    side = ceil(pixels ** (1 / len(axes)))

    def summed(values: Array) -> ToHost:
        frames = (values * good).reshape(len(values), -1, *values.shape[1:][-2:])
        return ToHost(
            over_blocks(backend.xp.sum, frames, side).reshape(len(values), -1) / _PIXELS_A_SAMPLE ** len(axes)
        )

    curvatures = (_filtered(expected, dict.fromkeys(axes, _MIDDLE) | {axis: _CURVATURE}) ** 2 for axis in axes)
    sums = DetailSums(
        samples=summed(good),
        level=summed(_filtered(image, dict.fromkeys(axes, _DETAIL**2))),
        recorded=summed(recorded * recorded),
        residual=summed(residual * residual),
        curvature=summed(reduce(add, curvatures)),
    )
    return Detail(sums, ToHost(_correlation(backend, residual * good)) if has_colours else None)


def _filtered(planes: Array, taps_by_axis: dict[int, np.ndarray]) -> Array:
    """Apply five taps along some axes, wherever all five lie inside."""
    for axis, taps in taps_by_axis.items():
        length = planes.shape[axis] - len(taps) + 1
        terms = (tap * planes[along(axis, slice(at, at + length))] for at, tap in enumerate(taps.tolist()) if tap)
        planes = reduce(add, terms)
    return planes


def _correlation(backend: Backend, planes: Array) -> Array:
    """The mean correlation between the three planes of each item, whose means are 0."""
    channels = [backend.asarray(by_item(planes)[:, channel]) for channel in range(3)]
    norms = [backend.xp.sqrt(backend.dot(channel, channel)) for channel in channels]
    pairs = ((0, 1), (0, 2), (1, 2))
    by_pair = (backend.dot(channels[a], channels[b]) / (norms[a] * norms[b] + _TINY) for a, b in pairs)
    return reduce(add, by_pair) / len(pairs)


class _Groups(NamedTuple):
    """The blocks of one plane in groups, from dark to bright."""

    samples: np.ndarray  # as far as they are trusted
    levels: np.ndarray
    variances: np.ndarray
    flat: np.ndarray  # the share of the samples that lie in blocks without any detail


class DetectorNoise(NamedTuple):
    """Each plane's noise: white noise of some variance, which was then smoothed within each frame."""

    curve: VarianceCurve
    width: np.ndarray  # the smoothing leaves exp(-width R) of the power, R being the gradient's squared response


def fitted_noise(sums: DetailSums, assumed: VarianceCurve, least: np.ndarray, axes: int) -> DetectorNoise:
    """Fit each plane's noise to the sums of its blocks, whose detail was taken along so many `axes`.

    The `assumed` line is that of the noise in the band that the blur passes. It decides what the blocks leave open: all
    of it in a plane that has too few of them, and the split between noise and scene under a blur so mild that the
    result holds the finest detail too. No variance is below the plane's `least`.
    """
    noise = DetectorNoise(VarianceCurve(*map(np.array, assumed)), np.zeros(len(least)))
    for plane in range(len(least)):
        blocks = DetailSums(*(by_plane[plane] for by_plane in sums))
        if blocks.samples.sum() < THRESHOLDS.fewest_samples:
            continue
        line = VarianceCurve(*(by_plane[plane : plane + 1] for by_plane in assumed))
        groups = _groups_of(blocks, line)
        groups = groups._replace(variances=np.maximum(groups.variances, least[plane]))
        hidden = _hidden_by_smoothing(groups, line)
        groups = groups._replace(variances=hidden * groups.variances)
        slope, on_line = _line_through(groups, assumed.slope[plane])
        trust = THRESHOLDS.line_error**2 / (THRESHOLDS.line_error**2 + 2 / groups.samples)
        padding = 0, _KNOTS - len(trust)
        noise.curve.levels[plane] = np.pad(groups.levels, padding, "edge")
        noise.curve.variances[plane] = np.pad(on_line + trust * (groups.variances - on_line), padding, "edge")
        noise.curve.slope[plane] = slope
        noise.width[plane] = np.log(hidden) / (axes * _DETAIL_ROUGHNESS)
    return noise


def _hidden_by_smoothing(groups: _Groups, assumed: VarianceCurve) -> float:
    """The factor by which resampling, demosaicing or compression has weakened the noise in the finest detail.

    It must show at every common level. Areas that are flat show nothing.
    """
    is_common = groups.samples >= THRESHOLDS.common_share * groups.samples.sum()
    shows = is_common & (groups.flat < THRESHOLDS.flat_share)
    if not shows.any():
        return 1.0
    factor = np.min((assumed.at(np, groups.levels[None])[0] / (groups.variances + _TINY))[shows])
    return float(factor) if factor > 1 + THRESHOLDS.line_error else 1.0


def _groups_of(sums: DetailSums, assumed: VarianceCurve) -> _Groups:
    """Average one plane's blocks by level. A block counts less, the more of the scene may have leaked into it."""
    counted = np.flatnonzero(sums.samples > 0)
    order = counted[np.argsort(sums.level[counted] / sums.samples[counted], kind="stable")]
    rows = []
    flat = []
    for members in np.split(order, (np.array(THRESHOLDS.cuts) * order.size).astype(np.intp)):
        if not members.size:
            continue
        blocks = DetailSums(*(by_block[members] for by_block in sums))
        leak = THRESHOLDS.leak * blocks.curvature / blocks.samples
        weights = np.ones(members.size)
        for _ in range(THRESHOLDS.rounds):
            variance = np.sum(weights * blocks.recorded) / np.sum(weights * blocks.samples) + _TINY
            weights = (variance / (variance + leak)) ** 2
        rows.append([np.sum(weights * by_block) for by_block in blocks])
        flat.append(np.average(blocks.recorded <= THRESHOLDS.rounding**2 * blocks.samples, weights=blocks.samples))
    groups = DetailSums(*np.transpose(rows))
    levels = np.maximum.accumulate(groups.level / groups.samples)
    at_least = np.maximum(groups.residual / groups.samples, assumed.at(np, levels[None])[0])
    return _Groups(groups.samples, levels, np.minimum(at_least, groups.recorded / groups.samples), np.array(flat))


def _line_through(groups: _Groups, assumed_slope: float) -> tuple[float, np.ndarray]:
    """The slope of variance against level, which is never negative, and the line's variance at each group."""
    quietest = THRESHOLDS.least_variance * np.average(groups.variances, weights=groups.samples) + _TINY
    weights = 1 / (np.maximum(groups.variances, quietest) ** 2 * (2 / groups.samples + THRESHOLDS.line_error**2))
    levels = groups.levels - np.average(groups.levels, weights=weights)
    precision = np.sum(weights * levels**2) + _TINY
    slope = np.sum(weights * levels * groups.variances) / precision
    chance = THRESHOLDS.significance / np.sqrt(precision)
    if slope < chance:
        slope = np.clip(assumed_slope, 0, max(slope + chance, 0))
    return float(slope), np.maximum(np.average(groups.variances, weights=weights) + slope * levels, 0)
