"""The `numba` backend: each fused operation as calls of the kernels of this package.

`Backend` documents the operations. The Fourier steps are in `spectra`, and the wavelet ones in `wavelets`.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays.types import Array, Mask, Shape
from .. import terms
from ..means import gaussian_taps
from ..terms import TINY, Descent, Frame, MeanOf, Scalar, Window
from . import (
    blends,
    convolution,
    dct_shrinkage,
    descent,
    gradients,
    halves,
    means,
    noise_fits,
    peaks,
    pointwise,
    reductions,
    roots,
    windows,
)
from .layers import in_reading_order
from .notice import announce_compilation
from .runner import chunks_of, numbers_for
from .simd import LANES
from .spectra import Spectral
from .wavelets import Wavelets

announce_compilation()

_MOST_TAPS = 64  # of a local mean, on each side; beyond that the FFT is quicker
_MOST_IN_PATCHES = 0.25  # of the pixels; beyond that it is quicker to work on whole planes


class NumbaBackend(Wavelets, Spectral):
    """The fast backend for CPUs."""

    name = "numba"

    # Arithmetic and reductions

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: Scalar = 0.0, z: Array | None = None) -> Array:
        return self._map(pointwise.combine, (x, y, z), numbers_for(x, a, b, c))

    def multiply(self, x: Array, y: Array) -> Array:
        return self._map(pointwise.multiply, (x, y))

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        return self._map(pointwise.rescale, (x,), numbers_for(x, shift, factor))

    def curved(self, x: Array, curve: terms.PowerCurve) -> Array:
        return self._map(pointwise.curved, (x,), numbers_for(x, *curve))

    def power(self, spectrum: Array) -> Array:
        out = self.empty(spectrum.shape)
        self._run_chunks(pointwise.power, (out, spectrum))
        return out

    def inverse_spectrum(self, u: Array, curve: Array, lowest: float, power: float, factor: Scalar) -> Array:
        out = self.empty((curve.shape[1], *u.shape[1:]))
        self._run_chunks(pointwise.inverse_spectrum, (out, u), numbers_for(out, *curve, lowest, power, factor))
        return out

    def dot(self, x: Array, y: Array) -> Array:
        return self._sum(reductions.dot, (x, y, None))

    def row_products(self, rows: Array, others: Array) -> Array:
        # Not by BLAS, whose threads spin for a tenth of a second afterwards, on the cores that the kernels need.
        out = self.empty((*rows.shape[:-1], len(others)))
        arrays = map(self._rows, (rows, others[None], out))
        tasks = prod(rows.shape[1:-1])
        self._run(reductions.row_products, rows, tasks, *arrays, rows.shape[-1], cost=len(others) / 4)
        return out

    def moments(self, x: Array) -> tuple[Array, Array]:
        sums = np.empty((2, len(x), chunks_of(x)))
        rows = self._rows(x)
        self._run_chunks(reductions.moments, (rows,), *sums)
        with np.errstate(invalid="ignore"):  # a value that is not finite shows in the result
            mean, mean_square = sums.sum(2) / rows.shape[1]  # both about the first value
            return self.asarray(rows[:, 0] + mean), self.asarray(np.sqrt(abs(mean_square - mean * mean)))

    def extremes(self, x: Array) -> list[Array]:
        rows = self._rows(x)
        chunks = rows.shape[1] // reductions.LONG_CHUNK
        if not chunks:
            return super().extremes(rows)
        by_lane = np.empty((5, len(x), chunks * LANES), self.dtype)
        self._run(reductions.extremes, rows, chunks, rows, *by_lane, cost=0.25)
        # Each value past the last whole chunk joins as a lane that held only that value.
        tail = rows[:, chunks * reductions.LONG_CHUNK :]
        once = np.ones_like(tail)
        by_value = np.array([tail, tail, once, once, tail == 0])
        highs, lows, high_counts, low_counts, zero_counts = np.concatenate([by_lane, by_value], 2)
        high = highs.max(1)
        low = lows.min(1)
        high_count = (high_counts * (highs == high[:, None])).sum(1, float)
        low_count = (low_counts * (lows == low[:, None])).sum(1, float)
        return [high, low, self.asarray(high_count), self.asarray(low_count), self.asarray(zero_counts.sum(1, float))]

    # Conjugate gradients

    def conjugate_step(self, state: Descent, response: Array, diagonal: Array | None, preconditioner: Array) -> Descent:
        curvature = self._sum(reductions.dot, (state.direction, response, diagonal))
        return self._descend(state, response, curvature, diagonal, preconditioner)

    def conjugate_step_in(
        self, frame: Frame, response: Array, state: Descent, diagonal: Array, preconditioner: Array
    ) -> Descent:
        fused = self._through_haar(frame, response, state.direction, diagonal)
        if fused is None:
            return super().conjugate_step_in(frame, response, state, diagonal, preconditioner)
        applied, curvature = fused
        return self._descend(state, applied, curvature, None, preconditioner)

    def _descend(
        self, state: Descent, response: Array, curvature: Array, diagonal: Array | None, preconditioner: Array
    ) -> Descent:
        """Finish a `conjugate_step` in place, once the curvature along its direction is known."""
        x = self.asarray(state.x)
        residual = self.asarray(state.residual)
        direction = self.asarray(state.direction)
        energy = self.asarray(state.energy)
        step = energy / (curvature + TINY)
        operands = residual, direction, response, diagonal, preconditioner
        new_energy = self._sum(descent.reduce_residual, operands, numbers_for(x, step))
        turn = new_energy / (energy + TINY)
        self._run_chunks(descent.step_and_turn, (x, residual, direction, preconditioner), numbers_for(x, step, turn))
        return Descent(x, residual, direction, new_energy, curvature)

    def restate(self, state: Descent, precision: Array, mixture: terms.Mixture, least: Scalar) -> terms.Restated:
        theta = self.asarray(state.x)
        residual = self.asarray(state.residual)
        precision = self.asarray(precision)
        preconditioner = self.empty(theta.shape)
        has_direction = state.direction is not None
        direction = self.asarray(state.direction) if has_direction else self.empty(theta.shape)
        sums = np.empty((3, len(theta), chunks_of(theta)))
        arrays = theta, residual, precision, direction, preconditioner
        mixture_rows = tuple(map(self._rows, mixture))
        self._run_chunks(descent.restate, arrays, mixture_rows, numbers_for(theta, least), has_direction, tuple(sums))
        energy, change, log_ratios = sums.sum(2).astype(self.dtype)
        restarted = Descent(theta, residual, direction, energy)
        return terms.Restated(restarted, precision, preconditioner, change, log_ratios)

    # Small fits

    fit_whittle = staticmethod(noise_fits.fit_whittle)
    fit_subsets = staticmethod(noise_fits.fit_subsets)

    # Photon counts

    def poisson_excess(
        self, blurred: Array, background: Scalar, counts: Array, weights: Array, signs: Array | None = None
    ) -> Array:
        return self._map(pointwise.poisson_excess, (blurred, counts, weights, signs), numbers_for(blurred, background))

    def multiplicative_step(
        self, ahead: Array, correction: Array, scale: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        estimate = self.empty(ahead.shape)
        next_ahead = self.empty(ahead.shape)
        arrays = ahead, correction, scale, previous, estimate, next_ahead
        self._run_chunks(pointwise.multiplicative_step, arrays, numbers_for(ahead, momentum))
        return estimate, next_ahead

    def smooth_root(self, x: Array, threshold: Scalar) -> Array:
        out = self.empty(x.shape)
        shape = _with_three_axes(x.shape[1:], 1)
        tasks, middle_length, _ = shape
        kernel = roots.smooth_plane if tasks > 1 else roots.smooth_signal
        if middle_length > 1:
            kernel = roots.smooth_stack
        arguments = self._rows(x), self._rows(out), numbers_for(x, threshold), shape
        self._run(kernel, x, tasks, *arguments, cost=1, scratch=roots.scratch_size(shape))
        return out

    # Local means, and their blend

    def local_mean(
        self, x: Array, deviation: float, box: terms.Box, less: Array | None = None, kind: MeanOf = MeanOf.VALUE
    ) -> Array:
        tap_count = len(gaussian_taps(deviation))
        if tap_count > _MOST_TAPS:
            return super().local_mean(x, deviation, box, less, kind)
        taps = _gaussian_row(deviation, self.dtype)
        source = self._rows(x)
        subtracted = self._rows(less)
        for axis_pass in means.passes(x.shape[1:], box, tap_count):
            out = self.empty((len(x), prod(axis_pass.shape)))
            arguments = source, subtracted, int(kind), out, taps, *axis_pass.geometry
            self._run(means.along_axis, out, axis_pass.tasks, *arguments, cost=1, scratch=axis_pass.scratch)
            # The later passes only filter the first one's result.
            source = out
            subtracted = self._absent
            kind = MeanOf.VALUE
        return out.reshape(len(x), *axis_pass.shape)

    def blend(self, fields: Sequence[Array], rule: terms.BlendRule) -> Array:
        out = self.empty(fields[0].shape)
        layers = (
            in_reading_order(rule.first)[None],
            rule.first_bias,
            in_reading_order(rule.second)[None],
            rule.second_bias[None],
            in_reading_order(rule.last)[None],
            rule.last_bias[None],
        )
        arguments = tuple(map(self._rows, fields)), tuple(map(self._rows, layers)), self._rows(out)
        self._run(blends.blend, out, chunks_of(out), *arguments, cost=4, scratch=blends.SCRATCH)
        return out

    def convolved(self, x: Array, layer: terms.Layer) -> Array:
        planes, height, width, inputs = x.shape
        out = self.empty((planes, height // layer.stride, width // layer.stride, len(layer.bias)))
        pitch = convolution.padded_width(out.shape[2], layer.side, layer.stride, layer.dilation)
        arrays = map(self._rows, (x, layer.weights[None], layer.bias[None], out))
        sizes = height, width, inputs, pitch, *layer.numbers
        scratch = layer.side * pitch * inputs
        self._run(convolution.convolved, out, out.shape[1], *arrays, sizes, cost=4, scratch=scratch)
        return out

    # Stacks of half the size

    def halved(self, x: Array, times: Array | None = None, over: Array | None = None) -> Array:
        shape = tuple(n // 2 for n in x.shape[1:])
        depth, height, _ = shape
        out = self.empty((len(x), *shape))
        self._run(halves.halved, x, depth * height, *map(self._rows, (x, times, over, out)), shape, cost=0.25)
        return out

    def doubled(self, x: Array) -> Array:
        shape = x.shape[1:]
        depth, height, width = shape
        out = self.empty((len(x), 2 * depth, 2 * height, 2 * width))
        arguments = self._rows(x), self._rows(out), shape
        self._run(halves.doubled, out, depth * height, *arguments, cost=0.25, scratch=halves.scratch_size(width))
        return out

    def deflated_step(
        self, ahead: Array, correction: Array, scale: Array, smooth: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        correction = self.asarray(correction)
        estimate = correction  # which is overwritten
        next_ahead = self.empty(ahead.shape)
        shape = smooth.shape[1:]
        depth, height, width = shape
        arrays = map(self._rows, (ahead, correction, scale, smooth, previous, estimate, next_ahead))
        arguments = *arrays, numbers_for(ahead, momentum), shape
        self._run(halves.deflated_step, ahead, depth * height, *arguments, cost=0.5, scratch=halves.scratch_size(width))
        return estimate, next_ahead

    # Windows

    def cut_window(self, x: Array, window: Window) -> Array:
        out = self.empty((len(x), *window.shape))
        arguments = self._rows(x), self._rows(out), *self._geometry(window, x.shape[1:])
        self._run(windows.cut, out, prod(window.shape[:-1]), *arguments, cost=0.25)
        return out

    def add_window(self, total: Array, part: Array, window: Window) -> None:
        tasks = prod(map(min, window.shape[:-1], total.shape[1:-1]))
        arguments = self._rows(part), self._rows(total), *self._geometry(window, total.shape[1:])
        self._run(windows.add, part, tasks, *arguments, cost=0.25)

    def _geometry(self, window: Window, shape: Shape) -> tuple[Shape, Shape, tuple[np.ndarray, ...]]:
        """The planes' shape, and the window's corner and profiles, each with three axes."""
        absent = 3 - len(shape)
        profiles = window.profiles or [_ones(length, self.dtype) for length in window.shape]
        rows = [profile[None] for profile in [_ones(1, self.dtype)] * absent + list(profiles)]
        return (1,) * absent + shape, (0,) * absent + window.corner, tuple(rows)

    # Gradients

    def gradient_pull(self, x: Array, threshold: Scalar, factor: Scalar, added: Array) -> Array:
        out = self.empty(x.shape)
        _, height, width = x.shape
        arguments = *map(self._rows, (x, added, out)), numbers_for(x, threshold, factor), width
        self._run(gradients.pull, x, height, *arguments, cost=0.5, scratch=gradients.scratch_size(width))
        return out

    # Outliers

    def highest_nearby(self, x: Array, reach: int = 1) -> Array:
        return self._extreme_nearby(x, reach, 1.0)

    def lowest_nearby(self, x: Array, reach: int = 1) -> Array:
        return self._extreme_nearby(x, reach, -1.0)

    def _extreme_nearby(self, x: Array, reach: int, sign: float) -> Array:
        out = self.empty(x.shape)
        arguments = self._rows(x), self._rows(out), sign, _with_three_axes(x.shape[1:], 1), reach
        scratch = x.shape[-1] + 2 * reach + LANES
        self._run(peaks.extreme_nearby, x, prod(x.shape[1:-1]), *arguments, cost=0.5, scratch=scratch)
        return out

    def revised_at(self, marks: Mask, reach: int, revised: Callable[..., Array], x: Array, *others: Array) -> Array:
        """A patch that would cross a border is moved inside, so that it ends where the plane does."""
        shape = x.shape[1:]
        sides = [min(2 * reach + 1, length) for length in shape]
        marked = np.flatnonzero(np.asarray(marks))
        if not marked.size:
            return x
        if marked.size * prod(sides) > _MOST_IN_PATCHES * prod(x.shape):
            return super().revised_at(marks, reach, revised, x, *others)
        planes, *places = np.unravel_index(marked, x.shape)
        corners = [np.clip(at - reach, 0, length - side) for at, length, side in zip(places, shape, sides)]
        axes = tuple(range(1, x.ndim))
        views = (sliding_window_view(np.broadcast_to(np.asarray(each), x.shape), sides, axes) for each in (x, *others))
        patches = revised(*(view[planes, *corners] for view in views))
        out = self.rescale(x, 0.0, 1.0)  # a copy
        out[planes, *places] = patches[np.arange(marked.size), *map(np.subtract, places, corners)]
        return out

    def pool_magnitudes(self, x: Array, shape: Shape, side: int) -> Array:
        out = self.empty((len(x), *(n // side for n in shape)))
        cell_height = side if len(shape) > 1 else 1
        arguments = self._rows(x), self._rows(out), x.shape[-1], out.shape[-1], (cell_height, side)
        self._run(peaks.pool, x, prod(out.shape[1:-1]), *arguments, cost=0.25, scratch=shape[-1] + LANES)
        return out

    def cut_peaks(self, values: Array, residual: Array, rule: terms.PeakRule) -> Array:
        out = self.empty(values.shape)
        # A signal is an image of one row.
        height, width = (1, *values.shape[1:])[-2:]
        cells = (1, *rule.noise.shape[1:])[-2:]
        arrays = map(self._rows, (values, residual, rule.noise, out))
        numbers = numbers_for(out, rule.factor, rule.leak, rule.least, rule.zero, rule.shot)
        self._run(
            peaks.cut, out, height, *arrays, numbers, (height, width), residual.shape[-1], cells, rule.side, cost=0.5
        )
        return out

    # DCT blocks

    def shrink_blocks(self, x: Array, rule: terms.BlockRule, offset: Shape, precision: Array | None = None) -> Array:
        out = self.empty(x.shape)
        shape = _with_three_axes(x.shape[1:], 1)
        sides = _with_three_axes([len(rule.window)] * (x.ndim - 1), 1)
        rule_rows = tuple(map(self._rows, dct_shrinkage.prepared(rule)))
        arguments = *map(self._rows, (x, precision, out)), shape, sides, _with_three_axes(offset, 0), rule_rows
        tasks = shape[0] // max(sides[0] // 2, 1)  # slabs start every half block along the first axis
        self._run(dct_shrinkage.shrink, x, tasks, *arguments, cost=8, scratch=dct_shrinkage.scratch_size(shape, sides))
        return out


def _with_three_axes(values: Sequence[int], absent: int) -> tuple[int, int, int]:
    """A number for each of three axes, with `absent` for the axes that a plane lacks.

    Kernels share out their first axis among threads, so a 2-D image lacks the middle one: it is a stack of rows.
    """
    first = values[0] if len(values) > 1 else absent
    middle = values[1] if len(values) > 2 else absent
    return first, middle, values[-1]


@lru_cache(maxsize=64)
def _ones(length: int, dtype: np.dtype) -> np.ndarray:
    return np.ones(length, dtype)


@lru_cache(maxsize=64)
def _gaussian_row(deviation: float, dtype: np.dtype) -> np.ndarray:
    """`gaussian_taps` as a row that all planes share."""
    return gaussian_taps(deviation).astype(dtype)[None]
