"""Follow the thin, bright lines that lead on from an outlier, such as a cosmic ray's track.

A track hides itself from the test for outliers, by making its cells rough. So it is grown, a pixel at a time, from
those of its pixels that were found.
"""

from typing import NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.calls import ToHost
from ..backends.peaks import SIGNIFICANCE, shot_noise
from ..backends.protocol import Backend
from ..backends.terms import PeakRule, spread


class TrackThresholds(NamedTuple):
    """The thresholds of the search for tracks. All were set by hand."""

    steps: int = 12  # pixels by which a track may grow from one inspection
    height_share: float = 0.3  # of an outlier's height: what a pixel that goes on from it must have
    extra_leak: float = 0.1  # of a pixel's height: more residual than a lone outlier needs, so a track stops at a star


THRESHOLDS = TrackThresholds()

_ECHO_REACH = 2  # pixels


class FirstCut(NamedTuple):
    """What an inspection knows of the outliers from which tracks start. All is on the device."""

    cut: Array  # the values without those outliers
    residual: Array  # on the grid
    rule: PeakRule
    noise: Array  # each plane's typical deviation


class _Seeds(NamedTuple):
    """Where tracks start and where they may go. Each is an image."""

    cut: Array  # the values without their outliers
    base: Array  # the values without anything that is thin and bright
    heights: Array  # of the bright outliers, and elsewhere 0
    reach: Array  # the height of the highest outlier whose track may take in this pixel


def without_tracks(
    backend: Backend, values: Array, weights: Array | None, first_cut: FirstCut, counts: np.ndarray
) -> Array:
    """The values without their outliers and the tracks that lead on from them. `counts` has each plane's outliers."""
    cut, base, heights, reach = backend.replay(_seeds, backend, values, weights, first_cut)
    for _ in range(THRESHOLDS.steps):
        heights, grown_counts = backend.replay(_grown, backend, heights, reach)
        if np.array_equal(grown_counts, counts):
            break
        counts = grown_counts
    return backend.xp.where(heights > 0, base, cut)


def _seeds(backend: Backend, values: Array, weights: Array | None, first_cut: FirstCut) -> _Seeds:
    """Find the outliers that may start a track, and the pixels that are high and sharp enough to be part of one."""
    xp = backend.xp
    rule = first_cut.rule
    base = backend.highest_nearby(backend.lowest_nearby(values))
    cut = _without_echoes(backend, values, first_cut.cut)

    height = backend.combine(1.0, values, -1.0, base)
    residual = first_cut.residual[:, *map(slice, values.shape[1:])]
    least = xp.maximum(rule.least, SIGNIFICANCE * first_cut.noise)
    eligible = height > xp.maximum(SIGNIFICANCE * shot_noise(xp, base, rule), spread(least, height))
    eligible = eligible & (
        backend.rescale(residual, 0.0, rule.factor) > (spread(rule.leak, height) + THRESHOLDS.extra_leak) * height
    )
    if weights is not None:
        eligible = eligible & (weights > 0)
    reach = xp.where(eligible, height / THRESHOLDS.height_share, 0)
    return _Seeds(cut, base, xp.clip(values - cut, 0, None), reach)


def _without_echoes(backend: Backend, values: Array, cut: Array) -> Array:
    """Undo each cut that is near a far larger one. It may be an echo, and waits for the next look."""

    def revised(cut: Array, values: Array) -> Array:
        size = abs(values - cut)
        return backend.xp.where(size > THRESHOLDS.height_share * backend.highest_nearby(size, _ECHO_REACH), cut, values)

    return backend.revised_at(cut != values, _ECHO_REACH, revised, cut, values)


def _grown(backend: Backend, heights: Array, reach: Array) -> tuple[Array, ToHost]:
    """Grow the tracks by one pixel, which takes its outlier's height; and count each plane's pixels in tracks."""
    beside = backend.highest_nearby(heights)
    heights = backend.xp.where(reach > beside, beside, heights)
    return heights, ToHost(backend.count(heights > 0))
