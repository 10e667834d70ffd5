"""The last stage: look for signs that a plane does not fit the model.

Each function `of_...` gives a `Trouble` for each plane, from the evidence of one stage. The highest is reported.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.batches import select
from ..backends.protocol import Backend
from ..backends.terms import along
from ..estimation.calibration import Calibration
from ..estimation.sample import NORMAL_MEDIAN
from .operators import Operators
from .prepare import Prepared
from .residual import counts_of
from .troubles import Trouble


class Thresholds(NamedTuple):
    """The level above which each sign draws a warning, unless its comment says otherwise. All were set by hand."""

    outlier_share: float = 0.03  # of a plane's pixels
    too_sharp: float = 0.5  # of `Calibration.too_sharp`, which runs from 0 to 1
    seam: float = 8.0  # the squared step across the frame's edge, over the sum of those on either side of it
    residual: float = 2.0  # the residual's standard deviation, over that of a stated or frozen noise
    least_residual: float = 1e-3  # of the image's deviation: no method is sure to leave a smaller one
    rising_slope: float = 1.5  # of log power against log frequency; no scene's spectrum rises so
    points_slope: float = -2.5  # ringing counts only below this slope: a flatter scene may be of points, which mimic it
    excess: float = 2.2  # the fitted noise over that of the quiet areas
    ringing: float = 0.33  # see `_ringing`. A measured PSF's small errors raise the noise too, but leave no ringing
    compactness: float = 0.5  # of `Calibration.compactness`; from here on a plane is judged by its sources
    misfit_share: float = 0.2  # of those sources, that are largely unexplained
    misfits_in_a_tile: int = 3  # their least number in a tile, whose only source may be an odd one


THRESHOLDS = Thresholds()
_EXAMINED_SIDE = {1: 2048, 2: 160, 3: 16}  # by rank, the pixels by which the examined middle is wider than the PSF
_LEAST_SIDE = 8  # pixels, for a seam or ringing to be measured


class Context(NamedTuple):
    """What the checks of the residual need to know of a group."""

    is_lent: bool  # whether its estimates came from another tile or image
    is_tile: bool
    at_once: int  # how many planes may go through a kernel together


def of_model(operators: Operators, psfs: np.ndarray, calibration: Calibration, swamped: np.ndarray) -> np.ndarray:
    """Each plane's trouble, as far as its PSF, its calibration and its method tell."""
    is_thin = np.full(len(psfs), operators.plan.by_slice)
    is_cut_off = np.array(list(map(operators.is_cut_off, psfs.tolist())))
    too_sharp = calibration.too_sharp > THRESHOLDS.too_sharp
    troubles = [Trouble.SWAMPED, Trouble.PSF_TOO_WIDE, Trouble.THIN_STACK, Trouble.CUT_PSF]
    return np.select([swamped, too_sharp, is_thin, is_cut_off], troubles)


def of_input(prepared: Prepared, outlier_share: np.ndarray) -> np.ndarray:
    """Each plane's trouble, as far as its preparation tells."""
    many_outliers = outlier_share > THRESHOLDS.outlier_share
    return np.select([prepared.too_large, many_outliers], [Trouble.TOO_LARGE, Trouble.MANY_OUTLIERS])


def of_result(diverged: np.ndarray, seam: np.ndarray) -> np.ndarray:
    """Each plane's trouble, as far as the checks of its finish tell."""
    return np.select([diverged, seam > THRESHOLDS.seam], [Trouble.NOT_FINITE, Trouble.NOT_PERIODIC])


def worst_in_each_item(troubles: np.ndarray, channels: int) -> np.ndarray:
    """Keep only the gravest trouble among each item's channels, and clear the lesser ones."""
    by_item = troubles.reshape(-1, channels)
    return np.where(by_item == by_item.max(1, keepdims=True), by_item, Trouble.NONE).ravel()


def seams(backend: Backend, image: Array, deviation: Array, widths: Shape) -> Array:
    """Measure how badly each plane's opposite borders fail to join, which a periodic blur requires them to do.

    The measure is the mean squared step from the last pixels round to the first, over the sum of those just inside the
    two borders. It is taken along the worst axis. An axis counts only if the PSF's core, of `widths` pixels, would have
    smoothed the step, and the border has enough pixels.
    """
    worst = backend.zeros((len(image),))
    scale = 1 / backend.xp.clip(deviation, 1e-30, None)

    def squared_step(axis: int, one: int, other: int) -> Array:
        step = image[along(axis, one)] - image[along(axis, other)]
        return backend.average(backend.rescale(step, 0.0, scale) ** 2)

    for axis, width in enumerate(widths, 1):
        n = image.shape[axis]
        if width > 2 and n > _LEAST_SIDE and prod(image.shape[1:]) > _LEAST_SIDE * n:
            across = squared_step(axis, 0, -1)
            beside = squared_step(axis, 1, 0) + squared_step(axis, -1, -2)
            worst = backend.xp.maximum(worst, across / (beside + 1e-10))
    return worst


def of_residual(
    operators: Operators,
    prepared: Prepared,
    light: Array,
    calibration: Calibration,
    is_restored: np.ndarray,
    context: Context,
) -> np.ndarray:
    """Each plane's trouble, if its noise was stated too low or its PSF does not fit. `light` is its restoration.

    A wrong PSF makes a photograph ring. Compact light is held above its background and cannot, so there the error stays
    in the residual. Numbers that are already on the host pick out the planes to measure, so a clean photograph is not.
    """
    is_compact = calibration.compactness >= THRESHOLDS.compactness
    most_residual = _most_residual(prepared, calibration)

    # Only a stated or lent noise can be too low, and not one that was estimated from this very image.
    noise_std = operators.plan.options.noise_std
    is_noise_given = noise_std != "map" and (context.is_lent or isinstance(noise_std, float))
    may_be_noisier = is_restored & is_noise_given & (most_residual > 0) & (prepared.rough_noise > most_residual)
    wanted = may_be_noisier | (is_restored & is_compact)
    counts = counts_of(operators, prepared.observation, light, NORMAL_MEDIAN * most_residual, wanted, context.at_once)
    is_noisier = may_be_noisier & (2 * counts.beyond > counts.pixels)  # so the median is beyond that bound

    least_misfits = THRESHOLDS.misfits_in_a_tile if context.is_tile else 1
    has_misfits = (counts.misfits >= least_misfits) & (counts.misfits > THRESHOLDS.misfit_share * counts.sources)
    rings = _rings(operators, light, calibration, is_restored & ~is_compact & ~is_noisier)
    troubles = [Trouble.NOISE_TOO_LOW, Trouble.SOURCES_MISFIT, Trouble.MISFIT]
    return np.select([is_noisier, is_compact & has_misfits, rings], troubles)


def _most_residual(prepared: Prepared, calibration: Calibration) -> np.ndarray:
    """The greatest σ that each plane's residual may have. Photon noise grows if it is brighter than a frozen one."""
    summary = prepared.observation.summary
    growth = calibration.noise_shape.at(summary.mean[:, None])[:, 0]
    noise_std = calibration.noise_std[calibration.leaders] * np.sqrt(np.where(calibration.joined, 1, growth.clip(1)))
    return THRESHOLDS.residual * np.maximum(noise_std, THRESHOLDS.least_residual * summary.deviation)


def _rings(operators: Operators, light: Array, calibration: Calibration, wanted: np.ndarray) -> np.ndarray:
    """Which of the `wanted` planes have a scene whose spectrum rises, or a noise that reads high and a ringing result.

    Only the middles of the suspects are read back.
    """
    slope = calibration.spectrum.slope[calibration.leaders]
    excess = calibration.excess[calibration.leaders]  # 0 if the noise was stated
    rings = wanted & (slope > THRESHOLDS.rising_slope) & (excess > 0)
    suspects = np.flatnonzero(wanted & (excess > THRESHOLDS.excess) & (slope < THRESHOLDS.points_slope)).tolist()
    if suspects:
        [middles] = operators.backend.read(select(operators.backend, light[_middle(operators)], suspects))
        rings[suspects] = [_ringing(middle) > THRESHOLDS.ringing for middle in middles]
    return rings


def _middle(operators: Operators) -> tuple[slice, ...]:
    """The index that cuts the central part, which is examined closely, out of a batch of planes."""
    shape = operators.plan.shape
    psf_shapes = [operators.host_psf(psf).shape for psf in range(len(operators.plan.psfs))]
    sides = np.max(psf_shapes, 0) + _EXAMINED_SIDE[len(shape)]
    return slice(None), *(slice(max(n - side, 0) // 2, (n + side) // 2) for n, side in zip(shape, sides.tolist()))


def _ringing(restored: np.ndarray) -> float:
    """How strongly the gradient comes back reversed at any distance: its autocorrelation's trough over its peak."""
    if min(restored.shape) < _LEAST_SIDE:
        return 0.0
    axes = tuple(range(restored.ndim))
    gradients = [np.gradient(restored, axis=axis) for axis in axes]
    power = sum(abs(np.fft.rfftn(gradient - gradient.mean())) ** 2 for gradient in gradients)
    correlation = np.fft.irfftn(power, restored.shape, axes)
    return float(-correlation.min() / (correlation.max() + 1e-300))
