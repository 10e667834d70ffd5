"""A free-form kernel on the host: fit it to correlations that the device has summed, tidy it, and change its scale."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...arrays.types import Shape
from ...backends.terms import fast_length
from ...model.blur import frequencies, roughness_at
from ...model.psfs import centroid_offset, normalised, resized

_STEPS, _RUN = 12, 4  # of conjugate gradients in all, and between projections
_MOST_PRODUCTS = 1 << 15  # up to which a matrix beats the FFT, and does not wake BLAS's threads
_SMALLEST_ISLAND = 0.03  # of the light


class Penalty(NamedTuple):
    """On the kernel's power, as shares of the scene's energy; but for `doubt`, which counts noisy pixels."""

    ridge: float
    roughness: float
    doubt: float  # the scene's own uncertainty. Without it the kernel would explain the noise by growing spikes
    prior: float  # the ratio of noise to gradient under which that uncertainty is worked out


def lags_for(shape: Shape) -> list[np.ndarray]:
    """Along each axis, the lags of a periodic grid that holds all of a kernel's autocorrelation."""
    sides = (fast_length(2 * n - 1) for n in shape)
    return [(np.arange(n) + n // 2) % n - n // 2 for n in sides]


def fitted(kernel: np.ndarray, pull: np.ndarray, correlation: np.ndarray, penalty: Penalty, fade: float) -> np.ndarray:
    """The non-negative kernel of least squares.

    At `lags_for` it, `correlation` is the scene's with itself and `pull` is the scene's with the residual under this
    kernel. Both weigh each frequency by R exp(-fade R).
    """
    grid, inside, energy = correlation.shape, tuple(map(slice, kernel.shape)), correlation[0, 0] + 1e-20
    rough = _roughness(grid)
    doubt = rough * np.exp(-fade * rough) / (abs(fft.rfft2(kernel, grid)) ** 2 + penalty.prior * rough)
    penalties = (penalty.ridge + penalty.roughness * rough + penalty.doubt / energy * doubt).astype(np.float32)
    curvature = (fft.rfft2(correlation).real / energy).astype(np.float32).clip(0) + penalties

    found = start = kernel.astype(np.float32)
    pull = np.roll(np.float32(pull / energy), [n // 2 for n in kernel.shape], (0, 1))[inside]
    pull = residual = pull - _filtered(start, penalties, grid)
    for step in range(_STEPS):
        if step % _RUN == 0:
            residual = pull - _filtered((found := found.clip(0)) - start, curvature, grid) if step else pull
            direction = residual * (free := (found > 0) | (residual > 0))
            left = np.vdot(direction, direction)
        response = _filtered(direction, curvature, grid)
        length = left / (np.vdot(direction, response) + 1e-20)
        found, residual = found + length * direction, residual - length * response
        before, left = left, np.vdot(steepest := residual * free, steepest)
        direction = steepest + left / (before + 1e-30) * direction
    return normalised(found.clip(0).astype(float)) if found.max() > 0 else kernel


@lru_cache(maxsize=64)
def _roughness(grid: Shape) -> np.ndarray:
    return roughness_at(*frequencies(grid))


def _filtered(values: np.ndarray, response: np.ndarray, grid: Shape) -> np.ndarray:
    """In the corner of a periodic grid. The rows outside it are never transformed."""
    if len(values) * response.size <= _MOST_PRODUCTS:
        down, across, up, back = _dft_matrices(values.shape, grid)
        return (up @ (down @ (values @ across).view(np.complex64) * response)).view(np.float32) @ back
    spectrum = np.fft.fft(np.fft.rfft(values, grid[1]), grid[0], 0) * response
    return np.fft.irfft(np.fft.ifft(spectrum, axis=0)[: len(values)], grid[1])[:, : values.shape[1]]


@lru_cache(maxsize=64)
def _dft_matrices(shape: Shape, grid: Shape) -> tuple[np.ndarray, ...]:
    """Down the columns and across the rows, and their inverses. Those for the rows are real."""
    down, across = np.fft.fft(np.eye(shape[0]), grid[0], 0), np.fft.rfft(np.eye(shape[1]), grid[1])
    back = np.fft.irfft(np.eye(2 * across.shape[1]).view(complex), grid[1])[:, : shape[1]]
    up = np.ascontiguousarray(down.conj().T / grid[0], np.complex64)
    return down.astype(np.complex64), across.view(float).astype(np.float32), up, back.astype(np.float32)


def tidied(kernel: np.ndarray, cut: float, margin: int, most: Shape) -> np.ndarray:
    """Without values under a share of its typical one, nor small islands; in an odd array with a margin."""
    kernel = kernel * (kernel > min(cut * np.sum(kernel**2) / kernel.sum(), 0.5 * kernel.max()))
    labels = ndimage.label(kernel, np.ones((3, 3)))[0]
    light = np.bincount(labels.ravel(), kernel.ravel())
    kernel = kernel * (light >= min(_SMALLEST_ISLAND * light.sum(), light.max()))[labels]
    kernel = kernel[ndimage.find_objects(np.uint8(kernel > 0))[0]]
    kernel = resized(kernel, [min((n + 2 * margin) | 1, side) for n, side in zip(kernel.shape, most)])
    return normalised(kernel) if kernel.any() else resized(np.ones((1, 1)), kernel.shape)


def enlarged(kernel: np.ndarray, factor: float) -> np.ndarray:
    places = ((np.arange(m := int(n * factor) | 1) - m // 2) / factor + n // 2 for n in kernel.shape)
    return normalised(ndimage.map_coordinates(kernel, np.meshgrid(*places, indexing="ij"), order=1))


def centred(kernel: np.ndarray) -> np.ndarray:
    """With its centre of mass at the origin to the nearest pixel, so that a result stays where the image is."""
    shifts = 2 * np.round(centroid_offset(kernel)).astype(int)
    return np.pad(kernel, [(max(-shift, 0), max(shift, 0)) for shift in shifts])
