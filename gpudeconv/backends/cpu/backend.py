"""The `numba` backend: each fused operation as calls of the kernels of this package."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from ...arrays.types import Array, Shape
from .. import terms
from ..fused import Band, FusedBackend
from ..means import gaussian_taps
from ..terms import TINY, Bank, Descent, Frame, MeanOf, Rule, Scalar, Shrinkage
from . import (
    blends,
    dct_shrinkage,
    filter_bank,
    gradients,
    haar,
    halves,
    means,
    noise_fits,
    peaks,
    planes,
    pointwise,
    roots,
)
from .layers import in_reading_order
from .notice import announce_compilation
from .runner import chunks_of, numbers_for
from .simd import LANES
from .spectra import Spectral

announce_compilation()
_MOST_TAPS = 64  # on each side; beyond that the FFT is quicker


class NumbaBackend(FusedBackend, Spectral):
    name = "numba"

    # Arithmetic and reductions

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: Scalar = 0.0, z: Array | None = None) -> Array:
        return self._map(pointwise.combine, (x, y, z), numbers_for(x, a, b, c))

    def multiply(self, x: Array, y: Array) -> Array:
        return self._map(pointwise.multiply, (x, y))

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        return self._map(pointwise.rescale, (x,), numbers_for(x, shift, factor))

    def power(self, spectrum: Array) -> Array:
        out = self.empty(spectrum.shape)
        self._each(pointwise.power, (out, spectrum))
        return out

    def dot(self, x: Array, y: Array) -> Array:
        return self._sum(pointwise.dot, (x, y, None))

    def row_products(self, rows: Array, others: Array) -> Array:
        """Not by BLAS, whose threads spin for a tenth of a second afterwards, on the cores that the kernels need."""
        out = self.empty((*rows.shape[:-1], len(others)))
        arguments = *map(self._rows, (rows, others[None], out)), rows.shape[-1]
        self._run(pointwise.row_products, rows, prod(rows.shape[1:-1]), len(others) / 4, *arguments)
        return out

    def moments(self, x: Array) -> tuple[Array, Array]:
        sums = np.empty((2, len(x), chunks_of(x)))
        self._each(pointwise.moments, (x := self._rows(x),), *sums)
        with np.errstate(invalid="ignore"):  # a value that is not finite shows in the result
            mean, square = sums.sum(2) / x.shape[1]
            return self.asarray(x[:, 0] + mean), self.asarray(np.sqrt(abs(square - mean * mean)))

    def extremes(self, x: Array) -> list[Array]:
        whole = (rows := self._rows(x)).shape[1] // pointwise.LONG_CHUNK
        if not whole:
            return super().extremes(rows)
        lanes, rest = np.empty((5, len(x), whole * LANES), self.dtype), rows[:, whole * pointwise.LONG_CHUNK :]
        self._run(pointwise.extremes, rows, whole, 0.25, rows, *lanes)
        parts = np.array([rest, rest, *[np.ones_like(rest)] * 2, rest == 0])
        highs, lows, at_high, at_low, zeros = np.concatenate([lanes, parts], 2)
        high, low = highs.max(1), lows.min(1)
        counts = at_high * (highs == high[:, None]), at_low * (lows == low[:, None]), zeros
        return [high, low, *(self.asarray(own.sum(1, float)) for own in counts)]

    def conjugate_step(self, state: Descent, response: Array, diagonal: Array | None, preconditioner: Array) -> Descent:
        curvature = self._sum(pointwise.dot, (state.direction, response, diagonal))
        return self._descended(state, response, curvature, diagonal, preconditioner)

    def conjugate_step_in(
        self, frame: Frame, response: Array, state: Descent, diagonal: Array, preconditioner: Array
    ) -> Descent:
        if applied := self._through_haar(frame, response, state.direction, diagonal):
            return self._descended(state, *applied, None, preconditioner)
        return super().conjugate_step_in(frame, response, state, diagonal, preconditioner)

    def _descended(
        self, state: Descent, response: Array, curvature: Array, diagonal: Array, preconditioner: Array
    ) -> Descent:
        x, residual, direction, energy = map(self.asarray, state[:4])
        step, operands = energy / (curvature + TINY), (residual, direction, response, diagonal, preconditioner)
        left = self._sum(pointwise.reduce_residual, operands, numbers_for(x, step))
        turn = left / (energy + TINY)
        self._each(pointwise.step_and_turn, (x, residual, direction, preconditioner), numbers_for(x, step, turn))
        return Descent(x, residual, direction, left, curvature)

    def restate(self, state: Descent, precision: Array, mixture: terms.Mixture, least: Scalar) -> terms.Restated:
        theta, residual, precision = map(self.asarray, (*state[:2], precision))
        goes_on, preconditioner = state.direction is not None, self.empty(theta.shape)
        direction = self.asarray(state.direction) if goes_on else self.empty(theta.shape)
        arrays, sums = (
            (theta, residual, precision, direction, preconditioner),
            np.empty((3, len(theta), chunks_of(theta))),
        )
        others = tuple(map(self._rows, mixture)), numbers_for(theta, least), goes_on, tuple(sums)
        self._each(pointwise.restate, arrays, *others)
        energy, *others = sums.sum(2).astype(self.dtype)
        return terms.Restated(Descent(theta, residual, direction, energy), precision, preconditioner, *others)

    def inverse_spectrum(self, u: Array, curve: Array, lowest: float, power: float, factor: Scalar) -> Array:
        out = self.empty((curve.shape[1], *u.shape[1:]))
        self._each(pointwise.inverse_spectrum, (out, u), numbers_for(out, *curve, lowest, power, factor))
        return out

    fit_whittle, fit_subsets = staticmethod(noise_fits.fit_whittle), staticmethod(noise_fits.fit_subsets)

    # Photon counts

    def poisson_excess(
        self, blurred: Array, background: Scalar, counts: Array, weights: Array, signs: Array = None
    ) -> Array:
        return self._map(pointwise.poisson_excess, (blurred, counts, weights, signs), numbers_for(blurred, background))

    def multiplicative_step(
        self, ahead: Array, correction: Array, scale: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        outputs = self.empty(ahead.shape), self.empty(ahead.shape)
        self._each(
            pointwise.multiplicative_step, (ahead, correction, scale, previous, *outputs), numbers_for(ahead, momentum)
        )
        return outputs

    def smooth_root(self, x: Array, threshold: Scalar) -> Array:
        out, shape = self.empty(x.shape), _with_three_axes(x.shape[1:], 1)
        arguments = self._rows(x), self._rows(out), numbers_for(x, threshold), shape
        kernel = roots.smooth_stack if shape[1] > 1 else roots.smooth_plane
        self._run(kernel, x, shape[0], 1, *arguments, scratch=roots.scratch_size(shape))
        return out

    def local_mean(
        self, x: Array, deviation: float, box: terms.Box, less: Array | None = None, kind: MeanOf = MeanOf.VALUE
    ) -> Array:
        if len(taps := gaussian_taps(deviation)) > _MOST_TAPS:
            return super().local_mean(x, deviation, box, less, kind)
        rows, others = self._rows(x), (self._rows(less), int(kind))
        for shape, tasks, scratch, place in means.passes(x.shape[1:], box, len(taps)):
            out = self.empty((len(x), prod(shape)))
            arguments = rows, *others, out, _gaussian(deviation, self.dtype), *place
            self._run(means.along_axis, out, tasks, 1, *arguments, scratch=scratch)
            rows, others = out, (self._absent, int(MeanOf.VALUE))
        return out.reshape(len(x), *shape)

    def blend(self, fields: Sequence[Array], rule: terms.BlendRule) -> Array:
        out, weights = self.empty(fields[0].shape), (in_reading_order(own)[None] for own in rule[::2])
        biases = rule.first_bias, rule.second_bias[None], rule.last_bias[None]
        layers = tuple(self._rows(own) for pair in zip(weights, biases) for own in pair)
        arguments = tuple(map(self._rows, fields)), layers, self._rows(out)
        self._run(blends.blend, out, chunks_of(out), 4, *arguments, scratch=blends.SCRATCH)
        return out

    # Stacks of half the size

    def halved(self, x: Array, times: Array | None = None, over: Array | None = None) -> Array:
        out = self.empty((len(x), *(shape := tuple(n // 2 for n in x.shape[1:]))))
        self._run(halves.halved, x, shape[0] * shape[1], 0.25, *map(self._rows, (x, times, over, out)), shape)
        return out

    def doubled(self, x: Array) -> Array:
        out, shape = self.empty((len(x), *(2 * n for n in x.shape[1:]))), x.shape[1:]
        arguments = self._rows(x), self._rows(out), shape
        self._run(halves.doubled, out, shape[0] * shape[1], 0.25, *arguments, scratch=halves.scratch_size(shape))
        return out

    def deflated_step(
        self, ahead: Array, correction: Array, scale: Array, smooth: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        outputs, shape = (correction := self.asarray(correction), self.empty(ahead.shape)), smooth.shape[1:]
        arrays = map(self._rows, (ahead, correction, scale, smooth, previous, *outputs))
        arguments = *arrays, numbers_for(ahead, momentum), shape
        self._run(halves.deflated_step, ahead, shape[0] * shape[1], 0.5, *arguments, scratch=halves.scratch_size(shape))
        return outputs

    # Gradients

    def gradient_pull(self, x: Array, threshold: float, factor: float, added: Array) -> Array:
        out, (_, height, width) = self.empty(x.shape), x.shape
        arguments = *map(self._rows, (x, added, out)), numbers_for(x, threshold, factor), width
        self._run(gradients.pull, x, height, 0.5, *arguments, scratch=gradients.scratch_size(width))
        return out

    # Outliers

    def pool_magnitudes(self, x: Array, shape: Shape, side: int) -> Array:
        out, sides = self.empty((len(x), *(n // side for n in shape))), (side if len(shape) > 1 else 1, side)
        arguments = self._rows(x), self._rows(out), x.shape[-1], out.shape[-1], sides
        self._run(peaks.pool, x, prod(out.shape[1:-1]), 0.25, *arguments, scratch=shape[-1] + LANES)
        return out

    def cut_peaks(self, values: Array, residual: Array, rule: terms.PeakRule) -> Array:
        out, (shape, cells) = self.empty(values.shape), ((1, *own.shape[1:])[-2:] for own in (values, rule.noise))
        arguments = *map(self._rows, (values, residual, rule.noise, out)), numbers_for(out, *rule[2:])
        self._run(peaks.cut, out, shape[0], 0.5, *arguments, shape, residual.shape[-1], cells, rule.side)
        return out

    # Wavelets

    def shrink_complex(self, quad: Sequence[Array], guide: Sequence[Array] | None, rule: Rule) -> list[Array]:
        out = [self.empty(band.shape) for band in quad]
        arrays = (tuple(map(self._rows, four)) for four in (quad, guide or quad, out))
        others = int(rule.kind), numbers_for(out[0], *rule.thresholds), float(rule.power)
        self._run(pointwise.shrink_complex, out[0], chunks_of(out[0]), 2, *arrays, *others)
        return out

    def _split(self, x: Array, low: Band, high: Band, shape: Shape, bank: Bank) -> None:
        kernel = filter_bank.split_rows if shape[2] == 1 else filter_bank.split_columns
        self._along_axis(kernel, x, (low, high), shape, bank, shape[1] // bank.stride)

    def _merge(self, low: Band, high: Band, out: Array, shape: Shape, bank: Bank) -> None:
        kernel = filter_bank.merge_rows if shape[2] == 1 else filter_bank.merge_columns
        self._along_axis(kernel, out, (low, high), shape, bank, shape[1])

    def _along_axis(self, kernel: Any, x: Array, bands: Sequence[Band], shape: Shape, bank: Bank, written: int) -> None:
        (outer, length, inner), filters = shape, (_taps(bank, self.dtype), bank.stride, bank.dilation, bank.offset)
        arguments = self._rows(x), tuple(part for own in bands for part in (self._rows(own.array), own.start)), length
        if inner == 1:
            scratch = 2 * length + 4 * filter_bank.row_margin.py_func(filters[0], bank.dilation, bank.offset)
            self._run(kernel, x, outer, 0.5, *arguments, filters, scratch=scratch)
        else:
            self._run(kernel, x, outer * written * -(-inner // filter_bank.RUN), 0.5, *arguments, inner, filters)

    def _fuses(self, bank: Bank) -> bool:
        return bank.offset == 0

    def _by_rows(self, kernel: Any, like: Array, bank: Bank, arrays: tuple[Array, ...], *others: Any) -> None:
        taps = _taps(bank, self.dtype)
        arguments = *map(self._rows, arrays), *others, *like.shape[-2:], taps, bank.dilation
        scratch = planes.scratch_size(like.shape[-1], taps, bank.dilation)
        self._run(kernel, like, prod(like.shape[1:-1]), 1, *arguments, scratch=scratch)

    def _lowpass_planes(self, x: Array, bank: Bank) -> Array:
        out = self.empty(x.shape)
        self._by_rows(planes.lowpass, x, bank, (x, out))
        return out

    def _shrink_planes(self, x: Array, guide: Array | None, coarse: Array | None, bank: Bank, rule: Rule) -> Array:
        out, absent = self.empty(x.shape), 4 - len(rule.thresholds)
        kinds = int(Shrinkage.KEEP if absent else rule.kind), int(rule.kind)
        thresholds = numbers_for(x, *[0.0] * absent, *rule.thresholds)
        self._by_rows(planes.shrink, x, bank, (x, guide, coarse, out), *kinds, thresholds, float(rule.power))
        return out

    def _partial_sums(self, kernels: int, like: Array) -> Array:
        return np.zeros((kernels, len(like), max(chunks_of(like), prod(like.shape[1:-1]))))

    def _total(self, partial_sums: Array) -> Array:
        return self.asarray(sum(partial_sums.sum(2)))

    def _update_plane(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        low = self.empty(push.shape)
        others = (
            penalty,
            previous.start,
            numbers_for(push, momentum, *rule.thresholds),
            int(rule.kind),
            float(rule.power),
        )
        self._by_rows(planes.update, push, bank, (push, low, current, previous.array), *others)
        return low

    def _merge_plane(self, low: Band, details: Band, shape: Shape, bank: Bank) -> Array:
        out = self.empty(shape)
        self._by_rows(planes.merge, out, bank, (low.array, details.array, out), (low.start, details.start))
        return out

    def _update_band(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        others = (
            penalty,
            previous.start,
            numbers_for(push, momentum, *rule.thresholds),
            int(rule.kind),
            float(rule.power),
        )
        self._each(pointwise.update, (push, current, previous.array), *others)

    def shrink(self, w: Array, kind: Shrinkage, threshold: Array, power: float = 1.0, guide: Array = None) -> Array:
        arrays = w, w if guide is None else guide
        return self._map(pointwise.shrink, arrays, numbers_for(w, threshold), int(kind), float(power))

    def shrink_blocks(self, x: Array, rule: terms.BlockRule, offset: Shape, precision: Array = None) -> Array:
        out, rank = self.empty(x.shape), x.ndim - 1
        shape, sides = _with_three_axes(x.shape[1:], 1), _with_three_axes([len(rule.window)] * rank, 1)
        constants = tuple(map(self._rows, dct_shrinkage.prepared(rule)))
        arguments = *map(self._rows, (x, precision, out)), shape, sides, _with_three_axes(offset, 0)
        tasks, scratch = shape[0] // max(sides[0] // 2, 1), dct_shrinkage.scratch_size(shape, sides)
        self._run(dct_shrinkage.shrink, x, tasks, 8, *arguments, constants, scratch=scratch)
        return out

    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        out = self.empty(x.shape)
        tasks = -(-x.shape[1] // haar.TILE_ROWS) * -(-x.shape[2] // haar.TILE_COLUMNS)
        arguments = self._rows(x), self._rows(out), *x.shape[1:], int(rule.kind), numbers_for(x, *rule.thresholds)
        self._run(haar.shrink, x, tasks, 2, *arguments, scratch=haar.SCRATCH)
        return out


def _with_three_axes(values: Sequence[int], absent: int) -> tuple[int, ...]:
    """Kernels share out their first axis, so a 2-D image is a stack of rows."""
    return (values[0] if len(values) > 1 else absent, values[1] if len(values) > 2 else absent, values[-1])


@lru_cache(maxsize=64)
def _gaussian(deviation: float, dtype: np.dtype) -> np.ndarray:
    return gaussian_taps(deviation).astype(dtype)[None]


@lru_cache(maxsize=256)
def _taps(bank: Bank, dtype: np.dtype) -> np.ndarray:
    return np.array(bank.low + bank.high, dtype)
