"""The `numba` backend: allocates, shares out tasks and calls the kernels of this package."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from math import prod
from typing import Any

import numpy as np

from .. import terms
from ..fused import Band, FusedBackend
from ..numpy_backend import NumpyBackend
from ..protocol import half_spectrum_weights
from ..terms import TINY, Array, Bank, DataTerm, Descent, Rule, Scalar, Shape, Shrinkage, flat
from . import blends, dct_shrinkage, filter_bank, fourier, haar, peaks, planes, pointwise, roots, threads
from .butterflies import SLOT, plan_for
from .layers import in_reading_order
from .notice import announce_compilation
from .pool import CACHE_LINE, Pool
from .simd import LANES

announce_compilation()
_MOST_LANES = 8  # more would only queue for the GIL
_NO_SUMS = np.empty((1, 0))


class NumbaBackend(FusedBackend, NumpyBackend):
    name = "numba"

    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype)
        self._complex = np.result_type(self.dtype, np.complex64)
        self._pool = Pool()
        self._scratch: list[np.ndarray] = []
        self._absent = np.empty((1, 0), self.dtype)

    @classmethod
    def lanes(cls) -> int:
        return min(threads.THREADS, _MOST_LANES)

    def active(self) -> AbstractContextManager[Any]:
        return threads.sharing_cores()

    def empty(self, shape: Shape) -> Array:
        return self._pool.empty(shape, self.dtype)

    def release(self) -> None:
        self._pool.clear()
        self._scratch.clear()

    def _workers(self, array: Array) -> int:
        return threads.threads_for(array.size)

    def _rows(self, array: Array | None) -> np.ndarray:
        """The real numbers of each plane of a real or complex array, as a row."""
        if array is None:
            return self._absent
        if array.dtype.kind == "c":
            return flat(np.ascontiguousarray(array, self._complex)).view(self.dtype)
        return flat(np.ascontiguousarray(array, self.dtype))

    def _run(self, kernel: Any, like: Array, tasks: int, cost: float, *arguments: Any, scratch: int = 0) -> None:
        """Do `tasks` tasks in each plane of `like`. Each of its values counts `cost` times towards waking a thread."""

        def with_scratch(start: int, stop: int) -> None:
            buffer = self._borrow_scratch(scratch)
            kernel((*arguments, buffer), tasks, start, stop)
            self._scratch.append(buffer)

        work = with_scratch if scratch else partial(kernel, arguments, tasks)
        threads.in_parallel(work, len(like) * tasks, int(cost * like.size))

    def _borrow_scratch(self, size: int) -> np.ndarray:
        try:
            if (buffer := self._scratch.pop()).size >= size:
                return buffer
        except IndexError:
            pass
        buffer = np.zeros(size + CACHE_LINE, self.dtype)  # stray denormals in unused lanes would be slow
        return buffer[-buffer.ctypes.data % CACHE_LINE // buffer.itemsize :]

    def _each(self, kernel: Any, arrays: tuple[Array, ...], *others: Any) -> None:
        self._run(kernel, arrays[0], _chunks(arrays[0]), 0.25, *map(self._rows, arrays), *others)

    def _map(self, kernel: Any, arrays: tuple[Array, ...], *others: Any) -> Array:
        out = self.empty(arrays[0].shape)
        self._each(kernel, (*arrays, out), *others)
        return out

    def _sum(self, kernel: Any, arrays: tuple[Array, ...], *others: Any) -> Array:
        """Each task leaves its own part, so that the sum is the same however the tasks are shared out."""
        self._each(kernel, arrays, sums := np.empty((len(arrays[0]), _chunks(arrays[0]))), *others)
        return sums.sum(1).astype(self.dtype)

    # Arithmetic and reductions

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: Scalar = 0.0, z: Array | None = None) -> Array:
        return self._map(pointwise.combine, (x, y, z), _numbers(x, a, b, c))

    def multiply(self, x: Array, y: Array) -> Array:
        return self._map(pointwise.multiply, (x, y))

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        return self._map(pointwise.rescale, (x,), _numbers(x, shift, factor))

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
        sums = np.empty((2, len(x), _chunks(x)))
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
        x, residual, direction, energy = map(self.asarray, state)
        step = energy / (self._sum(pointwise.dot, (direction, response, diagonal)) + TINY)
        operands = residual, direction, response, diagonal, preconditioner
        left = self._sum(pointwise.reduce_residual, operands, _numbers(x, step))
        turn = left / (energy + TINY)
        self._each(pointwise.step_and_turn, (x, residual, direction, preconditioner), _numbers(x, step, turn))
        return Descent(x, residual, direction, left)

    # Fourier steps

    def _has_fft(self, shape: Shape) -> bool:
        """Signals, slivers and lengths with a prime factor above 5 go to SciPy."""
        large = prod(shape[:-1]) >= fourier.ROW_GROUP and shape[-1] >= LANES
        return large and all(plan_for(n, self.dtype) for n in shape)

    def _along_rows(self, kernel: Any, source: Array, target: Array, image: Array, front: int) -> None:
        rows, width = front * prod(image.shape[2:-1]), image.shape[-1]
        arguments = self._rows(source), self._rows(target), rows, plan_for(width, self.dtype)
        self._run(kernel, image, rows // fourier.ROW_GROUP, 1, *arguments, scratch=2 * (width + 1) * SLOT)
        target[:, front:] = 0

    def _along_columns(
        self, source: Array, target: Array, mode: int, operands: tuple[Array, ...] = (None,) * 4,
        numbers: tuple[Scalar, ...] = (0.0,) * 3, front: int | None = None,
    ) -> Array:  # fmt: skip
        """Along a plane's first axis, or along the second for the `front` of a volume. Returns parts of a misfit."""
        length, pitch = (source.shape[1], prod(source.shape[2:])) if front is None else source.shape[2:]
        tasks = (front or 1) * -(-pitch // LANES)
        misfits = _NO_SUMS if operands[3] is None else np.empty((len(source), tasks))
        arguments = self._rows(source), self._rows(target), pitch, mode, *map(self._rows, operands), misfits
        others = _numbers(source, *numbers), plan_for(length, self.dtype)
        self._run(fourier.columns, source, tasks, 2, *arguments, *others, scratch=2 * length * SLOT)
        return misfits

    def _forward_but_first_axis(self, image: Array, given: int | None = None) -> Array:
        spectrum = self._pool.empty((*image.shape[:-1], image.shape[-1] // 2 + 1), self._complex)
        self._along_rows(fourier.rows_forward, image, spectrum, image, front := _front(image, given))
        if image.ndim == 4:
            self._along_columns(spectrum, spectrum, fourier.FORWARD, front=front)
        return spectrum

    def _inverse_but_first_axis(self, spectrum: Array, shape: Shape, wanted: int | None = None) -> Array:
        image = self.empty((len(spectrum), *shape))
        if image.ndim == 4:
            self._along_columns(spectrum, spectrum, fourier.INVERSE, front=_front(image, wanted))
        self._along_rows(fourier.rows_inverse, spectrum, image, image, _front(image, wanted))
        return image

    def rfft(self, image: Array) -> Array:
        if not self._has_fft(image.shape[1:]):
            return super().rfft(image)
        spectrum = self._forward_but_first_axis(image)
        self._along_columns(spectrum, spectrum, fourier.FORWARD)
        return spectrum

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        if not self._has_fft(shape):
            return super().irfft(spectrum, shape)
        halfway = self._pool.empty(spectrum.shape, self._complex)
        self._along_columns(spectrum.astype(self._complex, copy=False), halfway, fourier.INVERSE)
        return self._inverse_but_first_axis(halfway, shape)

    def filter(
        self, x: Array, response: Array, *, adjoint: bool = False, given: int | None = None, wanted: int | None = None
    ) -> Array:
        if not self._has_fft(x.shape[1:]):
            return super().filter(x, response, adjoint=adjoint)
        spectrum = self._forward_but_first_axis(x, given)
        mode = fourier.ADJOINT_FILTER if adjoint else fourier.COMPLEX_FILTER
        mode = mode if response.dtype.kind == "c" else fourier.REAL_FILTER
        self._along_columns(spectrum, spectrum, mode, (response, None, None, None))
        return self._inverse_but_first_axis(spectrum, x.shape[1:], wanted)

    def data_step(
        self, x: Array, data: DataTerm, step: Scalar, *, keep: float = 1.0, prior: Array | None = None,
        ridge: Scalar = 0.0, measure: bool = False,
    ) -> tuple[Array, Array | None]:  # fmt: skip
        if not self._has_fft(shape := x.shape[1:]):
            return super().data_step(x, data, step, keep=keep, prior=prior, ridge=ridge, measure=measure)
        spectrum = self._forward_but_first_axis(x)
        weights = np.tile(half_spectrum_weights(shape), (1, prod(shape[1:-1]))) if measure else None
        parts = self._along_columns(spectrum, spectrum, fourier.DATA_STEP, (*data, prior, weights), (step, keep, ridge))
        return self._inverse_but_first_axis(spectrum, shape), self.asarray(parts.sum(1)) if measure else None

    def invert(self, data: DataTerm, regulariser: Array, shape: Shape, measure: bool) -> tuple[Array, Array]:
        spectrum = self._pool.empty(regulariser.shape, self._complex)
        squared = self.empty(regulariser.shape) if measure else None
        self._each(pointwise.invert, (regulariser, *data, spectrum, squared))
        if not self._has_fft(shape):
            return self.irfft(spectrum, shape), squared
        self._along_columns(spectrum, spectrum, fourier.INVERSE)
        return self._inverse_but_first_axis(spectrum, shape), squared

    def inverse_spectrum(self, u: Array, curve: Array, lowest: float, power: float, factor: Scalar) -> Array:
        out = self.empty((curve.shape[1], *u.shape[1:]))
        self._each(pointwise.inverse_spectrum, (out, u), _numbers(out, *curve, lowest, power, factor))
        return out

    # Photon counts

    def poisson_excess(
        self, blurred: Array, background: Scalar, counts: Array, weights: Array, signs: Array = None
    ) -> Array:
        return self._map(pointwise.poisson_excess, (blurred, counts, weights, signs), _numbers(blurred, background))

    def multiplicative_step(
        self, ahead: Array, correction: Array, scale: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        outputs = self.empty(ahead.shape), self.empty(ahead.shape)
        self._each(
            pointwise.multiplicative_step, (ahead, correction, scale, previous, *outputs), _numbers(ahead, momentum)
        )
        return outputs

    def smooth_root(self, x: Array, threshold: Scalar) -> Array:
        out, shape = self.empty(x.shape), _with_three_axes(x.shape[1:], 1)
        arguments = self._rows(x), self._rows(out), _numbers(x, threshold), shape
        self._run(roots.smooth, x, shape[0], 1, *arguments, scratch=roots.scratch_size(shape))
        return out

    def blend(self, fields: Sequence[Array], rule: terms.BlendRule) -> Array:
        out, weights = self.empty(fields[0].shape), (in_reading_order(own)[None] for own in rule[::2])
        biases = rule.first_bias, rule.second_bias[None], rule.last_bias[None]
        layers = tuple(self._rows(own) for pair in zip(weights, biases) for own in pair)
        arguments = tuple(map(self._rows, fields)), layers, self._rows(out)
        self._run(blends.blend, out, _chunks(out), 4, *arguments, scratch=blends.SCRATCH)
        return out

    # Outliers

    def pool_magnitudes(self, x: Array, shape: Shape, side: int) -> Array:
        out, sides = self.empty((len(x), *(n // side for n in shape))), (side if len(shape) > 1 else 1, side)
        arguments = self._rows(x), self._rows(out), x.shape[-1], out.shape[-1], sides
        self._run(peaks.pool, x, prod(out.shape[1:-1]), 0.25, *arguments, scratch=shape[-1] + LANES)
        return out

    def cut_peaks(self, values: Array, residual: Array, rule: terms.PeakRule) -> Array:
        out, (shape, cells) = self.empty(values.shape), ((1, *own.shape[1:])[-2:] for own in (values, rule.noise))
        arguments = *map(self._rows, (values, residual, rule.noise, out)), _numbers(out, *rule[2:])
        self._run(peaks.cut, out, shape[0], 0.5, *arguments, shape, residual.shape[-1], cells, rule.side)
        return out

    # Wavelets

    def shrink_complex(self, quad: Sequence[Array], guide: Sequence[Array] | None, rule: Rule) -> list[Array]:
        out = [self.empty(band.shape) for band in quad]
        arrays = (tuple(map(self._rows, four)) for four in (quad, guide or quad, out))
        others = int(rule.kind), _numbers(out[0], *rule.thresholds), float(rule.power)
        self._run(pointwise.shrink_complex, out[0], _chunks(out[0]), 2, *arrays, *others)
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
        thresholds = _numbers(x, *[0.0] * absent, *rule.thresholds)
        self._by_rows(planes.shrink, x, bank, (x, guide, coarse, out), *kinds, thresholds, float(rule.power))
        return out

    def _partial_sums(self, kernels: int, like: Array) -> Array:
        return np.zeros((kernels, len(like), max(_chunks(like), prod(like.shape[1:-1]))))

    def _total(self, partial_sums: Array) -> Array:
        return self.asarray(sum(partial_sums.sum(2)))

    def _update_plane(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        low = self.empty(push.shape)
        others = penalty, previous.start, _numbers(push, momentum, *rule.thresholds), int(rule.kind), float(rule.power)
        self._by_rows(planes.update, push, bank, (push, low, current, previous.array), *others)
        return low

    def _merge_plane(self, low: Band, details: Band, shape: Shape, bank: Bank) -> Array:
        out = self.empty(shape)
        self._by_rows(planes.merge, out, bank, (low.array, details.array, out), (low.start, details.start))
        return out

    def _update_band(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        others = penalty, previous.start, _numbers(push, momentum, *rule.thresholds), int(rule.kind), float(rule.power)
        self._each(pointwise.update, (push, current, previous.array), *others)

    def shrink(self, w: Array, kind: Shrinkage, threshold: Array, power: float = 1.0, guide: Array = None) -> Array:
        arrays = w, w if guide is None else guide
        return self._map(pointwise.shrink, arrays, _numbers(w, threshold), int(kind), float(power))

    def shrink_blocks(self, x: Array, rule: terms.BlockRule, offset: Shape, precision: Array = None) -> Array:
        out, rank = self.empty(x.shape), x.ndim - 1
        shape, sides = _with_three_axes(x.shape[1:], 1), _with_three_axes([len(rule.window)] * rank, 1)
        first, last = (in_reading_order(layer)[None] for layer in (rule.first, rule.last))
        shared = rule.last_bias, rule.direct, rule.window, prod(np.ix_(np.ones(1), *[rule.window] * (rank - 1)))
        constants = rule.dct[None], rule.scale, first, rule.first_bias, last, *(np.array([own]) for own in shared)
        arguments = *map(self._rows, (x, precision, out)), shape, sides, _with_three_axes(offset, 0)
        tasks, scratch = shape[0] // max(sides[0] // 2, 1), dct_shrinkage.scratch_size(shape, sides)
        self._run(dct_shrinkage.shrink, x, tasks, 8, *arguments, tuple(map(self._rows, constants)), scratch=scratch)
        return out

    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        out = self.empty(x.shape)
        tasks = -(-x.shape[1] // haar.TILE_ROWS) * -(-x.shape[2] // haar.TILE_COLUMNS)
        arguments = self._rows(x), self._rows(out), *x.shape[1:], int(rule.kind), _numbers(x, *rule.thresholds)
        self._run(haar.shrink, x, tasks, 2, *arguments, scratch=haar.SCRATCH)
        return out


def _chunks(x: Array) -> int:
    return -(-x.size // len(x) // pointwise.CHUNK)


def _numbers(like: Array, *scalars: Scalar) -> np.ndarray:
    """A row of the scalars for each plane."""
    numbers = np.empty((len(like), len(scalars)))
    for column, scalar in enumerate(scalars):
        numbers[:, column] = scalar
    return numbers


def _front(image: Array, count: int | None) -> int:
    """How far along a plane's first axis to transform. The row kernels need a whole group."""
    return image.shape[1] if count is None else max(count, -(-fourier.ROW_GROUP // prod(image.shape[2:-1])))


def _with_three_axes(values: Sequence[int], absent: int) -> tuple[int, ...]:
    """Kernels share out their first axis, so a 2-D image is a stack of rows."""
    return (values[0] if len(values) > 1 else absent, values[1] if len(values) > 2 else absent, values[-1])


@lru_cache(maxsize=256)
def _taps(bank: Bank, dtype: np.dtype) -> np.ndarray:
    return np.array(bank.low + bank.high, dtype)
