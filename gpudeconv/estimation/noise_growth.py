"""Estimate how the noise's variance grows with the light, from the stop band of small blocks."""

from typing import NamedTuple

import numpy as np

from ..model.snapping import ramp, rounded, snapped
from .noise_blocks import Blocks

_TINY = 1e-20  # keeps quotients finite


class GrowthThresholds(NamedTuple):
    """The thresholds of the test for noise that grows with the light. All were set by hand."""

    cuts: tuple[float, ...] = (0, 0.15, 0.35, 0.55, 0.75, 0.92, 1)  # shares of the blocks, by level, between groups
    in_a_group: int = 25  # blocks that stand for a group
    least_dark: float = 0.5  # of the darkest group's power: the line is held above it
    bright_groups: int = 2  # so many of the brightest groups must all show the rise
    bright_margin: float = 1.5  # a factor on their power, before it is compared with the darkest group's
    evident: float = 1.6  # the brightest level's variance over the darkest's, from which growth counts; whole at twice


THRESHOLDS = GrowthThresholds()

_CUTS = np.array(THRESHOLDS.cuts)
_GROUP_SHARES = np.diff(_CUTS)
_RANKS = np.linspace(_CUTS[:-1], _CUTS[1:], 2 * THRESHOLDS.in_a_group + 1, axis=1)[:, 1::2].ravel()
"""The ranks by level, from 0 to 1, of the blocks that stand for each group in turn."""


def noise_growth(blocks: Blocks, decoded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the lowest value of each plane's line of variance against level, over its value at level 0.

    The line goes through the lower quartile of the stop band's power in each group of blocks. Bright parts are often
    the busier, so the rise must exceed what they leak, unless the plane was `decoded` from a tone curve.
    """
    chosen = blocks.at_ranks(blocks.levels, _RANKS)

    def by_group(values: np.ndarray) -> np.ndarray:
        return values[chosen].reshape(-1, len(_GROUP_SHARES), THRESHOLDS.in_a_group)

    def lower_quartile(powers: np.ndarray) -> np.ndarray:
        return np.sort(by_group(powers))[..., THRESHOLDS.in_a_group // 4] + _TINY

    levels = by_group(blocks.levels)[..., THRESHOLDS.in_a_group // 2]
    powers = lower_quartile(blocks.stopped)
    line = _Line.through(levels, powers, weights=_GROUP_SHARES / powers**2)
    dark = np.maximum(line.at(levels[:, 0]), THRESHOLDS.least_dark * powers[:, 0])
    at_zero = np.maximum(line.at(0.0), dark)

    sure_powers = np.minimum(powers, np.where(decoded[:, None], np.inf, lower_quartile(blocks.beyond_scenes)))
    brightest = sure_powers[:, -THRESHOLDS.bright_groups :].min(1)
    fitted_rise = line.at(levels[:, -1]) / dark
    sure_rise = brightest / powers[:, 0] * THRESHOLDS.bright_margin
    evidence = rounded(ramp(np.minimum(fitted_rise, sure_rise) / THRESHOLDS.evident - 1), 8)
    evidence = evidence * blocks.are_enough * (line.slope > 0)
    return evidence * snapped(line.slope / at_zero, 16), snapped(dark / at_zero, 16)


class _Line(NamedTuple):
    """For each plane, a straight line of power against level, through a point."""

    level: np.ndarray
    power: np.ndarray
    slope: np.ndarray

    @classmethod
    def through(cls, levels: np.ndarray, powers: np.ndarray, weights: np.ndarray) -> "_Line":
        """Fit it by weighted least squares to points that are ``[planes, groups]``."""
        level = (levels * weights).sum(1) / weights.sum(1)
        power = (powers * weights).sum(1) / weights.sum(1)
        centred = levels - level[:, None]
        slope = (weights * centred * powers).sum(1) / ((weights * centred**2).sum(1) + _TINY)
        return cls(level, power, slope)

    def at(self, level: np.ndarray | float) -> np.ndarray:
        return self.power + self.slope * (level - self.level)
