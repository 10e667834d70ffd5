"""Find a lamp that flickered between the slices of a stack.

A blurred specimen's light changes smoothly with depth, and differently from place to place. Flicker is as strong from
one slice to the next as over many, and is the same share of the light everywhere. It is measured on the means of a few
*cells* of each slice. A *profile* is their sum against depth, and its *modes* are its parts from smooth to rough.
"""

from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.calls import ToHost
from ..backends.protocol import Backend
from .sample import NORMAL_MEDIAN

_TINY = 1e-30  # keeps quotients finite


class FlickerThresholds(NamedTuple):
    """The thresholds of the test for flicker. All were set by hand."""

    fewest_slices: int = 8
    cells: int = 8  # along each side of a slice, which needs as many pixels
    most_pixels: int = 1 << 22  # in a stack's sample, unless that leaves a cell less than one row
    order: int = 3  # of the differences that measure roughness; a polynomial of a lower degree is never flicker
    rough_share: float = 0.4  # of the modes: the roughest, which show the flicker
    middle_share: float = 0.15  # of the modes: from here to the rough ones, they show what the specimen may leak
    most_passed: float = 0.5  # |H|² along z in the rough modes: a blur that passes more cannot tell flicker from layers
    least_leak: float = 0.005  # of the middle modes' variance, that the logarithm and the stack's ends leak in any case
    leak_margin: float = 2.0  # a factor on that leak's variance
    margin: float = 4.0  # a factor on the variance by which two halves of the cells differ
    few: int = 8  # rough modes: from so few a variance is a guess, and that margin is doubled
    lone_steps: float = 5.0  # the variance over what its median implies, beyond which it is that of a few true steps
    faintest: float = 0.001  # in deviation of the gain
    largest: float = 0.3  # likewise
    chance_power: float = 2.0  # of the flicker's variance: what modes hold beyond this is the specimen's
    offset_errors: float = 3.0  # standard errors by which a camera's offset must differ from 0


THRESHOLDS = FlickerThresholds()


def sample_places(shape: Shape) -> list[np.ndarray] | None:
    """For each axis, the indices of the sample: bands of rows in every slice. None if the shape shows no flicker."""
    cells = THRESHOLDS.cells
    if len(shape) != 3 or shape[0] < THRESHOLDS.fewest_slices or min(shape[1:]) < cells:
        return None
    depth, height, width = shape
    rows = min(max(THRESHOLDS.most_pixels // (depth * width * cells), 1), height // cells)
    starts = (2 * np.arange(cells) + 1) * height // (2 * cells) - rows // 2
    return [np.arange(depth), np.add.outer(starts, np.arange(rows)).ravel(), np.arange(width // cells * cells)]


class Cells(NamedTuple):
    """The cells of each plane's sample, over the pixels that are good in every slice."""

    sums: np.ndarray  # over the cell's size: [planes, slices, cells]
    good_share: np.ndarray  # [planes, 1, cells]


def cells_of(backend: Backend, sample: Array, weights: Array | None) -> Cells:
    """Reduce what lies at the `sample_places` of stacks, for a replay."""
    cells = THRESHOLDS.cells

    def means(stacks: Array) -> ToHost:
        by_band = stacks.reshape(*stacks.shape[:2], cells, -1, stacks.shape[-1]).mean(3)
        return ToHost(by_band.reshape(*stacks.shape[:2], cells**2, -1).mean(3))

    if weights is None:
        return Cells(means(sample), ToHost(1 + backend.zeros((len(sample), 1, cells**2))))
    good = backend.asarray(backend.xp.amin(weights, 1) > 0)[:, None]
    return Cells(means(sample * good), means(good))


def levelling(sums: np.ndarray, good_share: np.ndarray, axial_spread: np.ndarray) -> np.ndarray:
    """The factor and then the offset that level each slice of one stack, ``[slices, 2]``. They keep its light.

    The first two arguments are one plane's `Cells`, and `axial_spread` is the sum of each of the PSF's slices.
    """
    depth = len(sums)
    unchanged = np.tile([1.0, 0.0], (depth, 1))
    modes = _modes(depth)
    first_rough = depth - round(THRESHOLDS.rough_share * depth)
    zero = _camera_offset(sums, good_share[0], modes[first_rough:])
    light = sums - zero * good_share
    profile = light.sum(1)
    if not (profile > 0).all():
        return unchanged

    log_profile = np.log(profile)
    amounts = (modes * log_profile).sum(1)
    rough_modes = depth - first_rough
    variance = np.mean(amounts[first_rough:] ** 2)
    differing = _differing_variance(light, modes[first_rough:])
    chance = THRESHOLDS.margin * (1 + THRESHOLDS.few / rough_modes) * differing
    leak = THRESHOLDS.leak_margin * _leak(amounts, first_rough, axial_spread)
    is_everywhere = variance < THRESHOLDS.lone_steps * _median_variance(log_profile)
    if not (is_everywhere and chance + leak + THRESHOLDS.faintest**2 < variance < THRESHOLDS.largest**2):
        return unchanged

    # A Wiener filter, for which each mode's power is averaged with its neighbours'.
    amounts[: THRESHOLDS.order] = 0
    powers = np.convolve(amounts**2, [0.25, 0.5, 0.25], "same")
    shares = np.minimum(THRESHOLDS.chance_power * variance / (powers + _TINY), 1)
    factors = np.exp(-(modes * (shares * amounts)[:, None]).sum(0))
    factors *= profile.sum() / (factors * profile).sum()
    return np.stack([factors, zero * (1 - factors)], 1)


def _differing_variance(light: np.ndarray, rough_modes: np.ndarray) -> float:
    """The most by which two halves of the cells differ in the rough modes, as a variance of the profile's logarithm.

    That has the noise, and nothing of what all cells share. A specimen's own layers differ from place to place, so the
    cells are halved in several ways: as on a chessboard, top from bottom, left from right, and bright from dim.
    """
    cell_light = light.sum(0)
    rows, columns = np.divmod(np.arange(len(cell_light)), THRESHOLDS.cells)
    variances = []
    for keys in ((rows + columns) % 2, rows, columns, cell_light):
        order = np.argsort(keys, kind="stable")
        half = order[np.cumsum(cell_light[order]) - cell_light[order] / 2 < cell_light.sum() / 2]
        share = light[:, half].sum(1) / light.sum(1)
        mean_share = share.mean()
        if not 0 < mean_share < 1:
            return np.inf
        difference = (share - mean_share) / np.sqrt(mean_share * (1 - mean_share))
        variances.append(np.mean((rough_modes * difference).sum(1) ** 2))
    return max(variances)


def _camera_offset(sums: np.ndarray, good_share: np.ndarray, rough_modes: np.ndarray) -> float:
    """The level that would not flicker, from a line through each cell's flicker against its level; 0 if unsure."""
    seen = good_share > 0
    if seen.sum() < THRESHOLDS.cells:
        return 0.0
    means = sums[:, seen] / good_share[seen]
    rough = np.einsum("mz,mc->zc", rough_modes, np.einsum("mz,zc->mc", rough_modes, means))
    common = rough.mean(1, keepdims=True)
    energy = (common**2).sum() + _TINY
    strengths = (rough * common).sum(0) / energy  # their mean is 1
    levels = (means * common**2).sum(0) / energy
    centred = levels - levels.mean()
    spread = (centred**2).sum() + _TINY
    slope = (centred * strengths).sum() / spread
    slope_error = np.sqrt(np.var(strengths - slope * centred) / spread)
    sure_by = THRESHOLDS.offset_errors * slope_error
    if slope <= sure_by or abs(slope * levels.mean() - 1) <= sure_by * abs(levels.mean()):
        return 0.0
    return float(min(levels.mean() - 1 / slope, levels.min()))


def _leak(amounts: np.ndarray, first_rough: int, axial_spread: np.ndarray) -> float:
    """The variance that the specimen may leave in the rough modes, if its power falls as one over the frequency."""
    depth = len(amounts)
    frequencies = (np.arange(depth) + 0.5) / (2 * depth)
    phases = np.exp(2j * np.pi * np.outer(frequencies, np.arange(len(axial_spread))))
    transfer = abs((phases * axial_spread).sum(1) / axial_spread.sum()) ** 2
    if transfer[first_rough:].mean() > THRESHOLDS.most_passed:
        return np.inf
    middle = slice(max(round(THRESHOLDS.middle_share * depth), THRESHOLDS.order), first_rough)
    specimen = transfer / frequencies
    share = specimen[first_rough:].mean() / (specimen[middle].mean() + _TINY)
    return float(np.mean(amounts[middle] ** 2) * (share + THRESHOLDS.least_leak))


def _median_variance(log_profile: np.ndarray) -> float:
    """The variance of a white profile whose second differences would have the same median."""
    return float((np.median(abs(np.diff(log_profile, 2))) / NORMAL_MEDIAN) ** 2 / comb(4, 2))


@lru_cache(maxsize=8)
def _modes(depth: int) -> np.ndarray:
    """An orthonormal basis in rows, by rising roughness. Unlike cosines, it sees no kink at the ends of a slope."""
    differences = np.diff(np.eye(depth), THRESHOLDS.order, axis=0)
    return np.linalg.svd(differences)[2][::-1]
