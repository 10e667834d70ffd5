"""The `numba` backend: allocates, shares out tasks and calls the kernels of this package."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod, sqrt
from typing import Any

import numpy as np

from ..fused import FusedBackend
from ..numpy_backend import NumpyBackend
from ..protocol import half_spectrum_weights
from ..terms import MOST_FIELDS, Array, Bank, BlendRule, BlockRule, DataTerm, Rule, Scalar, Shape, Shrinkage
from . import blends, blocks, filter_bank, fourier, haar, planes, pointwise, roots
from .butterflies import SLOT, plan_for
from .layers import SHORT_RUN, in_reading_order
from .notice import announce_compilation
from .simd import LANES
from .workers import CACHE_LINE, Pool, in_parallel, threads_for

announce_compilation()


class NumbaBackend(FusedBackend, NumpyBackend):
    name = "numba"

    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype)
        self._complex = np.result_type(self.dtype, np.complex64)
        self._pool = Pool()
        self._scratch: list[np.ndarray] = []
        self._absent = np.empty(0, self.dtype)

    def empty(self, shape: Shape) -> Array:
        return self._pool.empty(shape, self.dtype)

    def make_room(self) -> None:
        self._pool.clear()

    def release(self) -> None:
        self._pool.clear()
        self._scratch.clear()

    def _workers(self, array: Array) -> int:
        return threads_for(array.size)

    def _flat(self, array: Array | None) -> np.ndarray:
        """The real numbers of a real or complex array, in order."""
        if array is None:
            return self._absent
        if array.dtype.kind == "c":
            return np.ascontiguousarray(array, self._complex).reshape(-1).view(self.dtype)
        return np.ascontiguousarray(array, self.dtype).reshape(-1)

    def _run(self, kernel: Any, tasks: int, values: int, *arguments: Any, scratch: int = 0) -> list[Any]:
        if not scratch:
            return in_parallel(lambda start, stop: kernel(*arguments, start, stop), tasks, values)

        def work(start: int, stop: int) -> Any:
            buffer = self._borrow_scratch(scratch)
            result = kernel(*arguments, buffer, start, stop)
            self._scratch.append(buffer)
            return result

        return in_parallel(work, tasks, values)

    def _borrow_scratch(self, size: int) -> np.ndarray:
        try:
            if (buffer := self._scratch.pop()).size >= size:
                return buffer
        except IndexError:
            pass
        buffer = np.zeros(size + CACHE_LINE, self.dtype)  # stray denormals in unused lanes would be slow
        return buffer[-buffer.ctypes.data % CACHE_LINE // buffer.itemsize :]

    def _each(self, kernel: Any, arrays: tuple[Array, ...], *scalars: Any) -> list[Any]:
        size = arrays[0].size
        return self._run(kernel, -(-size // pointwise.CHUNK), size // 4, *map(self._flat, arrays), *scalars)

    def _map(self, kernel: Any, arrays: tuple[Array, ...], *scalars: Any) -> Array:
        out = self.empty(arrays[0].shape)
        self._each(kernel, (*arrays, out), *scalars)
        return out

    # Arithmetic and reductions

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: float = 0.0, z: Array | None = None) -> Array:
        return self._map(pointwise.combine, (x, y, z), float(a), float(b), float(c))

    def multiply(self, x: Array, y: Array) -> Array:
        return self._map(pointwise.multiply, (x, y))

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        return self._map(pointwise.rescale, (x,), float(shift), float(factor))

    def power(self, spectrum: Array) -> Array:
        out = self.empty(spectrum.shape)
        self._each(pointwise.power, (out, spectrum))
        return out

    def dot(self, x: Array, y: Array) -> Scalar:
        return self.dtype.type(sum(self._each(pointwise.dot, (x, y))))

    def row_products(self, rows: Array, others: Array) -> Array:
        """Not by BLAS, whose threads spin for a tenth of a second afterwards, on the cores that the kernels need."""
        flat, others = rows.reshape(-1, rows.shape[-1]), np.ascontiguousarray(others)
        parts = in_parallel(lambda start, stop: np.einsum("ij,kj->ik", flat[start:stop], others), len(flat), rows.size)
        return np.concatenate(parts).reshape(*rows.shape[:-1], len(others))

    def moments(self, x: Array) -> tuple[Scalar, Scalar]:
        mean, square = (sum(parts) / x.size for parts in zip(*self._each(pointwise.sums, (x,))))
        return self.dtype.type(float(x.flat[0]) + mean), self.dtype.type(sqrt(abs(square - mean * mean)))

    # Fourier steps

    def _has_fft(self, shape: Shape) -> bool:
        """Signals, slivers and lengths with a prime factor above 5 go to SciPy."""
        large = prod(shape[:-1]) >= fourier.ROW_GROUP and shape[-1] >= LANES
        return large and all(plan_for(n, self.dtype) for n in shape)

    def _rows(self, kernel: Any, source: Array, target: Array, shape: Shape, *scalars: float) -> None:
        arguments = self._flat(source), self._flat(target), *scalars, *self._plan(shape[-1])
        tasks = prod(shape[:-1]) // fourier.ROW_GROUP
        self._run(kernel, tasks, prod(shape), *arguments, scratch=2 * (shape[-1] + 1) * SLOT)

    def _plan(self, length: int) -> Any:
        return plan_for(length, self.dtype)

    def _columns(
        self, source: Array, target: Array, axis: int, mode: int, operands: tuple[Array, ...] = (None,) * 4,
        numbers: tuple[float, ...] = (0.0,) * 3,
    ) -> float:  # fmt: skip
        length, pitch = source.shape[axis], prod(source.shape[axis + 1 :])
        tasks = prod(source.shape[:axis]) * -(-pitch // LANES)
        arguments = self._flat(source), self._flat(target), pitch, mode, *map(self._flat, operands), *numbers
        parts = self._run(
            fourier.columns, tasks, 2 * source.size, *arguments, *self._plan(length), scratch=2 * length * SLOT
        )
        return sum(parts)

    def _forward_but_first_axis(self, image: Array, planes: int | None = None) -> Array:
        spectrum = self._pool.empty((*image.shape[:-1], image.shape[-1] // 2 + 1), self._complex)
        front = spectrum[:planes]
        self._rows(fourier.rows_forward, image[:planes], front, image[:planes].shape)
        if image.ndim == 3:
            self._columns(front, front, 1, fourier.FORWARD)
        spectrum[len(front) :] = 0
        return spectrum

    def _inverse_but_first_axis(self, spectrum: Array, shape: Shape, planes: int | None = None) -> Array:
        image, front = self.empty(shape), spectrum[:planes]
        if len(shape) == 3:
            self._columns(front, front, 1, fourier.INVERSE)
        self._rows(fourier.rows_inverse, front, image[:planes], image[:planes].shape, 1 / image.size)
        image[len(front) :] = 0
        return image

    def rfft(self, image: Array) -> Array:
        if not self._has_fft(image.shape):
            return super().rfft(image)
        spectrum = self._forward_but_first_axis(image)
        self._columns(spectrum, spectrum, 0, fourier.FORWARD)
        return spectrum

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        if not self._has_fft(shape):
            return super().irfft(spectrum, shape)
        partial = self._pool.empty(spectrum.shape, self._complex)
        self._columns(spectrum.astype(self._complex, copy=False), partial, 0, fourier.INVERSE)
        return self._inverse_but_first_axis(partial, shape)

    def filter(self, x: Array, gain: Array) -> Array:
        return self._filter(x, gain, len(x), len(x))

    def filter_into_front(self, x: Array, gain: Array, planes: int) -> Array:
        return self._filter(x, gain, len(x), planes)

    def filter_from_front(self, x: Array, gain: Array, planes: int) -> Array:
        return self._filter(x, gain, planes, len(x))

    def _filter(self, x: Array, gain: Array, planes_in: int, planes_out: int) -> Array:
        if not self._has_fft(x.shape):
            return super().filter(x, gain)
        fewest = -(-fourier.ROW_GROUP // prod(x.shape[1:-1]))
        spectrum = self._forward_but_first_axis(x, max(planes_in, fewest))
        mode = fourier.COMPLEX_GAIN if gain.dtype.kind == "c" else fourier.REAL_GAIN
        self._columns(spectrum, spectrum, 0, mode, (gain, None, None, None))
        return self._inverse_but_first_axis(spectrum, x.shape, max(planes_out, fewest))

    def data_step(
        self, x: Array, data: DataTerm, step: float, *, keep: float = 1.0, prior: Array | None = None,
        ridge: float = 0.0, measure: bool = False,
    ) -> tuple[Array, Scalar | None]:  # fmt: skip
        if not self._has_fft(x.shape):
            return super().data_step(x, data, step, keep=keep, prior=prior, ridge=ridge, measure=measure)
        spectrum = self._forward_but_first_axis(x)
        weights = np.broadcast_to(half_spectrum_weights(x.shape), spectrum.shape[1:]).copy() if measure else None
        numbers = float(step), float(keep), float(ridge)
        misfit = self._columns(spectrum, spectrum, 0, fourier.DATA_STEP, (*data, prior, weights), numbers)
        return self._inverse_but_first_axis(spectrum, x.shape), self.dtype.type(misfit) if measure else None

    def invert(
        self, data: DataTerm, power: Array, regulariser: Array, shape: Shape, measure: bool
    ) -> tuple[Array, Array]:
        spectrum, squared_gain = (
            self._pool.empty(power.shape, self._complex),
            self.empty(power.shape) if measure else None,
        )
        self._each(pointwise.invert, (regulariser, *data, spectrum, squared_gain))
        if not self._has_fft(shape):
            return self.irfft(spectrum, shape), squared_gain
        self._columns(spectrum, spectrum, 0, fourier.INVERSE)
        return self._inverse_but_first_axis(spectrum, shape), squared_gain

    # Photon counts

    def poisson_excess(self, blurred: Array, background: Scalar, counts: Array, seen: Array) -> Array:
        return self._map(pointwise.poisson_excess, (blurred, counts, seen), float(background))

    def multiplicative_step(
        self, ahead: Array, correction: Array, gain: Array, previous: Array, momentum: float
    ) -> tuple[Array, Array]:
        outputs = self.empty(ahead.shape), self.empty(ahead.shape)
        self._each(pointwise.multiplicative_step, (ahead, correction, gain, previous, *outputs), float(momentum))
        return outputs

    def smooth_root(self, x: Array, threshold: float, edge: float) -> Array:
        out, shape = self.empty(x.shape), _with_three_axes(x.shape, 1)
        arguments = self._flat(x), self._flat(out), *shape, float(threshold), float(edge)
        self._run(roots.smooth, shape[0], x.size, *arguments, scratch=roots.scratch_size(shape))
        return out

    def blend(self, fields: Sequence[Array], rule: BlendRule) -> Array:
        out, spare = self.empty(fields[0].shape), (0, -len(rule.last_bias) % SHORT_RUN)
        first, second, last = map(in_reading_order, (rule.first, rule.second, np.pad(rule.last, ((0, 0), spare))))
        layers = first, rule.first_bias, second, rule.second_bias, last, np.pad(rule.last_bias, spare)
        padded = *fields, *[None] * (MOST_FIELDS - len(fields))  # so that one compilation serves any number
        arguments = tuple(map(self._flat, padded)), len(rule.last_bias), tuple(map(self._flat, layers)), self._flat(out)
        self._run(blends.blend, -(-out.size // pointwise.CHUNK), 4 * out.size, *arguments, scratch=blends.SCRATCH)
        return out

    # Wavelets

    def shrink_complex(
        self, quad: Sequence[Array], guide: Sequence[Array] | None, kind: Shrinkage,
        thresholds: Sequence[float], cuts: Sequence[float], power: float,
    ) -> list[Array]:  # fmt: skip
        out, size = [self.empty(band.shape) for band in quad], quad[0].size
        arrays = (tuple(map(self._flat, four)) for four in (quad, guide or quad, out))
        scalars = int(kind), np.array([*thresholds, *cuts], float), float(power)
        self._run(pointwise.shrink_complex, -(-size // pointwise.CHUNK), 2 * size, *arrays, *scalars)
        return out

    def _split(self, x: Array, low: Array, high: Array, bank: Bank) -> None:
        self._along_axis(filter_bank.split_rows, filter_bank.split_columns, (x, low, high), x.shape, bank)

    def _merge(self, low: Array, high: Array, out: Array, bank: Bank) -> None:
        self._along_axis(filter_bank.merge_rows, filter_bank.merge_columns, (low, high, out), out.shape, bank)

    def _along_axis(self, by_rows: Any, by_columns: Any, arrays: tuple[Array, ...], shape: Shape, bank: Bank) -> None:
        outer, length, inner = shape
        flat, filters = map(self._flat, arrays), (_taps(bank, self.dtype), bank.stride, bank.dilation, bank.offset)
        if inner == 1:
            scratch = 2 * length + 4 * filter_bank.row_margin.py_func(filters[0], bank.dilation, bank.offset)
            self._run(by_rows, outer, prod(shape) // 2, *flat, length, *filters, scratch=scratch)
        else:
            tasks = outer * arrays[2].shape[1] * -(-inner // filter_bank.RUN)
            self._run(by_columns, tasks, prod(shape) // 2, *flat, length, inner, *filters)

    def _fuses(self, bank: Bank) -> bool:
        return bank.offset == 0

    def _over_planes(self, kernel: Any, shape: Shape, bank: Bank, arrays: tuple[Array, ...], *scalars: Any) -> Any:
        taps = _taps(bank, self.dtype)
        arguments = *map(self._flat, arrays), *scalars, *shape[-2:], taps, bank.dilation
        scratch = planes.scratch_size(shape[-1], taps, bank.dilation)
        return self._run(kernel, prod(shape[:-1]), prod(shape), *arguments, scratch=scratch)

    def _lowpass_planes(self, x: Array, bank: Bank) -> Array:
        out = self.empty(x.shape)
        self._over_planes(planes.lowpass, x.shape, bank, (x, out))
        return out

    def _shrink_planes(
        self, x: Array, guide: Array | None, coarse: Array | None, bank: Bank, rule: Rule, first: float | None
    ) -> Array:
        out = self.empty(x.shape)
        kinds = int(Shrinkage.KEEP if first is None else rule.kind), int(rule.kind)
        thresholds = np.array([first or 0.0, *rule.thresholds], float)
        self._over_planes(planes.shrink, x.shape, bank, (x, guide, coarse, out), *kinds, thresholds, float(rule.power))
        return out

    def _partial_sums(self, kernels: int, size: int) -> Array:
        return np.empty((kernels, 1))

    def _total(self, partial_sums: Array) -> Scalar:
        return self.dtype.type(partial_sums.sum())

    def _update_plane(
        self, push: Array, current: Array, previous: Array, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        low = self.empty(push.shape)
        scalars = float(momentum), int(rule.kind), np.array(rule.thresholds, float), float(rule.power)
        penalty[0] = sum(self._over_planes(planes.update, push.shape, bank, (push, low, current, previous), *scalars))
        return low

    def _merge_plane(self, low: Array, details: Array, bank: Bank) -> Array:
        out = self.empty(low.shape)
        self._over_planes(planes.merge, low.shape, bank, (low, details, out))
        return out

    def _update_band(
        self, push: Array, current: Array, previous: Array, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        scalars = float(momentum), int(rule.kind), float(rule.thresholds[0]), float(rule.power)
        penalty[0] = sum(self._each(pointwise.update, (push, current, previous), *scalars))

    def shrink(self, w: Array, kind: Shrinkage, threshold: float, power: float = 1.0, guide: Array = None) -> Array:
        return self._map(
            pointwise.shrink, (w, w if guide is None else guide), int(kind), float(threshold), float(power)
        )

    def shrink_blocks(self, x: Array, rule: BlockRule, offset: Shape) -> Array:
        out, row_window = self.empty(x.shape), prod(np.ix_(np.ones(1), *[rule.window] * (x.ndim - 1)))
        shape, sides = _with_three_axes(x.shape, 1), _with_three_axes([len(rule.window)] * x.ndim, 1)
        ordered = rule._replace(first=in_reading_order(rule.first), last=in_reading_order(rule.last))
        constants = tuple(map(self._flat, (*ordered, row_window)))
        arguments = self._flat(x), self._flat(out), shape, sides, _with_three_axes(offset, 0), constants
        tasks = shape[0] // max(sides[0] // 2, 1)
        self._run(blocks.shrink, tasks, 8 * x.size, *arguments, scratch=blocks.scratch_size(shape, sides))
        return out

    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        out = self.empty(x.shape)
        tasks = -(-x.shape[0] // haar.TILE_ROWS) * -(-x.shape[1] // haar.TILE_COLUMNS)
        arguments = self._flat(x), self._flat(out), *x.shape, int(rule.kind), np.array(rule.thresholds, float)
        self._run(haar.shrink, tasks, 2 * x.size, *arguments, scratch=haar.SCRATCH)
        return out


def _with_three_axes(values: Sequence[int], absent: int) -> tuple[int, ...]:
    """Kernels share out their first axis, so a plane is a stack of rows."""
    return (values[0] if len(values) > 1 else absent, values[1] if len(values) > 2 else absent, values[-1])


@lru_cache(maxsize=256)
def _taps(bank: Bank, dtype: np.dtype) -> np.ndarray:
    return np.array(bank.low + bank.high, dtype)
