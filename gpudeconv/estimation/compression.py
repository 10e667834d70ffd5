"""Estimate the error of JPEG compression, whose blocks meet in perfectly sharp steps at every eighth pixel."""

from math import comb
from typing import NamedTuple

import numpy as np

JPEG_BLOCK = 8
"""The side of JPEG's blocks, in pixels."""


class CompressionThresholds(NamedTuple):
    """The margins of the test for compression. Both were set by hand."""

    pattern_margin: float = 2  # a factor on the power that a blurred pattern of the blocks' period would leave
    chance_margin: float = 3  # a factor on the spread of power between the quietest place in a block and the median


THRESHOLDS = CompressionThresholds()


def compression_variance(steps: np.ndarray, step_sharpness: float) -> np.ndarray:
    """The variance of each plane's compression error, from what `step_powers` gave.

    It is read from how far one place in a block stands out of the rest. What a blurred pattern of that period would
    leave is taken off, for which `step_sharpness` is the PSF's. The half of the image that shows less counts, since one
    long edge is in only one.
    """
    first, fifth = np.sort(steps).swapaxes(0, 1)
    median = JPEG_BLOCK // 2
    any_steps = first[..., -1] - first[..., median]
    sharp_steps = fifth[..., -1] - fifth[..., median]
    pattern = THRESHOLDS.pattern_margin * step_sharpness * any_steps
    chance = THRESHOLDS.chance_margin * (fifth[..., median] - fifth[..., 0])
    return np.maximum(sharp_steps - pattern - chance, 0).min(1) / 2  # a step holds the errors of two pixels


def blurred_step_sharpness(line_spread: np.ndarray) -> float:
    """A blurred step's greatest squared fifth difference over its first, with a sharp step's as 1."""
    fifth = abs(np.diff(np.pad(line_spread, 4), 4)).max()  # the line spread is already a step's first difference
    return float((fifth / comb(4, 2) / line_spread.max()) ** 2)
