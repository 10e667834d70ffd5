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
from .calibrate import Estimates
from .operators import Operators
from .prepare import Prepared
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
    compactness: float = 0.5  # of `Calibration.compactness`; from here on the residual says nothing, and is not judged


THRESHOLDS = Thresholds()
_EXAMINED_SIDE = {1: 2048, 2: 160, 3: 16}  # by rank, the pixels by which the examined middle is wider than the PSF
_LEAST_SIDE = 8  # pixels, for a seam or ringing to be measured


def of_model(operators: Operators, psf: int, calibration: Calibration, swamped: np.ndarray) -> np.ndarray:
    """Each plane's trouble, as far as its PSF, its calibration and its method tell."""
    common = Trouble.CUT_PSF if operators.is_cut_off(psf) else Trouble.NONE
    if operators.plan.by_slice:
        common = Trouble.THIN_STACK
    too_sharp = calibration.too_sharp > THRESHOLDS.too_sharp
    return np.select([swamped, too_sharp], [Trouble.SWAMPED, Trouble.PSF_TOO_WIDE], int(common))


def of_input(backend: Backend, prepared: Prepared) -> np.ndarray:
    """Each plane's trouble, as far as its preparation tells."""
    many_outliers = np.zeros(len(prepared.too_large), bool)
    if prepared.marks.outliers is not None:
        many_outliers = backend.read(backend.average(prepared.marks.outliers))[0] > THRESHOLDS.outlier_share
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
    operators: Operators, prepared: Prepared, light: Array, estimates: Estimates, diverged: np.ndarray, is_lent: bool
) -> np.ndarray:
    """Each plane's trouble, if its noise was stated too low or its PSF does not fit.

    Numbers that are already on the host pick out the suspects. Only their middles are read back, to measure the
    residual or the ringing. Planes with compact light or a varying PSF are passed over: only a prior for photographs,
    under a uniform PSF, leaves a residual like the noise.

    `light` is the restoration, and `is_lent` whether the estimates came from another tile or image.
    """
    plan = operators.plan
    calibration = estimates.calibration
    leaders = calibration.leaders
    can_be_judged = estimates.settled.is_settled & ~diverged & (calibration.compactness < THRESHOLDS.compactness)
    can_be_judged &= not plan.has_fields
    slope = calibration.spectrum.slope[leaders]
    excess = calibration.excess[leaders]  # 0 if the noise was stated
    troubles = np.where(can_be_judged & (slope > THRESHOLDS.rising_slope) & (excess > 0), Trouble.MISFIT, Trouble.NONE)

    # Only a stated or lent noise can be too low, and not one that was estimated from this very image.
    is_noise_given = plan.options.noise_std != "map" and (is_lent or isinstance(plan.options.noise_std, float))
    least_residual = THRESHOLDS.least_residual * prepared.observation.summary.deviation
    most_residual = THRESHOLDS.residual * np.maximum(calibration.noise_std[leaders], least_residual)
    may_be_noisier = can_be_judged & is_noise_given & (most_residual > 0) & (prepared.rough_noise > most_residual)
    may_ring = can_be_judged & (excess > THRESHOLDS.excess) & (slope < THRESHOLDS.points_slope)
    suspects = np.flatnonzero(may_be_noisier | may_ring).tolist()
    if not suspects:
        return troubles

    psfs = [operators.host_psf(psf) for psf in range(len(plan.psfs))]
    middle = _middle(plan.shape, psfs)
    middles = select(operators.backend, (prepared.observation.values[middle], light[middle]), suspects)
    for plane, observed, restored in zip(suspects, *operators.backend.read(*middles)):
        if may_be_noisier[plane] and _residual(observed, restored, psfs[plane % len(psfs)]) > most_residual[plane]:
            troubles[plane] = Trouble.NOISE_TOO_LOW
        elif may_ring[plane] and _ringing(restored) > THRESHOLDS.ringing:
            troubles[plane] = Trouble.MISFIT
    return troubles


def _middle(shape: Shape, psfs: list[np.ndarray]) -> tuple[slice, ...]:
    """The index that cuts the central part, which is examined closely, out of a batch of planes."""
    sides = np.max([psf.shape for psf in psfs], 0) + _EXAMINED_SIDE[len(shape)]
    return slice(None), *(slice(max(n - side, 0) // 2, (n + side) // 2) for n, side in zip(shape, sides.tolist()))


def _residual(observed: np.ndarray, restored: np.ndarray, psf: np.ndarray) -> float:
    """The standard deviation of the image less the blurred restoration, estimated from the median.

    Only pixels for which the PSF lies wholly inside count. The result is 0 if there are too few of them.
    """
    if any(n < side + 4 for n, side in zip(observed.shape, psf.shape)):
        return 0.0
    axes = tuple(range(psf.ndim))
    blurred = np.fft.irfftn(np.fft.rfftn(restored) * np.fft.rfftn(psf, restored.shape, axes), restored.shape, axes)
    unwrapped = blurred[tuple(slice(side - 1, None) for side in psf.shape)]
    inner = observed[tuple(slice((side - 1) // 2, n - side // 2) for n, side in zip(observed.shape, psf.shape))]
    return float(np.median(abs(inner - unwrapped))) / NORMAL_MEDIAN


def _ringing(restored: np.ndarray) -> float:
    """How strongly the gradient comes back reversed at any distance: its autocorrelation's trough over its peak."""
    if min(restored.shape) < _LEAST_SIDE:
        return 0.0
    axes = tuple(range(restored.ndim))
    gradients = [np.gradient(restored, axis=axis) for axis in axes]
    power = sum(abs(np.fft.rfftn(gradient - gradient.mean())) ** 2 for gradient in gradients)
    correlation = np.fft.irfftn(power, restored.shape, axes)
    return float(-correlation.min() / (correlation.max() + 1e-300))
