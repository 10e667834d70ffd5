"""Two ways to fewer steps of Richardson-Lucy in a stack, whose sides on the grid must be even.

Haze goes slowly, but is smooth, so it is removed at half the size for an eighth of the work. Fine detail comes slowly
too, since the stride is limited by the smooth part of a step. So that part is deflated, and the rest strides further.
"""

from collections.abc import Iterable
from itertools import product
from math import exp

import numpy as np
from scipy import ndimage

from ..arrays.types import Array
from ..backends.protocol import Backend
from ..backends.terms import TINY, Counts, Scalar, along
from ..caching import memoised
from ..model.blur import UniformBlur
from ..model.snapping import snapped
from .lucy_steps import STRIDE, Lucy, scale_of

_SMOOTH = 1.3  # voxels: the deviation of the mean that is a step's smooth part, whose stride is 1
_HALVING = 1.0  # what halving and doubling add to a mean's variance
_LONGEST = 8.0


def mean_at_half_size(backend: Backend, small: Array, deviation: float) -> Array:
    """The local mean that, between halving and doubling, makes one of this deviation over all."""
    own = max(deviation**2 - _HALVING, 0.25) ** 0.5 / 2
    return backend.local_mean(small, own, tuple((0, n) for n in small.shape[1:]))


def dehazed(lucy: Lucy, start: Array, steps: Iterable[tuple[float, Array | None]]) -> Array:
    """The start, times the factor by which a run without a base changes it at half the size.

    Each step is a momentum and a smoothing.
    """
    backend, counts, blur = lucy.blur.backend, lucy.counts, _halved(lucy.blur)
    weights, first = backend.halved(counts.weights), backend.halved(start)
    values, rows = backend.halved(counts.values, counts.weights) / (weights + TINY), -(-counts.rows // 2)
    small = Lucy(blur, Counts(values, weights, rows, None, counts.background, scale_of(blur, weights, STRIDE)))
    state = [first] * 2
    for momentum, smoothing in steps:
        small.step(state, momentum, smoothing)
    return backend.multiply(start, backend.doubled(state[0])) / backend.doubled(first)


@memoised
def _halved(blur: UniformBlur) -> UniformBlur:
    """What a cell of even light sends into each other cell."""
    psf = blur.positive_part.host_psf
    for axis, n in enumerate(psf.shape):
        before = 2 + n // 2 % 2
        psf = np.pad(psf, [(before, before + 1 - n % 2) if k == axis else (0, 0) for k in range(psf.ndim)])
        psf = ndimage.correlate1d(psf, [0.5, 1, 0.5], axis)[along(axis, slice(None, None, 2))]
    return UniformBlur(blur.backend, blur.backend.asarray(psf), psf, tuple(n // 2 for n in blur.shape))


def deflated_step(lucy: Lucy, state: list[Array], momentum: Scalar, smoothing: Array = None) -> None:
    """`Lucy.step` for a run whose stride is the `longest_stride`.

    The smooth part is a local mean of the step, weighted by the light that is seen. That keeps the iteration symmetric,
    without which momentum would make it diverge.
    """
    backend, scale = lucy.blur.backend, lucy.counts.scale
    if smoothing is not None:
        state[1] = backend.smooth_root(state[1], smoothing)
    correction = lucy.correction(state[1])[0]
    sums = backend.halved(state[1], correction), backend.halved(state[1], over=scale)
    change, light = (mean_at_half_size(backend, own, _SMOOTH) for own in sums)
    smooth = backend.rescale(change / light, 0.0, 1 - 1 / longest_stride(lucy.blur))
    state[:] = backend.deflated_step(state[1], correction, scale, smooth, state[0], momentum)


@memoised
def longest_stride(blur: UniformBlur) -> float:
    """With which a step moves light between two nearby points by no more than `STRIDE` times what is called for.

    A plain step moves the share Σ (p - q)² / 2 (p + q) of that, p and q being their blurs. Neighbours may lie in one
    cell, where none of it is smooth.
    """
    psf, strides = np.pad(np.float32(abs(blur.host_psf)), [(0, 3)] * 3), [_LONGEST]
    neighbours = [(offset, 1.0) for offset in product((-1, 0, 1), repeat=3) if offset > (0, 0, 0)]
    further = [(n * axis, exp(-((n / _SMOOTH) ** 2) / 2)) for n in (2, 3) for axis in np.eye(3, dtype=int)]
    for offset, overlap in neighbours + further:
        other = np.roll(psf, offset, (0, 1, 2))
        share = float(np.sum((psf - other) ** 2 / (psf + other + TINY))) / 2
        strides.append(1 + (STRIDE / share - 1) * (1 + overlap) / (2 * overlap))
    return max(float(snapped(min(strides))), 1.0)
