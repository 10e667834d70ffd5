"""Two ways to need fewer steps of Richardson-Lucy in a stack. Its sides on the grid must be even.

Haze is removed slowly, but it is smooth, so `dehazed` removes it at half the size for an eighth of the work.

Fine detail comes slowly too, since the smooth part of a step limits the stride. So `deflated_step` holds that part
back, and lets the rest stride further. A cell is the 2 × 2 × 2 voxels that make one voxel at half the size.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from math import exp

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.numpy_backend import NumpyBackend
from ..backends.protocol import Backend
from ..backends.terms import TINY, Counts, Scalar
from ..caching import memoised
from ..model.blur import UniformBlur
from ..model.cells import psfs_in_cells
from ..model.lucy import LucyIteration, step_scale
from ..model.snapping import snapped
from .lucy_steps import STRIDE

_SMOOTH_DEVIATION = 1.3  # voxels, of the local mean that is a step's smooth part, whose stride is 1; set by hand
_HALVING_VARIANCE = 1.0  # voxels², which halving (1/4) and doubling (3/4) add to a local mean's variance
_LEAST_VARIANCE = 0.25  # voxels², of the local mean between them; set by hand
_LONGEST_STRIDE = 8.0  # set by hand
_FURTHEST_PAIR = 3  # voxels between the two points for which a stride is tried; set by hand


def mean_at_half_size(backend: Backend, small: Array, deviation: float) -> Array:
    """A local mean at half the size that, with the halving and a doubling, has this deviation in voxels."""
    variance = max(deviation**2 - _HALVING_VARIANCE, _LEAST_VARIANCE)
    whole_stack = tuple((0, n) for n in small.shape[1:])
    return backend.local_mean(small, variance**0.5 / 2, whole_stack)


def dehazed(lucy: LucyIteration, start: Array, steps: Iterable[tuple[float, Array | None]]) -> Array:
    """The start of a run, times the factor by which a run at half the size changes it.

    Each of the `steps` is a momentum and a smoothing, as `LucyIteration.step` takes them. The run must have no ground.
    """
    backend = lucy.blur.backend
    small_lucy = _at_half_size(lucy)
    small_start = backend.halved(start)
    state = [small_start, small_start]
    for momentum, smoothing in steps:
        small_lucy.step(state, momentum, smoothing)
    small_estimate, _ = state
    return backend.multiply(start, backend.doubled(small_estimate)) / backend.doubled(small_start)


def _at_half_size(lucy: LucyIteration) -> LucyIteration:
    """The iteration on the weighted mean of the counts in each cell."""
    backend = lucy.blur.backend
    counts = lucy.counts
    blur = _halved(lucy.blur)
    weights = backend.halved(counts.weights)
    values = backend.halved(counts.values, counts.weights) / (weights + TINY)
    rows = (counts.rows + 1) // 2
    scale = step_scale(blur, weights, STRIDE)
    return LucyIteration(blur, Counts(values, weights, rows, None, counts.background, scale))


@memoised
def _halved(blur: UniformBlur) -> UniformBlur:
    """The blur at half the size: what an evenly lit cell sends into each other cell."""
    psf = psfs_in_cells(NumpyBackend(np.float64), blur.positive_part.host_psf[None], (2,) * len(blur.shape))[0]
    return UniformBlur(blur.backend, blur.backend.asarray(psf), psf, tuple(n // 2 for n in blur.shape))


def deflated_step(lucy: LucyIteration, state: list[Array], momentum: Scalar, smoothing: Array | None = None) -> None:
    """Advance `state` as `LucyIteration.step` does, in a run whose stride is the `longest_stride`.

    The step's smooth part is cut back to a stride of 1. That part is a local mean of the step, weighted by the light
    that is seen. The weighting keeps the iteration symmetric, without which momentum would make it diverge.
    """
    backend = lucy.blur.backend
    scale = lucy.counts.scale
    lucy.smooth(state, smoothing)
    estimate, ahead = state
    correction, _ = lucy.correction(ahead)
    change = mean_at_half_size(backend, backend.halved(ahead, correction), _SMOOTH_DEVIATION)
    seen_light = mean_at_half_size(backend, backend.halved(ahead, over=scale), _SMOOTH_DEVIATION)
    held_back = backend.rescale(change / seen_light, 0.0, 1 - 1 / longest_stride(lucy.blur))
    state[:] = backend.deflated_step(ahead, correction, scale, held_back, estimate, momentum)


@memoised
def longest_stride(blur: UniformBlur) -> float:
    """The stride with which a deflated step moves light between nearby points by at most `STRIDE` times what is due.

    A plain step moves the share Σ (p - q)² / 2 (p + q) of what is due, p and q being the two points' blurs.
    """
    psf = np.pad(abs(blur.host_psf).astype(np.float32), [(0, _FURTHEST_PAIR)] * 3)
    strides = [_LONGEST_STRIDE]
    for offset, overlap in _nearby_pairs():
        shifted = np.roll(psf, offset, (0, 1, 2))
        share = float(np.sum((psf - shifted) ** 2 / (psf + shifted + TINY))) / 2
        strides.append(1 + (STRIDE / share - 1) * (1 + overlap) / (2 * overlap))
    return max(float(snapped(min(strides))), 1.0)


def _nearby_pairs() -> Iterator[tuple[Shape, float]]:
    """Offsets between two points, each with how far the local means round the points overlap, from 0 to 1.

    Neighbours may lie in one cell, where they overlap wholly, and none of an exchange between them is smooth.
    """
    for offset in product((-1, 0, 1), repeat=3):
        if offset > (0, 0, 0):  # an offset and its opposite are the same pair
            yield offset, 1.0
    for distance in range(2, _FURTHEST_PAIR + 1):
        overlap = exp(-((distance / _SMOOTH_DEVIATION) ** 2) / 2)
        for offset in (distance, 0, 0), (0, distance, 0), (0, 0, distance):
            yield offset, overlap
