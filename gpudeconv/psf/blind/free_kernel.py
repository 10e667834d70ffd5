"""A free-form kernel on the host: fit it to correlations that the device has summed, tidy it, and change its scale."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...arrays.types import Shape
from ...backends.terms import fast_length
from ...model.blur import frequencies, roughness_at
from ...model.psfs import centroid_offset, normalised, resized

_MOST_PRODUCTS = 1 << 15  # up to which a matrix beats the FFT, and does not wake BLAS's threads


class _Thresholds(NamedTuple):
    """How long a kernel is fitted, and what of it is kept. All were set by hand."""

    runs: int = 3  # of conjugate gradients. Negative values are set to 0 after each
    steps: int = 4  # in each run
    highest_cut: float = 0.5  # of the peak: a larger value is never cut
    smallest_island: float = 0.03  # of the light


_THRESHOLDS = _Thresholds()


class Penalty(NamedTuple):
    """The weights of three penalties on a kernel's power spectrum."""

    ridge: float  # on all frequencies alike, as a share of the scene's energy
    roughness: float  # on its gradients, likewise
    # For the scene's uncertainty, in the noise's energy over the pixels. Without it the kernel would explain the noise
    # by growing spikes.
    doubt: float
    prior: float  # the ratio of noise to gradient under which that uncertainty is worked out


def lags_for(shape: Shape) -> list[np.ndarray]:
    """Along each axis, the lags of a periodic grid that holds all of a kernel's autocorrelation, with 0 first."""
    lengths = (fast_length(2 * side - 1) for side in shape)
    return [(np.arange(length) + length // 2) % length - length // 2 for length in lengths]


def fitted(
    kernel: np.ndarray, with_residual: np.ndarray, with_itself: np.ndarray, penalty: Penalty, fade: float
) -> np.ndarray:
    """The non-negative kernel of penalised least squares, from a `kernel` of the same shape.

    The next two arguments are the scene's correlations at `lags_for` that shape: with the residual under `kernel`, and
    with itself. Both weigh a frequency of roughness R by R exp(-fade R).
    """
    grid = with_itself.shape
    energy = with_itself[0, 0] + 1e-20
    roughness = _roughness(grid)
    power = abs(fft.rfft2(kernel, grid)) ** 2
    uncertainty = roughness * np.exp(-fade * roughness) / (power + penalty.prior * roughness)
    penalties = penalty.ridge + penalty.roughness * roughness + penalty.doubt / energy * uncertainty
    penalties = penalties.astype(np.float32)
    curvature = (fft.rfft2(with_itself).real / energy).astype(np.float32).clip(0) + penalties

    height, width = kernel.shape
    start = kernel.astype(np.float32)
    by_data = np.roll(np.float32(with_residual / energy), (height // 2, width // 2), (0, 1))[:height, :width]
    solution = _minimised(start, by_data - _filtered(start, penalties, grid), curvature, grid)
    return normalised(solution.clip(0).astype(float)) if solution.max() > 0 else kernel


def _minimised(start: np.ndarray, first_downhill: np.ndarray, curvature: np.ndarray, grid: Shape) -> np.ndarray:
    """Minimise a quadratic over non-negative kernels, by projected conjugate gradients. The last run is not projected.

    `first_downhill` is minus its gradient at `start`, and `curvature` is its Hessian's response on the periodic grid.
    """
    kernel = start
    downhill = first_downhill
    for run in range(_THRESHOLDS.runs):
        if run:
            kernel = kernel.clip(0)
            downhill = first_downhill - _filtered(kernel - start, curvature, grid)
        is_free = (kernel > 0) | (downhill > 0)
        direction = downhill * is_free
        squared_slope = np.vdot(direction, direction)
        for _ in range(_THRESHOLDS.steps):
            response = _filtered(direction, curvature, grid)
            length = squared_slope / (np.vdot(direction, response) + 1e-20)
            kernel = kernel + length * direction
            downhill = downhill - length * response
            steepest = downhill * is_free
            squared_slope_before = squared_slope
            squared_slope = np.vdot(steepest, steepest)
            direction = steepest + squared_slope / (squared_slope_before + 1e-30) * direction
    return kernel


@lru_cache(maxsize=64)
def _roughness(grid: Shape) -> np.ndarray:
    return roughness_at(*frequencies(grid))


def _filtered(values: np.ndarray, response: np.ndarray, grid: Shape) -> np.ndarray:
    """Filter float32 values that stand in the corner of a periodic grid. The rows outside are never transformed."""
    height, width = values.shape
    if height * response.size <= _MOST_PRODUCTS:
        dft = _dft_matrices(values.shape, grid)
        spectrum = dft.columns @ (values @ dft.rows).view(np.complex64) * response
        return (dft.columns_back @ spectrum).view(np.float32) @ dft.rows_back
    grid_height, grid_width = grid
    spectrum = np.fft.fft(np.fft.rfft(values, grid_width), grid_height, 0) * response
    return np.fft.irfft(np.fft.ifft(spectrum, axis=0)[:height], grid_width)[:, :width]


class _DftMatrices(NamedTuple):
    """The Fourier transform between a corner of a grid and the whole grid's spectrum, as matrices."""

    rows: np.ndarray  # real. From the right, it gives each row's spectrum as real and imaginary parts in turn
    columns: np.ndarray  # complex, from the left
    columns_back: np.ndarray
    rows_back: np.ndarray


@lru_cache(maxsize=64)
def _dft_matrices(shape: Shape, grid: Shape) -> _DftMatrices:
    height, width = shape
    grid_height, grid_width = grid
    rows = np.fft.rfft(np.eye(width), grid_width).view(float)
    columns = np.fft.fft(np.eye(height), grid_height, 0)
    rows_back = np.fft.irfft(np.eye(rows.shape[1]).view(complex), grid_width)[:, :width]
    return _DftMatrices(
        rows=rows.astype(np.float32),
        columns=columns.astype(np.complex64),
        columns_back=np.ascontiguousarray(columns.conj().T / grid_height, np.complex64),
        rows_back=rows_back.astype(np.float32),
    )


def tidied(kernel: np.ndarray, cut: float, margin: int, most_sides: Shape) -> np.ndarray:
    """The kernel without values under a share `cut` of its typical one, and without small islands.

    It comes in an array of odd sides that leaves a `margin` of pixels round it, as far as `most_sides` allow.
    """
    least = min(cut * np.sum(kernel**2) / kernel.sum(), _THRESHOLDS.highest_cut * kernel.max())
    kernel = kernel * (kernel > least)

    islands, _ = ndimage.label(kernel, np.ones((3, 3)))
    light = np.bincount(islands.ravel(), kernel.ravel())
    is_kept = light >= min(_THRESHOLDS.smallest_island * light.sum(), light.max())
    kernel = kernel * is_kept[islands]

    kernel = kernel[ndimage.find_objects(np.uint8(kernel > 0))[0]]
    kernel = resized(kernel, [min((side + 2 * margin) | 1, most) for side, most in zip(kernel.shape, most_sides)])
    return normalised(kernel) if kernel.any() else resized(np.ones((1, 1)), kernel.shape)


def enlarged(kernel: np.ndarray, factor: float) -> np.ndarray:
    """The kernel at a scale that is finer by a factor, by linear interpolation, in an array of odd sides."""
    places = []
    for side in kernel.shape:
        new_side = int(side * factor) | 1
        places.append((np.arange(new_side) - new_side // 2) / factor + side // 2)
    return normalised(ndimage.map_coordinates(kernel, np.meshgrid(*places, indexing="ij"), order=1))


def centred(kernel: np.ndarray) -> np.ndarray:
    """Pad a kernel to put its centre of mass at the origin, to the nearest pixel, so that a result does not move."""
    paddings = 2 * np.round(centroid_offset(kernel)).astype(int)
    return np.pad(kernel, [(max(-padding, 0), max(padding, 0)) for padding in paddings])
